"""Split text into a header and rows, so that no line is lost to a stray quote."""

from __future__ import annotations

import csv
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..spelling import fold, tidy

if TYPE_CHECKING:
    from _csv import Reader

_HEADER_SEARCH = 200  # lines


def _reader(lines: list[str], start: int, stop: int, separator: str) -> Reader:
    text = (lines[i] + "\n" for i in range(start, min(stop, len(lines))))
    return csv.reader(text, delimiter=separator, skipinitialspace=True)


def _find_header(lines: list[str], wanted: Sequence[Hashable]) -> tuple[int, str]:
    """The header's index and the separator: most wanted names first, then most fields."""
    names = {fold(name) for name in wanted}
    scores = {}
    for separator in ",;\t| ":
        for index, line in enumerate(lines[:_HEADER_SEARCH]):
            # A spreadsheet's header may wrap over several lines, inside quotes.
            cells = next(_reader(lines, index, index + 8, separator))
            if fields := {fold(cell).lstrip("# ") for cell in cells} - {""}:
                is_row = len(fields) > 1 and not line.startswith("#")
                scores[index, separator] = (
                    len(names & fields) if len(fields) > 1 else 0,
                    is_row and separator != " ",  # a title also splits at spaces
                    len(fields),
                )
    return max(scores, key=scores.__getitem__, default=(0, ","))


def split(text: str, wanted: Sequence[Hashable], origin: str) -> pd.DataFrame:
    """Split text into cells, all kept as strings and indexed by line number."""
    lines = text.replace("\0", "").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if not "".join(lines[:_HEADER_SEARCH]).strip('" \t,;|#'):
        raise ValueError(f"{origin} is empty.")
    try:
        start, separator = _find_header(lines, wanted)
        reader = _reader(lines, start, start + 8, separator)
        header = [tidy(cell) for cell in next(reader)] or [""]
        header[0] = header[0].lstrip("# ")
        width = max(i for i, name in enumerate(header) if name or i == 0) + 1
        if not {fold(name) for name in wanted} <= {fold(name) for name in header}:
            return pd.DataFrame([[""] * width], columns=header[:width])  # to say what is absent
        _check_preamble(lines[:start], separator, width, origin)
        rows = dict(_rows(lines, start + reader.line_num, separator, width, origin))
    except csv.Error as error:
        raise ValueError(f"{origin} is not a table ({error}). Look for an open quote.") from None
    cells = np.array([*rows.values()], dtype=object).reshape(-1, width)
    return pd.DataFrame(cells, np.fromiter(rows, int), header[:width], dtype=object)


def _rows(
    lines: list[str], at: int, separator: str, width: int, origin: str
) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Yield the line number and the cells of each row that is not empty.

    A quote that would take in other rows is astray, and is read as a character like any other.
    """
    ends = f"(?:[{separator}]|$)"
    astray = re.compile(f'(?<![^{separator} ])"(?:(?={ends})|(?!(?:[^"]|"")*"{ends}))')

    def literal(index: int) -> list[str]:
        return next(_reader([astray.sub('""""', lines[index])], 0, 1, separator))

    def is_whole(cells: list[str]) -> bool:
        return len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip())

    stray = -2
    blank = f' \t"\xa0{separator}'
    while at < len(lines):
        reader = _reader(lines, at, len(lines), separator)
        start = at
        with suppress(csv.Error):  # that of a quote that never ends
            for cells in reader:
                end = start + reader.line_num
                is_empty = not lines[at].strip(blank)
                swallows = (
                    end > at + 1 and sum(len(literal(i)) >= width for i in range(at, end)) > 1
                )
                if swallows or not (is_whole(cells) or (is_empty and end == at + 1)):
                    break
                if not is_empty or end > at + 1:
                    yield end, tuple(cells[:width])  # which the garbage collector passes over
                at = end
        if at >= len(lines):
            return
        cells = literal(at)
        if not is_whole(cells):
            problem = f"has {len(cells)} fields where the header has {width}"
            if stray == at - 1 or lines[at].count('"') % 2:
                problem = "opens a quote that takes in later lines"
            if stray == at - 1:
                at = stray
            raise ValueError(
                f"Line {at + 1} of {origin} {problem}: {lines[at][:60]!r}. Mend or remove the line."
            )
        yield at + 1, tuple(cells[:width])
        stray = at
        at += 1


def _check_preamble(lines: list[str], separator: str, width: int, origin: str) -> None:
    """Refuse to pass over data as if it were a title."""
    for index in range(len(lines)):
        cells = next(_reader(lines, index, index + 1, separator))
        numbers = sum(bool(re.fullmatch(r"[-+\d.,:/ ]+", cell)) for cell in cells)
        if len(cells) == width and numbers > width / 2:
            raise ValueError(
                f"Line {index + 1} of {origin} looks like data but lies above the header. "
                "Move it below the header, or remove it."
            )
