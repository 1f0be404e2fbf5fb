"""Detect a static field in the data, where the model expects everything to move or decay."""

import numpy as np
from scipy import fft

from ..._core.jit import Array

# Only the first frames are examined, up to these limits.
_MOST_FRAMES = 200
_MOST_VALUES = 2_000_000


def harmful_share(values: Array) -> float | None:
    """Return the share of the variance over space that is static, if that would bias the drift.

    ``values`` is over (time, y, x) or (time, station). The threshold is higher for few frames,
    which are alike by chance, and for stations, which always differ by their sites.
    """
    values = values[: int(np.clip(_MOST_VALUES // values[0].size, 12, _MOST_FRAMES))]
    count = len(values)
    if count < 4:
        return None
    share = _shared(values.reshape(count, -1))
    if values.ndim == 2:
        return share if share > 0.75 + 1 / count else None
    if share > 0.62 + 1.5 / count:
        return share
    # Less is enough to hold back a field that is seen to move, if it is in the fine detail.
    slopes = np.hstack([np.diff(values, axis=axis).reshape(count, -1) for axis in (1, 2)])
    fine = _shared(slopes)
    return max(share, fine) if fine > 0.25 + 1 / count and _moves(values) else None


def stands(values: Array) -> bool:
    """Say whether the frames that have data hold a static field with a `harmful_share`."""
    has_data = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
    return harmful_share(values if has_data.all() else values[has_data]) is not None


def _anomalies(values: Array, axis: int) -> Array:
    seen = np.maximum((~np.isnan(values)).sum(axis, keepdims=True), 1)
    return values - np.nansum(values, axis, keepdims=True) / seen


def _shared(frames: Array) -> float:
    """Return the correlation over space between frames far apart in time.

    A slowly changing field is correlated too, but its correlation goes on decaying. So the decay
    is extrapolated to twice the lag.
    """
    frames = _anomalies(frames, 1)
    shares = []
    for lag in (len(frames) // 4, len(frames) // 2):
        both = ~np.isnan(frames[:-lag] + frames[lag:])
        early, late = frames[:-lag][both], frames[lag:][both]
        total = early @ early + late @ late
        shares.append(2 * (early @ late) / total if total and both.sum() >= 30 else 0.0)
    return float(min(*shares, 3 * shares[1] - 2 * shares[0]))


def _moves(grid: Array) -> bool:
    """Say whether, less its mean map, each frame is clearly like the last one shifted."""
    frames = np.nan_to_num(_anomalies(_anomalies(grid, 0).reshape(len(grid), -1), 1))
    spectra = fft.rfft2(frames.reshape(grid.shape))
    # Only the imaginary part tells a shift from the opposite one.
    lagged = (spectra[1:] * spectra[:-1].conj()).imag.sum(axis=0)
    odd = fft.irfft2(1j * lagged, grid.shape[1:])
    return bool(odd.max() > (0.1 + 3 / np.sqrt(frames.size)) * (frames**2).sum())
