"""Draw the unseen values of a Gaussian layer: gaps, padding and censored cells.

``upper`` says what is known of each value: minus infinity if it is seen, infinity if it is
missing, and its bound if it is censored. Both moves leave the exact conditional invariant.

`redraw` is an independent draw of the missing values, by conjugate gradients.

`sweep` also moves censored values. It splits the values into a smooth part and white noise, and
reflects each in turn through its conditional mean. Drawing each in turn would diffuse, and need
``n * n`` sweeps to go where ``n`` reflections do. The noise takes all the variance that the
spectrum's floor allows, so the moves do not stall when ``tau2`` is small.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .jit import Array, Indices, Mask, kernel, summing_kernel
from .likelihood import Gaussian, GridGaussian, normals

# The solver stops when its last tenth of iterations moved the solution less than this far. The
# distance is over all cells together, in conditional standard deviations.
TOLERANCE = 0.03
MAX_ITERATIONS = 5000
Preconditioner = Callable[[Array], Array]


class SolverError(RuntimeError):
    """The conditional distribution of missing cells or of predictions could not be solved for."""


@summing_kernel
def _restrict(vector: Array, inside: Mask, other: Array) -> float:
    """Set ``vector`` to zero outside a mask, and return its inner product with another."""
    total = 0.0
    for i in range(len(vector)):
        vector[i] = vector[i] if inside[i] else 0.0
        total += vector[i] * other[i]
    return total


@kernel
def _combine(target: Array, keep: float, weight: float, other: Array) -> None:
    for i in range(len(target)):
        target[i] = keep * target[i] + weight * other[i]


def krige(
    gaussian: GridGaussian,
    values: Array,
    missing: Mask,
    precondition: Preconditioner | None = None,
    tolerance: float = TOLERANCE,
    limit: int | None = None,
) -> tuple[Array, int]:
    """Replace the missing values by their conditional mean, starting from what they hold.

    Returns the values and the number of iterations. The default preconditioner is the covariance.
    """
    shape, inside = values.shape, missing.ravel()
    solution, precondition = values.flatten(), precondition or gaussian.covariance
    residual = gaussian.score(values).ravel()
    _restrict(residual, inside, residual)
    direction, previous, moves = np.zeros(len(solution)), 1.0, []
    for iteration in range(1, (limit or MAX_ITERATIONS) + 1):
        smoothed = precondition(residual.reshape(shape)).ravel()
        size = _restrict(smoothed, inside, residual)
        if size == 0:
            return solution.reshape(shape), iteration
        if not 0 < size < math.inf:
            break
        _combine(direction, size / previous, 1.0, smoothed)
        change = gaussian.score(direction.reshape(shape)).ravel()
        length, previous = -size / _restrict(change, inside, direction), size
        _combine(solution, 1.0, length, direction)
        _combine(residual, 1.0, length, change)
        moves.append(abs(length) * size)
        if sum(moves[-max(2, iteration // 10) :]) < tolerance**2:
            return solution.reshape(shape), iteration
    raise SolverError(
        f"The solver for the missing cells did not converge in {iteration} iterations, so "
        "there is no exact draw. The field is too smooth for its noise: fix a larger tau2, or "
        "use a smaller nu, a coarser grid or less padding."
    )


def redraw(
    gaussian: GridGaussian,
    values: Array,
    missing: Mask,
    rng: np.random.Generator,
    precondition: Preconditioner | None = None,
) -> tuple[Array, int]:
    """Draw the missing values given all the others; also return the solver's iterations."""
    free = gaussian.draw(rng)
    correction, iterations = krige(gaussian, values - free, missing, precondition)
    return np.where(missing, free + correction, values), iterations


@kernel
def _reflect(values: Array, noise: Array, upper: Array, score: Array, floor: float) -> None:
    """Reflect each unseen value in its smooth part unless that crosses its bound.

    Before that, the noise is reflected in its own conditional mean, ``-floor * score``.
    """
    for i in range(len(values)):
        own = -2.0 * floor * score[i] - noise[i]
        mirrored = values[i] - 2.0 * own
        allowed = mirrored <= upper[i]
        values[i], noise[i] = (mirrored if allowed else values[i]), (-own if allowed else own)


@kernel
def _refresh(
    values: Array, noise: Array, upper: Array, score: Array, floor: float, rng: np.random.Generator
) -> Indices:
    """Give each unseen value new noise. Return where that crossed a bound, and is left out."""
    over, count, sd = np.empty(len(values), np.int64), 0, math.sqrt(floor)
    for i in range(len(values)):
        if upper[i] > -np.inf:
            values[i] += 2.0 * floor * score[i] + noise[i]
            fresh = values[i] + sd * rng.standard_normal()
            if fresh <= upper[i]:
                values[i] = fresh
            else:
                over[count], count = i, count + 1
    return over[:count]


class _Trajectory:
    """A draw of the noise given the values, followed by any number of reflections."""

    def __init__(
        self, gaussian: Gaussian, values: Array, upper: Array, rng: np.random.Generator
    ) -> None:
        self.gaussian, self.shape, floor = gaussian, values.shape, gaussian.floor
        noise = normals(rng, self.shape, math.sqrt(floor))
        noise -= floor * gaussian.score(values - gaussian.draw(rng, less=floor) - noise)
        self.values, self.noise, self.upper = values.flatten(), noise.ravel(), upper.ravel()
        self.score = self.noise / -floor  # with this, the first reflection leaves the noise be

    def advance(self) -> None:
        _reflect(self.values, self.noise, self.upper, self.score, self.gaussian.floor)
        self.score = self.gaussian.score(self.values.reshape(self.shape)).ravel()

    def finish(self, rng: np.random.Generator) -> Array:
        """Give the unseen values fresh noise, within their bounds."""
        floor, values = self.gaussian.floor, self.values
        over = _refresh(values, self.noise, self.upper, self.score, floor, rng)
        if len(over):
            smooth, upper, sd = values[over], self.upper[over], math.sqrt(floor)
            z = ndtri_exp(log_ndtr((upper - smooth) / sd) - rng.standard_exponential(len(over)))
            values[over] = np.minimum(smooth + sd * z, upper)
        return values.reshape(self.shape)


def sweep(
    gaussian: Gaussian, values: Array, upper: Array, n_reflections: int, rng: np.random.Generator
) -> Array:
    """Move all unseen values. With no reflections this is one Gibbs sweep."""
    trajectory = _Trajectory(gaussian, values, upper, rng)
    for _ in range(n_reflections):
        trajectory.advance()
    return trajectory.finish(rng)


def reflections_to_forget(
    gaussian: Gaussian,
    values: Array,
    upper: Array,
    watched: Mask,
    limit: int,
    rng: np.random.Generator,
) -> int:
    """Count the reflections after which the watched values no longer recede from their start.

    That is when doubling the count adds less than half to the squared distance. The distance is
    weighted by the covariance, which stresses the large scales, since those are the slow ones.
    """
    trajectory = _Trajectory(gaussian, values, upper, rng)
    done, distances = 0, {0: 0.0}
    for count in sorted(n * 2**k for n in (2, 3) for k in range(12)):
        if count > 2 * limit:
            break
        for _ in range(count - done):
            trajectory.advance()
        change = (trajectory.values.reshape(values.shape) - values) * watched
        done, distances[count] = count, float((change * gaussian.covariance(change)).sum())
        if count >= 4 and distances[count] <= 1.5 * distances[count // 2]:
            return count // 2
    return limit
