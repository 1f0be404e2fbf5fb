"""The span of time that each frame stands for: by its bounds, or else by the calendar."""

import numpy as np
import xarray as xr

from ..._core.jit import Array
from .axis import dates_of
from .clock import YEAR, Clock, elapsed, usual_step
from .periods import DAY, Periods, seconds

# An array cannot carry CF's bounds. These coordinates say how far they lie from each time.
BEFORE, AFTER = "seconds_before", "seconds_after"


def with_bounds(dataset: xr.Dataset, time: str) -> xr.Dataset:
    """Give a Dataset the coordinates that stand for the bounds of its time, if it has any."""
    stamps = dataset[time]
    names = (stamps.encoding | stamps.attrs).get("bounds"), f"{time}_bnds", f"{time}_bounds"
    bounds = next((dataset[name] for name in names if name in dataset.variables), None)
    if bounds is None or bounds.dims[:1] != (time,) or bounds.shape[1:] != (2,):
        return dataset
    dates = dates_of(stamps)
    ends = [dates_of(bounds[:, i].assign_attrs(stamps.attrs | bounds.attrs)) for i in (0, 1)]
    if dates is None or any(end is None or end.dtype.kind != dates.dtype.kind for end in ends):
        return dataset
    lower, upper = np.sort([seconds(end - dates) for end in ends], axis=0)
    spans = {BEFORE: (time, -lower), AFTER: (time, upper)}
    return dataset.assign_coords(spans) if (upper > lower).all() else dataset


def frame_lengths(time: xr.DataArray) -> Array | None:
    """Return the seconds in each of some ascending frames, if bounds or the calendar give them."""
    if BEFORE in time.coords:
        return (time[BEFORE] + time[AFTER]).values
    dates = dates_of(time)
    periods = None if dates is None else Periods.of(dates, usual_step(dates))
    return None if periods is None else periods.lengths()


def calendar_share(time: xr.DataArray, unit: str) -> xr.Variable | float:
    """Return the length of the "month" or the "year" of each time, over that of an average one."""
    if (dates := dates_of(time)) is None:
        return 1.0
    distinct, first, which = np.unique(dates, return_index=True, return_inverse=True)
    own = time[first] if time.ndim else time.expand_dims("one")
    if BEFORE in own.coords:
        to_middle = np.ravel(own[AFTER] - own[BEFORE]) / 2
        distinct = distinct + to_middle.astype("m8[s]").astype(
            object if dates.dtype == "O" else "m8"
        )
    average = YEAR / (12 if unit == "month" else 1)
    share = getattr(xr.DataArray(distinct).dt, f"days_in_{unit}").values * DAY / average
    if time.ndim and (lengths := frame_lengths(own)) is not None:  # a season has several months
        count = np.rint(lengths / average)
        share = np.where(count > 1, lengths / average / np.maximum(count, 1), share)
    return xr.Variable(time.dims, share[which].reshape(time.shape))


def by_bounds(array: xr.DataArray, like: xr.DataArray, clock: Clock) -> xr.DataArray:
    """Label an array's frames with those of the data's times, and of the next ones, that they hold.

    ``like`` is the data's time. Frames that have all its labels keep them, unless both have bounds.
    """
    time, sides = str(like.name), (BEFORE in array.coords) + (BEFORE in like.coords)
    if not sides or array.sizes.get(time, 1) == 1 or array[time].dtype.kind != like.dtype.kind:
        return array
    if sides == 1 and np.isin(like, array[time]).all():
        return array
    array, count = array.sortby(time), max(array.sizes[time], len(clock.times))
    wanted = np.append(
        clock.times, clock.ahead(min(count, int(50 * YEAR / max(clock.step, DAY)) + 1))
    )
    own, instants = (
        dates_of(xr.DataArray(x, attrs=like.attrs)) for x in (array[time].values, wanted)
    )
    if own is None or instants is None:
        return array
    own, instants = elapsed(own, instants[0]), elapsed(instants, instants[0])
    first = like[like.values.argmin()].coords
    before, after = (float(first.get(name, 0.0)) for name in (BEFORE, AFTER))
    if np.median(np.diff(own)) < 0.8 * (before + after):
        return array  # one of several frames in a span does not stand for it
    if BEFORE in array.coords:
        lower, upper = own - array[BEFORE].values, own + array[AFTER].values
    else:  # each stamp lies as far into its span as the one in the data's first span does
        into = (own[own >= -before][:1] + before).clip(max=before + after).sum()
        lower, upper = own - into, own - into + (before + after) * (into < before + after)
    middles = instants + (after - before) / 2
    frame = np.maximum(np.searchsorted(lower, middles, side="right") - 1, 0)
    is_held = (lower[frame] <= middles) & (middles < upper[frame])
    held = array.isel({time: frame[is_held]}).assign_coords({time: wanted[is_held]})
    others = array.isel({time: ~np.isin(array[time], wanted)})
    return xr.concat([held, others], time, coords="minimal").sortby(time)
