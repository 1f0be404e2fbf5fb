"""Maps and fans of predictive draws."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from .._core.arguments import check_choice
from .._data.conventions import as_meant, is_descriptive
from .._data.labels import Labels, find_axis, find_labels, is_rows
from .._data.matching import like_draws
from .._data.units import written
from ..explore import plot_maps
from ..explore._plots import _label
from ._axes import DATA, MODEL, as_draws, panels, time_axis


def plot_field(
    draws: xr.DataArray,
    statistic: str = "mean",
    threshold: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map the mean, the standard deviation or an exceedance probability at one time.

    Parameters
    ----------
    draws : DataArray, shape (draw, y, x), (draw, station), (draw, point) or (draw, row)
        One time of a prediction, or of a posterior. A time dimension of length one may remain. Rows
        may have any times, if each has its own place.
    statistic : {"mean", "sd", "exceedance"}
    threshold : float, optional
        For "exceedance": the map is the probability of a value above this, in the data's unit.
    ax : Axes, optional
        By default a new figure is made.
    **style
        As in `explore.plot_maps`: `cmap`, `vmin`, `vmax` and so on.

    Returns
    -------
    Axes
    """
    draws = as_draws(draws)
    check_choice("statistic", statistic, ("mean", "sd", "exceedance"))
    if statistic != "exceedance" and threshold is not None:
        raise ValueError("threshold goes with statistic='exceedance'. Pass that, or drop it.")
    try:
        labels = find_labels(draws.isel(draw=0, drop=True))
    except ValueError:
        pass  # no time is left; plot_maps judges the other dimensions
    else:
        time = labels.time
        if labels.rows:
            draws = _one_per_place(draws, labels)
        elif (count := draws.sizes[time]) > 1:
            raise ValueError(f"draws has {count} times. Pick one, as in draws.isel({time}=-1).")
    usual: dict[str, Any]
    name = draws.name or "value"
    units = written(draws.attrs.get("units"))
    if statistic == "exceedance":
        if not isinstance(threshold, Real) or np.isnan(threshold):
            raise ValueError(f"statistic='exceedance' needs a numeric threshold, not {threshold}.")
        field = (draws > threshold).mean("draw").where(draws.notnull().all("draw"))
        level = f"{threshold:g} {units}" if units else f"{threshold:g}"
        name = f"P({name} > {level})"
        units = None
        usual = {"cmap": "YlGnBu", "vmin": 0, "vmax": 1}
    elif statistic == "sd":
        if draws.sizes["draw"] < 2:
            raise ValueError("statistic='sd' needs at least two draws.")
        field = draws.std("draw", ddof=1, skipna=False)
        name = f"sd of {name}"
        usual = {"cmap": "magma", "vmin": 0}
    else:
        field = draws.mean("draw", skipna=False)
        name = f"mean {name}"
        usual = {}
    if "norm" in style:  # which sets its own limits
        usual = {key: value for key, value in usual.items() if key == "cmap"}
    field.attrs = {"units": units} if units else {}
    return plot_maps(field.rename(name), ax=ax, **(usual | style))[0]


def _one_per_place(draws: xr.DataArray, labels: Labels) -> xr.DataArray:
    """Return rows as one frame, unless a place has several times."""
    time = labels.time
    keys = [labels.x, labels.y]
    table = pd.DataFrame({name: draws[name].values for name in (time, *keys)}).drop_duplicates()
    if table.duplicated(keys).any():
        raise ValueError(
            f"draws has several times at one place. Pick one, as in draws[:, draws[{time!r}] == t]."
        )
    times = np.unique(draws[time])
    return draws.drop_vars(time).assign_coords({time: times[0]} if len(times) == 1 else {})


def _as_series(rows: xr.DataArray, place: xr.DataArray) -> xr.DataArray:
    """Return the rows that lie at the first row of some others, along their time."""
    labels = find_labels(rows.isel(draw=0, drop=True) if "draw" in rows.dims else rows)
    at = {name: place[name].values.flat[0] for name in (labels.x, labels.y)}
    is_here = np.logical_and(*(rows[name].values == value for name, value in at.items()))
    if rows is place and not is_here.all():
        raise ValueError(
            f"draws covers many places. Pick one, as in draws[:, draws[{labels.x!r}] == x]."
        )
    (dim,) = labels.space
    return rows.isel({dim: is_here}).swap_dims({dim: labels.time}).drop_vars(dim).assign_coords(at)


