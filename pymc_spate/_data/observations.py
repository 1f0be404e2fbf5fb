"""Turn what a user passes as ``data`` into arrays in working order, and results back again."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._core.basis import default_spacing
from .._core.interval import sampling_interval
from .._core.jit import Array, Indices, Mask
from .._core.velocity.field import VelocityField
from .aliases import Column, Times
from .conventions import check_size, only_variable, standardise
from .labels import Labels, candidates, find_labels
from .lagrangian import LagrangianFrame
from .projection import Projection, for_stations
from .spacing import evened
from .times.axis import check_times
from .times.clock import Clock, step_of_rows
from .units import is_same, unit_of, written


@dataclass(frozen=True, eq=False)
class Observations:
    """Data as it was read on entry, with time and the axes of a grid ascending.

    Whatever its labels and attributes say of axes and units is settled here, once.
    """

    source: xr.DataArray  # in the user's order
    ordered: xr.DataArray  # the same over (time, y, x), (time, station) or (row,), in working order
    labels: Labels
    clock: Clock
    projection: Projection | None
    x: Array  # positions of a grid's columns, or of the stations or rows, in `length_unit`
    y: Array
    on_grid: bool  # and not at stations or rows
    length_unit: str
    value_unit: str  # empty if the data states none
    lagrangian: LagrangianFrame | None = None  # set if `ordered` is in a Lagrangian frame
    map_data: Observations | None = None  # in that case, the same data on the fixed map
    picked: Indices | None = None  # `user_frames`, if these are only some of the user's frames

    @property
    def on_map(self) -> Observations:
        """The data as it lies on the map."""
        return self.map_data or self

    def in_frame(self, frame: LagrangianFrame, values: Array) -> Observations:
        """Return the data with the values that it has in a Lagrangian frame."""
        return replace(
            self, ordered=self.ordered.copy(data=values), lagrangian=frame, map_data=self
        )

    def frame_of(self, velocity_field: VelocityField) -> LagrangianFrame:
        """Return the Lagrangian frame that follows a velocity field over this grid."""
        return LagrangianFrame(velocity_field, self.clock, self.seen)

    def lengths(self, steps: Array) -> Array:
        """Return the times between some ascending steps."""
        if self.lagrangian is None:
            return np.diff(steps).round(12)
        return self.lagrangian.lengths(steps, self.clock.times[0])

    @cached_property
    def values(self) -> Array:
        """The numbers, NaN where there is none."""
        return self.ordered.values

    @cached_property
    def seen(self) -> Mask:
        """Where there is a value."""
        return ~np.isnan(self.values)

    @cached_property
    def steps(self) -> Array:
        """The times, in steps since the first."""
        return self.clock.steps(self.clock.times)

    @cached_property
    def interval(self) -> float:
        """The usual time between two observations of one place, in steps.

        Priors and searches take their scale of time from this, so that the step is only a unit.
        """
        if len(self.seen_times) < 2:
            return 1.0
        if self.on_grid:
            return float(np.median(np.diff(self.clock.steps(self.seen_times))))
        x, y, steps = self.where(self.seen)
        return sampling_interval(steps, _sites(x, y))

    @cached_property
    def seen_times(self) -> Times:
        """The distinct times at which there is any value."""
        return np.unique(self.times[self.seen.reshape(len(self.seen), -1).any(axis=1)])

    @property
    def is_single_time(self) -> bool:
        """Whether all the values are at one time."""
        return len(self.seen_times) == 1

    @cached_property
    def frame(self) -> Indices:
        """Which of the clock's times each entry along the first axis is at."""
        if not self.labels.rows:
            return np.arange(len(self.values))
        return np.searchsorted(self.clock.times, self.ordered[self.labels.time].values)

    @cached_property
    def times(self) -> Times:
        """The time of each entry along the first axis."""
        return self.clock.times[self.frame]

    @cached_property
    def site(self) -> Indices:
        """A number for each station or row, which is the same at the same position."""
        return _sites(self.x, self.y)

    @property
    def n_sites(self) -> int:
        """The number of distinct positions among stations or rows."""
        return int(self.site.max()) + 1

    def where(self, cells: Mask, origin: tuple[float, float] = (0.0, 0.0)) -> Array:
        """Return the x, y and step of some values at stations or rows, shape (3, n).

        Positions are from an ``origin``, which is ``(y, x)``.
        """
        first, *others = np.nonzero(cells)
        place = others[0] if others else first
        x, y = self.x[place] - origin[1], self.y[place] - origin[0]
        return np.array([x, y, self.steps[self.frame[first]]])

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """The ``(dy, dx)`` of a grid. An axis of one cell takes the other's."""
        dy, dx = (float(np.ptp(axis)) / max(len(axis) - 1, 1) for axis in (self.y, self.x))
        return dy or dx or 1.0, dx or dy or 1.0

    @cached_property
    def places(self) -> dict[str, Column]:
        """The labels by which other arrays are matched to the places, in working order."""
        return {name: self.ordered[name].values for name in self.labels.places}

    def sum_by_time(self, values: Array) -> Array:
        """Return the sum of an array like the data at each of the clock's times."""
        return np.bincount(self.frame, values.reshape(len(values), -1).sum(axis=1)).astype(float)

    def name_first(self, cells: Mask) -> str:
        """Say where the first of some values is, what it is, and how many more there are."""
        return name_first(cells, self.ordered, self.values)

    def with_values(self, change: Callable[[Array], Array]) -> Observations:
        """Return the data with other values, on the same map and clock."""
        values = change(self.source.values)
        if values is self.source.values:
            return self
        source = self.source.copy(data=values)
        if self.labels.rows:
            return replace(self, source=source, ordered=source)
        dims = self.labels.dims if self.on_grid else (self.labels.time,)
        order = {dim: as_slice(np.argsort(self.user_order(dim))) for dim in dims}
        ordered = source.isel(order).transpose(*self.labels.dims)
        return replace(self, source=source, ordered=ordered)

    def at_frames(self, frames: Indices) -> Observations:
        """Return a grid at some of its times, which ascend, on the same map and with its step."""
        time = self.labels.time
        clock = replace(self.clock, times=self.clock.times[frames])
        source = self.source.isel({time: np.argsort(self.user_order(time))[frames]})
        ordered = self.ordered.isel({time: frames})
        picked = self.user_frames[frames]
        return replace(self, source=source, ordered=ordered, clock=clock, picked=picked)

    @property
    def user_frames(self) -> Indices:
        """The position of each frame in the array that the user gave."""
        return np.argsort(self.user_order(self.labels.time)) if self.picked is None else self.picked

    def user_order(self, dim: str) -> Indices:
        """Return the positions along an axis in working order that give the user's order."""
        return self.ordered.indexes[dim].get_indexer(self.source.indexes[dim])

    def time_axis(self, times: Times) -> xr.Variable:
        """Label some times. Numeric ones keep the data's units, calendar and axis attributes."""
        stated = self.source[self.labels.time].attrs if times.dtype.kind in "iuf" else {}
        attrs = {key: stated[key] for key in ("units", "calendar", "axis") if key in stated}
        return xr.Variable(self.labels.time, times, attrs)

    def label(self, draws: ArrayLike, times: Times) -> xr.DataArray:
        """Label (draw, time, *space) in working order, and put it in the user's order of space."""
        labels = self.labels
        coords = {name: c for name, c in self.ordered.coords.items() if labels.time not in c.dims}
        coords.pop("draw", None)
        if labels.rows:  # which carry their times as a coordinate
            return xr.DataArray(draws, coords, ("draw", *labels.dims))
        dims = "draw", labels.time, *labels.space
        result = xr.DataArray(draws, {**coords, labels.time: self.time_axis(times)}, dims)
        if self.on_grid:
            for dim in labels.space:
                result = result.isel({dim: as_slice(self.user_order(dim))})
        space = [dim for dim in self.source.dims if dim != labels.time]
        return result.transpose("draw", labels.time, *space)


