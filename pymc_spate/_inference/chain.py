"""One update of a Markov chain: the latent variables, and then the parameters by HMC.

`fit` and the steps of `pm.sample` both make this update, each on its own `Target`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.jit import Array, Mask
from . import hmc
from .optimise import LogDensity, Point, curvature, whitening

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
    rng: Mapping[str, Any]
    z: Array
    imputed: Array  # the latest values of the imputed cells
    effects: Array  # and of the whitened random effects
    factor: Array  # of the inverse metric
    step_size: float  # the longest leapfrog step
    stretch: float  # a multiplier of a trajectory's length
    curvatures: Array  # Hessians collected during warm-up
    path: Array  # and positions

    @classmethod
    def at(cls, z: Array, factor: Array, rng: np.random.Generator) -> "ChainState":
        """Return the state of a new chain, with no latent variables."""
        size = len(z)
        return cls(
            iteration=0,
            rng=dict(rng.bit_generator.state),
            z=z,
            imputed=np.empty(0),
            effects=np.empty(0),
            factor=factor,
            step_size=1.5,
            stretch=1.0,
            curvatures=np.empty((0, size, size)),
            path=np.empty((0, size)),
        )


def scattered(density: LogDensity, z: Array, factor: Array, rng: np.random.Generator) -> ChainState:
    """Start a chain about two standard deviations from ``z``, in a random direction."""
    jump, top = 2 * factor @ rng.standard_normal(len(z)), density(z)[0]
    while density(z + jump)[0] < top - 5 * len(z) - 20:
        jump /= 2
    return ChainState.at(z + jump, factor, rng)


class Conditional(NamedTuple):
    """The density of the parameters given the latent variables, and the chain's point on it."""

    density: LogDensity
    point: Point
    held: Mask | None = None  # coordinates that this update must leave as they are
    # If the imputed values have not moved: the number of updates from one imputation to the next.
    interval: int | None = None


class Target(Protocol):
    """A model that holds one chain's latent variables."""

    @property
    def latent_share(self) -> float:
        """Roughly the share of the information on the parameters that is in those variables."""

    def update_latent(
        self, z: Array, iteration: int, is_tuned: bool, rng: np.random.Generator
    ) -> Conditional:
        """Move whichever of them are due."""

    def follow(self, z: Array) -> None:
        """Take note that the parameters have moved to ``z``."""


def update(
    target: Target, state: ChainState, tune: int, rng: np.random.Generator
) -> hmc.Transition:
    """Make one update, in place. The first ``tune`` of a chain also adapt its metric and steps."""
    is_tuned = state.iteration >= tune
    density, point, held, interval = target.update_latent(state.z, state.iteration, is_tuned, rng)
    transition = hmc.Transition(point, 1.0, 0, False)
    if len(state.z):
        length = _trajectory_length(state, target.latent_share, interval if is_tuned else None, rng)
        factor = state.factor if held is None else hmc.holding(state.factor, held)
        transition = hmc.transition(density, point, factor, state.step_size, length, rng)
    state.z, state.iteration = transition.point.z, state.iteration + 1
    if len(state.z) and not is_tuned:
        _adapt(state, density, transition, tune, is_complete=target.latent_share == 0)
    target.follow(state.z)
    return transition


def _trajectory_length(
    state: ChainState, latent_share: float, interval: int | None, rng: np.random.Generator
) -> float:
    """Return how far to go.

    Half of a half turn gives an independent draw, and somewhat more serves a skewed posterior best.
    A whole one mirrors the position, which offsets the pull of imputed cells toward the values that
    drew them.
    """
    middle = min(0.7 + latent_share, 1.1)
    length = math.pi * state.stretch * (middle - SPREAD + 2 * SPREAD * rng.random())
    return length if interval is None else BETWEEN_IMPUTATIONS / math.sqrt(interval - 1)


def _adapt(
    state: ChainState, density: LogDensity, transition: hmc.Transition, tune: int, is_complete: bool
) -> None:
    """Tune the step size at every update, and the metric at each tenth of the warm-up."""
    is_early = state.iteration < max(0.2 * tune, min(tune / 2, 25))
    if is_early:
        gain = 0.5
    elif state.iteration < 0.8 * tune:
        gain = 0.15
    else:
        gain = 0.06
    wanted = ACCEPTANCE_COMPLETE if is_complete else ACCEPTANCE_IMPUTING
    rate, is_short = transition.acceptance_rate, state.step_size < 0.5
    if transition.left_support and is_short:  # shorter steps would only take longer to get there
        rate = wanted
    change = gain * (rate - wanted) + (0.1 if rate > 0.995 and is_short else 0.0)
    state.step_size = min(state.step_size * math.exp(change), hmc.LONGEST_STEP)
    state.path = np.vstack([state.path, state.z])

    if state.iteration % max(tune // 10, 10) == 0 and state.iteration <= 0.8 * tune:
        newest = curvature(density, state.z, state.factor)
        state.curvatures = np.concatenate([state.curvatures, [newest]])
        state.factor = whitening(state.curvatures[len(state.curvatures) // 3 :].mean(axis=0))
        if state.iteration <= 0.3 * tune:  # what an early, poor metric taught no longer holds
            state.step_size = max(state.step_size, 0.8)
        path = state.path[len(state.path) // 4 :]
        if is_complete and len(path) > 5 * len(state.z):
            # Where the draws spread further than the curvature says, meet them half way. With
            # imputed cells they always do, for a reason that a longer trajectory cannot help.
            spread = np.atleast_2d(np.cov(np.linalg.solve(state.factor, path.T)))
            variances, vectors = np.linalg.eigh(spread)
            widen = np.where(variances > 2.5, variances, 1.0) ** 0.25
            state.factor, state.stretch = state.factor @ vectors * widen, float(widen.max())
    if state.iteration == tune:
        state.curvatures, state.path = state.curvatures[:0], state.path[:0]
