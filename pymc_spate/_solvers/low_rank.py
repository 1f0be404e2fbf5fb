"""The low-rank solver, for stations: a Kalman filter on a few Fourier functions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

from .._core import low_rank
from .._core.basis import Basis
from .._core.jit import Array, Mask
from .._core.likelihood import LowRankGaussian, LowRankLikelihood
from .._core.spectrum import SPDE
from .._data import padding
from .._data.domain import Domain, basis_of
from .._data.observations import Observations
from .base import Gaussian, Innovations, Solver
from .by_time import low_rank_terms
from .dynamics import Dynamics
from .field import Field
from .kalman import KalmanFactor, KalmanSolver


class LowRankSolver(KalmanSolver):
    """The cells are the stations at each time. The filter leaves out their gaps by itself."""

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
        return cls(field, data, domain, names, field.n_modes or padding.auto_modes(data, domain))

    @classmethod
    def relative_cost(cls, field: Field, is_complete: bool, is_censored: bool) -> float:
        return 1000.0

    def check_memory(self, is_imputed: bool, n_covariates: int) -> None:
        low_rank.check_memory(self.observations.seen, self.basis.size)

    @cached_property
    def basis(self) -> Basis:
        return self.other_basis or basis_of(self.domain, self.n_modes).reduced

    @cached_property
    def functions(self) -> Array:
        """The basis at the stations, shape (n, K)."""
        assert self.positions is not None
        return self.basis.at(*self.positions)

    def _likelihood(self, spde: SPDE, seen: Mask) -> LowRankLikelihood:
        return LowRankLikelihood.of(spde, self.functions, seen)

    def with_dynamics(self, dynamics: Dynamics) -> LowRankFactor:
        return LowRankFactor(self, dynamics)

    def log_prob_by_time(self, count: int, chains: int) -> Callable[[Gaussian, Array], Array]:
        assert self.positions is not None
        return low_rank_terms(self, self.positions, count, chains)

    def pseudo_precisions(self, curvatures: Array) -> NoReturn:
        raise TypeError("The low-rank solver has no posterior factor: it needs a nugget.")

    def posterior_factor(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("The low-rank solver has no posterior factor: it needs a nugget.")


class LowRankFactor(KalmanFactor):
    """The filter of all the coefficients together."""

    filter: LowRankGaussian

    def innovations(self, residuals: Array) -> Innovations:
        return Innovations(self.filter.standardised_errors(residuals), self.solver.basis)
