"""Read text as dates or plain numbers where that is certain, and say what would settle the rest."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.jit import Mask
from ..aliases import Times
from ..spelling import factorize, month_of, text_of
from .stamps import parse, split

NUMBER = r"[-+]?(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"
NEEDS_CENTURY = "has a two-digit year. Pass first_year=, the year in which the record starts."

_YEAR = r"(?:1[89]|2[01])\d\d"
_MONTH = r"(?:0[1-9]|1[0-2])"
_DAY = r"(?:0[1-9]|[12]\d|3[01])"
_ORDINAL = r"(?:00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])"
_ISO = (
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ](?:[01][0-9]|2[0-3]):[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?)?"
)
_HOURS = r"(?:[01]\d|2[0-4])(?:[0-5]\d){0,2}"
# Numbers that may be dates: the formats that would read them so, and the share that must look it.
# Where plain numbers could hardly look it by chance, one slip does not make plain numbers of all.
_LOOKALIKES = (
    (_YEAR + _MONTH, "'%Y%m' for year and month", 0.7),
    (_YEAR + _ORDINAL, "'%Y%j' for year and day of the year", 0.7),
    (_YEAR + _ORDINAL + _HOURS, "'%Y%j%H' or the like for times", 1),
    (rf"(?:{_DAY}|\d){_DAY}{_YEAR}", "'%d%m%Y' or '%m%d%Y' for dates", 0.7),
    (rf"(?:{_DAY}|\d){_DAY}{_YEAR}{_HOURS}", "'%d%m%Y%H%M' or the like for times", 1),
    (rf"(?:{_MONTH}|[1-9]){_YEAR}", "'%m%Y' for month and year", 1),
    (rf"\d?\d{_MONTH}{_DAY}", "'%y%m%d' for dates", 1),
    (rf"\d\d{_MONTH}{_DAY}{_HOURS}", "'%y%m%d%H%M' or the like for times", 1),
    (rf"{_YEAR}(?:0[1-9]|[1-4]\d|5[0-3])", "'%G%V' for year and week", 1),
    (rf"(?:{_MONTH}|[1-9])[.,](?:{_YEAR}|(?:19|20)\d)", "'%m.%Y' for month and year", 1),
    (rf"{_YEAR}[.,](?:0[1-9]|1[12]?|10)", "'%Y.%m' for year and month", 1),
    (r"[2-5]\d{4}(?:\.\d+)?", "'excel' for a spreadsheet's serial dates", 1),
)
_MANY = 1000  # numbers, beyond which a sample shows whether they spell dates
_WIDTHS = {"Y": 4, "G": 4, "j": 3}


@dataclass(frozen=True)
class Spellings:
    """The distinct spellings of times, and a way to say where some of them stand."""

    text: pd.Series
    place: Callable[[Mask], str]

    def refuse(self, bad: ArrayLike, why: str) -> None:
        """Raise for the first that is ``bad``."""
        bad = np.asarray(bad, dtype=bool)
        if bad.any():
            raise ValueError(f"{self.text[bad].iloc[0][:60]!r} ({self.place(bad)}) {why}")


def read_times(
    cells: pd.Series,
    place: Callable[[Mask], str],
    time_format: str | None,
    first_year: int | None,
    in_order: bool = False,
) -> Times:
    """Cells as datetime64 (in UTC, if they carry a zone) or as plain numbers.

    Cells that are ``in_order``, as headers are, may run over New Year without naming the year.
    """
    index, distinct = factorize(cells)
    if isinstance(distinct, pd.PeriodIndex):
        distinct = distinct.to_timestamp()
    if isinstance(distinct, pd.DatetimeIndex) and not distinct.hasnans:
        return as_array(pd.Series(pd.to_datetime(distinct, utc=True)))[index]
    if len(distinct) > _MANY and distinct.dtype.kind in "iuf" and time_format is None:
        sample = pd.Series(distinct[:: len(distinct) // _MANY + 1])
        with suppress(ValueError):  # which all the cells will raise again, with its place
            if read_times(sample, lambda _: "", None, None).dtype.kind != "M":
                numbers = np.asarray(distinct, dtype=float)
                if np.isfinite(numbers).all():
                    return _whole(pd.Series(numbers)).to_numpy()[index]
    text = text_of(distinct)
    spellings = Spellings(text, lambda bad: place(bad[index]))
    spellings.refuse(text == "", "is empty. Every row needs a time.")
    if time_format in ("number", "excel"):
        times = _as_numbers(spellings)
        if time_format == "excel":
            spellings.refuse(~times.between(0, 130_000), "is not a spreadsheet's serial date.")
            times = pd.to_datetime(times, unit="D", origin="1899-12-30", utc=True).dt.round("s")
    elif time_format == "season":
        spellings.refuse(~text.str.fullmatch(r"\d{4}\D{1,3}\d{2,4}"), "is not like 2009-10.")
        times = text.str[:4].astype(np.int64)
    elif time_format is not None:
        times = _with_format(spellings, time_format, first_year, in_order)
    else:
        if text.str.match(r"X\d{4}|X\d\d?\.\d").all():  # as R makes a name of a header
            spellings = replace(spellings, text=text.str[1:])
        is_numeric = spellings.text.str.fullmatch(NUMBER).mean() > 0.5
        times = _numbers_or_dates(spellings) if is_numeric else _dates(spellings)
    return as_array(times)[index]


def as_array(times: pd.Series) -> Times:
    """Return numbers as they are, and dates in nanoseconds if those can hold them."""
    if times.dtype.kind != "M":
        return times.to_numpy()
    times = times.dt.tz_localize(None)
    fits = times.dt.year.between(1678, 2261).all()
    return times.to_numpy("datetime64[ns]" if fits else "datetime64[us]")


def _as_numbers(spellings: Spellings) -> pd.Series:
    """Plain numbers, after any letters that all of them start with, as in t1, t2, t3."""
    text = spellings.text
    text = text.str.removeprefix(re.split(r"[-+.\d]", text.iloc[0])[0])
    spellings.refuse(~text.str.fullmatch(NUMBER), "is not a number, as the other times are.")
    return _whole(text.str.replace(",", ".").astype(float))


def _whole(numbers: pd.Series) -> pd.Series:
    is_whole = (numbers % 1 == 0).all() and numbers.abs().max() < 2.0**63
    return numbers.astype(np.int64) if is_whole else numbers


def digits_as_dates(
    spellings: Spellings, fix: str, months_and_ordinals: bool = False
) -> pd.Series | None:
    """Return the dates that digits such as 20200131 or 2020013106 spell, if most of them do."""
    digits = spellings.text
    for pattern, form in ((_YEAR + _MONTH, "%Y%m"), (_YEAR + _ORDINAL, "%Y%j")):
        if months_and_ordinals and digits.str.fullmatch(pattern).all():
            dates = parse(digits, form)
            return dates if dates.notna().all() else None
    is_like = digits.str.fullmatch(rf"{_YEAR}{_MONTH}{_DAY}(?:{_HOURS})?")
    if is_like.mean() < 0.5:
        return None
    stamps = split((digits.str[:8] + " " + digits.str[8:]).where(is_like, ""))
    spellings.refuse(stamps["day_first"].isna(), f"is not a date like the others. {fix}")
    return stamps["day_first"] + pd.to_timedelta(stamps["seconds"], "s").dt.as_unit("s")


def may_be_dates(numbers: Times) -> bool:
    """Say whether times that are numbers are large enough to be taken for dates."""
    return numbers.dtype.kind in "iuf" and bool(np.median(numbers) > 1e5)


def _numbers_or_dates(spellings: Spellings) -> pd.Series:
    """Numbers, unless they spell dates, whose differences would be wrong as numbers."""
    spellings.refuse(~spellings.text.str.fullmatch(NUMBER), "is not a number, as other times are.")
    numbers = _as_numbers(spellings)
    digits = numbers.astype(str).astype(object)
    or_number = "or time_format='number' to keep the numbers."
    dates = digits_as_dates(replace(spellings, text=digits), f"Mend it, or pass {or_number[3:]}")
    if dates is not None:
        return dates
    resemblance = lookalike(digits)
    if resemblance is not None:
        is_like, fix = resemblance
        spellings.refuse(is_like, f"may be a date. Pass time_format={fix}, {or_number}")
    return numbers


def lookalike(digits: pd.Series) -> tuple[pd.Series, str] | None:
    """Return which numbers may be dates and the format that would read them, if enough may be."""
    for pattern, fix, share in _LOOKALIKES:
        is_like = digits.str.fullmatch(pattern)
        if is_like.mean() >= share:
            return is_like, fix
    return None


def _dates(spellings: Spellings) -> pd.Series:
    """Dates whose spelling leaves one reading."""
    text = spellings.text
    if text.str.fullmatch(_ISO).all():
        dates = parse(text, "ISO8601")
        if dates.notna().all():
            return dates
    season = text.str.extract(r"^(\d{4}) ?[-/\u2013] ?(?:\d\d)?(\d\d)$").astype(float)
    if ((season[0] + 1) % 100 == season[1]).all():
        spellings.refuse(
            text != "",
            "may be a season or a month. Pass time_format='season' to number seasons by their "
            f"first year, or time_format='%Y{text.iloc[0][4]}%m' for months.",
        )
    stamps = split(text)
    spellings.refuse(
        stamps["is_short"],
        "has a two-digit year. Pass time_format=, such as '%d/%m/%y', and first_year=, "
        "the year in which the record starts.",
    )
    day_first, month_first = stamps["day_first"], stamps["month_first"]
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
        "cannot be read, as it is not a date. Mend or remove it, or pass time_format=: a pattern "
        "such as '%d/%m/%Y' or 'd%m%d', or 'number' for labels such as t1, t2.",
    )
    clock = stamps["seconds"] - _offsets(spellings, stamps)
    return dates + np.rint(1e6 * clock.to_numpy(float)).astype("m8[us]")


def _offsets(spellings: Spellings, stamps: pd.DataFrame) -> pd.Series | float:
    """Return the seconds by which each clock is ahead of UTC. An interval counts from its start."""
    offset = stamps["offset"]
    if offset.isna().all():
        return 0.0
    spellings.refuse(offset.isna(), "has no time zone, but other times do. Give all or none one.")
    if spellings.text.str.contains(r":\d\d-\d\d?:\d\d$").all():
        lengths = (-offset - stamps["seconds"]) % 86400
        if (
            offset.nunique() > 2
            or offset.min() < -12 * 3600
            or lengths.nunique() == 1 < offset.nunique()
        ):
            return 0.0
        is_later = (-offset > stamps["seconds"]) & (stamps["seconds"] > 0)
        spellings.refuse(
            is_later & is_later.all() & ~spellings.text.str.contains(r"\dT|:\d\d:"),
            "may end in a zone's offset, or be an interval. Pass time_format=, with %z for an "
            "offset, or keep only the interval's start.",
        )
    spellings.refuse(offset.abs() > 14 * 3600, "has an offset that no time zone has. Mend it.")
    return offset


def _with_format(
    spellings: Spellings, pattern: str, first_year: int | None, in_order: bool
) -> pd.Series:
    """Dates in a strftime pattern, whose year may be short or absent."""
    if not isinstance(pattern, str) or "%" not in pattern:
        raise ValueError(
            f"time_format must be a pattern such as '%d/%m/%Y', 'number', 'excel' or 'season', "
            f"not {pattern!r}."
        )
    if "%I" in pattern and "%p" not in pattern:
        raise ValueError(f"time_format={pattern!r} has hours up to 12 (%I) but no %p. Use %H.")
    unlike = f"is not a date like time_format={pattern!r}."
    if re.search("%[YyGFDcx]", pattern):
        dates = _by_pattern(spellings.text, pattern)
        spellings.refuse(dates.isna(), unlike)
        if "%y" not in pattern:
            return dates
        years = in_century(dates.dt.year % 100, spellings, first_year)
        dates = parse(years.astype(str) + dates.dt.strftime("-%m-%dT%H:%M:%S.%f"), "ISO8601")
    elif first_year is None:
        raise ValueError(f"time_format={pattern!r} has no year. Pass it as first_year=.")
    else:
        leap = _by_pattern(spellings.text, pattern, 2000)
        spellings.refuse(leap.isna(), unlike)
        is_next = _is_next_year(spellings, leap, in_order)
        year = _checked(first_year)
        dates = _by_pattern(spellings.text, pattern, year)
        dates = dates.mask(is_next, _by_pattern(spellings.text, pattern, year + 1))
    spellings.refuse(dates.isna(), unlike)
    return dates


def _by_pattern(text: pd.Series, pattern: str, year: int | None = None) -> pd.Series:
    """Parse text, once what spreadsheets and other languages do to it is undone."""
    if re.fullmatch(r"(%[a-zA-Z]\.?)+", pattern) and text.str.fullmatch(r"[0-9.]+").all():
        text = _with_zeros(text, pattern)
    if re.search("%[bB]", pattern):
        pattern = re.sub(r"%[bB]\.?", "%m", pattern)
        text = text.str.replace(r"[^\W\d_]{3,}\.?", _month_number, regex=True)
    if re.search("%[VUW]", pattern) and not re.search("%[uwaA]", pattern):
        text = text + " 1"
        pattern = pattern + " %u"
    if "%z" in pattern:
        text = text.str.replace(r"([-+])(\d\d?)$", lambda m: f"{m[1]}{m[2]:0>2}00", regex=True)
    midnight = r"(?<![\d:])24(?=:00(?::00)?(?![\d:]))" if "%H:" in pattern else r"24$"
    is_24 = text.str.contains(midnight) & bool(re.search("%H(:|$)", pattern))
    text = text.mask(is_24, text.str.replace(midnight, "00", regex=True))
    if year is not None:
        text = f"{year} " + text
        pattern = f"%Y {pattern}"
    try:
        dates = parse(text, pattern)
    except (re.error, ValueError) as error:
        raise ValueError(f"time_format is not a pattern that can be used: {error}") from None
    return dates + is_24.to_numpy().astype("m8[D]")


def _month_number(word: re.Match[str]) -> str:
    month = month_of(word[0])
    return f"{month:02}" if month else word[0]


def _with_zeros(text: pd.Series, pattern: str) -> pd.Series:
    """Put back the zeros that digits lose at either end, when they are stored as a number."""
    widths = [sum(_WIDTHS.get(code, 2) for code in part[1::2]) for part in pattern.split(".")]
    if len(widths) == 1:
        return text.str.removesuffix(".0").str.zfill(widths[0])
    parts = text.str.partition(".")
    if len(widths) > 2 or not parts[1].eq(".").all():
        return text
    is_cut = parts[2].str.len().max() == widths[1] or widths[1] == 4
    return parts[0] + "." + (parts[2].str.ljust(widths[1], "0") if is_cut else parts[2])


def _is_next_year(spellings: Spellings, dates: pd.Series, in_order: bool) -> Mask:
    """Say which of some dates, all put in one year, belong in the year after."""
    days = (dates - dates.min()).dt.total_seconds().to_numpy() / 86400
    gaps = np.diff(np.sort(days))
    over_new_year = 366 - days.max()
    if not gaps.size:
        return np.zeros(1, dtype=bool)
    is_joined = over_new_year <= 1.5 * np.median(gaps) + 1
    falls = np.flatnonzero(np.diff(days) < 0)
    if in_order and len(falls) == 1 and days[-1] < days[0] and is_joined:
        return np.arange(len(days)) > falls[0]
    if gaps.max() > 183 or (is_joined and gaps.max() > max(45, 3 * np.median(gaps))):
        spellings.refuse(
            (days == 0) & (gaps.max() > 183 or not in_order or len(falls) > 0),
            "has no year, and the dates seem to run over New Year. Write the year into them.",
        )
    return np.zeros(len(days), dtype=bool)


def in_century(years: pd.Series, spellings: Spellings, first_year: int | None) -> pd.Series:
    """Put two-digit years in the hundred years from ``first_year``."""
    if first_year is None:
        spellings.refuse(years < 100, NEEDS_CENTURY)
        return years
    return years.mask(years < 100, _checked(first_year) + (years - first_year) % 100)


def _checked(first_year: int) -> int:
    if not isinstance(first_year, Integral) or not 1000 <= first_year <= 9998:
        raise ValueError(f"first_year must be a four-digit year such as 1961, not {first_year!r}.")
    return first_year
