"""Check that a table's rows agree, and arrange them over time and space."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .cells import Missing, likely_gap_code, read_names, read_numbers
from .files import Table, fold

_LIMITS = {"latitude": (r"lat(itude)?", 90), "longitude": (r"lon(g|gitude)?|lng", 360)}


@dataclass(frozen=True)
class Stations:
    """Stations in sorted order, and the station of each row of their table."""

    names: NDArray
    positions: NDArray[np.float64]  # (station, 2), x then y
    of_row: NDArray[np.intp]


def read_positions(
    table: Table, x: Hashable, y: Hashable, decimal: str | None, missing: Missing
) -> NDArray[np.float64]:
    """Each row's (x, y)."""
    columns = []
    for argument, name in (("x", x), ("y", y)):
        numbers = read_numbers(table, [table.locate(name, argument)], decimal)[:, 0]
        absent = np.isnan(numbers)
        code = likely_gap_code(numbers)
        if code is not None and code <= -999 and (missing is None or np.size(missing)):
            absent |= numbers == code
        if absent.any():
            raise ValueError(
                f"A station has no coordinates: {argument}={name!r} is missing in "
                f"{table.where(np.flatnonzero(absent))}. Fill it in, or remove the station."
            )
        for kind, (_, limit) in _LIMITS.items():
            beyond = np.flatnonzero(np.abs(numbers) > limit)
            if beyond.size and _says(name, kind):
                raise ValueError(
                    f"{argument}={name!r} is a {kind} beyond {limit} degrees "
                    f"({numbers[beyond[0]]:g}) in {table.where(beyond)}. Check for swapped "
                    "columns, or rename the column if it is not in degrees."
                )
        columns.append(numbers + 0.0)  # -0.0 and 0.0 are one place
    return np.column_stack(columns)


def _says(name: Hashable, kind: str) -> bool:
    """Whether a header names a longitude or a latitude, as "lon_dd" and "Latitude (deg)" do."""
    return bool(re.search(rf"(?<![a-z])({_LIMITS[kind][0]})(?![a-z])", fold(name)))


def named_stations(table: Table, station: Hashable, positions: NDArray[np.float64]) -> Stations:
    """One station per name."""
    of_row, names = pd.factorize(read_names(table, station), sort=True)
    if (rows := disagreement(of_row, positions)).size:
        places = " and ".join(str(tuple(place.tolist())) for place in positions[rows[:2]])
        raise ValueError(
            f"Station {str(names[of_row[rows[0]]])!r} moves: it is at {places} in "
            f"{table.where(rows)}. Correct the position, or give each site its own name."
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


def stations_by_position(positions: NDArray[np.float64]) -> Stations:
    """One station per distinct position, numbered by x and then y."""
    of_row = pd.DataFrame(positions).groupby([0, 1]).ngroup().to_numpy()
    first = np.unique(of_row, return_index=True)[1]
    return Stations(np.arange(first.size), positions[first], of_row)


def stations_by_row(positions: NDArray[np.float64], *contents: NDArray[np.float64]) -> Stations:
    """One station per row. Contents break ties of position, so that row order plays no part."""
    order = np.lexsort(np.column_stack([positions, *contents]).T[::-1])
    return Stations(np.arange(order.size), positions[order], np.argsort(order))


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
    if (rows := disagreement(slots, values)).size:
        raise ValueError(
            f"Conflicting duplicates: {table.where(rows)} give different values for the same "
            f"{subject}. Keep one of them, or average them first."
        )
    arranged = np.full((size, *values.shape[1:]), np.nan)
    arranged[slots] = values
    return arranged


def label(
    values: NDArray[np.float64],
    times: NDArray,
    stations: Stations,
    names: tuple[Hashable, Hashable, Hashable],
    covariates: dict[Hashable, tuple],
) -> xr.DataArray:
    """A (time, station) array. `names` are those of x, y and the value."""
    x, y, value = names
    coords: dict[Hashable, object] = {"time": times, "station": stations.names}
    east, north = {"axis": "X"}, {"axis": "Y"}
    if _says(x, "longitude") and _says(y, "latitude"):
        east["units"], north["units"] = "degrees_east", "degrees_north"
    coords[x] = ("station", stations.positions[:, 0], east)
    coords[y] = ("station", stations.positions[:, 1], north)
    return xr.DataArray(values, coords | covariates, ("time", "station"), name=value)


def to_grid(data: xr.DataArray, x: Hashable, y: Hashable) -> xr.DataArray:
    """Stations on a lattice as a (time, y, x) array, with NaN in the cells that have none."""
    (column, xs), (row, ys) = _lattice(data[x], "x"), _lattice(data[y], "y")
    if xs.size * ys.size > 20 * row.size:
        raise ValueError(
            f"grid=True, but the {row.size} positions fill under 5% of the {ys.size} x {xs.size} "
            "grid that holds them. Leave grid=False to read them as stations."
        )

    def spread(source: xr.DataArray) -> xr.Variable:
        values = np.full((*source.shape[:-1], ys.size, xs.size), np.nan)
        values[..., row, column] = source.values
        return xr.Variable((*source.dims[:-1], y, x), values)

    coords = {
        name: spread(coord) if "station" in coord.dims else coord.variable
        for name, coord in data.coords.items()
        if name not in ("station", x, y)
    }
    coords[y] = xr.Variable((y,), ys, data[y].attrs)
    coords[x] = xr.Variable((x,), xs, data[x].attrs)
    return xr.DataArray(spread(data), coords, name=data.name)


def _lattice(coord: xr.DataArray, argument: str) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Each position's index on an evenly spaced axis, and that axis with absent lines put in."""
    lines, inverse = np.unique(coord.values, return_inverse=True)
    if lines.size == 1:
        return inverse, lines
    gaps = np.diff(lines)
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    index = np.r_[0, np.cumsum(np.rint(gaps / step))]
    even = np.interp(index, index[[0, -1]], lines[[0, -1]])
    # The tolerance admits coordinates that were rounded when the file was written.
    if index[-1] > 20 * lines.size or np.abs(lines - even).max() > 0.02 * step:
        raise ValueError(
            f"grid=True needs evenly spaced positions, but the steps of {argument}={coord.name!r} "
            f"run from {gaps.min():g} to {gaps.max():g}. Round the column if that is noise, "
            "or leave grid=False to read stations."
        )
    return index.astype(np.intp)[inverse], np.interp(np.arange(index[-1] + 1), index, lines)
