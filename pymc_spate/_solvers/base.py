"""What a support must say."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.jit import Array, Mask
from .._core.parallel import Portable
from .._core.posterior_factor import SpectralPosteriorFactor
from .._core.vecchia.posterior_factor import SAFE_DAMPING, VecchiaPosteriorFactor
from .._data.domain import Domain, locate
from .._data.observations import Observations
from .._data.padding import DomainWarning

# What a draw is conditioned on: the distribution of the residuals from the trend, and their values.
Given = tuple[Any, Array] | None
PosteriorFactor = SpectralPosteriorFactor | VecchiaPosteriorFactor
Offsets = tuple[Array, Array] | None


@dataclass(frozen=True, eq=False)
class Solver(Portable, ABC):
    """The *cells* at which the latent variable has a Gaussian likelihood.

    Every part but the trend is integrated out of that. ``theta`` holds all the parameters.
    """

    observations: Observations
    domain: Domain

    @property
    @abstractmethod
    def likelihood(self) -> Any:
        """What has ``to_data`` and ``to_values``: between the cells, and what `gradient` takes."""

    @abstractmethod
    def gradient(
        self, theta: Array, data: Array, level: float, in_data: bool
    ) -> tuple[float, Array, float, Array]:
        """Return the log-likelihood, and its gradients in the data, a constant mean and ``theta``.

        The gradient in the data may be empty unless ``in_data``.
        """

    def loglik(self, theta: Array, data: Array, level: float) -> float:
        """Return the log-likelihood alone."""
        return self.gradient(theta, data, level, False)[0]

    @abstractmethod
    def gaussian(self, theta: Array) -> Any:
        """Return the distribution of the residuals from the trend."""

    @abstractmethod
    def sites(
        self, steps: Array, shape: tuple[int, ...], offsets: Offsets, paired: bool
    ) -> "Locations":
        """Return times and places to draw at, with no covariates."""

    @abstractmethod
    def variances(self, thetas: Array) -> Array:
        """Return the moving field's stationary variance for each row of parameters."""

    @abstractmethod
    def shortfalls(self, theta: Array, padded: bool) -> Iterator[DomainWarning]:
        """Yield a warning for whatever is too coarse or too small for some parameters."""

    @abstractmethod
    def check_memory(self, censored: bool, n_covariates: int) -> None:
        """Refuse a fit that is too large, before any large array is made."""

    @abstractmethod
    def distribution(self) -> tuple[Any, dict[str, Any]]:
        """Return the PyMC distribution of the cells, and the arguments that are no parameters."""

    @abstractmethod
    def describe(self) -> str:
        """Say in a line how the field is represented."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions that carry the field at one time."""

    @property
    def approximation(self) -> dict[str, float]:
        """How close the likelihood is to the model's; empty if it is exact."""
        return {}

    def precisions(self, precisions: Array) -> Any:
        """Return what `informed` takes, given a precision for each value that is seen."""
        raise TypeError(f"{type(self).__name__} cannot carry a linked family.")

    def damping(self, informed: PosteriorFactor, precisions: Any) -> float:
        """Return the setting of `informed` that suits parameters and hints like these."""
        return SAFE_DAMPING

    def informed(
        self, theta: Array, precisions: Any, damping: float, like: Any = None
    ) -> PosteriorFactor:
        """Return a factor of the covariance, given data with some `precisions`.

        One that it is ``like`` has the same parameters, and may save work.
        """
        raise TypeError(f"{type(self).__name__} cannot carry a linked family.")

    def slopes_of(self, own: Array) -> Array:
        """Return a gradient that `informed` gives as one in ``theta``."""
        return own

    def on(self, data: Observations) -> "Solver":
        """Return the same support under other data."""
        return replace(self, observations=data)

    def embed(self, values: Array) -> Array:
        """Put values at the data on the cells, with NaN in any padding."""
        return values

    @cached_property
    def missing(self) -> Mask:
        """Cells that the likelihood needs and the data lacks."""
        return np.zeros(self.observations.seen.shape, dtype=bool)

    def locate(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Return the x and y of places, from the domain's first cell."""
        return locate(self.domain, x, y)

    @property
    def offsets(self) -> Offsets:
        """As `locate`, for the data's places; None for the domain's own grid."""
        data, labels = self.observations.ordered, self.observations.labels
        return self.locate(data[labels.x].values, data[labels.y].values)


@dataclass(frozen=True, eq=False)
class Locations(Portable, ABC):
    """Times and places at which to draw the model: every time at each, or else ``paired``."""

    solver: Solver
    steps: Array  # the times, in steps since the data's first
    shape: tuple[int, ...]  # of the places
    offsets: Offsets  # flattened, as in `Solver.offsets`
    paired: bool = False
    design: Any = ()  # (p, *whole) the covariates there
    counts: Array | str | None = None  # the `trials`, or else the words for why they are unknown

    @property
    def trials(self) -> Array | None:
        """The trials there, for a family that has them. Only new observations need them."""
        if isinstance(self.counts, str):
            raise ValueError(self.counts)
        return self.counts

    @property
    def whole(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self.shape if self.paired else (len(self.steps), *self.shape)

    @abstractmethod
    def draw(self, theta: Array, given: Given, observed: bool, rng: np.random.Generator) -> Array:
        """Draw the sum of the parts that are integrated out, from the prior if nothing is given."""

    @abstractmethod
    def prepare(self) -> int:
        """Build what conditional draws share. Return the size of the largest array of one."""

    def left_out(self, theta: Array) -> Array | float:
        """Return the variance that `draw` adds only to what is ``observed``."""
        return 0.0

    @property
    def offset(self) -> Array | float:
        """The known term of the mean there."""
        return 0.0

    @property
    def batch(self) -> int:
        """The number of draws at one set of parameters that cost little more than one does."""
        return 1

    def draws(
        self,
        theta: Array,
        givens: Sequence[Given],
        observed: bool,
        rngs: Sequence[np.random.Generator],
    ) -> Sequence[Array]:
        """As `draw`, for up to a `batch` at once."""
        each = zip(givens, rngs, strict=True)
        return [self.draw(theta, given, observed, rng) for given, rng in each]

    def about(self, theta: Array, residuals: Array) -> "Locations":
        """Return the sites, ready for draws given parameters and residuals like these."""
        return self
