"""The order of points, and which earlier ones each is conditioned on.

A pool of candidates holds the points that the model makes most correlated with it, and those that
the design puts next to it in space and in time. From the pool, the neighbours are picked one by
one, each the one that most reduces the point's variance given those picked so far. So they lie
upwind, and they pass over a point that only repeats another.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from ..interval import sampling_interval
from ..jit import Array, Indices, inner_kernel, summing_kernel
from ..spectrum import MU_X, MU_Y
from .blocks import alike
from .covariance import BATCH, Points, Rows, Terms, of_batch, of_pairs, workspace
from .search import nearest_before
from .table import STATIC_SD, STATION_SD

_PROBES = 16  # points whose most correlated rows are found by brute force


def number_sites(x: Array, y: Array) -> tuple[Rows, Indices]:
    """Number distinct places from coarse to fine. Return each point's, and a point at each.

    A place comes as early as the largest square of a quadtree in which it is the first.
    """
    _, first, inverse = np.unique(x + 1j * y, return_index=True, return_inverse=True)
    side = max(np.ptp(x), np.ptp(y)) or 1.0
    code = np.zeros(len(first), np.int64)
    for shift, axis in enumerate((x[first], y[first])):
        cell = ((axis - axis.min()) / side * (2**24 - 1)).astype(np.int64)
        for bit in range(24):
            code |= (cell >> bit & 1) << (2 * bit + shift)
    along = np.argsort(code, kind="stable")
    differing = np.r_[2.0**50, code[along][1:] ^ code[along][:-1]]
    coarseness = (np.frexp(differing)[1] + 1) // 2
    shuffled = np.arange(len(along)) * 0.6180339887498949 % 1
    order = along[np.lexsort((shuffled, -coarseness))]
    return np.argsort(order).astype(np.int32)[inverse], first[order]


def _spacings(points: Points, among: Rows) -> tuple[float, float]:
    """Return the spacing of one frame's points, over the time between frames.

    The first is for points that are spread evenly, and the second for these as they cluster.
    """
    x, y, t = points.x[among], points.y[among], points.t[among]
    interval = sampling_interval(t, points.site[among])
    per_frame = len(among) / len(np.unique(np.rint((t - t.min()) / interval)))
    width, height = np.ptp(x), np.ptp(y)
    even = max(math.sqrt(width * height / per_frame), max(width, height) / per_frame)
    places = np.column_stack([x, y])[np.unique(points.site[among], return_index=True)[1]]
    if (rank := min(8, len(places) - 1)) == 0:
        return 1 / interval, 1 / interval
    apart = KDTree(places).query(places[:: len(places) // 500 + 1], k=[rank + 1])[0]
    close = float(np.median(apart)) * math.sqrt(math.pi / rank * len(places) / per_frame)
    return even / interval, close / interval


def most_correlated(terms: Terms, points: Points, among: Rows, row: int, count: int) -> Rows:
    """Return so many of the earlier rows ``among``, by a look at them all."""
    earlier = among[among < row]
    if len(earlier) <= count:
        return earlier
    covariances = np.empty(len(earlier))
    of_pairs(terms, points, earlier, np.full_like(earlier, row), covariances)
    return earlier[np.argpartition(-covariances, count)[:count]]


def _model_speed(terms: Terms, points: Points, among: Rows, wanted: Rows, size: int) -> float:
    """Return the length per unit of time that makes the most correlated rows the nearest.

    It is for the moving field, in the frame that drifts with it. NaN if they are all at one time.
    """
    theta = terms.theta.copy()
    theta[[STATIC_SD, STATION_SD]] = 0.0
    moving = terms._replace(theta=theta)
    distances = 0.0
    lags = 0.0
    for row in wanted[np.linspace(len(wanted) // 8, len(wanted) - 1, _PROBES).astype(int)]:
        best = most_correlated(moving, points, among, row, size)
        lag = points.t[row] - points.t[best]
        east = points.x[row] - points.x[best] - theta[MU_X] * lag
        north = points.y[row] - points.y[best] - theta[MU_Y] * lag
        distances += np.hypot(east, north).sum() / math.sqrt(2)
        lags += np.abs(lag).sum()
    return distances / lags if lags else math.nan


def candidates(terms: Terms, points: Points, among: Rows, wanted: Rows, size: int) -> Rows:
    """Return up to five times ``size`` earlier rows for each wanted one, with repeats and -1."""
    if len(among) <= 4 * size:
        return np.where(among < wanted[:, None], among, np.int32(-1))
    even, close = _spacings(points, among)
    sites = points.site[among]
    coarse = among[sites <= np.quantile(sites, 1 / 8)]
    theta = terms.theta
    still = points.x, points.y
    carried = points.x - theta[MU_X] * points.t, points.y - theta[MU_Y] * points.t
    history = size if theta[STATIC_SD] > 0 else size // 2
    searches = [  # where, the length that a unit of time counts as, among which, and how many
        (carried, 1.5 * close, among, 2 * size),  # the near past, upwind
        (carried, 12 * even, among, size),  # the same time, further off
        (still, 1e-3 * close, among, history),  # the same place, at any time
        (carried, 3 * even, coarse, size // 2),  # the large scales, and other tracks
    ]
    if terms.coefs.size:
        speed = max(_model_speed(terms, points, among, wanted, size), 1e-3 * close)
        if speed < 0.75 * close or speed > 3 * close:  # or else the first search has found them
            searches.append((carried, speed, among, size))
    return np.hstack(
        [
            nearest_before(np.array([*where, speed * points.t]), rows, wanted, max(count, 1))
            for where, speed, rows, count in searches
        ]
    )


def distinct(pools: Rows) -> Rows:
    """Sort each pool, with -1 at its start in place of repeats."""
    pools = np.sort(pools, axis=1)
    pools[:, 1:][pools[:, 1:] == pools[:, :-1]] = -1
    pools.sort(axis=1)
    return pools[:, (pools >= 0).any(axis=0)]


def neighbours(
    terms: Terms, points: Points, groups: list[tuple[Rows, int]], wanted: Rows, count: int
) -> Rows:
    """Return each wanted row's ``count`` neighbours in order, after any -1, and then the row.

    They are from the `candidates` of some groups of rows, each with its size.
    """
    pools = [candidates(terms, points, rows, wanted, size) for rows, size in groups]
    pool = np.column_stack([distinct(np.hstack(pools)), wanted])
    kind, examples = alike(points, pool)
    slots = _pick(terms, points, pool[examples], min(count, pool.shape[1] - 1))[kind]
    chosen = np.where(slots < 0, np.int32(-1), np.take_along_axis(pool, slots, axis=1))
    return np.column_stack([np.sort(chosen, axis=1), wanted])


@inner_kernel
def _of_many(
    terms: Terms, points: Points, first: Rows, second: Rows, work: Array, out: Array
) -> None:
    for start in range(0, len(first), BATCH):
        end = start + BATCH
        of_batch(terms, points, first[start:end], second[start:end], work, out[start:end])


@summing_kernel
def _pick(terms: Terms, points: Points, pools: Rows, count: int) -> Rows:
    """Return positions in each pool, whose last entry is the point itself, by partial Cholesky.

    Given those picked so far, each candidate has a ``variance``, and a ``covariance`` with the
    point. The ``best`` has the greatest ``covariance^2 / variance``, by which the point's variance
    then falls. With ``column`` each one's conditional covariance with it, over its conditional sd,

        variance   = variance - column^2
        covariance = covariance - column covariance[best] / sqrt(variance[best])
    """
    slots, width = np.full((len(pools), count), -1, np.int32), pools.shape[1]
    work, other, factor = workspace(), np.empty(width, np.int32), np.empty((count, width))
    variance, covariance = np.empty(width), np.empty(width)
    for i in range(len(pools)):
        skipped = 0
        while pools[i, skipped] < 0:
            skipped += 1
        pool, size = pools[i, skipped:], width - skipped
        other[:] = pool[-1]
        _of_many(terms, points, pool, pool, work, variance)
        _of_many(terms, points, pool, other[:size], work, covariance)
        for picked in range(count):
            best, most = -1, -1.0
            for k in range(size - 1):
                if variance[k] > terms.floor and covariance[k] ** 2 >= most * variance[k]:
                    best, most = k, covariance[k] ** 2 / variance[k]
            if best < 0:
                break
            slots[i, picked], column, other[:] = skipped + best, factor[picked], pool[best]
            _of_many(terms, points, pool, other[:size], work, column)
            for earlier in range(picked):
                previous, weight = factor[earlier], factor[earlier, best]
                for k in range(size):
                    column[k] -= weight * previous[k]
            scale = 1 / math.sqrt(variance[best])
            explained = covariance[best] * scale
            for k in range(size):
                column[k] *= scale
                variance[k] -= column[k] ** 2
                covariance[k] -= column[k] * explained
            variance[best] = 0.0
    return slots
