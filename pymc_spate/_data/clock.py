"""Times as numbers of steps, and the dates that come next."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core.jit import Array

_DURATIONS = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))


def elapsed(times: NDArray[Any], origin: Any) -> Array:
    """Return the time since ``origin``: in seconds for dates, or else in the numbers' own unit."""
    if times.dtype.kind in "Mm":
        return (times - origin) / np.timedelta64(1, "s")
    if times.dtype.kind == "O":
        return np.array([(time - origin).total_seconds() for time in times])
    return times.astype(float) - float(origin)


def check_times(index: pd.Index, what: str = "data") -> NDArray[Any]:
    """Return the labels of a time axis, which must be distinct numbers or dates."""
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        raise ValueError(f"{what} has times with a zone. Convert them with .tz_convert(None).")
    times = np.asarray(index)
    if times.dtype.kind not in "Mmiuf" and not isinstance(index, xr.CFTimeIndex):
        raise ValueError(
            f"{what} has times such as {times[0]!r}. Make them numbers, or dates with "
            "pandas.to_datetime."
        )
    if pd.isna(times).any():
        raise ValueError(f"{what} has a missing time. Drop that frame, or give it its time.")
    if index.has_duplicates:
        raise ValueError(
            f"{what} has repeated times, such as {index[index.duplicated()][0]}. Keep one of each "
            "with .drop_duplicates(), or average them with .groupby().mean()."
        )
    return times


@dataclass(frozen=True, eq=False)
class Clock:
    """The data's ascending ``times``, and the length of one ``step`` in `elapsed`'s unit.

    ``fitted`` holds the times that the step came from, if those are not these.
    """

    times: NDArray[Any]
    step: float
    fitted: NDArray[Any] | None = None

    @classmethod
    def of(cls, times: NDArray[Any]) -> Clock:
        """Take the median step as the unit of time."""
        gaps = np.diff(elapsed(times, times[0]))
        if not len(gaps):
            return cls(times, 1.0 if times.dtype.kind in "iuf" else 86400.0)
        rounding = 4 * np.spacing(np.abs(times).max()) if times.dtype.kind == "f" else 0.0
        return cls(times, float(gaps.mean() if np.ptp(gaps) <= rounding else np.median(gaps)))

    def steps(self, times: NDArray[Any]) -> Array:
        """Return times as steps since the first; a whole number if it is one but for rounding."""
        steps = elapsed(times, self.times[0]) / self.step
        rounding = 1e-9
        if self.times.dtype.kind == "f":
            rounding += 4 * np.spacing(np.abs(self.times).max()) / self.step
        return np.where(np.abs(steps - np.rint(steps)) <= rounding, np.rint(steps), steps.round(11))

    def parse(self, times: Any, what: str = "times") -> NDArray[Any]:
        """Convert what a user gives, such as strings, to labels of the data's own kind."""
        given, kind = np.atleast_1d(np.asarray(times)), self.times.dtype.kind
        numeric = given.dtype.kind in "iuf"
        try:
            if numeric != (kind in "iuf") or given.ndim != 1 or not len(given):
                raise TypeError
            if kind == "M":
                with suppress(pd.errors.OutOfBoundsDatetime):  # pandas 2 spans 1677 to 2262 here
                    return pd.to_datetime(given, format="ISO8601").to_numpy()
                return np.array([pd.Timestamp(time).asm8 for time in given.tolist()])
            if kind == "m":
                return pd.to_timedelta(given).to_numpy()
            if kind == "O":
                dating: dict[str, Any] = {"calendar": self.times[0].calendar, "use_cftime": True}
                ranges = (xr.date_range(time, periods=1, **dating) for time in given.tolist())
                return np.array([dates[0] for dates in ranges])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{what} must be one or more labels like the data's own, such as {self.times[-1]}."
            ) from error
        return given

    def ahead(self, count: int) -> NDArray[Any]:
        """Return the next ``count`` times. Monthly and yearly data keep their day of the month."""
        last, kind = self.times[-1], self.times.dtype.kind
        multiples = np.arange(1, count + 1)
        if kind in "iuf":
            future = last + self.step * multiples
            return future.astype(last.dtype) if kind == "f" or self.step % 1 == 0 else future
        known = self.times if len(self.times) > 1 or self.fitted is None else self.fitted
        if kind != "m" and len(known) > 1 and self.step >= 28 * 86400:
            monthly = self._months_ahead(count, known)
            if monthly is not None:
                return monthly
        offsets = pd.to_timedelta(self.step * multiples, unit="s")
        return last + (offsets.to_pytimedelta() if kind == "O" else offsets.to_numpy())

    def _months_ahead(self, count: int, known: NDArray[Any]) -> NDArray[Any] | None:
        dates = xr.DataArray(known).dt
        day, length = dates.day.values, dates.days_in_month.values
        months = np.diff(12 * dates.year.values + dates.month.values)
        at_end, middle = (day == length).all(), np.isin(day, (14, 15, 16)).all()
        if not (at_end or middle or np.ptp(day) == 0) or months.min() < 1:
            return None
        stride, cftime = int(np.sort(months)[(len(months) - 1) // 2]), self.times.dtype.kind == "O"
        last = self.times[-1] if cftime else pd.Timestamp(self.times[-1])
        dating: Any = {"calendar": last.calendar if cftime else "standard", "use_cftime": cftime}
        month = last.replace(day=1)
        starts = xr.date_range(month, periods=count + 1, freq=f"{stride}MS", **dating)[1:]
        future = []
        for start, days in zip(starts, xr.DataArray(starts).dt.days_in_month.values, strict=True):
            # Mid-month stamps vary with the month, so copy the same month of an earlier year.
            alike = np.flatnonzero(dates.month.values == start.month)
            model = alike[-1] if len(alike) else -1
            clock = {part: int(getattr(dates, part)[model]) for part in ("hour", "minute")}
            future.append(start.replace(day=days if at_end else min(day[model], days), **clock))
        return np.array(future) if cftime else pd.DatetimeIndex(future).to_numpy()

    def describe(self) -> str:
        """Return the length of a step in words."""
        if self.times.dtype.kind in "iuf":
            return f"{self.step:g}"
        name, size = next((unit for unit in _DURATIONS if self.step >= unit[1]), _DURATIONS[-1])
        return f"{self.step / size:g} {name}"
