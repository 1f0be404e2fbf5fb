"""Times as numbers of steps, and the dates that come next."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._core import limits
from ..._core.interval import typical_pause, waits_at_sites
from ..._core.jit import Array, Indices, Mask
from ..aliases import Times
from .axis import parse_like
from .periods import DAY, Periods, seconds

_DURATIONS = (("day", DAY), ("h", 3600), ("min", 60), ("s", 1))
# Steps that an instrument is set to, in seconds.
_ROUND = np.r_[np.outer([1, 60], [1, 2, 3, 5, 6, 10, 15, 20, 30]).ravel(), DAY, 7 * DAY]
_ROUND = np.sort(np.r_[_ROUND, 3600 * np.array([1, 2, 3, 4, 6, 8, 12])])
# Stamps that are within this share of a step of each other are meant as one time.
_JITTER = 0.1
YEAR = 365.25 * DAY
_YEARS = 1800, 2200  # numbers between these are taken for years


def elapsed(times: Times, origin: Any) -> Array:
    """Return the time since ``origin``: in seconds for dates, and for numbers in their unit."""
    if times.dtype.kind in "iuf":
        return times.astype(float) - float(origin)
    if times.dtype.kind == "M":
        rough = seconds(times.astype("M8[s]") - origin.astype("M8[s]"))
        ends = np.append(times.astype("M8[Y]"), origin.astype("M8[Y]")).astype(float) + 1970
        if (np.abs(rough) > 9e9).any() or ((ends < 1678) | (ends > 2261)).any():
            return seconds(times.astype("M8[us]") - origin.astype("M8[us]"))  # beyond nanoseconds
    return seconds(times - origin)


def rounds(times: Times, step: Indices, station: Indices, share: float = _JITTER) -> Indices | None:
    """Number the rounds in which stations report at nearly one time, if their clocks differ so.

    Each report has a ``step`` among the ascending times, and a ``station``. A round lasts at most
    a ``share`` of the time to the next, and no station reports twice in it.
    """
    if times.dtype.kind != "M" or len(times) < 3:
        return None
    since = elapsed(times, times[0])
    count = int(station.max(initial=0)) + 1
    gaps = np.diff(since)
    ascending = np.sort(gaps)
    for split in np.flatnonzero(ascending[1:] * share >= ascending[:-1]):
        is_first = np.r_[True, gaps > ascending[split]]
        spans = since[np.r_[is_first[1:], True]] - since[is_first]
        group = np.cumsum(is_first) - 1
        if spans.max() <= share * ascending[split + 1]:
            before = np.unique(step * count + station).size
            after = np.unique(group[step] * count + station).size
            if before == after > count:
                return group
    return None


def nominal(times: Times, group: Indices, share: float = _JITTER) -> Times:
    """Return the time that each of `rounds` is meant for: a round one, if that is near."""
    first = np.flatnonzero(np.diff(group, prepend=-1))
    middle = times[first + np.bincount(group) // 2]
    step = usual_step(middle)
    spread = np.abs(seconds(times - middle[group])).max()
    for size in _ROUND[1.05 * step >= _ROUND][::-1]:
        whole = pd.DatetimeIndex(middle).round(pd.Timedelta(seconds=size)).to_numpy()
        if np.abs(seconds(whole - middle)).max() <= min(share * step, max(2 * spread, 60)):
            return whole
    return middle


def year_length(times: Times) -> float:
    """Return a year in `elapsed`'s unit. It is infinite unless the times are dates or years."""
    if times.dtype.kind in "iuf":
        return 1.0 if _YEARS[0] < times[0] and times[-1] < _YEARS[1] else np.inf
    return np.inf if times.dtype.kind == "m" else YEAR


def survey_years(times: Times) -> Array:
    """Number dates or decimal years by their year. A winter's season is kept whole."""
    if times.dtype.kind in "iuf":
        years = times.astype(float)
    else:
        dates = xr.DataArray(times).dt
        years = dates.year.values + (dates.dayofyear.values - 0.5) / 366
    seasons = np.unique(years % 1)
    breaks = np.diff(seasons, append=seasons[0] + 1)
    is_winter = breaks[-1] < 1 / 12 and breaks.max() > 1 / 4
    new_year = (seasons + breaks / 2)[breaks.argmax()] if is_winter else 0.0
    numbers = np.floor(years - new_year)
    return numbers - numbers[0]


