"""Covariates, matched to the data by label."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core.jit import Array, Mask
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
    covariates: Any, observations: Observations, extra: tuple[str, ...] = (), text: bool = False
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
            raise ValueError(
                f"covariates names {unknown}, but the data's coordinates are {list(data.coords)}."
                + " Name them in from_points too." * observations.labels.rows
            )
        covariates = {name: data[name] for name in covariates}
    if not isinstance(covariates, Mapping):
        raise TypeError(
            "covariates must be a Dataset, a dict of DataArrays, or a list of the data's "
            f"coordinates, not {type(covariates).__name__}. Name each one: {{'height': array}}."
        )
    named = {str(n): _labelled(str(n), one, observations, extra) for n, one in covariates.items()}
    for name in (name for name, own in named.items() if is_text(own) and not text):
        raise ValueError(
            f"covariates[{name!r}] must hold numbers. For categories, use formula='~ C({name})'."
        )
    return named


def _labelled(
    name: str, covariate: Any, observations: Observations, extra: tuple[str, ...]
) -> xr.DataArray:
    data, labels, what = observations.source, observations.labels, f"covariates[{name!r}]"
    time = labels.time
    if isinstance(covariate, xr.Dataset):
        covariate = only_variable(covariate, what)
    if isinstance(covariate, pd.Series):
        usual = labels.dims[0]
        dim = covariate.index.name if covariate.index.name in (*data.dims, time) else usual
        values, attrs = from_column(covariate)
        covariate = xr.DataArray(values, {dim: covariate.index.rename(dim)}, attrs=attrs)
    if not isinstance(covariate, xr.DataArray):
        is_masked = np.ma.is_masked(covariate) and covariate.dtype.kind in "iufb"
        covariate = covariate.astype(float).filled(np.nan) if is_masked else covariate
        values, dims = np.asarray(covariate), [str(dim) for dim in data.dims]
        options: list[list[str]] = [dims, [dim for dim in dims if dim != time], [time], []]
        options = [dims, []] if labels.rows else options
        fits = [own for own in options if values.shape == tuple(data.sizes[d] for d in own)]
        if len(fits) != 1:
            raise ValueError(
                f"covariates[{name!r}] has shape {values.shape}, which is not clearly that of the "
                f"data {data.shape}, of one frame or of the times. Pass it as a DataArray."
            )
        covariate = xr.DataArray(values, dims=fits[0])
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


def from_column(column: pd.Series) -> tuple[NDArray[Any], dict[str, str]]:
    """Return a column's values and attributes. A categorical one is text, and keeps its order."""
    if column.dtype.kind == "b":
        return column.to_numpy(float, na_value=np.nan), {LEVELS: json.dumps(LOGICAL)}
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(), {}
    levels = [*map(spelled, column.cat.categories)]
    return np.array([*levels, np.nan], object)[column.cat.codes], {LEVELS: json.dumps(levels)}


def standardised(array: xr.DataArray, what: str, keep: Any, like: xr.DataArray) -> xr.DataArray:
    """As `standardise`, but drop days, or a time of length one, that the data could not have."""
    array = decoded(array, what, keep)
    for time in candidates(array, "T", array.dims)[:1]:
        if array.sizes[time] > 1 and (lacking := lacking_in(like, array[time])).any():
            array = array.isel({time: ~lacking})
    try:
        return with_times(array, what, like)
    except ValueError:
        if (own := timeless(array, candidates(array, "T", array.dims)[0])) is array:
            raise
        return own


def timeless(covariate: xr.DataArray, time: str) -> xr.DataArray:
    """Drop a time of length one, which files give to what does not change."""
    return covariate.squeeze(time, drop=True) if covariate.sizes.get(time) == 1 else covariate


def covers(covariate: xr.DataArray, labels: Mapping[str, NDArray[Any]]) -> bool:
    """Say whether a covariate has all these labels, along each dimension that it has."""
    return all(
        dim in covariate.indexes and (positions(covariate.indexes[dim], wanted) >= 0).all()
        for dim, wanted in labels.items()
        if dim in covariate.dims
    )


def select(name: str, covariate: xr.DataArray, labels: Mapping[str, Any]) -> xr.DataArray:
    """Take a covariate at some labels of each dimension that it has. All must be present."""
    for dim in covariate.dims:
        if dim in labels:
            wanted = np.asarray(labels[str(dim)])
            found = positions(covariate.indexes[dim], wanted)
            if (found < 0).any():
                raise ValueError(
                    f"covariates[{name!r}] lacks {(found < 0).sum()} of the labels needed along "
                    f"{dim!r}, the first being {wanted[found < 0][0]}. Pass covariates= that cover "
                    "them, on the data's own coordinates."
                )
            covariate = covariate.isel({dim: found})
    return covariate


def is_text(covariate: Any) -> bool:
    """Say whether an array holds names of categories, and not numbers."""
    return covariate.dtype.kind in "OUST"


def at_data(
    covariates: Covariates, observations: Observations, times: NDArray[Any]
) -> dict[str, NDArray[Any]]:
    """Return each covariate at the data's places; shape (time, *space), or (row,) for rows."""
    labels, places = observations.labels, observations.places
    sizes = {dim: len(values) for dim, values in places.items()}
    sizes = sizes if labels.rows else {labels.time: len(times)} | sizes
    along = labels.station if labels.rows else None
    return {
        name: at_times(name, select(name, own, places), labels.time, times, along)
        .set_dims(sizes)
        .values
        for name, own in covariates.items()
    }


def at_times(
    name: str, covariate: xr.DataArray, time: str, times: NDArray[Any], along: str | None
) -> xr.Variable:
    """Take a covariate at some times: all of them everywhere, or one for each entry ``along``."""
    if along is None or time not in covariate.dims:
        return select(name, covariate, {time: times}).variable
    distinct, which = np.unique(times, return_inverse=True)
    picks = {time: xr.Variable(along, which), along: xr.Variable(along, np.arange(len(which)))}
    return select(name, covariate, {time: distinct}).variable.isel(picks, missing_dims="ignore")


def is_missing(values: NDArray[Any]) -> Mask:
    """Return where a covariate has no value."""
    return pd.isna(values) if is_text(values) else ~np.isfinite(values)


def check_rank(names: list[str], stack: Array, seen: Mask, intercept: bool) -> None:
    """Refuse covariates whose effects cannot be told apart."""
    if not names:
        return
    columns = stack[:, seen]
    size = np.linalg.norm(columns, axis=1, keepdims=True)
    columns = columns - columns.mean(axis=1, keepdims=True) * intercept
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
