"""What the spectral and low-rank solvers share: a Fourier series, and a Kalman filter on it."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._core import memory
from .._core.basis import Basis
from .._core.jit import Array, Indices, Mask
from .._core.likelihood import KalmanGaussian, KalmanLikelihood, new_field
from .._core.noise import normals
from .._core.parallel import lazy
from .._core.spectrum import SPDE, TAU2, stationary_variances, step_rows
from .._data import padding
from .._data.domain import Domain, basis_of
from .._data.observations import Observations
from .._data.padding import DomainWarning
from .base import Gaussian, Given, Gradient, Locations, Positions, Record, Solver
from .dynamics import AdvectionDiffusion, Dynamics, StateSpace
from .field import Field
from .imputation import Bounds, Schedule, impute_on_basis, plan_on_basis

_MOST_AT_ONCE = 2e7  # values of the basis functions at some places


@dataclass(frozen=True, eq=False)
class KalmanSolver(Solver):
    """The field is a Fourier series on a periodic domain."""

    n_modes: int | None = None  # None for all that the domain has
    other_basis: Basis | None = None  # in place of the domain's, with the same period

    @classmethod
    def restore(
        cls,
        field: Field,
        data: Observations,
        domain: Domain,
        names: tuple[str, ...],
        record: Mapping[str, Any],
    ) -> Solver:
        return cls(field, data, domain, names, record["n_modes"])

    def record(self) -> Record:
        return {"n_modes": self.n_modes}

    @cached_property
    def basis(self) -> Basis:
        """The functions that the filter works in."""
        return self.other_basis or basis_of(self.domain, self.n_modes)

    @property
    def seen(self) -> Mask:
        """Where there is a value."""
        return self.observations.seen

    @abstractmethod
    def _likelihood(self, spde: SPDE, seen: Mask) -> KalmanLikelihood: ...

    @cached_property
    def likelihood(self) -> KalmanLikelihood:
        """The filter at the data's times."""
        return self.likelihood_at(self.observations.steps, self.seen)

    def likelihood_at(self, steps: Array, seen: Mask) -> KalmanLikelihood:
        """Return the filter at other times, given what is seen at them."""
        memory.keep_freed_pages()
        data, field = self.observations, self.field
        first = round(float(data.steps[1]), 12) if len(data.steps) > 1 else 1.0
        dt, rows = step_rows(data.lengths(steps), first)
        nu = math.nan if field.nu == "free" else float(field.nu)
        slots = [
            self.names.index(name) if name in self.names else None
            for name in ("nu", "static_sd", "inertia")
        ]
        return self._likelihood(SPDE(self.basis, dt, rows, nu, field.init, *slots), seen)

    def to_data(self, values: Array) -> Array:
        return self.likelihood.to_data(values)

    def to_values(self, data: Array) -> Array:
        return self.likelihood.to_values(data)

    def log_prob_and_grad(self, theta: Array, data: Array, level: float, in_data: bool) -> Gradient:
        likelihood = self.likelihood
        stages, static = likelihood.spde.stages(theta), likelihood.spde.static(theta)
        d = likelihood.gradient(data, level, stages[0], theta[TAU2], static, in_data)
        d_theta = likelihood.spde.pull_back(theta, stages, d.dynamics, d.static)
        d_theta[TAU2] = d.tau2
        return Gradient(d.value, d.data, d.level, d_theta)

    def factor(self, theta: Array) -> KalmanFactor:
        return self.with_dynamics(AdvectionDiffusion(theta))

    @abstractmethod
    def with_dynamics(self, dynamics: Dynamics) -> KalmanFactor:
        """As `factor`, for any dynamics."""

    def locations(
        self, steps: Array, shape: tuple[int, ...], positions: Positions | None, paired: bool
    ) -> Locations:
        return KalmanLocations(self, steps, shape, positions, paired)

    def for_forecast(self, thetas: Array, steps: Array) -> Self:
        """A periodic field is meant to wrap, and on another domain ``n_modes`` is another model."""
        field, data = self.field, self.observations
        if field.padding == 0 or field.n_modes is not None:
            self.warn_of_wrapping(thetas, steps)
            return self
        nu, is_automatic = self.smoothness(np.median(thetas, axis=0)), field.padding == "auto"
        domain = padding.for_forecast(thetas, nu, data, self.domain, steps, is_automatic)
        if domain is self.domain:
            return self
        wider = type(self).build(field, data, domain, self.names, lambda: thetas[0])
        assert isinstance(wider, type(self))
        return wider

    def warn_of_wrapping(self, thetas: Array, steps: Array) -> None:
        padding.warn_of_travel(self.observations, self.domain, thetas, steps)

    @property
    def size(self) -> int:
        return self.basis.reduced.size

    @property
    def state_size(self) -> int:
        return self.size

    @property
    def periods(self) -> tuple[float, float]:
        (ny, nx), (dy, dx) = self.domain.shape, self.domain.spacing
        return ny * dy, nx * dx

    def variances(self, thetas: Array) -> Array:
        basis = self.basis.reduced
        by_mode = (
            stationary_variances(theta, self.smoothness(theta), basis)[1] for theta in thetas
        )
        return np.array([variances.sum() for variances in by_mode])

    def shortfalls(self, theta: Array, is_near_reference: bool = True) -> Iterator[DomainWarning]:
        nu, data = self.smoothness(theta), self.observations
        if self.field.padding != 0:
            yield from padding.short_padding(theta, nu, data, self.domain)
        yield from padding.coarse_basis(theta, nu, self.basis, data.length_unit)

    def describe(self) -> str:
        domain = self.domain
        pad_y, pad_x = np.subtract(domain.shape, domain.inner) * domain.spacing
        return f"padded by {pad_x:.4g} and {pad_y:.4g}; n_modes: {self.size}"


