"""Draws of the field and of new observations, given the data and draws of the posterior.

For each draw, the missing cells of a grid are completed exactly, and any censored values are moved.
The solver then draws the field where it is asked for, and the likelihood gives the response.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._core.jit import Array, Indices
from .._core.parallel import count_cores, in_threads, optional, serial_blas
from .._data.times.clock import Times
from .._solvers import Given, Locations
from .locations import LabelledLocations
from .posterior import Posterior, Responder, SetPosterior
from .sharing import FEWEST_DISTINCT, central, longest_run, representative, run_length
from .totals import Summation

KINDS = ("observation", "mean", "latent")
# A conditioner that is a Markov chain runs through this many draws before restarting.
_MARKOV_BLOCK = 25
_BLOCK_BYTES = 3e7
_TRIALS = 5  # sets of parameters that show how much those matter
_MANY_CELLS = 2e4  # with fewer, threads would only fight for the GIL


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything that a block of predictions needs. Each has a posterior draw and its own seed."""

    posterior: SetPosterior
    locations: Locations
    respond: Responder
    kind: str  # as in `Fit.predict`
    draws: Indices
    entropy: int
    run: int = 1  # so many predictions in a row have the same draw
    summation: Summation | None = None  # all that is kept of each, if it is given
    factor: Predictor | None = None  # whose predictions, at the same places, multiply these

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one prediction."""
        return self.locations.shape if self.summation is None else self.summation.times.shape

    def blocks(self, cores: int) -> list[range]:
        """Split the predictions. The result is the same for any number of cores."""
        total, size = len(self.draws), _MARKOV_BLOCK
        if not self.posterior.is_markov:
            affordable = _BLOCK_BYTES // (8 * self.locations.prepare())
            size = int(np.clip(affordable, 1, math.ceil(total / cores)))
        runs = math.lcm(self.run, self.factor.run if self.factor else 1)
        size = max(size // runs, 1) * runs
        return [range(start, min(start + size, total)) for start in range(0, total, size)]

    def block(self, numbers: range, into: Array | None = None) -> Array:
        """Return some predictions, shape (draw, *shape), in a new array unless one is given."""
        result = np.empty((len(numbers), *self.shape)) if into is None else into
        with serial_blas():
            for out, values in zip(result, self._each(numbers), strict=True):
                out[:] = values if self.summation is None else self.summation(values)
        return result

    def _each(self, numbers: range) -> Iterator[Array]:
        factors = None if self.factor is None else self.factor._each(numbers)
        condition = self.posterior.conditioner(numbers[0] // _MARKOV_BLOCK)
        for first in range(numbers.start, numbers.stop, self.run):
            run = range(first, min(first + self.run, numbers.stop))
            rngs = [np.random.default_rng([self.entropy, number]) for number in run]
            for values in self._at(self.draws[first], condition, self.kind, rngs):
                yield values * next(factors) if factors else values

    def _at(
        self,
        draw: int,
        condition: Callable[[int, np.random.Generator], Given],
        kind: str,
        rngs: list[np.random.Generator],
    ) -> Iterator[Array]:
        """Yield a prediction for each generator, at one draw of the posterior."""
        locations = self.locations
        for first in range(0, len(rngs), locations.batch):
            batch = rngs[first : first + locations.batch]
            givens = [condition(draw, rng) for rng in batch]
            fields = locations.draws(givens, kind == "observation", batch)
            variance = locations.unobserved_variance(givens[0].gaussian) if kind == "mean" else 0.0
            for field, rng in zip(fields, batch, strict=True):
                yield self.respond(draw, field, kind, variance, rng)

    @serial_blas()
    def batched(self, longest: int, rng: np.random.Generator) -> Predictor:
        """Return the predictor with its draws in runs of up to ``longest``, if that saves work."""
        if self.locations.batch == 1:
            return self
        thetas, count = self.posterior.shareable, len(self.draws)
        centre = self.draws[0] if thetas is None else central(thetas)
        typical = self.posterior.conditioner(0)(centre, rng)
        ready = replace(self, locations=self.locations.about(typical))
        if thetas is None:
            return ready
        run = min(longest, math.ceil(count / FEWEST_DISTINCT))
        if run > 1 and np.ptp(thetas, axis=0).any():
            run = ready._affordable_run(centre, representative(thetas, _TRIALS, rng), run, rng)
        draws = representative(thetas, math.ceil(count / run), rng)
        return replace(ready, draws=draws[np.arange(count) // run], run=run)

    def _affordable_run(
        self, centre: int, others: Indices, longest: int, rng: np.random.Generator
    ) -> int:
        """Set trials at some ``others`` with one seed against trials at ``centre`` with many."""
        seed = rng.integers(2**63)
        condition = self.posterior.conditioner(0)
        unit = self.posterior.unit
        by_chance = [*self._at(centre, condition, "latent", rng.spawn(self.locations.batch))]
        by_parameters = []
        for draw in others:
            rngs = [np.random.default_rng(seed)]
            (values,) = self._at(draw, lambda at, _: condition.unmoved(at), "latent", rngs)
            by_parameters.append(values / unit(draw))
        return run_length(np.array(by_parameters), np.array(by_chance) / unit(centre), longest)

    def compute(self, cores: int) -> Array:
        """Return all the predictions."""
        result = np.empty((len(self.draws), *self.shape))

        def fill(numbers: range) -> None:
            self.block(numbers, result[numbers.start : numbers.stop])

        if self.posterior.solver.missing.size <= _MANY_CELLS and self.locations.positions is None:
            cores = 1
        with serial_blas():
            for predictor in filter(None, (self, self.factor)):  # once, before the threads
                predictor.posterior.prepare()
                predictor.locations.prepare()
            in_threads(fill, self.blocks(cores), cores)
        return result

    def lazy(self) -> Any:
        """Return all the predictions as a Dask array, chunked by draw."""
        dask, array = optional("dask", "dask"), optional("dask.array", "dask")
        shared = dask.delayed(self, traverse=False)
        blocks = [
            (shared.block(numbers), (len(numbers), *self.shape)) for numbers in self.blocks(1)
        ]
        return array.concatenate([array.from_delayed(*block, float) for block in blocks])


def predictors_of(
    posterior: Posterior,
    where: LabelledLocations,
    times: Times,
    kind: str,
    draws: Indices,
    rng: np.random.Generator,
) -> Iterator[Predictor]:
    """Yield the predictor of each replicate: the product of those of its observation sets."""

    def of_set(one: SetPosterior) -> Predictor:
        one = one.for_forecast(one.solver.observations.clock.steps(times), draws)
        there = replace(where, solver=one.solver)
        locations, respond = there.at(times), one.responder(there, times)
        predictor = Predictor(one, locations, respond, kind, draws, int(rng.integers(2**63)))
        return predictor.batched(longest_run(where.summed, math.prod(locations.shape)), rng)

    for replicate in np.ndindex(posterior.batch):
        first, *others = posterior.sets(replicate)
        predictor = of_set(first)
        if others and kind != "latent":
            predictor = replace(predictor, factor=of_set(*others))
        yield predictor


def predict(
    posterior: Posterior,
    where: LabelledLocations,
    times: Times,
    kind: str,
    draws: Indices,
    rng: np.random.Generator,
    cores: int | None,
    lazy: bool = False,
) -> xr.DataArray:
    """Return a labelled prediction for each of some draws."""
    values = [
        predictor.lazy() if lazy else predictor.compute(count_cores(cores))
        for predictor in predictors_of(posterior, where, times, kind, draws, rng)
    ]
    flat = values[0] if len(values) == 1 else np.stack(values, 1).reshape(-1, *values[0].shape[1:])
    return posterior.label(where.label(flat, times), draws, kind).assign_attrs(kind=kind)
