"""Stations or rows on the whole plane, with no basis and no edges."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import memory
from .._core.jit import Array, Indices
from .._core.spectrum import GAMMA, RHO0, RHO1, SIGMA2, ZETA
from .._core.vecchia.batches import DRAWS
from .._core.vecchia.divergence import MOST_DIVERGENCE, divergence
from .._core.vecchia.likelihood import (
    NEIGHBOURS,
    Neighbourhood,
    VecchiaGaussian,
    VecchiaLikelihood,
    check_memory,
    keeps_apart,
)
from .._core.vecchia.posterior_factor import VecchiaPosteriorFactor, best_damping
from .._core.vecchia.prediction import VecchiaPredictor
from .._core.vecchia.table import NAMES, NU, STATION_SD, is_valid, unit_variance
from .._data.domain import locate
from .._data.observations import Observations
from .._data.padding import DomainWarning
from .._pymc.distributions import SPDEAdvectionDiffusion
from .base import Given, Locations, Offsets, Solver

# A place this many sides of the network beyond it is taken for a slip of units or of order.
_SLACK = 3.0


@dataclass(frozen=True, eq=False)
class VecchiaSolver(Solver):
    """Each row is conditioned on its neighbours.

    The domain only holds the map, and the grid that ``grid=True`` predicts on.
    """

    names: tuple[str, ...]  # of the entries of ``theta``
    rule: Neighbourhood  # whose guide also has the values that are not among the names

    @cached_property
    def _slots(self) -> tuple[Indices, Indices]:
        """Where the parameters are among `NAMES`, and in ``theta``."""
        found = [(i, self.names.index(name)) for i, name in enumerate(NAMES) if name in self.names]
        own, slots = np.transpose(found)
        return own, slots

    def values(self, theta: Array) -> Array:
        """Return the values of `NAMES`. Any further axes of ``theta`` come before its last."""
        (own, slots), values = self._slots, np.tile(self.rule.reference, (*theta.shape[:-1], 1))
        values[..., own] = theta[..., slots]
        return values

    @cached_property
    def likelihood(self) -> VecchiaLikelihood:
        memory.keep_freed_pages()
        data = self.observations
        return VecchiaLikelihood.of(data.where(data.seen, self.domain.origin), data.seen, self.rule)

    def on(self, data: Observations) -> "VecchiaSolver":
        apart = self.rule.apart and keeps_apart(int(data.seen.sum()), data.n_sites)
        return replace(self, observations=data, rule=replace(self.rule, apart=apart))

    def gradient(
        self, theta: Array, data: Array, level: float, in_data: bool
    ) -> tuple[float, Array, float, Array]:
        value, d_data, d_values = self.likelihood.evaluate(data - level, self.values(theta))
        return value, d_data, -d_data.sum(), self.slopes_of(d_values)

    def slopes_of(self, own: Array) -> Array:
        (names, slots), d_theta = self._slots, np.zeros(len(self.names))
        d_theta[slots] = own[names]
        return d_theta

    @cached_property
    def _among_seen(self) -> Indices:
        return np.argsort(np.argsort(self.likelihood.cells))

    def precisions(self, precisions: Array) -> Array:
        return precisions[self._among_seen]

    def damping(self, informed: Any, precisions: Array) -> float:
        return best_damping(informed.gaussian, precisions)

    def informed(
        self, theta: Array, precisions: Array, damping: float, like: Any = None
    ) -> VecchiaPosteriorFactor:
        if not is_valid(values := self.values(theta)):
            raise np.linalg.LinAlgError("The parameters describe no field.")
        return VecchiaPosteriorFactor(
            like.gaussian if like else self.likelihood.at(values), precisions, damping
        )

    def loglik(self, theta: Array, data: Array, level: float) -> float:
        return self.likelihood.evaluate(data - level, self.values(theta), slopes=False)[0]

    def gaussian(self, theta: Array) -> VecchiaGaussian:
        return self.likelihood.at(self.values(theta))

    def sites(
        self, steps: Array, shape: tuple[int, ...], offsets: Offsets, paired: bool
    ) -> Locations:
        return VecchiaLocations(self, steps, shape, offsets, paired)

    def variances(self, thetas: Array) -> Array:
        values = self.values(thetas).T[..., None]
        return thetas[:, SIGMA2] * unit_variance(*values[[RHO0, ZETA, RHO1, GAMMA, NU]])

    @cached_property
    def approximation(self) -> dict[str, float]:
        if self.observations.seen.sum() <= self.rule.count + 1:
            return {}
        return {
            "neighbours": self.rule.count,
            "divergence": divergence(self.likelihood, self.rule.reference),
        }

    def shortfalls(self, theta: Array, padded: bool) -> Iterator[DomainWarning]:
        return self.too_few(self.approximation.get("divergence", 0.0))  # the guide is near theta

    def too_few(self, divergence: float) -> Iterator[DomainWarning]:
        """Yield a warning if a divergence calls for more neighbours."""
        if divergence > MOST_DIVERGENCE:
            yield DomainWarning(
                f"Given its {self.rule.count} neighbours, a row is {math.expm1(divergence):.0%} "
                "less certain than given all earlier rows, so the likelihood is only roughly the "
                f"model's. Refit with more, such as neighbours={2 * self.rule.count}."
            )

    def check_memory(self, censored: bool, n_covariates: int) -> None:
        data = self.observations
        check_memory(int(data.seen.sum()), data.n_sites, self.rule.count, "Fitting")

    def distribution(self) -> tuple[Any, dict[str, Any]]:
        return SPDEAdvectionDiffusion, {"like": self.observations.ordered, "neighbours": self.rule}

    def describe(self) -> str:
        return "the whole plane, with no truncation and no padding"

    @property
    def size(self) -> int:
        return self.observations.n_sites

    def locate(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        return locate(self.domain, x, y, _SLACK)


@dataclass(frozen=True, eq=False)
class VecchiaLocations(Locations):
    """Sites whose draws are given all the data."""

    solver: VecchiaSolver
    typical: tuple[Array, Array] | None = None  # the arguments of `about`

    def _targets(self, values: Array, data: Array | None) -> VecchiaPredictor:
        assert self.offsets is not None
        (x, y), steps = self.offsets, self.steps if self.paired else self.steps[:, None]
        check_memory(math.prod(self.whole), len(x), 2 * NEIGHBOURS, "Predicting")
        where = np.reshape(np.broadcast_arrays(x, y, steps), (3, -1))
        return VecchiaPredictor(self.solver.likelihood, where, values, data)

    @cached_property
    def _conditional(self) -> VecchiaPredictor:
        assert self.typical is not None
        theta, residuals = self.typical
        return self._targets(self.solver.values(theta), self.solver.likelihood.to_data(residuals))

    @cached_property
    def _free(self) -> VecchiaPredictor:
        return self._targets(self.solver.rule.reference, None)

    @property
    def _ready(self) -> VecchiaPredictor:
        return self._free if self.typical is None else self._conditional

    def about(self, theta: Array, residuals: Array) -> Locations:
        return replace(self, typical=(theta, residuals))

    @property
    def batch(self) -> int:
        return DRAWS

    def draw(self, theta: Array, given: Given, observed: bool, rng: np.random.Generator) -> Array:
        return self.draws(theta, [given], observed, [rng])[0]

    def draws(
        self,
        theta: Array,
        givens: Sequence[Given],
        observed: bool,
        rngs: Sequence[np.random.Generator],
    ) -> Sequence[Array]:
        if givens[0] is None:
            values = self._free.draw(self.solver.gaussian(theta), [], observed, rngs)
        else:
            data = [self.solver.likelihood.to_data(given[1]) for given in givens if given]
            values = self._conditional.draw(givens[0][0], data, observed, rngs)
        return [own.reshape(self.whole) for own in values]

    def left_out(self, theta: Array) -> Array | float:
        """A new place has an effect of its own, which no data tells."""
        layout = self._ready.layout
        sd = self.solver.values(theta)[STATION_SD]
        return sd**2 * (layout.site >= layout.n_known).reshape(self.whole) if sd else 0.0

    def prepare(self) -> int:
        return len(self._ready.layout.which)
