"""Open a DataFrame or a text file as a table whose rows can be named in messages."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Source: TypeAlias = "pd.DataFrame | str | os.PathLike[str]"

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x89HDF", b"CDF\x01")
_HEADER_SEARCH = 200  # lines


@dataclass(frozen=True)
class Table:
    """Cells under their headers. The index holds a file's line numbers or a frame's labels."""

    frame: pd.DataFrame
    origin: str
    is_file: bool = False
    guessed_encoding: bool = False

    def column(self, name: Hashable, argument: str) -> pd.Series:
        """The one column called `name`, whatever its letter case and spacing."""
        return self.frame.iloc[:, self.locate(name, argument)]

    def locate(self, name: Hashable, argument: str) -> int:
        """The position of the column that `argument` names."""
        found = self.find(name)
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(
                f"{argument}={name!r} matches {len(found)} columns of {self.origin}. "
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
        noun = ("line" if self.is_file else "row") + "s" * (len(labels) > 1)
        return f"{noun} {listing(labels)} of {self.origin}"


def listing(items: Sequence[str], limit: int = 6) -> str:
    """Join the first few items and count the rest."""
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def tidy(cell: Any) -> str:
    """A cell as text, in one Unicode form and without stray spaces."""
    return " ".join(unicodedata.normalize("NFC", str(cell)).replace("\ufeff", "").split())


def fold(name: Any) -> str:
    """The form in which names are compared."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def open_table(
    source: Source, wanted: Sequence[Hashable], encoding: str | None, argument: str = "table"
) -> Table:
    """Open `source`. A file's header is the line that holds the `wanted` names."""
    if isinstance(source, pd.DataFrame):
        table = Table(_flatten(source, argument), f"`{argument}`")
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        text, guessed = _decode(path, encoding)
        table = Table(_split(text, wanted, path.name), path.name, True, guessed)
    else:
        raise TypeError(
            f"{argument} must be a pandas DataFrame or the path of a text file, "
            f"not {type(source).__name__}."
        )
    if table.frame.empty:
        raise ValueError(f"{table.origin} has no data rows.")
    return table


def _flatten(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """Turn named index levels into columns, and leave out rows that are wholly empty."""
    if frame.columns.nlevels > 1:
        raise ValueError(f"`{argument}` has several header rows. Keep one, with `droplevel`.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    if not frame.index.is_unique:
        frame = frame.reset_index(drop=True)
    return frame.dropna(how="all")


def _decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    """A file's text, and whether its encoding is a guess."""
    raw = path.read_bytes()
    if raw.startswith(_BINARY):
        raise ValueError(
            f"{path.name} is not a text file. Read it with pandas (read_excel, read_parquet, "
            "or read_csv if it is compressed) and pass the DataFrame."
        )
    known = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    if known is None and raw[:200].count(0) > len(raw[:200]) / 4:
        known = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(known or "utf-8").lstrip("\ufeff"), False
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Use one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        # Text that is partly UTF-8 would spell one name in two ways under a Western code page.
        if known is None and raw.decode("utf-8", "ignore").isascii():
            return raw.decode("cp1252", "replace"), True
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} of {path.name} is not valid {known or 'UTF-8'} text. Pass the file's "
            "encoding, such as encoding='cp1252' or 'gbk', or save it as UTF-8."
        ) from None


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the number of its last line."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if "".join(cells).strip():
            yield reader.line_num, cells


def _find_header(lines: list[str], wanted: Sequence[Hashable]) -> tuple[int, str]:
    """The header's index and the separator: most wanted names first, then most fields."""
    names = {fold(name) for name in wanted}
    scores = {}
    for separator in ",;\t| ":
        for index, line in enumerate(lines[:_HEADER_SEARCH]):
            # A spreadsheet's header may wrap over several lines, inside quotes.
            record = lines[index : index + 8] if '"' in line else [line]
            for _, cells in islice(_records("\n".join(record), separator), 1):
                fields = {fold(cell) for cell in cells} - {""}
                is_row = len(fields) > 1 and not line.startswith("#")
                scores[index, separator] = (
                    len(names & fields) if len(fields) > 1 else 0,
                    is_row and separator != " ",  # a title also splits at spaces
                    len(fields),
                )
    return max(scores, key=scores.__getitem__)


def _split(text: str, wanted: Sequence[Hashable], origin: str) -> pd.DataFrame:
    """Split text into cells, all kept as strings and indexed by line number."""
    lines = re.split(r"\r\n|\r|\n", text.replace("\0", ""))
    if not "".join(lines[:_HEADER_SEARCH]).strip('" \t'):
        raise ValueError(f"{origin} is empty.")
    try:
        start, separator = _find_header(lines, wanted)
        (_, header), *body = _records("\n".join(lines[start:]), separator)
    except csv.Error as error:
        raise ValueError(f"{origin} is not a table ({error}). Look for an open quote.") from None
    header = [tidy(cell) for cell in header]
    header[0] = header[0].lstrip("# ")
    width = max(i for i, name in enumerate(header) if name or i == 0) + 1
    if {fold(name) for name in wanted} <= {fold(name) for name in header}:
        _check_preamble(lines[:start], separator, width, origin)
        for line, cells in body:
            if len(cells) < width or "".join(cells[width:]).strip():
                raise ValueError(
                    f"Line {start + line} of {origin} has {len(cells)} fields where the header "
                    f"has {width}: {lines[start + line - 1][:60]!r}. Mend or remove the line."
                )
    rows = [(cells + [""] * width)[:width] for _, cells in body]
    index = [start + line for line, _ in body]
    return pd.DataFrame(rows, index=index, columns=header[:width], dtype=object)


def _check_preamble(lines: list[str], separator: str, width: int, origin: str) -> None:
    """Refuse to pass over data as if it were a title."""
    for line, cells in _records("\n".join(lines), separator):
        numbers = sum(bool(re.fullmatch(r"[-+\d.,:/ ]+", cell)) for cell in cells)
        if len(cells) == width and numbers > width / 2:
            raise ValueError(
                f"Line {line} of {origin} looks like data but lies above the header. "
                "Move it below the header, or remove it."
            )
