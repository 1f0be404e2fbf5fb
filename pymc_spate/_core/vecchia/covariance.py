"""The covariance of pairs of points, and its gradient.

For points ``a`` and ``b`` that are ``h`` apart in space and ``lag`` in time, it is the sum of

    table(|lag|, |p|, |q|)                    the moving field, from a `Table`
    static_sd^2 exp(-2 |h| / static_range)    the static field
    station_sd^2                              if they are at the same station
    sqrt(tau2^2 + least_noise^2)              if a is b: the nugget

where ``p`` and ``q`` are the components of ``h - mu lag`` along and across the direction ``alpha``.
Some terms may be absent. A point that is not noisy has ``tau2 = 0``.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import Array, exp_expm1, inlined, inner_kernel, kernel, log
from ..lanes import Vector, lane, loader, store
from ..spectrum import ALPHA, MU_X, MU_Y, SIGMA2, TAU2, ZETA
from .table import NAMES, STATIC_RANGE, STATIC_SD, STATION_SD, Table

Rows = NDArray[np.int32]

# The least nugget, as a share of the moving field's variance. With less, the table's error could
# make the covariance of close points indefinite. The two add in quadrature.
LEAST_NOISE = 1e-4
# With no moving field, about this share of the static one's variance keeps a place's times apart.
_TRACE = 1e-6
BATCH = 256  # pairs that go through each stage together
_load = loader(4)


class Points(NamedTuple):
    """Places and times, in the order in which each is conditioned on earlier ones."""

    x: Array
    y: Array
    t: Array
    site: Rows  # the same for the same place
    n_noisy: int  # how many of the first points have noise
    n_stations: int  # how many of the first sites have an effect


class Terms(NamedTuple):
    """A covariance function, as the kernels take it."""

    theta: Array  # the values of `NAMES`, with zero for the size of any term that is absent
    coefs: Array  # empty if nothing moves
    scales: Array  # the table's inner length and brief time, and one over each of its three steps
    least_noise: float
    floor: float  # a conditional variance below this is rounding


class Covariance:
    """Some of the model's terms: the ``moving`` field with the nugget, and the ``static`` ones."""

    def __init__(self, theta: Array, moving: bool = True, static: bool = True) -> None:
        theta = theta.copy()
        theta[SIGMA2] = theta[SIGMA2] or _TRACE * theta[ZETA] * theta[STATIC_SD] ** 2
        self.table = Table(theta.copy()) if moving else None
        theta[[STATIC_SD, STATION_SD]] *= static
        coefs = np.empty((0, 0, 0))
        scales = np.empty(0)
        least = 0.0
        table = self.table
        if table is not None:
            along, across = table.axes
            steps = table.lag_step, along.step, across.step
            coefs = table.coefs
            scales = np.array([table.inner, table.brief, *1 / np.array(steps)])
            least = LEAST_NOISE * table.variance
        self.terms = Terms(theta, coefs, scales, least, least / 4 + 1e-10 * theta[STATIC_SD] ** 2)

    @property
    def sd(self) -> float:
        """The standard deviation of the terms other than the nugget."""
        static = self.terms.theta[[STATIC_SD, STATION_SD]]
        return math.sqrt(self.terms.least_noise / LEAST_NOISE + static @ static)

    def pull_back(self, points: Points, first: Rows, second: Rows, d_values: Array) -> Array:
        """Turn a gradient in the covariances of pairs into one in the values of `NAMES`."""
        d_theta = np.zeros(len(NAMES))
        d_coefs = np.zeros(self.terms.coefs.shape)
        _pull_back(self.terms, points, first, second, d_values, d_theta, d_coefs)
        if self.table is not None:
            self.table.pull_back(d_coefs, d_theta)
        return d_theta


@kernel
def workspace() -> Array:
    """Return room for a batch: x, y and lag between its points, then what the stages add."""
    return np.empty((9, BATCH))


@inner_kernel
def _separate(points: Points, first: Rows, second: Rows, work: Array) -> None:
    x, y, t = points.x, points.y, points.t
    for k in range(len(first)):
        a, b = first[k], second[k]
        work[0, k], work[1, k], work[2, k] = x[a] - x[b], y[a] - y[b], t[a] - t[b]


