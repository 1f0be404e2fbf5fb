"""Draws of the field and of new observations, given the data and draws of the parameters.

For each draw, the missing cells of a grid are completed exactly, and any censored values are moved.
The support then draws the field where it is asked for.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.parallel import in_threads, optional, serial_blas
from .._inference.imputation import Schedule, Unseen
from .._inference.mcmc import Chains
from .._inference.whitened import tuned
from .._model.model import Model
from .._solvers import Given, Locations, VecchiaSolver
from .sharing import FEWEST_DISTINCT, central, representative, run_length
from .totals import Summation

# Censored cells are drawn by a Markov chain, which runs through this many draws before restarting.
_CENSORED_BLOCK = 25
_BLOCK_BYTES = 3e7
_WITHIN_A_RUN = 6  # sweeps between draws on the plane that share their parameters
_TRIALS = 5  # sets of parameters that show how much those matter
_SETTLING = 2  # updates of a linked family's normals after the parameters change


class Imputer:
    """Complete the residuals for one draw of the parameters after another.

    Missing cells are drawn exactly. Censored ones follow a Markov chain, which starts at their
    latent values ``start``, or else warms up first.
    """

    def __init__(self, model: Model, schedule: Schedule, start: Array | None) -> None:
        self.model, self.latent, solve = model, start, bool(model.solver.missing.any())
        self.schedule = replace(schedule, solve=solve, long=max(schedule.long, 8))
        self._theta = np.empty(0)
        self._gaussian: Any = None

    def __call__(self, theta: Array, rng: np.random.Generator) -> tuple[Any, Array]:
        """Return the distribution of the residuals, and the residuals."""
        model, censored, cold = self.model, self.model.family.censored, self.latent is None
        (gaussian, residuals, upper), unseen = model.residuals(theta), Unseen.of(model)
        on_plane = isinstance(model.solver, VecchiaSolver)
        if is_new := not np.array_equal(theta, self._theta):
            self._theta, self._gaussian = theta, gaussian
        gaussian = self._gaussian  # with all that it has computed
        if self.latent is not None:
            residuals[censored] += self.latent
        if not model.is_complete:
            is_brief = on_plane and not is_new
            schedule = replace(self.schedule, long=_WITHIN_A_RUN) if is_brief else self.schedule
            residuals = schedule.move(unseen, gaussian, residuals, upper, True, rng)
        if model.is_censored:
            settling = 0 if on_plane else 2  # the plane's one move has enough sweeps
            for update in range(20 if cold else settling):
                schedule = replace(self.schedule, solve=self.schedule.solve and update % 5 == 4)
                thorough = cold or not schedule.short
                residuals = schedule.move(unseen, gaussian, residuals, upper, thorough, rng)
            self.latent = residuals[censored] - upper[censored]
        return gaussian, residuals

    def on_map(self, theta: Array) -> tuple[Any, Array]:
        """As a call on the plane, but with the censored values left as the last call drew them."""
        gaussian, residuals, _ = self.model.residuals(theta)
        if self.latent is not None:
            unit = self.model.coordinates.unit
            residuals[self.model.family.censored] += self.latent * unit(theta) / unit(self._theta)
        return gaussian, residuals


class LinkedImputer:
    """The same under a linked family. The chain is on the normals, which follow the parameters."""

    def __init__(self, model: Model, schedule: Schedule, start: Array | None) -> None:
        self.model, self.normals = model, start
        self.schedule = replace(schedule, solve=bool(model.solver.missing.any()))
        self._theta = np.empty(0)

    def __call__(self, theta: Array, rng: np.random.Generator) -> tuple[Any, Array]:
        """Return the distribution of the residuals, and the residuals."""
        centred = self.model.centring.at(self.model.coordinates.working(theta))
        if self.normals is None:
            self.normals, own = rng.standard_normal(self.model.unseen.sum()), self.schedule
            for _ in range(3):
                filled, length = own.fill(centred, self.normals, rng), own.step * own.steps
                self.normals, step, steps = tuned(centred, filled, own.step, length, 6, rng)
                self.schedule = own = replace(own, step=step, steps=steps)
        for _ in range(1 if np.array_equal(theta, self._theta) else _SETTLING):
            self.normals = self.schedule.renew(centred, self.normals, rng)
        self._theta = theta
        return self.on_map(theta)

    def on_map(self, theta: Array) -> tuple[Any, Array]:
        """As a call, but with the normals left as the last call drew them."""
        assert self.normals is not None
        centred = self.model.centring.at(self.model.coordinates.working(theta))
        return centred.informed.gaussian, centred.residuals(self.normals)


def imputer(model: Model, schedule: Schedule, start: Array | None) -> Imputer | LinkedImputer:
    """Return the one that suits a model's family."""
    return (LinkedImputer if model.spec.is_linked else Imputer)(model, schedule, start)


