"""The interface of every solver.

A solver integrates out the field, its static parts and the nugget. What is left is a Gaussian
distribution for the *residuals*: the linear predictor less the rest of its mean. Residuals lie on
the solver's *cells*, which are the data's values and, on a grid, the padding.

A `Solver` is fixed by the data and the domain. At some parameters it gives a `Gaussian`, which
imputes and whitens residuals. `Locations` draw the field anywhere, given those.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.basis import Basis
from .._core.gaps.impute import Preconditioner
from .._core.jit import Array, Mask
from .._core.parallel import Portable
from .._core.vecchia.posterior_factor import SAFE_DAMPING
from .._data import padding
from .._data.domain import Domain, locate
from .._data.observations import Observations
from .._data.padding import DomainWarning
from .field import Field
from .imputation import Bounds, Schedule

Positions = tuple[Array, Array]  # x and y, from the domain's first cell
Record = dict[str, Any]  # as JSON holds it
Precisions = Array | float  # of pseudo-observations: one for each value, or one for all


class Gradient(NamedTuple):
    """A log density, and its gradients in the data, in a constant mean and in the parameters."""

    value: float
    data: Array
    level: float
    theta: Array


class Innovations(NamedTuple):
    """Standardised one-step-ahead errors, which are independent normals under the model."""

    errors: Array  # like the data
    basis: Basis | None = None  # if the errors have one that they are best summarised on
    coefs: Array | None = None  # their coefficients on it, if the filter gave those


class PosteriorFactor(Protocol):
    """A matrix ``T`` with ``T T' ~ (Q + H)^-1``.

    ``Q`` is the field's precision and ``H`` that of some pseudo-observations. It works on arrays
    in the form of `Solver.to_data`.
    """

    def colour(self, whitened: Array) -> Array:
        """Multiply by ``T``."""

    def colour_back(self, d_data: Array) -> Array:
        """Multiply by ``T'``."""

    def whiten(self, data: Array) -> Array:
        """Undo `colour`."""

    def prior(self, data: Array) -> tuple[float, Array]:
        """Return the field's log density plus ``log |T|``, and its gradient in the field."""

    def pull_back(self, data: Array, pairs: list[tuple[Array, Array]]) -> tuple[Array, Precisions]:
        """Return the gradients of a sum in the parameters (see `Solver.in_theta`) and in ``H``.

        It is `prior` at some data, plus ``d_data @ colour(whitened)`` for each pair of those two.
        """


class Gaussian(ABC):
    """The distribution of the residuals on a solver's cells, at one set of parameters."""

    @abstractmethod
    def score(self, residuals: Array) -> Array:
        """Return the log density's gradient: minus the precision times the residuals."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """Draw residuals."""

    @abstractmethod
    def innovations(self, residuals: Array) -> Innovations:
        """Whiten complete residuals, one time after another."""

    @abstractmethod
    def plan(self, residuals: Array, bounds: Bounds, rng: np.random.Generator) -> Schedule:
        """Return the cheapest schedule of `impute` that forgets the imputed values."""

    @abstractmethod
    def impute(
        self,
        residuals: Array,
        bounds: Bounds,
        schedule: Schedule,
        thorough: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Move the missing and censored residuals, leaving their distribution invariant."""

    def preconditioner(self) -> Preconditioner | None:
        """Return one for the solver's missing cells, if it has any."""
        return None

    def krige(self, values: Array, preconditioner: Preconditioner | None) -> Array:
        """Return values with a rough conditional mean in any missing cells."""
        return values


class Given(NamedTuple):
    """What a draw of the field is conditioned on. With no residuals, it is from the prior."""

    gaussian: Gaussian
    residuals: Array | None = None