@inlined
def _knot(distance: float, per_step: float, count: int) -> float:
    return min(log(abs(distance) + math.sqrt(1 + distance**2)) * per_step, count - 3.000001)


@inner_kernel
def _locate(terms: Terms, count: int, work: Array) -> None:
    """Write ``p`` and ``q`` in inner lengths, then the position among each axis's knots."""
    theta, (inner, brief, per_lag, per_p, per_q) = terms.theta, terms.scales
    cos, sin = math.cos(theta[ALPHA]) / inner, math.sin(theta[ALPHA]) / inner
    mu_x, mu_y, (n_lag, n_p, n_q) = theta[MU_X], theta[MU_Y], terms.coefs.shape
    dx, dy, lag, p, q = work[0], work[1], work[2], work[3], work[4]
    at_lag, at_p, at_q = work[5], work[6], work[7]
    for k in range(count):
        east, north = dx[k] - mu_x * lag[k], dy[k] - mu_y * lag[k]
        p[k], q[k] = cos * east + sin * north, cos * north - sin * east
    for k in range(count):
        at_lag[k] = min(log(1 + abs(lag[k]) / brief) * per_lag, n_lag - 3.000001)
    for k in range(count):
        at_p[k] = _knot(p[k], per_p, n_p)
    for k in range(count):
        at_q[k] = _knot(q[k], per_q, n_q)


# The four cubic B-splines that are not zero between two knots: their coefficients, by power.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@inlined
def _taps(at: float) -> tuple[int, Vector, Vector]:
    """Return the first spline that counts at a position, and the values and slopes of the four."""
    first = int(at)
    u, linear, square, cube = at - first, _load(_POWERS, 4), _load(_POWERS, 8), _load(_POWERS, 12)
    values = ((cube * u + square) * u + linear) * u + _load(_POWERS, 0)
    return first, values, (cube * (1.5 * u) + square) * (2.0 * u) + linear


@inlined
def _total(four: Vector) -> float:
    return (lane(four, 0) + lane(four, 1)) + (lane(four, 2) + lane(four, 3))


@inlined
def _blend(coefs: Array, start: int, stride: int, weights: Vector) -> Vector:
    near = _load(coefs, start) * lane(weights, 0) + _load(coefs, start + stride) * lane(weights, 1)
    far = _load(coefs, start + 2 * stride) * lane(weights, 2)
    return near + (far + _load(coefs, start + 3 * stride) * lane(weights, 3))


@inner_kernel
def _fading(theta: Array, count: int, work: Array) -> None:
    """Write the static field's correlation to the last row."""
    dx, dy, out, rate = work[0], work[1], work[8], -2.0 / theta[STATIC_RANGE]
    for k in range(count):
        out[k] = exp_expm1(max(rate * math.sqrt(dx[k] ** 2 + dy[k] ** 2), -80.0))[0]


@inner_kernel
def of_batch(
    terms: Terms, points: Points, first: Rows, second: Rows, work: Array, out: Array
) -> None:
    """Write the covariances of at most `BATCH` pairs."""
    theta, coefs, count = terms.theta, terms.coefs, len(first)
    _separate(points, first, second, work)
    out[:count] = 0.0
    if coefs.size:
        _locate(terms, count, work)
        _, n_p, n_q = coefs.shape
        for k in range(count):
            (h, by_lag, _), (i, by_p, _) = _taps(work[5, k]), _taps(work[6, k])
            j, by_q, _ = _taps(work[7, k])
            start = (h * n_p + i) * n_q + j
            line = _blend(coefs, start, n_p * n_q, by_lag) * lane(by_p, 0)
            for step in range(1, 4):
                line += _blend(coefs, start + step * n_q, n_p * n_q, by_lag) * lane(by_p, step)
            out[k] = _total(line * by_q)
    if theta[STATIC_SD] > 0:
        _fading(theta, count, work)
        for k in range(count):
            out[k] += theta[STATIC_SD] ** 2 * work[8, k]
    noise = math.hypot(theta[TAU2], terms.least_noise)
    for k in range(count):
        a, b = first[k], second[k]
        if a == b:
            out[k] += noise if a < points.n_noisy else terms.least_noise
        if points.site[a] == points.site[b] < points.n_stations:
            out[k] += theta[STATION_SD] ** 2


