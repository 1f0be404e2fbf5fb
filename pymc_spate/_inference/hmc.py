"""Hamiltonian Monte Carlo for a dozen smooth, nearly Gaussian coordinates.

A gradient costs tens of microseconds on a small grid, less than a general sampler spends around
it. With a dense metric from the Hessian, the posterior is nearly a unit Gaussian. The leapfrog's
kicks and drifts are sized so that it turns such a one exactly, by any angle and about any centre.
So one or two steps give an independent draw.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.jit import Array, Mask, kernel
from .optimise import LogDensity, Point

MAX_STEPS, LONGEST_STEP = 64, 1.9
# Errors in a trajectory's energy, beyond which it is tried again, and beyond which it is cut short.
POOR, DIVERGENT = 2.5, 1000.0


class Transition(NamedTuple):
    """Where one trajectory led, and how it went."""

    point: Point
    acceptance_rate: float
    n_steps: int
    diverging: bool
    left_support: bool = False


@kernel
def _kick(
    momentum: Array, factor: Array, kick: float, gradient: Array, drift: float, z: Array
) -> float:
    """Push the momentum, then move the position, both in place. Return the kinetic energy."""
    energy = 0.0
    for j in range(len(z)):
        for i in range(len(z)):
            momentum[j] += kick * factor[i, j] * gradient[i]
        for i in range(len(z)):
            z[i] += drift * factor[i, j] * momentum[j]
        energy += 0.5 * momentum[j] ** 2
    return energy


def _leapfrog(
    density: LogDensity, start: Point, momentum: Array, factor: Array, step: float, count: int
) -> tuple[Point, Array, float, int]:
    """Return the end, its momentum, the error in energy and the steps taken."""
    energy = 0.5 * float(momentum @ momentum) - start.logp
    z, momentum, gradient = start.z.copy(), momentum.copy(), start.gradient
    error, taken = 0.0, 0
    kick, drift = math.tan(step / 2), math.sin(step)
    while taken < count and error < DIVERGENT:
        _kick(momentum, factor, kick, gradient, drift, z)
        logp, gradient = density(z)
        error = _kick(momentum, factor, kick, gradient, 0.0, z) - logp - energy
        taken += 1
    return Point(z, logp, gradient), momentum, error, taken


def _chance(error: float) -> float:
    return math.exp(min(0.0, -error)) if error < DIVERGENT else 0.0


def single_try(
    density: LogDensity,
    start: Point,
    factor: Array,
    step: float,
    count: int,
    rng: np.random.Generator,
) -> Point | None:
    """Return the end of a trajectory of so many steps, if it is accepted."""
    end, _, error, _ = _leapfrog(
        density, start, rng.standard_normal(len(factor)), factor, step, count
    )
    return end if rng.random() < _chance(error) else None


def holding(factor: Array, held: Mask) -> Array:
    """Return a factor of the covariance given some coordinates, which it cannot move."""
    across = np.linalg.qr(factor[held].T)[0]
    return np.where(held[:, None], 0.0, factor - factor @ across @ across.T)


def _retry_chance(error: float, left_support: bool) -> float:
    """Return the chance of a second try, of the kind for a trajectory that left or did not."""
    return 1 - _chance(error) if error > POOR and (error == math.inf) == left_support else 0.0


def transition(
    density: LogDensity,
    start: Point,
    factor: Array,
    step_size: float,
    length: float,
    rng: np.random.Generator,
) -> Transition:
    """Follow a trajectory of a given length, under the inverse metric ``factor @ factor.T``.

    A poor one is tried again with shorter steps, so that a chain does not stick where the posterior
    narrows. One that leaves a prior's support is tried again at a fifth of the length. This delayed
    rejection is balanced by the chance of the same second try on the way back.
    """
    count = min(math.ceil(length / step_size), MAX_STEPS)
    step, factor = min(length / count, step_size), np.ascontiguousarray(factor)
    momentum = rng.standard_normal(len(start.z))
    end, _, error, taken = _leapfrog(density, start, momentum, factor, step, count)
    rate, left = _chance(error), error == math.inf
    if rng.random() < rate:
        return Transition(end, rate, taken, False)
    if not (retry := _retry_chance(error, left)):
        return Transition(start, rate, taken, False)
    fewer = math.ceil(count / 5)
    second = (step * count / (5 * fewer), fewer) if left else (step / 3, 3 * count)
    end, momentum, error, more = _leapfrog(density, start, momentum, factor, *second)
    if not error < DIVERGENT:
        return Transition(start, rate, taken + more, math.isfinite(error) and not left, left)
    _, _, back, ghost = _leapfrog(density, end, -momentum, factor, step, count)
    accept = rng.random() * retry < _retry_chance(back, left) * math.exp(min(-error, 50.0))
    return Transition(end if accept else start, rate, taken + more + ghost, False, left)
