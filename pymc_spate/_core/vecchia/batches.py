"""The products of `sparse`, for several vectors at once. Arrays have the shape (n, `DRAWS`).

Looking a neighbour up costs more than the arithmetic does, so these take as long as one vector.
"""

import numpy as np

from ..jit import Array, kernel
from ..lanes import loader, store
from .blocks import Blocks
from .covariance import Rows

DRAWS = 8
_load = loader(DRAWS)
_index = np.uint32  # which spares the test for a negative one


@kernel
def colour(blocks: Blocks, weights: Array, errors: Array, given: Array) -> Array:
    """Return the values that have some errors. They follow those that are ``given``."""
    members, values = blocks.members, np.concatenate((given, np.zeros(errors.shape)))
    last = members.shape[1] - 1
    for block in range(len(errors)):
        kind = _index(blocks.kind[block])
        total = _load(errors, block * DRAWS)
        other = total * 0.0  # a second sum, so that each addition need not wait for the last
        for k in range(1, last, 2):
            total -= _load(values, members[block, k - 1] * DRAWS) * weights[kind, k - 1]
            other -= _load(values, members[block, k] * DRAWS) * weights[kind, k]
        if last % 2:
            total -= _load(values, members[block, last - 1] * DRAWS) * weights[kind, last - 1]
        store(values, (len(given) + block) * DRAWS, (total + other) * (1 / weights[kind, last]))
    return values[len(given) :]


@kernel
def colour_back(blocks: Blocks, weights: Array, d_values: Array) -> Array:
    """Apply the transpose of `colour`, with nothing given."""
    members, out = blocks.members, d_values.copy()
    for block in range(len(out) - 1, -1, -1):
        kind = _index(blocks.kind[block])
        solved = _load(out, block * DRAWS) * (1 / weights[kind, -1])
        for k in range(members.shape[1] - 1):
            at = members[block, k] * DRAWS
            store(out, at, _load(out, at) - solved * weights[kind, k])
        store(out, block * DRAWS, solved)
    return out


@kernel
def precision(blocks: Blocks, weights: Array, values: Array) -> Array:
    """Return ``U' U values``: the product with the precision."""
    members, out = blocks.members, np.zeros(values.shape)
    for block in range(len(members)):
        kind = _index(blocks.kind[block])
        error = _load(values, members[block, 0] * DRAWS) * weights[kind, 0]
        for k in range(1, members.shape[1]):
            error += _load(values, members[block, k] * DRAWS) * weights[kind, k]
        for k in range(members.shape[1]):
            at = members[block, k] * DRAWS
            store(out, at, _load(out, at) + error * weights[kind, k])
    return out


@kernel
def by_site(site: Rows, values: Array, count: int) -> Array:
    """Return the sums of the values at each of so many sites."""
    out = np.zeros((count, DRAWS))
    for row in range(len(site)):
        at = site[row] * DRAWS
        store(out, at, _load(out, at) + _load(values, row * DRAWS))
    return out