def name_first(cells: Mask, like: xr.DataArray, values: Array | None = None) -> str:
    """Say where the first of some cells of an array is, and how many more there are."""
    first = np.unravel_index(np.argmax(cells), cells.shape)
    labels = zip(like.dims, first, strict=True)
    where = ", ".join(f"{dim} {like.get_index(dim)[i]}" for dim, i in labels)
    value = "" if values is None else f" (value {values[first]:g})"
    more = f" and {cells.sum() - 1} more" if cells.sum() > 1 else ""
    return f"at {where}{value}{more}"


def _sites(x: Array, y: Array) -> Indices:
    return pd.factorize(x + 1j * y)[0]


def as_slice(order: Indices) -> slice | Indices:
    """Express a permutation as a slice where possible, so that indexing copies nothing."""
    for direction in (1, -1):
        if (order == np.arange(len(order))[::direction]).all():
            return slice(None, None, direction)
    return order


def as_labelled(data: object, keep: Collection[Hashable] = ()) -> xr.DataArray:
    """Return a float64 copy, as from `standardise`. A plain array is taken as (time, y, x)."""
    if isinstance(data, xr.Dataset):
        data = only_variable(data, "data")
    if hasattr(data, "columns"):
        raise TypeError(
            "data is a table. Convert it with from_long, from_points, from_time_wide or "
            "from_space_wide."
        )
    if isinstance(data, str | os.PathLike):
        raise ValueError(
            "data is a path. Open it with xarray.open_dataset, or read it with from_long."
        )
    if not isinstance(data, xr.DataArray):
        check_size(getattr(data, "shape", ()), "data")
        values = one_level(data)
        if values.ndim != 3:
            raise ValueError(
                f"data must have three dimensions (time, y, x), but has shape {values.shape}. "
                "Reshape it, or pass a DataArray with station coordinates."
            )
        data = xr.DataArray(values, dims=("time", "y", "x"))
    return finite(standardise(data, keep=keep))


