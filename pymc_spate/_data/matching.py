"""Put the axes of covariates and new frames in the terms of the fitted data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .conventions import only_variable, standardise
from .labels import Labels, along, axis_of, candidates, find_labels, in_degrees, is_bare
from .mapping import check_same_map
from .times.spans import calendar_share
from .units import in_unit_of, power_of, unit_of

# Two labels within this share of a cell name the same cell.
SAME_CELL = 0.15


def positions(index: pd.Index, wanted: NDArray[Any]) -> NDArray[np.int64]:
    """Find labels in an index, allowing for the rounding of float32; -1 where there is none."""
    if "f" not in (index.dtype.kind, wanted.dtype.kind) or wanted.dtype.kind not in "iuf":
        return index.get_indexer(wanted)
    if index.dtype.kind not in "iuf":
        return np.full(len(wanted), -1)
    order = np.argsort(index.values)
    ascending = pd.Index(index.values[order].astype(float))
    tolerance = 2e-7 * float(np.abs(wanted).max())
    if len(index) > 1:
        tolerance = min(tolerance, 0.1 * np.diff(ascending).min())
    found = ascending.get_indexer(wanted.astype(float), method="nearest", tolerance=tolerance)
    return np.where(found < 0, -1, order[found])


def on_axes(array: xr.DataArray, data: xr.DataArray, labels: Labels, what: str) -> xr.DataArray:
    """Give an array's time, y and x the data's names, and its positions the data's labels.

    The result lies over `Labels.places`, as far as it has those axes.
    """
    for own in candidates(array, "T", [dim for dim in array.dims if dim not in data.dims])[:1]:
        if labels.time not in array.dims:
            array = array.drop_vars(labels.time, errors="ignore").rename({own: labels.time})
    for axis, name in (("Y", labels.y), ("X", labels.x)):
        own_name = _position(array, axis, data[name], labels)
        if own_name is None:
            continue
        check_same_map(array, own_name, data, labels, what)
        dim, coord = array[own_name].dims[0], array[own_name].reset_coords(drop=True)
        coord = in_unit_of(data[name], coord, f"{own_name!r} of {what}")
        values = coord.values
        is_circle = labels.geographic and axis == "X"
        if is_circle and len(values) > 2 and abs(float(values[-1]) - float(values[0])) == 360:
            array, values = array.isel({dim: slice(-1)}), values[:-1]  # one meridian, given twice
        if labels.station is None:
            values = _snapped(values, data[name].values, is_circle)
        array = array.drop_vars([own_name, dim, name], errors="ignore")
        array = array if dim == name else array.rename({dim: name})
        array = array.assign_coords({name: (name, values, coord.attrs)})
    return array


def values_like(
    like: xr.DataArray, array: xr.DataArray, what: str, step: float | None = None
) -> xr.DataArray:
    """As `in_unit_of`, where a month or a year is as long as the calendar says at each time."""
    converted = in_unit_of(like, array, what, step)
    if converted.data is array.data:
        return converted
    return converted.copy(data=converted.variable * calendar_factor(array, unit_of(like)))


def calendar_factor(array: xr.DataArray, unit: str | None) -> xr.Variable | float:
    """Return what corrects a conversion to some unit, which takes months and years as average."""
    factor: xr.Variable | float = 1.0
    for time in candidates(array, "T", array.coords)[:1]:
        for name in ("month", "year"):
            if power := power_of(name, unit_of(array)) - power_of(name, unit):
                factor = factor * calendar_share(array[time], name) ** power
    return factor


def like_draws(array: xr.DataArray | xr.Dataset, draws: xr.DataArray, what: str) -> xr.DataArray:
    """Read data that is to be set beside some draws: at their times, cells and unit."""
    array = only_variable(array, what) if isinstance(array, xr.Dataset) else array
    times = [dim for dim in candidates(draws, "T", draws.dims) if dim in draws.coords]
    array = standardise(array, what, draws.dims, draws[times[0]] if times else None)
    for own, time in zip(candidates(array, "T", array.dims), times, strict=False):
        if own != time and time not in array.dims:
            array = array.drop_vars(time, errors="ignore").rename({own: time})
    for dim in {*array.indexes} & {*draws.indexes} & {*array.dims}:
        if (axis := axis_of(draws[dim])[0]) in ("X", "Y") and array[dim].dtype.kind in "iuf":
            is_circle = axis == "X" and in_degrees(draws[dim])
            if draws[dim].dtype.kind == "f":
                labels = _snapped(array[dim].values, draws[dim].values, is_circle)
                array = array.assign_coords({dim: (dim, labels, array[dim].attrs)})
    return values_like(draws, array, what)


def _position(array: xr.DataArray, axis: str, like: xr.DataArray, labels: Labels) -> Any:
    """Return the name of the array's coordinate that holds the same positions as ``like``."""
    dims = [dim for dim in array.dims if dim not in (labels.time, labels.station, "point")]
    names: list[Any] = [dim for dim in dims if dim in array.coords]
    for dim in dims:  # one with both an x and a y holds scattered places, and is no axis
        beside = along(array, [dim]) if is_bare(array, dim) else []
        names += [] if all(candidates(array, own, beside) for own in "XY") else beside
    names = [name for name in names if array[name].dtype.kind in "iuf"]
    if like.name in names:
        return like.name
    if like.name in array.dims:  # and has no labels
        names = along(array, [like.name])
    found = candidates(array, axis, [n for n in names if in_degrees(array[n]) == labels.geographic])
    return found[0] if len(found) == 1 else None


