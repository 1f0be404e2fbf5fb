"""Split text into a header and rows, so that no line is lost to a stray quote."""

import csv
import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from ..spelling import fold, tidy

_HEADER_SEARCH = 200  # lines
_LONGEST_CELL = 200  # lines

Row = list[str]


def _read(lines: Sequence[str], separator: str, **dialect: object) -> Iterator[Row]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, **dialect)  # type: ignore[arg-type]


def _first(lines: list[str], start: int, separator: str, most: int) -> tuple[Row, int]:
    """Return the row that begins at a line, and the number of lines that it takes."""
    reader = _read([line + "\n" for line in lines[start : start + most]], separator)
    return next(reader, []), reader.line_num  # type: ignore[attr-defined]


def _find_header(lines: list[str], wanted: Sequence[Hashable]) -> tuple[int, str]:
    """The header's index and the separator: most wanted names first, then most fields."""
    names = {fold(name) for name in wanted}
    scores = {}
    for separator in ",;\t| ":
        for index, line in enumerate(lines[:_HEADER_SEARCH]):
            # A spreadsheet's header may wrap over several lines, inside quotes.
            cells = _first(lines, index, separator, 8 if '"' in line else 1)[0]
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
        header, length = _first(lines, start, separator, 8)
        header = [tidy(cell) for cell in header] or [""]
        header[0] = header[0].lstrip("# ")
        width = max(i for i, name in enumerate(header) if name or i == 0) + 1
        if not {fold(name) for name in wanted} <= {fold(name) for name in header}:
            return pd.DataFrame([[""] * width], columns=header[:width])  # to say what is absent
        _check_preamble(lines[:start], separator, width, origin)
        numbers, rows = _Body(lines, separator, width, origin).rows(start + length)
    except csv.Error as error:
        raise ValueError(f"{origin} is not a table ({error}). Look for an open quote.") from None
    cells = np.array(rows, dtype=object).reshape(-1, width)
    return pd.DataFrame(cells, index=numbers, columns=header[:width], dtype=object)


class _Body:
    """The lines of a file whose rows have ``width`` fields."""

    def __init__(self, lines: list[str], separator: str, width: int, origin: str) -> None:
        self.lines, self.separator, self.width, self.origin = lines, separator, width, origin

    def rows(self, start: int) -> tuple[list[int], list[tuple[str, ...]]]:
        """Return the line number and the cells of each row that is not empty."""
        filled = [bool(line.strip(f' \t"\xa0{self.separator}')) for line in self.lines[start:]]
        kept = list(compress(range(start, len(self.lines)), filled))
        try:
            # Tuples of strings escape the garbage collector, which would take half the time.
            rows = list(map(tuple, _read([self.lines[i] for i in kept], self.separator)))
        except csv.Error:
            rows = []
        if len(rows) == len(kept) and set(map(len, rows)) <= {self.width}:
            return [i + 1 for i in kept], rows
        numbers, rows, done = [], [], start
        for index in kept:
            if index >= done:
                cells, length = self._row(index)
                done = index + length
                numbers.append(done)
                rows.append(tuple(cells[: self.width]))
        return numbers, rows

    def _is_whole(self, cells: Row) -> bool:
        return len(cells) >= self.width and not "".join(cells[self.width :]).strip()

    def _alone(self, index: int) -> Row | None:
        """Return a line's cells if it is a row by itself, once any stray quote is plain text."""
        line = self.lines[index]
        cells = next(_read([line + "\n"], self.separator))
        if self._is_whole(cells) and not cells[-1].endswith("\n"):
            return cells
        # Take one opening quote as a character, or else all of them.
        openings = [found.end() - 1 for found in re.finditer(rf'(^|[{self.separator}]) *"', line)]
        for at in openings[:50]:
            cells = next(_read([f"{line[:at]}\ue000{line[at + 1 :]}\n"], self.separator))
            if self._is_whole(cells) and not cells[-1].endswith("\n"):
                return [cell.replace("\ue000", '"') for cell in cells]
        cells = next(_read([line], self.separator, quoting=csv.QUOTE_NONE), [])
        return cells if self._is_whole(cells) else None

    def _row(self, index: int) -> tuple[Row, int]:
        """Return the row that begins at a line, and the number of lines that it takes."""
        cells, length = _first(self.lines, index, self.separator, 2)
        if length > 1:  # a quoted cell runs on, or a quote is astray
            later = (i for i in range(index + 1, len(self.lines)) if self.lines[i].strip())
            following = next(later, None)
            is_alone = self._alone(index) is not None
            if is_alone and (following is None or self._alone(following) is not None):
                return self._alone(index) or [], 1
            cells, length = _first(self.lines, index, self.separator, _LONGEST_CELL)
            inner = sum(self._alone(i) is not None for i in range(index, index + length))
            if inner > 1 or not self._is_whole(cells) or length == _LONGEST_CELL:
                raise ValueError(
                    f"Line {index + 1} of {self.origin} opens a quote that takes in the lines "
                    f"after it: {self.lines[index][:60]!r}. Close or remove the quote."
                )
        elif not self._is_whole(cells):
            if (alone := self._alone(index)) is None:
                raise ValueError(
                    f"Line {index + 1} of {self.origin} has {len(cells)} fields where the header "
                    f"has {self.width}: {self.lines[index][:60]!r}. Mend or remove the line."
                )
            cells = alone
        return cells, length


def _check_preamble(lines: list[str], separator: str, width: int, origin: str) -> None:
    """Refuse to pass over data as if it were a title."""
    for index in range(len(lines)):
        cells = _first(lines, index, separator, 1)[0]
        numbers = sum(bool(re.fullmatch(r"[-+\d.,:/ ]+", cell)) for cell in cells)
        if len(cells) == width and numbers > width / 2:
            raise ValueError(
                f"Line {index + 1} of {origin} looks like data but lies above the header. "
                "Move it below the header, or remove it."
            )
