"""The field as a Fourier series on a periodic domain: on a grid, or at stations."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core import low_rank, memory
from .._core.basis import Basis
from .._core.jit import Array, Indices, Mask
from .._core.likelihood import (
    KalmanGaussian,
    KalmanLikelihood,
    LowRankLikelihood,
    SpectralLikelihood,
    gaussian_at,
    new_field,
)
from .._core.noise import normals
from .._core.posterior_factor import SpectralPosteriorFactor
from .._core.spectrum import SPDE, TAU2, stationary_variances, step_rows
from .._data.domain import basis_of, embed
from .._data.padding import DomainWarning, coarse_basis, short_padding
from .._pymc.distributions import SPDEAdvectionDiffusion, SPDEStations
from .base import Given, Locations, Offsets, Solver

# Arrays of the padded grid's size that are alive at once. benchmarks/growth.py shows about 6.3 for
# complete data, and 19 for each imputing chain, of which two run at a time.
_COMPLETE_COPIES, _IMPUTING_COPIES, _COPIES_PER_COVARIATE = 7, 40, 6


@dataclass(frozen=True, eq=False)
class Spectral(Solver):
    """The field is integrated out by a Kalman filter on the coefficients of a basis."""

    n_modes: int | None
    nu: float | str  # or "free"
    init: str
    labels: tuple[str, ...] = ()  # of the entries of ``theta``
    own_basis: Basis | None = None  # in place of the domain's, with the same period

    @abstractmethod
    def _likelihood(self, spde: SPDE, seen: Mask) -> KalmanLikelihood: ...

    @cached_property
    def basis(self) -> Basis:
        """The functions that the likelihood works in."""
        return self.own_basis or basis_of(self.domain, self.n_modes)

    @cached_property
    def likelihood(self) -> KalmanLikelihood:
        """The Gaussian likelihood at the data's times."""
        return self.likelihood_at(self.observations.steps, self.observations.seen)

    def likelihood_at(self, steps: Array, seen: Mask) -> KalmanLikelihood:
        """Return the Gaussian likelihood at other times, given what is seen at them."""
        memory.keep_freed_pages()
        own = self.observations.steps
        first = round(float(own[1]), 12) if len(own) > 1 else 1.0
        dt, rows = step_rows(self.observations.lengths(steps), first)
        nu, where = math.nan if self.nu == "free" else float(self.nu), self.labels
        optional = "nu", "static_sd", "inertia"
        slots = (where.index(name) if name in where else None for name in optional)
        return self._likelihood(SPDE(self.basis, dt, rows, nu, self.init, *slots), seen)

    def gradient(
        self, theta: Array, data: Array, level: float, in_data: bool
    ) -> tuple[float, Array, float, Array]:
        likelihood = self.likelihood
        stages = likelihood.spde.stages(theta)
        static = likelihood.spde.static(theta)
        d = likelihood.gradient(data, level, stages[0], theta[TAU2], static, in_data)
        d_theta = likelihood.spde.pull_back(theta, stages, d.dynamics, d.static)
        d_theta[TAU2] = d.tau2
        return d.value, d.data, d.level, d_theta

    def gaussian(self, theta: Array) -> KalmanGaussian:
        return gaussian_at(self.likelihood, theta)

    def sites(
        self, steps: Array, shape: tuple[int, ...], offsets: Offsets, paired: bool
    ) -> Locations:
        return KalmanLocations(self, steps, shape, offsets, paired)

    def variances(self, thetas: Array) -> Array:
        basis, nu = self.basis.reduced, self.likelihood.spde.smoothness
        return np.array([stationary_variances(own, nu(own), basis)[1].sum() for own in thetas])

    def shortfalls(self, theta: Array, padded: bool) -> Iterator[DomainWarning]:
        nu = self.likelihood.spde.smoothness(theta)
        if padded:
            yield from short_padding(theta, nu, self.observations, self.domain)
        yield from coarse_basis(theta, nu, self.basis, self.observations.length_unit)

    def describe(self) -> str:
        domain = self.domain
        pad_y, pad_x = np.subtract(domain.shape, domain.inner) * domain.spacing
        return f"padded by {pad_x:.4g} and {pad_y:.4g}; n_modes: {self.size}"

    @property
    def size(self) -> int:
        return self.basis.reduced.size

    def _settings(self) -> dict[str, Any]:
        steps = self.observations.steps
        dt = self.observations.lengths(steps) if len(steps) > 1 else 1.0
        return {"dt": dt, "init": self.init, "n_modes": self.n_modes}


