"""Where a prediction is wanted: the data's own cells or stations, some points, or a map."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core.jit import Array
from .._data.covariates import Covariates, design, select
from .._data.domain import locate
from .problem import Problem


@dataclass(frozen=True, eq=False)
class Places:
    """Positions, in the data's coordinates and from the domain's first cell, with their labels.

    ``x`` and ``y`` broadcast to the result's space dimensions. They are None for the data's own.
    """

    problem: Problem
    x: xr.DataArray | None = None
    y: xr.DataArray | None = None
    table: pd.DataFrame | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Sizes of the space dimensions."""
        if self.x is None or self.y is None:
            return self.problem.dataset.seen.shape[1:]
        return tuple((self.y + self.x).shape)

    def offsets(self) -> tuple[Array, Array] | None:
        """Return the flattened positions in the domain; None for a grid's own cells."""
        data = self.problem.dataset.observations
        if self.x is not None and self.y is not None:
            y, x = xr.broadcast(self.y, self.x)
            return locate(self.problem.domain, x.values.ravel(), y.values.ravel())
        if data.on_grid:
            return None
        x, y = data.ordered[data.labels.x], data.ordered[data.labels.y]
        return locate(self.problem.domain, x.values, y.values)

    def label(self, draws: Any, times: NDArray[Any]) -> xr.DataArray:
        """Label an array of shape (draw, time, *shape)."""
        data = self.problem.dataset.observations
        if self.x is None or self.y is None:
            return data.label(draws, times)
        labels, space = data.labels, (self.y + self.x).dims
        coords: dict[Any, Any] = {labels.time: times}
        for name, axis in ((labels.x, self.x), (labels.y, self.y)):
            coords[name] = (axis.dims, axis.values, data.source[name].attrs)
        if self.table is not None:
            coords["point"] = self.table.index.to_flat_index().to_numpy()
        return xr.DataArray(draws, dims=("draw", labels.time, *space), coords=coords)

    def design(self, covariates: Covariates, times: NDArray[Any]) -> Array:
        """Return the covariates here, shape (p, time, *shape)."""
        data = self.problem.dataset.observations
        if self.x is None or self.y is None:
            return design(covariates, data, times)
        labels = data.labels
        sizes = {labels.time: len(times), **(self.y + self.x).sizes}
        stack = np.empty((len(covariates), *sizes.values()))
        for row, (name, covariate) in zip(stack, covariates.items(), strict=True):
            if name in (labels.x, labels.y):
                if self.problem.dataset.is_coordinate(name):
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
            if covariate.sizes.get("point", self.shape[0]) != self.shape[0]:
                raise ValueError(f"covariates[{name!r}] must have one entry for each point.")
            covariate = select(name, covariate, {labels.time: times})
            row[...] = self._interpolated(name, covariate).variable.set_dims(sizes).values
        return stack

    def _interpolated(self, name: str, covariate: xr.DataArray) -> xr.DataArray:
        """Interpolate a covariate linearly along whichever of x and y it has."""
        labels, projection = (
            self.problem.dataset.observations.labels,
            self.problem.domain.projection,
        )
        where = {}
        for dim, wanted in ((labels.x, self.x), (labels.y, self.y)):
            if dim not in covariate.dims or wanted is None:
                continue
            known, values = covariate[dim].values.astype(float), wanted.values
            if dim == labels.x and projection is not None:
                known, values = projection.east(known), projection.east(values)
            margin = 0.501 * np.ptp(known) / max(len(known) - 1, 1)
            if values.min() < known.min() - margin or values.max() > known.max() + margin:
                raise ValueError(f"covariates[{name!r}] does not cover the places along {dim!r}.")
            covariate = covariate.assign_coords({dim: known}).sortby(dim)
            if len(known) == 1:
                covariate = covariate.isel({dim: 0}, drop=True)
            else:
                where[dim] = xr.DataArray(values.clip(known.min(), known.max()), dims=wanted.dims)
        return covariate.interp(where) if where else covariate


def choose_places(problem: Problem, points: Any, grid: Any) -> Places:
    """Check the ``points`` and ``grid`` arguments of `Fit.predict`."""
    labels = problem.dataset.observations.labels
    if points is not None and grid not in (None, False):
        raise ValueError("Give points or grid, not both.")
    if points is not None:
        if isinstance(points, xr.Dataset):
            points = {name: np.atleast_1d(points[name].values) for name in points.variables}
        if isinstance(points, Mapping):
            points = pd.DataFrame({name: np.atleast_1d(v) for name, v in points.items()})
        if not isinstance(points, pd.DataFrame):
            raise TypeError(
                f"points must be a DataFrame or dict with columns {labels.x!r} and {labels.y!r}."
            )
        x, y = (
            xr.DataArray(_column(points, n, "points"), dims="point") for n in (labels.x, labels.y)
        )
        return Places(problem, x, y, points)
    if grid is True and not problem.dataset.observations.on_grid:
        cells = problem.domain.coords
        grid = {labels.x: cells["x"], labels.y: cells["y"]}
    if grid is None or isinstance(grid, bool):
        return Places(problem)
    if isinstance(grid, xr.DataArray | xr.Dataset):
        grid = grid.coords
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be True, or a dict of the axes {labels.x!r} and {labels.y!r}.")
    x, y = (xr.DataArray(_column(grid, name, "grid"), dims=name) for name in (labels.x, labels.y))
    return Places(problem, x, y)


def _column(table: Any, name: str, what: str) -> Array:
    alike = [key for key in table if str(key).strip().lower() == name.strip().lower()]
    if not alike:
        raise ValueError(f"{what} needs the data's coordinate {name!r}, but has {list(table)}.")
    return np.atleast_1d(np.asarray(table[name if name in alike else alike[0]], dtype=float))
