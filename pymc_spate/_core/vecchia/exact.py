"""Products with the covariance itself, for which no neighbours stand in."""

import numpy as np

from ..jit import Array, kernel
from ..spectrum import MU_X, MU_Y
from .covariance import Covariance, Points, Terms, of_pairs

_NEGLIGIBLE = 1e-4  # a correlation that is within the table's error


def product(covariance: Covariance, points: Points, weights: Array) -> Array:
    """Return one field's covariance of every point with the first ones, times their weights.

    That is ``out[i] = sum over j of C(i, j) weights[j]``, without the pairs whose correlation is
    negligible.
    """
    table = covariance.table
    distance, lag = (np.inf, np.inf) if table is None else table.reach(_NEGLIGIBLE)
    return _product(covariance.terms, points, weights, distance, lag)


@kernel
def _product(terms: Terms, points: Points, weights: Array, distance: float, lag: float) -> Array:
    count, t, out = len(weights), points.t, np.zeros(len(points.x))
    x, y = points.x - terms.theta[MU_X] * t, points.y - terms.theta[MU_Y] * t
    near, row, values = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
    for i in range(len(out)):
        size = 0
        for j in range(min(i + 1, count)):
            near[size] = j
            size += ((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 <= distance**2) & (
                abs(t[i] - t[j]) <= lag
            )
        row[:size] = i
        of_pairs(terms, points, near[:size], row[:size], values)
        for k in range(size):
            out[i] += values[k] * weights[near[k]]
            if near[k] < i < count:  # the other half of a symmetric matrix
                out[near[k]] += values[k] * weights[i]
    return out
