"""The one way in for labelled data, whichever public function it is given to."""

import math
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from .._core import limits, memory
from .labels import (
    along,
    axis_of,
    candidates,
    curvilinear,
    in_degrees,
    is_bare,
    is_dated,
    is_true_degrees,
    named,
    reversed_as,
)
from .mapping import CRS_ATTRS, crs_of, is_mapping, statement_of
from .packing import packing_of, unpacked
from .times.axis import as_times
from .times.spans import AFTER, BEFORE, with_bounds
from .units import unit_of, written

_SMALLER = "Select fewer times or a smaller region, or coarsen it: data.coarsen(x=2, y=2).mean()."


def check_size(shape: tuple[int, ...], what: str) -> None:
    """Refuse data that is too large, before it is loaded or copied."""
    limits.check_values(what, shape, _SMALLER)
    memory.require(16.0 * math.prod(shape), f"Reading {what} of shape {shape}", _SMALLER)


def variables_of(dataset: xr.Dataset) -> xr.Dataset:
    """Make coordinates of the variables that describe others, and drop the bounds of cells."""
    if times := candidates(dataset, "T", dataset.indexes):
        dataset = with_bounds(dataset, times[0])
    declared = [str(variable.attrs.get("bounds")) for variable in dataset.variables.values()]
    bounds = [n for n in dataset if n in declared or str(n).endswith(("_bnds", "_bounds"))]
    dataset = dataset.drop_vars(bounds)
    rank = max((variable.ndim for variable in dataset.values()), default=0)
    return dataset.set_coords(
        [
            name
            for name, variable in dataset.items()
            if is_mapping(variable) or (variable.ndim < rank and axis_of(variable)[0] is not None)
        ]
    )


def only_variable(dataset: xr.Dataset, what: str, name: Hashable = None) -> xr.DataArray:
    """Return the variable called ``name``, or else the one that lies over time and space."""
    dataset = variables_of(dataset)
    if name in dataset:
        names = [name]
    else:
        rank = max((variable.ndim for variable in dataset.values()), default=0)
        names = [key for key, variable in dataset.items() if variable.ndim == rank]
    if len(names) != 1:
        raise TypeError(f"{what} is a Dataset. Pass one of its variables {names}, as {what}[name].")
    shared = {key: dataset.attrs[key] for key in CRS_ATTRS if key in dataset.attrs}
    return dataset[names[0]].assign_attrs(shared | dataset[names[0]].attrs)


def standardise(
    data: xr.DataArray,
    what: str = "data",
    keep: Collection[Hashable] = (),
    like: xr.DataArray | None = None,
) -> xr.DataArray:
    """Return a float64 copy, with its values, axes and times decoded by the CF conventions.

    Dimensions in ``keep`` stay even at length one. Times are converted to the calendar and the
    unit of the times ``like``.
    """
    return with_times(decoded(data, what, keep), what, like)


def with_times(data: xr.DataArray, what: str, like: xr.DataArray | None = None) -> xr.DataArray:
    """Read the labels of the time axis, if there is one."""
    times = candidates(data, "T", data.dims)
    if not times or times[0] not in data.coords:
        return data
    time = times[0]
    stamps = as_times(data[time], what, like).copy()
    if "bounds" in data[time].encoding:  # where decode_coords="all" moves it
        stamps.attrs["bounds"] = data[time].encoding["bounds"]
    return data.assign_coords({time: stamps})


def decoded(data: xr.DataArray, what: str, keep: Collection[Hashable] = ()) -> xr.DataArray:
    """As `standardise`, but leave the time labels as they are."""
    check_size(data.shape, what)
    data = as_meant(data.compute(), what, keep)
    data = data.copy(data=data.values.astype(np.float64))
    data.encoding = {}
    return data


