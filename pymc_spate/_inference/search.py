"""The search for a mode when there are latent variables: stochastic EM.

Each round draws the latent variables given the parameters, and then takes a few steps uphill given
those. It ends when a round gains no more than a fresh draw is worth at the mode, which is under one
nat for each coordinate. Every model goes through this one loop, a user's own among them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .._core.jit import Array
from .optimise import LogDensity, Point, ascend, curvature, whitening

_TOLERANCE = 0.5  # of the gradient, per standard deviation


class SearchTarget(Protocol):
    """A model that holds its latent variables."""

    def redraw(self, z: Array, round_: int, rng: np.random.Generator) -> tuple[Array, LogDensity]:
        """Draw them at ``z``. Return that point, in any new coordinates, and the density there."""

    def follow(self, z: Array) -> None:
        """Take note that the parameters have moved to ``z``."""


class Effort(NamedTuple):
    """How far each round goes, and when the search ends."""

    most_rounds: int
    first_stop: int  # the first round that may be the last
    calm_rounds: int  # so many in a row must have gained little
    little: float  # nats for each coordinate
    gradients: int  # in each round's ascent
    curvature_rounds: tuple[int, ...] | None = None  # after the first, which measure it; or all
    overshoot: float = 0.0  # the share by which a long step is taken further
    is_whitened: bool = True  # whether the curvature is measured at all


class Round(NamedTuple):
    """Where a round ended, and a factor of the covariance given the latent variables."""

    number: int
    z: Array
    factor: Array | None
    gain: float


def search(
    target: SearchTarget, z: Array, effort: Effort, rng: np.random.Generator
) -> Iterator[Round]:
    """Yield each round."""
    if not len(z):
        return
    factor, gains = None, [math.inf]
    for number in range(effort.most_rounds):
        z, density = target.redraw(z, number, rng)
        start = end = Point(z, *density(z))
        if not effort.is_whitened:
            factor = None
        elif effort.curvature_rounds is None:
            factor = whitening(curvature(density, z))
        elif factor is None or number in effort.curvature_rounds:
            factor = whitening(curvature(density, z, factor))
        slope = start.gradient if factor is None else factor.T @ start.gradient
        if np.abs(slope).max() >= _TOLERANCE:
            end = ascend(density, start, factor, _TOLERANCE, effort.gradients)
        gains.append(end.logp - start.logp)

        z = end.z
        if effort.overshoot and gains[-1] > 2 * len(z):  # the latent variables hold the step back
            further = end.z + effort.overshoot * (end.z - start.z)
            z = further if density(further)[0] > start.logp else z
        target.follow(z)
        yield Round(number, z, factor, gains[-1])
        is_calm = max(gains[-effort.calm_rounds :]) < effort.little * len(z)
        if number >= effort.first_stop and is_calm:
            return