def plot_forecast(
    draws: xr.DataArray, data: xr.DataArray | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the median and the central 50% and 90% intervals at one place, through time.

    Parameters
    ----------
    draws : DataArray, shape (draw, time) or (draw, row)
        One place of a prediction, or of a posterior, picked with ``.sel`` or ``.isel``.
    data : DataArray, optional
        Values to draw as dots. If they cover many places, the draws' place is picked by label.
    ax : Axes, optional
        By default a new figure is made.

    Returns
    -------
    Axes
    """
    draws = as_draws(draws)
    if is_rows(draws.isel(draw=0, drop=True)):
        draws = _as_series(draws, draws)
    time = find_axis(draws, "T", [str(dim) for dim in draws.dims if dim != "draw"])
    space = [dim for dim in draws.dims if dim not in ("draw", time)]
    if any(draws.sizes[dim] > 1 for dim in space):
        pick = ", ".join(f"{dim}=0" for dim in space)
        raise ValueError(f"draws covers many places. Pick one, as in draws.isel({pick}).")
    draws = draws.squeeze(space).transpose("draw", time).sortby(time)
    series = [] if data is None else [_series_at(data, draws, time)]
    ax = panels(ax, 1, 1, (6.4, 3.4))[0]
    when, *seen = time_axis(ax, *(array[time] for array in (draws, *series)))
    _fan(ax, when, draws, len(when) > 1)
    for times, values in zip(seen, series, strict=True):
        ax.plot(times, values, "o", color=DATA, markersize=3, label="data")
    place = [
        f"{name} {coord.item():.6g}" if coord.dtype.kind == "f" else f"{name} {coord.values}"
        for name, coord in draws.coords.items()
        if not (coord.ndim or is_descriptive(coord))
    ]
    ax.set_title(", ".join(place), fontsize="medium", parse_math=False)
    ax.set_ylabel(_label(draws), parse_math=False)
    ax.legend(fontsize="small")
    return ax


def plot_total(total: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Draw the median and the central 50% and 90% intervals of a total, through time.

    Up to 30 times, as of a survey, each have a bar. More are joined into bands.

    Parameters
    ----------
    total : DataArray, shape (draw, time)
        What `Fit.total` returns, in any unit.
    ax : Axes, optional
        By default a new figure is made.

    Returns
    -------
    Axes
    """
    if not isinstance(total, xr.DataArray) or total.ndim != 2 or "draw" not in total.dims:
        raise TypeError("total must be a DataArray over 'draw' and time, as fit.total() returns.")
    (time,) = {*total.dims} - {"draw"}
    total = as_draws(total, "total")
    total = total.transpose("draw", time).sortby(time)
    ax = panels(ax, 1, 1, (6.4, 3.4))[0]
    _fan(ax, time_axis(ax, total[time])[0], total, total.sizes[time] > 30)
    ax.margins(y=0.15)
    if total.min() >= 0 and ax.get_ylim()[0] < ax.get_ylim()[1] / 2:
        ax.set_ylim(bottom=0)
    ax.set_ylabel(_label(total), parse_math=False)
    ax.legend(fontsize="small", ncols=3, loc="upper right")
    return ax


def _fan(ax: Axes, when: NDArray, draws: xr.DataArray, joined: bool) -> None:
    low, lower, median, upper, high = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    for bottom, top, alpha, label in ((low, high, 0.2, "90%"), (lower, upper, 0.4, "50%")):
        if joined:
            ax.fill_between(when, bottom, top, color=MODEL, alpha=alpha, linewidth=0, label=label)
        else:
            ax.vlines(when, bottom, top, color=MODEL, alpha=alpha, linewidth=8, label=label)
    ax.plot(when, median, "-" if joined else "o", color=MODEL, label="median")


def _series_at(data: xr.DataArray, draws: xr.DataArray, time: str) -> xr.DataArray:
    """Return the data at the place that some draws are for."""
    if isinstance(data, xr.DataArray) and is_rows(data):
        return _as_series(as_meant(data, "data"), draws)
    if isinstance(data, xr.DataArray | xr.Dataset):
        data = like_draws(data, draws, "data")
    if not isinstance(data, xr.DataArray) or time not in data.dims:
        raise TypeError(f"data must be a DataArray with the dimension {time!r}.")
    try:
        return data.sel({dim: draws.coords[dim].item() for dim in data.dims if dim != time})
    except KeyError:
        raise ValueError(
            "data has no series at the draws' place. Pick the one to show, with .sel or .isel."
        ) from None
