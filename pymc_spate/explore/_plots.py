"""Maps, Hovmöller diagrams, animations and covariogram plots, for grids and stations."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._core import limits
from .._core.arguments import check_count
from .._core.jit import Array
from .._data.conventions import is_descriptive
from .._data.labels import Labels
from .._data.projection import Projection
from .._data.units import titled
from ._input import prepare, step_numbers

Panels = Axes | Sequence[Axes] | NDArray

_MOST_PANELS = 36
_GAP_COLOUR = "0.8"


def plot_maps(
    data: xr.DataArray,
    *,
    over: str | None = None,
    columns: int = 3,
    ax: Panels | None = None,
    **style: Any,
) -> NDArray:
    """Draw one map per time, on one colour scale.

    Parameters
    ----------
    data : DataArray, shape (time, y, x), (time, station), (y, x) or (station,)
        At most 36 times. Gaps are grey cells or small grey crosses.
    over : str, optional
        The dimension that runs over the panels if it is not time, such as ``"mode"``.
    columns : int
        Panels in a row.
    ax : Axes or sequence of Axes, optional
        One per map. By default a new figure is made.
    **style
        Passed to ``pcolormesh`` or ``scatter``: `cmap`, `vmin`, `vmax`, `norm` and so on. By
        default colours span the central 98% of the values, and diverge if those straddle zero.

    Returns
    -------
    ndarray of Axes, shape (panel,)
    """
    check_count("columns", columns)
    data, labels, titles = _frames(data, over)
    count = len(titles)
    if ax is not None:
        axes = np.ravel(np.array(ax, dtype=object))
        if axes.size != count:
            raise ValueError(f"ax must hold one Axes per map: {count}, not {axes.size}.")
    elif count > _MOST_PANELS:
        raise ValueError(
            f"data would need {count} maps, and {_MOST_PANELS} fit. Select some, as in "
            f"data.isel({labels.time}=slice(6)), or use animate."
        )
    else:
        axes = _panels(data, labels, count, min(columns, count))
    style = _colours(data.values, style)
    for i, (panel, frame, title) in enumerate(zip(axes, data.values, titles, strict=True)):
        artist = _draw(panel, data, labels, frame, style)[-1]
        panel.set_title(title, fontsize="medium", parse_math=False)
        if ax is None and i % columns:
            panel.set_ylabel("")
        if ax is None and i + columns < count:
            panel.set_xlabel("")
    _colour_bar(artist, list(axes), data, data.values)
    return axes


def animate(
    data: xr.DataArray, *, interval: float = 200, ax: Axes | None = None, **style: Any
) -> FuncAnimation:
    """Play the maps in time order, on one colour scale.

    Parameters
    ----------
    data : DataArray, shape (time, y, x) or (time, station)
        The field.
    interval : float
        Milliseconds per frame.
    ax : Axes, optional
        By default a new figure is made.
    **style
        As in `plot_maps`.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        Keep it while it plays; write it with ``.save("field.gif")`` or ``.to_jshtml()``.
    """
    data, labels = prepare(data)
    titles = _titles(data[labels.time])
    panel = _panels(data, labels, 1, 1)[0] if ax is None else ax
    style = _colours(data.values, style)
    drawn = _draw(panel, data, labels, data.values[0], style)
    _colour_bar(drawn[-1], [panel], data, data.values)

    def show(i: int) -> list[Collection]:
        for artist in drawn:
            artist.remove()
        drawn[:] = _draw(panel, data, labels, data.values[i], style)
        panel.set_title(titles[i], fontsize="medium", parse_math=False)
        return drawn

    figure: Figure = panel.figure.figure  # the whole figure, if the axes lie in a subfigure
    return FuncAnimation(figure, show, frames=len(titles), interval=interval)


def plot_hovmoller(
    data: xr.DataArray,
    along: str = "x",
    *,
    bins: int = 20,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw time, running downwards, against one space axis, averaging over the other.

    Drift shows as slanted bands.

    Parameters
    ----------
    data : DataArray, shape (time, y, x) or (time, station)
        The field. Times may be absent, but must be whole steps apart.
    along : str
        ``"x"``, ``"y"`` or the coordinate's own name.
    bins : int
        The number of equal strips in which stations are averaged. A grid keeps its own cells.
    ax : Axes, optional
        By default a new figure is made.
    **style
        As in `plot_maps`.

    Returns
    -------
    Axes
    """
    data, labels = prepare(data)
    check_count("bins", bins)
    index = {"x": 0, "y": 1, labels.x: 0, labels.y: 1}.get(along)
    if index is None:
        raise ValueError(f"along must be {labels.x!r} or {labels.y!r}, not {along!r}.")
    position = _map_positions(data, labels)[index]
    if labels.station is None:
        order = np.argsort(position)
        centres = position[order]
        means = data.mean(labels.space[index]).values[:, order]
    else:
        edges = np.histogram_bin_edges(position, bins)
        strips = pd.DataFrame(data.values.T).groupby(np.digitize(position, edges[1:-1])).mean()
        centres = (edges[1:] + edges[:-1]) / 2
        means = strips.reindex(range(bins)).to_numpy().T

    # Absent times get rows of their own, or their neighbours would be stretched over them.
    time = data[labels.time]
    steps = step_numbers(time)
    limits.check(
        steps[-1], limits.MOST_DRAWS, f"data spans {steps[-1]:,} steps", "Drop stray times."
    )
    rows = np.full((steps[-1] + 1, centres.size), np.nan)
    rows[steps] = means
    is_date = time.dtype.kind == "M"
    if is_date:
        known = mdates.date2num(time.values)
    elif time.dtype == "O":
        known = steps
    else:
        known = time.values
    heights = np.interp(np.arange(len(rows)), steps, known.astype(float))

    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    mesh = ax.pcolormesh(centres, heights, rows, shading="nearest", **_colours(means, style))
    ax.set_xlabel(_axis_labels(data, labels)[index], parse_math=False)
    ax.set_facecolor(_GAP_COLOUR)
    ax.yaxis.set_inverted(True)
    if is_date:
        locator = mdates.AutoDateLocator()
        ax.yaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))
    elif time.dtype.kind in "Om":
        every = slice(None, None, max(1, steps.size // 6))
        ax.set_yticks(heights[steps][every], _titles(time)[every], parse_math=False)
    else:
        ax.set_ylabel(_label(time), parse_math=False)
        ax.locator_params(axis="y", integer=time.dtype.kind in "iu")
    _colour_bar(mesh, [ax], data, means)
    return ax


def plot_covariogram(
    estimate: xr.Dataset, quantity: str = "covariance", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw a covariogram or semivariogram against distance, with one line per lag.

    Parameters
    ----------
    estimate : Dataset over (lag, distance)
        The result of `covariogram`.
    quantity : {"covariance", "semivariance"}
        What to draw.
    ax : Axes, optional
        By default a new figure is made.
    **style
        Passed to ``plot``.

    Returns
    -------
    Axes
    """
    if not isinstance(estimate, xr.Dataset) or set(estimate.dims) != {"lag", "distance"}:
        raise TypeError("estimate must be the result of covariogram(data), over (lag, distance).")
    if quantity not in estimate.data_vars:
        raise ValueError(f"quantity must be one of {list(estimate.data_vars)}, not {quantity!r}.")
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.85, estimate.sizes["lag"]))
    for lag, colour in zip(estimate["lag"].values, colours, strict=True):
        line = {"color": colour, "marker": "o", "markersize": 3, "label": str(lag)} | style
        ax.plot(estimate["distance"], estimate[quantity].sel(lag=lag), **line)
    xlabel = _label(estimate["distance"])
    if "direction" in estimate.attrs:
        xlabel += f", along {estimate.attrs['direction']:g}° anticlockwise from x"
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(_label(estimate[quantity]), parse_math=False)
    ax.legend(title=_label(estimate["lag"])).get_title().set_parse_math(False)
    return ax


def _frames(data: xr.DataArray, over: str | None) -> tuple[xr.DataArray, Labels, list[str]]:
    """The data with the panels' dimension in the place of time, and the panels' titles."""
    if over is not None and isinstance(data, xr.DataArray):
        if over not in data.dims:
            raise ValueError(f"over={over!r} is not among the data's dimensions {data.dims}.")
        data = data.assign_coords({over: data[over].assign_attrs(axis="T")})
    try:
        data, labels = prepare(data)
    except ValueError as error:
        try:
            single = xr.Variable("panel", [0], {"axis": "T"})
            data, labels = prepare(data.expand_dims("panel").assign_coords(panel=single))
        except ValueError:
            error.add_note("If the panels should not run over time, name their dimension in over=.")
            raise error from None
        titles = [
            _titles(coord.expand_dims("panel"))[0]
            for coord in data.coords.values()
            if not (coord.ndim or is_descriptive(coord))
        ]
        return data, labels, [", ".join(titles)]
    return data, labels, _titles(data[labels.time])


def _titles(coord: xr.DataArray) -> list[str]:
    if coord.dtype.kind in "Mm":
        return [str(text) for text in pd.Index(coord.values).astype(str)]
    if coord.dtype.kind in "iuf":
        return [f"{coord.name} {value:.10g}" for value in coord.values]
    return [str(value).removesuffix(" 00:00:00") for value in coord.values]


def _label(array: xr.DataArray) -> str:
    name = array.name or array.attrs.get("long_name", "")
    return titled(name, array.attrs.get("units"))


def _axis_labels(data: xr.DataArray, labels: Labels) -> tuple[str, str]:
    if labels.geographic:
        return "longitude [°E]", "latitude [°N]"
    return _label(data[labels.x]), _label(data[labels.y])


def _map_positions(data: xr.DataArray, labels: Labels) -> tuple[Array, Array]:
    """The positions, with longitudes unbroken across the 180th meridian."""
    x, y = (data[name].values.astype(float) for name in (labels.x, labels.y))
    if labels.geographic:
        x = x - 360 * np.floor((x - Projection.around(x, y).lon + 180) / 360)
    return x, y


def _aspect(y: Array, labels: Labels) -> float:
    return 1 / np.cos(np.radians((y.min() + y.max()) / 2)) if labels.geographic else 1.0


def _panels(data: xr.DataArray, labels: Labels, count: int, columns: int) -> NDArray:
    """New axes, in a figure that has the maps' shape."""
    x, y = _map_positions(data, labels)
    shape = np.clip(_aspect(y, labels) * (np.ptp(y) or 1) / (np.ptp(x) or 1), 0.25, 2)
    width = (4.5 if count == 1 else 2.8) / np.sqrt(shape)
    rows = math.ceil(count / columns)
    size = (columns * (width + 0.4) + 1.3, rows * (width * shape + 0.55) + 0.3)
    axes = plt.subplots(rows, columns, figsize=size, layout="compressed", squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _colours(values: Array, style: dict[str, Any]) -> dict[str, Any]:
    """The user's style, over a colour scale that suits the values and that panels can share."""
    style = dict(style)
    if isinstance(style.get("norm"), str):
        raise TypeError("norm must be an object, such as matplotlib.colors.LogNorm().")
    if style.get("norm") is not None:
        style["norm"].autoscale_None(np.ma.masked_invalid(values))
        return style
    low, high = np.nanpercentile(values, [1, 99])
    if low == high:
        low, high = np.nanmin(values), np.nanmax(values)
    vmin, vmax = style.pop("vmin", None), style.pop("vmax", None)
    bottom = low if vmin is None else vmin
    top = high if vmax is None else vmax
    reach = max(-bottom, top)
    diverges = min(-bottom, top) > 0.1 * reach > 0
    if diverges:
        low, high = -reach, reach
    norm = Normalize(low if vmin is None else vmin, high if vmax is None else vmax)
    return {"cmap": "RdBu_r" if diverges else "viridis"} | style | {"norm": norm}


def _draw(
    ax: Axes, data: xr.DataArray, labels: Labels, frame: Array, style: dict[str, Any]
) -> list[Collection]:
    """Draw one map. The last of the artists carries the colours."""
    x, y = _map_positions(data, labels)
    xlabel, ylabel = _axis_labels(data, labels)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.set_aspect(_aspect(y, labels))
    if labels.station is None:
        ax.set_facecolor(_GAP_COLOUR)
        across, up = np.argsort(x), np.argsort(y)
        return [ax.pcolormesh(x[across], y[up], frame[up][:, across], shading="nearest", **style)]
    gap = np.isnan(frame)
    size = np.clip(7000 / x.size, 6, 90)
    crosses = ax.scatter(x[gap], y[gap], s=size / 2, marker="x", color="0.6", linewidths=0.7)
    dots: dict[str, Any] = {"s": size, "edgecolors": "0.4", "linewidths": 0.3} | style
    return [crosses, ax.scatter(x[~gap], y[~gap], c=frame[~gap], **dots)]


def _colour_bar(artist: Collection, axes: list[Axes], data: xr.DataArray, values: Array) -> None:
    """Add a colour bar, pointed at the ends that values exceed."""
    low, high = artist.get_clim()
    below, above = np.nanmin(values) < low, np.nanmax(values) > high
    if below and above:
        extend = "both"
    elif below:
        extend = "min"
    elif above:
        extend = "max"
    else:
        extend = "neither"
    bar = axes[0].figure.colorbar(artist, ax=axes, extend=extend)
    bar.set_label(_label(data), parse_math=False)
