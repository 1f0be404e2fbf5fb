"""Maps from longitude and latitude to kilometres, and the choice between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.jit import Array
from .notices import warn

if TYPE_CHECKING:
    import pyproj

RADIUS = 6371.0088  # km
KM_PER_DEGREE = RADIUS * np.pi / 180
# Up to this error in a distance, the flat map is good enough: its axes are east and north.
TOLERATED = 0.15


@dataclass(frozen=True)
class Projection:
    """An equirectangular map to kilometres east and north of a centre, true to scale there."""

    lon: float
    lat: float

    @staticmethod
    def around(lon: ArrayLike, lat: ArrayLike) -> Projection:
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
        return Projection(float(centre), float((lat.min() + lat.max()) / 2))

    def offset(self, lon: ArrayLike) -> Array:
        """Return degrees east of the centre, the shorter way round."""
        return (np.asarray(lon, dtype=float) - self.lon + 180) % 360 - 180

    def east(self, lon: ArrayLike) -> Array:
        """Return kilometres east along the centre's parallel."""
        return self.offset(lon) * KM_PER_DEGREE * np.cos(np.radians(self.lat))

    def north(self, lat: ArrayLike) -> Array:
        """Return kilometres north along the centre's meridian."""
        return (np.asarray(lat, dtype=float) - self.lat) * KM_PER_DEGREE

    def kilometres(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Array, Array]:
        """Return the x and y of positions in degrees."""
        return self.east(lon), self.north(lat)

    def degrees(self, east: ArrayLike, north: ArrayLike) -> tuple[Array, Array]:
        """Return the longitude and latitude of positions in kilometres."""
        width = KM_PER_DEGREE * np.cos(np.radians(self.lat))
        return self.lon + np.asarray(east) / width, self.lat + np.asarray(north) / KM_PER_DEGREE

    def axes(self, east: Array, north: Array) -> tuple[Array, Array]:
        """Return the longitudes and latitudes of a grid that stands for one in kilometres."""
        return self.degrees(east, north)

    def outline(self, east: Array, north: Array) -> tuple[Array, Array]:
        """Return the positions that a domain must hold, if it is to hold these and their map."""
        return east, north

    def distortion(self, lon: ArrayLike, lat: ArrayLike) -> Array:
        """Return the largest relative error of a short distance, at each position."""
        return np.abs(np.cos(np.radians(lat)) / np.cos(np.radians(self.lat)) - 1)


@dataclass(frozen=True)
class Azimuthal(Projection):
    """An azimuthal equidistant map, whose y points north at its centre.

    ``box`` is the west, east, south and north of the places that it was made for.
    """

    box: tuple[float, float, float, float]

    @classmethod
    def over(cls, flat: Projection, lon: Array, lat: Array) -> Azimuthal:
        """Centre the map on the mean direction of some positions from the Earth's centre."""
        offset = flat.offset(lon)
        phi = np.radians(lat)
        level = np.mean(np.cos(phi) * np.exp(1j * np.radians(offset)))
        up = np.sin(phi).mean()
        centre = flat.lon + np.degrees(np.angle(level)), np.degrees(np.arctan2(up, abs(level)))
        west, east = flat.lon + offset.min(), flat.lon + offset.max()
        box = float(west), float(east), float(lat.min()), float(lat.max())
        return cls(round(float(centre[0]), 6), round(float(centre[1]), 6), box)

    def kilometres(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Array, Array]:
        return _proj(self.lon, self.lat)(np.asarray(lon, float), np.asarray(lat, float))

    def degrees(self, east: ArrayLike, north: ArrayLike) -> tuple[Array, Array]:
        lon, lat = _proj(self.lon, self.lat)(np.asarray(east), np.asarray(north), inverse=True)
        return self.lon + self.offset(lon), lat

    def axes(self, east: Array, north: Array) -> tuple[Array, Array]:
        return np.linspace(*self.box[:2], len(east)), np.linspace(*self.box[2:], len(north))

    def outline(self, east: Array, north: Array) -> tuple[Array, Array]:
        lon, lat = np.meshgrid(*self.axes(np.empty(41), np.empty(41)))
        x, y = self.kilometres(lon.ravel(), lat.ravel())
        return np.append(east, x), np.append(north, y)

    def distortion(self, lon: ArrayLike, lat: ArrayLike) -> Array:
        return 1 - np.sinc(np.hypot(*self.kilometres(lon, lat)) / RADIUS / np.pi)


@lru_cache(8)
def _proj(lon: float, lat: float) -> pyproj.Proj:
    import pyproj  # slow to load, and needed only for wide networks

    return pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, R=1000 * RADIUS, units="km")


def for_stations(lon: ArrayLike, lat: ArrayLike) -> Projection:
    """Return the flat map, unless it distorts and the azimuthal one does better."""
    lon, lat = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    flat = Projection.around(lon, lat)
    if flat.distortion(lon, lat).max() <= TOLERATED:
        return flat
    return min(flat, Azimuthal.over(flat, lon, lat), key=lambda m: m.distortion(lon, lat).max())


def restore(record: dict[str, Any] | None) -> Projection | None:
    """Return a map from its fields."""
    if record is None:
        return None
    if "box" not in record:
        return Projection(**record)
    return Azimuthal(record["lon"], record["lat"], tuple(record["box"]))


def distortion_warning(projection: Projection, lon: ArrayLike, lat: ArrayLike) -> str | None:
    """Return a warning if a map distorts some positions by more than is tolerated."""
    errors = projection.distortion(lon, lat)
    lat = np.asarray(lat)
    if errors.max() <= TOLERATED:
        return None
    return (
        f"Latitudes from {lat.min():g} to {lat.max():g} are flattened onto one map, which distorts "
        f"distances by up to {errors.max():.0%}, at latitude {lat[errors.argmax()]:g}. Ranges and "
        f"drift are true only near latitude {projection.lat:.3g}. Fit a smaller region, or put the "
        "data on projected x and y first."
    )


def mention_distortion(projection: Projection | None, lon: ArrayLike, lat: ArrayLike) -> None:
    """Warn if a map distorts some positions."""
    if projection is None:
        return
    if message := distortion_warning(projection, lon, lat):
        warn(message)
