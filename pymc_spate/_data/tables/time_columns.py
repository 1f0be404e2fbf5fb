"""A row's time from one column or several, and the times that head the columns of a wide table."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.jit import Mask
from ..aliases import Times
from ..notices import listing, warn
from ..spelling import factorize, month_of, plain, text_of
from ..times.dates import Spellings, in_century, read_times
from .cells import has_numbers
from .files import Table

# What a column holds, by its header with all but the letters left out.
_HEADERS = {
    "year": r"y+|yr|years?|jahr|annee|ano|anno|jaar",
    "quarter": r"q|qtr|quarter|quartal|trimestre",
    "month": r"mm?|mo|mon|mn?th|months?|monat|mois|mes|mese|maand",
    "week": r"w+|wk|(iso|epi)?week(ofyear|no|num|number)?|kw|woche|semaine|semana",
    "day of the year": r"doy|jd|[jy]day|ddd|julian(day|date)?|dayofyear|ordinal(day)?",
    "day": r"dd?|da|dy|days?|dom|dayofmonth|tag|jour|dia|giorno|dag",
    "hour": r"hh?|hr|hours?|stunde|heure|hora|ora|uur|time|utc|hhmm|hrmn",
    "minute": r"mi|mn|mins?|minutes?|minuto",
    "second": r"ss?|secs?|seconds?",
}
_ORDER = ("year", "month", "day", "hour", "minute", "second")
_DATES = (("month",), ("month", "day"), ("quarter",), ("week",), ("day of the year",))
_CLOCK = _ORDER[3:]
_LARGEST = {"year": 9999, "hour": 24, "minute": 59, "second": 60}


def read_time_columns(
    table: Table, time: Sequence[Hashable], time_format: str | None, first_year: int | None
) -> Times:
    """Each row's time: from one column, or from several that are read by their headers."""
    columns = [table.column(name, "time") for name in time]
    if not 1 <= len(columns) <= len(_ORDER):
        raise ValueError(f"time must name one column, or up to six: {', '.join(_ORDER)}.")

    def place(rows: Mask) -> str:
        return f"time={', '.join(map(repr, time))}, {table.where(np.flatnonzero(rows))}"

    if len(columns) == 1:
        return read_times(columns[0], place, time_format, first_year)
    index = np.zeros(len(table.frame), dtype=np.int64)
    for column in columns:  # so that each distinct time is read once
        codes, distinct = factorize(column)
        index = pd.factorize(index * len(distinct) + codes)[0]
    first = np.unique(index, return_index=True)[1]
    cells = [_as_text(column.iloc[first]) for column in columns]
    spellings = Spellings(cells[0].str.cat(cells[1:], " "), lambda bad: place(bad[index]))
    if time_format is not None:
        return read_times(spellings.text, spellings.place, time_format, first_year)[index]
    spellings = replace(spellings, text=cells[0].str.cat(cells[1:], "-"))
    return _from_parts(time, cells, spellings, first_year)[index]


def _as_text(column: pd.Series) -> pd.Series:
    text = text_of(column)
    if column.dtype.kind == "m":
        return text.str.removeprefix("0 days ")
    return text.str.replace(r"^(\d+)\.0$|^(\S+) 00:00:00$", r"\1\2", regex=True)


def _roles(time: Sequence[Hashable], cells: list[pd.Series]) -> dict[str, pd.Series]:
    """Say what each column holds: by its cells, its header, or else its place in the list."""
    roles: dict[str, pd.Series] = {}
    for name, text in zip(time, cells, strict=True):
        letters = re.sub(r"[^a-z]", "", plain(name))
        words = [letters, *re.findall("[a-z]{3,}", plain(name))]
        role = next((r for w in words for r, p in _HEADERS.items() if re.fullmatch(p, w)), None)
        if role == "month" and "hour" in roles:  # the second mm of yyyy, mm, dd, hh, mm
            role = "minute"
        if text.str.match(r"\d\d?[:h]\d\d|\d\d? ?[aApP]\.?[mM]").mean() > 0.5:
            role = "clock"
        elif text.str.fullmatch(r"(?i:z|utc|gmt)?(?:[-+]\d\d?:?\d\d|(?<=\w)[-+]\d\d?)?").all():
            role = "zone"
        elif text.map(month_of).notna().mean() > 0.5:
            role = "month"
        elif text.str.contains(r"\d{6}|\d\D+\d+\D+\d|\d\W?[^\W\d]{3}|[^\W\d]{3}\W?\d").mean() > 0.5:
            role = "date"
        elif role is None:
            role = _next_in_order(roles, text, len(time))
        if role is None or role in roles:
            return {}
        roles[role] = text
    return roles


