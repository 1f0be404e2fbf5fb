"""Estimate a velocity field, from how well it carries each frame onto a later one.

The likelihood is that of the differences along its paths, after a band-pass filter has taken out
the cells' noise and the growth of whole systems. For two frames that are ``gap`` steps apart,
``before`` and ``after`` are their values half a gap back and forward along the path through a cell:

    loglik = -sum over pairs and cells of weight (after - before)^2 / (2 inflation)

``weight`` is one over a local variance, and ``inflation`` allows for correlated errors. The
velocity is a sum of cosines with a Matérn prior about a constant drift. That prior's size maximises
the evidence, so a velocity that does not vary is shrunk to a constant. Gauss-Newton steps go from
coarse filters to fine, and then from short lags to longer ones, which say more of where the field
is going.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ..jit import Array
from .field import VelocityField, cosines
from .peaks import of_frames
from .resampling import Surface, cells_of, filled, traced

_COSINES = 8
_MOST_PAIRS = 24
_SIZES = np.geomspace(0.002, 10, 16)  # of the prior, in cells a step
_RANGE = 0.4  # as a share of the map. A shorter one follows single storms, and forecasts worse
_FASTEST = 0.1  # the prior sd of the constant drift, as a share of the map
_UNKNOWN = 1.0  # cells a step: the error of a drift that is taken as zero, for want of features
_BAND = 3.0  # the ratio of the filter's two widths
_LONGEST_LAG = 3  # steps
_LEAST_MATCH = 0.3  # a lag is of use while the frames correlate so well
_TILE = 16  # cells. The errors of different tiles are taken as independent


class _Match(NamedTuple):
    """The gradient and the curvature in each cell's velocity, and the frames' correlation."""

    gradient: Array  # (2, ny, nx)
    information: Array  # (2, 2, ny, nx)
    correlation: float


class _Frames:
    """Frames through the filter of one width, in cells."""

    def __init__(self, values: Array, steps: Array, width: float) -> None:
        self.values = values
        self.steps = steps
        self.width = width
        self._surfaces: dict[int, Surface] = {}

    def _surface(self, t: int) -> Surface:
        if t not in self._surfaces:
            whole = filled(self.values[t : t + 1])[0]
            gaps = np.isnan(self.values[t])
            band = _blurred(whole, self.width) - _blurred(whole, _BAND * self.width)
            # Small gaps are bridged. Beside an edge or a mask, the filter would make it seem still.
            masked = ndimage.binary_opening(gaps, np.ones((2, 2)))
            reach = min(math.ceil(self.width), min(gaps.shape) // 12)
            beside = ndimage.maximum_filter(masked, 2 * reach + 1, mode="constant", cval=1)
            self._surfaces[t] = Surface(np.where(beside, np.nan, band))
        return self._surfaces[t]

    def _pairs(self, lag: int) -> Iterator[tuple[int, int]]:
        """Pair frames with the earlier ones that are nearest to so many steps before."""
        steps = self.steps
        later = np.arange(1, len(self.steps))
        earlier = np.minimum(np.searchsorted(steps, steps[later] - lag - 0.5), later - 1)
        misses = np.abs(steps[later] - steps[earlier] - lag)
        fit = np.flatnonzero(misses <= misses.min() + 0.5)
        for i in fit[np.unique(np.linspace(0, len(fit) - 1, _MOST_PAIRS).round().astype(int))]:
            yield earlier[i], later[i]

    def match(self, velocity: Array, lag: int) -> _Match:
        """Compare pairs of frames half way along the paths of a velocity field.

        ``slope``, the derivative of ``after - before`` in a cell's velocity, is taken as ``gap``
        times the mean of the two frames' spatial gradients. Summed over pairs,

            gradient    = -sum weight (after - before) slope
            information = share sum weight slope slope'

        where ``share``, at least 0.3, is the part of the squared slopes that both frames have.
        """
        shape = velocity.shape[1:]
        ends = {}
        gradient = np.zeros(velocity.shape)
        information = np.zeros((2, *velocity.shape))
        sums = np.zeros(4)
        for first, second in self._pairs(lag):
            if (gap := self.steps[second] - self.steps[first]) not in ends:
                ends = {
                    gap: [traced(velocity, cells_of(shape), side * gap / 2) for side in (-1, 1)]
                }
            surfaces = zip((first, second), ends[gap], strict=True)
            before, after = (self._surface(t).at(at).reshape(shape) for t, at in surfaces)
            slopes = gap * np.array([np.gradient(before), np.gradient(after)])
            usable = np.isfinite(before + after + slopes.sum(axis=(0, 1)))
            before, after, slopes = (np.where(usable, x, 0.0) for x in (before, after, slopes))
            squares = (after - before) ** 2
            slope = slopes.mean(axis=0)
            if not (total := squares.sum()):
                continue
            # Errors are large where the field is active, as in a storm, and next to none elsewhere.
            near = _blurred(squares, 4 * self.width)
            count = _blurred(1.0 * usable, 4 * self.width)
            weight = 1 / (near / np.maximum(count, 1e-3) + 0.1 * np.vdot(squares, squares) / total)
            gradient -= weight * (after - before) * slope
            information += weight * slope * slope[:, None]
            shared = np.vdot(weight * slopes[0], slopes[1])
            overall = np.vdot(weight * slope, slope)
            sums += shared, overall, 2 * np.vdot(before, after), np.sum(before**2 + after**2)
        # Only the slopes that both frames have tell of the velocity.
        share, correlation = sums[::2] / np.maximum(sums[1::2], 1e-300)
        return _Match(gradient, information * max(share, 0.3), correlation)


def _blurred(frame: Array, width: float) -> Array:
    """Smooth a frame. Three boxes are near enough to a wide Gaussian, at a cost that is fixed."""
    if width < 3:
        return ndimage.gaussian_filter(frame, width)
    for _ in range(3):
        frame = ndimage.uniform_filter(frame, 2 * round(width - 0.5) + 1)
    return frame


def _by_tile(values: Array) -> Array:
    tile = max(min(_TILE, min(values.shape[-2:]) // 6), 1)
    for axis in (-2, -1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], tile), axis)
    return values


class _Posterior:
    """The Gaussian of the cosines' coefficients, shape (2, ky, kx), which each match renews."""

    def __init__(self, shape: tuple[int, ...], drift: Array) -> None:
        ny, nx = shape
        self.rows, self._ky = cosines(min(_COSINES, ny), ny)
        self.columns, self._kx = cosines(min(_COSINES, nx), nx)
        self.shape = shape
        self.coefs = np.zeros((2, len(self._ky), len(self._kx)))
        self.coefs[:, 0, 0] = drift
        self.root = np.eye(self.coefs.size)

    @property
    def velocity(self) -> Array:
        return self.rows @ self.coefs @ self.columns.T

    def _prior(self, size: float) -> Array:
        """Return the coefficients' variances, if the velocity varies by so many cells a step.

        They fall as ``(1 + |k|^2 range^2)^-3``. The constant has a wide prior of fixed size.
        """
        squares = np.add.outer(self._ky**2, self._kx**2) * (_RANGE * max(self.shape)) ** 2
        variances = (1 + squares) ** -3.0
        variances *= 4 * size**2 / variances.ravel()[1:].sum()
        variances[0, 0] = (_FASTEST * max(self.shape)) ** 2
        return np.tile(variances.ravel(), 2)

    def _solve(self, curvature: Array, target: Array) -> None:
        """Set the posterior, under the size of prior that has the greatest evidence.

        For prior ``variances``, and up to a constant in the last line,

            root' root     = curvature + diag(1 / variances)
            mean           = (root' root)^-1 target
            2 log evidence = mean . target - log |root' root| - sum log(variances)
        """

        def under(variances: Array) -> tuple[float, Array, Array]:
            root = linalg.cholesky(curvature + np.diag(1 / variances), check_finite=False)
            mean = linalg.cho_solve((root, False), target, check_finite=False)
            return mean @ target - np.log(root.diagonal() ** 2 * variances).sum(), mean, root

        fits = (under(self._prior(size)) for size in _SIZES)
        _, mean, self.root = max(fits, key=lambda fit: fit[0])
        self.coefs = mean.reshape(self.coefs.shape)

    def update(self, match: _Match, inflation: float) -> float:
        """Take a Gauss-Newton step, with the variances times an ``inflation``. Return the next one.

        With ``B`` the cosines at the cells, ``curvature = B' information B`` and
        ``target = B' gradient + curvature coefs``. The gradient that is ``left`` after the step is
        summed over tiles. The next inflation is the squares of those sums, over what the
        information predicts for independent cells, and is at least 1.
        """
        yy, xx = (
            np.einsum("ia,ib->iab", f, f).reshape(len(f), -1) for f in (self.rows, self.columns)
        )
        _, ky, kx = self.coefs.shape
        size = self.coefs.size
        before = self.velocity
        blocks = (yy.T @ match.information @ xx).reshape(2, 2, ky, ky, kx, kx)
        curvature = blocks.transpose(0, 2, 4, 1, 3, 5).reshape(size, size)
        target = (
            self.rows.T @ match.gradient @ self.columns
        ).ravel() + curvature @ self.coefs.ravel()
        self._solve(curvature / inflation, target / inflation)
        left = match.gradient - np.einsum(
            "abyx,byx->ayx", match.information, self.velocity - before
        )
        tiles = _by_tile(left)
        sizes = _by_tile(np.trace(match.information)) + 1e-150
        # The step has taken up some of the tiles' errors: as many as it has degrees of freedom.
        fitted = np.trace(linalg.cho_solve((self.root, False), curvature)) / inflation
        free = max(1 - fitted * np.sum(sizes**2) / (2 * sizes.sum() ** 2), 0.2)
        return max(float(np.sum(tiles**2) / sizes.sum() / free), 1.0)

    def velocity_field(self, match: _Match) -> VelocityField:
        factor = linalg.solve_triangular(self.root, np.eye(len(self.root))).T
        weights = np.trace(match.information) + 1e-300
        return VelocityField.of(
            self.velocity, weights, factor=factor.reshape(-1, *self.coefs.shape)
        )


