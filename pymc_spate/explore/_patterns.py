"""Empirical orthogonal functions and canonical correlation analysis."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._core.arguments import check_count
from .._core.jit import Array
from .._data.labels import Labels
from ._input import lagged, prepare, step_numbers, units_of


class _Components(NamedTuple):
    """The leading principal components of a field, over the places that have data."""

    data: xr.DataArray
    labels: Labels
    seen: NDArray[np.bool_]  # (all places,)
    anomaly: Array  # (time, place)
    scores: Array  # (time, mode), uncorrelated and of variance 1
    fraction: Array  # (mode,)


def eof(
    data: xr.DataArray, n_modes: int = 4, *, fill_gaps: bool = False, area_weights: bool = True
) -> xr.Dataset:
    """Find the empirical orthogonal functions: the patterns that carry the most variance.

    Each place's mean over time is removed. The rest is approximated by
    ``(result.score * result.pattern).sum("mode")``.

    Parameters
    ----------
    data : DataArray, shape (time, y, x) or (time, station)
        Places that are always NaN, such as land, stay NaN in the patterns.
    n_modes : int
        The number of patterns.
    fill_gaps : bool
        Fill other gaps with their place's mean, which weakens the patterns there. Without this
        they raise an error.
    area_weights : bool
        Weight the cells of a longitude-latitude grid by their area. Other data have no weights.

    Returns
    -------
    Dataset
        ``pattern`` (mode, space) in the data's units, with its largest entry positive; ``score``
        (time, mode) of variance 1; and ``variance_fraction`` (mode). Modes count from 1.
    """
    data, labels = prepare(data)
    check_count("n_modes", n_modes)
    parts = _decompose(data, labels, n_modes, fill_gaps, area_weights, ("data", "n_modes"))
    result = _describe(parts, parts.scores * _signs(parts, parts.scores))
    return result.assign(variance_fraction=("mode", parts.fraction))


def cca(
    first: xr.DataArray,
    second: xr.DataArray | None = None,
    *,
    lag: int = 0,
    n_eofs: int = 5,
    fill_gaps: bool = False,
    area_weights: bool = True,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Find the pairs of patterns in two fields whose time series correlate best.

    Each field is first reduced to its leading EOFs, because with more places than times any two
    fields would correlate perfectly.

    Parameters
    ----------
    first, second : DataArray, shape (time, y, x) or (time, station)
        Fields at the same times; their places may differ. By default `second` is `first`.
    lag : int
        Pair `first` with `second` this many time steps later.
    n_eofs : int
        The number of EOFs kept of each field, and of pairs returned. Keep it well below the
        number of times.
    fill_gaps, area_weights : bool
        As in `eof`.

    Returns
    -------
    first, second : Dataset
        Each has ``score`` (time, mode), the canonical variables, of variance 1; ``pattern``
        (mode, space), the field's regression on them in its own units; and ``correlation``
        (mode), which is the same in both and descends.
    """
    check_count("lag", lag, 0)
    check_count("n_eofs", n_eofs)
    if second is None and lag == 0:
        raise ValueError("A field correlates perfectly with itself. Pass second=, or lag= above 0.")
    fields = [prepare(first, "first"), prepare(first if second is None else second, "second")]
    times, other_times = (data[labels.time] for data, labels in fields)
    if not np.array_equal(times, other_times):
        raise ValueError(
            "first and second must have the same times. Cut them to those they share with "
            "xr.align, and use lag= to shift one."
        )
    rows = lagged(step_numbers(times) if lag else np.arange(times.size), lag)
    if rows[0].size <= 2 * n_eofs:
        raise ValueError(
            f"n_eofs={n_eofs} needs more than {2 * n_eofs} pairs of times, or a correlation is 1 "
            f"whatever the data, but lag={lag} leaves {rows[0].size}. Lower n_eofs or lag."
        )
    early, late = (
        _decompose(data[index], labels, n_eofs, fill_gaps, area_weights, (name, "n_eofs"))
        for (data, labels), index, name in zip(fields, rows, ("first", "second"), strict=True)
    )
    # Scores are already white, so the SVD of their cross-covariance is the whole analysis.
    left, correlation, right = np.linalg.svd(early.scores.T @ late.scores / (rows[0].size - 1))
    signs = _signs(early, early.scores @ left)
    shared = {"correlation": ("mode", correlation)}
    return (
        _describe(early, early.scores @ left * signs).assign(shared),
        _describe(late, late.scores @ right.T * signs).assign(shared),
    )


def _decompose(
    data: xr.DataArray,
    labels: Labels,
    count: int,
    fill_gaps: bool,
    area_weights: bool,
    arguments: tuple[str, str],
) -> _Components:
    """Principal components. `arguments` are the caller's names for `data` and `count`."""
    data_name, count_name = arguments
    values = data.values.reshape(data.shape[0], -1)
    seen = ~np.isnan(values).all(axis=0)
    values = values[:, seen]
    gaps = np.isnan(values).sum()
    if gaps and not fill_gaps:
        raise ValueError(
            f"{data_name} has {gaps} gaps at places that otherwise have data. Interpolate or "
            "drop them, or pass fill_gaps=True to use each place's mean."
        )
    anomaly = np.nan_to_num(values - np.nanmean(values, axis=0))
    weighted = anomaly
    if area_weights and labels.geographic and labels.station is None:
        area = np.cos(np.radians(data[labels.y].values.astype(float))).clip(0)
        weighted = anomaly * np.sqrt(np.repeat(area, data.shape[2])[seen])
    left, singular, _ = np.linalg.svd(weighted, full_matrices=False)
    rounding = np.finfo(float).eps * max(values.shape) * np.sqrt(np.nansum(values**2))
    rank = (singular > rounding).sum()
    if count > rank:
        raise ValueError(
            f"{count_name}={count}, but {data_name} varies in only {rank} independent "
            f"patterns. Lower {count_name}, or use more times and places."
        )
    scores = left[:, :count] * np.sqrt(len(left) - 1)
    fraction = singular[:count] ** 2 / np.sum(singular**2)
    return _Components(data, labels, seen, anomaly, scores, fraction)


def _signs(parts: _Components, scores: Array) -> Array:
    """The signs that make each pattern's largest entry positive."""
    patterns = scores.T @ parts.anomaly
    return np.sign(patterns[np.arange(len(patterns)), np.abs(patterns).argmax(axis=1)])


def _describe(parts: _Components, scores: Array) -> xr.Dataset:
    """Label scores, and the field's regression on them."""
    data, labels = parts.data, parts.labels
    n_times, n_modes = scores.shape
    patterns = np.full((n_modes, parts.seen.size), np.nan)
    patterns[:, parts.seen] = scores.T @ parts.anomaly / (n_times - 1)
    patterns = patterns.reshape(n_modes, *data.shape[1:])
    pattern = ("mode", *labels.space), patterns, units_of(data)
    coords = {**data.coords.variables, "mode": np.arange(1, n_modes + 1)}
    return xr.Dataset({"pattern": pattern, "score": ((labels.time, "mode"), scores)}, coords)
