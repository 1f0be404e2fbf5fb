"""When and where a prediction is wanted: the data's own places, some points, or a map."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core import limits, memory
from .._core.arguments import check_count
from .._core.jit import Array
from .._data.covariates import Covariates, design, select
from .._data.domain import locate
from .._data.labels import degrees_named, in_degrees
from .._data.screening import mention_codes
from .._data.screening.codes import gap_codes
from .._data.times.axis import as_times
from .._data.units import in_unit_of
from .._model.specification import Specification
from .._model.supports import Sites, Support
from .new_data import check_covariates, overlaid

_WORKING_COPIES = 4  # of the field at the wanted times, while a draw is made


@dataclass(frozen=True, eq=False)
class Places:
    """Positions, in the data's coordinates and from the domain's first cell, with their labels.

    ``x`` and ``y`` broadcast to the result's space dimensions. They are None for the data's own.
    """

    support: Support
    x: xr.DataArray | None = None
    y: xr.DataArray | None = None
    table: pd.DataFrame | None = None

    @property
    def dims(self) -> tuple[Any, ...]:
        """The space dimensions, in working order."""
        if self.x is None or self.y is None:
            return self.support.observations.labels.space
        return (self.y + self.x).dims

    def check_size(self, n_times: int, held: int, advice: str) -> None:
        """Refuse a prediction that is too large, with so many draws ``held`` at once."""
        data, size = self.support.observations, self.support.basis.size
        sizes = (
            data.values.shape[1:]
            if self.x is None or self.y is None
            else {**self.y.sizes, **self.x.sizes}.values()
        )
        shape = (n_times, *sizes)
        limits.check_values(
            "One draw of the prediction", shape, "Ask for fewer times or places at once."
        )
        needed = 8.0 * held * math.prod(shape) + 8.0 * _WORKING_COPIES * n_times * size
        memory.require(needed, f"A prediction of shape {(held, *shape)}", advice)

    def bare(self, times: NDArray[Any]) -> Sites:
        """Return the places at some times, with no covariates."""
        support, data = self.support, self.support.observations
        shape, offsets = data.values.shape[1:], support.offsets
        if self.x is not None and self.y is not None:
            y, x = xr.broadcast(self.y, self.x)
            shape, offsets = x.shape, locate(support.domain, x.values.ravel(), y.values.ravel())
        return Sites(support, data.clock.steps(times), shape, offsets, np.empty(0))

    def sites(self, spec: Specification, given: Any, times: NDArray[Any]) -> Sites:
        """Return the places at some times, with the fitted covariates or the ``given`` ones."""
        data, sites, own = spec.observations, self.bare(times), self.x is None
        new = check_covariates(spec, given, data, not own)
        stack = self._design(spec, overlaid(spec.covariates, new, data.labels.time), times)
        # Where the data is never seen, such as on land, a covariate need not exist.
        needed = data.seen.any(axis=0) if own else self.table is not None
        future = ~np.isin(sites.steps, data.steps) if own else np.ones(len(times), bool)
        for name, covariate in zip(spec.covariates, stack, strict=True):
            if (~np.isfinite(covariate[future]) & needed).any():
                raise ValueError(
                    f"covariates[{name!r}] is missing at some of the times or places asked for. "
                    "Pass covariates= with values there."
                )
            if name in new and gap_codes(np.where(needed, covariate, np.nan) if own else covariate):
                mention_codes(new[name], f"covariates[{name!r}]")
            if gaps := int((~np.isfinite(covariate) & needed).sum()):
                warnings.warn(
                    f"covariates[{name!r}] is missing in {gaps} of the data's gaps, so the "
                    "prediction is NaN there. Pass covariates= with values there.",
                    stacklevel=3,
                )
        return replace(sites, design=stack)

    def label(self, draws: Any, times: NDArray[Any]) -> xr.DataArray:
        """Label an array of shape (draw, time, *shape)."""
        data = self.support.observations
        if self.x is None or self.y is None:
            return data.label(draws, times)
        labels = data.labels
        coords: dict[Any, Any] = {labels.time: data.time_axis(times)}
        for name, axis in ((labels.x, self.x), (labels.y, self.y)):
            coords[name] = (axis.dims, axis.values, data.source[name].attrs)
        if self.table is not None:
            coords["point"] = self.table.index.to_flat_index().to_numpy()
        return xr.DataArray(draws, dims=("draw", labels.time, *self.dims), coords=coords)

    def _design(self, spec: Specification, covariates: Covariates, times: NDArray[Any]) -> Array:
        """Return the covariates here, shape (p, time, *shape)."""
        data = self.support.observations
        if self.x is None or self.y is None:
            return design(covariates, data, times)
        labels = data.labels
        sizes = {labels.time: len(times), **(self.y + self.x).sizes}
        stack = np.empty((len(covariates), *sizes.values()))
        for row, (name, covariate) in zip(stack, covariates.items(), strict=True):
            if name in (labels.x, labels.y):
                if spec.is_coordinate(name):
                    covariate = self.x if name == labels.x else self.y
                    row[...] = covariate.variable.set_dims(sizes).values
                    continue
            elif self.table is not None and name in self.table:
                covariate = xr.DataArray(self.table[name].to_numpy(dtype=float), dims="point")
            if labels.station in covariate.dims:
                raise ValueError(
                    f"covariates[{name!r}] is known only at the stations. Add a column {name!r} to "
                    f"points, or pass covariates= with a map of it over {labels.y} and {labels.x}."
                )
            if covariate.sizes.get("point", stack.shape[2]) != stack.shape[2]:
                raise ValueError(f"covariates[{name!r}] must have one entry for each point.")
            covariate = select(name, covariate, {labels.time: times})
            covariate = self.interpolated(f"covariates[{name!r}]", covariate)
            row[...] = covariate.variable.set_dims(sizes).values
        return stack

    def interpolated(self, what: str, covariate: xr.DataArray) -> xr.DataArray:
        """Interpolate a covariate linearly along whichever of x and y it has."""
        labels = self.support.observations.labels
        projection = self.support.domain.projection
        where = {}
        for dim, wanted in ((labels.x, self.x), (labels.y, self.y)):
            if dim not in covariate.dims or wanted is None:
                continue
            known, values = covariate[dim].values.astype(float), wanted.values
            if dim == labels.x and projection is not None:
                known, values = projection.offset(known), projection.offset(values)
            margin = 0.501 * np.ptp(known) / max(len(known) - 1, 1)
            if values.min() < known.min() - margin or values.max() > known.max() + margin:
                raise ValueError(f"{what} does not cover the places along {dim!r}.")
            covariate = covariate.assign_coords({dim: known}).sortby(dim)
            if len(known) == 1:
                covariate = covariate.isel({dim: 0}, drop=True)
            else:
                where[dim] = xr.DataArray(values.clip(known.min(), known.max()), dims=wanted.dims)
        return covariate.interp(where) if where else covariate


def choose_times(support: Support, steps: int | None, times: Any) -> NDArray[Any]:
    """Check the ``steps`` and ``times`` arguments of `Fit.predict`."""
    clock, init = support.observations.clock, support.init
    if steps is not None and times is not None:
        raise ValueError("Give steps or times, not both.")
    if steps is not None:
        return clock.ahead(check_count("steps", steps))
    if isinstance(times, xr.DataArray) and times.ndim == 1 and "units" in times.attrs:
        like = support.observations.source[support.observations.labels.time]
        times = as_times(xr.DataArray(times.variable), "times", like).values
    wanted = clock.times if times is None else clock.parse(times)
    if init != "stationary" and clock.steps(wanted).min() < 0:
        raise ValueError(
            f"times reaches before {clock.times[0]}, where the field starts under init={init!r}. "
            "Ask for later times, or fit with init='stationary'."
        )
    return wanted


def choose_places(support: Support, points: Any, grid: Any) -> Places:
    """Check the ``points`` and ``grid`` arguments of `Fit.predict`."""
    labels = support.observations.labels
    source = support.observations.source
    axes = (labels.x, "X"), (labels.y, "Y")
    if points is not None and grid not in (None, False):
        raise ValueError("Give points or grid, not both.")
    if points is not None:
        if isinstance(points, xr.Dataset | xr.Coordinates):
            points = _along_points(points, source[labels.x])
        if isinstance(points, Mapping):
            try:
                points = pd.DataFrame({name: np.atleast_1d(v) for name, v in points.items()})
            except ValueError:
                raise ValueError(
                    "points must hold vectors of one length. For a map, use grid=."
                ) from None
        if not isinstance(points, pd.DataFrame):
            raise TypeError(
                f"points must be a DataFrame or dict with columns {labels.x!r} and {labels.y!r}."
            )
        x, y = (
            xr.DataArray(_column(points, source[name], axis, "points"), dims="point")
            for name, axis in axes
        )
        return Places(support, x, y, points)
    if grid is True and not support.observations.on_grid:
        cells = support.domain.coords
        grid = {labels.x: cells["x"], labels.y: cells["y"]}
    if grid is None or isinstance(grid, bool):
        return Places(support)
    if isinstance(grid, xr.DataArray | xr.Dataset):
        grid = grid.coords
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be True, or a dict of the axes {labels.x!r} and {labels.y!r}.")
    x, y = (
        xr.DataArray(_column(grid, source[name], axis, "grid"), dims=name) for name, axis in axes
    )
    return Places(support, x, y)


def _along_points(points: xr.Dataset | xr.Coordinates, x: xr.DataArray) -> dict[Any, Any]:
    """Return the variables that have an entry for each position, and leave the others."""
    variables = dict(points.variables)
    count = variables[_key(variables, x, "X", "points")].size
    return {
        name: own.values for name, own in variables.items() if own.ndim < 2 and own.size == count
    }


def _key(table: Any, like: xr.DataArray, axis: str, what: str) -> Any:
    """Return the name of one of the data's positions, or another name for the same degrees."""
    name = str(like.name)
    alike = [key for key in table if str(key).strip().lower() == name.strip().lower()]
    if not alike and in_degrees(like):
        alike = [key for key in table if degrees_named(key) == axis and np.ndim(table[key]) < 2]
    if not alike:
        raise ValueError(f"{what} needs the data's coordinate {name!r}, but has {list(table)}.")
    return name if name in alike else alike[0]


def _column(table: Any, like: xr.DataArray, axis: str, what: str) -> Array:
    column = table[name := _key(table, like, axis, what)]
    if np.ndim(column) > 1:
        raise ValueError(f"{what}[{name!r}] must be a vector. For scattered places, use points=.")
    if isinstance(column, xr.DataArray) and not in_degrees(like):
        column = in_unit_of(like, column.reset_coords(drop=True), f"{name!r} of {what}")
    return np.atleast_1d(np.asarray(column, dtype=float))
