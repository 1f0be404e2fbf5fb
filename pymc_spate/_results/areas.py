"""What a total sums over: rows or a grid's own cells, and the area that each stands for."""

import numbers
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._core.jit import Array, Mask
from .._data import covariates as covariate_tools
from .._data import units
from .._data.aliases import Times
from .._data.conventions import columns_of, decoded
from .._data.mapping import cross, crs_of, ground_steps, is_mapped
from .._data.notices import warn
from .._data.observations import Observations
from .._data.screening.strays import spelled
from .._data.tables.cells import Numerals, read_numbers
from .._data.tables.files import Table, open_table
from .._data.tables.points import time_columns
from .._model.specification import Specification
from .._solvers import Solver
from .locations import LabelledLocations
from .request import choose_locations


@dataclass(frozen=True, eq=False)
class Areas:
    """Places and times to predict at, and their weights, which broadcast to one draw."""

    places: LabelledLocations
    times: Times
    weights: Array
    unit: str
    name: Callable[[Mask], str]  # says where some entries of a draw are


def choose_areas(
    spec: Specification, solver: Solver, rows: object, area: Any, steps: int | None, times: object
) -> Areas:
    """Check the arguments of `Fit.total` that say when, where and how large."""
    data = spec.observations.on_map
    if rows is not None:
        return _of_rows(spec, solver, _opened(rows, data), area, steps, times)
    if not data.on_grid:
        raise ValueError(
            "Stations and rows cover no area of their own. Pass rows=, a table of the cells to "
            f"sum over, with the columns {data.labels.x!r} and {data.labels.y!r}, and area=."
        )
    places, wanted = choose_locations(solver, steps, times, None, None, None)

    def name(cells: Mask) -> str:
        *_, j, i = np.unravel_index(cells.argmax(), cells.shape)
        (y, north), (x, east) = data.places.items()
        return f"the cell at {y} {spelled(north[j])}, {x} {spelled(east[i])}"

    return Areas(places, wanted, *_of_cells(data, area, wanted, name), name)


def _opened(rows: object, data: Observations) -> Table:
    if isinstance(rows, xr.DataArray | xr.Dataset):
        frame = columns_of(rows, "rows").to_dataframe()
        is_map = {data.labels.x, data.labels.y} & {*frame.index.names}
        rows = frame.reset_index() if is_map or data.labels.time in frame.index.names else frame
    elif isinstance(rows, Mapping):
        lengths = {np.size(column) for column in rows.values()} - {1}
        if len(lengths) > 1 or any(np.ndim(column) > 1 for column in rows.values()):
            raise ValueError("rows must hold vectors of one length, with an entry for each cell.")
        count = max(lengths, default=1)
        rows = pd.DataFrame({name: np.resize(column, count) for name, column in rows.items()})
    return open_table(rows, [data.labels.x, data.labels.y], None, "rows")


def _of_rows(
    spec: Specification, solver: Solver, table: Table, area: Any, steps: int | None, times: object
) -> Areas:
    """Rows with no time of their own are taken at each of the times."""
    data, frame = spec.observations, table.frame.copy()
    labels, like = data.labels, data.source[data.labels.time]
    when = time_columns(table, like)

    def name(cells: Mask) -> str:
        return table.where(np.nonzero(cells)[-1])

    weights, unit = _column_of(table, area)
    _check_weights(weights, name)
    worded = [
        column
        for column, values in spec.observed.predictors.covariates.items()
        if values.dtype.kind not in "iufb"
    ]
    as_written = {i for column in (*when, *worded) for i in table.find(column)}
    if table.is_file:
        for i in {*range(frame.shape[1])} - as_written:
            with suppress(ValueError):  # any other column of words stays one too
                frame.isetitem(i, read_numbers(table, [i], Numerals(None, []))[:, 0])
    for column in (labels.x, labels.y, *spec.observed.predictors.covariates):
        for i in table.find(column):
            if (gaps := frame.iloc[:, i].isna().to_numpy()).any():
                raise ValueError(
                    f"{column!r} is missing in {name(gaps)}, which would leave a hole in the "
                    "total. Fill it in, or drop such rows."
                )
            frame = frame.rename(columns={frame.columns[i]: column})
    if when and (steps is not None or times is not None):
        raise ValueError(
            f"rows has its own time in {when}. Drop steps and times, or drop that column to take "
            "the rows at each time."
        )
    points, rows = (None, frame) if when else (frame, None)
    places, wanted = choose_locations(
        solver, steps, times, points, None, rows, spec.observed.predictors.covariates
    )
    assert places.x is not None and places.y is not None
    if not when and (repeats := pd.Index(places.x + 1j * places.y.values).duplicated()).any():
        warn(
            f"An earlier row has the position of {name(repeats)}, so that place counts again at "
            f"each time. If the rows are at different times, name that column {like.name!r}."
        )
    return Areas(replace(places, summed=True), wanted, weights, unit, name)


