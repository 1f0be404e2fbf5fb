"""Read a table's cells as numbers and as station names."""

import re
import warnings
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .files import Table, listing, tidy

Missing: TypeAlias = float | str | Sequence[float | str] | None

_GAPS = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_THOUSANDS_OR_DECIMAL = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_DECIMAL_COMMA = r"[-+]?[\d. ']*,\d+(?:e[-+]?\d+)?"
_NINES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999])
_CODES = np.r_[-_NINES, _NINES[3:], -32768, -32767, 32767, 65535]


def read_numbers(
    table: Table, columns: Sequence[int], decimal: str | None, missing: Missing = ()
) -> NDArray[np.float64]:
    """Columns, given by position, as a (row, column) array with NaN for gaps.

    `missing=None` means that the user has said nothing of gap codes, so likely ones are refused.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    block = table.frame.iloc[:, list(columns)]
    declared = np.ravel(np.array([] if missing is None else missing, dtype=object))
    codes = pd.Series([_spell(code) for code in declared], dtype=object)
    numbers = np.empty(block.shape)
    is_text = np.array([dtype.kind not in "biuf" for dtype in block.dtypes])
    numbers[:, ~is_text] = block.loc[:, ~is_text].to_numpy(float, na_value=np.nan)
    if is_text.any():
        numbers[:, is_text] = _parse(table, block.loc[:, is_text], decimal, set(codes))
    for code in pd.to_numeric(codes, errors="coerce").dropna():
        numbers[_equals(numbers, code)] = np.nan
    if np.isinf(numbers).any():
        where = _name_cells(table, block, np.isinf(numbers))
        raise ValueError(f"{where} is not finite. Mend it, or leave the cell empty for a gap.")
    if missing is None and (code := likely_gap_code(numbers)) is not None:
        raise ValueError(
            f"{_name_cells(table, block, _equals(numbers, code))} looks like a code for a gap. "
            f"Pass missing={code:g} if it is, or missing=[] if it is a real value."
        )
    return numbers


def likely_gap_code(numbers: NDArray[np.float64]) -> float | None:
    """A customary code, such as -9999, that lies well outside the other numbers."""
    distinct = np.unique(numbers[np.isfinite(numbers)])
    is_code = _equals(distinct[:, None], _CODES).any(axis=1) | (np.abs(distinct) >= 1e20)
    others = distinct[~is_code]
    if not others.size:
        return None
    low, high, span = others[0], others[-1], np.ptp(others)
    # Skewed data, such as rain, have real values far above the rest but none far below.
    is_far = (distinct < min(low - span / 4, 0)) | (distinct > high + span)
    is_far |= (distinct < 0) & (low >= 0)
    found = distinct[is_code & is_far]
    return float(found[0]) if found.size else None


def _equals(numbers: NDArray[np.float64], code: float | NDArray[np.float64]) -> NDArray[np.bool_]:
    """Equality that survives storage in single precision, and a huge code's rounding."""
    return np.isclose(numbers, code, rtol=np.where(np.abs(code) > 1e19, 1e-5, 1e-7), atol=0)


def _spell(cell: object) -> str:
    return tidy(cell).casefold().replace("\N{MINUS SIGN}", "-")


def _name_cells(table: Table, block: pd.DataFrame, bad: NDArray[np.bool_]) -> str:
    """Name the first bad cell, and the rows in which its column is bad."""
    row, column = np.argwhere(bad)[0]
    rows = table.where(np.flatnonzero(bad[:, column]))
    return f"{str(block.iat[row, column])!r} in column {block.columns[column]!r} ({rows})"


def _parse(
    table: Table, block: pd.DataFrame, decimal: str | None, codes: set[str]
) -> NDArray[np.float64]:
    """Text cells as numbers. Each distinct spelling is read once."""
    index, distinct = pd.factorize(block.to_numpy(object, na_value="").ravel())
    index = index.reshape(block.shape)
    text = pd.Series([_spell(cell) for cell in distinct], dtype=object)
    is_gap = text.isin(_GAPS | codes)
    text = text.mask(is_gap, "0")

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
    return np.where(is_gap, np.nan, plain.to_numpy().astype(float))[index]


def _decimal_mark(table: Table, text: pd.Series) -> str:
    """The mark that these cells show beyond doubt, or failing that the rest of the table."""
    doubtful = text.str.fullmatch(_THOUSANDS_OR_DECIMAL)
    if (text.str.fullmatch(_DECIMAL_COMMA) & ~doubtful).any():
        return ","
    if not doubtful.any() or text[~doubtful].str.contains(".", regex=False).any():
        return "."
    rest = pd.Series([_spell(cell) for cell in table.frame.head(1000).to_numpy().ravel()])
    is_clear = rest.str.fullmatch(_DECIMAL_COMMA) & ~rest.str.fullmatch(_THOUSANDS_OR_DECIMAL)
    return "," if is_clear.any() else "."


def spell_name(cell: object) -> str:
    """A station's name as text. A whole number loses the `.0` that a spreadsheet may add."""
    return re.sub(r"^(\d+)\.0$", r"\1", tidy(cell))


def read_names(table: Table, column: Hashable) -> NDArray:
    """Station names: integers if all are plainly so, and strings otherwise."""
    index, distinct = pd.factorize(table.column(column, "station").to_numpy(object, na_value=""))
    names = [spell_name(cell) for cell in distinct]
    if "" in names:
        rows = table.where(np.flatnonzero(np.array(names)[index] == ""))
        raise ValueError(f"Column {column!r} names no station in {rows}. Fill in the name.")
    is_total = np.array([name.casefold() in ("total", "totals", "grand total") for name in names])
    if is_total.any():
        rows = table.where(np.flatnonzero(is_total[index]))
        raise ValueError(f"There are totals in {rows}. Remove them, or rename a real station.")
    if table.guessed_encoding and (foreign := [repr(n) for n in names if not n.isascii()]):
        warnings.warn(
            f"{table.origin} is not UTF-8 and was read as cp1252, which gives the station names "
            f"{listing(foreign, 3)}. Pass encoding= to confirm or change that.",
            stacklevel=4,
        )
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names):
        return np.array(names).astype(np.int64)[index]
    return np.array(names)[index]
