"""Long, time-wide and space-wide tables as (time, station) arrays."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..notices import listing
from ..spelling import factorize, fold, spell_name
from . import records
from .arguments import Columns, as_list, check_names, covariate, numbers
from .cells import Missing, Numerals, Traces, has_numbers, read_numbers
from .files import Source, Table, open_table
from .time_columns import read_headers, read_time_columns

_DIMENSIONS = {"time": "the time dimension", "station": "the station dimension"}


def from_long(
    table: Source,
    *,
    time: str | Sequence[str],
    x: str,
    y: str,
    value: str,
    station: str | None = None,
    covariates: Columns = None,
    grid: bool = False,
    time_format: str | None = None,
    first_year: int | None = None,
    missing: Missing = None,
    traces: Traces = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read a table with one row per station and time.

    Parameters
    ----------
    table : DataFrame or path
        A file may be separated by commas, semicolons, tabs, bars or spaces. Column names are
        matched whatever their letter case and spacing.
    time : str or list of str
        The column of dates or plain numbers. A list is read by its headers: a date or a year,
        with a quarter, month, week, day, day of the year, clock time, hour, minute or second.
    x, y : str
        The columns of easting and northing in any one unit, or longitude and latitude in degrees.
    value : str
        The column of measurements.
    station : str, optional
        The column of station names. Without it, each distinct position is a station.
    covariates : str or list of str, optional
        Numeric columns to bring along. Each becomes a coordinate over station, time or both,
        according to how it varies.
    grid : bool
        Return a (time, y, x) grid. The positions must be evenly spaced.
    time_format : str, optional
        A strftime pattern such as ``"%d/%m/%Y"``, ``"excel"`` for serial dates, ``"season"`` for
        2009-10, or ``"number"``. Needed only where the spelling is ambiguous.
    first_year : int, optional
        The year in which the record starts. It settles two-digit years, and dates without one.
    missing : number, str or list, optional
        Codes that mark a gap in values and covariates, beside empty cells, NA and NaN. By default
        a likely code such as -9999 raises an error, and one that is not listed gives a warning.
        ``[]`` says that there are no codes.
    traces : number or dict, optional
        The value of cells such as ``T`` and ``<0.5``, in the column's unit: one for all, or
        ``{"T": 0.05, "<0.5": 0.25}``. By default they raise an error.
    decimal : {".", ","}, optional
        The decimal mark. Needed only where a number such as 1,234 leaves it open.
    encoding : str, optional
        The file's encoding, if it is neither UTF-8, UTF-16 nor cp1252.

    Returns
    -------
    DataArray, shape (time, station) or (time, y, x)
        Float64 with NaN for gaps, sorted along every dimension and named after `value`.
        Positions and covariates are coordinates under the names given here.

    Raises
    ------
    ValueError
        If a cell is unreadable or ambiguous, rows conflict, or a station moves or has no
        position. The message names the rows.

    Warns
    -----
    DataWarning
        If a date or a station lies far from the rest, or jitter is taken out of the times.
    """
    time_columns = as_list(time)
    extra = as_list(covariates)
    check_names(x, y, value, extra, _DIMENSIONS)
    numerals = Numerals(decimal, missing, traces)
    source = open_table(table, [*time_columns, x, y, value, *as_list(station)], encoding)
    if source.locate(value, "value") in (source.locate(x, "x"), source.locate(y, "y")):
        raise ValueError(f"value={value!r} is also a position. Name the column of measurements.")
    if station is None:
        _check_tracks(source, time_columns, x, "x")
    else:
        _check_tracks(source, time_columns, station, "station")
    row_times = read_time_columns(source, time_columns, time_format, first_year)
    times, step = np.unique(row_times, return_inverse=True)
    positions = records.read_positions(source, x, y, numerals)
    subject = "time and station"
    if station is not None:
        sites = records.named_stations(source, station, positions)
    if station is None or grid:
        sites = records.stations_by_position(positions)
        subject = "time and position" + ("" if grid else " (station= tells stations apart)")

    times, step = records.merge_rounds(source, times, step, sites)
    shape = (times.size, sites.names.size)
    records.check_size(source, *shape)
    slots = np.ravel_multi_index((step, sites.of_row), shape)

    def over_both(column: NDArray[np.float64]) -> NDArray[np.float64]:
        return records.arrange(source, slots, shape[0] * shape[1], column, subject).reshape(shape)

    values = over_both(numbers(source, value, "value", numerals))
    coords: dict[Hashable, tuple] = {}
    for name in extra:
        column, attrs = covariate(source, name, numerals)
        for dim, index, size in (("station", sites.of_row, shape[1]), ("time", step, shape[0])):
            if not records.disagreement(index, column).size:
                coords[name] = (dim, records.arrange(source, index, size, column, dim), attrs)
                break
        else:
            coords[name] = (("time", "station"), over_both(column), attrs)
    records.mention_strays(source, times, step, source, sites)
    data = records.label(values, times, sites, (x, y, value), coords)
    data = records.with_value_attrs(data, source, numerals)
    return records.to_grid(data, x, y) if grid else data


