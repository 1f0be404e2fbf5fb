"""Draw the unseen values of a Gaussian layer: gaps, padding and censored cells.

``upper`` says what is known of each value: minus infinity if it is seen, infinity if it is
missing, and its bound if it is censored. Both moves leave the exact conditional invariant.

`redraw` is an independent draw of the missing values, by conjugate gradients.

`sweep` also moves censored values. It splits the values into a smooth part and white noise, and
reflects each in turn through its conditional mean. Drawing each in turn would diffuse, and need
``n * n`` sweeps to go where ``n`` reflections do. The noise takes all the variance that the
spectrum's floor allows, so the moves do not stall when ``tau2`` is small. Reflections keep each
mode's energy, so they forget at most half of a squared value. A sweep therefore has *legs*, with
fresh noise between them.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..jit import Array, Mask, inner_kernel
from ..likelihood import KalmanGaussian, SpectralGaussian
from . import bands
from .products import GridProducts, products_of
from .taper import Taper

# The solver stops this near the solution. The distance is over all cells together, in conditional
# standard deviations.
TOLERANCE = 0.03
MAX_ITERATIONS = 5000
# Once the moves have shrunk by this factor, the residual is taken afresh in double precision.
_REFRESH = 1e-7
Preconditioner = Taper | bands.Bands


class SolverError(RuntimeError):
    """The conditional distribution of missing cells or of predictions could not be solved for."""


@inner_kernel
def _turn(direction: Array, keep: float, smoothed: Array) -> None:
    for i in range(len(direction)):
        direction[i] = keep * direction[i] + smoothed[i]


@inner_kernel
def _advance(
    solution: Array, direction: Array, residual: Array, change: Array, length: float, inside: Array
) -> None:
    for i in range(len(solution)):
        solution[i] += length * direction[i]
        residual[i] += length * inside[i] * change[i]


def _left(moves: list[float]) -> float:
    """Return a generous guess of the squared distance still to go, from the iterations' own."""
    if len(moves) >= 4 and (rate := max(b / a for a, b in pairwise(moves[-4:]))) < 0.25:
        return 3 * rate * moves[-1]
    return sum(moves[-max(2, len(moves) // 10) :])


def krige(
    gaussian: SpectralGaussian,
    values: Array,
    missing: Mask,
    preconditioner: Preconditioner | None = None,
    tolerance: float = TOLERANCE,
    limit: int | None = None,
) -> tuple[Array, int]:
    """Replace the missing values by their conditional mean, starting from what they hold.

    Returns the values and the number of iterations.
    """
    products, solution = GridProducts(gaussian, values.shape), values.copy()
    precondition, number = (preconditioner or Taper.of(missing)).on(products), products.dtype
    inside = products.inward(missing, scale=1.0).ravel()

    def true_residual() -> Array:
        if number is np.float64:
            return products.score(products.inward(solution)) * inside.reshape(products.shape)
        return products.inward(gaussian.score(solution) * missing, scale=products.sd)

    residual, previous, moves, fresh = true_residual(), 1.0, [], 0
    direction, correction = products.inward(np.zeros(1)), products.inward(np.zeros(1))
    for iteration in range(1, (limit or MAX_ITERATIONS) + 1):
        smoothed = precondition(residual)
        size = float(np.vdot(smoothed, residual))
        if size == 0:
            return solution + products.outward(correction), iteration
        if not 0 < size < math.inf:
            break
        _turn(direction.ravel(), number(size / previous), smoothed.ravel())
        change = products.score(direction)
        length, previous = -size / float(np.vdot(change, direction)), size
        flat = (own.ravel() for own in (correction, direction, residual, change))
        _advance(*flat, number(length), inside)
        moves.append(abs(length) * size)
        if moves[-1] < _REFRESH * sum(moves[fresh:]):
            solution += products.outward(correction)
            residual, correction[:], fresh = true_residual(), 0.0, iteration
        elif _left(moves) < tolerance**2:
            return solution + products.outward(correction), iteration
    raise SolverError(
        f"The solver for the missing cells did not converge in {iteration} iterations, so "
        "there is no exact draw. The field is too smooth for its noise: fix a larger tau2, or "
        "use a smaller nu, a coarser grid or less padding."
    )


def choose(gaussian: SpectralGaussian, missing: Mask) -> Preconditioner:
    """Return the taper, unless bands apply and a trial solve with it takes longer than theirs."""
    frames, taper = missing[gaussian.likelihood.seen], Taper.of(missing)
    count = int(frames[0].sum())
    if not (0 < count <= bands.MAX_CELLS and (frames == frames[0]).all()):
        return taper
    trial = np.where(missing, 0.0, gaussian.draw(np.random.default_rng(0)))
    limit = math.ceil(12 * bands.iteration_cost(count, missing.shape) / taper.cost)
    try:
        krige(gaussian, trial, missing, taper, limit=limit)
    except SolverError:
        with suppress(np.linalg.LinAlgError):
            return bands.Bands.of(gaussian, missing)
    return taper


def redraw(
    gaussian: SpectralGaussian,
    values: Array,
    missing: Mask,
    rng: np.random.Generator,
    preconditioner: Preconditioner | None = None,
    tolerance: float = TOLERANCE,
) -> tuple[Array, int]:
    """Draw the missing values given all the others; also return the solver's iterations."""
    free = gaussian.draw(rng)
    correction, iterations = krige(gaussian, values - free, missing, preconditioner, tolerance)
    return np.where(missing, free + correction, values), iterations


@inner_kernel
def _reflect(values: Array, noise: Array, upper: Array, score: Array) -> None:
    """Reflect each unseen value in its smooth part unless that crosses its bound.

    Before that, the noise is reflected in its own conditional mean, which is minus the score.
    """
    for i in range(len(values)):
        own = -(score[i] + score[i] + noise[i])
        mirrored = values[i] - (own + own)
        allowed = mirrored <= upper[i]
        values[i], noise[i] = (mirrored if allowed else values[i]), (-own if allowed else own)


@inner_kernel
def _refresh(values: Array, noise: Array, upper: Array, score: Array, fresh: Array) -> None:
    """Give each value new noise. Where that would cross its bound, give it none, and mark it."""
    for i in range(len(values)):
        smooth = values[i] + score[i] + score[i] + noise[i]
        is_over = smooth + fresh[i] > upper[i] > -np.inf
        values[i], fresh[i] = (smooth if is_over else smooth + fresh[i]), is_over


@inner_kernel
def _renew(values: Array, noise: Array, upper: Array, score: Array, fresh: Array) -> None:
    """As `_reflect`, with a proposal of fresh noise in place of the mirror image."""
    for i in range(len(values)):
        own = -(score[i] + score[i] + noise[i])
        moved = values[i] - own + fresh[i]
        allowed = moved <= upper[i]
        values[i], noise[i] = (moved if allowed else values[i]), (fresh[i] if allowed else own)


class _Trajectory:
    """A draw of the noise given the values, followed by any number of reflections."""

    def __init__(
        self, gaussian: KalmanGaussian, values: Array, upper: Array, rng: np.random.Generator
    ) -> None:
        self.products = products = products_of(gaussian, values.shape)
        self.values, self.upper = products.inward(values), products.inward(upper, -np.inf).ravel()
        noise = products.white(rng)
        rest = self.values - noise
        rest -= products.smooth(rng)
        noise -= products.score(rest)
        # With this score, the first reflection leaves the noise be.
        self.noise, self.score = noise.ravel(), np.negative(noise, out=rest).ravel()

    def advance(self) -> None:
        _reflect(self.values.ravel(), self.noise, self.upper, self.score)
        self.score = self.products.score(self.values).ravel()

    def renew(self, rng: np.random.Generator) -> None:
        fresh = self.products.white(rng).ravel()
        _renew(self.values.ravel(), self.noise, self.upper, self.score, fresh)
        self.score = self.products.score(self.values).ravel()

    def finish(self, rng: np.random.Generator) -> Array:
        """Give the unseen values fresh noise, within their bounds. The seen ones are spoilt."""
        values, fresh = self.values.ravel(), self.products.white(rng).ravel()
        _refresh(values, self.noise, self.upper, self.score, fresh)
        if len(over := (fresh > 0).nonzero()[0]):
            room = np.subtract(self.upper[over], values[over], dtype=float)
            values[over] += ndtri_exp(log_ndtr(room) - rng.standard_exponential(len(over)))
        return self.products.outward(self.values)


def sweep(
    gaussian: KalmanGaussian,
    values: Array,
    upper: Array,
    legs: Sequence[int],
    rng: np.random.Generator,
) -> Array:
    """Move all unseen values, by so many reflections in each leg. None makes a Gibbs sweep."""
    trajectory = _Trajectory(gaussian, values, upper, rng)
    for leg, count in enumerate(legs):
        if leg:
            trajectory.renew(rng)
        for _ in range(count):
            trajectory.advance()
    moved = trajectory.finish(rng)
    np.minimum(moved, upper, out=moved)  # which rounding may have crossed
    np.copyto(moved, values, where=upper == -np.inf)
    return moved


def relaxations_to_forget(
    gaussian: KalmanGaussian,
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
    products, start = trajectory.products, trajectory.values.copy()
    done, distances, weights = 0, {0: 0.0}, products.inward(watched, scale=1.0)
    for count in sorted(n * 2**k for n in (2, 3) for k in range(12)):
        if count > 2 * limit:
            break
        for _ in range(count - done):
            trajectory.advance()
        change, trajectory.score = (trajectory.values - start) * weights, trajectory.score.copy()
        done, distances[count] = count, float(np.vdot(change, products.covariance(change)))
        if count >= 4 and distances[count] <= 1.5 * distances[count // 2]:
            return count // 2
    return limit
