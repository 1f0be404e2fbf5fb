"""The labels of a time axis, as dates or as numbers, however they were stored."""

import re
from contextlib import suppress
from datetime import date
from functools import partial

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from ..._core.jit import Mask
from ..aliases import Column, Times
from ..labels import is_dated
from ..notices import warn
from ..units import in_unit_of, unit_of
from .dates import Spellings, as_array, digits_as_dates, lookalike, read_times


def as_times(coord: xr.DataArray, what: str, like: xr.DataArray | None = None) -> xr.Variable:
    """Return a time axis as dates with no zone, or as numbers; in the terms of ``like``, if given.

    Numbers that count from a date stay numbers, unless they must match dates.
    """
    if coord.to_index().hasnans:  # for `check_times` to refuse, where that matters
        return coord.variable
    index = coord.to_index()
    attrs = dict(coord.attrs)
    unit = unit_of(coord)
    is_number = index.dtype.kind in "iuf"
    like_numbers = like is not None and like.dtype.kind in "iuf"
    since = unit_of(like) if like is not None and like_numbers else None
    since = since if since and " since " in since else None
    if isinstance(index, xr.CFTimeIndex) or index.dtype.kind == "m":
        times = np.asarray(index)
    elif not is_number:
        times = _dates(index, what)
    elif like is not None and unit and " since " in unit and (since or not like_numbers):
        if unit == since and _calendar(coord) == _calendar(like):
            return coord.variable
        dates = dates_of(coord)
        if dates is None:
            raise ValueError(
                f"{what} has times in {unit!r}, which cannot be read. Make them dates."
            )
        times = dates
    elif like is not None and like_numbers:
        return in_unit_of(like, coord.reset_coords(drop=True), f"the time of {what}").variable
    elif attrs.get("calendar") == "none" or not re.search("^1?$|(?i:yyyy|%Y)", unit or ""):
        times = index.values
    else:
        times = _from_digits(index.values, what)
    if like is not None and times.dtype.kind in "MO":
        times = _in_calendar(times, like, since, what)
    if times.dtype == coord.dtype and (is_number == (times.dtype.kind in "iuf")) and not since:
        return xr.Variable(coord.dims, times, attrs)
    attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(coord.dims, times, like.attrs if like is not None and since else attrs)


def dates_of(time: xr.DataArray) -> Times | None:
    """Return the dates that some times are, or that they count to. It is None for other numbers."""
    values = np.ravel(time.values)
    unit = unit_of(time) or ""
    if isinstance(time.dtype, pd.DatetimeTZDtype):
        return pd.to_datetime(values, utc=True).tz_convert(None).to_numpy()
    if values.dtype.kind not in "iuf":
        return values if is_dated(time) else None
    step, _, origin = unit.partition(" since ")
    with suppress(ValueError, OverflowError):
        if step.rstrip("s") not in ("month", "year"):
            return cftime.num2date(values, unit, _calendar(time))
        # A month is as long as the calendar says, and not a twelfth of an average year.
        first = cftime.num2date(0, f"days since {origin}", _calendar(time))
        whole, part = np.divmod(values * (12 if step.startswith("year") else 1), 1)
        years, months = np.divmod(first.month - 1 + whole.astype(int) + [[0], [1]], 12)
        month = np.frompyfunc(lambda y, m: first.replace(year=first.year + y, month=m + 1), 2, 1)
        starts, ends = month(years, months)
        return starts + (ends - starts) * part
    return None


def _calendar(time: xr.DataArray) -> str:
    name = str(time.attrs.get("calendar", "standard")).lower()
    return {"gregorian": "standard", "360": "360_day", "365": "noleap"}.get(name, name)


def _dates(index: pd.Index, what: str) -> Times:
    """Return dates, periods or text as datetime64, in UTC if they have a zone."""
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    cells = index.map(lambda cell: cell.decode() if isinstance(cell, bytes) else cell)
    try:
        return read_times(pd.Series(cells), lambda _: f"a time of {what}", None, None)
    except ValueError as error:
        raise ValueError(
            f"{what} has times such as {index[0]!r}, which are not clearly dates. Make them "
            "numbers, or dates with pandas.to_datetime and its format=."
        ) from error


