"""Covariates, matched to the data by label."""

import json
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._core.jit import Array, Mask
from .aliases import Column, Times
from .conventions import decoded, only_variable, variables_of, with_times
from .labels import candidates
from .mapping import is_mapping
from .matching import on_axes, positions
from .observations import Observations
from .spelling import spelled
from .times.axis import lacking_in
from .times.spans import by_bounds

Covariates = dict[str, xr.DataArray]
# The attribute of a text variable that has the order of its levels, as JSON.
LEVELS = "levels"
LOGICAL = ["FALSE", "TRUE"]  # the levels of a variable that is held as 0 and 1


def collect(
    covariates: object, observations: Observations, extra: tuple[str, ...] = (), text: bool = False
) -> Covariates:
    """Return covariates by name, from a Dataset, a dict, or names of the data's coordinates.

    They lie over the data's time and `Labels.places`, or some of those, and may have the dimensions
    in ``extra``. A time of length one is kept. With ``text``, they may name categories.
    """
    data = observations.source
    if isinstance(covariates, xr.Dataset):
        described = variables_of(covariates)
        covariates = {
            n: described[n]
            for n in covariates
            if n in described.variables and not is_mapping(described[n])
        }
    if covariates is None:
        return {}
    if isinstance(covariates, xr.DataArray) and covariates.name is not None:
        covariates = {covariates.name: covariates}
    if isinstance(covariates, str):
        covariates = [covariates]
    if isinstance(covariates, list | tuple) and all(isinstance(n, str) for n in covariates):
        if unknown := [name for name in covariates if name not in data.coords]:
            hint = " Name them in from_points too." if observations.labels.rows else ""
            raise ValueError(
                f"covariates names {unknown}, but the data's coordinates are {list(data.coords)}."
                + hint
            )
        covariates = {name: data[name] for name in covariates}
    if not isinstance(covariates, Mapping):
        raise TypeError(
            "covariates must be a Dataset, a dict of DataArrays, or a list of the data's "
            f"coordinates, not {type(covariates).__name__}. Name each one: {{'height': array}}."
        )
    named = {
        str(name): _labelled(str(name), covariate, observations, extra)
        for name, covariate in covariates.items()
    }
    for name, covariate in named.items():
        if is_text(covariate) and not text:
            raise ValueError(
                f"covariates[{name!r}] must hold numbers. For categories, use "
                f"formula='~ C({name})'."
            )
    return named


def _as_data_array(name: str, covariate: object, observations: Observations) -> xr.DataArray:
    """Return a covariate as a DataArray, whichever container it came in."""
    if isinstance(covariate, xr.DataArray):
        return covariate
    if isinstance(covariate, xr.Dataset):
        return only_variable(covariate, f"covariates[{name!r}]")
    if isinstance(covariate, pd.Series):
        dim = covariate.index.name
        if dim not in (*observations.source.dims, observations.labels.time):
            dim = observations.labels.dims[0]
        values, attrs = from_column(covariate)
        return xr.DataArray(values, {dim: covariate.index.rename(dim)}, attrs=attrs)
    return _from_unlabelled(name, covariate, observations)


def _from_unlabelled(name: str, covariate: Any, observations: Observations) -> xr.DataArray:
    """Give a plain or masked array the dimensions of the data that its shape matches."""
    data = observations.source
    time = observations.labels.time
    if np.ma.is_masked(covariate) and covariate.dtype.kind in "iufb":
        covariate = covariate.astype(float).filled(np.nan)
    values = np.asarray(covariate)
    dims = [str(dim) for dim in data.dims]
    layouts: list[list[str]]
    if observations.labels.rows:
        layouts = [dims, []]
    else:
        layouts = [dims, [dim for dim in dims if dim != time], [time], []]
    fits = [layout for layout in layouts if values.shape == tuple(data.sizes[d] for d in layout)]
    if len(fits) != 1:
        raise ValueError(
            f"covariates[{name!r}] has shape {values.shape}, which is not clearly that of the "
            f"data {data.shape}, of one frame or of the times. Pass it as a DataArray."
        )
    return xr.DataArray(values, dims=fits[0])


