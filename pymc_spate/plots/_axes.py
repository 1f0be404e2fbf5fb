"""What the plots share: their panels, their time axis and their colours."""

import math

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from .._data.conventions import as_meant
from .._data.times.clock import elapsed
from ..explore._plots import Panels, _label, _titles

MODEL, DATA = "#2a6fb0", "0.1"


def as_draws(draws: xr.DataArray, argument: str = "draws") -> xr.DataArray:
    """Return labelled draws with any chains end to end, and refuse anything else."""
    if not isinstance(draws, xr.DataArray) or "draw" not in draws.dims:
        raise TypeError(
            f"{argument} must be a DataArray with a 'draw' dimension, such as fit.predict() "
            "returns. For data, use explore.plot_maps."
        )
    draws = as_meant(draws, argument, draws.dims)
    if "chain" not in draws.dims:
        return draws
    return xr.concat(
        [chain.drop_vars("chain", errors="ignore") for chain in draws.transpose("chain", ...)],
        "draw",
    )


def panels(ax: Panels | None, rows: int, columns: int, size: tuple[float, float]) -> NDArray:
    """Return the user's axes or those of a new figure, flattened."""
    if ax is None:
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    axes = np.ravel(np.array(ax, dtype=object))
    if axes.size != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} Axes, not {axes.size}.")
    return axes


def time_axis(ax: Axes, *times: xr.DataArray) -> list[NDArray]:
    """Label the x axis for some time coordinates, and return where each one's times lie on it."""
    kind = times[0].dtype.kind
    if kind in "Om":  # Matplotlib knows neither other calendars nor durations
        every = np.unique(np.concatenate([time.values for time in times]))
        ticks = every[:: math.ceil(len(every) / 4)]
        ax.set_xticks(elapsed(ticks, every[0]), _titles(xr.DataArray(ticks)), parse_math=False)
        return [elapsed(time.values, every[0]) for time in times]
    if kind == "M":
        locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel(_label(times[0]), parse_math=False)
        ax.locator_params(axis="x", integer=bool((times[0].values % 1 == 0).all()))
    return [time.values for time in times]