class KalmanFactor(Gaussian):
    """A solver's filter under some dynamics."""

    def __init__(self, solver: KalmanSolver, dynamics: Dynamics) -> None:
        self.solver, self.dynamics = solver, dynamics

    @lazy
    def state_space(self) -> StateSpace:
        """The steps over the data's times."""
        solver = self.solver
        return self.dynamics.state_space(solver.likelihood.spde, solver.observations.steps)

    @lazy
    def filter(self) -> KalmanGaussian:
        """The filter over the data's times."""
        return filter_of(self.solver.likelihood, self.state_space)

    def score(self, residuals: Array) -> Array:
        return self.filter.score(residuals)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.filter.draw(rng)

    def plan(self, residuals: Array, bounds: Bounds, rng: np.random.Generator) -> Schedule:
        return plan_on_basis(self.filter, residuals, bounds, rng)

    def impute(
        self,
        residuals: Array,
        bounds: Bounds,
        schedule: Schedule,
        thorough: bool,
        rng: np.random.Generator,
    ) -> Array:
        return impute_on_basis(self.filter, residuals, bounds, schedule, thorough, rng)


def filter_of(likelihood: KalmanLikelihood, space: StateSpace) -> KalmanGaussian:
    """Return a likelihood's filter, with the steps of a state space in place of the SPDE's."""
    if space.rows is not likelihood.spde.rows:
        likelihood = replace(likelihood, spde=replace(likelihood.spde, rows=space.rows))
    return likelihood.at(space.dynamics, space.tau2, space.static)


@dataclass(frozen=True, eq=False)
class KalmanLocations(Locations):
    """Locations at which the Fourier series is summed."""

    solver: KalmanSolver

    @cached_property
    def _all_steps(self) -> Array:
        """The data's times and the wanted ones together."""
        return np.union1d(self.solver.observations.steps, self.steps)

    @cached_property
    def _at_data(self) -> Indices:
        return np.searchsorted(self._all_steps, self.solver.observations.steps)

    @cached_property
    def _wanted(self) -> Indices:
        return np.searchsorted(self._all_steps, self.steps)

    @cached_property
    def _likelihood(self) -> KalmanLikelihood:
        """The filter over all those times."""
        seen = np.zeros((len(self._all_steps), *self.solver.seen.shape[1:]), dtype=bool)
        seen[self._at_data] = self.solver.seen
        return self.solver.likelihood_at(self._all_steps, seen)

    @cached_property
    def _functions(self) -> Array:
        assert self.positions is not None
        return self.solver.basis.at(*self.positions).T

    def _evaluate(self, coefs: Array, rng: np.random.Generator) -> Array:
        """Sum the Fourier series at the places, from its coefficients at all the times."""
        basis, wanted = self.solver.basis, self._wanted
        if self.positions is None:
            return basis.synthesise(coefs[wanted])[:, : self.places[0], : self.places[1]]
        x, y = self.positions
        count = math.ceil(len(x) * basis.size / _MOST_AT_ONCE)
        parts = []
        for piece in np.array_split(np.arange(len(x)), count):
            functions = self._functions if count == 1 else basis.at(x[piece], y[piece]).T
            if self.paired:
                parts.append(np.einsum("ik,ki->i", coefs[wanted[piece]], functions))
            else:
                parts.append(coefs[wanted] @ functions)
        return np.concatenate(parts, axis=-1).reshape(self.shape)

    def _coefficients(self, given: Given, rng: np.random.Generator) -> Array:
        """Draw the coefficients at all the times: by FFBS, if there are residuals."""
        factor, residuals = given
        assert isinstance(factor, KalmanFactor)
        likelihood, basis = self._likelihood, self.solver.basis
        if residuals is None:
            space = factor.dynamics.state_space(likelihood.spde, self._all_steps)
            return new_field(basis, space.dynamics, space.rows, space.static, rng)
        z = normals(rng, (len(self._all_steps), basis.size))
        if len(z) == len(residuals):
            return np.add(*factor.filter.fields(residuals, z, rng))
        space = factor.dynamics.state_space(likelihood.spde, self._all_steps)
        at_all_times = np.zeros((len(z), *residuals.shape[1:]))
        at_all_times[self._at_data] = residuals
        return np.add(*filter_of(likelihood, space).fields(at_all_times, z, rng))

    def draws(
        self, givens: Sequence[Given], observed: bool, rngs: Sequence[np.random.Generator]
    ) -> Sequence[Array]:
        return [
            self._evaluate(self._coefficients(given, rng), rng)
            for given, rng in zip(givens, rngs, strict=True)
        ]

    def prepare(self) -> int:
        coefficients = len(np.unique(self._wanted)) * self._likelihood.spde.basis.size
        return max(math.prod(self.shape), coefficients)
