"""Put the axes of covariates and new frames in the terms of the fitted data."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from .._core.jit import Indices
from .aliases import Column
from .conventions import only_variable, standardise
from .labels import Labels, along, axis_of, candidates, find_labels, in_degrees, is_bare
from .mapping import check_same_map
from .times.spans import calendar_share
from .units import in_unit_of, power_of, unit_of

# Two labels within this share of a cell name the same cell.
SAME_CELL = 0.15


def positions(index: pd.Index, wanted: Column) -> Indices:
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
    nearest = ascending.get_indexer(wanted.astype(float), method="nearest", tolerance=tolerance)
    return np.where(nearest < 0, -1, order[nearest])


def on_axes(array: xr.DataArray, data: xr.DataArray, labels: Labels, what: str) -> xr.DataArray:
    """Give an array's time, y and x the data's names, and its positions the data's labels.

    The result lies over `Labels.places`, as far as it has those axes.
    """
    times = candidates(array, "T", [dim for dim in array.dims if dim not in data.dims])
    if times and labels.time not in array.dims:
        array = array.drop_vars(labels.time, errors="ignore").rename({times[0]: labels.time})
    for axis, name in (("Y", labels.y), ("X", labels.x)):
        old_name = _position(array, axis, data[name], labels)
        if old_name is None:
            continue
        check_same_map(array, old_name, data, labels, what)
        dim = array[old_name].dims[0]
        coord = array[old_name].reset_coords(drop=True)
        coord = in_unit_of(data[name], coord, f"{old_name!r} of {what}")
        values = coord.values
        is_circle = labels.geographic and axis == "X"
        if is_circle and len(values) > 2 and abs(float(values[-1]) - float(values[0])) == 360:
            array = array.isel({dim: slice(-1)})  # one meridian is given twice
            values = values[:-1]
        if labels.station is None:
            values = _snapped(values, data[name].values, is_circle)
        array = array.drop_vars([old_name, dim, name], errors="ignore")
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
    """Return the factor that corrects a conversion to ``unit`` for the calendar.

    The conversion itself takes every month and year to be of average length.
    """
    factor: xr.Variable | float = 1.0
    if times := candidates(array, "T", array.coords):
        for period in ("month", "year"):
            power = power_of(period, unit_of(array)) - power_of(period, unit)
            if power:
                factor = factor * calendar_share(array[times[0]], period) ** power
    return factor


def like_draws(array: xr.DataArray | xr.Dataset, draws: xr.DataArray, what: str) -> xr.DataArray:
    """Read data that is to be set beside some draws: at their times, cells and unit."""
    array = only_variable(array, what) if isinstance(array, xr.Dataset) else array
    times = [dim for dim in candidates(draws, "T", draws.dims) if dim in draws.coords]
    array = standardise(array, what, draws.dims, draws[times[0]] if times else None)
    for old_name, time in zip(candidates(array, "T", array.dims), times, strict=False):
        if old_name != time and time not in array.dims:
            array = array.drop_vars(time, errors="ignore").rename({old_name: time})
    for dim in {*array.indexes} & {*draws.indexes} & {*array.dims}:
        axis = axis_of(draws[dim])[0]
        if axis in ("X", "Y") and array[dim].dtype.kind in "iuf":
            is_circle = axis == "X" and in_degrees(draws[dim])
            if draws[dim].dtype.kind == "f":
                labels = _snapped(array[dim].values, draws[dim].values, is_circle)
                array = array.assign_coords({dim: (dim, labels, array[dim].attrs)})
    return values_like(draws, array, what)


def _position(array: xr.DataArray, axis: str, like: xr.DataArray, labels: Labels) -> str | None:
    """Return the name of the array's coordinate that holds the same positions as ``like``."""
    dims = [dim for dim in array.dims if dim not in (labels.time, labels.station, "point")]
    names: list[Hashable] = [dim for dim in dims if dim in array.coords]
    for dim in dims:
        auxiliary = along(array, [dim]) if is_bare(array, dim) else []
        # A dimension with both an x and a y holds scattered places, and is no axis.
        if not (candidates(array, "X", auxiliary) and candidates(array, "Y", auxiliary)):
            names += auxiliary
    names = [name for name in names if array[name].dtype.kind in "iuf"]
    if like.name in names:
        return str(like.name)
    if like.name in array.dims:  # and has no labels
        names = [*along(array, [like.name])]
    best = candidates(array, axis, [n for n in names if in_degrees(array[n]) == labels.geographic])
    return best[0] if len(best) == 1 else None


def _snapped(labels: Column, wanted: Column, is_circle: bool) -> Column:
    """Replace labels by the wanted ones that name the same cells."""
    if not np.isfinite(labels).all() or np.unique(labels).size < len(labels):
        return labels
    if np.isin(wanted, labels).all():
        return labels
    cells = [np.median(np.diff(np.sort(axis))) for axis in (labels, wanted) if len(axis) > 1]

    def points(axis: Column) -> Column:
        if is_circle:  # twice, because a tiny negative label comes out as 360 itself
            axis = axis.astype(float) % 360 % 360
        return axis[:, None]

    tree = KDTree(points(wanted), boxsize=360 if is_circle else None)
    apart, nearest = tree.query(points(labels))
    is_same = apart <= SAME_CELL * min(cells, default=0.0) + 2e-7 * np.abs(wanted).max()
    # A map on other cells stays as it is, to be interpolated.
    is_whole = np.unique(nearest[is_same]).size == len(wanted)
    return np.where(is_same, wanted[nearest], labels) if is_whole else labels


def like_fitted(
    new: xr.DataArray, data: xr.DataArray, labels: Labels, step: float | None
) -> xr.DataArray:
    """Give frames the names and the units of the fitted data, where their axes are of its kind."""
    try:
        new_labels = find_labels(new)
    except ValueError:
        return new  # for `observe` to explain
    if _kind(new_labels) != _kind(labels):
        return new
    check_same_map(new, new_labels.y, data, labels, "data")
    has_axes_as_dims = new_labels.space == new_labels.places
    if new_labels.station is None and has_axes_as_dims != (labels.space == labels.places):
        new = new.drop_vars({*new_labels.space} - {*new_labels.places}, errors="ignore")
        dims = labels.space if has_axes_as_dims else new_labels.places
        new = new.swap_dims(dict(zip(new_labels.space, dims, strict=True)))
        new_labels = find_labels(new)
    pairs = zip(_names(new_labels), _names(labels), strict=True)
    names = {old: name for old, name in pairs if old != name}
    new = new.drop_vars(set(names.values()) - set(names), errors="ignore").rename(names)
    if not labels.geographic:
        for name in (labels.x, labels.y):
            axis = new[name].reset_coords(drop=True)
            converted = in_unit_of(data[name], axis, f"{name!r} of data")
            if converted is not axis:
                new = new.assign_coords({name: converted.variable})
    return values_like(data, new, "data", step)


def _kind(labels: Labels) -> tuple[bool, bool, bool]:
    """Say whether data is on a grid, whether it is in degrees, and whether it is rows."""
    return labels.station is None, labels.geographic, labels.rows


def _names(labels: Labels) -> tuple[str, ...]:
    return labels.time, labels.y, labels.x, *labels.space
