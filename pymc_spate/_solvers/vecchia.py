"""The Vecchia solver, for stations and rows: each value is conditioned on a few earlier ones.

The field lies on the whole plane, with no basis and no edges.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import memory
from .._core.jit import Array, Indices
from .._core.spectrum import GAMMA, RHO0, RHO1, SIGMA2, ZETA
from .._core.vecchia import censored
from .._core.vecchia.batches import DRAWS
from .._core.vecchia.divergence import MOST_DIVERGENCE, divergence, more_neighbours
from .._core.vecchia.likelihood import (
    NEIGHBOURS,
    Neighbourhood,
    VecchiaGaussian,
    VecchiaLikelihood,
    check_memory,
    keeps_apart,
)
from .._core.vecchia.posterior_factor import SAFE_DAMPING, VecchiaPosteriorFactor, best_damping
from .._core.vecchia.prediction import VecchiaPredictor
from .._core.vecchia.table import NAMES, NU, STATION_SD, is_valid, unit_variance
from .._data import padding
from .._data.domain import Domain, locate
from .._data.observations import Observations
from .._data.padding import DomainWarning
from .base import (
    Gaussian,
    Given,
    Gradient,
    Innovations,
    Locations,
    Positions,
    PosteriorFactor,
    Precisions,
    Record,
    Solver,
)
from .by_time import check_work
from .field import Field
from .imputation import Bounds, Schedule

# A place this many sides of the network beyond it is taken for a slip of units or of order.
_SLACK = 3.0
# A rough solver has at most so many rows that count, and neighbours.
ROUGH_ROWS, _ROUGH_NEIGHBOURS = 4000, 12
_CHEAP_ROWS = 20_000
_SWEEPS = 32  # over censored values, which cost about as much as a gradient


def is_cheap(data: Observations) -> bool:
    """Say whether the rows are at so few stations that a rough solver would save little."""
    rows, sites = int(data.seen.sum()), data.n_sites
    return 5 * sites <= rows <= _CHEAP_ROWS and keeps_apart(rows // 10, sites)


@dataclass(frozen=True, eq=False)
class VecchiaSolver(Solver):
    """The cells are the data's values. The domain only holds the map, and a grid to predict on."""

    neighbourhood: Neighbourhood  # whose reference also has the values that ``theta`` lacks

    imputes_smoothly = True
    settling_updates, brief_relaxations = 0, 6

    @classmethod
    def first_domain(cls, field: Field, data: Observations) -> Domain:
        return padding.station_domain(data)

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
        absent = {"nu": field.nu, "static_sd": 0.0, "static_range": 1.0, "station_sd": 0.0}
        named = absent | dict(zip(names, reference(), strict=True))
        values = np.array([named[name] for name in NAMES], dtype=float)
        count, has_static = field.neighbours or NEIGHBOURS, bool(field.static)
        rows, sites = int(data.seen.sum()), data.n_sites
        if not is_rough:
            apart = has_static and not is_latent and keeps_apart(rows, sites)
            neighbourhood = Neighbourhood(count, values, apart)
        elif is_cheap(data):
            neighbourhood = Neighbourhood(count, values, has_static)
        else:
            most = ROUGH_ROWS if rows > ROUGH_ROWS else None
            apart = has_static and not most and keeps_apart(rows // 10, sites)
            neighbourhood = Neighbourhood(min(count, _ROUGH_NEIGHBOURS), values, apart, most)
        return cls(field, data, domain, names, neighbourhood)

    @classmethod
    def restore(
        cls,
        field: Field,
        data: Observations,
        domain: Domain,
        names: tuple[str, ...],
        record: Mapping[str, Any],
    ) -> Solver:
        assert field.neighbours is not None
        reference = np.array([record["reference"][name] for name in NAMES])
        neighbourhood = Neighbourhood(field.neighbours, reference, record["apart"])
        return cls(field, data, domain, names, neighbourhood)

    def record(self) -> Record:
        reference = dict(zip(NAMES, self.neighbourhood.reference, strict=True))
        return {"reference": reference, "apart": self.neighbourhood.apart}

    @classmethod
    def relative_cost(cls, field: Field, is_complete: bool, is_censored: bool) -> float:
        return 1500.0

    def check_memory(self, is_imputed: bool, n_covariates: int) -> None:
        data = self.observations
        check_memory(int(data.seen.sum()), data.n_sites, self.neighbourhood.count, "Fitting")

    def refined(self, is_latent: bool) -> Self:
        """Add neighbours until the divergence from the exact Gaussian is small."""
        solver = self
        while figures := solver.approximation:
            count = more_neighbours(solver.neighbourhood.count, figures["divergence"], is_latent)
            if count is None:
                break
            solver = replace(
                solver,
                field=replace(solver.field, neighbours=count),
                neighbourhood=replace(solver.neighbourhood, count=count),
            )
            solver.check_memory(is_latent, 0)
        return solver

    def on(self, data: Observations) -> Self:
        apart = self.neighbourhood.apart and keeps_apart(int(data.seen.sum()), data.n_sites)
        neighbourhood = replace(self.neighbourhood, apart=apart)
        return replace(self, observations=data, neighbourhood=neighbourhood)

    @cached_property
    def likelihood(self) -> VecchiaLikelihood:
        """The rows in their order, with their neighbours."""
        memory.keep_freed_pages()
        data = self.observations
        where = data.where(data.seen, self.domain.origin)
        return VecchiaLikelihood.of(where, data.seen, self.neighbourhood)

    @cached_property
    def _slots(self) -> tuple[Indices, Indices]:
        """Where the parameters are among `NAMES`, and in ``theta``."""
        found = [(i, self.names.index(name)) for i, name in enumerate(NAMES) if name in self.names]
        among_names, in_theta = np.transpose(found)
        return among_names, in_theta

    def values(self, theta: Array) -> Array:
        """Return the values of `NAMES`. Any further axes of ``theta`` come before its last."""
        among_names, in_theta = self._slots
        values = np.tile(self.neighbourhood.reference, (*theta.shape[:-1], 1))
        values[..., among_names] = theta[..., in_theta]
        return values

    def in_theta(self, gradient: Array) -> Array:
        among_names, in_theta = self._slots
        d_theta = np.zeros(len(self.names))
        d_theta[in_theta] = gradient[among_names]
        return d_theta

    def to_data(self, values: Array) -> Array:
        return self.likelihood.to_data(values)

    def to_values(self, data: Array) -> Array:
        return self.likelihood.to_values(data)

    def log_prob_and_grad(self, theta: Array, data: Array, level: float, in_data: bool) -> Gradient:
        value, d_data, d_values = self.likelihood.evaluate(data - level, self.values(theta))
        return Gradient(value, d_data, -d_data.sum(), self.in_theta(d_values))

    def log_prob(self, theta: Array, data: Array, level: float) -> float:
        return self.likelihood.evaluate(data - level, self.values(theta), slopes=False)[0]

    def factor(self, theta: Array) -> VecchiaFactor:
        return VecchiaFactor(self.likelihood.at(self.values(theta)))

    def log_prob_by_time(self, count: int, chains: int) -> Callable[[Gaussian, Array], Array]:
        data = self.observations
        per_row = 2e4 + (2 * self.size**2 if self.neighbourhood.apart else 0)
        check_work("These terms need", data.seen.sum() * per_row + 2e7, count, chains)

        def terms(factor: Gaussian, residuals: Array) -> Array:
            assert isinstance(factor, VecchiaFactor)
            return data.sum_by_time(factor.gaussian.innovations(residuals)[1])

        return terms

    @cached_property
    def _among_seen(self) -> Indices:
        return np.argsort(np.argsort(self.likelihood.cells))

    def pseudo_precisions(self, curvatures: Array) -> Array:
        return curvatures[self._among_seen]

    def posterior_factor(
        self,
        theta: Array,
        precisions: Precisions,
        damping: float = SAFE_DAMPING,
        like: PosteriorFactor | None = None,
    ) -> VecchiaPosteriorFactor:
        values = self.values(theta)
        if not is_valid(values):
            raise np.linalg.LinAlgError("The parameters describe no field.")
        if isinstance(like, VecchiaPosteriorFactor):
            gaussian = like.gaussian
        else:
            gaussian = self.likelihood.at(values)
        return VecchiaPosteriorFactor(gaussian, np.asarray(precisions), damping)

    def best_damping(self, factor: PosteriorFactor, precisions: Precisions) -> float:
        assert isinstance(factor, VecchiaPosteriorFactor)
        return best_damping(factor.gaussian, np.asarray(precisions))

    def prior_of(self, factor: PosteriorFactor, theta: Array) -> VecchiaFactor:
        assert isinstance(factor, VecchiaPosteriorFactor)
        return VecchiaFactor(factor.gaussian)

    def locations(
        self, steps: Array, shape: tuple[int, ...], positions: Positions | None, paired: bool
    ) -> Locations:
        return VecchiaLocations(self, steps, shape, positions, paired)

    def locate(self, x: ArrayLike, y: ArrayLike) -> Positions:
        return locate(self.domain, x, y, _SLACK)

    @property
    def size(self) -> int:
        return self.observations.n_sites

    @cached_property
    def approximation(self) -> dict[str, float]:
        count = self.neighbourhood.count
        if self.observations.seen.sum() <= count + 1:
            return {}
        found = divergence(self.likelihood, self.neighbourhood.reference)
        return {"neighbours": count, "divergence": found}

    def variances(self, thetas: Array) -> Array:
        values = self.values(thetas).T[..., None]
        return thetas[:, SIGMA2] * unit_variance(*values[[RHO0, ZETA, RHO1, GAMMA, NU]])

    def shortfalls(self, theta: Array, is_near_reference: bool = True) -> Iterator[DomainWarning]:
        found = self.approximation.get("divergence", 0.0)
        if self.approximation and not is_near_reference:
            found = divergence(self.likelihood, self.values(theta))
        if found > MOST_DIVERGENCE:
            count = self.neighbourhood.count
            yield DomainWarning(
                f"Given its {count} neighbours, a row is {math.expm1(found):.0%} less certain than "
                "given all earlier rows, so the likelihood is only roughly the model's. Refit with "
                f"more, such as neighbours={2 * count}."
            )

    def describe(self) -> str:
        return "Vecchia approximation on the whole plane, with no truncation and no padding"


class VecchiaFactor(Gaussian):
    """The sparse Cholesky factor of the precision."""

    def __init__(self, gaussian: VecchiaGaussian) -> None:
        self.gaussian, self._likelihood = gaussian, gaussian.likelihood

    def score(self, residuals: Array) -> Array:
        return self._likelihood.to_values(self.gaussian.score(self._likelihood.to_data(residuals)))

    def draw(self, rng: np.random.Generator) -> Array:
        self._likelihood.swept[:] = [self.gaussian]  # a gradient at these parameters comes next
        count = len(self._likelihood.cells) + self._likelihood.points.n_stations
        return self._likelihood.to_values(self.gaussian.colour(rng.standard_normal(count)))

    def innovations(self, residuals: Array) -> Innovations:
        return Innovations(self.gaussian.innovations(residuals)[0])

    def plan(self, residuals: Array, bounds: Bounds, rng: np.random.Generator) -> Schedule:
        return Schedule(long=_SWEEPS)

    def impute(
        self,
        residuals: Array,
        bounds: Bounds,
        schedule: Schedule,
        thorough: bool,
        rng: np.random.Generator,
    ) -> Array:
        count = schedule.relaxations(thorough, rng)
        return censored.sweep(self.gaussian, residuals, bounds.upper, count, schedule.smooth, rng)


def _gaussian_of(factor: Gaussian) -> VecchiaGaussian:
    assert isinstance(factor, VecchiaFactor)
    return factor.gaussian


@dataclass(frozen=True, eq=False)
class VecchiaLocations(Locations):
    """Locations whose draws are given all the data."""

    solver: VecchiaSolver
    typical: tuple[Array, Array] | None = None  # the values of `NAMES`, and the data

    batch = DRAWS

    def _predictor(self, values: Array, data: Array | None) -> VecchiaPredictor:
        assert self.positions is not None
        x, y = self.positions
        check_memory(math.prod(self.shape), len(x), 2 * NEIGHBOURS, "Predicting")
        steps = self.steps if self.paired else self.steps[:, None]
        where = np.reshape(np.broadcast_arrays(x, y, steps), (3, -1))
        return VecchiaPredictor(self.solver.likelihood, where, values, data)

    @cached_property
    def _conditional(self) -> VecchiaPredictor:
        assert self.typical is not None
        return self._predictor(*self.typical)

    @cached_property
    def _unconditional(self) -> VecchiaPredictor:
        return self._predictor(self.solver.neighbourhood.reference, None)

    @property
    def _ready(self) -> VecchiaPredictor:
        return self._unconditional if self.typical is None else self._conditional

    def about(self, typical: Given) -> Self:
        factor, residuals = typical
        if residuals is None:
            return self
        return replace(self, typical=(_gaussian_of(factor).theta, self.solver.to_data(residuals)))

    def draws(
        self, givens: Sequence[Given], observed: bool, rngs: Sequence[np.random.Generator]
    ) -> Sequence[Array]:
        data = [self.solver.to_data(values) for _, values in givens if values is not None]
        predictor = self._conditional if data else self._unconditional
        fields = predictor.draw(_gaussian_of(givens[0].gaussian), data, observed, rngs)
        return [field.reshape(self.shape) for field in fields]

    def unobserved_variance(self, gaussian: Gaussian) -> Array | float:
        """A new place has a station effect, of which no data tells."""
        sd, layout = _gaussian_of(gaussian).theta[STATION_SD], self._ready.layout
        return sd**2 * (layout.site >= layout.n_known).reshape(self.shape) if sd else 0.0

    def prepare(self) -> int:
        return len(self._ready.layout.which)
