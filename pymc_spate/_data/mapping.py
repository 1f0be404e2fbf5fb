"""CF's grid mappings: which coordinate system an array is in, and how that lies on the Earth."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._core.jit import Array
from .labels import Labels, curvilinear, is_bare, is_rotated, is_true_degrees, named
from .units import size_in, unit_of

if TYPE_CHECKING:
    import pyproj

# Attributes that may state a coordinate system: as text, and as CF's grid mappings do.
CRS_ATTRS = ("crs", "proj4", "pyproj_srs", "epsg_code")
_CF_ATTRS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}


def is_mapping(variable: xr.DataArray) -> bool:
    """Say whether a variable only states a coordinate system."""
    if variable.name in ("crs", "spatial_ref") and not variable.ndim:
        return True
    return not _CF_ATTRS.isdisjoint(variable.attrs)


def statement_of(data: xr.DataArray) -> dict[str, Any] | str:
    """Return the text or the CF attributes that state an array's coordinate system, or ""."""
    first = str(data.attrs.get("grid_mapping")).partition(":")[0]  # as in "crs: x y wgs: lat lon"
    mappings = [coord for coord in named(data).values() if is_mapping(coord)]
    for mapping in sorted(mappings, key=lambda coord: coord.name != first):
        if not _CF_ATTRS.isdisjoint(mapping.attrs):
            return mapping.attrs
        if text := _crs_text(mapping.attrs):
            return text
        if mapping.dtype.kind in "UO" and not mapping.ndim and mapping.item():
            return mapping.item()
    return _crs_text(data.attrs)


def _crs_text(attrs: Mapping[str, object]) -> str:
    """Return the first attribute that states a coordinate system as text, or ""."""
    return next(filter(None, (str(attrs.get(key, "")) for key in CRS_ATTRS)), "")


def is_mapped(data: xr.DataArray) -> bool:
    """Say whether an array names a coordinate system, whether or not it carries one."""
    return "grid_mapping" in data.attrs or bool(statement_of(data))


def crs_of(data: xr.DataArray) -> pyproj.CRS | None:
    """Return an array's horizontal coordinate system, or None if it states no readable one."""
    if stated := statement_of(data):
        import pyproj  # slow to load, and needed only for a grid mapping

        with suppress(pyproj.exceptions.CRSError, KeyError):
            crs = pyproj.CRS(stated) if isinstance(stated, str) else pyproj.CRS.from_cf(stated)
            crs = crs.sub_crs_list[0] if crs.is_compound else crs
            return crs.source_crs if crs.is_bound else crs
    return None


def with_mapping_of(source: xr.DataArray, result: xr.DataArray) -> xr.DataArray:
    """Tie a result to the coordinate system of its source, where a GIS looks for it."""
    mappings = {
        name: xr.Variable((), coord.values.flat[0], coord.attrs)
        for name, coord in named(source).items()
        if is_mapping(coord)
    }
    for mapping in mappings.values():
        mapping.attrs.pop("GeoTransform", None)  # the result may be on other cells
    attrs = {"grid_mapping": next(iter(mappings))} if mappings else {}
    attrs |= {key: source.attrs[key] for key in ("grid_mapping", *CRS_ATTRS) if key in source.attrs}
    return result.assign_coords(mappings).assign_attrs(attrs)


def _on_earth(crs: pyproj.CRS, x: Array, y: Array, unit: str | None) -> tuple[Array, Array]:
    """Return the longitude and latitude of positions in ``unit``, or else in the system's unit."""
    import pyproj

    if crs.is_projected:
        # Some radar files give the Earth's radius in kilometres, and then so are their lengths.
        metres = crs.axis_info[0].unit_conversion_factor * (1e3 if _is_in_km(crs) else 1)
        factor = np.nan_to_num(size_in(unit, "m") / metres, nan=1.0)
        x, y = x * factor, y * factor
    return pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True).transform(x, y)


def _is_in_km(crs: pyproj.CRS) -> bool:
    return crs.ellipsoid is not None and crs.ellipsoid.semi_major_metre < 1e4


def check_same_map(
    array: xr.DataArray, name: str, data: xr.DataArray, labels: Labels, what: str
) -> None:
    """Refuse an array whose numbers mean other places than the data's. ``name`` is its x or y."""
    axis = array[name]
    like = data[labels.y]
    has_true_degrees = is_true_degrees(axis) or is_true_degrees(like)
    is_alike = name in (labels.x, labels.y) and not has_true_degrees
    differs = labels.geographic and is_rotated(axis) != is_rotated(like) and not is_alike
    statements = {str(statement_of(array)), str(statement_of(data))} - {""}
    if not differs and len(statements) == 2:
        systems = [crs for crs in (crs_of(data), crs_of(array)) if crs]
        if len(systems) == 2 and all(crs.is_geographic == labels.geographic for crs in systems):
            x, y = (np.quantile(data[axis], [0, 1]) for axis in (labels.x, labels.y))
            ours, theirs = (np.array(_on_earth(crs, x, y, unit_of(like))) for crs in systems)
            apart = np.abs((ours - theirs + 180) % 360 - 180).max()
            differs = apart > max(0.01 * np.ptp(ours[1]), 0.003)  # which allows for a datum
    if differs:
        raise ValueError(
            f"{what} is in another coordinate system than the fitted data's {labels.x!r} and "
            f"{labels.y!r}: another projection or pole, or true degrees beside rotated ones. "
            "Regrid it, as with rioxarray's reproject_match."
        )


def ground_steps(data: xr.DataArray, labels: Labels) -> NDArray[np.complex128] | None:
    """Return the metres on the ground from one cell to the next, along x and along y.

    Each is ``east + 1j * north``, so the shape is (2, ny, nx). It is None if the axes are east and
    north already, or if nothing says where the grid lies.
    """
    x, y = (data[name] for name in (labels.x, labels.y))
    if min(x.size, y.size) < 2 or (labels.geographic and not is_rotated(x)):
        return None
    crs = crs_of(data)
    unit = unit_of(x) or unit_of(y)
    places: tuple[Array, ...] | None = None
    is_counted = unit == "side" or all(is_bare(data, dim) for dim in labels.space)
    if crs and crs.source_crs and crs.is_geographic == labels.geographic and not is_counted:
        grid_x, grid_y = np.meshgrid(x.astype(float), y.astype(float))
        places = _on_earth(crs, grid_x, grid_y, unit)
    if places is None or not np.isfinite(places).any():
        maps = [data[name] for name in curvilinear(data) if {*data[name].dims} == {*labels.space}]
        if not maps:
            return None
        places = tuple(coord.transpose(*labels.space).values.astype(float) for coord in maps)
    lon, lat = places
    return np.array([_steps(lon.T, lat.T).T, _steps(lon, lat)])


def _steps(lon: Array, lat: Array) -> NDArray[np.complex128]:
    """Return central differences along the first axis."""
    import pyproj

    forward, back, metres = pyproj.Geod(ellps="WGS84").inv(lon[:-1], lat[:-1], lon[1:], lat[1:])
    leaving, arriving = (metres * np.exp(1j * np.radians(90 - to)) for to in (forward, back + 180))
    return (np.r_[leaving, arriving[-1:]] + np.r_[leaving[:1], arriving]) / 2


def cross(first: NDArray[np.complex128], second: NDArray[np.complex128]) -> Array:
    """Return the signed area between two vectors that are complex numbers."""
    return (np.conj(first) * second).imag
