"""Draws of the field and of new observations, given the data and draws of the parameters.

For each draw, the missing cells of a grid are completed exactly, FFBS gives the field's
coefficients at the data's times and the wanted ones, and the Fourier series is summed where asked.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core import memory
from .._core.jit import Array, Indices
from .._core.likelihood import Gaussian, Likelihood
from .coordinates import tobit_unit
from .parallel import in_threads, optional, serial_blas
from .posterior import Schedule
from .priors import BETA, INTERCEPT, LAM, TAU2
from .problem import Problem
from .run import Run

# Censored cells are drawn by a Markov chain, which runs through this many draws before restarting.
TOBIT_BLOCK = 25
_BLOCK_BYTES = 3e7


def natural_residuals(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """Return the layer's values less their mean, zero where unseen, and their `upper` bounds."""
    dataset = problem.dataset
    values = dataset.observations.values
    mean = theta[INTERCEPT] + np.tensordot(theta[BETA:], dataset.design, 1)
    if not dataset.is_tobit:
        return np.nan_to_num(problem.spread_out(values - mean)), problem.upper
    upper = problem.upper - np.nan_to_num(problem.spread_out(mean))
    return np.nan_to_num(problem.spread_out(values ** (1 / theta[LAM]) - mean)), upper


class Completer:
    """Complete the residuals for one draw of the parameters after another.

    Missing cells are drawn exactly. Censored ones follow a Markov chain, which starts at ``dry``,
    their values on the Gaussian layer, or else warms up first.
    """

    def __init__(self, problem: Problem, schedule: Schedule, dry: Array | None) -> None:
        self.problem, self.dry = problem, dry
        self.schedule = replace(
            schedule, solve=bool(problem.missing.any()), long=max(schedule.long, 8)
        )

    def __call__(self, theta: Array, rng: np.random.Generator) -> tuple[Gaussian, Array]:
        """Return the distribution of the residuals, and the residuals."""
        problem, censored = self.problem, self.problem.censored
        gaussian = problem.layer.at(problem.layer.spde.dynamics(theta), theta[TAU2])
        residuals, upper = natural_residuals(problem, theta)
        if problem.is_complete:
            return gaussian, residuals
        if not censored.any():
            return gaussian, self.schedule.update(problem, gaussian, residuals, upper, True, rng)
        residuals[censored] += 0.0 if self.dry is None else self.dry
        residuals = self.schedule.update(problem, gaussian, residuals, upper, True, rng)
        for update in range(20 if self.dry is None else 2):
            schedule = replace(self.schedule, solve=self.schedule.solve and update % 5 == 4)
            thorough = self.dry is None or not schedule.short
            residuals = schedule.update(problem, gaussian, residuals, upper, thorough, rng)
        self.dry = (residuals - np.where(censored, upper, 0.0))[censored]
        return gaussian, residuals


