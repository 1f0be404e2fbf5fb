"""Products with, and solves by, the sparse factor that the weights of blocks make up.

That factor ``U`` has ``U[block, members[block, k]] = weights[kind[block], k]``. So `whiten`
multiplies by ``U``, `whiten_back` by ``U'``, `colour` by ``U^-1`` and `colour_back` by ``U'^-1``.
Vectors have one entry for each point, and ``weights`` has shape (kind, m + 1).
"""

import numpy as np

from ..jit import Array, kernel, summing_kernel
from .blocks import Blocks
from .covariance import Rows

_index = np.uint32  # which spares the test for a negative one


@summing_kernel
def whiten(blocks: Blocks, weights: Array, values: Array) -> Array:
    """Return each block's error, in standard deviations."""
    members, out = blocks.members, np.empty(len(blocks.kind))
    for block in range(len(out)):
        kind, total = _index(blocks.kind[block]), 0.0
        for k in range(members.shape[1]):
            total += weights[kind, k] * values[_index(members[block, k])]
        out[block] = total
    return out


@kernel
def whiten_back(blocks: Blocks, weights: Array, errors: Array, size: int) -> Array:
    """Apply the transpose of `whiten`, for so many values."""
    members, out = blocks.members, np.zeros(size)
    for block in range(len(errors)):
        kind, error = _index(blocks.kind[block]), errors[block]
        for k in range(members.shape[1]):
            out[_index(members[block, k])] += weights[kind, k] * error
    return out


@summing_kernel
def colour(blocks: Blocks, weights: Array, errors: Array, given: Array) -> Array:
    """Return the values that have some errors. They follow those that are ``given``."""
    members, values = blocks.members, np.concatenate((given, np.zeros(len(errors))))
    for block in range(len(errors)):
        kind, total = _index(blocks.kind[block]), errors[block]
        for k in range(members.shape[1] - 1):
            total -= weights[kind, k] * values[_index(members[block, k])]
        values[len(given) + block] = total / weights[kind, -1]
    return values[len(given) :]


@kernel
def colour_back(blocks: Blocks, weights: Array, d_values: Array) -> Array:
    """Apply the transpose of `colour`, with nothing given."""
    members, out = blocks.members, d_values.copy()
    for block in range(len(out) - 1, -1, -1):
        kind = _index(blocks.kind[block])
        solved = out[block] = out[block] / weights[kind, -1]
        for k in range(members.shape[1] - 1):
            out[_index(members[block, k])] -= weights[kind, k] * solved
    return out


@kernel
def products(blocks: Blocks, errors: Array, values: Array) -> Array:
    """Return the gradient of ``errors @ whiten(values)`` in the weights."""
    members = blocks.members
    out = np.zeros((len(blocks.counts), members.shape[1]))
    for block in range(len(errors)):
        kind, error = _index(blocks.kind[block]), errors[block]
        for k in range(members.shape[1]):
            out[kind, k] += error * values[_index(members[block, k])]
    return out


@kernel
def add_precision(sites: Rows, counts: Array, weights: Array, matrix: Array) -> None:
    """Add the precision of values that are the same within a site, less its transpose.

    ``sites`` has the site of each weight. If ``Z`` gives each row its site, what is added and its
    transpose sum to ``Z' U' U Z``.
    """
    for kind in range(len(weights)):
        for i in range(weights.shape[1]):
            row, scaled = _index(sites[kind, i]), counts[kind] * weights[kind, i]
            for j in range(i):
                matrix[row, _index(sites[kind, j])] += scaled * weights[kind, j]
            matrix[row, row] += 0.5 * scaled * weights[kind, i]


@summing_kernel
def precision_back(sites: Rows, counts: Array, weights: Array, matrix: Array) -> Array:
    """Return the gradient in the weights of half the trace of that precision times a matrix."""
    out = np.empty(weights.shape)
    for kind in range(len(weights)):
        for i in range(weights.shape[1]):
            row, total = _index(sites[kind, i]), 0.0
            for j in range(weights.shape[1]):
                total += matrix[row, _index(sites[kind, j])] * weights[kind, j]
            out[kind, i] = counts[kind] * total
    return out
