"""Plots of residuals and of predictive checks."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import stats
from scipy.spatial import KDTree

from .._core.jit import Array, Indices
from .._data.gathering import Gathering
from .._data.observations import Observations, arrange, observe
from .._data.units import titled
from ..explore._plots import Panels, _label
from ._axes import DATA, MODEL, as_draws, panels, time_axis

_BAND: dict[str, Any] = {"color": "0.88", "linewidth": 0, "zorder": 0}


def plot_residuals(residuals: xr.Dataset, ax: Panels | None = None) -> NDArray:
    """Draw residuals against normal quantiles, by time, and by wavenumber.

    Under the model, 95% of the points lie in the grey bands.

    Parameters
    ----------
    residuals : Dataset
        The result of `checks.residuals`.
    ax : sequence of three Axes, optional
        By default a new figure is made.

    Returns
    -------
    ndarray of Axes, shape (3,)
    """
    if not isinstance(residuals, xr.Dataset) or "imputed_share" not in residuals.attrs:
        raise TypeError("residuals must be the result of checks.residuals(fit).")
    if residuals["time_count"].ndim > 1:
        pick = ", ".join(f"{dim}=0" for dim in residuals["time_count"].dims[:-1])
        raise ValueError(f"residuals has replicates. Pick one, as in residuals.isel({pick}).")
    normal, by_time, by_wavenumber = axes = panels(ax, 1, 3, (11, 3.3))

    values = np.sort(residuals["residual"].values, axis=None)[: int(residuals["time_count"].sum())]
    count = len(values)
    ranks = np.unique(np.ceil(count * stats.norm.cdf(np.linspace(-6, 6, 240))).astype(int))
    shares = stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, count + 1 - ranks)
    low, middle, high = stats.norm.ppf(shares)
    normal.fill_between(middle, low, high, **_BAND)
    normal.plot(middle, middle, color="0.5", linewidth=0.8)
    normal.plot(middle, values[ranks - 1], "o", color=MODEL, markersize=2.5)
    normal.set(xlabel="standard normal quantile", ylabel="residual")
    if share := residuals.attrs["imputed_share"]:
        note = f"{share:.0%} of the filter's\nvalues were imputed"
        normal.text(0.04, 0.96, note, transform=normal.transAxes, va="top", fontsize="small")

    variance = residuals["time_variance"]
    (when,) = time_axis(by_time, variance[variance.dims[0]])
    counts = residuals["time_count"].where(variance.notnull()).values
    by_time.fill_between(when, *stats.chi2.ppf([[0.025], [0.975]], counts) / counts, **_BAND)
    by_time.axhline(1, color="0.5", linewidth=0.8)
    by_time.plot(when, variance, "o", color=MODEL, markersize=3)
    by_time.set_ylabel("mean squared residual")

    by_wavenumber.axhspan(-1.96, 1.96, **_BAND)
    for name, marker in zip(residuals["statistic"].values, "os>^", strict=True):
        z = residuals["z"].sel(statistic=name)
        by_wavenumber.plot(z["wavenumber"], z, marker=marker, markersize=4, linewidth=1, label=name)
    by_wavenumber.set_xlabel(_label(residuals["wavenumber"]), parse_math=False)
    by_wavenumber.set_ylabel("misfit [standard errors]")
    by_wavenumber.locator_params(axis="x", nbins=4)
    by_wavenumber.legend(fontsize="small", ncols=2)
    return axes


def plot_predictive(
    replicates: xr.DataArray, data: xr.DataArray | ArrayLike, ax: Panels | None = None
) -> NDArray:
    """Set the data beside simulated data sets: its distribution, and five statistics.

    The statistics are the mean, the standard deviation, the greatest value, and the correlation
    of each value with the one before and with its nearest neighbour. Each title gives the share of
    data sets above the data. One near 0 or 1 marks something that the model does not reproduce.

    Parameters
    ----------
    replicates : DataArray, shape (draw, time, ...) or (draw, row)
        The result of `checks.posterior_predictive` or `checks.prior_predictive`, or PyMC's own
        predictive draws of a variable.
    data : DataArray or array
        The data that they imitate.
    ax : sequence of six Axes, optional
        By default a new figure is made.

    Returns
    -------
    ndarray of Axes, shape (6,)
    """
    replicates = as_draws(replicates, "replicates")
    observations = observe(data)
    ordered = observations.ordered
    try:
        labels = {dim: ordered[dim].values for dim in ordered.dims}
        simulated = replicates.sel(labels).transpose("draw", *ordered.dims).values
    except (KeyError, ValueError):
        raise ValueError("replicates must cover the times and places of data.") from None
    if observations.labels.rows:
        gathering = Gathering(observations)
        simulated = np.where(observations.seen, simulated, np.nan)
        simulated = np.array([gathering.means(values).values for values in simulated])
        observations = arrange(gathering.means(), observations.projection)
    actual = observations.values.reshape(len(observations.values), -1)
    simulated = np.where(np.isnan(actual), np.nan, simulated.reshape(-1, *actual.shape))
    axes = panels(ax, 2, 3, (10, 5.2))
    levels = np.linspace(0.002, 0.998, 250)

    for i, values in enumerate(simulated[:40]):
        line = {"color": MODEL, "alpha": 0.3, "linewidth": 0.7, "label": None if i else "model"}
        axes[0].plot(np.nanquantile(values, levels), levels, **line)
    quantiles = np.nanquantile(actual, levels)
    axes[0].plot(quantiles, levels, color=DATA, label="data")
    margin = np.ptp(quantiles) or 1.0
    left, right = axes[0].get_xlim()
    least = min(np.nanmin(simulated[:40]), quantiles[0]) - margin / 20
    left = max(left, least, quantiles[0] - 2 * margin)
    axes[0].set_xlim(left, min(right, quantiles[-1] + 2 * margin))
    axes[0].set_xlabel(_label(replicates), parse_math=False)
    axes[0].set_ylabel("cumulative share")
    axes[0].legend(fontsize="small", loc="lower right")

    neighbour = _neighbours(observations)
    units = ordered.attrs.get("units")
    names = [titled(name, units) for name in ("mean", "sd", "greatest value")]
    names += ["correlation with the time before", "correlation with the nearest place"]
    table = np.array([_statistics(values, neighbour) for values in simulated]).T
    for panel, name, values, observed in zip(
        axes[1:], names, table, _statistics(actual, neighbour), strict=True
    ):
        values = values[np.isfinite(values)]
        panel.set_xlabel(name, parse_math=False)
        panel.set_yticks([])
        if len(values) and np.isfinite(observed):
            # Vague priors have tails that would leave a single bar, so the end bars collect them.
            ends = np.quantile(values, [0.25, 0.75])
            ends += 3 * np.ptp(ends) * np.array([-1, 1])
            panel.hist(values.clip(*ends), bins=20, color=MODEL, alpha=0.5)
            panel.axvline(observed, color=DATA)
            panel.set_title(f"{np.mean(values > observed):.0%} above the data", fontsize="medium")
    return axes


def _neighbours(data: Observations) -> Indices:
    """Return each place's nearest other one."""
    if data.on_grid:  # of equally near cells, always take the one on the same side
        height, width = len(data.y), len(data.x)
        cells = np.arange(height * width).reshape(height, width)
        along_x = height == 1 or (width > 1 and data.spacing[1] <= data.spacing[0])
        axis = 1 if along_x else 0
        length = cells.shape[axis]
        return cells.take([1 % length, *range(length - 1)], axis=axis).ravel()
    places = np.column_stack([data.x, data.y])
    first, second = KDTree(places).query(places, k=2)[1].T
    return np.where(first == np.arange(len(places)), second, first)


def _statistics(values: Array, neighbour: Indices) -> list[float]:
    """Summarise values of shape (time, place)."""
    mean, sd = np.nanmean(values), np.nanstd(values)
    lagged = _correlation(values[1:], values[:-1])
    near = _correlation(values, values[:, neighbour])
    return [float(mean), float(sd), np.nanmax(values), lagged, near]


def _correlation(a: Array, b: Array) -> float:
    both = ~np.isnan(a + b)
    if both.sum() < 2 or not (np.ptp(a[both]) and np.ptp(b[both])):
        return np.nan
    return float(np.corrcoef(a[both], b[both])[0, 1])
