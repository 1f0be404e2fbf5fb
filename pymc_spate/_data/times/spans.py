"""The span of time that each frame stands for: by its bounds, or else by the calendar."""

from typing import Any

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
    # An upper bound may be the last day or second of a span, and not the first of the next.
    holes = np.diff(elapsed(dates, dates[0]) + lower) - (upper - lower)[:-1]
    if holes.size and np.ptp(holes) == 0 and 0 < holes[0] < 0.04 * (upper - lower).min():
        upper = upper + holes[0]
    spans = {BEFORE: (time, -lower), AFTER: (time, upper)}
    return dataset.assign_coords(spans) if (upper > lower).all() else dataset


def with_spans_of(source: xr.DataArray, result: xr.DataArray) -> xr.DataArray:
    """Give a result the spans of its source's frames, which may go on if stamped at their ends."""
    if BEFORE not in source.coords:
        return result
    time = str(source[BEFORE].dims[0])
    if time not in result.indexes:
        return result
    known = source[BEFORE].coords.to_dataset().reset_coords()[[BEFORE, AFTER]]
    spans = known.reindex({time: np.union1d(source[time], result[time])})
    if not known[AFTER].any():
        dates: Any = dates_of(spans[time].assign_attrs(source[time].attrs))
        gaps = xr.Variable(time, np.diff(elapsed(dates, dates[0]), prepend=np.nan))
        gaps = gaps.where(abs(gaps / float(known[BEFORE].median()) - 1) < 0.15)
        spans = spans.fillna({BEFORE: gaps, AFTER: 0.0})
    spans = spans.sel({time: result[time].values})
    if spans[BEFORE].isnull().any():
        return result
    return result.assign_coords({name: spans[name].variable for name in (BEFORE, AFTER)})


def frame_lengths(time: xr.DataArray) -> Array | None:
    """Return the seconds in each of some ascending frames, if bounds or the calendar give them."""
    if BEFORE in time.coords:
        return (time[BEFORE] + time[AFTER]).values
    dates = dates_of(time)
    periods = None if dates is None else Periods.of(dates, usual_step(dates))
    return None if periods is None else periods.lengths()


def calendar_share(time: xr.DataArray, unit: str) -> xr.Variable | float:
    """Return the length of the "month" or the "year" of each time, over that of an average one."""
    dates = dates_of(time)
    if dates is None:
        return 1.0
    distinct, first, which = np.unique(dates, return_index=True, return_inverse=True)
    stamps = time[first] if time.ndim else time.expand_dims("one")
    if BEFORE in stamps.coords:
        to_middle = (np.ravel(stamps[AFTER] - stamps[BEFORE]) / 2).astype("m8[s]")
        distinct = distinct + (to_middle.astype(object) if dates.dtype == "O" else to_middle)
    average = YEAR / (12 if unit == "month" else 1)
    share = getattr(xr.DataArray(distinct).dt, f"days_in_{unit}").values * DAY / average
    lengths = frame_lengths(stamps) if time.ndim else None
    if lengths is not None:  # a season has several months
        count = np.rint(lengths / average)
        share = np.where(count > 1, lengths / average / np.maximum(count, 1), share)
    return xr.Variable(time.dims, share[which].reshape(time.shape))


def by_bounds(array: xr.DataArray, like: xr.DataArray, clock: Clock) -> xr.DataArray:
    """Repeat each frame of an array at the data's times, and later ones, that fall in its span.

    ``like`` is the data's time. If only one of the two has bounds and the other names some, it may
    have lost the same bounds. Frames are then matched by equal labels, as they also are where the
    bounds leave out a time of the data.
    """
    time = str(like.name)
    sides = (BEFORE in array.coords) + (BEFORE in like.coords)
    if not sides or array.sizes.get(time, 1) == 1 or array[time].dtype.kind != like.dtype.kind:
        return array
    is_labelled = sides == 1 and np.isin(like, array[time]).all()
    if is_labelled and "bounds" in (like if BEFORE in array.coords else array[time]).attrs:
        return array
    array = array.sortby(time)
    most = int(50 * YEAR / max(clock.step, DAY)) + 1
    wanted = np.append(clock.times, clock.ahead(min(max(array.sizes[time], like.size), most)))
    dates = dates_of(array[time])
    wanted_dates = dates_of(xr.DataArray(wanted, attrs=like.attrs))
    if dates is None or wanted_dates is None:
        return array
    stamps = elapsed(dates, wanted_dates[0])
    instants = elapsed(wanted_dates, wanted_dates[0])
    first = like[like.values.argmin()].coords
    before, after = (float(first.get(name, 0.0)) for name in (BEFORE, AFTER))
    span = before + after
    if np.median(np.diff(stamps)) < 0.8 * span:
        return array  # one of several frames in a span does not stand for it
    if BEFORE in array.coords:
        lower = stamps - array[BEFORE].values
        upper = stamps + array[AFTER].values
    else:  # each stamp lies as far into its span as the one in the data's first span does
        into = (stamps[stamps >= -before][:1] + before).clip(max=span).sum()
        lower = stamps - into
        upper = lower + span if into < span else lower
    middles = instants + (after - before) / 2
    frame = np.maximum(np.searchsorted(lower, middles, side="right") - 1, 0)
    is_held = (lower[frame] <= middles) & (middles < upper[frame])
    if is_labelled and not is_held[: len(clock.times)].all():
        return array
    held = array.isel({time: frame[is_held]}).assign_coords({time: wanted[is_held]})
    others = array.isel({time: ~np.isin(array[time], wanted)})
    return xr.concat([held, others], time, coords="minimal").sortby(time)
