"""One Markov chain: update the unseen cells, then the parameters with the field integrated out.

A chain's whole state is a small record of arrays, and advancing is a pure function of it. So a
chain gives the same draws whether it runs in one piece, in a thread, on a cluster, or from a file.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._core.jit import Array
from .._core.parallel import Portable, lazy, serial_blas
from .._model.density import Density, density_of
from .._model.model import Model
from . import hmc
from .imputation import Schedule
from .joint_move import JointMove, JointMoveSettings
from .optimise import Point, Target, curvature, whitening
from .start import Start

STATS = ("lp", "acceptance_rate", "n_steps", "diverging", "step_size")
# A rejection also wastes the imputation before it, so those chains take more careful steps.
ACCEPTANCE_COMPLETE, ACCEPTANCE_IMPUTING = 0.9, 0.92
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
        step_size=1.5,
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

    Half of a half turn gives an independent draw, and somewhat more serves a skewed posterior best.
    A whole one mirrors the position, which offsets the pull of imputed cells toward the values that
    drew them.
    """
    middle = min(0.7 + unseen_share, 1.1)
    length = math.pi * state.stretch * (middle - SPREAD + 2 * SPREAD * rng.random())
    return length if every is None else BETWEEN_IMPUTATIONS / math.sqrt(every - 1)


class Update(NamedTuple):
    """A transition, the density that it was on, and the natural and working values it led to."""

    transition: hmc.Transition
    target: Density
    values: Array


@dataclass(frozen=True)
class Sampler(Portable):
    """What every chain shares: the model, the imputation's schedule and the length of warm-up."""

    model: Model
    schedule: Schedule
    tune: int
    carried: JointMoveSettings | None = field(default=None, kw_only=True)

    method: ClassVar[str] = "mcmc"

    @lazy
    def joint_move(self) -> JointMove | None:
        """The move that takes the missing cells along, where that pays."""
        return self.carried and JointMove(self.model, *self.carried)

    @property
    def link_every(self) -> int:
        """One update in so many moves the link, whose every gradient on a grid needs two FFTs."""
        return 2 if self.model.spec.observations.on_grid else 1

    def advance(self, state: ChainState, count: int) -> tuple[ChainState, Array, Array]:
        """Make ``count`` updates. Return the new state, and the draws and `STATS` after warm-up."""
        state, draws, stats = replace(state), [], []
        with self.resumed(state) as updates:
            for result, target, (natural, theta) in islice(updates, count):
                if state.iteration > self.tune:
                    draws.append(natural)
                    logp = result.point.logp + target.left_out(theta)
                    stats.append((logp, *result[1:4], state.step_size))
        size = len(self.model.spec.parameters)
        return state, np.reshape(draws, (-1, size)), np.reshape(stats, (-1, len(STATS)))

    def completed(self, state: ChainState) -> Array:
        """Return the working latent values of a chain that imputes."""
        latent = self.model.latent(self.model.coordinates.values(state.z)[1])
        latent[self.model.unseen] = state.unseen
        return latent

    @contextmanager
    def resumed(self, state: ChainState) -> Iterator[Iterator[Update]]:
        """Give a chain's updates, without end. Its state follows them, and is whole on leaving."""
        rng, model = np.random.default_rng(0), self.model
        imputing = model.spec.is_linked or (not model.is_complete and len(state.z) > 0)
        rng.bit_generator.state = state.rng  # type: ignore[assignment]
        latent = self.completed(state) if imputing else None
        with serial_blas(), closing(self._updates(state, latent, rng)) as updates:
            yield updates
        if latent is not None:
            state.unseen = latent[self.model.unseen]
        state.rng = dict(rng.bit_generator.state)

    def _updates(
        self, state: ChainState, latent: Array | None, rng: np.random.Generator
    ) -> Generator[Update, None, None]:
        """Yield each update. The state and the latent values change in place."""
        model, coordinates = self.model, self.model.coordinates
        schedule = replace(self.schedule, long=max(self.schedule.long, self.schedule.deep))
        theta, target = coordinates.values(state.z)[1], None
        while True:
            thorough = state.iteration % schedule.every == 0
            if moves := latent is not None and (thorough or schedule.short > 0):
                assert latent is not None
                latent[:] = schedule.update(model, theta, latent, thorough, rng)
            has_link = latent is not None and coordinates.free_link
            is_warm = state.iteration >= self.tune
            held = has_link and is_warm and state.iteration % self.link_every > 0
            still = coordinates.in_link & held
            # Some updates move all the coordinates at once, so none relies on the carrier alone.
            is_joint = not held if has_link else state.iteration % 5 == 4
            if self.joint_move and moves and is_warm and not is_joint:
                assert latent is not None
                state.z, still = (
                    self.joint_move.move(state.z, latent, rng),
                    still | self.joint_move.sharp,
                )
                theta = coordinates.values(state.z)[1]
            if moves or has_link or target is None:
                target = density_of(model, latent, theta, held=held)
                point = Point(state.z, *target(state.z))
            result = hmc.Transition(point, 1.0, 0, False)
            if len(state.z):
                between = latent is not None and not moves and is_warm
                every = schedule.every if between else None
                length = trajectory_length(state, model.unseen_share, every, rng)
                factor = hmc.holding(state.factor, still) if still.any() else state.factor
                result = hmc.transition(target, point, factor, state.step_size, length, rng)
            point = result.point
            state.z, state.iteration = point.z, state.iteration + 1
            _, theta = values = coordinates.values(state.z)
            if state.iteration <= self.tune and len(state.z):
                adapt(state, target, result, self.tune, model.is_complete)
            if latent is not None and target.link:
                latent[:] = target.latent_at(theta)
            yield Update(result, target, values)


def adapt(
    state: ChainState, target: Target, result: hmc.Transition, tune: int, complete: bool
) -> None:
    """Tune the step size at every update, and the metric at each tenth of the warm-up."""
    is_early = state.iteration < max(0.2 * tune, min(tune / 2, 25))
    gain = 0.5 if is_early else (0.15 if state.iteration < 0.8 * tune else 0.06)
    wanted = ACCEPTANCE_COMPLETE if complete else ACCEPTANCE_IMPUTING
    rate, is_short = result.acceptance_rate, state.step_size < 0.5
    if result.left_support and is_short:  # shorter steps would only take longer to get there
        rate = wanted
    change = gain * (rate - wanted) + 0.1 * (rate > 0.995 and is_short)
    state.step_size = min(state.step_size * math.exp(change), hmc.LONGEST_STEP)
    state.path = np.vstack([state.path, state.z])
    interval = max(tune // 10, 10)
    if state.iteration % interval == 0 and state.iteration <= 0.8 * tune:
        newest = curvature(target, state.z, state.factor)
        state.curvatures = np.concatenate([state.curvatures, [newest]])
        state.factor = whitening(state.curvatures[len(state.curvatures) // 3 :].mean(axis=0))
        if state.iteration <= 0.3 * tune:  # what an early, poor metric taught no longer holds
            state.step_size = max(state.step_size, 0.8)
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
