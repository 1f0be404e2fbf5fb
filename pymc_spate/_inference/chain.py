"""One Markov chain: update the unseen cells, then the parameters with the field integrated out.

A chain's whole state is a small record of arrays, and advancing is a pure function of it. So a
chain gives the same draws whether it runs in one piece, in a thread, on a cluster, or from a file.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._core.jit import Array
from .._core.parallel import serial_blas
from .._model.density import Density
from .._model.model import Model
from . import hmc
from .imputation import Schedule
from .optimise import Point, Target, curvature, whitening
from .start import Start

STATS = ("lp", "acceptance_rate", "n_steps", "diverging", "step_size")
# A rejection also wastes the imputation before it, so those chains take more careful steps.
ACCEPTANCE_COMPLETE, ACCEPTANCE_IMPUTING = 0.87, 0.92
# How far a trajectory's length varies, in half turns.
SPREAD = 0.17
# How far the updates between two imputations turn together, in radians. This renews the distance
# from the centre, which mirroring cannot, and leaves most of the mirror's offset for the next one.
BETWEEN_IMPUTATIONS = 0.8


@dataclass
class ChainState:
    """Everything that the next draw depends on."""

    iteration: int  # updates so far, warm-up included
    rng: dict[str, Any]
    z: Array
    unseen: Array  # the imputed working values; only the latest are ever kept
    factor: Array  # of the inverse metric
    step_size: float  # the longest leapfrog step
    stretch: float  # a multiplier of a trajectory's length
    curvatures: Array  # Hessians collected during warm-up
    path: Array  # and positions


def scattered(target: Target, z: Array, factor: Array, rng: np.random.Generator) -> ChainState:
    """Start a chain about two standard deviations from ``z``, in a random direction."""
    jump, top = 2 * factor @ rng.standard_normal(len(z)), target(z)[0]
    while target(z + jump)[0] < top - 5 * len(z) - 20:
        jump /= 2
    return ChainState(
        iteration=0,
        rng=dict(rng.bit_generator.state),
        z=z + jump,
        unseen=np.empty(0),
        factor=factor,
        step_size=0.6,
        stretch=1.0,
        curvatures=np.empty((0, len(z), len(z))),
        path=np.empty((0, len(z))),
    )


def first_state(start: Start, seed: np.random.SeedSequence, factor: Array) -> ChainState:
    """Start a chain near a model's start, with the unseen cells as they are there."""
    state = scattered(start.density(), start.z, factor, np.random.default_rng(seed))
    if start.latent is not None:
        state.unseen = start.latent[start.model.unseen]
    return state


def trajectory_length(
    state: ChainState, unseen_share: float, every: int | None, rng: np.random.Generator
) -> float:
    """Return how far to go. Give ``every`` for an update between imputations that far apart.

    Half of a half turn gives an independent draw. A whole one mirrors the position, which offsets
    the pull of imputed cells toward the values that drew them.
    """
    middle = min(0.6 + unseen_share, 1.0)
    length = math.pi * state.stretch * (middle - SPREAD + 2 * SPREAD * rng.random())
    return length if every is None else BETWEEN_IMPUTATIONS / math.sqrt(every - 1)


@dataclass(frozen=True)
class Sampler:
    """What every chain shares: the model, the imputation's schedule and the length of warm-up."""

    model: Model
    schedule: Schedule
    tune: int

    method: ClassVar[str] = "mcmc"

    @serial_blas()
    def advance(self, state: ChainState, count: int) -> tuple[ChainState, Array, Array]:
        """Make ``count`` updates. Return the new state, and the draws and `STATS` after warm-up."""
        state, rng = replace(state), np.random.default_rng(0)
        rng.bit_generator.state = state.rng  # type: ignore[assignment]
        model, schedule, coordinates = self.model, self.schedule, self.model.coordinates
        natural, theta = coordinates.values(state.z)
        imputing = not model.is_complete and len(state.z) > 0
        if imputing:
            latent = model.latent(theta)
            latent[model.unseen] = state.unseen
        else:
            target = Density(model, None, theta)
            point = Point(state.z, *target(state.z))
        draws, stats = [], []
        for update in range(count):
            thorough = state.iteration % schedule.every == 0
            moves = imputing and (thorough or schedule.short > 0)
            if moves:
                latent = schedule.update(model, theta, latent, thorough, rng)
            if moves or (imputing and (update == 0 or coordinates.free_link)):
                target = Density(model, latent, theta)
                point = Point(state.z, *target(state.z))
            result = hmc.Transition(point, 1.0, 0, False)
            if len(state.z):
                between = imputing and not moves and state.iteration >= self.tune
                every = schedule.every if between else None
                length = trajectory_length(state, model.unseen_share, every, rng)
                result = hmc.transition(target, point, state.factor, state.step_size, length, rng)
            point = result.point
            state.z, state.iteration = point.z, state.iteration + 1
            natural, theta = coordinates.values(state.z)
            if imputing and coordinates.free_link:
                # The seen cells are set afresh, so that rounding never depends on a run's pauses.
                latent = model.latent(theta)
                np.copyto(latent, target.latent_at(theta), where=model.unseen)
            if state.iteration > self.tune:
                draws.append(natural)
                stats.append((point.logp, *result[1:], state.step_size))
            elif len(state.z):
                adapt(state, target, result.acceptance_rate, self.tune, model.is_complete)
        if imputing:
            state.unseen = latent[model.unseen]
        state.rng = dict(rng.bit_generator.state)
        return state, np.reshape(draws, (-1, len(natural))), np.reshape(stats, (-1, len(STATS)))


def adapt(state: ChainState, target: Target, rate: float, tune: int, complete: bool) -> None:
    """Tune the step size at every update, and the metric at each tenth of the warm-up."""
    gain = 0.5 if state.iteration < 0.2 * tune else (0.15 if state.iteration < 0.8 * tune else 0.06)
    wanted = ACCEPTANCE_COMPLETE if complete else ACCEPTANCE_IMPUTING
    change = gain * (rate - wanted) + 0.1 * (rate > 0.995 and state.step_size < 0.5)
    state.step_size = min(state.step_size * math.exp(change), 1.2)
    state.path = np.vstack([state.path, state.z])
    interval = max(tune // 10, 10)
    if state.iteration % interval == 0 and state.iteration <= 0.8 * tune:
        newest = curvature(target, state.z, state.factor)
        state.curvatures = np.concatenate([state.curvatures, [newest]])
        state.factor = whitening(state.curvatures[len(state.curvatures) // 3 :].mean(axis=0))
        if state.iteration <= 0.3 * tune:  # what an early, poor metric taught no longer holds
            state.step_size = max(state.step_size, 0.5)
        path = state.path[len(state.path) // 4 :]
        if complete and len(path) > 5 * len(state.z):
            # Where the draws spread further than the curvature says, meet them half way. With
            # imputed cells they always do, for a reason that a longer trajectory cannot help.
            spread = np.atleast_2d(np.cov(np.linalg.solve(state.factor, path.T)))
            variances, vectors = np.linalg.eigh(spread)
            widen = np.where(variances > 2.5, variances, 1.0) ** 0.25
            state.factor, state.stretch = state.factor @ vectors * widen, float(widen.max())
    if state.iteration == tune:
        state.curvatures, state.path = state.curvatures[:0], state.path[:0]
