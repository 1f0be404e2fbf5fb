"""Impute the values of a Gaussian layer that are not observed: gaps, padding and censored cells.

``upper`` says what is known of each value: minus infinity if it is observed, infinity if it is
missing, and its bound if it is censored. Both moves leave the exact conditional invariant. Below,
``Q`` is the precision of the values, with the nugget, and ``score = -Q values``.

`redraw` is an independent draw of the missing values, by conjugate gradients.

`sweep` also moves censored values. In units in which the spectrum's floor is one, it splits them as

    values = smooth + noise,    noise ~ N(0, I),    smooth ~ N(0, Q^-1 - I)

so that ``noise | values ~ N(Q values, I - Q)``. An over-relaxation step (Adler, 1981) takes a
variable to the opposite side of its conditional mean, first the noise and then the values:

    noise           = 2 Q values - noise
    (values, noise) = (values - 2 noise, -noise)    wherever that stays at or under upper

Drawing each in turn would diffuse, and need ``n * n`` sweeps to go where ``n`` such steps do. The
noise takes all the variance that the floor allows, so the moves do not stall when the nugget is
small. The steps keep each mode's energy, so they forget at most half of a squared value. A sweep
therefore has *legs*, with fresh noise between them.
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
    """Return a generous guess of the squared distance still to go, from the squared moves."""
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

    With ``m`` the missing cells and ``o`` the others, this solves ``Q_mm x_m = -Q_mo x_o`` by
    preconditioned conjugate gradients. The ``residual`` is the score at the missing cells, and

        smoothed  = precondition(residual)
        size      = smoothed . residual
        direction = smoothed + direction size / previous
        length    = size / (direction' Q direction)
        x_m       = x_m + length direction
        residual  = residual - length Q_mm direction

    A move's squared length in the norm of ``Q_mm`` is ``length size``. The squared error is the sum
    of all those still to come.

    Returns the values, shape (T, ny, nx), and the number of iterations.
    """
    products = GridProducts(gaussian, values.shape)
    solution = values.copy()
    precondition = (preconditioner or Taper.of(missing)).on(products)
    number = products.dtype
    inside = products.inward(missing, scale=1.0).ravel()

    def true_residual() -> Array:
        if number is np.float64:
            return products.score(products.inward(solution)) * inside.reshape(products.shape)
        return products.inward(gaussian.score(solution) * missing, scale=products.sd)

    residual = true_residual()
    previous = 1.0
    moves = []
    fresh = 0
    direction = products.inward(np.zeros(1))
    correction = products.inward(np.zeros(1))
    for iteration in range(1, (limit or MAX_ITERATIONS) + 1):
        smoothed = precondition(residual)
        size = float(np.vdot(smoothed, residual))
        if size == 0:
            return solution + products.outward(correction), iteration
        if not 0 < size < math.inf:
            break
        _turn(direction.ravel(), number(size / previous), smoothed.ravel())
        change = products.score(direction)
        length = -size / float(np.vdot(change, direction))
        previous = size
        _advance(
            correction.ravel(),
            direction.ravel(),
            residual.ravel(),
            change.ravel(),
            number(length),
            inside,
        )
        moves.append(abs(length) * size)
        if moves[-1] < _REFRESH * sum(moves[fresh:]):
            solution += products.outward(correction)
            residual = true_residual()
            correction[:] = 0.0
            fresh = iteration
        elif _left(moves) < tolerance**2:
            return solution + products.outward(correction), iteration
    raise SolverError(
        f"The solver for the missing cells did not converge in {iteration} iterations, so "
        "there is no exact draw. The field is too smooth for its noise: fix a larger tau2, or "
        "use a smaller nu, a coarser grid or less padding."
    )


def choose(gaussian: SpectralGaussian, missing: Mask) -> Preconditioner:
    """Return the taper, unless bands apply and a trial solve with it takes longer than theirs."""
    frames = missing[gaussian.likelihood.seen]
    taper = Taper.of(missing)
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
    """Draw the missing values given all the others; also return the solver's iterations.

    By Matheron's rule, that is a ``free`` draw plus the conditional mean for ``values - free``.
    """
    free = gaussian.draw(rng)
    correction, iterations = krige(gaussian, values - free, missing, preconditioner, tolerance)
    return np.where(missing, free + correction, values), iterations


