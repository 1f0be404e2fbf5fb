"""Faults in single values: fill codes, and values far from all the rest."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..._core.jit import Array, Mask
from ..notices import warn
from ..packing import HUGE, equals
from .codes import gap_codes, is_sure
from .strays import beyond, spelled

SURE = 10.0  # a fault is certain if it lies this many times further out than gives a warning


def verdict(message: str, array: xr.DataArray, is_certain: bool) -> str:
    """Raise for a fault that is certain, unless the array says not to. Else return its warning."""
    if is_certain and array.attrs.get("screening") != "warn":
        raise ValueError(f"{message} If it is sound, use DataArray.assign_attrs(screening='warn').")
    return message


def place_of(array: xr.DataArray, flat: int) -> str:
    """Name a value by its labels."""
    pairs = zip(array.dims, np.unravel_index(flat, array.shape), strict=True)
    return ", ".join(f"{dim} {spelled(array.coords[dim].values[i])}" for dim, i in pairs)


def _places(array: xr.DataArray, where: Mask) -> str:
    more = int(where.sum()) - 1
    first = place_of(array, int(where.argmax()))
    return f"{first} and {more:,} more places" if more > 0 else first


def find_codes(array: xr.DataArray, what: str, repeats: bool = False) -> tuple[list[str], Mask]:
    """Refuse sure fill codes. Return a warning for each other one, and where those are.

    An array that ``repeats`` its values by nature, as a station's height does, may repeat a code's.
    """
    messages = []
    coded = np.zeros(array.shape, dtype=bool)
    for code in gap_codes(array.values):
        where = equals(array.values, code)
        coded |= where
        message = (
            f"{what} has {code:g} at {_places(array, where)}, which looks like a fill value for "
            f"missing data. Mask it with .where(~np.isclose({what}, {code:g}))."
        )
        if abs(code) > HUGE:  # which would overflow
            raise ValueError(message)
        messages.append(verdict(message, array, is_sure(code, 1 if repeats else int(where.sum()))))
    return messages, coded


def check_codes(array: xr.DataArray, what: str, repeats: bool = False) -> xr.DataArray:
    """Refuse or warn of an array's fill codes, and return it."""
    for message in find_codes(array, what, repeats)[0]:
        warn(message)
    return array


def of_wild(array: xr.DataArray, flagged: Mask, leeway: float) -> Iterator[tuple[str, bool]]:
    """Yield a message on wild values that are not yet ``flagged``, and whether it is sure.

    Those values are flagged. Under a family with a ``leeway``, nothing is sure.
    """
    values = array.values
    ascending = np.sort(values[~flagged & ~np.isnan(values)])
    for sign in (1, -1):
        side = sign * ascending[::sign]
        if count := _outliers(side, leeway):
            where = ~flagged & (sign * values >= side[-count])
            flagged |= where
            edge = sign * side[-count - 1]
            word = "above" if sign > 0 else "below"
            between = sign * side[-count - 1 :][:2].mean()
            message = (
                f"data has wild values, such as {values[where][0]:g}, at {_places(array, where)}. "
                f"No other is {word} {edge:g}. Correct such outliers, or mask them as missing or "
                f"fill values with .where(data {'<' if sign > 0 else '>'} {between:g})."
            )
            yield message, leeway == 1 and _are_sure(side, count)
            ascending = ascending[:-count]


def _are_sure(ascending: Array, count: int) -> bool:
    """Say whether the greatest values are too far out for the tail of any of the rest."""
    bulk = ascending[:-count]
    gap = ascending[-count] - ascending[-count - 1]
    span = np.ptp(bulk)
    if count >= 5 and ascending[-count] == ascending[-1]:  # one value that fills many cells
        return bool(gap > SURE / 2 * span)
    if span < 100 and np.abs(ascending[-count:] - 273.15 - np.median(bulk)).max() < span:
        return True  # kelvin among degrees Celsius
    is_tail = _is_skewed(bulk) or count > max(len(bulk) // 50, 2)  # or a group that a term explains
    return bool(ascending[-1] - bulk[-1] > SURE * span * (50 if is_tail else 1))


def _is_skewed(ascending: Array) -> bool:
    low, middle, high = ascending[(len(ascending) * np.array([0.02, 0.5, 0.98])).astype(int)]
    return bool(high - middle > 3 * (middle - low) or high == low)


def _outliers(ascending: Array, leeway: float) -> int:
    """Count the greatest values that are wild: a few, or one value that fills many cells."""
    if len(ascending) < 12:
        return 0
    tied = len(ascending) - int(np.searchsorted(ascending, ascending[-1]))
    most = max(len(ascending) // 100, 2)
    if most < tied < 0.8 * len(ascending):
        bulk = ascending[:-tied]
        is_varied = np.count_nonzero(np.diff(bulk)) >= 10
        # Zero is a measurement of rain, but not of the sea's temperature in kelvin.
        return tied if is_varied and ascending[-1] - bulk[-1] > 2 * leeway * np.ptp(bulk) else 0
    bulk, group = np.split(ascending, [np.diff(ascending).argmax() + 1])
    is_apart = group[0] - bulk[-1] > 2 * leeway * max(np.ptp(bulk), np.ptp(group))
    if is_apart and most < len(group) <= len(bulk) and np.count_nonzero(np.diff(bulk)) >= 10:
        return len(group)
    low, middle, high = ascending[(len(ascending) * np.array([0.1, 0.5, 0.9])).astype(int)]
    if len(ascending) >= 100 and high - middle < 2 * (middle - low):
        far = len(ascending) - int(np.searchsorted(ascending, middle + 30 * (high - low)))
        if far > most:  # too many to leave a gap
            return far
    factor = (6.0 if _is_skewed(ascending) else 1.0) * (1 if len(ascending) >= 100 else 3)
    count = beyond(ascending, factor * leeway, most)
    # Among a few wet values, as when rain is coming in, some may well dwarf the others.
    least = min(20 + 20 * count, len(ascending) // 3)
    return count if np.count_nonzero(ascending > middle) >= least else 0


def is_showery(values: Array) -> bool:
    """Say whether values pile up at their least, as rain does at zero."""
    return bool((values == np.nanmin(values)).sum() > 0.05 * np.isfinite(values).sum())


def of_new_values(array: xr.DataArray, fitted: Array) -> Iterator[str]:
    """Yield a warning if new frames are on another scale than the fitted ones, or refuse them."""
    new = array.values
    low, high = np.nanmin(fitted), np.nanmax(fitted)
    least, most = np.nanmin(new), np.nanmax(new)
    span = high - low
    showery = is_showery(fitted)
    is_shifted = least > high + span or most < low - span / 2
    is_larger = most - least > (100 if showery else 20) * span
    if showery:
        is_smaller = low < most < low + (fitted[fitted > low].min(initial=high) - low) / 2
    else:
        is_smaller = np.isfinite(new).sum() >= 10 and most - least < span / 200
    below = (new < low - 5 * span).sum()
    above = 0 if showery else (new > high + 5 * span).sum()
    is_certain = bool(max(below, above) > 0.1 * np.isfinite(new).sum() and not min(below, above))
    if span > 0 and (is_shifted or is_larger or is_smaller or is_certain):
        message = (
            f"data runs from {least:.4g} to {most:.4g}, where the fitted data ran from {low:.4g} "
            f"to {high:.4g}. Check it for fill values, and for another unit than its units "
            "attribute states."
        )
        yield verdict(message, array, is_certain)
