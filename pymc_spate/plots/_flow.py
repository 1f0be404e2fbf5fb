"""A drift that varies over the map."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._data.labels import find_axis
from .._results.custom.field import own_field
from .._results.fit import Fit
from .._results.groups import drift_of
from ..explore import plot_maps
from ._model import own_motion

_ARROWS = 14  # along the longer side


def plot_flow(
    result: Any, ax: Axes | None = None, *, name: str | None = None, model: Any = None, **style: Any
) -> Axes:
    """Draw the drift as arrows, over a map of its uncertainty.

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
    flow = _flow_of(result, name, model)
    names = "mu_x", "mu_y", "mu_x_sd", "mu_y_sd"
    if not isinstance(flow, xr.DataArray | xr.Dataset) or not all(
        own in flow.coords or own in getattr(flow, "data_vars", ()) for own in names
    ):
        raise TypeError("result must be a fit of a grid, or a nowcast of frames that are not dry.")
    maps: list[Any] = [flow[own].drop_vars(names, errors="ignore") for own in names]
    east, north, sd_x, sd_y = maps
    unit, error = east.attrs.get("units", ""), np.hypot(sd_x, sd_y).rename("sd of the drift")
    usual: dict[str, Any] = {"cmap": "Blues"} | ({} if "norm" in style else {"vmin": 0})
    ax = plot_maps(error.assign_attrs(units=unit), ax=ax, **usual | style)[0]
    straight = [own for own in east.coords if east[own].ndim == 1]
    x, y = (find_axis(east, axis, straight) for axis in "XY")
    every = math.ceil(max(east.shape) / _ARROWS)
    few = dict.fromkeys(east.dims, slice(every // 2, None, every))
    u, v = (own.isel(few).transpose(*east[y].dims, *east[x].dims) for own in (east, north))
    top = float(f"{np.hypot(u, v).max().item():.1g}") or 1.0
    look: dict[str, Any] = {"pivot": "middle", "edgecolor": "w", "linewidth": 0.4, "width": 0.006}
    arrows = ax.quiver(u[x], u[y], u, v, scale=1.1 * top * len(u[x]), **look)
    key = ax.quiverkey(arrows, 0.06, 1.03, top, f"{top:g} {unit}", labelpos="E")
    key.text.set_parse_math(False)
    ax.set_title(ax.get_title() or " ")  # which keeps room for that key
    return ax


def _flow_of(result: Any, name: str | None, model: Any) -> Any:
    if (field := own_field(result, name, model)) is None:
        return result.drift if isinstance(result, Fit) else result
    (data, thetas), lagrangian = own_motion(field), field.embedding.lagrangian
    return drift_of(lagrangian.velocity_field if lagrangian else None, thetas, data)