def usual_step(times: Times) -> float:
    """Return the median time between ascending times, as a step that they really take."""
    since = elapsed(times, times[0])
    is_number = times.dtype.kind in "iuf"
    gaps = np.diff(since)
    if not len(gaps):
        return 1.0 if is_number else DAY
    rounding = 4 * np.spacing(np.abs(times).max()) if times.dtype.kind == "f" else 0.0
    if np.ptp(gaps) <= rounding:
        return float(gaps.mean())
    step = float(np.median(gaps))
    lower = float(np.quantile(gaps, 0.5, method="lower"))
    if 0.9 * year_length(times) < gaps.min() < 0.9 * step:
        return float(gaps.min())  # so that no two years are within a step
    is_whole = (gaps % (1 if is_number else DAY) == 0).all()
    if step > 1.1 * lower and (is_whole or _is_multiple(gaps, lower)):
        step = lower  # halfway between one year and two is no step at all
    nearest = float(_ROUND[np.abs(np.log(_ROUND / step)).argmin()])
    if not is_number and abs(step / nearest - 1) < _JITTER / 2 and (gaps == step).mean() <= 0.5:
        return nearest if _is_multiple(since, nearest) else step
    return step


def step_of_rows(times: Times, frame: Indices, site: Indices) -> float:
    """Return a unit of time for rows, each at one of the ascending ``times`` and at a ``site``.

    It is the usual wait at a site if rows share their sites, or else the usual step if they share
    their times. Otherwise it makes about as many frames as a frame has rows to a side. For yearly
    surveys, and where it would be longer, it is a year.
    """
    since = elapsed(times, times[0])
    usual = usual_step(times)
    waits = waits_at_sites(since[frame], site)
    year = year_length(times)
    rough = np.median(waits) if len(waits) else since[-1] / len(frame) ** (1 / 3)
    revisit = rough if len(waits) else typical_pause(since)
    if revisit > 0.5 * year > 2 * usual or (revisit > 0.9 * year > usual):
        return year
    if not len(waits) and 3 * len(times) <= len(frame) and since[-1] < 300 * usual * len(times):
        return usual  # unless that is only the jitter of clocks
    if rough <= 1.5 * usual or usual > 0.9 * year:
        return usual
    if rough > 0.7 * year:
        return year
    steps = np.outer(10.0 ** np.arange(-12, 16), [1, 2, 5]).ravel()
    if times.dtype.kind not in "iuf":
        steps = np.r_[steps[steps < 1], _ROUND, DAY * steps[steps > 7]]
    return float(steps[np.abs(np.log(steps / rough)).argmin()])


def _is_multiple(spans: Array, step: float) -> bool:
    return bool(np.abs(spans / step - np.rint(spans / step)).max() <= _JITTER)


