"""CF's grid mappings: which coordinate system an array is in, and how that lies on the Earth."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._core.jit import Array
from .labels import Labels, curvilinear, is_bare, is_rotated, is_true_degrees, named
from .units import size_in, unit_of

# Attributes that may state a coordinate system: as text, and as CF's grid mappings do.
CRS_ATTRS = ("crs", "proj4", "pyproj_srs", "epsg_code")
_CF_ATTRS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}


def is_mapping(variable: xr.DataArray) -> bool:
    """Say whether a variable only states a coordinate system."""
    if variable.name in ("crs", "spatial_ref") and not variable.ndim:
        return True
    return not _CF_ATTRS.isdisjoint(variable.attrs)


def statement_of(data: xr.DataArray) -> dict[str, Any] | str:
    """Return what states an array's coordinate system, which is empty if nothing does."""
    first = str(data.attrs.get("grid_mapping")).partition(":")[0]  # as in "crs: x y wgs: lat lon"
    mappings = [own for own in named(data).values() if is_mapping(own)]
    stated: list[Any] = []
    for own in sorted(mappings, key=lambda own: own.name != first):
        is_cf = not _CF_ATTRS.isdisjoint(own.attrs)
        stated += [own.attrs] if is_cf else [str(own.attrs.get(key, "")) for key in CRS_ATTRS]
        stated += [own.item()] if own.dtype.kind in "UO" and not own.ndim else []
    return next(filter(None, stated + [str(data.attrs.get(key, "")) for key in CRS_ATTRS]), "")


def is_mapped(data: xr.DataArray) -> bool:
    """Say whether an array names a coordinate system, whether or not it carries one."""
    return "grid_mapping" in data.attrs or bool(statement_of(data))


def crs_of(data: xr.DataArray) -> Any:
    """Return an array's horizontal ``pyproj.CRS``, or None if it states none that can be read."""
    if stated := statement_of(data):
        import pyproj  # slow to load, and needed only for a grid mapping

        with suppress(pyproj.exceptions.CRSError, KeyError):
            crs = pyproj.CRS(stated) if isinstance(stated, str) else pyproj.CRS.from_cf(stated)
            crs = crs.sub_crs_list[0] if crs.is_compound else crs
            return crs.source_crs if crs.is_bound else crs
    return None


def with_mapping_of(source: xr.DataArray, result: xr.DataArray) -> xr.DataArray:
    """Tie a result to the coordinate system of its source, where a GIS looks for it."""
    stated = {name: own for name, own in named(source).items() if is_mapping(own)}
    mappings = {n: xr.Variable((), own.values.flat[0], own.attrs) for n, own in stated.items()}
    for own in mappings.values():
        own.attrs.pop("GeoTransform", None)  # the result's cells may be others
    attrs = {"grid_mapping": next(iter(mappings))} if mappings else {}
    attrs |= {key: source.attrs[key] for key in ("grid_mapping", *CRS_ATTRS) if key in source.attrs}
    return result.assign_coords(mappings).assign_attrs(attrs)


def _on_earth(crs: Any, x: Array, y: Array, unit: str | None) -> tuple[Array, Array]:
    """Return the longitude and latitude of positions in a unit, or else in the system's own."""
    import pyproj

    if crs.is_projected:
        # Some radar files give the Earth's radius in kilometres, and then so are their lengths.
        own = crs.axis_info[0].unit_conversion_factor * (1e3 if _is_in_km(crs) else 1)
        x, y = (axis * np.nan_to_num(size_in(unit, "m") / own, nan=1.0) for axis in (x, y))
    return pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True).transform(x, y)


def _is_in_km(crs: Any) -> bool:
    return bool(crs.ellipsoid.semi_major_metre < 1e4)


def check_same_map(
    array: xr.DataArray, name: str, data: xr.DataArray, labels: Labels, what: str
) -> None:
    """Refuse an array whose numbers mean other places than the data's. ``name`` is its x or y."""
    own, like = array[name], data[labels.y]
    is_alike = name in (labels.x, labels.y) and not (is_true_degrees(own) or is_true_degrees(like))
    differs = labels.geographic and is_rotated(own) != is_rotated(like) and not is_alike
    if not differs and len({"", str(statement_of(array)), str(statement_of(data))}) == 3:
        systems = crs_of(data), crs_of(array)
        if all(crs and crs.is_geographic == labels.geographic for crs in systems):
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
    crs, unit = crs_of(data), unit_of(x) or unit_of(y)
    places: Any = None
    is_counted = unit == "side" or all(is_bare(data, dim) for dim in labels.space)
    if crs and crs.source_crs and crs.is_geographic == labels.geographic and not is_counted:
        places = _on_earth(crs, *np.meshgrid(x.astype(float), y.astype(float)), unit)
    if places is None or not np.isfinite(places).any():
        maps = [data[name] for name in curvilinear(data) if {*data[name].dims} == {*labels.space}]
        if not maps:
            return None
        places = tuple(own.transpose(*labels.space).values.astype(float) for own in maps)
    lon, lat = places
    return np.array([_steps(lon.T, lat.T).T, _steps(lon, lat)])


def _steps(lon: Array, lat: Array) -> NDArray[np.complex128]:
    """Return central differences along the first axis."""
    import pyproj

    forward, back, metres = pyproj.Geod(ellps="WGS84").inv(lon[:-1], lat[:-1], lon[1:], lat[1:])
    leaving, arriving = (metres * np.exp(1j * np.radians(90 - to)) for to in (forward, back + 180))
    return (np.r_[leaving, arriving[-1:]] + np.r_[leaving[:1], arriving]) / 2


def cross(first: Any, second: Any) -> Array:
    """Return the signed area between two vectors that are complex numbers."""
    return (np.conj(first) * second).imag