def _next_in_order(roles: dict[str, pd.Series], text: pd.Series, count: int) -> str | None:
    """The part that a column with an unknown header holds, if the columns before it tell."""
    done = 3 if "date" in roles else 0
    done += sum(part in roles for part in _ORDER)
    if done >= len(_ORDER) or not {*roles} <= {"date", *_ORDER[:done]}:
        return None
    # A second column of small numbers could as well count seasons or shifts.
    is_clear = count > 2 or not roles or pd.to_numeric(text, errors="coerce").max() >= 12
    return _ORDER[done] if is_clear else None


def _from_parts(
    time: Sequence[Hashable], cells: list[pd.Series], spellings: Spellings, first_year: int | None
) -> Times:
    roles = _roles(time, cells)
    clock = [part for part in _CLOCK if part in roles]
    parts = ", ".join(roles)
    date = {*roles} - {"clock", "zone", *clock}
    is_day = bool(date & {"date", "day", "day of the year"})
    is_date = date == {"date"} or any(date == {"year", *parts} for parts in _DATES)
    has_clock = bool(clock) + ("clock" in roles)
    if not is_date or clock != [*_CLOCK][: len(clock)] or has_clock > is_day:
        raise ValueError(
            f"time={list(time)!r} does not say what its columns hold. Name them, or list them in "
            f"the order {', '.join(_ORDER)}; or pass a time_format= for their cells joined by "
            "spaces, such as '%Y %m' for months or '%Y %j' for days of the year."
        )
    has_minutes = clock == ["hour"] and roles["hour"].str.len().max() > 2  # as 630 has
    for part, most in (_LARGEST | ({"hour": 2400} if has_minutes else {})).items():
        if part in roles:
            numbers = roles[part].where(roles[part].str.fullmatch("[0-9]+")).astype(float)
            spellings.refuse(
                ~(numbers <= most), f"is not a date: its {part} is not from 0 to {most}."
            )
    if "year" in roles:
        years = in_century(roles["year"].astype(int), spellings, first_year)
        roles["date"] = years.astype(str).astype(object) + "-" + _within_year(roles)
    if clock:
        hour, *finer = (roles[part].str.zfill(4 if has_minutes else 2) for part in clock)
        roles["clock"] = sum(finer, hour)
    spellings.refuse(roles.get("clock", cells[0]) == "", "has no clock time. Every row needs one.")
    text = roles["date"].str.replace(r"[ T]0?0:00(?::00)?$", "", regex=True)
    text = text.str.cat([roles[part] for part in ("clock", "zone") if part in roles], " ")
    times = read_times(text, lambda bad: f"{spellings.place(bad)}, read as {parts}", None, None)
    spellings.refuse(np.full(len(text), times.dtype.kind != "M"), "is not a date.")
    return times


def _within_year(roles: dict[str, pd.Series]) -> pd.Series:
    """Spell the part of a date that follows its year."""
    if "quarter" in roles:
        return "Q" + roles["quarter"].str.lstrip("qQ")
    if "week" in roles:
        return "W" + roles["week"].str.lstrip("wW")
    if "day of the year" in roles:
        return roles["day of the year"].str.zfill(3)
    return roles["month"] + "-" + roles.get("day", "1")


def read_headers(
    table: Table, others: list[int], time_format: str | None, first_year: int | None
) -> tuple[Times, list[int]]:
    """Return the ascending times among the headers of some columns, and the column of each."""
    headers = table.frame.columns
    columns = [i for i in others if re.search(r"\d", str(headers[i])) or month_of(headers[i])]
    if not columns:
        raise ValueError(
            f"No header of {table.origin} spells a time. If times run down the rows, "
            "use from_long or from_space_wide."
        )
    if any(month_of(headers[i]) for i in columns):
        _mention_left_out(table, [i for i in others if i not in columns])

    def place(bad: Mask) -> str:
        return f"a header of {table.origin}; ignore= leaves out columns that are not times"

    spelled = pd.Series(list(headers[columns]))
    if time_format is None and first_year is not None and spelled.map(month_of).notna().all():
        time_format = "%b"
    column_times = read_times(spelled, place, time_format, first_year, in_order=True)
    times, first, counts = np.unique(column_times, return_index=True, return_counts=True)
    if counts.max() > 1:
        twins = [repr(header) for header in spelled[column_times == times[counts.argmax()]]]
        raise ValueError(f"Columns {listing(twins)} of {table.origin} are one time. Keep one.")
    return times, [columns[i] for i in first]


def _mention_left_out(table: Table, columns: list[int]) -> None:
    """Beside names of months, a column of numbers may be a month under a name that is unknown."""
    names = [repr(n) for n, cells in table.frame.iloc[:, columns].items() if has_numbers(cells)]
    if names:
        warn(
            f"The columns {listing(names, 12)} of {table.origin} hold numbers, but are not known "
            "as months, and are left out. Rename any that is a month, and list the rest in ignore=."
        )