def _snapped(own: NDArray[Any], wanted: NDArray[Any], is_circle: bool) -> NDArray[Any]:
    """Replace labels by the wanted ones that name the same cells."""
    if not np.isfinite(own).all() or np.unique(own).size < len(own):
        return own
    if np.isin(wanted, own).all():
        return own
    cells = [np.median(np.diff(np.sort(axis))) for axis in (own, wanted) if len(axis) > 1]
    # On a circle, a tiny negative label would come out as 360 itself.
    points = [
        (axis.astype(float) % 360 % 360 if is_circle else axis)[:, None] for axis in (wanted, own)
    ]
    apart, nearest = KDTree(points[0], boxsize=360 if is_circle else None).query(points[1])
    is_same = apart <= SAME_CELL * min(cells, default=0.0) + 2e-7 * np.abs(wanted).max()
    # A map on other cells stays as it is, to be interpolated.
    is_whole = np.unique(nearest[is_same]).size == len(wanted)
    return np.where(is_same, wanted[nearest], own) if is_whole else own


def like_fitted(
    new: xr.DataArray, data: xr.DataArray, labels: Labels, step: float | None
) -> xr.DataArray:
    """Give frames the names and the units of the fitted data, where their axes are of its kind."""
    try:
        own = find_labels(new)
    except ValueError:
        return new  # for `observe` to explain
    if len({(one.station is None, one.geographic, one.rows) for one in (own, labels)}) > 1:
        return new
    check_same_map(new, own.y, data, labels, "data")
    if own.station is None and (own.space == own.places) != (labels.space == labels.places):
        new = new.drop_vars({*own.space} - {*own.places}, errors="ignore")
        dims = labels.space if own.space == own.places else own.places
        new = new.swap_dims(dict(zip(own.space, dims, strict=True)))
        own = find_labels(new)
    pairs = zip(*((one.time, one.y, one.x, *one.space) for one in (own, labels)), strict=True)
    names = {old: name for old, name in pairs if old != name}
    new = new.drop_vars(set(names.values()) - set(names), errors="ignore").rename(names)
    for name in (labels.x, labels.y) if not labels.geographic else ():
        axis = new[name].reset_coords(drop=True)
        if (converted := in_unit_of(data[name], axis, f"{name!r} of data")) is not axis:
            new = new.assign_coords({name: converted.variable})
    return values_like(data, new, "data", step)