def as_meant(data: xr.DataArray, what: str, keep: Collection[Hashable] = ()) -> xr.DataArray:
    """As `decoded`, but values that need no decoding are neither loaded nor copied."""
    if hasattr(data.data, "magnitude"):  # from pint-xarray
        data = data.copy(data=data.data.magnitude).assign_attrs(units=f"{data.data.units:~P}")
    if data.dtype.kind not in "iufb":
        raise ValueError(f"{what} must hold numbers, not {data.dtype}. Use .astype(float).")
    if 0 in data.shape:
        raise ValueError(f"{what} is empty, with sizes {dict(data.sizes)}. Check your selection.")
    if "grid_mapping" in data.encoding:  # where xarray and rioxarray move it
        data = data.assign_attrs(grid_mapping=data.encoding["grid_mapping"])
        del data.encoding["grid_mapping"]
    data = _with_valid_time(unpacked(data, what))
    data = _with_mapping(_with_straight_axes(_with_positions(data, what)))
    wrapping = [dim for dim, size in data.sizes.items() if size == 1 and dim not in keep]
    return data.squeeze([dim for dim in wrapping if not is_axis(data, dim)])


def is_descriptive(coord: xr.DataArray) -> bool:
    """Say whether a coordinate describes the axes, and so says nothing in a plot's title."""
    return is_mapping(coord) or coord.name in (BEFORE, AFTER)


def columns_of(holder: xr.DataArray | xr.Dataset | xr.Coordinates, what: str) -> xr.Dataset:
    """Decode each variable of a Dataset, or each coordinate of an array, that serves as a table."""
    holder = holder.coords if isinstance(holder, xr.DataArray) else holder
    table = holder.to_dataset() if isinstance(holder, xr.Coordinates) else holder
    numeric = [name for name, column in table.variables.items() if column.dtype.kind in "iuf"]
    for name in numeric:
        stored = table[name].reset_coords(drop=True)
        column = as_position(unpacked(stored, f"{name!r} of {what}"), what)
        if column is not stored:
            table = table.assign({name: column.variable.to_base_variable()})
    return table


def is_axis(data: xr.DataArray, dim: Hashable) -> bool:
    """Say whether a dimension is that of time, or lies along x or y."""
    if axis_of(data[dim])[0] == "T":
        return dim in candidates(data, "T", data.dims)
    return any(axis_of(data[name])[0] in ("X", "Y") for name in (dim, *along(data, [dim])))


def _with_valid_time(data: xr.DataArray) -> xr.DataArray:
    """Make a forecast's valid times its time axis, where they are not that already."""
    leads = [dim for dim in data.dims if data[dim].dtype.kind == "m"]
    if "step" in data.dims and "valid_time" in data.coords:  # whose hours may not be decoded
        leads = ["step"]
    starts = candidates(data, "T", [n for n, coord in named(data).items() if is_dated(coord)])
    starts = [name for name in starts if name != "valid_time"]
    if len(leads) == 1 and starts and "valid_time" not in data.coords and leads != ["time"]:
        data = data.assign_coords(valid_time=data[starts[0]] + data[leads[0]])
    if leads and "valid_time" in data.coords and leads[0] in data["valid_time"].dims:
        dims = data["valid_time"].dims
        if len(dims) == 1:
            runs = [name for name in starts if data.sizes.get(name) == 1]
            return data.squeeze(runs).swap_dims({leads[0]: "valid_time"})
        if np.unique(data["valid_time"]).size < data["valid_time"].size:
            raise ValueError(
                f"data holds forecasts that overlap, over {dims}. Pick one run or one lead, as in "
                f"data.isel({dims[0]}=0)."
            )
        data = data.stack(_valid=dims, create_index=False).swap_dims(_valid="valid_time")
        return data.transpose("valid_time", ...)
    for dim in data.dims:
        dated = [name for name in along(data, [dim]) if is_dated(data[name])]
        if dim in data.coords:
            continue
        times = candidates(data, "T", dated)
        if len(times) == 1:
            if axis_of(data[dim])[0] == "T":
                return data.assign_coords({dim: data[times[0]].variable})
            if not candidates(data, "T", data.dims):
                return data.swap_dims({dim: times[0]})
    return data