def _from_digits(numbers: Column, what: str) -> Times:
    """Return numbers such as 20200131 as the dates that they spell, and any others as they are."""
    if not 1e5 < np.median(numbers) < 1e14:
        return numbers
    text = pd.Series(np.floor(numbers).astype(np.int64).astype(str), dtype=object)
    spellings = Spellings(text, lambda _: f"a time of {what}")
    keep = "If the times are plain numbers, give them the attribute calendar='none'."
    dates = digits_as_dates(spellings, f"Mend it. {keep}", months_and_ordinals=True)
    if dates is None:
        resemblance = lookalike(text)
        if resemblance is not None:
            warn(
                f"{what} has times such as {text[0]}, which are taken as plain numbers but may be "
                f"dates. Convert them with pandas.to_datetime and format={resemblance[1]}. {keep}"
            )
        return numbers
    # A fraction is of a month after six digits, and otherwise of a day.
    days = dates.dt.days_in_month.to_numpy() if len(text[0]) == 6 else 1
    return as_array(dates) + np.rint(numbers % 1 * days * 86400).astype("m8[s]")


def lacking_in(like: xr.DataArray, time: xr.DataArray) -> Mask:
    """Return which times fall on days that the calendar of ``like`` lacks, such as 29 February."""
    dates = dates_of(time)
    others = dates_of(like[:1])
    if dates is None or others is None or dates.dtype.kind == others.dtype.kind == "M":
        return np.zeros(time.size, bool)
    month = partial(cftime.datetime, day=1, calendar=xr.DataArray(others).dt.calendar)
    return np.array([t.day > month(t.year, t.month).daysinmonth for t in pd.Index(dates)])


def _in_calendar(times: Times, like: xr.DataArray, since: str | None, what: str) -> Times:
    """Return dates as the same days and hours in the calendar and the type of other times."""
    if since is None and (
        like.dtype.kind not in "MO" or like.dtype.kind == times.dtype.kind == "M"
    ):
        return times
    if like.dtype.kind == "M":
        calendar = "proleptic_gregorian"
    else:
        calendar = _calendar(like) if since else like.dt.calendar
    dates = pd.DatetimeIndex(times) if times.dtype.kind == "M" else times
    try:
        parts = [(*time.timetuple()[:6], time.microsecond) for time in dates]
        if like.dtype.kind == "M":
            return pd.DatetimeIndex([pd.Timestamp(*fields) for fields in parts]).to_numpy()
        dates = [partial(cftime.datetime, calendar=calendar)(*fields) for fields in parts]
        if since:
            return cftime.date2num(dates, since, calendar)
        return np.array([type(like.values[0])(*fields) for fields in parts])
    except ValueError as error:
        raise ValueError(
            f"{what} has a date that the data's calendar ({calendar}) lacks: {error}. Use "
            ".convert_calendar()."
        ) from None


def check_times(index: pd.Index, what: str = "data") -> Times:
    """Return the labels of a time axis, which must be distinct."""
    times = np.asarray(index)
    if pd.isna(times).any() or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise ValueError(f"{what} has a missing time. Drop that frame, or give it its time.")
    if index.has_duplicates:
        raise ValueError(
            f"{what} has repeated times, such as {index[index.duplicated()][0]}. Keep one of each "
            "with .drop_duplicates(), or average them with .groupby().mean()."
        )
    return times


def parse_like(times: object, like: Times) -> Times:
    """Convert what a user gives to labels of the kind of ``like``, or raise."""
    labels = np.atleast_1d(np.asarray(times))
    kind = like.dtype.kind
    if labels.ndim != 1 or not len(labels):
        raise TypeError
    if kind in "MO" and labels.dtype.kind in "iuf":
        labels = _from_digits(labels, "times")
    if (labels.dtype.kind in "iuf") != (kind in "iuf"):
        raise TypeError
    if kind == "m":
        return pd.to_timedelta(labels).to_numpy()
    if kind == "M":
        with suppress(pd.errors.OutOfBoundsDatetime):  # pandas 2 spans 1677 to 2262 here
            return pd.to_datetime(labels, format="ISO8601", utc=True).tz_convert(None).to_numpy()
        return np.array([pd.Timestamp(time).asm8 for time in labels.tolist()])
    if kind == "O":
        date_range = partial(xr.date_range, periods=1, calendar=like[0].calendar, use_cftime=True)
        starts = (labels.astype("M8[s]") if labels.dtype.kind == "M" else labels).tolist()
        starts = [time.isoformat() if isinstance(time, date) else time for time in starts]
        return np.array([date_range(start)[0] for start in starts])
    return labels