def one_level(data: object) -> Column:
    """Return a plain array, without a fourth axis that holds one level or band."""
    values: Column = np.ma.asarray(data)
    is_wrapped = values.ndim == 4 and values.shape[1:].count(1) == 1
    return values.squeeze(1 + values.shape[1:].index(1)) if is_wrapped else values


def finite(data: xr.DataArray) -> xr.DataArray:
    """Refuse infinities."""
    if np.isinf(data.values).any():
        raise ValueError(
            "data contains infinities. Mark them as missing with data.where(np.isfinite(data))."
        )
    return data


def observe(data: xr.DataArray | ArrayLike, projection: Projection | None = None) -> Observations:
    """Read data and put it in working order. Degrees go through ``projection``, or a new one."""
    return arrange(as_labelled(_with_time_axis(data)), projection)


def _with_time_axis(data: object) -> object:
    """Give a single map, or stations at a single time, an axis of time."""
    if not isinstance(data, xr.DataArray) or data.ndim not in (1, 2):
        return data
    stamps = candidates(data, "T", [name for name, coord in data.coords.items() if not coord.ndim])
    along = [name for name, coord in data.coords.items() if coord.ndim] + [*data.dims]
    if candidates(data, "T", along):
        return data
    if stamps:
        return data.expand_dims("valid_time" if "valid_time" in stamps else stamps[0])
    is_map = data.ndim == 2 and all(candidates(data, axis, data.dims) for axis in "XY")
    return data.expand_dims(time=[0]) if is_map else data


