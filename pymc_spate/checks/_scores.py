"""Scores of a forecast against what happened."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from .._core.jit import Array
from .._data.conventions import as_meant, only_variable
from .._data.labels import find_labels, is_rows
from .._data.matching import like_draws
from .._data.screening import check_codes


def score(draws: xr.DataArray, truth: xr.DataArray) -> pd.Series:
    """Score a prediction at the times and places that it shares with the truth.

    Parameters
    ----------
    draws : DataArray, shape (draw, time, ...) or (draw, row)
        Such as `Fit.predict` returns. Without a ``draw`` dimension it is a point forecast, and
        holds along any dimension that it lacks: the last frame alone is persistence.
    truth : DataArray, shape (time, ...) or (row,)
        Matched by label, and ignored where it is NaN. Its stations are matched to the ``point``
        dimension of a prediction by position.

    Returns
    -------
    Series
        ``rmse`` of the draws' mean and ``crps``, both in the data's unit, and ``coverage``: the
        share of values within the central 90% interval. For a point forecast, ``crps`` is the mean
        absolute error and ``coverage`` is NaN.

    Warns
    -----
    UserWarning
        If the prediction is NaN where the truth is not. Those values are left out.
    """
    if isinstance(truth, xr.Dataset):
        truth = only_variable(truth, "truth")
    for name, value in (("draws", draws), ("truth", truth)):
        if not isinstance(value, xr.DataArray):
            raise TypeError(
                f"{name} must be an xarray.DataArray, not {type(value).__name__}, so that times "
                "and places can be matched by label."
            )
    if "draw" in truth.dims:
        raise ValueError("truth has a 'draw' dimension. The order is score(draws, truth).")
    draws = as_meant(draws, "draws", draws.dims)
    truth = check_codes(like_draws(truth, draws, "truth"), "truth")
    forecast, actual = _matched(draws, truth)
    known, given = ~np.isnan(actual), ~np.isnan(forecast).any(axis=0)
    if not (known & given).any():
        raise ValueError("draws and truth have no value at the same time and place.")
    if (known & ~given).any():
        warnings.warn(
            f"draws is NaN at {(known & ~given).sum()} of the {known.sum()} values of truth, which "
            "are left out. To compare forecasts, mask the truth so that all are scored alike.",
            stacklevel=2,
        )
    return averaged(totals(forecast[:, known & given], actual[known & given]))


def _matched(draws: xr.DataArray, truth: xr.DataArray) -> tuple[Array, Array]:
    """Return the draws, shape (draw, value), and the true values that they are for."""
    if "point" in draws.dims and "point" not in truth.dims:
        truth = _at_points(truth, draws)
    if is_rows(truth) and truth.dims[0] in draws.indexes:
        _check_rows(draws, truth)
    samples = [dim for dim in ("chain", "draw") if dim in draws.dims]
    # One time picked from either side still has its label.
    picked = {dim for dim in draws.dims if dim in truth.coords and not truth[dim].ndim}
    truth = truth.expand_dims(list(picked))
    if samples:
        picked = {dim for dim in truth.dims if dim in draws.coords and not draws[dim].ndim}
        draws = draws.expand_dims(list(picked))
    if extra := [dim for dim in draws.dims if dim not in (*samples, *truth.dims)]:
        raise ValueError(f"draws has dimensions {extra} that truth, over {truth.dims}, lacks.")
    draws, truth = (array.reset_coords(drop=True) for array in (draws, truth))
    shared = xr.align(draws, truth, join="inner", copy=False)
    for dim, size in shared[1].sizes.items():
        if not size:
            raise ValueError(f"draws and truth share no label along {dim!r}.")
    sizes = {dim: draws.sizes[dim] for dim in samples} | dict(shared[1].sizes)
    forecast, actual = shared[0].variable.set_dims(sizes).values, shared[1].values
    return forecast.reshape(-1, actual.size).astype(float), actual.ravel().astype(float)


def _check_rows(draws: xr.DataArray, truth: xr.DataArray) -> None:
    """Refuse rows that share their labels, which may only count them, and not their places."""
    labels = find_labels(truth)
    ours, theirs = xr.align(draws, truth, join="inner", copy=False)
    for name in {labels.time, labels.x, labels.y} & {*ours.coords}:
        a, b = ours[name].values, theirs[name].values
        same = np.allclose(a, b, 1e-6, 0) if b.dtype.kind == "f" else (a == b).all()
        if not same:
            raise ValueError(
                f"draws and truth have rows of one label with another {name!r}. Make both from one "
                "table."
            )


def _at_points(truth: xr.DataArray, draws: xr.DataArray) -> xr.DataArray:
    """Return the truth at the stations that lie at the points, and NaN at other points."""
    names = [n for n, c in draws.coords.items() if c.dims == ("point",) and n in truth.coords]
    dims = {truth[name].dims for name in names}
    if len(names) < 2 or len(dims) != 1 or len(station := dims.pop()) != 1:
        raise ValueError("draws is over 'point', so truth must be too, or be over stations.")
    same = np.all([np.equal.outer(draws[name].values, truth[name].values) for name in names], 0)
    if same.shape[0] == same.shape[1] and same.diagonal().all():
        same = np.eye(len(same), dtype=bool)
    if (same.sum(axis=1) > 1).any():
        raise ValueError("truth has several stations at one point. Give them in the points' order.")
    truth = truth.isel({station[0]: xr.Variable("point", same.argmax(axis=1))})
    return truth.where(xr.DataArray(same.any(axis=1), dims="point"))


def totals(forecast: Array, actual: Array) -> Array:
    """Return the sums of squared error, CRPS and hits, and the count, for (draw, value) draws."""
    count = len(forecast)
    errors = np.sort(forecast - actual, axis=0)
    crps = np.abs(errors).mean(axis=0).sum()
    hits = np.nan
    if count > 1:
        # This form of the CRPS, and these quantiles, are not biased by a small number of draws.
        crps -= (np.arange(1 - count, count, 2) @ errors).sum() / (count * (count - 1))
        low, high = np.quantile(errors, [0.05, 0.95], axis=0, method="weibull")
        hits = ((low <= 0) & (high >= 0)).sum()
    return np.array([(errors.mean(axis=0) ** 2).sum(), crps, hits, len(actual)])


def averaged(sums: Array) -> pd.Series:
    """Turn `totals` into scores."""
    squared, crps, coverage = sums[:3] / (sums[3] or np.nan)
    return pd.Series({"rmse": np.sqrt(squared), "crps": crps, "coverage": coverage})