@kernel
def of_pairs(terms: Terms, points: Points, first: Rows, second: Rows, out: Array) -> None:
    """Write the covariances of any number of pairs."""
    work = workspace()
    for start in range(0, len(first), BATCH):
        end = start + BATCH
        of_batch(terms, points, first[start:end], second[start:end], work, out[start:end])


@inner_kernel
def _moving_back(terms: Terms, work: Array, d: Array, d_theta: Array, d_coefs: Array) -> None:
    """Add to the gradients in the table, and in the angle and drift by which it is read."""
    theta, coefs, (inner, _, _, per_p, per_q) = terms.theta, terms.coefs, terms.scales
    _, n_p, n_q = coefs.shape
    _locate(terms, len(d), work)
    d_alpha = d_along = d_across = 0.0
    for k in range(len(d)):
        (h, by_lag, _), (i, by_p, slopes_p) = _taps(work[5, k]), _taps(work[6, k])
        j, by_q, slopes_q = _taps(work[7, k])
        line = slope = by_q * 0.0
        for step in range(4):
            start = (h * n_p + i + step) * n_q + j
            blended = _blend(coefs, start, n_p * n_q, by_lag)
            line, slope = line + blended * lane(by_p, step), slope + blended * lane(slopes_p, step)
            share = by_q * (d[k] * lane(by_p, step))
            for later in range(4):
                at = start + later * n_p * n_q
                store(d_coefs, at, _load(d_coefs, at) + share * lane(by_lag, later))
        p, q = work[3, k], work[4, k]
        d_p = d[k] * _total(slope * by_q) * math.copysign(per_p / math.sqrt(1 + p * p), p)
        d_q = d[k] * _total(line * slopes_q) * math.copysign(per_q / math.sqrt(1 + q * q), q)
        d_alpha += d_p * q - d_q * p
        d_along, d_across = d_along - d_p * work[2, k], d_across - d_q * work[2, k]
    cos, sin = math.cos(theta[ALPHA]) / inner, math.sin(theta[ALPHA]) / inner
    d_theta[ALPHA] += d_alpha
    d_theta[MU_X] += cos * d_along - sin * d_across
    d_theta[MU_Y] += sin * d_along + cos * d_across


@kernel
def _pull_back(
    terms: Terms,
    points: Points,
    first: Rows,
    second: Rows,
    d_values: Array,
    d_theta: Array,
    d_coefs: Array,
) -> None:
    """Add to ``d_theta`` and ``d_coefs``: the adjoint of `of_pairs`."""
    theta, work, d_moving = terms.theta, workspace(), np.empty(BATCH)
    sd, reach, least = theta[STATIC_SD], theta[STATIC_RANGE], terms.least_noise
    for start in range(0, len(first), BATCH):
        count = min(BATCH, len(first) - start)
        _separate(points, first[start : start + count], second[start : start + count], work)
        for k in range(count):
            a, b, d = first[start + k], second[start + k], d_values[start + k]
            d_moving[k] = d
            if a == b and least > 0:
                tau2 = theta[TAU2] if a < points.n_noisy else 0.0
                d_theta[TAU2] += d * tau2 / math.hypot(tau2, least)
                d_moving[k] += d * LEAST_NOISE * least / math.hypot(tau2, least)
            if points.site[a] == points.site[b] < points.n_stations:
                d_theta[STATION_SD] += 2 * theta[STATION_SD] * d
        if terms.coefs.size:
            _moving_back(terms, work, d_moving[:count], d_theta, d_coefs)
        if sd > 0:
            _fading(theta, count, work)
            d_size = d_reach = 0.0
            for k in range(count):
                d_size += d_values[start + k] * work[8, k]
                d_reach += (
                    d_values[start + k] * work[8, k] * math.sqrt(work[0, k] ** 2 + work[1, k] ** 2)
                )
            d_theta[STATIC_SD] += 2 * sd * d_size
            d_theta[STATIC_RANGE] += 2 * (sd / reach) ** 2 * d_reach
