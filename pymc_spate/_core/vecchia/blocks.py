"""Each point with its neighbours is a *block*, whose small covariance matrix gives its weights.

The weights times the block's values are the point's error given its neighbours, in standard
deviations. With ``K = L L'`` the block's covariance, and ``e`` the unit vector of the point, which
is last, the weights are

    g = L'^-1 e = K^-1 e / sqrt(e' K^-1 e)

So the last weight is one over the point's conditional standard deviation. Together they are the
rows of a sparse inverse Cholesky factor ``U`` (Vecchia, 1988).

Fixed stations repeat their blocks at every time. So blocks of one *kind* share their weights, and
each distinct separation in space and time has its covariance computed once.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import Array, Indices, inlined, inner_kernel, kernel, scratch
from ..lanes import loader, store
from .covariance import Covariance, Points, Rows, of_pairs

WIDTH = 16  # matrices that are factorised side by side
_ZERO, _ONE, _CONSTANTS = 0, 1, 2  # the covariances of the slots that a short block leaves empty
_RESOLUTION = 1e12  # separations that agree to one part in so many of the map's size are the same
_load = loader(WIDTH)


class Blocks(NamedTuple):
    """Blocks of ``m + 1`` rows. The point is the last, and also fills any empty slot."""

    members: Rows  # (block, m + 1)
    kind: Rows  # (block,)
    examples: Indices  # (kind,) a block of each
    counts: Array  # (kind,) how many blocks are of it
    entries: Rows  # (kind / WIDTH, lower triangle * WIDTH) the pair of each matrix element
    first: Rows  # (pair,)
    second: Rows


def make_blocks(points: Points, members: Rows) -> Blocks:
    """Find what blocks share. ``members`` has -1 in its empty slots."""
    kind, examples = alike(points, members)
    entries, first, second = _pairs(points, members[examples])
    filled = np.where(members < 0, members[:, -1:], members)
    return Blocks(filled, kind, examples, np.bincount(kind).astype(float), entries, first, second)


class Factor:
    """The ``weights`` of some blocks under a covariance, shape (kind, m + 1)."""

    def __init__(self, covariance: Covariance, points: Points, blocks: Blocks) -> None:
        self.covariance = covariance
        self.points = points
        self.blocks = blocks
        self._values = np.empty(_CONSTANTS + len(blocks.first))
        self._values[[_ZERO, _ONE]] = 0.0, 1.0 + 4 * covariance.terms.floor
        of_pairs(covariance.terms, points, blocks.first, blocks.second, self._values[_CONSTANTS:])
        self.weights = np.empty((len(blocks.counts), blocks.members.shape[1]))
        _weigh(self._values, blocks.entries, covariance.terms.floor, self.weights)

    def pull_back(self, d_weights: Array) -> Array:
        """Turn a gradient in the weights into one in the parameters."""
        blocks = self.blocks
        floor = self.covariance.terms.floor
        d_values = _weigh_back(self._values, blocks.entries, floor, self.weights, d_weights)
        return self.covariance.pull_back(
            self.points, blocks.first, blocks.second, d_values[_CONSTANTS:]
        )


# Repeats are found in a cache that forgets on a collision. One that is missed only costs time.


@kernel
def _cache(items: int) -> Rows:
    return np.full(1 << min(math.ceil(math.log2(8 * items)), 22), -1, np.int32)


@inlined
def _mixed(state: int, site: int, lag: float) -> int:
    state = (state + site + 1_000_003 * int(lag * 1_048_573.0)) * 0x2545F4914F6CDD1D
    return state ^ (state >> 29)


@inlined
def _is_shifted(points: Points, one: Rows, other: Rows) -> bool:
    """Say whether a block is another at a different time."""
    for k in range(len(one)):
        a, b = one[k], other[k]
        if a < 0 or b < 0:
            if a != b:
                return False
        elif (
            points.site[a] != points.site[b]
            or points.t[a] - points.t[one[-1]] != points.t[b] - points.t[other[-1]]
            or (a < points.n_noisy) != (b < points.n_noisy)
        ):
            return False
    return True


@kernel
def alike(points: Points, members: Rows) -> tuple[Rows, Indices]:
    """Return the kind of each block, and a block of each kind."""
    cache, count = _cache(len(members)), 0
    kind, examples = np.empty(len(members), np.int32), np.empty(len(members), np.int64)
    for block in range(len(members)):
        rows, state = members[block], 0
        for row in rows:
            if row >= 0:
                state = _mixed(state, points.site[row], points.t[rows[-1]] - points.t[row])
        slot = state & (len(cache) - 1)
        if cache[slot] < 0 or not _is_shifted(points, rows, members[examples[cache[slot]]]):
            cache[slot], examples[count], count = count, block, count + 1
        kind[block] = cache[slot]
    return kind, examples[:count].copy()


@inlined
def _separation(points: Points, a: int, b: int, per_length: float) -> tuple[int, int, float, int]:
    """Return all that a pair's covariance depends on. The distances are whole numbers of a unit."""
    east = int(np.rint((points.x[a] - points.x[b]) * per_length))
    north = int(np.rint((points.y[a] - points.y[b]) * per_length))
    shared = (a == b) * (1 + (a < points.n_noisy))
    shared += 4 * (points.site[a] == points.site[b] < points.n_stations)
    return east, north, points.t[a] - points.t[b], shared


