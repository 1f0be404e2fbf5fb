"""Take one written time apart into its date, its clock and its zone. Nothing is guessed."""

import datetime
import re
from functools import lru_cache
from typing import NamedTuple

from ..spelling import month_of

_WEEKDAY = r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
_ZONE = r"(?P<name>z|utc?|gmt)?\s*(?:(?P<sign>[-+\u2212])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
_CLOCKS = (
    r"(?:(?<![\d:])|(?<=\d{4}:))(?P<h>\d\d?)[:h](?P<m>\d\d?)(?::(?P<s>\d\d?(?:[.,]\d+)?))?",
    r"(?<=\dt)(?P<h>\d\d)(?:(?P<m>\d\d)(?P<s>\d\d(?:\.\d+)?)?)?(?!\d)",  # 20110131T0630
    r"(?<![\d:])(?P<h>\d\d?)(?P<m>)(?P<s>)(?=\s*[ap]\.?m\b)",  # 6 pm
    # Digits that follow a whole date: 2011-01-31 06, 31 Jan 2011 0630 or R's 2011.01.31.06.30.00
    rf"^(?:{_WEEKDAY}\W+)?"
    r"(?:\d{8}|\d\d?[^\W\d]{3}\d{4}|\w+\W+\w+\W+\d+)[ ._,-]+"
    r"(?P<h>\d\d?)(?:\.?(?P<m>\d\d)(?:\.?(?P<s>\d\d))?)?(?![\d.:])",
)
_CLOCK = [
    re.compile(rf"{clock}\s*(?:(?P<half>[ap])\.?m\b\.?|h\b|uhr\b)?\s*{_ZONE}", re.ASCII)
    for clock in _CLOCKS
]
_INTERVAL_END = re.compile(r"(?<=:\d\d)(?: - |\s*\u2013\s*| to )\d\d?:\d\d(?::\d\d)?$")
# A zone's name in brackets says nothing certain, unless it is UTC or follows its offset.
_ZONE_NAME = re.compile(r" ?\((utc|gmt)\)$|(?<=[-+]\d{4}) \(\D+\)$")
_FILLERS = rf"{_WEEKDAY}|\b(?:of|de|at)\b|(?<=\d)(?:st|nd|rd|th|er)\b|[年月日]"
# Dates by the shape of their tokens: Y for four digits, n for one or two, b for a month's name.
_CERTAIN = {
    "Ynn": "{0}-{1}-{2}",
    "Ybn": "{0}-{1}-{2}",
    "nbY": "{2}-{1}-{0}",
    "bnY": "{2}-{0}-{1}",
    "Yn": "{0}-{1}-1",
    "Yb": "{0}-{1}-1",
    "nY": "{1}-{0}-1",
    "bY": "{1}-{0}-1",
}


class Stamp(NamedTuple):
    """A time's parts. The dates are like 2011-1-31, or empty if it cannot be read that way."""

    day_first: str
    month_first: str
    is_short: bool = False  # whether its year has two digits
    seconds: float = 0.0  # since midnight
    offset: float | None = None  # seconds ahead of UTC
    may_be_interval: bool = False  # as 01:00-02:00 may


def split(text: str) -> Stamp:
    """Return the parts of a time. Every word and number in it must be accounted for."""
    text = _ZONE_NAME.sub(r" \1", _INTERVAL_END.sub("", text.casefold())).rstrip()
    if zoned := re.fullmatch(r"(\d{4}-\d\d-\d\d) ?(?:z|utc)", text):
        text = f"{zoned[1]} 00:00z"
    if ":" not in text and any(date := _date(text)):
        return Stamp(*date)
    # A zone's offset looks like a clock too, but leaves no date.
    clocks = filter(None, (clock.search(text) for clock in _CLOCK))
    return next((stamp for stamp in map(_timed, clocks) if any(stamp[:3])), Stamp("", ""))


def _timed(found: re.Match[str]) -> Stamp:
    """Return the parts of the text in which a clock was found."""
    text = found.string
    hour, minute = int(found["h"]), int(found["m"] or 0)
    second = float((found["s"] or "0").replace(",", "."))
    is_valid = minute < 60 and second < 61 and (hour < 24 or (hour, minute, second) == (24, 0, 0))
    if found["half"]:
        is_valid, hour = is_valid and hour <= 12, hour % 12 + 12 * (found["half"] == "p")
    if not is_valid or int(found["minutes"] or 0) > 59:
        return Stamp("", "")
    offset = 0.0 if found["name"] else None
    if found["sign"]:
        size = 3600.0 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        offset = size if found["sign"] == "+" else -size
    rest = re.sub(r"(?<=\d)t$", "", text[: found.start("h")]) + " " + text[found.end() :]
    may_be_interval = bool(re.search(r":\d\d-\d\d?:\d\d$", found[0]))
    return Stamp(*_date(rest), 3600 * hour + 60 * minute + second, offset, may_be_interval)


@lru_cache(4096)
def _date(text: str) -> tuple[str, str, bool]:
    """Return the first three fields of a `Stamp`."""
    text = re.sub(_FILLERS, " ", text).strip(" ,._").rstrip("- :")
    if re.search(r"[^\w\s,./'-]|^-", text):
        return "", "", False
    tokens = re.findall(r"[0-9]+|[^\W0-9_]+", text)
    shape = "".join(map(_kind, tokens))
    parts = [str(month_of(token) or token) for token in tokens]
    if shape == "nnY":
        first, second, year = parts
        return f"{year}-{second}-{first}", f"{year}-{first}-{second}", False
    date = _CERTAIN[shape].format(*parts) if shape in _CERTAIN else _counted(shape, parts)
    return date, date, shape in ("nnn", "nbn", "bnn")


def _kind(token: str) -> str:
    if token.isascii() and token.isdigit():
        kind = {1: "n", 2: "n", 3: "j", 4: "Y", 8: "D"}.get(len(token), "?")
        return "?" if kind in "YD" and token[0] not in "12" else kind
    return "b" if month_of(token) else token if token in ("q", "w") else "?"


def _counted(shape: str, parts: list[str]) -> str:
    """Return the date of eight digits, or of a quarter, an ISO week or a day of the year."""
    if shape == "D":
        return f"{parts[0][:4]}-{parts[0][4:6]}-{parts[0][6:]}"
    if shape not in ("Yqn", "qnY", "Ywn", "Ywnn", "Yj"):
        return ""
    year, count = int(parts[shape.index("Y")]), int(parts[1 + (shape[1] in "qw")])
    try:
        if "q" in shape:
            date = datetime.date(year, 3 * count - 2, 1)
        elif "w" in shape:
            date = datetime.date.fromisocalendar(year, count, int([*parts, "1"][3]))
        else:
            date = datetime.date(year, 1, 1) + datetime.timedelta(count - 1)
    except (ValueError, OverflowError):
        return ""
    return date.isoformat() if date.year == year or "w" in shape else ""
