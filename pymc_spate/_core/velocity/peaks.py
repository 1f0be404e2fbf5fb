"""Candidates ``(y, x)`` for a grid's drift: where a frame is most like the one before."""

import numpy as np
from scipy import fft

from ..jit import Array


def of_frames(residuals: Array, steps: Array, static: bool) -> Array:
    """Return drifts of a grid in cells per step: none, and the peaks of the cross-correlation.

    Beside a ``static`` field, that is of what each cell's mean leaves.

    With ``before`` and ``after`` the FFTs of two frames that are the median ``gap`` apart,

        cross = sum over pairs of after conj(before)
        shift = argmax of inverse FFT(cross weight), divided by gap

    for three choices of ``weight``. The result has shape (n, 2), without near repeats.
    """
    if static:
        counts = np.maximum((~np.isnan(residuals)).sum(axis=0), 1)
        residuals = residuals - np.nansum(residuals, axis=0) / counts
    frames = np.flatnonzero(~np.isnan(residuals).all(axis=(1, 2)))
    gaps = np.diff(steps[frames])
    shape = residuals.shape[1:]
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
    fine = [n * (4 if n < 128 else 1) for n in shape]
    shifts = [np.zeros(2)]
    for weight in (1.0, power**-0.5, coherence**2 / power):
        spectrum = np.zeros((fine[0], fine[1] // 2 + 1), dtype=complex)
        rows = np.fft.fftfreq(shape[0], 1 / shape[0]).astype(int)
        spectrum[rows, : shape[1] // 2 + 1] = cross * weight
        peak = np.array(np.unravel_index(fft.irfft2(spectrum, fine).argmax(), fine)) / fine
        shift = ((peak + 0.5) % 1 - 0.5) * shape * (np.array(shape) > 1) / gap
        if np.abs(shift - shifts).max(axis=1).min() > 0.75:
            shifts.append(shift)
    return np.array(shifts)