def _with_positions(data: xr.DataArray, what: str) -> xr.DataArray:
    """Decode positions, and drop a time that they do not vary over."""
    for name, coord in named(data).items():
        if axis_of(coord)[0] not in ("X", "Y") or coord.dtype.kind not in "iuf":
            continue
        stored = coord.reset_coords(drop=True)
        axis = as_position(stored, what)
        if axis.ndim > 1:
            for time in candidates(data, "T", axis.dims):
                least = axis.min(time, keep_attrs=True)
                if least.equals(axis.max(time)):
                    axis = least
        if axis is not stored:
            data = data.assign_coords({name: axis.variable.to_base_variable()})
    return data


def as_position(axis: xr.DataArray, what: str) -> xr.DataArray:
    """Unpack a position, and turn any angle into degrees east or north."""
    if axis.dtype.kind not in "iuf":
        return axis
    if axis.dtype.kind != "f" and packing_of(axis.attrs) != (1, 0):
        axis = unpacked(axis, f"{axis.name!r} of {what}")
    if in_degrees(axis) and (unit_of(axis) or "").startswith("rad"):
        axis = axis.copy(data=np.degrees(axis.values)).assign_attrs(units="degrees")
    if unit := reversed_as(axis.name, unit_of(axis), axis.values):
        axis = axis.copy(data=0.0 - axis.values).assign_attrs(units=unit)
    return axis


def _with_straight_axes(data: xr.DataArray) -> xr.DataArray:
    """Reduce maps of longitude and latitude to axes, if each varies along one dimension alone."""
    maps = curvilinear(data)
    if not maps or not all(is_bare(data, dim) for dim in data[maps[0]].dims):
        return data
    axes = {}
    for name in maps:
        coord = data[name].variable
        for dim in coord.dims:
            if abs(coord - coord.isel({dim: 0})).max() <= 1e-5 * np.ptp(coord.values):
                axes[name] = coord.isel({dim: 0})
    return data.assign_coords(axes) if len({axis.dims for axis in axes.values()}) == 2 else data


def _with_mapping(data: xr.DataArray) -> xr.DataArray:
    """Mark x and y as degrees, true or rotated, where only the grid mapping says that they are."""
    stated = str(statement_of(data))
    if not stated:
        return data
    if "rotated_latitude" in stated or "ob_tran" in stated:
        axes = {name: axis for axis in "XY" for name in candidates(data, axis, data.dims)}
        axes = {n: axis for n, axis in axes.items() if not is_true_degrees(data[n])}
        marks = {"X": {"standard_name": "grid_longitude"}, "Y": {"standard_name": "grid_latitude"}}
        marks = {axis: attrs | {"units": "degrees"} for axis, attrs in marks.items()}
    else:
        axes = {name: axis for axis in "XY" for name in candidates(data, axis, data.coords)}
        axes = {n: axis for n, axis in axes.items() if not in_degrees(data[n])}
        marks = {"X": {"units": "degrees_east"}, "Y": {"units": "degrees_north"}}
    axes = {n: a for n, a in axes.items() if in_degrees(data[n]) or not written(unit_of(data[n]))}
    # A mapping may be left over from before the axes were projected, or replaced by counts.
    is_possible = all(
        abs(data[n]).max() <= (360 if axis == "X" else 90)
        for n, axis in axes.items()
        if data[n].dtype.kind in "iuf"
    )
    is_counted = data.ndim > 2 and all(
        n not in data.dims or np.array_equal(data[n], range(data[n].size)) for n in axes
    )
    if not axes or is_counted or not is_possible:
        return data
    crs = crs_of(data)
    is_geographic = crs.is_geographic if crs else "latitude_longitude" in stated
    if not is_geographic:
        return data
    return data.assign_coords({n: data[n].assign_attrs(marks[axis]) for n, axis in axes.items()})