def estimate(values: Array, steps: Array) -> VelocityField:
    """Return the velocity field of frames (T, ny, nx), with NaN in gaps, at ascending steps."""
    used = ~np.isnan(values).all(axis=(1, 2))
    values, steps = values[used], steps[used]
    shape = values.shape[1:]
    halvings = max(round(math.log2(min(shape) / 32)), 1)
    levels = (_Frames(values, steps, 2.0**power) for power in range(halvings, -1, -1))
    coarse = next(levels)
    drifts = of_frames(values, steps, False)
    tried = [coarse.match(drift[:, None, None] + np.zeros(shape), 1) for drift in drifts]
    best = int(np.argmax([match.correlation for match in tried]))
    posterior = _Posterior(shape, drifts[best])
    inflation = posterior.update(tried[best], 8 * coarse.width**2)
    inflation = posterior.update(coarse.match(posterior.velocity, 1), inflation)
    for frames in levels:
        match = frames.match(posterior.velocity, 1)
        inflation = posterior.update(match, inflation)
    lag = 1
    longest = min(_LONGEST_LAG, (steps[-1] - steps[0] + 1) / 2)
    while lag + 1 <= longest:
        match = frames.match(posterior.velocity, lag + 1)
        if match.correlation < _LEAST_MATCH:
            break
        lag = lag + 1
        inflation = posterior.update(match, inflation)
    for _ in range(3):
        match = frames.match(posterior.velocity, lag)
        inflation = posterior.update(match, inflation)
    if coarse.match(posterior.velocity, 1).correlation < _LEAST_MATCH:  # nothing could be followed
        unknown = np.eye(2).reshape(2, 2, 1, 1) * _UNKNOWN
        return VelocityField.of(np.zeros((2, *shape)), np.ones(shape), factor=unknown)
    return posterior.velocity_field(match)