def _column_of(table: Table, area: Any) -> tuple[Array, str]:
    """Return the area of each row, and its unit."""
    count = len(table.frame)
    if isinstance(area, str):
        column = table.locate(area, "area")
        values = read_numbers(table, [column], Numerals(None, []))[:, 0]
        named = re.search(r"(?:^|[\W_])(k?m[2²]|ha)\W?$", area)  # as in cell_km2
        unit = table.units.get(column) or (named[1] if named else None)
        return values, units.written(unit) or f"unit of {area}"
    if area is None:
        return np.ones(count), ""
    if isinstance(area, xr.DataArray):
        area = decoded(area, "area", area.dims)
    if isinstance(area, pd.Series) and not table.is_file:
        is_by_label = area.index.is_unique and table.frame.index.isin(area.index).all()
        area = area.loc[table.frame.index] if is_by_label else area
    if np.asarray(area).dtype.kind not in "iufb" or np.shape(area) not in ((), (count,)):
        raise ValueError(
            f"area must be a column's name, a number, or a number for each of the {count} rows, "
            f"but has the type {np.asarray(area).dtype} and the shape {np.shape(area)}."
        )
    return np.broadcast_to(np.asarray(area, dtype=float), count), _unit_of(area)


def _unit_of(area: object) -> str:
    stated = units.unit_of(area) if isinstance(area, xr.DataArray) else None
    return "unit of area" if stated is None else units.written(stated)


def _of_cells(
    data: Observations, area: Any, times: Times, name: Callable[[Mask], str]
) -> tuple[Array, str]:
    """Return the area of each of a grid's cells, and its unit."""
    is_known = np.asarray(data.seen.any(axis=0))
    if area is None:
        return _true_areas(data, is_known, name)
    if isinstance(area, str):
        if area not in data.source.coords:
            raise ValueError(
                f"area={area!r} is not among the data's coordinates, {[*data.source.coords]}. "
                "Pass the areas as a DataArray, or a table that has that column as rows=."
            )
        area = data.source[area]
    try:
        given = covariate_tools.collect({"area": area}, data)
        given = {"area": covariate_tools.timeless(given["area"], data.labels.time)}
        varies = data.labels.time in given["area"].dims
        weights = covariate_tools.at_data(given, data, times if varies else times[:1])["area"]
        weights = weights.astype(float)
    except ValueError as error:
        words = str(error).replace("covariates['area']", "area").replace("covariates=", "areas")
        raise ValueError(words) from None
    is_left_out = ~is_known & (np.isnan(weights) | isinstance(area, numbers.Real))
    weights = np.where(is_left_out, 0.0, weights)
    _check_weights(weights, name)
    if (guessed := np.asarray((weights > 0).any(axis=0) & ~is_known)).any():
        warn(
            f"area covers {guessed.sum():,} cells where the data has no value at any time, such as "
            f"{name(guessed)}. They are predicted and counted. If they are land, set them to zero."
        )
    if np.asarray(area).dtype == bool:
        return _true_areas(data, weights > 0, name)
    return weights, _unit_of(area)


def _true_areas(data: Observations, cells: Mask, name: Callable[[Mask], str]) -> tuple[Array, str]:
    """Return the area on the ground of some of a grid's cells, zero for others, and its unit."""
    sizes, unit = np.full((len(data.y), 1), np.prod(data.spacing)), data.length_unit
    if data.projection is not None:  # whose cells have that size at its centre
        latitudes = np.radians(data.ordered[data.labels.y].values.astype(float))
        sizes *= np.cos(latitudes)[:, None] / np.cos(np.radians(data.projection.lat))
    elif (steps := ground_steps(data.ordered, data.labels)) is not None:
        if np.isnan(units.size_in(unit, "m")):
            unit = "m" if crs_of(data.source) and unit != "side" else "km"
        sizes = np.abs(cross(*steps)) / units.size_in(unit, "m") ** 2
    elif is_mapped(data.source) and crs_of(data.source) is None:
        raise ValueError(
            "The data names a grid mapping that it does not carry, or that cannot be read, so its "
            "cells' true areas are unknown. Give them as area=, or open its file with "
            "decode_coords='all' and fit again."
        )
    _check_weights(weights := np.where(cells, sizes, 0.0), name)
    return weights, units.squared(unit)


def _check_weights(weights: Array, name: Callable[[Mask], str]) -> None:
    if (wrong := ~((weights >= 0) & (weights < np.inf))).any():
        raise ValueError(
            f"area is {weights[wrong][0]:g} in {name(wrong)}. Give an area there, or zero to "
            "leave it out."
        )
    if not weights.any():
        raise ValueError("area is zero everywhere, so there is nothing to sum. Check the mask.")
