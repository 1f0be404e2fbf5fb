"""Candidates ``(y, x)`` for the drift: where the data is most like itself a step before."""

import numpy as np
from scipy import fft, ndimage

from .._core.jit import Array
from .._data.observations import Observations

_PAIRS = 400_000


def of_frames(residuals: Array, steps: Array, static: bool) -> Array:
    """Return drifts of a grid in cells per step: none, and the peaks of the cross-correlation.

    Beside a ``static`` field, that is of what each cell's mean leaves.
    """
    if static:
        counts = np.maximum((~np.isnan(residuals)).sum(axis=0), 1)
        residuals = residuals - np.nansum(residuals, axis=0) / counts
    frames = np.flatnonzero(~np.isnan(residuals).all(axis=(1, 2)))
    gaps, shape = np.diff(steps[frames]), residuals.shape[1:]
    if not len(gaps):
        return np.zeros((1, 2))
    gap = np.sort(gaps)[(len(gaps) - 1) // 2]
    pairs = np.flatnonzero(np.abs(gaps - gap) <= 0.15 * gap)[:100]
    cross, power = 0.0, 0.0
    for first, second in zip(frames[pairs], frames[pairs + 1], strict=True):
        pair = residuals[[first, second]]
        pair = np.nan_to_num(pair - np.nanmean(pair, axis=(1, 2), keepdims=True))
        before, after = fft.rfft2(pair)
        cross, power = cross + after * before.conj(), power + np.abs(before) * np.abs(after)
    # The plain correlation follows the large features and the whitened one the small.
    power = np.asarray(power) + 1e-300
    coherence = np.abs(cross) / power
    fine, shifts = [n * (4 if n < 128 else 1) for n in shape], [np.zeros(2)]
    for weight in (1.0, power**-0.5, coherence**2 / power):
        spectrum = np.zeros((fine[0], fine[1] // 2 + 1), dtype=complex)
        rows = np.fft.fftfreq(shape[0], 1 / shape[0]).astype(int)
        spectrum[rows, : shape[1] // 2 + 1] = cross * weight
        peak = np.array(np.unravel_index(fft.irfft2(spectrum, fine).argmax(), fine)) / fine
        shift = ((peak + 0.5) % 1 - 0.5) * shape * (np.array(shape) > 1) / gap
        if np.abs(shift - shifts).max(axis=1).min() > 0.75:
            shifts.append(shift)
    return np.array(shifts)


def of_points(data: Observations, residuals: Array) -> Array:
    """Return drifts in lengths per step: none, and the velocity at which pairs agree the most."""
    (x, y, t), values = data.where(data.seen), residuals[data.seen]
    order = np.argsort(t, kind="stable")
    x, y, t, values = x[order], y[order], t[order], values[order]
    for labels in (x + 1j * y, np.rint(t)):  # neither a site's mean nor a frame's says where to
        _, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
        values = values - np.where(counts > 3, np.bincount(group, values) / counts, 0.0)[group]
    rng = np.random.default_rng(0)
    early = rng.integers(len(t), size=min(_PAIRS, 20 * len(t)))
    first, last = (np.searchsorted(t, t[early] + lag) for lag in (0.5, 1.5))
    early, late = (
        own[first < last] for own in (early, rng.integers(first, np.maximum(last, first + 1)))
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
    return np.array([[0.0, 0.0], peak * side / 2 / half][: 1 + is_distinct])
