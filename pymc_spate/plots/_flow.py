"""The velocity field: a drift that varies over the map."""

import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from .._data.labels import find_axis
from .._results.dispatch import is_sampled_model, posterior_of
from .._results.fit import Fit, posterior_of_fit
from .._results.groups import drift_of
from ..explore import plot_maps

_ARROWS = 14  # along the longer side


def plot_flow(
    result: object,
    ax: Axes | None = None,
    *,
    name: str | None = None,
    model: pm.Model | None = None,
    **style: Any,
) -> Axes:
    """Draw the velocity field as arrows, over a map of its uncertainty.

    Parameters
    ----------
    result : Fit, DataArray, Dataset or ArviZ result
        A fit of a grid, the result of `nowcast`, `Fit.drift`, or the result of `pm.sample`.
    ax : Axes, optional
        By default a new figure is made.
    name, model : optional
        With the result of `pm.sample`: the field's name, and the model if not the enclosing one.
    **style
        As in `explore.plot_maps`.

    Returns
    -------
    Axes
    """
    east, north, sd_x, sd_y = _drift_maps(result, name, model)
    unit = east.attrs.get("units", "")
    error = ((sd_x**2 + sd_y**2) ** 0.5).rename("sd of the drift")
    usual: dict[str, Any] = {"cmap": "Blues"}
    if "norm" not in style:  # which sets its own limits
        usual["vmin"] = 0
    ax = plot_maps(error.assign_attrs(units=unit), ax=ax, **usual | style)[0]
    straight = [coordinate for coordinate in east.coords if east[coordinate].ndim == 1]
    x, y = (find_axis(east, axis, straight) for axis in "XY")
    every = math.ceil(max(east.shape) / _ARROWS)
    few = dict.fromkeys(east.dims, slice(every // 2, None, every))
    u, v = (mu.isel(few).transpose(*east[y].dims, *east[x].dims) for mu in (east, north))
    top = float(f"{np.hypot(u, v).max().item():.1g}") or 1.0
    look: dict[str, Any] = {"pivot": "middle", "edgecolor": "w", "linewidth": 0.4, "width": 0.006}
    arrows = ax.quiver(u[x], u[y], u, v, scale=1.1 * top * len(u[x]), **look)
    key = ax.quiverkey(arrows, 0.06, 1.03, top, f"{top:g} {unit}", labelpos="E")
    key.text.set_parse_math(False)
    ax.set_title(ax.get_title() or " ")  # which keeps room for that key
    return ax


def _drift_maps(result: object, name: str | None, model: pm.Model | None) -> list[xr.DataArray]:
    """Return the maps of `Fit.drift`."""
    if is_sampled_model(result, name, model):
        posterior = posterior_of(result, name, model)
        frame = posterior.solver.observations.lagrangian
        result = drift_of(
            frame.velocity_field if frame else None, posterior.motion(), posterior.data
        )
    elif isinstance(result, Fit):
        posterior_of_fit(result).require_one_field()
        result = result.drift
    names = "mu_x", "mu_y", "mu_x_sd", "mu_y_sd"
    if isinstance(result, xr.DataArray):
        result = result.coords.to_dataset()
    if not isinstance(result, xr.Dataset) or not result.variables.keys() >= {*names}:
        raise TypeError("result must be a fit of a grid, or a nowcast of frames that are not dry.")
    return [result[part].drop_vars(names, errors="ignore") for part in names]