def arrange(
    source: xr.DataArray, projection: Projection | None = None, labels: Labels | None = None
) -> Observations:
    """Check data that has been read, and put it in working order."""
    labels = labels or find_labels(source)
    source = _with_indexes(source, labels)
    stamps = source[labels.time].to_index()
    times = check_times(stamps.unique() if labels.rows else stamps)
    x, y = (source[name].values for name in (labels.x, labels.y))
    if x.dtype.kind not in "iuf" or y.dtype.kind not in "iuf":
        raise ValueError(f"data must have numbers as its coordinates {labels.x} and {labels.y}.")
    _check_placed(source, labels)
    units = [unit_of(source[name]) for name in (labels.x, labels.y)]
    if not labels.geographic and not is_same(units[0], units[1]):
        raise ValueError(f"data has x and y in different units, {units}. Convert one.")
    east = x.astype(float)
    north = y.astype(float)
    on_grid = labels.station is None
    if labels.geographic:
        projection = projection or (Projection.around if on_grid else for_stations)(x, y)
        east, north = projection.kilometres(x, y)
    unit = unit_of(source[labels.time])
    length_unit = "km" if projection is not None else written(units[0] or units[1]) or "length"
    settled = on_grid, length_unit, written(unit_of(source))
    if labels.rows:
        times, frame = np.unique(source[labels.time].values, return_inverse=True)
        clock = Clock(times, step_of_rows(times, frame, _sites(east, north)), None, unit)
        return Observations(source, source, labels, clock, projection, east, north, *settled)
    order = {labels.time: np.argsort(times, kind="stable")}
    if on_grid:
        order |= dict(zip(labels.space, (np.argsort(north), np.argsort(east)), strict=True))
        east, north = _even(east, x, labels.x), _even(north, y, labels.y)
    ordered = source.isel({dim: as_slice(index) for dim, index in order.items()})
    ordered = ordered.transpose(labels.time, *labels.space)
    seen = None if on_grid else ~np.isnan(ordered.values)
    clock = Clock.of(times[order[labels.time]], seen, unit)
    return Observations(source, ordered, labels, clock, projection, east, north, *settled)


def _with_indexes(source: xr.DataArray, labels: Labels) -> xr.DataArray:
    """Number the dimensions that have no coordinates."""
    bare = [dim for dim in labels.dims if dim not in source.indexes]
    coords = {dim: xr.Variable(dim, np.arange(source.sizes[dim])) for dim in bare}
    if labels.station is None and (labels.x in bare or labels.y in bare):
        if labels.geographic or not (labels.x in bare and labels.y in bare):
            raise ValueError(f"data has no coordinates along {bare}. Add them with assign_coords.")
        side = default_spacing((source.sizes[labels.y], source.sizes[labels.x]))[0]
        for dim in labels.space:
            coords[dim] = xr.Variable(dim, coords[dim].values * side, {"units": "side"})
    return source.assign_coords(coords)


def _check_placed(source: xr.DataArray, labels: Labels) -> None:
    for name in (labels.x, labels.y):
        lost = ~np.isfinite(source[name].values)
        if lost.any():
            where = source[source[name].dims[0]].values[lost][:5].tolist()
            raise ValueError(f"data has no {name} for {where}. Give the position, or drop them.")


def _even(positions: Array, labels: Column, name: str) -> Array:
    """Return the ascending positions of an axis, free of the rounding in its labels."""
    even = evened(np.sort(positions), np.arange(len(positions)), labels)
    if even is None:
        gaps = np.diff(np.sort(labels))
        if np.ptp(labels) == 360 and np.ptp(gaps) < 0.01 * gaps.min():
            raise ValueError(
                f"data has one meridian at both ends of {name!r}. Drop the last column."
            )
        raise ValueError(
            f"data must be evenly spaced along {name!r}, with no repeats, but its steps run from "
            f"{gaps.min():g} to {gaps.max():g}. Fill absent rows with .reindex(), interpolate with "
            ".interp(), or treat the cells as stations."
        )
    return even
