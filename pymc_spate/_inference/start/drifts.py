"""Candidates ``(y, x)`` for the drift at points: where the data is most like itself before."""

import numpy as np
from scipy import ndimage

from ..._core.jit import Array
from ..._data.observations import Observations

_PAIRS = 400_000


def of_points(data: Observations, residuals: Array) -> Array:
    """Return drifts in lengths per step: none, and the velocity at which pairs agree the most."""
    (x, y, t), values = data.where(data.seen), residuals[data.seen]
    order, t = np.argsort(t, kind="stable"), t / data.interval
    x, y, t, values = x[order], y[order], t[order], values[order]
    for labels in (x + 1j * y, np.rint(t)):  # neither a site's mean nor a frame's says where to
        _, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
        values = values - np.where(counts > 3, np.bincount(group, values) / counts, 0.0)[group]
    rng = np.random.default_rng(0)
    early = rng.integers(len(t), size=min(_PAIRS, 20 * len(t)))
    first, last = (np.searchsorted(t, t[early] + lag) for lag in (0.5, 1.5))
    early, late = (
        rows[first < last] for rows in (early, rng.integers(first, np.maximum(last, first + 1)))
    )
    side = max(np.ptp(x), np.ptp(y))
    half = int(np.clip(np.sqrt(len(t) / (t[-1] - t[0] + 1)), 3, 32))
    edges = (np.arange(-half, half + 2) - 0.5) * side / 2 / half
    north, east = ((axis[late] - axis[early]) / (t[late] - t[early]) for axis in (y, x))
    sums, counts = (
        ndimage.gaussian_filter(np.histogram2d(north, east, edges, weights=weights)[0], 0.7)
        for weights in (values[early] * values[late], None)
    )
    agreement = sums / (counts + 0.3 * counts.mean() + 1)
    peak = np.subtract(np.unravel_index(agreement.argmax(), agreement.shape), half)
    is_distinct = agreement.max() > 0 and np.abs(peak).max() > 1
    return np.array([[0.0, 0.0], peak * side / 2 / half][: 1 + is_distinct]) / data.interval
