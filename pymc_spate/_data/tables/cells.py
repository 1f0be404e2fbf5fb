"""Read a table's cells as numbers and as station names."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..aliases import Column
from ..notices import listing, warn
from ..packing import equals
from ..screening.codes import gap_codes, is_sure
from ..spelling import factorize, spell_name, spelled, text_of, tidy
from .files import Table

Missing: TypeAlias = float | str | Sequence[float | str] | None
Traces: TypeAlias = float | Mapping[str, float] | None

_GAPS = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none"}
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_THOUSANDS_OR_DECIMAL = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_DECIMAL_COMMA = r"[-+]?[\d. ']*,\d+(?:e[-+]?\d+)?"
_TRACE = r"t|tr\.?|traces?|spur|n\.?d\.?|bdl|(?:<=?|\u2264).*"
# Minus signs, and the full-width forms of East Asian keyboards.
_NARROW = {0x2212: "-", 0x2013: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_PLAIN = r"[-+]?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?"


@dataclass(frozen=True)
class Numerals:
    """The arguments of a reader that say how its numbers are written.

    ``missing=None`` means that the user has said nothing of codes for gaps.
    """

    decimal: str | None = None
    missing: Missing = ()
    traces: Traces = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        amounts = self.traces.values() if isinstance(self.traces, Mapping) else [self.traces or 0]
        if not all(isinstance(amount, Real) and np.isfinite(amount) for amount in amounts):
            raise ValueError(
                f"traces must be a number or a dict such as {{'T': 0.05}}, not {self.traces!r}."
            )

    @property
    def codes(self) -> list[str]:
        """The declared codes for a gap."""
        if self.missing is None:
            return []
        codes = list(self.missing) if isinstance(self.missing, set | frozenset) else self.missing
        return [*map(_spell, np.ravel(np.array(codes, dtype=object)))]

    def amounts(self, text: pd.Series) -> pd.Series:
        """Return the value of each cell that is a trace, and NaN for the others."""
        if isinstance(self.traces, Mapping):
            known = {_spell(cell).replace(" ", ""): amount for cell, amount in self.traces.items()}
            return text.str.replace(" ", "").map(known).astype(float)
        if self.traces is None:
            return pd.Series(np.nan, text.index)
        return pd.Series(float(self.traces), text.index).where(text.str.fullmatch(_TRACE))


def read_numbers(table: Table, columns: Sequence[int], numerals: Numerals) -> NDArray[np.float64]:
    """Columns, given by position, as a (row, column) array with NaN for gaps."""
    block = table.frame.iloc[:, list(columns)]
    numbers = np.empty(block.shape)
    is_text = np.array([dtype.kind not in "biuf" for dtype in block.dtypes])
    numbers[:, ~is_text] = block.iloc[:, ~is_text].to_numpy(float, na_value=np.nan)
    if is_text.any():
        numbers[:, is_text] = _parse(table, block.iloc[:, is_text], numerals)
    declared = [code.replace(",", ".") for code in numerals.codes]
    for code in pd.to_numeric(pd.Series(declared, dtype=object), errors="coerce").dropna():
        numbers[equals(numbers, code)] = np.nan
    if np.isinf(numbers).any():
        where = _name_cells(table, block, np.isinf(numbers))
        raise ValueError(f"{where} is not finite. Mend it, or leave the cell empty for a gap.")
    suspects = gap_codes(numbers) if numerals.missing is None or declared else []
    if suspects:
        codes = [*map(repr, numerals.codes), *(f"{code:.10g}" for code in suspects)]
        wanted = codes[0] if len(codes) == 1 else f"[{', '.join(codes)}]"
        where = _name_cells(table, block, equals(numbers, suspects[0]))
        message = f"{where} looks like a code for a gap. Pass missing={wanted} if it is"
        if not declared and any(map(is_sure, suspects)):
            raise ValueError(f"{message}, or missing=[] if it is a real value.")
        warn(f"{message}. It is kept as a value.")
    return numbers


def _spell(cell: object) -> str:
    return tidy(cell).translate(_NARROW).casefold()


def _name_cells(table: Table, block: pd.DataFrame, bad: NDArray[np.bool_]) -> str:
    """Name the first bad cell, and the rows in which its column is bad."""
    row, column = np.argwhere(bad)[0]
    rows = table.where(np.flatnonzero(bad[:, column]))
    return f"{str(block.iat[row, column])!r} in column {block.columns[column]!r} ({rows})"


def _parse(table: Table, block: pd.DataFrame, numerals: Numerals) -> NDArray[np.float64]:
    """Text cells as numbers. Each distinct spelling is read once."""
    cells = block.astype(object).to_numpy(object, na_value="").ravel()
    index, distinct = factorize(pd.Series(cells, dtype=object))
    index = index.reshape(block.shape)
    decimal = numerals.decimal
    numbers = None if decimal == "," else _plain(distinct, decimal)
    if numbers is not None:
        return numbers[index]
    text = pd.Series([_spell(cell) for cell in distinct], dtype=object)
    is_gap = text.isin(_GAPS | {*numerals.codes})
    amounts = numerals.amounts(text).mask(is_gap)
    is_settled = is_gap | amounts.notna()
    text = text.mask(is_settled, "0")
    is_trace = text.str.fullmatch(_TRACE)
    if is_trace.any():
        raise ValueError(
            f"{_name_cells(table, block, is_trace.to_numpy()[index])} is a trace, or below a limit "
            "of detection. Give its value: traces=0.05, or traces={'T': 0.05, '<0.5': 0.25}. To "
            "censor it, pass traces=0, and fit with family='tobit' and the limit as threshold=. "
            "To list it in missing= would leave out only low values, and bias the fit."
        )

    mark = decimal or _decimal_mark(table, text)
    group = "." if mark == "," else ","
    if decimal is None:
        unclear = text.str.fullmatch(_THOUSANDS_OR_DECIMAL) & text.str.contains(group, regex=False)
        if unclear.any():
            raise ValueError(
                f"{_name_cells(table, block, unclear.to_numpy()[index])} may have a decimal mark "
                "or a thousands mark. Pass decimal=',' or decimal='.'."
            )
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?")
    text = text.mask(grouped, text.str.replace(f"[{group} ']", "", regex=True))
    plain = text.str.replace(mark, ".", regex=False)
    bad = ~plain.str.fullmatch(_NUMBER) | text.str.contains(group, regex=False)
    if bad.any():
        raise ValueError(
            f"{_name_cells(table, block, bad.to_numpy()[index])} is not a number with {mark!r} "
            "as its decimal mark. Mend the cell, or list it in missing= if it marks a gap."
        )
    return np.where(is_settled, amounts, plain.to_numpy().astype(float))[index]


def _plain(cells: pd.Index, decimal: str | None) -> NDArray[np.float64] | None:
    """Return cells as numbers, by the quick way, if all are empty or plainly written."""
    text = [*map(str, cells.tolist())]
    if not all(map(re.compile(f"(?:{_PLAIN})?").fullmatch, text)):
        return None
    is_ambiguous = re.compile(_THOUSANDS_OR_DECIMAL).fullmatch
    pointed = [cell for cell in text if "." in cell]
    if decimal is None and pointed and all(map(is_ambiguous, pointed)):
        return None
    return np.array([cell or "nan" for cell in text], dtype=object).astype(float)


def _decimal_mark(table: Table, text: pd.Series) -> str:
    """The decimal mark that these cells show clearly, or else the one that the table shows."""
    ambiguous = text.str.fullmatch(_THOUSANDS_OR_DECIMAL)
    if (text.str.fullmatch(_DECIMAL_COMMA) & ~ambiguous).any():
        return ","
    if not ambiguous.any() or text[~ambiguous].str.contains(".", regex=False).any():
        return "."
    sample = pd.Series([_spell(cell) for cell in table.frame.head(1000).to_numpy().ravel()])
    is_clear = sample.str.fullmatch(_DECIMAL_COMMA) & ~sample.str.fullmatch(_THOUSANDS_OR_DECIMAL)
    return "," if is_clear.any() else "."


def has_numbers(column: pd.Series) -> bool:
    """Say whether any cell of a column starts like a number."""
    cells = column.dropna().astype(str).unique()
    return any(re.match(r"[-+<]? ?[.,]?\d", _spell(cell)) for cell in cells)


def logical(column: pd.Series) -> pd.Series | None:
    """Return a column that is true, false or empty, in any letter case, as such. Else None."""
    if column.dtype.kind != "O":
        return column if column.dtype.kind == "b" else None
    index, distinct = factorize(column)
    words = text_of(distinct).str.casefold()
    if not words.isin({"true", "false", *_GAPS}).all() or words.isin(_GAPS).all():
        return None
    return words.map({"true": True, "false": False}).astype("boolean")[index]


def holds_words(column: pd.Series, numerals: Numerals) -> bool:
    """Say whether a column names categories: most of what it holds is no number, gap or trace."""
    if column.dtype.kind != "O":
        return False
    index, distinct = factorize(column)
    text = pd.Series([*map(_spell, text_of(distinct))], dtype=object)
    is_number = text.str.fullmatch(r"[-+]?[\d.,' ]*\d\.?(?:e[-+]?\d+)?")
    is_number |= numerals.amounts(text).notna() | text.str.startswith(("<", "\u2264"))
    is_filled = ~text.isin(_GAPS | {*numerals.codes})
    words = (is_filled & ~is_number).to_numpy(bool)[index].sum()
    filled = is_filled.to_numpy(bool)[index].sum()
    return bool(2 * words > filled)


def _mention_encoding(table: Table, names: list[str]) -> None:
    if not table.guessed_encoding:
        return
    if foreign := [repr(name) for name in names if not name.isascii()]:
        message = (
            f"{table.origin} is not all UTF-8 and was read as cp1252, which gives the names "
            f"{listing(foreign, 3)}. Pass encoding= to confirm or change that."
        )
        if re.search("[ÂÃ][^ -~]", message):  # a name in UTF-8, which may be there twice now
            raise ValueError(f"{message} If it mixes two encodings, save it again in one.")
        warn(message)


def read_words(table: Table, name: Hashable, numerals: Numerals) -> NDArray[np.object_]:
    """Return cells as the names of levels, with NaN for gaps. "None" is a name like any other."""
    index, distinct = factorize(table.column(name, "covariates"))
    gaps = (_GAPS - {"none"}) | {*numerals.codes}
    names = ["" if pd.isna(cell) is True else spelled(cell) for cell in distinct]
    _mention_encoding(table, names)
    return np.array([np.nan if _spell(word) in gaps else word for word in names], object)[index]


def read_names(table: Table, column: Hashable) -> tuple[Column, NDArray[np.intp]]:
    """The sorted station names, integers if all are plainly so, and each row's among them."""
    index, distinct = factorize(table.column(column, "station"))
    names = [spell_name(cell) for cell in text_of(distinct)]
    if "" in names:
        rows = table.where(np.flatnonzero(np.array(names)[index] == ""))
        raise ValueError(f"Column {column!r} names no station in {rows}. Fill in the name.")
    is_ditto = np.array([name in ('"', "''", "\u3003", "\u201d", "ditto") for name in names])
    if is_ditto.any():
        rows = table.where(np.flatnonzero(is_ditto[index]))
        raise ValueError(f"Column {column!r} has a ditto mark in {rows}. Write the name out.")
    is_total = np.array([name.casefold() in ("total", "totals", "grand total") for name in names])
    if is_total.any():
        rows = table.where(np.flatnonzero(is_total[index]))
        raise ValueError(f"There are totals in {rows}. Remove them, or rename a real station.")
    _mention_encoding(table, names)
    is_numbered = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names)
    labels, order = np.unique(
        np.array(names, np.int64 if is_numbered else str), return_inverse=True
    )
    return labels, order[index]
