"""Find the time and space axes of labelled data, and project longitude and latitude."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._core.jit import Array

KM_PER_DEGREE = 6371.0088 * np.pi / 180

_LONGITUDES = ("lon", "long", "longitude", "lng")
_LATITUDES = ("lat", "latitude")
_USUAL_NAMES = {
    "X": ("x", "easting", *_LONGITUDES),
    "Y": ("y", "northing", *_LATITUDES),
    "T": ("time", "t", "date", "datetime", "valid_time"),
}


@dataclass(frozen=True)
class Labels:
    """The names of a DataArray's axes.

    ``x`` and ``y`` are dimensions on a grid. At stations they are coordinates along the dimension
    ``station``, which is None on a grid. ``geographic`` says that they are in degrees.
    """

    time: str
    y: str
    x: str
    station: str | None
    geographic: bool

    @property
    def space(self) -> tuple[str, ...]:
        """The space dimensions, in working order."""
        return (self.y, self.x) if self.station is None else (self.station,)


def find_labels(data: xr.DataArray) -> Labels:
    """Recognise a (time, y, x) grid or (time, station) series, with dimensions in any order."""
    dims = [str(dim) for dim in data.dims]
    if len(dims) not in (2, 3):
        raise ValueError(
            f"data must have dimensions (time, y, x) or (time, station), but has {tuple(dims)}. "
            "Select one level with .sel(), or add an axis with .expand_dims()."
        )
    time = _find(data, "T", dims)
    space = [dim for dim in dims if dim != time]
    station = space[0] if len(space) == 1 else None
    if station is not None:
        space = [n for n in data.coords if isinstance(n, str) and data[n].dims == (station,)]
    x, y = _find(data, "X", space), _find(data, "Y", space)
    degrees = [
        str(data[name].attrs.get("units", "")).lower().startswith("degree")
        or name.strip().lower() in usual
        for name, usual in ((x, _LONGITUDES), (y, _LATITUDES))
    ]
    if degrees[0] != degrees[1]:
        raise ValueError(
            f"data mixes degrees and lengths in {x!r} and {y!r}. Name them lon and lat, or x and y."
        )
    return Labels(time, y, x, station, degrees[0])


def _find(data: xr.DataArray, axis: str, names: list[str]) -> str:
    found = [name for name in names if str(data[name].attrs.get("axis", "")).upper() == axis]
    found = found or [name for name in names if name.strip().lower() in _USUAL_NAMES[axis]]
    if not found and axis == "T":
        found = [name for name in names if isinstance(data.indexes.get(name), xr.CFTimeIndex)]
        found += [name for name in names if data[name].dtype.kind == "M"]
    if len(found) == 1:
        return found[0]
    usual = _USUAL_NAMES[axis]
    hint = " A (time, station) array needs positions as coordinates." if data.ndim == 2 else ""
    raise ValueError(
        f"data must have exactly one {usual[0]} axis, but {len(found)} of {names} look like one. "
        f"Rename it with data.rename({{old: {usual[0]!r}}}), or set its attribute axis={axis!r}."
        + hint
    )


@dataclass(frozen=True)
class Projection:
    """An equirectangular map to kilometres east and north of a centre, true to scale there."""

    lon: float
    lat: float

    @classmethod
    def around(cls, lon: ArrayLike, lat: ArrayLike) -> Projection:
        """Centre the map on some positions, which may lie across the 180th meridian."""
        lat = np.asarray(lat, dtype=float)
        if np.abs(lat).max() > 90:
            raise ValueError(
                f"data has a latitude of {lat[np.abs(lat).argmax()]:g}, beyond 90 degrees. Check "
                "that longitude and latitude are not swapped, or name projected coordinates x, y."
            )
        lon = np.asarray(lon, dtype=float)
        ring = np.sort(lon % 360)
        gaps = np.diff(ring, append=ring[0] + 360)
        # The cut goes through the widest gap; on a full circle, just before the least longitude.
        widest = np.flatnonzero(gaps > gaps.max() * 0.99)
        west = ring[(widest[0] + 1) % len(ring)] if len(widest) == 1 else lon.min()
        centre = west + ((lon - west) % 360).max() / 2
        centre -= 360 * np.round((centre - (lon.min() + lon.max()) / 2) / 360)
        return cls(float(centre), float((lat.min() + lat.max()) / 2))

    def east(self, lon: ArrayLike) -> Array:
        """Return kilometres east of the centre."""
        degrees = (np.asarray(lon, dtype=float) - self.lon + 180) % 360 - 180
        return degrees * KM_PER_DEGREE * np.cos(np.radians(self.lat))

    def north(self, lat: ArrayLike) -> Array:
        """Return kilometres north of the centre."""
        return (np.asarray(lat, dtype=float) - self.lat) * KM_PER_DEGREE

    def degrees(self, east: ArrayLike, north: ArrayLike) -> tuple[Array, Array]:
        """Return the longitude and latitude of positions in kilometres."""
        width = KM_PER_DEGREE * np.cos(np.radians(self.lat))
        return self.lon + np.asarray(east) / width, self.lat + np.asarray(north) / KM_PER_DEGREE
