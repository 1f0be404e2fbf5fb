"""Read cells or headers as dates or plain numbers, and refuse what is ambiguous."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .cells import read_numbers
from .files import Table, tidy

MONTH = (
    r"(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?!\d)"
_ZONE = r"\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_DIGITS_ONLY = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_NEEDS_CENTURY = "has a two-digit year. Pass first_year=, the year in which the record starts."


@dataclass(frozen=True)
class _Spellings:
    """The distinct spellings of times, and a way to say where some of them stand."""

    text: pd.Series
    place: Callable[[NDArray[np.bool_]], str]

    def refuse(self, bad: pd.Series, why: str) -> None:
        if bad.any():
            raise ValueError(f"{self.text[bad].iloc[0]!r} ({self.place(bad.to_numpy())}) {why}")


def read_time_columns(
    table: Table, time: Sequence[Hashable], time_format: str | None, first_year: int | None
) -> NDArray:
    """Each row's time: from one column, a date and a clock time, or year, month, day and so on."""
    columns = [table.column(name, "time") for name in time]
    if not 1 <= len(columns) <= len(_PARTS):
        raise ValueError(f"time must name one column, or up to six: {', '.join(_PARTS)}.")

    def place(rows: NDArray[np.bool_]) -> str:
        return f"time={', '.join(map(repr, time))}, {table.where(np.flatnonzero(rows))}"

    if len(columns) == 1:
        return read_times(columns[0], place, time_format, first_year)
    cells = [column.astype(object).fillna("").map(tidy) for column in columns]
    if time_format is not None or not cells[0].str.fullmatch(_NUMBER).any():
        return read_times(cells[0].str.cat(cells[1:], sep=" "), place, time_format, first_year)
    return _from_parts(table, time, _Spellings(cells[0].str.cat(cells[1:], "-"), place), first_year)


def read_times(
    cells: pd.Series,
    place: Callable[[NDArray[np.bool_]], str],
    time_format: str | None,
    first_year: int | None,
) -> NDArray:
    """Cells as datetime64 (in UTC, if they carry a zone) or as plain numbers."""
    index, distinct = pd.factorize(cells, use_na_sentinel=False)
    if isinstance(distinct, pd.PeriodIndex):
        distinct = distinct.to_timestamp()
    text = pd.Series(["" if pd.isna(cell) else tidy(cell) for cell in distinct], dtype=object)
    spellings = _Spellings(text, lambda bad: place(bad[index]))
    spellings.refuse(text == "", "is empty. Every row needs a time.")
    if isinstance(distinct, pd.DatetimeIndex):
        times = pd.Series(pd.to_datetime(distinct, utc=True))
    elif time_format in ("number", "excel"):
        times = _as_numbers(spellings)
        if time_format == "excel":
            times = pd.to_datetime(times, unit="D", origin="1899-12-30", utc=True).dt.round("s")
    elif time_format is not None:
        times = _with_format(spellings, time_format, first_year)
    elif text.str.fullmatch(_NUMBER).mean() > 0.5:
        times = _guess_numbers(spellings)
    else:
        times = _guess_dates(spellings)
    return _to_array(times)[index]


def _to_array(times: pd.Series) -> NDArray:
    if times.dtype.kind != "M":
        return times.to_numpy()
    times = times.dt.tz_localize(None)
    fits = times.dt.year.between(1678, 2261).all()
    return times.to_numpy("datetime64[ns]" if fits else "datetime64[us]")


def _parse(text: pd.Series, pattern: str) -> pd.Series:
    return pd.to_datetime(text, format=pattern, errors="coerce", utc=True)


def _as_numbers(spellings: _Spellings) -> pd.Series:
    """Plain numbers, after any letters that all of them start with, as in t1, t2, t3."""
    text = spellings.text
    prefix = re.split(r"[-+.\d]", text.iloc[0])[0]
    text = text.str.removeprefix(prefix)
    spellings.refuse(~text.str.fullmatch(_NUMBER), "is not a number, as the other times are.")
    numbers = text.str.replace(",", ".").astype(float)
    return numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers


def _guess_numbers(spellings: _Spellings) -> pd.Series:
    """Numbers, unless they spell dates, whose differences would be wrong as numbers."""
    spellings.refuse(~spellings.text.str.fullmatch(_NUMBER), "is not a number, as other times are.")
    numbers = _as_numbers(spellings)
    digits = numbers.astype(str)
    or_number = "or time_format='number' to keep the numbers."
    pattern = _DIGITS_ONLY.get(len(digits.iloc[0]))
    if pattern and digits.str.fullmatch(r"(?:1[89]|20)\d\d[01]\d[0-3]\d(?:\d\d)*").all():
        dates = _parse(digits, pattern)
        spellings.refuse(dates.isna(), f"is not a date like {pattern!r}. Mend it, {or_number}")
        return dates
    for looks, fix in (
        (digits.str.fullmatch(r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])"), "'%Y%m' for year and month"),
        (digits.str.fullmatch(r"\d?\d[01]\d[0-3]\d") & (numbers % 100 > 0), "'%y%m%d' for dates"),
        (numbers.between(20_000, 60_000), "'excel' for a spreadsheet's serial dates"),
    ):
        if looks.all():
            spellings.refuse(looks, f"may be a date. Pass time_format={fix}, {or_number}")
    return numbers


