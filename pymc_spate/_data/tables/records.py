"""Check that a table's rows agree, and arrange them over time and space."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..._core import limits, memory
from ..aliases import Column, Times
from ..conventions import check_size as check_shape
from ..labels import degrees_named, reversed_as
from ..notices import warn
from ..screening import strays
from ..screening.codes import gap_codes
from ..spacing import evened, last_digit
from ..spelling import fold
from ..times.clock import nominal, rounds
from ..times.dates import may_be_dates
from ..times.periods import seconds
from .cells import Numerals, read_names, read_numbers
from .files import Table

_LIMITS = {"X": ("longitude", 360), "Y": ("latitude", 90)}
# Two spellings of a position are one place only within this share of the network's extent.
_SAME_PLACE = 0.025
# Two stamps are one time only within this share of a step, and within this many seconds.
_SAME_TIME = 0.04
_MOST_MOVED = 600
# An array with more than this many slots must be filled to this share.
_MOST_SPARSE = 100_000_000
_LEAST_FILLED = 0.01


@dataclass(frozen=True)
class Stations:
    """Stations in sorted order, and the station of each row of their table."""

    names: Column
    positions: NDArray[np.float64]  # (station, 2), x then y
    of_row: NDArray[np.intp]


def read_positions(
    table: Table, x: Hashable, y: Hashable, numerals: Numerals
) -> NDArray[np.float64]:
    """Each row's (x, y)."""
    columns = []
    for argument, name in (("x", x), ("y", y)):
        column = table.locate(name, argument)
        numbers = read_numbers(table, [column], Numerals(numerals.decimal))[:, 0]
        absent = np.isnan(numbers)
        if numerals.missing is None or numerals.codes:
            absent |= np.isin(numbers, [code for code in gap_codes(numbers) if code <= -999])
        if absent.any():
            raise ValueError(
                f"A station has no coordinates: {argument}={name!r} is missing in "
                f"{table.where(np.flatnonzero(absent))}. Fill it in, or remove the station."
            )
        kind, limit = _LIMITS.get(degrees_named(name) or "", ("length", np.inf))
        beyond = np.flatnonzero(np.abs(numbers) > limit)
        if beyond.size:
            raise ValueError(
                f"{argument}={name!r} is a {kind} beyond {limit} degrees "
                f"({numbers[beyond[0]]:g}) in {table.where(beyond)}. Check for swapped "
                "columns, or rename the column if it is not in degrees."
            )
        if reversed_as(name, table.units.get(column), numbers):
            numbers = -numbers
        columns.append(numbers + 0.0)  # -0.0 and 0.0 are one place
    return np.column_stack(columns)


def named_stations(table: Table, station: Hashable, positions: NDArray[np.float64]) -> Stations:
    """One station per name."""
    names, of_row = read_names(table, station)
    if disagreement(of_row, positions).size:
        positions = np.column_stack([_unrounded(axis, of_row, positions) for axis in positions.T])
    rows = disagreement(of_row, positions)
    if rows.size:
        places = " and ".join(str(tuple(place.tolist())) for place in positions[rows[:2]])
        raise ValueError(
            f"Station {str(names[of_row[rows[0]]])!r} moves: it is at {places} in "
            f"{table.where(rows)}. Correct the position, or give each site its own name. For "
            "ships and other tracks, use from_points."
        )
    first = np.unique(of_row, return_index=True)[1]
    seen: dict[tuple, int] = {}
    for name, row in zip(names, first, strict=True):
        other = seen.setdefault((re.sub(r"\W", "", fold(name)), *positions[row]), row)
        if other != row:
            raise ValueError(
                f"Stations {str(names[of_row[other]])!r} and {str(name)!r} "
                f"({table.where([other, row])}) share a position and nearly a name. "
                "Spell them alike, or give them clearly different names."
            )
    return Stations(names, positions[first], of_row)