@kernel
def _pairs(points: Points, members: Rows) -> tuple[Rows, Rows, Rows]:
    """Return the `Blocks.entries` of some blocks, and the distinct pairs that they name."""
    (n_blocks, size), x, y = members.shape, points.x, points.y
    per_length = _RESOLUTION / max(np.abs(x).max(), np.abs(y).max(), 1e-300)
    triangle, n_batches = size * (size + 1) // 2, (n_blocks + WIDTH - 1) // WIDTH
    entries, cache = np.empty((n_batches, triangle * WIDTH), np.int32), _cache(n_blocks * triangle)
    first, second = np.empty(entries.size, np.int32), np.empty(entries.size, np.int32)
    count = 0
    for block in range(n_batches * WIDTH):
        out, at, rows = entries[block // WIDTH], block % WIDTH, members[min(block, n_blocks - 1)]
        for i in range(size):
            for j in range(i + 1):
                a, b = rows[i], rows[j]
                if a < 0 or b < 0:
                    out[at], at = _ONE if i == j else _ZERO, at + WIDTH
                    continue
                if (x[a], y[a]) < (x[b], y[b]):
                    a, b = b, a
                east, north, lag, shared = key = _separation(points, a, b, per_length)
                slot = _mixed(_mixed(shared, east, lag), north, 0.0) & (len(cache) - 1)
                known = cache[slot]
                if known < 0 or key != _separation(points, first[known], second[known], per_length):
                    cache[slot], first[count], second[count], count = count, a, b, count + 1
                out[at], at = _CONSTANTS + cache[slot], at + WIDTH
    return entries, first[:count].copy(), second[:count].copy()


@inlined
def _at(i: int, j: int) -> int:
    return (i * (i + 1) // 2 + j) * WIDTH


@inner_kernel
def _cholesky(values: Array, entries: Rows, floor: float, size: int, lower: Array) -> None:
    """Write the factors of a batch, with reciprocals on the diagonal.

    A neighbour that the others fix to within rounding is left out.
    """
    for k in range(len(entries)):
        lower[k] = values[np.uint32(entries[k])]
    for i in range(size):
        row = _at(i, 0)
        for j in range(i + 1):
            other = _at(j, 0)
            rest = _load(lower, row + j * WIDTH)
            for k in range(0, j * WIDTH, WIDTH):
                rest -= _load(lower, row + k) * _load(lower, other + k)
            store(lower, row + j * WIDTH, rest * _load(lower, _at(j, j)) if j < i else rest)
        pivots, if_fixed = lower[_at(i, i) : _at(i, i) + WIDTH], 1.0 if i == size - 1 else 0.0
        for k in range(WIDTH):
            pivots[k] = (1.0 if pivots[k] > floor else if_fixed) / math.sqrt(max(pivots[k], floor))


@inner_kernel
def _solve_upper(lower: Array, size: int, vector: Array) -> None:
    """Replace a batch of vectors by ``L'^-1`` times them."""
    for i in range(size - 1, -1, -1):
        rest = _load(vector, i * WIDTH)
        for k in range(i + 1, size):
            rest -= _load(lower, _at(k, i)) * _load(vector, k * WIDTH)
        store(vector, i * WIDTH, rest * _load(lower, _at(i, i)))


@kernel
def _weigh(values: Array, entries: Rows, floor: float, weights: Array) -> None:
    """Write each kind's weights ``g = L'^-1 e``. ``values`` has the covariances of the pairs."""
    size = weights.shape[1]
    lower, vector = scratch(entries.shape[1]), scratch(size * WIDTH)
    for batch in range(len(entries)):
        _cholesky(values, entries[batch], floor, size, lower)
        vector[:] = 0.0
        vector[-WIDTH:] = 1.0
        _solve_upper(lower, size, vector)
        for k in range(min(WIDTH, len(weights) - batch * WIDTH)):
            for i in range(size):
                weights[batch * WIDTH + k, i] = vector[i * WIDTH + k]


@kernel
def _weigh_back(
    values: Array, entries: Rows, floor: float, weights: Array, d_weights: Array
) -> Array:
    """Return the gradient in the covariances of the pairs: the adjoint of `_weigh`.

    With ``d`` the gradient in a block's weights ``g``,

        v   = (K^-1 - g g' / 2) d = L'^-1 diag(1, ..., 1, 1/2) L^-1 d
        d_K = -v g'

    A pair gathers ``d_K`` from both triangles, and from every block that has it.
    """
    size, d_values = weights.shape[1], np.zeros(len(values))
    lower, v, g = scratch(entries.shape[1]), scratch(size * WIDTH), scratch(size * WIDTH)
    for batch in range(len(entries)):
        pairs = entries[batch]
        _cholesky(values, pairs, floor, size, lower)
        v[:] = g[:] = 0.0
        for k in range(min(WIDTH, len(weights) - batch * WIDTH)):
            for i in range(size):
                kind = batch * WIDTH + k
                v[i * WIDTH + k], g[i * WIDTH + k] = d_weights[kind, i], weights[kind, i]
        for i in range(size):
            rest = _load(v, i * WIDTH)
            for k in range(i):
                rest -= _load(lower, _at(i, k)) * _load(v, k * WIDTH)
            store(v, i * WIDTH, rest * _load(lower, _at(i, i)) * (0.5 if i == size - 1 else 1.0))
        _solve_upper(lower, size, v)
        for i in range(size):
            v_i, g_i = _load(v, i * WIDTH), _load(g, i * WIDTH)
            for j in range(i):
                store(lower, _at(i, j), v_i * _load(g, j * WIDTH) + g_i * _load(v, j * WIDTH))
            store(lower, _at(i, i), v_i * g_i)
        for k in range(len(pairs)):
            d_values[np.uint32(pairs[k])] -= lower[k]
    return d_values
