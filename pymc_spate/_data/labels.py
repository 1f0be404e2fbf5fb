"""Find the time and space axes of labelled data, by the CF conventions and by their usual names."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from .aliases import Column
from .units import unit_of, written

_DEGREES = {"X": "longitude", "Y": "latitude"}
USUAL_NAMES = {
    "T": ("time", "t", "date", "datetime", "valid_time"),
    "Y": ("y", "northing", "lat", "latitude"),
    "X": ("x", "easting", "lon", "long", "longitude", "lng"),
}
_IN_A_NAME = {
    "X": r"longitud|(?<![a-z])(x|r|c|dec)?(lons?|long|lng)(?![a-z])",
    "Y": r"latitud|(?<![a-z])(x|r|c|dec)?lats?(?![a-z])",
}
_REVERSED = r"(?i)(?:deg(?:ree)?+s?+|°)[ _.]?(?:(?P<west>w|west)|s|south)\W*$"


@dataclass(frozen=True)
class Labels:
    """The names of a DataArray's axes.

    ``x`` and ``y`` are the coordinates that hold positions, in degrees if ``geographic``. They lie
    along the dimensions ``space``: those of y and x on a grid, or the one of the stations. If
    that one is of ``rows``, ``time`` lies along it too.
    """

    time: str
    y: str
    x: str
    space: tuple[str, ...]
    geographic: bool
    rows: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions, in working order."""
        return self.space if self.rows else (self.time, *self.space)

    @property
    def station(self) -> str | None:
        """The dimension of the stations or the rows, or None on a grid."""
        return self.space[0] if len(self.space) == 1 else None

    @property
    def places(self) -> tuple[str, ...]:
        """The coordinates by which places are matched, one along each of ``space``."""
        return (self.y, self.x) if self.station is None else self.space


def degrees_named(name: Hashable) -> str | None:
    """Return "X" for a name such as lon_dd or decimalLongitude, "Y" for a latitude's, or None."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(name)).casefold()
    axes = [axis for axis, pattern in _IN_A_NAME.items() if re.search(pattern, words)]
    return axes[0] if len(axes) == 1 else None


def _meets(coord: xr.DataArray, criterion: str) -> bool:
    """Say whether a coordinate's attributes make it a CF axis, or a latitude or longitude."""
    for key, accepted in coordinate_criteria[criterion].items():
        stated = coord.attrs.get(key)
        if isinstance(stated, str) and stated.strip().lower() in map(str.lower, accepted):
            return True
    return False


def axis_of(coord: xr.DataArray) -> tuple[str | None, int]:
    """Return which of "T", "Y" and "X" a coordinate is, and its rank among rivals: 0 is best."""
    name = str(coord.name).strip().lower()
    usual = next((axis for axis, names in USUAL_NAMES.items() if name in names), None)
    stated = str(coord.attrs.get("axis", "")).upper()
    if stated in USUAL_NAMES:
        return stated, 0
    if usual and degrees_named(name):  # whatever attributes were copied onto it
        return usual, 1
    for axis in USUAL_NAMES:
        if _meets(coord, axis) or (axis in _DEGREES and _meets(coord, _DEGREES[axis])):
            return axis, 1 if axis == usual else 2
    if usual:
        return usual, 1
    if way := re.search(_REVERSED, unit_of(coord) or ""):
        return "X" if way["west"] else "Y", 2
    if is_dated(coord) or coord.dtype.kind == "m" or " since " in (unit_of(coord) or ""):
        return "T", 4 if coord.dtype.kind == "m" else 3
    if name in ("year", "times", "xtime"):
        return "T", 5
    return degrees_named(coord.name) if coord.dtype.kind in "iuf" else None, 3


def is_dated(coord: xr.DataArray) -> bool:
    """Say whether a coordinate holds dates."""
    if coord.dtype.kind == "O" and coord.size:
        return hasattr(coord.values.flat[0], "year")
    return coord.dtype.kind == "M"


def in_degrees(coord: xr.DataArray) -> bool:
    """Say whether a position is an angle: by its unit, its other attributes or its name."""
    unit = written(unit_of(coord)).lower()
    if unit.startswith(("deg", "°")) or any(_meets(coord, name) for name in _DEGREES.values()):
        return True
    if degrees_named(coord.name) is None:
        return False
    # A unit of length may be left over from before a renaming.
    is_usual = str(coord.name).strip().lower() in (*USUAL_NAMES["X"], *USUAL_NAMES["Y"])
    return unit not in ("m", "km") or is_usual


def is_rotated(coord: xr.DataArray) -> bool:
    """Say whether degrees are about another pole than the Earth's."""
    words = f"{coord.name} {coord.attrs.get('standard_name')} {coord.attrs.get('long_name')}"
    return bool(re.search(r"(?i)\brl(at|on)|grid_l(at|on)|rotated", words))


def is_true_degrees(coord: xr.DataArray) -> bool:
    """Say whether a coordinate's attributes make it a longitude or a latitude of the Earth's."""
    return any(_meets(coord, name) for name in _DEGREES.values()) and not is_rotated(coord)


