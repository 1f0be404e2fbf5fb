"""Where the field meets the data: on a grid, or at stations through a reduced basis."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core import dense, memory
from .._core.basis import Basis
from .._core.jit import Array, Indices, Mask
from .._core.likelihood import GridLikelihood, Likelihood, StationLikelihood
from .._core.parallel import Portable
from .._core.spectrum import SPDE, step_rows
from .._data.domain import Domain, basis_of, embed, locate
from .._data.observations import Observations
from .._pymc.distributions import SPDEAdvectionDiffusion, SPDEStations

# Arrays of the padded grid's size that are alive at once. benchmarks/growth.py shows about 6.3 for
# complete data, and 19 for each imputing chain, of which two run at a time.
_COMPLETE_COPIES, _IMPUTING_COPIES, _COPIES_PER_COVARIATE = 7, 40, 6


@dataclass(frozen=True, eq=False)
class Support(Portable, ABC):
    """The *cells* at which the latent variable has a Gaussian likelihood, on a periodic domain."""

    observations: Observations
    domain: Domain
    n_modes: int | None
    nu: float
    init: str
    own_basis: Basis | None = None  # in place of the domain's, with the same period

    @abstractmethod
    def embed(self, values: Array) -> Array:
        """Put values at the data on the cells, with NaN in any padding."""

    @abstractmethod
    def check_memory(self, censored: bool, n_covariates: int) -> None:
        """Refuse a fit that is too large, before any large array is made."""

    @abstractmethod
    def distribution(self) -> tuple[Any, dict[str, Any]]:
        """Return the PyMC distribution of the cells, and the arguments that place it."""

    @abstractmethod
    def _likelihood(self, spde: SPDE, seen: Mask) -> Likelihood: ...

    @cached_property
    def basis(self) -> Basis:
        """The functions that the likelihood works in."""
        return self.own_basis or basis_of(self.domain, self.n_modes)

    @property
    def offsets(self) -> tuple[Array, Array] | None:
        """The x and y of the data's places in the domain; None for the domain's own grid."""
        return None

    @cached_property
    def missing(self) -> Mask:
        """Cells that the likelihood needs and the data lacks."""
        return np.zeros(self.observations.seen.shape, dtype=bool)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The Gaussian likelihood at the data's times."""
        return self.likelihood_at(self.observations.steps, self.observations.seen)

    def likelihood_at(self, steps: Array, seen: Mask) -> Likelihood:
        """Return the Gaussian likelihood at other times, given what is seen at them."""
        memory.keep_freed_pages()
        own = self.observations.steps
        first = round(float(own[1]), 12) if len(own) > 1 else 1.0
        dt, rows = step_rows(np.diff(steps).round(12), first)
        return self._likelihood(SPDE(self.basis, dt, rows, self.nu, self.init), seen)


class Grid(Support):
    """Every cell of the padded grid, in the frames that have any data."""

    @cached_property
    def missing(self) -> Mask:
        data = self.observations
        return np.isnan(self.embed(data.values)) & data.seen.any(axis=(1, 2), keepdims=True)

    def embed(self, values: Array) -> Array:
        return embed(self.domain, values)

    def check_memory(self, censored: bool, n_covariates: int) -> None:
        domain, seen = self.domain, self.observations.seen
        complete = domain.shape == domain.inner and seen.all() and not censored
        copies = _COMPLETE_COPIES if complete else _IMPUTING_COPIES
        shape = (len(seen), *domain.shape)
        memory.require(
            8 * (copies + _COPIES_PER_COVARIATE * n_covariates) * math.prod(shape),
            f"Fitting a grid of {shape} cells, padding included,",
            "Use less padding, fewer times, or a coarser grid: data.coarsen(x=2, y=2).mean().",
        )

    def distribution(self) -> tuple[Any, dict[str, Any]]:
        return SPDEAdvectionDiffusion, {"spacing": self.domain.spacing}

    def _likelihood(self, spde: SPDE, seen: Mask) -> Likelihood:
        return GridLikelihood(spde, np.asarray(seen.any(axis=(1, 2))))


class Stations(Support):
    """The stations, whose likelihood leaves out their gaps by itself."""

    @cached_property
    def basis(self) -> Basis:
        return self.own_basis or basis_of(self.domain, self.n_modes).reduced

    @property
    def offsets(self) -> tuple[Array, Array]:
        return locate(self.domain, **self._positions())

    def embed(self, values: Array) -> Array:
        return values

    def check_memory(self, censored: bool, n_covariates: int) -> None:
        dense.check_memory(self.observations.seen, self.basis.size)

    def distribution(self) -> tuple[Any, dict[str, Any]]:
        return SPDEStations, {"domain": self.domain, **self._positions()}

    def _likelihood(self, spde: SPDE, seen: Mask) -> Likelihood:
        return StationLikelihood.of(spde, self.basis.at(*self.offsets), seen)

    def _positions(self) -> dict[str, Array]:
        data, labels = self.observations.ordered, self.observations.labels
        return {"x": data[labels.x].values, "y": data[labels.y].values}


def support_of(data: Observations, *settings: Any) -> Support:
    """Return the support that suits some data, given the rest of its attributes."""
    return (Grid if data.on_grid else Stations)(data, *settings)


@dataclass(frozen=True, eq=False)
class Sites(Portable):
    """Times and places at which to draw the model."""

    support: Support
    steps: Array  # the times, in steps since the data's first
    shape: tuple[int, ...]  # of the places
    offsets: tuple[Array, Array] | None  # flattened, as in `Support.offsets`
    design: Array  # (p, time, *shape) the covariates there

    @cached_property
    def merged(self) -> tuple[Array, Indices, Indices]:
        """The data's times and the wanted ones together, and where each are among them."""
        own = self.support.observations.steps
        steps = np.union1d(own, self.steps)
        return steps, np.searchsorted(steps, own), np.searchsorted(steps, self.steps)

    @cached_property
    def timeline(self) -> tuple[Likelihood, Indices, Indices]:
        """As `merged`, with the likelihood on all those times in place of the times."""
        data, (steps, at_data, wanted) = self.support.observations, self.merged
        seen = np.zeros((len(steps), *data.seen.shape[1:]), dtype=bool)
        seen[at_data] = data.seen
        return self.support.likelihood_at(steps, seen), at_data, wanted

    @cached_property
    def _functions(self) -> Array:
        assert self.offsets is not None
        return self.support.basis.at(*self.offsets).T

    def evaluate(self, coefs: Array) -> Array:
        """Sum the Fourier series of coefficients (time, K) at the places."""
        basis = self.support.basis
        if self.offsets is None:
            return basis.synthesise(coefs)[:, : self.shape[0], : self.shape[1]]
        count = math.ceil(len(self.offsets[0]) * basis.size / 2e7)
        if count == 1:
            return (coefs @ self._functions).reshape(-1, *self.shape)
        pieces = zip(*(np.array_split(axis, count) for axis in self.offsets), strict=True)
        return np.hstack([coefs @ basis.at(x, y).T for x, y in pieces]).reshape(-1, *self.shape)
