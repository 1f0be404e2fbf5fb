"""Written times, put in a few forms that pandas reads strictly. Its lenient parser guesses."""

import re
from functools import reduce

import pandas as pd

from ..spelling import MONTHS, month_of

_WEEKDAY = r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
_WHOLE_DATE = r"\d{8}|\d\d?[^\W\d]{3}\d{4}|\w+[^\w:]+\w+[^\w:]+\d+"
_TO_A_CLOCK = {
    r"(?<=:\d\d)(?: - |\s*\u2013\s*| to )\d\d?:\d\d(?::\d\d)?$": "",  # an interval's end
    # A zone's name in brackets says nothing certain, unless it is UTC or follows its offset.
    r" ?\((utc|gmt)\)$|(?<=[-+]\d{4}) \(\D+\)$": r" \1",
    rf"{_WEEKDAY}\W*|\b(?:of|de|at)\b|(?<=\d)(?:st|nd|rd|th|er| ?h| ?uhr)\b|日": "",
    r"(?<=\d)t(\d\d)(?:(\d\d)(\d\d(?:\.\d+)?)?)?(?![\d:.h])": r" \1:0\2:0\3",  # 20110131T0630
    r"(?<![\d:.])(\d\d?)(?=\s*[ap]\.?m\b)": r"\1:0",  # 6 pm
    r"(?<=\d)t(?=\d)|(?<=\d{4}):(?=\d\d:)": " ",
    r"(?<=\d)h(?=\d)": ":",
    r"^(\d{4}-\d\d-\d\d) ?(?:z|utc)$": r"\1 0:0z",
    # Digits that follow a whole date: 2011-01-31 06, 31 Jan 2011 0630 or R's 2011.01.31.06.30.00
    rf"^({_WHOLE_DATE})[ ._,-]+(\d\d?)(?:\.?(\d\d)(?:\.?(\d\d))?)?(?![\d.:])": r"\1 \2:0\3:0\4",
}
_CLOCK = (
    r"(?<![\d:])(?P<h>\d\d?):(?P<m>0?[0-5]?\d)(?::(?P<s>0?(?:[0-5]?\d|60)(?:[.,]\d+)?))?(?![\d:])"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?P<name>z|utc?|gmt)?"
    r"\s*(?:(?P<sign>[-+\u2212])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?"
)
_TO_A_DATE = {
    r"(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)|(?<=\w)[\s,./'_-]+|^[\s,._']+": " ",
    r"[^\W\d]{3,}": lambda word: MONTHS[month_of(word[0]) or 0],
    r"\bq +([1-4])\b": lambda quarter: MONTHS[3 * int(quarter[1]) - 2],
    r"^ *(\d{4}) +(\d{3}) *$": r"\1 j \2",
    r"^ *(\d{4})(\d\d)(\d\d) *$": r"\1 \2 \3",
    r"\bw +\d+ *$": r"\g<0> 1",
}
_CERTAIN = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%Y %m", "%Y %b", "%m %Y", "%b %Y")
_CERTAIN_COUNTS = ("%Y j %j", "%G w %V %u")


def parse(text: pd.Series, pattern: str) -> pd.Series:
    """Return dates in UTC, with NaT where the text is not as the pattern says."""
    # pandas reads these two words as the present, and may carry day 366 or week 53 into next year.
    text = text.mask(text.isin(["now", "today"]))
    dates = pd.to_datetime(text, format=pattern, errors="coerce", utc=True)
    if "w %V" in pattern:
        return dates.mask(text.str.contains("w 53") & dates.dt.isocalendar().week.isin([1]))
    if "%j" not in pattern:
        return dates
    is_carried = (dates.dt.day_of_year == 1) & ~(dates - pd.Timedelta(days=1)).dt.is_leap_year
    return dates.mask(is_carried & text.str.contains("366"))


def _rewritten(text: pd.Series, rules: dict) -> pd.Series:
    for pattern, replacement in rules.items():
        text = text.str.replace(re.compile(pattern), replacement, regex=True)
    return text


def split(text: pd.Series) -> pd.DataFrame:
    """Return each time's date, both ``day_first`` and ``month_first``, and its clock.

    That is the ``seconds`` since midnight and any ``offset`` from UTC. ``is_short`` marks a year of
    two digits. Every word and number must be accounted for, or the dates are NaT.
    """
    text = _rewritten(text.str.casefold().str.replace("[年月]", "-", regex=True), _TO_A_CLOCK)
    clock = text.str.extract(_CLOCK)
    numbers = clock[["h", "m", "s", "hours", "minutes"]].replace(",", ".", regex=True).astype(float)
    hour = numbers["h"].mask(clock["half"].notna(), numbers["h"] % 12 + 12 * (clock["half"] == "p"))
    seconds = numbers.assign(h=hour)[["h", "m", "s"]].fillna(0) @ [3600, 60, 1]
    offset = numbers[["hours", "minutes"]].fillna(0) @ [3600, 60]
    offset = offset.where(clock["sign"] == "+", -offset)
    is_valid = (seconds <= 86400) & ~(clock["half"].notna() & (numbers["h"] > 12))
    date_text = text.str.replace(re.compile(_CLOCK), " ", n=1, regex=True).where(is_valid, "")
    which, distinct = pd.factorize(date_text)
    stamps = _dates(pd.Series(distinct, dtype=object)).iloc[which].set_axis(text.index)
    has_zone = clock["name"].notna() | clock["sign"].notna()
    return stamps.assign(seconds=seconds, offset=offset.where(has_zone))


def _dates(text: pd.Series) -> pd.DataFrame:
    text = _rewritten(text, _TO_A_DATE).str.split().str.join(" ")
    is_short = text.str.fullmatch(r"(?:\d\d?|[a-z]{3}) (?:\d\d?|[a-z]{3}) \d\d?")
    text = text.where(text.str.contains(r"\b[12]\d{3}\b"), "")
    certain = reduce(pd.Series.fillna, (parse(text, form) for form in _CERTAIN + _CERTAIN_COUNTS))
    either = {"day_first": "%d %m %Y", "month_first": "%m %d %Y"}
    dates = {name: certain.fillna(parse(text, form)) for name, form in either.items()}
    return pd.DataFrame(dates | {"is_short": is_short})