@dataclass(frozen=True, eq=False)
class Clock:
    """The data's ascending ``times``, and the length of one ``step`` in `elapsed`'s unit.

    ``fitted`` holds the times that the step came from, if those are not these. ``unit`` is that of
    times which are numbers.
    """

    times: Times
    step: float
    fitted: Times | None = None
    unit: str | None = None

    @classmethod
    def of(cls, times: Times, seen: Mask | None = None, unit: str | None = None) -> Clock:
        """Take the usual step as the unit of time. At stations, ``seen`` is their reports."""
        group = None
        if seen is not None:
            step, station = np.nonzero(seen)
            group = rounds(times, step, station)
        return cls(times, usual_step(times if group is None else nominal(times, group)), None, unit)

    @cached_property
    def _periods(self) -> Periods | None:
        periods = Periods.of(self.times, self.step)
        if periods is None and self.fitted is not None and len(self.times) < 3:
            return Periods.of(self.fitted, self.step)
        return periods

    def steps(self, times: Times) -> Array:
        """Return times as steps since the first; a whole number if it is one but for rounding."""
        steps = elapsed(times, self.times[0]) / self.step
        rounding = 1e-9
        if self.times.dtype.kind == "f":
            rounding += 4 * np.spacing(np.abs(self.times).max()) / self.step
        return np.where(np.abs(steps - np.rint(steps)) <= rounding, np.rint(steps), steps.round(11))

    @cached_property
    def frames(self) -> Array:
        """The step that each time is gathered at, where rows are needed as frames.

        It is its year, if a step is a year. Times that are a fair share of a step apart stay apart.
        """
        steps = self.steps(self.times)
        if len(steps) == 1 or np.diff(steps).min() >= 0.2:
            return steps
        return survey_years(self.times) if self.step == year_length(self.times) else np.rint(steps)

    def parse(self, times: object, what: str = "times") -> Times:
        """Convert what a user gives, such as strings, to labels of the data's kind."""
        if isinstance(times, range):
            count = max((times.stop - times.start) // times.step, 0)
            limits.check(
                count, limits.MOST_DRAWS, f"{what} has {count:,} entries", "Ask for fewer."
            )
        try:
            labels = parse_like(times, self.times)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(
                f"{what} must be one or more labels like the data's own, such as {self.times[-1]}."
            ) from error
        if pd.isna(labels).any() or not np.isfinite(self.steps(labels)).all():
            raise ValueError(f"{what} has a missing entry. Drop it.")
        steps = self.steps(labels)
        away = np.maximum(-steps, steps - self.steps(self.times[-1:]))
        far = f"{what} has {labels[away.argmax()]}, which is {away.max():,.0f} steps from the data"
        limits.check(
            away.max(), limits.MOST_STEPS, far, "Check it for a slip, or ask for a nearer one."
        )
        return labels

    def ahead(self, count: int) -> Times:
        """Return the next ``count`` times. Those that follow the calendar go on doing so."""
        last = self.times[-1]
        kind = self.times.dtype.kind
        offsets = self.step * np.arange(1, count + 1)
        if kind in "iuf":
            future = last + offsets
            if kind != "f" and self.step % 1 == 0:  # a small integer type must not wrap round
                fits = future[-1] <= np.iinfo(last.dtype).max
                return future.astype(last.dtype if fits else np.int64)
            return future.astype(last.dtype) if kind == "f" else future
        years = offsets[-1] / YEAR
        limits.check(years, 5000, f"steps is {count:,}, or {years:,.0f} years", "Ask for fewer.")
        start = np.array([last])
        if self._periods is not None:
            start, offsets = self._periods.after(last, count)
        whole = np.rint(offsets * 1e6).astype("m8[us]")
        if kind == "O":
            return start + whole.astype(object)
        in_nanoseconds = years < 250 and (
            kind == "m" or last.astype("M8[Y]").astype(int) + years < 290
        )
        if in_nanoseconds and np.datetime_data(last.dtype)[0] == "ns":
            return start.astype(last.dtype) + np.rint(offsets * 1e9).astype("m8[ns]")
        return start.astype(f"{kind}8[us]") + whole

    def describe_length(self) -> str:
        """Return the length of a step in words, such as "1 day" or "1 month (31 days)"."""
        step = self.describe()
        if step.startswith("step"):
            return f"{self.step:g}"
        days = f" ({self.step / DAY:g} days)" if self._periods is not None else ""
        return f"{'' if step[0].isdigit() else '1 '}{step}{days}"

    def describe(self) -> str:
        """Return one step in words that can follow "per", such as "day" or "10 min"."""
        if self._periods is not None:
            return self._periods.name
        if self.times.dtype.kind not in "iuf" and self.step == YEAR:
            return "year"
        if self.times.dtype.kind not in "iuf":
            whole = (
                unit for unit in _DURATIONS if self.step >= unit[1] and self.step % unit[1] == 0
            )
            large = (unit for unit in _DURATIONS if self.step >= unit[1])
            name, size = next(whole if self.step % 60 == 0 else large, _DURATIONS[-1])
            count = self.step / size
        else:
            name = (self.unit or "").partition(" since ")[0].strip()
            count = self.step
            if not name.isalpha():
                return "step" if count == 1 else f"step of {count:g}"
            name = name.removesuffix("s") if len(name) > 3 else name
        plural = "s" if len(name) > 2 and name != "min" else ""
        return name if count == 1 else f"{count:.4g} {name}{plural}"