def dry_values(run: Run) -> list[Array] | None:
    """Return where each chain left the censored cells, on the natural scale of the layer."""
    problem = run.problem
    if not problem.censored.any() or not len(problem.coordinates.free):
        return None
    which, typical = problem.censored[problem.unseen], problem.dataset.log_typical
    return [
        state.unseen[which] * tobit_unit(problem.coordinates.values(state.z)[0, LAM], typical)
        for state in run.states
    ]


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything that a block of draws needs. Each draw has its own parameters and seed."""

    problem: Problem
    schedule: Schedule
    dry: list[Array] | None
    steps: Array
    shape: tuple[int, ...]
    offsets: tuple[Array, Array] | None
    design: Array
    noisy: bool
    thetas: Array
    entropy: int

    @cached_property
    def _timeline(self) -> tuple[Likelihood, Indices, Indices]:
        """The layer on the data's times and the wanted ones, and where each are in it."""
        own, seen = self.problem.dataset.observations.steps, self.problem.dataset.seen
        steps = np.union1d(own, self.steps)
        at_data, wanted = np.searchsorted(steps, own), np.searchsorted(steps, self.steps)
        longer = np.zeros((len(steps), *seen.shape[1:]), dtype=bool)
        longer[at_data] = seen
        return self.problem.layer_at(steps, longer), at_data, wanted

    def blocks(self, cores: int) -> list[range]:
        """Split the draws. The result is the same for any number of cores."""
        total, size = len(self.thetas), TOBIT_BLOCK
        if not self.problem.censored.any():
            each = 8 * len(self.steps) * max(math.prod(self.shape), self.problem.basis.size)
            size = int(np.clip(_BLOCK_BYTES // each, 1, math.ceil(total / cores)))
        return [range(start, min(start + size, total)) for start in range(0, total, size)]

    def block(self, draws: range) -> Array:
        """Return some draws, shape (draw, time, *shape)."""
        layer, at_data, wanted = self._timeline
        basis, rows = self.problem.basis, layer.spde.rows
        dry = self.dry[draws[0] // TOBIT_BLOCK % len(self.dry)] if self.dry else None
        complete = Completer(self.problem, self.schedule, dry)
        result = np.empty((len(draws), len(wanted), *self.shape))
        functions = None
        if self.offsets is not None and len(self.offsets[0]) * basis.size <= 2e7:
            functions = basis.at(*self.offsets).T
        for out, draw in zip(result, draws, strict=True):
            theta, rng = self.thetas[draw], np.random.default_rng([self.entropy, draw])
            gaussian, residuals = complete(theta, rng)
            if len(rows) > len(residuals):
                longer = np.zeros((len(rows), *residuals.shape[1:]))
                longer[at_data] = residuals
                gaussian, residuals = layer.at(layer.spde.dynamics(theta), theta[TAU2]), longer
            coefs = gaussian.field(residuals, rng.standard_normal((len(rows), basis.size)), rng)
            out[:] = self._evaluate(coefs[wanted], functions).reshape(out.shape)
            out += theta[INTERCEPT]
            if len(self.design):
                out += np.tensordot(theta[BETA:], self.design, 1)
            if self.noisy:
                out += math.sqrt(theta[TAU2]) * rng.standard_normal(out.shape)
                if self.problem.dataset.is_tobit:
                    out[:] = np.maximum(out, 0.0) ** theta[LAM]
        return result

    def _evaluate(self, coefs: Array, functions: Array | None) -> Array:
        basis = self.problem.basis
        if self.offsets is None:
            return basis.synthesise(coefs)[:, : self.shape[0], : self.shape[1]]
        if functions is not None:
            return coefs @ functions
        count = math.ceil(len(self.offsets[0]) * basis.size / 2e7)
        pieces = zip(*(np.array_split(axis, count) for axis in self.offsets), strict=True)
        return np.hstack([coefs @ basis.at(x, y).T for x, y in pieces])

    def compute(self, cores: int) -> Array:
        """Return all the draws."""
        shape = (len(self.thetas), len(self.steps), *self.shape)
        memory.require(
            8.0 * math.prod(shape) + 4 * cores * _BLOCK_BYTES,
            f"A prediction of shape {shape}",
            "Ask for fewer draws or times, or pass lazy=True and stream it with .to_zarr().",
        )
        result = np.empty(shape)

        def fill(draws: range) -> None:
            result[draws.start : draws.stop] = self.block(draws)

        cores = cores if self.problem.missing.size > 2e4 or self.offsets is not None else 1
        with serial_blas():
            self.problem.bands, self._timeline  # noqa: B018  (built once, before the threads start)
            in_threads(fill, self.blocks(cores), cores)
        return result

    def lazy(self) -> Any:
        """Return all the draws as a Dask array, chunked by draw."""
        dask, array = optional("dask", "dask"), optional("dask.array", "dask")
        shared = dask.delayed(self, traverse=False)
        return array.concatenate(
            [
                array.from_delayed(
                    dask.delayed(_block)(shared, draws.start, draws.stop),
                    (len(draws), len(self.steps), *self.shape),
                    float,
                )
                for draws in self.blocks(1)
            ]
        )


def _block(predictor: Predictor, start: int, stop: int) -> Array:
    with serial_blas():
        return predictor.block(range(start, stop))