@dataclass(frozen=True, eq=False)
class Solver(Portable, ABC):
    """A field at some data. ``names`` says which parameter each entry of ``theta`` is."""

    field: Field
    observations: Observations
    domain: Domain
    names: tuple[str, ...]

    # Whether imputed values are a smooth function of the parameters, for one seed.
    imputes_smoothly: ClassVar[bool] = False
    # For a prediction's censored values: the further updates that each draw needs, and the
    # over-relaxation steps between draws at the same parameters, if fewer than usual will do.
    settling_updates: ClassVar[int] = 2
    brief_relaxations: ClassVar[int | None] = None
    # Whether `to_data` costs as much as a gradient does.
    has_costly_transform: ClassVar[bool] = False
    # The longest trajectory that variables whitened by `posterior_factor` need, in radians.
    whitened_trajectory: ClassVar[float] = 2.0
    # About how many times its `relative_cost` an update takes under a non-Gaussian likelihood.
    non_gaussian_cost: ClassVar[float] = 3.0
    # With so many exact values, a start is nearly right and warm-up may be brief.
    ample_values: ClassVar[float] = math.inf

    # Setting up.

    @classmethod
    def first_domain(cls, field: Field, data: Observations) -> Domain:
        """Return the domain that the field asks for or, under "auto", one to search on."""
        return padding.first_domain(data, field.padding)

    @classmethod
    @abstractmethod
    def build(
        cls,
        field: Field,
        data: Observations,
        domain: Domain,
        names: tuple[str, ...],
        reference: Callable[[], Array],
        *,
        is_latent: bool = False,
        is_rough: bool = False,
    ) -> Solver:
        """Return the solver, with any approximation fitted to the ``reference`` parameters.

        One that ``is_latent`` will be asked for a `posterior_factor`. One that ``is_rough`` may be
        far from exact, if that is cheaper.
        """

    @classmethod
    @abstractmethod
    def restore(
        cls,
        field: Field,
        data: Observations,
        domain: Domain,
        names: tuple[str, ...],
        record: Mapping[str, Any],
    ) -> Solver:
        """Undo `record`."""

    @abstractmethod
    def record(self) -> Record:
        """Return what `build` chose, for a saved fit."""

    @classmethod
    @abstractmethod
    def relative_cost(cls, field: Field, is_complete: bool, is_censored: bool) -> float:
        """Return about what one update of a chain costs for each value, in FFTs of as many."""

    @abstractmethod
    def check_memory(self, is_imputed: bool, n_covariates: int) -> None:
        """Refuse a fit that is too large, before any large array is made."""

    def refined(self, is_latent: bool) -> Self:
        """Return the solver with its approximation made as close as is worth the cost."""
        return self

    def on(self, data: Observations) -> Self:
        """Return the same solver under other data."""
        return replace(self, observations=data)

    # The cells.

    def embed(self, values: Array) -> Array:
        """Put values at the data on the cells, with NaN in any padding."""
        return values

    @cached_property
    def missing(self) -> Mask:
        """Cells that the likelihood needs and the data lacks."""
        return np.zeros(self.observations.seen.shape, dtype=bool)

    @property
    def missing_share(self) -> float:
        """The share of the cells that the data gives no value for, among those that are taken."""
        return 0.0

    def change(self, reference: Array, theta: Array) -> float:
        """Return the log change in the spectrum's shape, as far as it affects missing cells."""
        return 0.0

    @abstractmethod
    def to_data(self, values: Array) -> Array:
        """Put values on the cells in the form that the kernels take. The map is orthogonal."""

    @abstractmethod
    def to_values(self, data: Array) -> Array:
        """Undo `to_data`."""

    # The Gaussian distribution.

    @abstractmethod
    def log_prob_and_grad(self, theta: Array, data: Array, level: float, in_data: bool) -> Gradient:
        """Return the log density of ``data`` about a constant ``level``, and its gradients.

        That in the data may be empty unless ``in_data``.
        """

    def log_prob(self, theta: Array, data: Array, level: float) -> float:
        """Return the log density alone."""
        return self.log_prob_and_grad(theta, data, level, False).value

    @abstractmethod
    def factor(self, theta: Array) -> Gaussian:
        """Return the distribution of the residuals."""

    @abstractmethod
    def log_prob_by_time(self, count: int, chains: int) -> Callable[[Gaussian, Array], Array]:
        """Return a function that splits the log density of residuals at the data by time.

        It leaves out whatever is not seen. It is refused if ``count`` calls would take minutes.
        """

    # Under a non-Gaussian likelihood.

    @abstractmethod
    def pseudo_precisions(self, curvatures: Array) -> Precisions:
        """Return what `posterior_factor` takes, given the likelihood's curvature at each value."""

    @abstractmethod
    def posterior_factor(
        self,
        theta: Array,
        precisions: Precisions,
        damping: float = SAFE_DAMPING,
        like: PosteriorFactor | None = None,
    ) -> PosteriorFactor:
        """Return the factor. One that it is ``like`` has the same parameters, and may save work."""

    def best_damping(self, factor: PosteriorFactor, precisions: Precisions) -> float:
        """Return the setting of `posterior_factor` that suits parameters like a factor's."""
        return SAFE_DAMPING

    def prior_of(self, factor: PosteriorFactor, theta: Array) -> Gaussian:
        """Return `factor` at the parameters of a posterior factor, which may have it already."""
        return self.factor(theta)

    def in_theta(self, gradient: Array) -> Array:
        """Return the gradient of `PosteriorFactor.pull_back` as one in ``theta``."""
        return gradient

    # Prediction.

    @abstractmethod
    def locations(
        self, steps: Array, shape: tuple[int, ...], positions: Positions | None, paired: bool
    ) -> Locations:
        """Return times and places to draw the field at."""

    def locate(self, x: ArrayLike, y: ArrayLike) -> Positions:
        """Return the positions of places that are given in the data's coordinates."""
        return locate(self.domain, x, y)

    @property
    def positions(self) -> Positions | None:
        """Those of the data's stations or rows; None for a grid's cells."""
        data = self.observations
        if data.on_grid:
            return None
        return self.locate(data.ordered[data.labels.x].values, data.ordered[data.labels.y].values)

    def for_forecast(self, thetas: Array, steps: Array) -> Self:
        """Return the solver on a domain that a forecast at some steps does not wrap round.

        ``thetas`` are rows of parameters. If the domain must stay as it is, this warns instead.
        """
        return self

    def warn_of_wrapping(self, thetas: Array, steps: Array) -> None:
        """Warn if what leaves by one edge comes back by the other within a forecast."""

    # Reporting.

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions that carry the field at one time."""

    @property
    def state_size(self) -> int:
        """The numbers that a draw holds for each of its times, beside its result."""
        return 0

    @property
    def periods(self) -> tuple[float, float] | None:
        """The lengths ``(y, x)`` after which the field repeats, if it does."""
        return None

    @property
    def approximation(self) -> dict[str, float]:
        """How close the likelihood is to the model's; empty if it is exact."""
        return {}

    def smoothness(self, theta: Array) -> float:
        """Return ``nu``, whether it is among some parameters or not."""
        return float(theta[self.names.index("nu")] if "nu" in self.names else self.field.nu)

    @abstractmethod
    def variances(self, thetas: Array) -> Array:
        """Return the moving field's stationary variance for each row of parameters."""

    @abstractmethod
    def shortfalls(self, theta: Array, is_near_reference: bool = True) -> Iterator[DomainWarning]:
        """Yield a warning for whatever is too coarse or too small for some parameters.

        If they are near those that the solver was built for, that saves work.
        """

    @abstractmethod
    def describe(self) -> str:
        """Say in a line how the field is represented."""


@dataclass(frozen=True, eq=False)
class Locations(Portable, ABC):
    """Times and places at which to draw the field: every time at each, or else ``paired``."""

    solver: Solver
    steps: Array  # the times, in steps since the data's first
    places: tuple[int, ...]  # their shape
    positions: Positions | None  # flattened; None for a grid's cells
    paired: bool = False

    # The number of draws at one set of parameters that cost little more than one does.
    batch: ClassVar[int] = 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self.places if self.paired else (len(self.steps), *self.places)

    @abstractmethod
    def draws(
        self, givens: Sequence[Given], observed: bool, rngs: Sequence[np.random.Generator]
    ) -> Sequence[Array]:
        """Draw the field and its static parts, up to `batch` times at one set of parameters.

        A new place has a station effect only if it is to be ``observed``.
        """

    @abstractmethod
    def prepare(self) -> int:
        """Build what conditional draws share. Return the size of the largest array of one."""

    def about(self, typical: Given) -> Self:
        """Return the locations, ready for conditional draws like a ``typical`` one."""
        return self

    def unobserved_variance(self, gaussian: Gaussian) -> Array | float:
        """Return the variance that `draws` adds only to what is ``observed``."""
        return 0.0
