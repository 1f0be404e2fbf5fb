"""Maps and fans of predictive draws."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._core.arguments import check_choice
from .._data.labels import find_labels
from ..explore import plot_maps


def check_draws(draws: xr.DataArray, argument: str = "draws") -> None:
    """Refuse anything but labelled draws."""
    if not isinstance(draws, xr.DataArray) or "draw" not in draws.dims:
        raise TypeError(
            f"{argument} must be a DataArray with a 'draw' dimension, such as fit.predict() "
            "returns. For data, use explore.plot_maps."
        )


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
    draws : DataArray, shape (draw, y, x), (draw, station) or (draw, point)
        One time of `Fit.predict`'s result. A time dimension of length one may remain.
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
    check_draws(draws)
    check_choice("statistic", statistic, ("mean", "sd", "exceedance"))
    if statistic != "exceedance" and threshold is not None:
        raise ValueError("threshold goes with statistic='exceedance'. Pass that, or drop it.")
    try:
        time = find_labels(draws.isel(draw=0, drop=True)).time
    except ValueError:
        pass  # no time is left; plot_maps judges the other dimensions
    else:
        if draws.sizes[time] > 1:
            raise ValueError(
                f"draws has {draws.sizes[time]} times. Pick one, as in draws.isel({time}=-1)."
            )
    name, units = draws.name or "value", draws.attrs.get("units")
    if statistic == "exceedance":
        if not isinstance(threshold, Real) or np.isnan(threshold):
            raise ValueError(
                f"statistic='exceedance' needs a number as threshold, not {threshold}."
            )
        field = (draws > threshold).mean("draw").where(draws.notnull().all("draw"))
        name, units = f"P({name} > {threshold:g}{f' {units}' if units else ''})", None
        usual = {"cmap": "YlGnBu", "vmin": 0, "vmax": 1}
    elif statistic == "sd":
        if draws.sizes["draw"] < 2:
            raise ValueError("statistic='sd' needs at least two draws.")
        field, name = draws.std("draw", ddof=1, skipna=False), f"sd of {name}"
        usual = {"cmap": "magma"}
    else:
        field, name, usual = draws.mean("draw", skipna=False), f"mean {name}", {}
    field.attrs = {"units": units} if units else {}
    return plot_maps(field.rename(name), ax=ax, **(usual | style))[0]