def reversed_as(name: Hashable, unit: str | None, degrees: Column) -> str | None:
    """Return the usual unit of degrees that count to the west or the south, and else None.

    A name such as "Longitude (°W)" says so too, unless some of its degrees have a sign already.
    """
    is_unsigned = degrees_named(name) and not (degrees < 0).any()
    direction = re.search(_REVERSED, unit or "")
    if direction is None and is_unsigned:
        direction = re.search(_REVERSED, str(name))
    if direction is None:
        return None
    return "degrees_east" if direction["west"] else "degrees_north"


def is_bare(data: xr.DataArray, dim: Hashable) -> bool:
    """Say whether a dimension has no coordinate, or one that only counts its cells."""
    axis = data[dim]
    if dim not in data.coords:
        return True
    if axis.dtype.kind not in "iuf" or written(unit_of(axis)) or in_degrees(axis):
        return False
    return bool(
        (axis.values % 1 == 0).all() and (np.abs(np.diff(axis.values.astype(float))) == 1).all()
    )


def named(data: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return the coordinates whose names are text."""
    return {name: data.coords[name] for name in data.coords if isinstance(name, str)}


def along(data: xr.DataArray, dims: Iterable[Hashable]) -> list[str]:
    """Return the auxiliary coordinates that lie along exactly one of some dimensions."""
    layouts = [(dim,) for dim in dims]
    return [n for n, coord in named(data).items() if coord.dims in layouts and n not in data.dims]


def candidates(data: xr.DataArray | xr.Dataset, axis: str, names: Iterable[Hashable]) -> list[str]:
    """Return those of some coordinates that have the best claim to be an axis."""
    claims = {name: axis_of(data[name]) for name in names if isinstance(name, str)}
    ranks = {
        name: (rank, not in_degrees(data[name]))
        for name, (claimed, rank) in claims.items()
        if claimed == axis
    }
    return [name for name, rank in ranks.items() if rank == min(ranks.values())]


def find_axis(data: xr.DataArray, axis: str, names: Iterable[Hashable]) -> str:
    """Return the one of some coordinates that is an axis."""
    names = list(names)
    best = candidates(data, axis, names)
    if len(best) == 1:
        return best[0]
    usual = USUAL_NAMES[axis]
    hint = " A (time, station) array needs positions as coordinates." if data.ndim == 2 else ""
    curved = curvilinear(data) if axis != "T" else []
    if curved:
        hint = f" Its {curved} vary along both dimensions: a curvilinear grid. {REGRID}"
    raise ValueError(
        f"data must have exactly one {usual[0]} axis, but {len(best)} of {names} look like one. "
        f"Rename it with data.rename({{old: {usual[0]!r}}}), or set its attribute axis={axis!r}."
        + hint
    )


REGRID = (
    "Give it projected x and y, interpolate it to a regular grid, or treat its cells as stations "
    "with .stack()."
)


def curvilinear(data: xr.DataArray) -> list[str]:
    """Return the longitude and latitude that lie over two dimensions, if there are such."""
    maps = [name for name, coord in named(data).items() if coord.ndim == 2 and in_degrees(coord)]
    pair = [name for axis in "XY" for name in candidates(data, axis, maps)[:1]]
    return pair if len(pair) == 2 else []


def is_rows(data: xr.DataArray) -> bool:
    """Say whether data has one dimension, with a time and a place for each entry."""
    return data.ndim == 1 and all(candidates(data, axis, along(data, data.dims)) for axis in "TXY")


def find_labels(data: xr.DataArray) -> Labels:
    """Recognise a (time, y, x) grid, (time, station) series or rows. Any order will do."""
    dims = [str(dim) for dim in data.dims]
    rows = is_rows(data)
    if len(dims) not in (2, 3) and not rows:
        raise ValueError(
            f"data must have dimensions (time, y, x) or (time, station), but has {tuple(dims)}. "
            "Select one level with .sel(), or add an axis with .expand_dims(). For rows with each "
            "their own place and time, use from_points."
        )
    time = find_axis(data, "T", along(data, dims) if rows else dims)
    space = [dim for dim in dims if dim != time]
    names = along(data, space)
    if len(space) == 1:
        names += [dim for dim in space if dim in data.coords]
    elif not all(is_bare(data, dim) for dim in space) or not _span(data, names):
        names = space
    x, y = find_axis(data, "X", names), find_axis(data, "Y", names)
    if in_degrees(data[x]) != in_degrees(data[y]):
        raise ValueError(
            f"data mixes degrees and lengths in {x!r} and {y!r}. Name them lon and lat, or x and y."
        )
    lines = dict.fromkeys(str(data[name].dims[0]) for name in (y, x))
    return Labels(time, y, x, tuple(lines), in_degrees(data[x]), rows)


def _span(data: xr.DataArray, names: list[str]) -> bool:
    """Say whether some coordinates hold an x and a y, along different dimensions."""
    x, y = (candidates(data, axis, names) for axis in "XY")
    return len(x) == len(y) == 1 and data[x[0]].dims != data[y[0]].dims
