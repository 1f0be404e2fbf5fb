"""Numbers that stand for a gap, where nothing declares them."""

import numpy as np

from ..._core.jit import Array, Mask
from ..packing import HUGE, equals

_NINES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999])
# Far from the other values, these are surely codes.
_SURE = np.r_[-_NINES, _NINES[3:], -32768, -32767, 32767, 65535]
# These could be real.
_RUNS = np.outer([6, 7, 8, 9], [111, 111.1, 1111, 1111.1, 11111, 111111, 1111111]).round(1).ravel()
_LIKELY = np.r_[_NINES[:3], _RUNS, -_RUNS, -88, -77, -9.99, -99.999, 99.999, 999.999, -999.999]
_LIKELY = np.r_[_LIKELY, 255, -127, -128, -998, 9998, -9998, -9997, 32766, 65534, -(2.0**31)]
_ALL = np.sort(np.r_[_SURE, _LIKELY])


def is_sure(code: float, count: int = 1) -> bool:
    """Say whether one of `gap_codes`, in so many places, could hardly be a measurement."""
    return abs(code) > HUGE or count >= 5 or bool(equals(_SURE, code).any())


def gap_codes(numbers: Array) -> list[float]:
    """Return the customary codes, such as -9999, that lie well outside the other numbers."""
    ends = np.array([np.fmin.reduce(numbers, None), np.fmax.reduce(numbers, None)])
    if not _is_code(ends).any():
        return []
    distinct = np.unique(numbers[np.isfinite(numbers)])
    is_code = _is_code(distinct)
    others = distinct[~is_code]
    if not others.size or (np.abs(others).max() > HUGE / 1e6):  # the data itself is huge
        return []
    low = others[0]
    high = others[-1]
    span = np.ptp(others)
    # Skewed data, such as rain, have real values far above the rest but none far below.
    is_far = (distinct < min(low - span / 4, 0)) | (distinct > high + span)
    is_far |= (distinct < 0) & (low >= 0)
    return [
        float(f"{code:.7g}") if abs(code) < 1e7 else float(code)
        for code in distinct[is_code & is_far]
    ]


def _is_code(numbers: Array) -> Mask:
    nearest = _ALL[np.searchsorted((_ALL[1:] + _ALL[:-1]) / 2, numbers)]
    return equals(numbers, nearest) | (np.abs(numbers) > HUGE)
