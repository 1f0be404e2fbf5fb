"""Hamiltonian Monte Carlo and optimisation for a dozen smooth, nearly Gaussian coordinates.

A gradient costs tens of microseconds on a small grid, less than a general sampler spends around
it. With a dense metric from the Hessian, three or four leapfrog steps give an independent draw.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._core.jit import Array, kernel

Target = Callable[[Array], tuple[float, Array]]
MAX_STEPS = 64
# Errors in a trajectory's energy, beyond which it is tried again, and beyond which it is cut short.
POOR, DIVERGENT = 2.5, 1000.0


class Point(NamedTuple):
    """A position, with the log density and its gradient there."""

    z: Array
    logp: float
    gradient: Array


class Transition(NamedTuple):
    """Where one trajectory led, and how it went."""

    point: Point
    acceptance_rate: float
    n_steps: int
    diverging: bool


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
    target: Target, start: Point, momentum: Array, factor: Array, step: float, count: int
) -> tuple[Point, Array, float, int]:
    """Return the end, its momentum, the error in energy and the steps taken."""
    energy, momentum = 0.5 * float(momentum @ momentum) - start.logp, momentum.copy()
    z, gradient, error, taken = start.z.copy(), start.gradient, 0.0, 0
    while taken < count and error < DIVERGENT:
        _kick(momentum, factor, step / 2, gradient, step, z)
        logp, gradient = target(z)
        error, taken = (
            _kick(momentum, factor, step / 2, gradient, 0.0, z) - logp - energy,
            taken + 1,
        )
    return Point(z, logp, gradient), momentum, error, taken


def _chance(error: float) -> float:
    return math.exp(min(0.0, -error)) if error < DIVERGENT else 0.0


def _retry_chance(error: float) -> float:
    """Return the chance of a second try. Leaving a prior's support is a plain rejection."""
    return 1 - _chance(error) if POOR < error < math.inf else 0.0


def transition(
    target: Target,
    start: Point,
    factor: Array,
    step_size: float,
    length: float,
    rng: np.random.Generator,
) -> Transition:
    """Follow a trajectory of a given length, under the inverse metric ``factor @ factor.T``.

    A poor one is tried again with shorter steps, so that a chain does not stick where the posterior
    narrows. This delayed rejection is balanced by the chance of a second try on the way back.
    """
    count = min(math.ceil(length / step_size), MAX_STEPS)
    step, factor = min(length / count, step_size), np.ascontiguousarray(factor)
    momentum = rng.standard_normal(len(start.z))
    end, _, error, taken = _leapfrog(target, start, momentum, factor, step, count)
    rate, retry = _chance(error), _retry_chance(error)
    if rng.random() < rate:
        return Transition(end, rate, taken, False)
    if not retry:
        return Transition(start, rate, taken, False)
    end, momentum, error, more = _leapfrog(target, start, momentum, factor, step / 3, 3 * count)
    if not error < DIVERGENT:
        return Transition(start, rate, taken + more, math.isfinite(error))
    _, _, back, ghost = _leapfrog(target, end, -momentum, factor, step, count)
    accept = rng.random() * retry < _retry_chance(back) * math.exp(min(-error, 50.0))
    return Transition(end if accept else start, rate, taken + more + ghost, False)


def curvature(target: Target, z: Array, factor: Array | None = None) -> Array:
    """Return minus the Hessian, by differences of the gradient along the columns of a factor."""
    steps = 1e-4 * np.eye(len(z)) if factor is None else 0.01 * factor
    gradient, changes = target(z)[1], []
    for step in steps.T:
        logp, moved = target(z + step)
        changes.append(gradient - moved if math.isfinite(logp) else target(z - step)[1] - gradient)
    # Made symmetric in the steps' own coordinates, where all its entries have like errors.
    matrix, inverse = np.reshape(changes, steps.shape) @ steps, np.linalg.inv(steps)
    return inverse.T @ (matrix + matrix.T) @ inverse / 2


def refined_curvature(target: Target, z: Array) -> Array:
    """Return `curvature`, measured again in steps that suit each direction."""
    return curvature(target, z, whitening(curvature(target, z)))


def whitening(matrix: Array) -> Array:
    """Return a factor of the inverse of a curvature, made safe where it is flat or indefinite."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 0.25))
    eigenvalues, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    directions = scale[:, None] * vectors
    least = 0.05 * np.square(directions).sum(axis=0).clip(max=10.0)
    return directions / np.sqrt(np.maximum(np.abs(eigenvalues), np.maximum(least, 1e-10)))


def maximise(target: Target, z: Array, tolerance: float = 0.05, rounds: int = 8) -> Point:
    """Climb until the gradient is below ``tolerance`` per standard deviation, or rounds run out.

    Each round is L-BFGS in coordinates whitened by the Hessian where it starts.
    """
    best, factor = Point(z, *target(z)), None
    for _ in range(rounds if len(z) else 0):
        start, factor = best, whitening(curvature(target, best.z, factor))
        if np.abs(factor.T @ start.gradient).max() < tolerance:
            break

        def loss(x: Array, start: Point = start, factor: Array = factor) -> tuple[float, Array]:
            nonlocal best
            trial = start.z + factor @ x
            logp, gradient = (
                target(trial) if np.abs(trial - start.z).max() < 50 else (-np.inf, 0 * x)
            )
            if logp > best.logp:
                best = Point(trial, logp, gradient)
            if not math.isfinite(logp):  # a slope that leads back, since L-BFGS stops at infinity
                return 1.0 + float(x @ x), 2 * x
            return start.logp - logp, -(factor.T @ gradient)

        options = {"maxfun": 30, "gtol": tolerance / 2, "ftol": 0.0, "maxcor": 20}
        minimize(loss, np.zeros(len(z)), jac=True, method="L-BFGS-B", options=options)
        if best.logp - start.logp < tolerance**2:
            break
    return best