def from_time_wide(
    table: Source,
    *,
    x: str,
    y: str,
    value: str = "value",
    station: str | None = None,
    covariates: Columns = None,
    ignore: Columns = None,
    time_format: str | None = None,
    first_year: int | None = None,
    missing: Missing = None,
    traces: Traces = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read a table with one row per station and one column per time.

    Every other column whose header has a digit, or is a month's name, must spell a time.

    Parameters
    ----------
    table : DataFrame or path
        The table.
    x, y : str
        The columns of easting and northing in any one unit, or longitude and latitude in degrees.
    value : str
        A name for the result.
    station : str, optional
        The column of station names. Without it, each row is a station, even where two share a
        position, and they are numbered by x and then y.
    covariates : str or list of str, optional
        Numeric columns to bring along as coordinates over station.
    ignore : str or list of str, optional
        Columns to leave out, whose headers would be taken for times.
    time_format, first_year, missing, traces, decimal, encoding : optional
        As in `from_long`. Headers such as d0131 need ``time_format="d%m%d"`` and `first_year`.

    Returns
    -------
    DataArray, shape (time, station)
        As from `from_long`.
    """
    extra = as_list(covariates)
    check_names(x, y, value, extra, _DIMENSIONS)
    numerals = Numerals(decimal, missing, traces)
    source = open_table(table, [x, y, *as_list(station)], encoding)
    others = _other_columns(source, x=x, y=y, station=station, covariates=extra, ignore=ignore)
    times, columns = read_headers(source, others, time_format, first_year)
    values = read_numbers(source, columns, numerals)
    positions = records.read_positions(source, x, y, numerals)
    along = {name: covariate(source, name, numerals) for name in extra}
    if station is None:
        contents = [column for column, _ in along.values()]
        sites = records.stations_by_row(positions, values, *contents)
    else:
        sites = records.named_stations(source, station, positions)

    def by_station(rows: NDArray[np.float64]) -> NDArray[np.float64]:
        return records.arrange(source, sites.of_row, sites.names.size, rows, "station")

    coords = {
        name: ("station", by_station(column), attrs) for name, (column, attrs) in along.items()
    }
    records.mention_strays(source, times, None, source, sites)
    data = records.label(by_station(values).T.copy(), times, sites, (x, y, value), coords)
    return records.with_value_attrs(data, source, numerals)


def from_space_wide(
    table: Source,
    stations: Source,
    *,
    time: str | Sequence[str],
    x: str,
    y: str,
    station: str,
    value: str = "value",
    covariates: Columns = None,
    ignore: Columns = None,
    time_format: str | None = None,
    first_year: int | None = None,
    missing: Missing = None,
    traces: Traces = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read a table with one row per time and one column per station.

    Parameters
    ----------
    table : DataFrame or path
        Every column but the time, covariates and those ignored is headed by a station's name.
    stations : DataFrame or path
        One row per station, matched to the headers by name. It may list further stations.
    time : str or list of str
        The time's column or columns in `table`, as in `from_long`.
    x, y : str
        The columns of `stations` with easting and northing in any one unit, or longitude and
        latitude in degrees.
    station : str
        The column of `stations` with the names that head `table`.
    value : str
        A name for the result.
    covariates : str or list of str, optional
        Numeric columns of `table` or `stations`, to become coordinates over time or station.
    ignore : str or list of str, optional
        Columns of `table` to leave out.
    time_format, first_year, missing, traces, decimal, encoding : optional
        As in `from_long`.

    Returns
    -------
    DataArray, shape (time, station)
        As from `from_long`.
    """
    time_columns = as_list(time)
    extra = as_list(covariates)
    check_names(x, y, value, extra, _DIMENSIONS)
    numerals = Numerals(decimal, missing, traces)
    source = open_table(table, time_columns, encoding)
    register = open_table(stations, [station, x, y], encoding, "stations")
    over_time = [name for name in extra if source.find(name)]
    if both := [name for name in over_time if register.find(name)]:
        raise ValueError(f"covariates={both[0]!r} is a column of both tables. Rename one.")
    columns = _other_columns(source, time=time_columns, covariates=over_time, ignore=ignore)
    register, column_of_row = _match_stations(source, columns, register, station)
    positions = records.read_positions(register, x, y, numerals)
    sites = records.named_stations(register, station, positions)
    columns = column_of_row[np.unique(sites.of_row, return_index=True)[1]].tolist()

    row_times = read_time_columns(source, time_columns, time_format, first_year)
    times, step = np.unique(row_times, return_inverse=True)
    values = read_numbers(source, columns, numerals)
    coords: dict[Hashable, tuple] = {}
    for name in extra:
        owner, dim, index = (
            (source, "time", step) if name in over_time else (register, "station", sites.of_row)
        )
        column, attrs = covariate(owner, name, numerals)
        column = records.arrange(owner, index, int(index.max()) + 1, column, dim)
        coords[name] = (dim, column, attrs)
    values = records.arrange(source, step, times.size, values, "time")
    records.mention_strays(source, times, step, register, sites)
    data = records.label(values, times, sites, (x, y, value), coords)
    return records.with_value_attrs(data, source, numerals)


def _check_tracks(table: Table, time: list[Hashable], place: str, argument: str) -> None:
    """Refuse too many rows that share few places and times, before any cell is read."""
    places = len(factorize(table.column(place, argument))[1])
    if places > len(table.frame) / 2:
        times = [len(factorize(table.column(name, "time"))[1]) for name in time]
        records.check_size(table, max(times, default=0), places)


def _match_stations(
    source: Table, columns: list[int], register: Table, station: str
) -> tuple[Table, NDArray[np.intp]]:
    """The rows of the station list that head a column, and the column of each."""
    names = np.array([spell_name(cell) for cell in register.column(station, "station")])
    folded = np.array([fold(name) for name in names])
    column_of_row = np.full(names.size, -1)
    unknown = []
    for column in columns:
        header = spell_name(source.frame.columns[column])
        rows = np.flatnonzero(names == header if header in names else folded == fold(header))
        if not rows.size:
            if has_numbers(source.frame.iloc[:, column]):  # a column of remarks is no station
                unknown.append(repr(header))
        elif (column_of_row[rows] >= 0).any() or np.unique(names[rows]).size > 1:
            raise ValueError(
                f"Column {header!r} of {source.origin} and {register.where(rows)} do not match "
                "one to one. Give each station one column and its own name."
            )
        column_of_row[rows] = column
    if unknown:
        raise ValueError(
            f"No coordinates for {listing(unknown)} in the header of {source.origin}: not found "
            f"under station={station!r} in {register.origin}. Add them there, or list them in "
            "ignore= to leave them out."
        )
    used = column_of_row >= 0
    if not used.any():
        raise ValueError(f"{source.origin} has no columns of stations.")
    return replace(register, frame=register.frame[used]), column_of_row[used]


def _other_columns(table: Table, **claimed: Columns) -> list[int]:
    """The columns that no argument names, leaving out empty ones and a leading row number."""
    taken = {table.locate(n, arg) for arg, names in claimed.items() for n in as_list(names)}
    others = []
    for i, header in enumerate(table.frame.columns):
        if i in taken:
            continue
        if not re.fullmatch(r"|Unnamed: \d+", str(header)):
            others.append(i)
        elif i > 0 and any(pd.notna(cell) and fold(cell) for cell in table.frame.iloc[:, i]):
            raise ValueError(f"Column {i + 1} of {table.origin} has data but no header. Name it.")
    return others
