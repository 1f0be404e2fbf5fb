"""The mode and the curvature of a log density."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._core.jit import Array

LogDensity = Callable[[Array], tuple[float, Array]]

_FURTHEST = 50.0  # that a coordinate is tried from its start


class Point(NamedTuple):
    """A position, with the log density and its gradient there."""

    z: Array
    logp: float
    gradient: Array


def curvature(density: LogDensity, z: Array, factor: Array | None = None) -> Array:
    """Return minus the Hessian, by differences of the gradient along the columns of a factor."""
    steps = 1e-4 * np.eye(len(z)) if factor is None else 0.01 * factor
    gradient, changes = density(z)[1], []
    for step in steps.T:
        logp, moved = density(z + step)
        changes.append(gradient - moved if math.isfinite(logp) else density(z - step)[1] - gradient)
    # Made symmetric in the steps' own coordinates, where all its entries have like errors.
    matrix, inverse = np.reshape(changes, steps.shape) @ steps, np.linalg.inv(steps)
    return inverse.T @ (matrix + matrix.T) @ inverse / 2


def refined_curvature(density: LogDensity, z: Array) -> Array:
    """Return `curvature`, measured again in steps that suit each direction."""
    return curvature(density, z, whitening(curvature(density, z)))


def whitening(matrix: Array) -> Array:
    """Return a factor of the inverse of a curvature, made safe where it is flat or indefinite."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 0.25))
    eigenvalues, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    directions = scale[:, None] * vectors
    least = 0.05 * np.square(directions).sum(axis=0).clip(max=10.0)
    return directions / np.sqrt(np.maximum(np.abs(eigenvalues), np.maximum(least, 1e-10)))


def ascend(
    density: LogDensity, start: Point, factor: Array | None, tolerance: float, most: int
) -> Point:
    """Go uphill by L-BFGS, with about ``most`` gradients, in coordinates whitened by any factor."""
    best = start

    def loss(x: Array) -> tuple[float, Array]:
        nonlocal best
        trial = start.z + (x if factor is None else factor @ x)
        if not x.any():
            logp, gradient = start.logp, start.gradient
        elif factor is None or np.abs(trial - start.z).max() < _FURTHEST:
            logp, gradient = density(trial)
        else:
            logp = -math.inf
        if not math.isfinite(logp):  # a slope that leads back, since L-BFGS stops at infinity
            return 1.0 + float(x @ x), 2 * x
        if logp > best.logp:
            best = Point(trial, logp, gradient)
        return start.logp - logp, -(gradient if factor is None else factor.T @ gradient)

    if len(start.z):
        options = {"maxfun": most, "gtol": tolerance / 2, "ftol": 0.0, "maxcor": 20}
        minimize(loss, np.zeros(len(start.z)), jac=True, method="L-BFGS-B", options=options)
    return best


def maximise(density: LogDensity, z: Array, tolerance: float = 0.05, rounds: int = 8) -> Point:
    """Go uphill until the gradient is below ``tolerance`` per sd, or the rounds run out.

    Each round is whitened by the Hessian where it starts.
    """
    best, factor = Point(z, *density(z)), None
    if not len(z):
        return best
    for _ in range(rounds):
        start, factor = best, whitening(curvature(density, best.z, factor))
        if np.abs(factor.T @ start.gradient).max() < tolerance:
            break
        best = ascend(density, start, factor, tolerance, 30)
        if best.logp - start.logp < tolerance**2:
            break
    return best