def censored_values(run: Chains) -> list[Array] | None:
    """Return where each chain left the censored cells, in the latent variable's natural unit.

    Under a linked family, these are its normals.
    """
    model, coordinates = run.sampler.model, run.sampler.model.coordinates
    if model.spec.is_linked:
        return [state.unseen for state in run.states]
    if not model.is_censored or not len(coordinates.free):
        return None
    which = model.family.censored[model.unseen]
    units = [coordinates.unit(coordinates.values(state.z)[0]) for state in run.states]
    return [state.unseen[which] * unit for state, unit in zip(run.states, units, strict=True)]


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything that a block of draws needs. Each draw has its parameters and its own seed."""

    model: Model
    schedule: Schedule
    starts: list[Array] | None
    sites: Locations
    kind: str  # as in `Fit.predict`
    thetas: Array
    entropy: int
    run: int = 1  # so many draws in a row have the same parameters
    summation: Summation | None = None  # all that is kept of each draw, if it is given
    factor: "Predictor | None" = None  # whose draws, at the same places, multiply these

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self.sites.whole if self.summation is None else self.summation.times.shape

    def blocks(self, cores: int) -> list[range]:
        """Split the draws. The result is the same for any number of cores."""
        total, size = len(self.thetas), _CENSORED_BLOCK
        if not (self.model.is_censored or self.model.spec.is_linked):
            each = 8 * self.sites.prepare()
            size = int(np.clip(_BLOCK_BYTES // each, 1, math.ceil(total / cores)))
        runs = math.lcm(self.run, self.factor.run if self.factor else 1)
        size = max(size // runs, 1) * runs
        return [range(start, min(start + size, total)) for start in range(0, total, size)]

    def block(self, draws: range, into: Array | None = None) -> Array:
        """Return some draws, shape (draw, *shape), in a new array unless one is given."""
        result = np.empty((len(draws), *self.shape)) if into is None else into
        with serial_blas():
            for out, values in zip(result, self._each(draws), strict=True):
                out[:] = values if self.summation is None else self.summation(values)
        return result

    def _each(self, draws: range) -> Iterator[Array]:
        factors = self.factor and self.factor._each(draws)
        impute = self._imputer(draws[0] // _CENSORED_BLOCK)
        for first in range(draws.start, draws.stop, self.run):
            run = range(first, min(first + self.run, draws.stop))
            rngs = [np.random.default_rng([self.entropy, draw]) for draw in run]
            for values in self._run(self.thetas[first], impute, self.kind, rngs):
                yield values * next(factors) if factors else values

    def _imputer(self, chain: int) -> Imputer | LinkedImputer:
        start = self.starts[chain % len(self.starts)] if self.starts else None
        return imputer(self.model, self.schedule, start)

    @property
    def _has_data(self) -> bool:
        """A hurdle's new amounts may have none."""
        return bool(self.model.spec.observations.seen.any())

    def _run(
        self,
        theta: Array,
        impute: Callable[[Array, np.random.Generator], Given],
        kind: str,
        rngs: list[np.random.Generator],
    ) -> Iterator[Array]:
        """Yield a draw for each generator, at one set of parameters."""
        for first in range(0, len(rngs), self.sites.batch):
            batch = rngs[first : first + self.sites.batch]
            givens = [impute(theta, rng) if self._has_data else None for rng in batch]
            fields = self.sites.draws(theta, givens, kind == "observation", batch)
            for own, rng in zip(fields, batch, strict=True):
                yield self.model.completed(theta, self.sites, own, kind, rng)

    @serial_blas()
    def sharing(self, posterior: Array, longest: int, rng: np.random.Generator) -> "Predictor":
        """Return the predictor with its draws in runs of up to ``longest``, if that saves work.

        ``posterior`` has all the draws of the parameters, shape (draw, parameter).
        """
        if self.sites.batch == 1:
            return self
        theta, draws, ready = central(posterior), len(self.thetas), self
        if self._has_data:
            ready = replace(self, sites=self.sites.about(theta, self._imputer(0)(theta, rng)[1]))
        run = min(longest, math.ceil(draws / FEWEST_DISTINCT))
        if run > 1 and np.ptp(posterior, axis=0).any():
            run = ready._affordable_run(theta, representative(posterior, _TRIALS, rng), run, rng)
        thetas = representative(posterior, math.ceil(draws / run), rng)
        return replace(ready, thetas=thetas[np.arange(draws) // run], run=run)

    def _affordable_run(
        self, theta: Array, others: Array, longest: int, rng: np.random.Generator
    ) -> int:
        """Set trial draws at ``others`` with one seed against draws at ``theta`` with many."""
        seed, impute, unit = rng.integers(2**63), self._imputer(0), self.model.coordinates.unit
        by_chance = [*self._run(theta, impute, "latent", rng.spawn(self.sites.batch))]
        by_parameters = []
        for own in others:
            rngs = [np.random.default_rng(seed)]
            (draw,) = self._run(own, lambda at, _: impute.on_map(at), "latent", rngs)
            by_parameters.append(draw / unit(own))
        return run_length(np.array(by_parameters), np.array(by_chance) / unit(theta), longest)

    def compute(self, cores: int) -> Array:
        """Return all the draws."""
        result = np.empty((len(self.thetas), *self.shape))

        def fill(draws: range) -> None:
            self.block(draws, result[draws.start : draws.stop])

        cores = cores if self.model.unseen.size > 2e4 or self.sites.offsets is not None else 1
        with serial_blas():
            for own in filter(None, (self, self.factor)):
                own.model.preconditioner, own.sites.prepare()  # built once, before the threads
            in_threads(fill, self.blocks(cores), cores)
        return result

    def lazy(self) -> Any:
        """Return all the draws as a Dask array, chunked by draw."""
        dask, array = optional("dask", "dask"), optional("dask.array", "dask")
        shared = dask.delayed(self, traverse=False)
        blocks = [(shared.block(draws), (len(draws), *self.shape)) for draws in self.blocks(1)]
        return array.concatenate([array.from_delayed(*block, float) for block in blocks])
