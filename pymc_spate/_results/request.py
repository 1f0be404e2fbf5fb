"""When and where a prediction is wanted: the data's own places, some points, a map or rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._core.arguments import check_count
from .._core.jit import Array
from .._data.aliases import Column, Times
from .._data.conventions import as_position, columns_of
from .._data.covariates import Covariates, is_text
from .._data.labels import degrees_named, in_degrees, is_rotated
from .._data.tables.arguments import covariate
from .._data.tables.cells import Numerals, read_words
from .._data.tables.files import Table, open_table
from .._data.tables.points import row_labels, times_like
from .._data.tables.records import read_positions
from .._data.times.axis import as_times
from .._data.units import in_unit_of
from .._solvers import Solver
from .locations import LabelledLocations


def choose_locations(
    solver: Solver,
    steps: int | None,
    times: object,
    points: object,
    grid: object,
    rows: object,
    covariates: Covariates | None = None,
) -> tuple[LabelledLocations, Times]:
    """Check the arguments of `Fit.predict` that say when and where.

    ``rows`` may have a column for any of the fitted ``covariates``.
    """
    data = solver.observations
    is_timed = steps is not None or times is not None
    if rows is not None:
        if is_timed or points is not None or not (grid is None or grid is False):
            raise ValueError("rows says both when and where. Drop steps, times, points and grid.")
        where, times = _choose_rows(solver, rows, covariates or {})
        return where, _choose_times(solver, None, times, "The time in rows")
    where = _choose_places(solver, points, grid)
    if not data.labels.rows or where.x is not None:
        return where, _choose_times(solver, steps, times)
    if is_timed:
        raise ValueError(
            "The data is rows, which have no places of their own at other times. Add points= or "
            "grid=, or pass rows=."
        )
    return LabelledLocations(solver, paired=True), data.times


def _choose_rows(
    solver: Solver, rows: object, covariates: Covariates
) -> tuple[LabelledLocations, Times]:
    """Read rows from a table, or from the coordinates of what `from_points` returned."""
    labels, source = solver.observations.labels, solver.observations.source
    if isinstance(rows, xr.DataArray | xr.Dataset) and len(rows.sizes) == 1:
        (dim,) = rows.sizes
        variables = columns_of(rows, "rows").variables
        columns = {n: column.values for n, column in variables.items() if column.dims and n != dim}
        rows = pd.DataFrame(columns, rows[dim].values)
    if isinstance(rows, Mapping):
        columns = {name: np.atleast_1d(column) for name, column in rows.items()}
        if len({column.shape for column in columns.values()} - {(1,)}) > 1:
            raise ValueError("rows must hold vectors of one length. For a map, use grid=.")
        rows = pd.DataFrame(dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True)))
    table = open_table(rows, [labels.x, labels.y], None, "rows")
    east, north = (
        _key(table.frame, source[n], a, "rows") for n, a in ((labels.x, "X"), (labels.y, "Y"))
    )
    positions = read_positions(table, east, north, Numerals(None))
    x, y = (xr.DataArray(axis, dims="row") for axis in positions.T)
    known = {n: _variable(table, n, is_text(covariates[n])) for n in covariates if table.find(n)}
    where = LabelledLocations(solver, x, y, pd.DataFrame(known, row_labels(table)), paired=True)
    return where, times_like(table, source[labels.time])


def _variable(table: Table, name: str, as_words: bool) -> Column:
    """Read a column as the fitted covariate of its name was read."""
    if as_words:
        return read_words(table, name, Numerals(None))
    return covariate(table, name, Numerals(None))[0]


def _choose_times(solver: Solver, steps: int | None, times: object, what: str = "times") -> Times:
    """Check the ``steps`` and ``times`` arguments of `Fit.predict`."""
    clock = solver.observations.clock
    init = solver.field.init
    if steps is not None and times is not None:
        raise ValueError("Give steps or times, not both.")
    if steps is not None:
        return clock.ahead(check_count("steps", steps))
    if isinstance(times, xr.DataArray) and times.ndim == 1 and "units" in times.attrs:
        like = solver.observations.source[solver.observations.labels.time]
        times = as_times(xr.DataArray(times.variable), "times", like).values
    wanted = clock.times if times is None else clock.parse(times, what)
    if init != "stationary" and clock.steps(wanted).min() < 0:
        raise ValueError(
            f"{what} reaches before {clock.times[0]}, where the field starts under init={init!r}. "
            "Ask for later times, or fit with init='stationary'."
        )
    return wanted


def _choose_places(solver: Solver, points: object, grid: object) -> LabelledLocations:
    """Check the ``points`` and ``grid`` arguments of `Fit.predict`."""
    labels = solver.observations.labels
    source = solver.observations.source
    axes = (labels.x, "X"), (labels.y, "Y")
    if points is not None and grid not in (None, False):
        raise ValueError("Give points or grid, not both.")
    if points is not None:
        if isinstance(points, xr.Dataset | xr.Coordinates):
            points = _along_points(columns_of(points, "points"), source[labels.x])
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
        return LabelledLocations(solver, x, y, points)
    if grid is True and not solver.observations.on_grid:
        cells = solver.domain.coords
        grid = {labels.x: cells["x"], labels.y: cells["y"]}
    if grid is None or isinstance(grid, bool):
        return LabelledLocations(solver)
    if isinstance(grid, xr.DataArray | xr.Dataset | xr.Coordinates):
        grid = columns_of(grid if isinstance(grid, xr.Coordinates) else grid.coords, "grid").coords
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be True, or a dict of the axes {labels.x!r} and {labels.y!r}.")
    x, y = (
        xr.DataArray(_column(grid, source[name], axis, "grid"), dims=name) for name, axis in axes
    )
    return LabelledLocations(solver, x, y)


def _along_points(points: xr.Dataset, x: xr.DataArray) -> dict[Hashable, Column]:
    """Return the variables that have an entry for each position, and leave the others."""
    variables = dict(points.variables)
    count = variables[_key(variables, x, "X", "points")].size
    return {
        name: column.values
        for name, column in variables.items()
        if column.ndim < 2 and column.size == count
    }


def _key(table: Any, like: xr.DataArray, axis: str, what: str) -> Hashable:
    """Return the name of one of the data's positions, or another name for the same degrees."""
    name = str(like.name)
    alike = [key for key in table if str(key).strip().lower() == name.strip().lower()]
    if not alike and in_degrees(like):
        alike = [key for key in table if degrees_named(key) == axis and np.ndim(table[key]) < 2]
        alike = [key for key in alike if is_rotated(_named(table, key)) == is_rotated(like)]
    if not alike:
        kind = ", in rotated degrees" if is_rotated(like) else ""
        raise ValueError(f"{what} needs the data's coordinate {name!r}{kind}, but has {[*table]}.")
    return name if name in alike else alike[0]


def _named(table: Any, key: Hashable) -> xr.DataArray:
    """Return a column as an array that has its name, and its attributes if it has any."""
    column = table[key]
    attrs = column.attrs if isinstance(column, xr.DataArray | xr.Variable) else {}
    return xr.DataArray(np.atleast_1d(column), name=key, attrs=attrs)


def _column(table: Any, like: xr.DataArray, axis: str, what: str) -> Array:
    column = table[name := _key(table, like, axis, what)]
    if np.ndim(column) > 1:
        raise ValueError(f"{what}[{name!r}] must be a vector. For scattered places, use points=.")
    column = as_position(_named(table, name), what)
    if not in_degrees(like):
        column = in_unit_of(like, column, f"{name!r} of {what}")
    return column.values.astype(float)
