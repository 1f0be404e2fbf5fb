"""Covariates, matched to the data by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core.jit import Array, Mask
from .observations import Observations

Covariates = dict[str, xr.DataArray]


def collect(
    covariates: Any, data: xr.DataArray, time: str, extra: tuple[str, ...] = ()
) -> Covariates:
    """Return covariates by name, from a Dataset, a dict, or names of the data's coordinates.

    They may have the data's dimensions, and those in ``extra``.
    """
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
            )
        covariates = {name: data[name] for name in covariates}
    if not isinstance(covariates, Mapping):
        raise TypeError(
            "covariates must be a Dataset, a dict of DataArrays, or a list of the data's "
            f"coordinates, not {type(covariates).__name__}. Name each one: {{'height': array}}."
        )
    return {str(n): _labelled(str(n), one, data, time, extra) for n, one in covariates.items()}


def _labelled(
    name: str, covariate: Any, data: xr.DataArray, time: str, extra: tuple[str, ...]
) -> xr.DataArray:
    if isinstance(covariate, pd.Series):
        dim = covariate.index.name if covariate.index.name in data.dims else time
        covariate = xr.DataArray(covariate.to_numpy(), coords={dim: covariate.index.rename(dim)})
    if not isinstance(covariate, xr.DataArray):
        values, dims = np.asarray(covariate), [str(dim) for dim in data.dims]
        options: list[list[str]] = [dims, [dim for dim in dims if dim != time], [time], []]
        fits = [own for own in options if values.shape == tuple(data.sizes[d] for d in own)]
        if len(fits) != 1:
            raise ValueError(
                f"covariates[{name!r}] has shape {values.shape}, which is not clearly that of the "
                f"data {data.shape}, of one frame or of the times. Pass it as a DataArray."
            )
        covariate = xr.DataArray(values, dims=fits[0])
    if foreign := [dim for dim in covariate.dims if dim not in (*data.dims, *extra)]:
        raise ValueError(
            f"covariates[{name!r}] has dimensions {foreign} that the data lacks. Rename them to "
            f"match {list(data.dims)}."
        )
    if covariate.dtype.kind not in "iufb":
        raise ValueError(f"covariates[{name!r}] must hold numbers. Code categories as 0 and 1.")
    covariate = covariate.reset_coords(drop=True).compute().astype(float)
    for dim in set(covariate.dims) & set(data.dims):
        if dim not in covariate.indexes:
            if covariate.sizes[dim] != data.sizes[dim]:
                raise ValueError(
                    f"covariates[{name!r}] has {covariate.sizes[dim]} entries along {dim!r}, and "
                    f"the data has {data.sizes[dim]}. Give it coordinates to match by."
                )
            covariate = covariate.assign_coords({dim: data[dim].values})
        if covariate.indexes[dim].has_duplicates:
            raise ValueError(f"covariates[{name!r}] repeats labels along {dim!r}. Keep one each.")
    return covariate


def positions(index: pd.Index, wanted: NDArray[Any]) -> NDArray[np.int64]:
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
    found = ascending.get_indexer(wanted.astype(float), method="nearest", tolerance=tolerance)
    return np.where(found < 0, -1, order[found])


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


def design(covariates: Covariates, observations: Observations, times: NDArray[Any]) -> Array:
    """Return the covariates at some times, on the data's cells; shape (p, time, *space)."""
    labels = observations.labels
    wanted = {labels.time: times} | {dim: observations.ordered[dim].values for dim in labels.space}
    sizes = {dim: len(values) for dim, values in wanted.items()}
    stack = np.empty((len(covariates), *sizes.values()))
    for row, (name, covariate) in zip(stack, covariates.items(), strict=True):
        row[...] = select(name, covariate, wanted).variable.set_dims(sizes).values
    return stack


def check_design(names: list[str], stack: Array, seen: Mask) -> None:
    """Refuse covariates that are missing where the data is seen."""
    for name, covariate in zip(names, stack, strict=True):
        if lost := int((~np.isfinite(covariate) & seen).sum()):
            raise ValueError(
                f"covariates[{name!r}] is missing at {lost} places where the data is seen. Fill "
                "it in, or mask the data there with data.where(covariate.notnull())."
            )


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