def _labelled(
    name: str, argument: object, observations: Observations, extra: tuple[str, ...]
) -> xr.DataArray:
    """Check one covariate, and give it the data's dimension names and labels."""
    data = observations.source
    labels = observations.labels
    time = labels.time
    what = f"covariates[{name!r}]"
    covariate = _as_data_array(name, argument, observations)
    if is_text(covariate):  # which is matched to the data as numbers
        codes, names = pd.factorize(np.asarray(covariate).ravel().astype(object))
        order = {LEVELS: covariate.attrs[LEVELS]} if LEVELS in covariate.attrs else {}
        coded = xr.DataArray(codes.reshape(covariate.shape), covariate.coords, covariate.dims)
        coded = _labelled(name, coded, observations, extra)
        names = np.array([*map(spelled, names), np.nan], object)
        return coded.copy(data=names[coded.values.astype(int), ...]).assign_attrs(order)
    if covariate.dtype.kind not in "iufb":
        raise ValueError(f"covariates[{name!r}] must hold numbers, not {covariate.dtype}.")
    if covariate.dtype == bool:
        covariate = covariate.assign_attrs({LEVELS: json.dumps(LOGICAL)})
    known = (time, *data.dims, *labels.places, *extra)
    covariate = standardised(covariate, what, known, data[time])
    covariate = on_axes(covariate, data, labels, what)
    covariate = by_bounds(covariate, data[time], observations.clock).reset_coords(drop=True)
    covariate = covariate.squeeze(
        [d for d, n in covariate.sizes.items() if n == 1 and d not in known], drop=True
    )
    if foreign := [dim for dim in covariate.dims if dim not in known]:
        fix = f"Rename them to match {list(data.dims)}."
        if labels.rows:
            fix = "Look it up at each row, as with .interp(), and give it as a column."
        raise ValueError(
            f"covariates[{name!r}] has dimensions {foreign} that the data lacks. {fix}"
        )
    for dim in set(covariate.dims) & set(data.dims):
        if dim == time and dim not in covariate.indexes and data.sizes[time] > 1:
            covariate = timeless(covariate, time)
        if dim in covariate.dims and dim not in covariate.indexes:
            if covariate.sizes[dim] != data.sizes[dim]:
                raise ValueError(
                    f"covariates[{name!r}] has {covariate.sizes[dim]} entries along {dim!r}, and "
                    f"the data has {data.sizes[dim]}. Give it coordinates to match by."
                )
            covariate = covariate.assign_coords({dim: data[dim].values})
    if time in covariate.dims and time not in covariate.indexes:
        raise ValueError(f"covariates[{name!r}] has no labels along {time!r} to match the rows by.")
    for dim, index in covariate.indexes.items():
        if dim in (time, *data.dims, *labels.places) and index.has_duplicates:
            raise ValueError(f"covariates[{name!r}] repeats labels along {dim!r}. Keep one each.")
    for dim, place in zip(labels.space, labels.places, strict=True):
        if dim != place and dim in covariate.dims:  # the data's cells, without their positions
            covariate = select(name, covariate, {dim: data[dim].values}).drop_vars(dim)
            covariate = covariate.rename({dim: place}).assign_coords({place: data[place].values})
    return covariate


def from_column(column: pd.Series) -> tuple[Column, dict[str, str]]:
    """Return a column's values and attributes. A categorical one is text, and keeps its order."""
    if column.dtype.kind == "b":
        return column.to_numpy(float, na_value=np.nan), {LEVELS: json.dumps(LOGICAL)}
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(), {}
    levels = [*map(spelled, column.cat.categories)]
    return np.array([*levels, np.nan], object)[column.cat.codes], {LEVELS: json.dumps(levels)}