def _guess_dates(spellings: _Spellings) -> pd.Series:
    """Dates whose spelling leaves one reading."""
    text = spellings.text
    spellings.refuse(
        text.str.match(rf"\d\d?[-/. ](?:\d\d?|{MONTH})[-/. ]\d\d(?![\d:])"),
        "has a two-digit year. Pass time_format=, such as '%d/%m/%y', and first_year=, "
        "the year in which the record starts.",
    )
    has_zone = text.str.contains(_ZONE)
    if has_zone.any():
        spellings.refuse(~has_zone, "has no time zone, but other times do. Give all or none one.")

    def read(year_last: str) -> pd.Series:
        ordered = text.str.replace(_YEAR_LAST, year_last, regex=True)
        ordered = ordered.str.replace(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", regex=True)
        dates = _parse(ordered.where(ordered.str.match(r"\d{4}[-/]|\d{8}T")), "ISO8601")
        # The lenient parser swaps day and month at will, so it sees only what rules that out.
        is_safe = ordered.str.match(r"\d{4}-(?:0?[1-9]|1[0-2])-\d\d? ")
        is_safe |= text.str.contains(MONTH) & text.str.contains(r"\b\d{4}\b")
        return dates.fillna(_parse(ordered.where(is_safe & dates.isna()), "mixed"))

    day_first, month_first = read(r"\3-\2-\1"), read(r"\3-\1-\2")
    if day_first.notna().all() and month_first.notna().all():
        mark = next(iter(re.findall("[-/.]", text.iloc[0])), "/")
        spellings.refuse(
            day_first != month_first,
            f"may have the day or the month first. Pass time_format='%d{mark}%m{mark}%Y' or "
            f"'%m{mark}%d{mark}%Y', followed by ' %H:%M' or the like if there is a clock time.",
        )
    dates = max(day_first, month_first, key=pd.Series.count)
    spellings.refuse(
        dates.isna(),
        "cannot be read as a time. Mend or remove it, or pass time_format=: a pattern such as "
        "'%d/%m/%Y' or 'd%m%d', or 'number' for labels such as t1, t2.",
    )
    return dates


def _with_format(spellings: _Spellings, pattern: str, first_year: int | None) -> pd.Series:
    """Dates in a strftime pattern, whose year may be short or absent."""
    if not isinstance(pattern, str) or "%" not in pattern:
        raise ValueError(
            f"time_format must be a pattern such as '%d/%m/%Y', 'number' or 'excel', "
            f"not {pattern!r}."
        )
    text = spellings.text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    has_year = re.search("%[YyG]", pattern)
    if has_year:
        dates = _parse(text, pattern)
    elif first_year is None:
        raise ValueError(f"time_format={pattern!r} has no year. Pass it as first_year=.")
    else:
        dates = _parse(f"{_checked(first_year)} " + text, f"%Y {pattern}")
    spellings.refuse(dates.isna(), f"is not a date like time_format={pattern!r}.")
    if "%y" in pattern:
        parts = pd.DataFrame({part: getattr(dates.dt, part) for part in _PARTS})
        return _assemble(parts.assign(year=parts["year"] % 100), spellings, first_year)
    if not has_year:
        widest = dates.sort_values().diff().max()
        if widest > pd.Timedelta(days=183):
            spellings.refuse(
                dates == dates.min(),
                "has no year, and the dates seem to run over New Year. Write the year into them.",
            )
    return dates


def _from_parts(
    table: Table, time: Sequence[Hashable], spellings: _Spellings, first_year: int | None
) -> NDArray:
    """Dates from columns of year, month, day and so on."""
    named = [tidy(name).casefold() for name in time]
    if set(named) == set(_PARTS[: len(named)]):
        time = [time[named.index(part)] for part in _PARTS[: len(named)]]
    elif any(name in _PARTS and name != part for name, part in zip(named, _PARTS, strict=False)):
        raise ValueError(
            f"time={list(time)!r} must list its columns in the order {', '.join(_PARTS)}, "
            "or come with a time_format= for their cells joined by spaces, such as '%Y %j'."
        )
    numbers = read_numbers(table, [table.locate(name, "time") for name in time], None)
    parts = pd.DataFrame(dict(zip(_PARTS, numbers.T, strict=False)))
    if "day" not in parts:
        parts["day"] = 1
    return _to_array(_assemble(parts, spellings, first_year))


def _assemble(parts: pd.DataFrame, spellings: _Spellings, first_year: int | None) -> pd.Series:
    """Dates from their parts. A two-digit year falls in the hundred years from `first_year`."""
    why = f"is not a date in the order {', '.join(parts.columns)}."
    limits = pd.Series(dict(zip(_PARTS, (9999, 12, 31, 24, 59, 60), strict=True)))[parts.columns]
    spellings.refuse(~((parts % 1 == 0) & (parts >= 0) & (parts <= limits)).all(axis=1), why)
    year = parts["year"]
    if first_year is None:
        spellings.refuse(year < 100, _NEEDS_CENTURY)
    else:
        year = year.mask(year < 100, _checked(first_year) + (year - first_year) % 100)
    dates = pd.to_datetime(parts.assign(year=year).astype(int), errors="coerce", utc=True)
    spellings.refuse(dates.isna() | (year < 1000), why)
    return dates


def _checked(first_year: int) -> int:
    if not isinstance(first_year, Integral) or not 1000 <= first_year <= 9999:
        raise ValueError(f"first_year must be a four-digit year such as 1961, not {first_year!r}.")
    return first_year
