"""Open a DataFrame or a text file as a table whose rows can be named in messages."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from charset_normalizer import CharsetMatch, from_bytes
from numpy.typing import ArrayLike

from ..._core import limits, memory
from ..notices import listing
from ..spelling import fold, month_of, text_of
from .lines import split

Source: TypeAlias = "pd.DataFrame | str | os.PathLike[str]"

# Left to choose among all code pages, charset-normalizer misreads one small table in six.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_NUMERIC = r"[-+]?[.,]?\d"
_NO_UNIT = ("", "1", "na", "nan", "n/a", "null", "none")
_FEWER = "Read it in pieces with pandas, and keep the times and places that you need."
_BYTES_PER_BYTE = 20  # in memory, for each one in a file


@dataclass(frozen=True)
class Table:
    """Cells under their headers. The index holds a file's line numbers or a frame's labels."""

    frame: pd.DataFrame
    origin: str
    is_file: bool = False
    guessed_encoding: bool = False
    units: Mapping[int, str] = field(default_factory=dict)  # by column, from a row of units

    def column(self, name: Hashable, argument: str) -> pd.Series:
        """The one column called `name`, whatever its letter case and spacing."""
        return self.frame.iloc[:, self.locate(name, argument)]

    def locate(self, name: Hashable, argument: str) -> int:
        """The position of the column that `argument` names."""
        matches = self.find(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"{argument}={name!r} matches {len(matches)} columns of {self.origin}. "
                "Give each column its own name."
            )
        raise ValueError(
            f"{argument}={name!r} is not a column of {self.origin}. "
            f"Its columns are {listing([repr(c) for c in self.frame.columns], 12)}."
        )

    def find(self, name: Hashable) -> list[int]:
        """The positions of the columns called `name`. An exact match wins over a loose one."""
        headers = self.frame.columns
        exact = [i for i, header in enumerate(headers) if header == name]
        return exact or [i for i, header in enumerate(headers) if fold(header) == fold(name)]

    def where(self, rows: ArrayLike) -> str:
        """Name rows, given by position, as the user would look them up."""
        labels = [str(label) for label in self.frame.index[np.unique(rows)]]
        noun = "line" if self.is_file else "row"
        if len(labels) > 1:
            noun += "s"
        return f"{noun} {listing(labels)} of {self.origin}"


def open_table(
    source: Source, wanted: Sequence[Hashable], encoding: str | None, argument: str = "table"
) -> Table:
    """Open `source`. A file's header is the line that holds the `wanted` names."""
    if isinstance(source, pd.DataFrame):
        limits.check(len(source), limits.MOST_ROWS, f"{argument} has {len(source):,} rows", _FEWER)
        table = Table(_flatten(source, argument), f"`{argument}`")
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        _check_size(path)
        text, guessed = _decode(path, encoding)
        table = Table(split(text, wanted, path.name), path.name, True, guessed)
    else:
        raise TypeError(
            f"{argument} must be a pandas DataFrame or the path of a text file, "
            f"not {type(source).__name__}."
        )
    if table.frame.empty:
        raise ValueError(f"{table.origin} has no data rows.")
    return _without_units(table)


def _without_units(table: Table) -> Table:
    """Set aside a row of units under the header, as ERDDAP and data loggers write one."""
    if len(table.frame) < 2:
        return table
    first, second = (text_of(table.frame.iloc[row]) for row in (0, 1))
    is_data = (first.str.match(_NUMERIC) & (first != "1")) | first.map(month_of).notna()
    is_unit = ~first.map(fold).isin(_NO_UNIT)
    if is_data.any() or not (is_unit & second.str.match(_NUMERIC)).any():
        return table
    return replace(table, frame=table.frame.iloc[1:], units=dict(first[is_unit].str.strip("[]()")))


def _check_size(path: Path) -> None:
    """Refuse a file that is too long, judging by its first lines."""
    size = path.stat().st_size
    if not path.is_file():  # a pipe can be read only once
        return
    with path.open("rb") as file:
        head = file.read(1_000_000)
    rows = size * head.count(b"\n") // max(len(head), 1)
    limits.check(rows, limits.MOST_ROWS, f"{path.name} has about {rows:,} rows", _FEWER)
    memory.require(_BYTES_PER_BYTE * size, f"Reading {path.name}", _FEWER)


def _flatten(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """Turn named index levels into columns, and leave out rows that are wholly empty."""
    if frame.columns.nlevels > 1:
        raise ValueError(f"`{argument}` has several header rows. Keep one, with `droplevel`.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if len(levels) > len(set(levels)):
        raise ValueError(f"`{argument}` has index levels of one name, {levels}. Rename them.")
    if levels:
        frame = frame.reset_index(levels)
    if not frame.index.is_unique:
        frame = frame.reset_index(drop=True)
    return frame.dropna(how="all")


def _decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    """A file's text, and whether its encoding is a guess."""
    raw = path.read_bytes()
    advice = "Read a spreadsheet or a compressed file with pandas first."
    if encoding is not None:
        try:
            return raw.decode(encoding), False
        except (LookupError, TypeError, UnicodeError) as error:
            raise ValueError(
                f"{path.name} is not a text file with encoding={encoding!r} ({error}). {advice}"
            ) from None
    # A table is no prose, so no reading is turned down as noise.
    matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=100)
    best = max(matches, key=_as_a_table, default=None)
    if best is None or (best.chaos > 1 and "\0" in str(best)):
        raise ValueError(f"{path.name} is not a text file, or needs encoding=. {advice}")
    return str(best), not best.encoding.startswith("utf")


def _as_a_table(match: CharsetMatch) -> tuple[bool, ...]:
    """Rank a decoding. charset-normalizer's ranking takes some valid UTF-8 for cp1252."""
    text = str(match)
    return "\n" in text or "\r" in text, "\0" not in text, match.encoding == "utf_8"