def standardised(
    array: xr.DataArray, what: str, keep: Collection[Hashable], like: xr.DataArray
) -> xr.DataArray:
    """As `standardise`, but drop days, or a time of length one, that the data could not have."""
    array = decoded(array, what, keep)
    times = candidates(array, "T", array.dims)
    if times and array.sizes[times[0]] > 1:
        lacking = lacking_in(like, array[times[0]])
        if lacking.any():
            array = array.isel({times[0]: ~lacking})
    try:
        return with_times(array, what, like)
    except ValueError:
        static = timeless(array, candidates(array, "T", array.dims)[0])
        if static is array:
            raise
        return static


def timeless(covariate: xr.DataArray, time: str) -> xr.DataArray:
    """Drop a time of length one, which files give to what does not change."""
    return covariate.squeeze(time, drop=True) if covariate.sizes.get(time) == 1 else covariate


def covers(covariate: xr.DataArray, labels: Mapping[str, Column]) -> bool:
    """Say whether a covariate has all these labels, along each dimension that it has."""
    return all(
        dim in covariate.indexes and (positions(covariate.indexes[dim], wanted) >= 0).all()
        for dim, wanted in labels.items()
        if dim in covariate.dims
    )


def select(name: str, covariate: xr.DataArray, labels: Mapping[str, ArrayLike]) -> xr.DataArray:
    """Take a covariate at some labels of each dimension that it has. All must be present."""
    for dim in covariate.dims:
        if dim in labels:
            wanted = np.asarray(labels[str(dim)])
            index = positions(covariate.indexes[dim], wanted)
            is_absent = index < 0
            if is_absent.any():
                raise ValueError(
                    f"covariates[{name!r}] lacks {is_absent.sum()} of the labels needed along "
                    f"{dim!r}, the first being {wanted[is_absent][0]}. Pass covariates= that cover "
                    "them, on the data's own coordinates."
                )
            covariate = covariate.isel({dim: index})
    return covariate


def is_text(covariate: xr.DataArray | xr.Variable | Column) -> bool:
    """Say whether an array holds names of categories, and not numbers."""
    return covariate.dtype.kind in "OUST"


def at_data(covariates: Covariates, observations: Observations, times: Times) -> dict[str, Column]:
    """Return each covariate at the data's places; shape (time, *space), or (row,) for rows."""
    labels = observations.labels
    places = observations.places
    sizes = {dim: len(values) for dim, values in places.items()}
    sizes = sizes if labels.rows else {labels.time: len(times)} | sizes
    along = labels.station if labels.rows else None
    return {
        name: at_times(name, select(name, covariate, places), labels.time, times, along)
        .set_dims(sizes)
        .values
        for name, covariate in covariates.items()
    }


def at_times(
    name: str, covariate: xr.DataArray, time: str, times: Times, along: Hashable | None
) -> xr.Variable:
    """Take a covariate at some times: all of them everywhere, or one for each entry ``along``."""
    if along is None or time not in covariate.dims:
        return select(name, covariate, {time: times}).variable
    distinct, which = np.unique(times, return_inverse=True)
    picks = {time: xr.Variable([along], which), along: xr.Variable([along], np.arange(len(which)))}
    return select(name, covariate, {time: distinct}).variable.isel(picks, missing_dims="ignore")


def is_missing(values: Column) -> Mask:
    """Return where a covariate has no value."""
    return pd.isna(values) if is_text(values) else ~np.isfinite(values)


def check_rank(names: list[str], stack: Array, seen: Mask, intercept: bool) -> None:
    """Refuse covariates whose effects cannot be told apart."""
    if not names:
        return
    columns = stack[:, seen]
    size = np.linalg.norm(columns, axis=1, keepdims=True)
    if intercept:
        columns = columns - columns.mean(axis=1, keepdims=True)
    spread = np.linalg.norm(columns, axis=1, keepdims=True)
    columns = np.where(spread > 1e-10 * size, columns, 0.0) / np.maximum(spread, 1e-300)
    eigenvalues, vectors = np.linalg.eigh(columns @ columns.T)
    if eigenvalues[0] < 1e-11:
        involved = [names[i] for i in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3)]
        raise ValueError(
            f"covariates {involved} are collinear where the data is seen"
            + (", with each other or with the intercept" if intercept else "")
            + ". Drop one of them."
        )
