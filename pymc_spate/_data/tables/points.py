"""Tables with a place and a time for each row."""

import json
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..aliases import Column, Times
from ..covariates import from_column
from ..labels import candidates
from ..times.dates import may_be_dates
from . import records
from .arguments import Columns, as_list, check_names, covariate, numbers
from .cells import Missing, Numerals, Traces, holds_words, logical, read_words
from .files import Source, Table, open_table
from .time_columns import read_time_columns

# The attribute of the times that says how they were read, so that other rows can be read alike.
_READ_FROM = "read_from"


def from_points(
    table: Source,
    *,
    time: str | Sequence[str],
    x: str,
    y: str,
    value: str,
    covariates: Columns = None,
    time_format: str | None = None,
    first_year: int | None = None,
    missing: Missing = None,
    traces: Traces = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read a table in which each row has its own place and time: gauges, hauls, ships or tracks.

    Places and times may repeat. Rows at one position count as one station.

    Parameters
    ----------
    table : DataFrame or path
    time : str or list of str
        The column of dates or plain numbers, or several, as in `from_long`.
    x, y : str
        The columns of easting and northing in any one unit, or longitude and latitude in degrees.
    value : str
        The column of measurements.
    covariates : str or list of str, optional
        Columns to bring along, for the ``formula``, ``covariates``, ``offset`` or ``trials`` of
        `fit`. One that is categorical, or mostly words, is kept as text.
    time_format, first_year, missing, traces, decimal, encoding : optional
        As in `from_long`.

    Returns
    -------
    DataArray, shape (row,)
        Float64 with NaN for gaps, in the table's order and named after `value`. The times,
        positions and covariates are coordinates under the names given here; times from several
        columns are ``"time"``. Rows are labelled by a DataFrame's index if that is
        distinct numbers or text, and else counted.

    Raises
    ------
    ValueError
        If a cell is unreadable or ambiguous, or a row has no time or no position. The message
        names the rows.
    """
    columns = as_list(time)
    extra = as_list(covariates)
    name = str(columns[0]) if len(columns) == 1 else "time"
    check_names(x, y, value, extra, {"row": "the row dimension", name: "the time"})
    numerals = Numerals(decimal, missing, traces)
    source = open_table(table, [*columns, x, y, value], encoding)
    if source.locate(value, "value") in (source.locate(x, "x"), source.locate(y, "y")):
        raise ValueError(f"value={value!r} is also a position. Name the column of measurements.")
    times = read_time_columns(source, columns, time_format, first_year)
    attrs = {"axis": "T", _READ_FROM: json.dumps([[*map(str, columns)], time_format, first_year])}
    if may_be_dates(np.unique(times)):
        attrs["calendar"] = "none"
    coords: dict[Hashable, object] = {"row": row_labels(source), name: ("row", times, attrs)}
    positions = records.read_positions(source, x, y, numerals)
    x_attrs, y_attrs = records.axis_attrs(x, y)
    coords[x] = ("row", positions[:, 0], x_attrs)
    coords[y] = ("row", positions[:, 1], y_attrs)
    for column in extra:
        coords[column] = ("row", *_covariate(source, column, numerals))
    data = xr.DataArray(numbers(source, value, "value", numerals), coords, "row", value)
    return records.with_value_attrs(data, source, numerals)


def _covariate(table: Table, name: Hashable, numerals: Numerals) -> tuple[Column, dict[str, str]]:
    """Return a column's numbers or words, and its attributes."""
    column = table.column(name, "covariates")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return from_column(column)
    if logical(column) is None and holds_words(column, numerals):
        return read_words(table, name, numerals), {}
    return covariate(table, name, numerals)


def row_labels(table: Table) -> Column:
    """Return a DataFrame's index if it tells the rows apart, or else number the rows."""
    index = table.frame.index
    if not table.is_file and index.is_unique and index.inferred_type in ("integer", "string"):
        return index.to_numpy()
    return np.arange(len(index))


def _how_read(like: xr.DataArray) -> tuple[list[Hashable], str | None, int | None]:
    """Return the columns, the ``time_format`` and the ``first_year`` that gave some times."""
    columns, time_format, first_year = json.loads(like.attrs.get(_READ_FROM, "[[], null, null]"))
    return columns, time_format, first_year


def time_columns(table: Table, like: xr.DataArray) -> list[Hashable]:
    """Return the columns that hold times such as ``like``, if the table has any."""
    columns = _how_read(like)[0]
    if columns and all(map(table.find, columns)):
        return columns
    if table.find(like.name):
        return [like.name]
    head = xr.Dataset(coords={str(n): ("row", c.to_numpy()[:1]) for n, c in table.frame.items()})
    others = candidates(head, "T", head.coords)
    return [others[0]] if len(others) == 1 else []


def times_like(table: Table, like: xr.DataArray) -> Times:
    """Read some rows' times as the times ``like`` were read, or from a column of their name."""
    _, time_format, first_year = _how_read(like)
    columns = time_columns(table, like)
    if not columns:
        raise ValueError(f"rows needs the data's time {like.name!r}, but has {[*table.frame]}.")
    first = table.column(columns[0], "time")
    if len(columns) == 1 and pd.api.types.is_timedelta64_dtype(first):
        return first.to_numpy()
    if len(columns) == 1 and pd.api.types.is_datetime64_any_dtype(first):
        time_format = first_year = None
    elif like.dtype.kind in "iuf" and time_format is None:
        time_format = "number"
    elif like.dtype.kind == "O":  # another calendar, whose dates pandas may refuse
        return first.to_numpy()
    return read_time_columns(table, columns, time_format, first_year)