@inner_kernel
def _over_relax(values: Array, noise: Array, upper: Array, score: Array) -> None:
    """Take an over-relaxation step: of the noise, and then of each imputed value.

    The noise's conditional mean is minus the score, and a value's is its smooth part. A value that
    would cross its bound stays.
    """
    for i in range(len(values)):
        relaxed = -(score[i] + score[i] + noise[i])
        mirrored = values[i] - (relaxed + relaxed)
        allowed = mirrored <= upper[i]
        values[i], noise[i] = (
            (mirrored if allowed else values[i]),
            (-relaxed if allowed else relaxed),
        )


@inner_kernel
def _refresh(values: Array, noise: Array, upper: Array, score: Array, fresh: Array) -> None:
    """Give each value new noise. Where that would cross its bound, give it none, and mark it."""
    for i in range(len(values)):
        smooth = values[i] + score[i] + score[i] + noise[i]
        is_over = smooth + fresh[i] > upper[i] > -np.inf
        values[i], fresh[i] = (smooth if is_over else smooth + fresh[i]), is_over


@inner_kernel
def _renew(values: Array, noise: Array, upper: Array, score: Array, fresh: Array) -> None:
    """As `_over_relax`, with a proposal of fresh noise in place of the mirror image."""
    for i in range(len(values)):
        relaxed = -(score[i] + score[i] + noise[i])
        moved = values[i] - relaxed + fresh[i]
        allowed = moved <= upper[i]
        values[i], noise[i] = (moved if allowed else values[i]), (fresh[i] if allowed else relaxed)


class _Trajectory:
    """A draw of the noise given the values, followed by any number of over-relaxation steps."""

    def __init__(
        self, gaussian: KalmanGaussian, values: Array, upper: Array, rng: np.random.Generator
    ) -> None:
        products = products_of(gaussian, values.shape)
        self.products = products
        self.values = products.inward(values)
        self.upper = products.inward(upper, -np.inf).ravel()
        # Matheron's rule: a free draw of the noise gains Q (values - noise - smooth).
        noise = products.white(rng)
        residual = self.values - noise
        residual -= products.smooth(rng)
        noise -= products.score(residual)
        # With this score, the first over-relaxation step leaves the noise be.
        self.noise = noise.ravel()
        self.score = np.negative(noise, out=residual).ravel()

    def advance(self) -> None:
        _over_relax(self.values.ravel(), self.noise, self.upper, self.score)
        self.score = self.products.score(self.values).ravel()

    def renew(self, rng: np.random.Generator) -> None:
        fresh = self.products.white(rng).ravel()
        _renew(self.values.ravel(), self.noise, self.upper, self.score, fresh)
        self.score = self.products.score(self.values).ravel()

    def finish(self, rng: np.random.Generator) -> Array:
        """Give the imputed values fresh noise, within their bounds. Observed ones are spoilt."""
        values = self.values.ravel()
        fresh = self.products.white(rng).ravel()
        _refresh(values, self.noise, self.upper, self.score, fresh)
        # A truncated normal, by inversion, for the values whose first proposal crossed its bound.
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
    """Move all imputed values, by so many over-relaxation steps in each leg.

    With no steps, it is a Gibbs sweep.
    """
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
    """Count the over-relaxation steps after which the watched values stop leaving their start.

    That is when doubling the count adds less than half to the squared distance. The distance is
    weighted by the covariance, which stresses the large scales, since those are the slow ones.
    """
    trajectory = _Trajectory(gaussian, values, upper, rng)
    products = trajectory.products
    start = trajectory.values.copy()
    done = 0
    distances = {0: 0.0}
    weights = products.inward(watched, scale=1.0)
    for count in sorted(n * 2**k for n in (2, 3) for k in range(12)):
        if count > 2 * limit:
            break
        for _ in range(count - done):
            trajectory.advance()
        change = (trajectory.values - start) * weights
        trajectory.score = trajectory.score.copy()
        done = count
        distances[count] = float(np.vdot(change, products.covariance(change)))
        if count >= 4 and distances[count] <= 1.5 * distances[count // 2]:
            return count // 2
    return limit