class Grid(Spectral):
    """Every cell of the padded grid, in the frames that have any data."""

    @cached_property
    def missing(self) -> Mask:
        data = self.observations
        return np.isnan(self.embed(data.values)) & data.seen.any(axis=(1, 2), keepdims=True)

    @property
    def offsets(self) -> None:
        return None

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

    @cached_property
    def _with_data(self) -> SPDE:
        data = self.observations
        frames = data.seen.any(axis=(1, 2))
        return self.likelihood_at(data.steps[frames], data.seen[frames]).spde

    def precisions(self, precisions: Array) -> float:
        gaps = np.count_nonzero(self.missing)  # which call for less
        return float(precisions.mean()) * math.sqrt(len(precisions) / (len(precisions) + gaps))

    def informed(
        self, theta: Array, precisions: float, damping: float, like: Any = None
    ) -> SpectralPosteriorFactor:
        assert isinstance(self.likelihood, SpectralLikelihood)
        return SpectralPosteriorFactor(self.likelihood, self._with_data, theta, precisions)

    def distribution(self) -> tuple[Any, dict[str, Any]]:
        return SPDEAdvectionDiffusion, {"spacing": self.domain.spacing, **self._settings()}

    def _likelihood(self, spde: SPDE, seen: Mask) -> KalmanLikelihood:
        return SpectralLikelihood(spde, np.asarray(seen.any(axis=(1, 2))))


class Stations(Spectral):
    """The stations, whose likelihood leaves out their gaps by itself."""

    @cached_property
    def basis(self) -> Basis:
        return self.own_basis or basis_of(self.domain, self.n_modes).reduced

    def check_memory(self, censored: bool, n_covariates: int) -> None:
        low_rank.check_memory(self.observations.seen, self.basis.size)

    def distribution(self) -> tuple[Any, dict[str, Any]]:
        data, labels = self.observations.ordered, self.observations.labels
        positions = {"x": data[labels.x].values, "y": data[labels.y].values}
        return SPDEStations, {"domain": self.domain, **positions, **self._settings()}

    def _likelihood(self, spde: SPDE, seen: Mask) -> KalmanLikelihood:
        assert self.offsets is not None
        return LowRankLikelihood.of(spde, self.basis.at(*self.offsets), seen)


@dataclass(frozen=True, eq=False)
class KalmanLocations(Locations):
    """Sites at which the Fourier series is summed."""

    solver: Spectral

    @cached_property
    def merged(self) -> tuple[Array, Indices, Indices]:
        """The data's times and the wanted ones together, and where each are among them."""
        own = self.solver.observations.steps
        steps = np.union1d(own, self.steps)
        return steps, np.searchsorted(steps, own), np.searchsorted(steps, self.steps)

    @cached_property
    def timeline(self) -> tuple[KalmanLikelihood, Indices, Indices]:
        """As `merged`, with the likelihood on all those times in place of the times."""
        data, (steps, at_data, wanted) = self.solver.observations, self.merged
        seen = np.zeros((len(steps), *data.seen.shape[1:]), dtype=bool)
        seen[at_data] = data.seen
        return self.solver.likelihood_at(steps, seen), at_data, wanted

    @cached_property
    def _functions(self) -> Array:
        assert self.offsets is not None
        return self.solver.basis.at(*self.offsets).T

    def evaluate(self, coefs: Array, rng: np.random.Generator | None = None) -> Array:
        """Sum the Fourier series at the sites. The coefficients are at the `merged` times."""
        basis, wanted = self.solver.basis, self.merged[2]
        if self.offsets is None:
            return basis.synthesise(coefs[wanted])[:, : self.shape[0], : self.shape[1]]
        count = math.ceil(len(self.offsets[0]) * basis.size / 2e7)
        parts = []
        for piece in np.array_split(np.arange(len(self.offsets[0])), count):
            at = self._functions if count == 1 else basis.at(*(x[piece] for x in self.offsets)).T
            if self.paired:
                parts.append(np.einsum("ik,ki->i", coefs[wanted[piece]], at))
            else:
                parts.append(coefs[wanted] @ at)
        return np.concatenate(parts, axis=-1).reshape(self.whole)

    def draw(self, theta: Array, given: Given, observed: bool, rng: np.random.Generator) -> Array:
        """Draw by FFBS, at the data's times and the wanted ones together."""
        likelihood, at_data, _ = self.timeline
        spde = likelihood.spde
        if given is None:
            coefs = new_field(spde.basis, spde.dynamics(theta), spde.rows, spde.static(theta), rng)
            return self.evaluate(coefs, rng)
        z = normals(rng, (len(spde.rows), spde.basis.size))
        gaussian, residuals = given
        if len(z) > len(residuals):
            gaussian = gaussian_at(likelihood, theta)
            residuals = np.zeros((len(z), *residuals.shape[1:]))
            residuals[at_data] = given[1]
        return self.evaluate(np.add(*gaussian.fields(residuals, z, rng)), rng)

    def prepare(self) -> int:
        return max(math.prod(self.whole), len(np.unique(self.timeline[2])) * self.solver.basis.size)
