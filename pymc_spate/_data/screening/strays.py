"""Find the few values, dates or stations that lie far beyond all the rest."""

import numpy as np

from ..._core.jit import Array, Indices
from ..aliases import Column, Times
from ..notices import listing
from ..projection import Projection
from ..times.clock import elapsed


def beyond(ascending: Array, factor: float, most: int, least: float = 0.0) -> int:
    """Count the greatest values, up to ``most``, that a gap parts from the rest.

    The gap must exceed ``least``, and ``factor`` times the span of the rest.
    """
    first = max(len(ascending) - 1 - most, 1)
    edges = ascending[first:-1]
    span = edges - ascending[min(most, first // 2)]
    is_parted = (ascending[first + 1 :] - edges > np.maximum(factor * span, least)) & (span > 0)
    return len(edges) - int(is_parted.argmax()) if is_parted.any() else 0


def among_times(times: Times) -> Indices:
    """Return which of some ascending times are strays."""
    if len(times) < 3:
        return np.empty(0, np.int64)
    since = elapsed(times, times[0])
    most = max(2 if len(times) > 5 else 1, len(times) // 50)
    step = float(np.quantile(np.diff(since), 0.5, method="lower"))
    early, late = (beyond(side, 1.0, most, 40 * step) for side in (-since[::-1], since))
    return np.r_[:early, len(times) - late : len(times)]


def of_times(times: Times, which: Indices, where: str) -> str:
    """Word the warning on stray times."""
    others = np.delete(times, which)
    return (
        f"The time {listing([spelled(time) for time in times[which]], 3)} in {where} lies far from "
        f"the others, which run from {spelled(others[0])} to {spelled(others[-1])}. Correct it if "
        "it is a slip or stands for an unknown date, or drop it."
    )


def spelled(label: object) -> str:
    """Return a label as short text."""
    if isinstance(label, np.datetime64):
        return np.datetime_as_string(label, "auto").replace("T", " ")
    return f"{label:.10g}" if isinstance(label, float | np.floating) else str(label)


def among_places(x: Array, y: Array, wraps: bool) -> Indices:
    """Return which stations are strays. ``wraps`` says that x may be a longitude."""
    if len(x) < 4:
        return np.empty(0, np.int64)
    east = Projection.around(x, y).offset(x) if wraps and np.ptp(x) <= 360 else x
    distance = np.hypot(east - np.median(east), y - np.median(y))
    order = np.argsort(distance)
    most = max(2 if len(x) > 7 else 1, len(x) // 50)
    from_centre = np.r_[np.zeros(2 * most + 1), distance[order]]
    strays = order[len(x) - beyond(from_centre, 4.0 if len(x) > 7 else 8.0, most) :]
    is_null = (x == 0) & (y == 0)  # which stands for an unknown position
    if 0 < is_null.sum() < len(x) - 2 and distance[is_null][0] > 2.5 * distance[~is_null].max():
        strays = np.union1d(strays, np.flatnonzero(is_null))
    return np.sort(strays)


def of_places(
    names: Column, x: Array, y: Array, which: Indices, where: str, noun: str = "Station"
) -> str:
    """Word the warning on stray stations."""
    strays = [f"{names[i]} at ({x[i]:g}, {y[i]:g})" for i in which]
    x, y = np.delete(x, which), np.delete(y, which)
    return (
        f"{noun} {listing(strays, 3)} in {where} lies far from the others, which are between "
        f"({x.min():g}, {y.min():g}) and ({x.max():g}, {y.max():g}). It would stretch the domain "
        "and coarsen the field. Correct its position, or drop it."
    )
