"""Stamps that follow the calendar: years, quarters, months, half-months and ten-day periods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cftime
import numpy as np
import xarray as xr

from ..._core.jit import Array, Indices
from ..aliases import Times

DAY = 86400.0
# The days on which the periods of a month begin, by the number of them.
_DIVISIONS = ((1,), (1, 16), (1, 15), (1, 11, 21))
# The points of a period that a stamp may keep a fixed distance from. Each maps the period's length
# to the seconds after its start.
_ANCHORS: tuple[Callable[[Array], Array], ...] = (
    lambda length: 0 * length,
    lambda length: length,
    lambda length: length / 2,
    lambda length: length / 2 // DAY * DAY,
    lambda length: (length - DAY) / 2 // DAY * DAY,
)


@dataclass(frozen=True, eq=False)
class Periods:
    """Ascending ``times``, one to a period, where each month is divided at ``days``."""

    times: Times
    days: tuple[int, ...]

    @classmethod
    def of(cls, times: Times, step: float) -> Periods | None:
        """Return the periods that dates about ``step`` seconds apart are stamps of, if any."""
        if times.dtype.kind not in "MO" or len(times) < 2 or step < 8 * DAY:
            return None
        for days in _DIVISIONS:
            periods = cls(times, days)
            if np.diff(periods.index(times)).min() >= 1 and periods._is_regular(step):
                return periods
        return None

    def _is_regular(self, step: float) -> bool:
        offsets, lengths = self._offsets()
        day = offsets // DAY + 1
        is_edge = np.isin(day, self.days).all() or (lengths - offsets <= DAY).all()
        # A few evenly spaced times may fit a rule by chance.
        is_ruled = self._anchor() is not None and np.ptp(seconds(np.diff(self.times))) > 0
        if len(self.days) > 1:
            return self.stride == 1 and len(self.times) > 2 and bool(is_ruled or is_edge)
        is_alike = np.ptp(day) == 0 or np.isin(day, range(13, 18)).all()
        return step >= 28 * DAY and bool(is_ruled or is_edge or is_alike)

    def index(self, times: Times) -> Indices:
        """Number the periods that hold some times."""
        dates = xr.DataArray(times).dt
        within = np.searchsorted(self.days, dates.day.values, side="right") - 1
        return (12 * dates.year.values + dates.month.values - 1) * len(self.days) + within

    @property
    def stride(self) -> int:
        """The usual number of periods from one time to the next."""
        return int(np.quantile(np.diff(self.index(self.times)), 0.5, method="lower"))

    @property
    def name(self) -> str:
        """The stride in words."""
        count, noun = (self.stride, "month") if self.stride % 12 else (self.stride // 12, "year")
        noun = {1: noun, 2: "half-month", 3: "dekad"}[len(self.days)]
        return noun if count == 1 else f"{count} {noun}s"

    def lengths(self) -> Array:
        """Return the seconds in the stride that each time begins, ends or is the middle of."""
        into = np.median(np.divide(*self._offsets()))
        first = self.index(self.times) - round(into * (self.stride - 1))
        return seconds(self._starts(first + self.stride) - self._starts(first))

    def _starts(self, index: Indices) -> Times:
        months, within = np.divmod(index, len(self.days))
        days = np.array(self.days)[within]
        if self.times.dtype.kind == "M":
            return (months - 12 * 1970).astype("M8[M]").astype("M8[D]") + (days - 1)
        midnight = self.times[0].replace(hour=0, minute=0, second=0, microsecond=0)
        dates = zip(*np.divmod(months, 12), days, strict=True)
        return np.array([midnight.replace(year=y, month=m + 1, day=d) for y, m, d in dates])

    def _lengths(self, index: Indices) -> Array:
        return seconds(self._starts(index + 1) - self._starts(index))

    def _offsets(self) -> tuple[Array, Array]:
        """Return how far each time is into its period, and that period's length."""
        index = self.index(self.times)
        return seconds(self.times - self._starts(index)), self._lengths(index)

    def _anchor(self) -> Callable[[Array], Array] | None:
        """Return the offset of a stamp by the length of its period, if one rule gives them all."""
        offsets, lengths = self._offsets()
        at_end = (lengths - offsets <= DAY).all()  # which is meant, even if the lengths are alike
        anchors = _ANCHORS[1:2] if at_end else _ANCHORS
        anchor = next((rule for rule in anchors if np.ptp(offsets - rule(lengths)) == 0), None)
        if anchor is None:
            return None
        return lambda length: anchor(length) + offsets[0] - anchor(lengths)[0]

    def after(self, last: np.datetime64 | cftime.datetime, count: int) -> tuple[Times, Array]:
        """Return the starts of the periods after a time, and the seconds to each one's stamp."""
        index = self.index(np.array([last]))[0] + self.stride * np.arange(1, count + 1)
        lengths = self._lengths(index)
        offsets = self._offsets()[0]
        anchor = self._anchor()
        if anchor is not None:
            ahead = anchor(lengths)
        else:  # copy the same period of an earlier year, or else the last
            in_year = np.full(12 * len(self.days), offsets[-1])
            in_year[self.index(self.times) % len(in_year)] = offsets
            ahead = in_year[index % len(in_year)]
        return self._starts(index), np.minimum(ahead, lengths - DAY + ahead % DAY)


def seconds(spans: Times) -> Array:
    """Return lengths of time in seconds."""
    if spans.dtype.kind == "m":
        return spans / np.timedelta64(1, "s")
    return np.array([span.total_seconds() for span in spans])
