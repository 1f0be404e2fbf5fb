"""What predictions, checks and plots ask of a posterior, whether from `fit` or from a user's model.

Draws are numbered chain by chain.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import xarray as xr

from .._core.arguments import check_count
from .._core.jit import Array, Indices, Mask
from .._data.covariates import Covariates
from .._data.observations import Observations
from .._data.times.clock import Times
from .._solvers import Gaussian, Given, Solver
from .locations import LabelledLocations


class Conditioner(Protocol):
    """Completes the residuals at the data for one draw after another. It may be a Markov chain."""

    def __call__(self, draw: int, rng: np.random.Generator) -> Given:
        """Return the field's distribution at a draw, and residuals in every cell."""

    def unmoved(self, draw: int) -> Given:
        """As a call, with what it imputes left as the last call drew it."""


class Responder(Protocol):
    """Turns a draw of the field at some locations into a prediction there."""

    def __call__(
        self,
        draw: int,
        field: Array,
        kind: str,
        unobserved_variance: Array | float,
        rng: np.random.Generator,
    ) -> Array:
        """Return a ``kind`` of prediction, as in `Fit.predict`."""


class SetPosterior(ABC):
    """The posterior of one observation set, and of one replicate if there are several."""

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """The field's solver, on the data that predictions are given."""

    @abstractmethod
    def factor(self, draw: int) -> Gaussian:
        """Return the distribution of the residuals."""

    @abstractmethod
    def conditioner(self, chain: int) -> Conditioner:
        """Return a new one. If it `is_markov`, it starts where one of the chains stopped."""

    @abstractmethod
    def responder(self, where: LabelledLocations, times: Times) -> Responder:
        """Return that of some places and times."""

    @abstractmethod
    def for_forecast(self, steps: Array, draws: Indices) -> SetPosterior:
        """Return the posterior on a domain that suits some steps, or warn if it cannot be had."""

    def prepare(self) -> None:  # noqa: B027
        """Build what threads will share."""

    @property
    def is_markov(self) -> bool:
        """Whether the conditioner's draws depend on those before them."""
        return False

    @property
    def shareable(self) -> Array | None:
        """Every draw of the parameters, if several predictions may share one of them."""
        return None

    def unit(self, draw: int) -> float:
        """Return the size of the latent variable's working unit."""
        return 1.0

    # For checks.

    @abstractmethod
    def residuals(self, draw: int) -> tuple[Array, Array | float]:
        """Return the residuals at the data, and the log Jacobian of the data at each time."""

    def distinct(self, draws: Indices) -> tuple[Indices, Indices]:
        """Return some draws without those that repeat another, and where each is among them."""
        return draws, np.arange(len(draws))

    def typical(self, draw: int, rng: np.random.Generator) -> Given:
        """Return one joint draw of the parameters and the residuals."""
        return self.conditioner(0)(draw, rng)

    def ranks(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array, Mask] | None:
        """Return the chance of a value below each one, and at most it, and where those values are.

        That is given the linear predictor. It is None under a Gaussian likelihood.
        """
        return None

    @property
    @abstractmethod
    def imputed_share(self) -> float:
        """The share of the values that are imputed, among those that the solver takes."""


class Posterior(ABC):
    """A whole result. Its data is the product of its observation sets, for each replicate."""

    chains: Array  # the labels of the chains
    draws: Array  # and of the draws in each
    batch: tuple[int, ...] = ()  # the shape of the replicates

    @property
    @abstractmethod
    def data(self) -> Observations:
        """The data on the map: that of the first replicate."""

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """One that can say where any place lies."""

    @property
    def batch_coords(self) -> dict[str, Array]:
        """The labels along each axis of the replicates."""
        return {}

    @property
    def covariates(self) -> Covariates:
        """The variables that a table of places may give values of."""
        return {}

    @abstractmethod
    def sets(self, replicate: tuple[int, ...] = ()) -> Sequence[SetPosterior]:
        """Return the observation sets. The latent scale is that of the first."""

    @abstractmethod
    def label(self, flat: xr.DataArray, draws: Indices, kind: str = "observation") -> xr.DataArray:
        """Finish values whose first axis runs over some draws and, within those, the replicates."""

    def split(self, flat: xr.DataArray) -> xr.DataArray:
        """Give the replicates of such values axes of their own."""
        return flat

    @abstractmethod
    def motion(self) -> Array:
        """Return draws of a single field's parameters, of which the first eight are the SPDE's."""

    def require_observed(self, instead: str) -> None:  # noqa: B027
        """Refuse a latent field, and say what to do ``instead``."""

    def require_closed_form(self) -> None:  # noqa: B027
        """Refuse a model whose likelihood, with the field integrated out, has none."""

    def require_single(self) -> None:  # noqa: B027
        """Refuse replicates."""

    def choose(self, count: int, rng: np.random.Generator) -> Indices:
        """Return some draws, each used once before any is used twice."""
        order = rng.permutation(len(self.chains) * len(self.draws))
        return np.resize(order, check_count("draws", count))
