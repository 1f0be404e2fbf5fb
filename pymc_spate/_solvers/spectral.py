"""The spectral solver, for a grid: an FFT, and then one scalar Kalman filter for each mode."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core import memory
from .._core.gaps import impute
from .._core.jit import Array, Mask
from .._core.likelihood import SpectralGaussian, SpectralLikelihood
from .._core.posterior_factor import SpectralPosteriorFactor
from .._core.spectrum import SPDE, TAU2
from .._core.vecchia.posterior_factor import SAFE_DAMPING
from .._data.domain import Domain, embed
from .._data.observations import Observations
from .base import (
    Gaussian,
    Innovations,
    Locations,
    Positions,
    PosteriorFactor,
    Precisions,
    Solver,
)
from .by_time import low_rank_terms
from .dynamics import Dynamics
from .field import Field
from .kalman import KalmanFactor, KalmanSolver, filter_of
from .lagrangian import LagrangianLocations

# Arrays of the padded grid's size that are alive at once. benchmarks/growth.py shows about 6.3 for
# complete data, and 19 for each imputing chain, of which two run at a time.
_COMPLETE_COPIES, _IMPUTING_COPIES, _COPIES_PER_COVARIATE = 7, 40, 6
_KRIGING_TOLERANCE = 0.3


@dataclass(frozen=True, eq=False)
class SpectralSolver(KalmanSolver):
    """The cells are those of the padded grid, in the frames that have any value.

    Under a drift that varies, they lie in the data's Lagrangian frame.
    """

    known: Mask | None = None  # the cells that have a value, if those are not the data's

    has_costly_transform = True
    whitened_trajectory = 4.0  # with one precision for all cells, they are far from white
    non_gaussian_cost = 20.0
    ample_values = 50_000

    @classmethod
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
        return cls(field, data, domain, names, field.n_modes)

    @classmethod
    def relative_cost(cls, field: Field, is_complete: bool, is_censored: bool) -> float:
        if is_censored:
            return 80.0
        return 1.5 if is_complete and field.padding == 0 else 30.0

    def check_memory(self, is_imputed: bool, n_covariates: int) -> None:
        domain, seen = self.domain, self.observations.seen
        is_complete = domain.shape == domain.inner and seen.all() and not is_imputed
        copies = _COMPLETE_COPIES if is_complete else _IMPUTING_COPIES
        shape = (len(seen), *domain.shape)
        memory.require(
            8 * (copies + _COPIES_PER_COVARIATE * n_covariates) * math.prod(shape),
            f"Fitting a grid of {shape} cells, padding included,",
            "Use less padding, fewer times, or a coarser grid: data.coarsen(x=2, y=2).mean().",
        )

    def embed(self, values: Array) -> Array:
        return embed(self.domain, values)

    @property
    def seen(self) -> Mask:
        return self.observations.seen if self.known is None else self.known

    @cached_property
    def missing(self) -> Mask:
        lacking = (
            np.isnan(self.embed(self.observations.values)) if self.known is None else ~self.known
        )
        return lacking & self.seen.any(axis=(1, 2), keepdims=True)

    @property
    def missing_share(self) -> float:
        seen = self.observations.seen
        return float(1 - seen.sum() / (math.prod(self.domain.shape) * seen.any(axis=(1, 2)).sum()))

    def change(self, reference: Array, theta: Array) -> float:
        spde = self.likelihood.spde
        old, new = (spde.dynamics(x)[1, 2] + x[TAU2] for x in (reference, theta))
        return float(np.ptp(np.log(new / old)))

    def _likelihood(self, spde: SPDE, seen: Mask) -> SpectralLikelihood:
        return SpectralLikelihood(spde, np.asarray(seen.any(axis=(1, 2))))

    def with_dynamics(self, dynamics: Dynamics) -> SpectralFactor:
        return SpectralFactor(self, dynamics)

    def log_prob_by_time(self, count: int, chains: int) -> Callable[[Gaussian, Array], Array]:
        seen = self.observations.seen
        frames = np.asarray(seen.any(axis=(1, 2)))
        if self.domain.shape != self.domain.inner or not seen[frames].all():
            # The low-rank filter drops missing values exactly, so treat the cells as stations.
            cells = np.indices(self.domain.inner).reshape(2, -1)
            y, x = cells * np.array(self.domain.spacing)[:, None]
            return low_rank_terms(self, (x, y), count, chains)
        likelihood = SpectralLikelihood(self.likelihood.spde, frames)

        def terms(factor: Gaussian, residuals: Array) -> Array:
            assert isinstance(factor, SpectralFactor)
            gaussian = filter_of(likelihood, factor.state_space)
            assert isinstance(gaussian, SpectralGaussian)
            return gaussian.innovations(np.nan_to_num(residuals))[1]

        return terms

    @cached_property
    def _spde_with_data(self) -> SPDE:
        """The SPDE over only the times that have data."""
        frames = self.seen.any(axis=(1, 2))
        return self.likelihood_at(self.observations.steps[frames], self.seen[frames]).spde

    def pseudo_precisions(self, curvatures: Array) -> float:
        gaps = np.count_nonzero(self.missing)  # which call for less
        return float(curvatures.mean()) * math.sqrt(len(curvatures) / (len(curvatures) + gaps))

    def posterior_factor(
        self,
        theta: Array,
        precisions: Precisions,
        damping: float = SAFE_DAMPING,
        like: PosteriorFactor | None = None,
    ) -> SpectralPosteriorFactor:
        assert isinstance(self.likelihood, SpectralLikelihood)
        return SpectralPosteriorFactor(
            self.likelihood, self._spde_with_data, theta, float(precisions)
        )

    def locations(
        self, steps: Array, shape: tuple[int, ...], positions: Positions | None, paired: bool
    ) -> Locations:
        if self.observations.lagrangian is None:
            return super().locations(steps, shape, positions, paired)
        return LagrangianLocations(self, steps, shape, positions, paired)

    @property
    def approximation(self) -> dict[str, float]:
        data = self.observations
        if data.lagrangian is None:
            return {}
        return {"run_length": min(data.lagrangian.velocity_field.span, float(data.steps[-1]) + 1)}


class SpectralFactor(KalmanFactor):
    """The filter of each mode."""

    solver: SpectralSolver
    filter: SpectralGaussian

    def innovations(self, residuals: Array) -> Innovations:
        basis, coefs = self.solver.basis, self.filter.innovations(residuals)[0]
        ny, nx = self.solver.domain.inner
        return Innovations(basis.synthesise(np.nan_to_num(coefs))[:, :ny, :nx], basis, coefs)

    def preconditioner(self) -> impute.Preconditioner | None:
        missing = self.solver.missing
        return impute.choose(self.filter, missing) if missing.any() else None

    def krige(self, values: Array, preconditioner: impute.Preconditioner | None) -> Array:
        missing = self.solver.missing
        return impute.krige(self.filter, values, missing, preconditioner, _KRIGING_TOLERANCE)[0]
