"""Turn what a user passes as ``data`` into arrays in working order, and results back again."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .._core.basis import default_spacing
from .._core.jit import Array, Indices, Mask
from .clock import Clock, check_times
from .labels import Labels, Projection, find_labels


@dataclass(frozen=True, eq=False)
class Observations:
    """Labelled data, with time and the axes of a grid ascending."""

    source: xr.DataArray  # in the user's own order
    ordered: xr.DataArray  # the same over (time, y, x) or (time, station), in working order
    labels: Labels
    clock: Clock
    projection: Projection | None
    x: Array  # positions of a grid's columns, or of the stations, in `length_unit`
    y: Array

    @property
    def values(self) -> Array:
        """The numbers, NaN where there is none."""
        return self.ordered.values

    @cached_property
    def seen(self) -> Mask:
        """Where there is a value."""
        return ~np.isnan(self.values)

    @property
    def on_grid(self) -> bool:
        """Whether the data is a grid, not stations."""
        return self.labels.station is None

    @property
    def steps(self) -> Array:
        """The times, in steps since the first."""
        return self.clock.steps(self.clock.times)

    @property
    def spacing(self) -> tuple[float, float]:
        """The ``(dy, dx)`` of a grid. An axis of one cell takes the other's."""
        dy, dx = (float(np.ptp(axis)) / max(len(axis) - 1, 1) for axis in (self.y, self.x))
        return dy or dx or 1.0, dx or dy or 1.0

    @property
    def length_unit(self) -> str:
        """The unit of positions."""
        if self.projection is not None:
            return "km"
        return str(self.source[self.labels.x].attrs.get("units", "length"))

    def user_order(self, dim: str) -> Indices:
        """Return the positions along an axis in working order that give the user's order."""
        return self.ordered.indexes[dim].get_indexer(self.source.indexes[dim])

    def label(self, draws: Any, times: NDArray[Any]) -> xr.DataArray:
        """Label (draw, time, *space) in working order, and put it in the user's order of space."""
        labels = self.labels
        coords = {name: c for name, c in self.ordered.coords.items() if labels.time not in c.dims}
        coords.pop("draw", None)
        dims = "draw", labels.time, *labels.space
        result = xr.DataArray(draws, {**coords, labels.time: times}, dims)
        for dim in labels.space if self.on_grid else ():
            result = result.isel({dim: as_slice(self.user_order(dim))})
        space = [dim for dim in self.source.dims if dim != labels.time]
        return result.transpose("draw", labels.time, *space)


def as_slice(order: Indices) -> slice | Indices:
    """Express a permutation as a slice where possible, so that indexing copies nothing."""
    for direction in (1, -1):
        if (order == np.arange(len(order))[::direction]).all():
            return slice(None, None, direction)
    return order


def as_labelled(data: xr.DataArray | ArrayLike) -> xr.DataArray:
    """Return a float64 DataArray. A plain array is (time, y, x) on the default spacing."""
    if isinstance(data, xr.Dataset):
        raise TypeError(f"data is a Dataset. Pass one of its variables {[*data]}, as data[name].")
    if hasattr(data, "columns"):
        raise TypeError(
            "data is a table. Convert it with from_long, from_time_wide or from_space_wide."
        )
    if not isinstance(data, xr.DataArray):
        values: NDArray[Any] = np.ma.asarray(data)
        if values.ndim != 3:
            raise ValueError(
                f"data must have three dimensions (time, y, x), but has shape {values.shape}. "
                "Reshape it, or pass a DataArray with station coordinates."
            )
        data = xr.DataArray(values, dims=("time", "y", "x"))
    if data.dtype.kind not in "iufb":
        raise ValueError(f"data must hold numbers, not {data.dtype}. Use .astype(float).")
    if 0 in data.shape:
        raise ValueError(f"data is empty, with sizes {dict(data.sizes)}. Check your selection.")
    data = data.compute().astype(np.float64)  # a copy, safe from later changes to the original
    if np.isinf(data.values).any():
        raise ValueError(
            "data contains infinities. Mark them as missing with data.where(np.isfinite(data))."
        )
    return data


def observe(data: xr.DataArray | ArrayLike, projection: Projection | None = None) -> Observations:
    """Check data and put it in working order. Degrees go through ``projection``, or a new one."""
    source = as_labelled(data)
    labels = find_labels(source)
    source = _with_indexes(source, labels)
    times = check_times(source.indexes[labels.time])
    x, y = (source[name].values for name in (labels.x, labels.y))
    if x.dtype.kind not in "iuf" or y.dtype.kind not in "iuf":
        raise ValueError(f"data must have numbers as its coordinates {labels.x} and {labels.y}.")
    _check_placed(source, labels)
    units = [source[name].attrs.get("units") for name in (labels.x, labels.y)]
    if len({*units} - {None}) > 1 and not labels.geographic:
        raise ValueError(f"data has x and y in different units, {units}. Convert one.")
    east, north = x.astype(float), y.astype(float)
    if labels.geographic:
        projection = projection or Projection.around(x, y)
        east, north = projection.east(x), projection.north(y)
    order = {labels.time: np.argsort(times, kind="stable")}
    if labels.station is None:
        order[labels.x], order[labels.y] = np.argsort(east), np.argsort(north)
        east, north = _even(east, x, labels.x), _even(north, y, labels.y)
    ordered = source.isel({dim: as_slice(index) for dim, index in order.items()})
    ordered = ordered.transpose(labels.time, *labels.space)
    clock = Clock.of(times[order[labels.time]])
    return Observations(source, ordered, labels, clock, projection, east, north)


def _with_indexes(source: xr.DataArray, labels: Labels) -> xr.DataArray:
    """Number the dimensions that have no coordinates."""
    bare = [dim for dim in (labels.time, *labels.space) if dim not in source.indexes]
    coords: dict[str, Any] = {dim: np.arange(source.sizes[dim]) for dim in bare}
    if labels.station is None and (labels.x in bare or labels.y in bare):
        if labels.geographic or not (labels.x in bare and labels.y in bare):
            raise ValueError(f"data has no coordinates along {bare}. Add them with assign_coords.")
        side = default_spacing((source.sizes[labels.y], source.sizes[labels.x]))[0]
        coords |= {dim: (dim, coords[dim] * side, {"units": "side"}) for dim in labels.space}
    return source.assign_coords(coords)


def _check_placed(source: xr.DataArray, labels: Labels) -> None:
    for name in (labels.x, labels.y):
        lost = ~np.isfinite(source[name].values)
        if lost.any():
            where = source[source[name].dims[0]].values[lost][:5].tolist()
            raise ValueError(f"data has no {name} for {where}. Give the position, or drop them.")


def _even(positions: Array, given: NDArray[Any], name: str) -> Array:
    """Return the ascending positions of an axis, free of the rounding in its labels."""
    ascending = np.sort(positions)
    even = np.linspace(ascending[0], ascending[-1], len(ascending))
    if len(even) > 1:
        cell = even[1] - even[0]
        rounding = float(np.spacing(np.abs(given).max())) if given.dtype.kind == "f" else 0.0
        slack = min(0.01 + 2 * rounding * len(even) / (float(np.ptp(given)) or 1.0), 0.2)
        if cell == 0 or np.abs(ascending - even).max() > slack * cell:
            raise ValueError(
                f"data must be evenly spaced along {name!r}, with no repeats. Fill absent rows "
                "with .reindex(), interpolate with .interp(), or treat the cells as stations."
            )
    return even