def _unrounded(
    axis: NDArray[np.float64], of_row: NDArray[np.intp], positions: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Give the rows that round a station's coordinate its most precise spelling."""
    distinct, inverse = np.unique(axis, return_inverse=True)
    digit = last_digit(distinct)[inverse]
    order = np.lexsort((axis, digit, of_row))
    best = axis[order[np.unique(of_row[order], return_index=True)[1]]][of_row]
    reach = np.minimum(0.999 * digit, _SAME_PLACE * np.ptp(positions, axis=0).max())
    return np.where(np.abs(axis - best) <= np.maximum(reach, 2e-7 * np.abs(best)), best, axis)


def stations_by_position(positions: NDArray[np.float64]) -> Stations:
    """One station per distinct position, numbered by x and then y."""
    of_row = pd.DataFrame(positions).groupby([0, 1]).ngroup().to_numpy()
    first = np.unique(of_row, return_index=True)[1]
    return Stations(np.arange(first.size), positions[first], of_row)


def stations_by_row(positions: NDArray[np.float64], *contents: NDArray[np.float64]) -> Stations:
    """One station per row. Contents break ties of position, so that row order plays no part."""
    order = np.lexsort(np.column_stack([positions, *contents]).T[::-1])
    return Stations(np.arange(order.size), positions[order], np.argsort(order))


def merge_rounds(
    table: Table, times: Times, step: NDArray[np.intp], stations: Stations
) -> tuple[Times, NDArray[np.intp]]:
    """Give one time to stamps that differ only as the stations' clocks do. Return each row's."""
    group = rounds(times, step, stations.of_row, _SAME_TIME)
    if group is None:
        return times, step
    merged = nominal(times, group, _SAME_TIME)
    moved = np.abs(seconds(merged[group] - times)).max()
    if moved > _MOST_MOVED:
        return times, step
    warn(
        f"The stations of {table.origin} report at slightly different times. These are moved by up "
        f"to {moved:.3g} s, to {merged.size} shared ones. "
        "Round the times yourself to confirm that."
    )
    return merged, group[step]


def mention_strays(
    table: Table, times: Times, step: NDArray[np.intp] | None, register: Table, sites: Stations
) -> None:
    """Warn of dates and stations that lie far from the rest. ``step`` is each row's time."""
    which = strays.among_times(times)
    if which.size:
        rows = table.origin if step is None else table.where(np.flatnonzero(np.isin(step, which)))
        warn(strays.of_times(times, which, rows))
    x, y = sites.positions.T
    which = strays.among_places(x, y, wraps=bool(np.abs(y).max() <= 90))
    if which.size:
        rows = register.where(np.flatnonzero(np.isin(sites.of_row, which)))
        warn(strays.of_places(sites.names, x, y, which, rows))


def check_size(table: Table, n_times: int, n_places: int) -> None:
    """Refuse to lay rows out over so many times and places."""
    rows = len(table.frame)
    slots = n_times * n_places
    what = f"{table.origin} has {rows:,} rows at {n_times:,} times and {n_places:,} places"
    advice = (
        "Read it with from_points, where each row has its own place and time. Or round the times "
        "to a step and the positions to cells, and average the rows that then coincide."
    )
    if rows < _LEAST_FILLED * slots:
        limits.check(
            slots, _MOST_SPARSE, f"{what}, which make {slots:,} mostly empty slots", advice
        )
    limits.check_values(f"The array from {table.origin}", (n_times, n_places), advice)
    memory.require(8.0 * slots, f"{what}. Their array", advice)


def disagreement(slots: NDArray[np.intp], values: NDArray[np.float64]) -> NDArray[np.intp]:
    """Rows that give one slot different values: a slot's first row, then those that differ."""
    _, first, inverse = np.unique(slots, return_index=True, return_inverse=True)
    values = values.reshape(slots.size, -1)
    expected = values[first[inverse]]
    differs = ((values != expected) & ~(np.isnan(values) & np.isnan(expected))).any(axis=1)
    if not differs.any():
        return np.flatnonzero(differs)
    slot = inverse[differs.argmax()]
    return np.r_[first[slot], np.flatnonzero(differs & (inverse == slot))]


def arrange(
    table: Table, slots: NDArray[np.intp], size: int, values: NDArray[np.float64], subject: str
) -> NDArray[np.float64]:
    """Put each row's values in its slot. Rows that share a slot must agree."""
    rows = disagreement(slots, values)
    if rows.size:
        raise ValueError(
            f"Conflicting duplicates: {table.where(rows)} give different values for the same "
            f"{subject}. Keep one of them, average them first, or keep all with from_points."
        )
    arranged = np.full((size, *values.shape[1:]), np.nan)
    arranged[slots] = values
    return arranged


def with_value_attrs(data: xr.DataArray, table: Table, numerals: Numerals) -> xr.DataArray:
    """Give data the unit of its column. Codes that the user has called values are then no fault."""
    columns = table.find(data.name)
    unit = table.units.get(columns[0]) if columns else None
    if unit:
        data.attrs["units"] = unit
    arrays = [array.values for array in (data, *data.coords.values()) if array.dtype.kind == "f"]
    if numerals.missing is not None and not numerals.codes and any(map(gap_codes, arrays)):
        data.attrs["screening"] = "warn"
    return data


def axis_attrs(x: Hashable, y: Hashable) -> tuple[dict[str, str], dict[str, str]]:
    """The attributes that mark columns of these names as positions."""
    east, north = {"axis": "X"}, {"axis": "Y"}
    if (degrees_named(x), degrees_named(y)) == ("X", "Y"):
        east["units"], north["units"] = "degrees_east", "degrees_north"
    return east, north


def label(
    values: NDArray[np.float64],
    times: Times,
    stations: Stations,
    names: tuple[Hashable, Hashable, Hashable],
    covariates: dict[Hashable, tuple],
) -> xr.DataArray:
    """A (time, station) array. `names` are those of x, y and the value."""
    x, y, value = names
    # CF's mark for times that are no dates, whatever they look like.
    time = "time", times, {"calendar": "none"} if may_be_dates(times) else {}
    coords: dict[Hashable, object] = {"time": time, "station": stations.names}
    east, north = axis_attrs(x, y)
    coords[x] = ("station", stations.positions[:, 0], east)
    coords[y] = ("station", stations.positions[:, 1], north)
    return xr.DataArray(values, coords | covariates, ("time", "station"), name=value)


def to_grid(data: xr.DataArray, x: Hashable, y: Hashable) -> xr.DataArray:
    """Stations on a lattice as a (time, y, x) array, with NaN in the cells that have none."""
    column, xs = _lattice(data[x], "x")
    row, ys = _lattice(data[y], "y")
    if xs.size * ys.size > 20 * row.size:
        raise ValueError(
            f"grid=True, but the {row.size} positions fill under 5% of the {ys.size} x {xs.size} "
            "grid that holds them. Leave grid=False to read them as stations."
        )
    check_shape((data.sizes["time"], ys.size, xs.size), "the grid")

    def spread(source: xr.DataArray) -> xr.Variable:
        values = np.full((*source.shape[:-1], ys.size, xs.size), np.nan)
        values[..., row, column] = source.values
        return xr.Variable((*source.dims[:-1], y, x), values, source.attrs)

    coords = {
        name: spread(coord) if "station" in coord.dims else coord.variable
        for name, coord in data.coords.items()
        if name not in ("station", x, y)
    }
    coords[y] = xr.Variable((y,), ys, data[y].attrs)
    coords[x] = xr.Variable((x,), xs, data[x].attrs)
    return xr.DataArray(spread(data), coords, name=data.name, attrs=data.attrs)


def _lattice(coord: xr.DataArray, argument: str) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Each position's index on an evenly spaced axis, and that axis with absent lines put in."""
    lines, inverse = np.unique(coord.values, return_inverse=True)
    if lines.size == 1:
        return inverse, lines
    gaps = np.diff(lines)
    step = gaps[gaps < 1.6 * gaps.min()].mean()
    index = np.r_[0, np.cumsum(np.rint(gaps / step))]
    if index[-1] > 20 * lines.size or evened(lines, index.astype(np.intp), lines) is None:
        raise ValueError(
            f"grid=True needs evenly spaced positions, but the steps of {argument}={coord.name!r} "
            f"run from {gaps.min():g} to {gaps.max():g}. Round the column if that is noise, "
            "or leave grid=False to read stations."
        )
    return index.astype(np.intp)[inverse], np.interp(np.arange(index[-1] + 1), index, lines)
