"""Spate's plots, in Matplotlib. Each returns its figure, and none calls ``plt.show``."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize, to_hex
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._core.arguments import check_choice
from .._core.jit import Array, Indices
from .._results.storage.files import replacing
from . import _arguments as check
from ._arguments import Folder, Parameters
from ._survey import Survey

Figures = Figure | list[Figure]  # as `spate_plot` returns

# R's settings of margins and text sizes. The layout here is automatic.
_LAYOUT_OPTIONS = ("mar", "oma", "mgp", "cex", "xaxt", "yaxt")


def cols() -> list[str]:
    """Return spate's 64 colours, from dark blue through cyan and yellow to dark red."""
    position = np.arange(1, 65)[:, None] / 16
    return [to_hex(rgb).upper() for rgb in np.clip(1.5 - np.abs(position - (3, 2, 1)), 0, 1)]


def _panels(
    count: int, mfrow: ArrayLike | None = None, height: float = 2.2
) -> tuple[Figure, list[Axes]]:
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    if mfrow is not None:
        rows, columns = check.indices("mfrow", check.vector("mfrow", mfrow, 2)) + 1
        if rows * columns < count:
            raise ValueError(f"mfrow has room for {rows * columns} panels, but there are {count}.")
    figure = plt.figure(figsize=(3 * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def true_values(name: str, true: Parameters | None, count: int) -> Array:
    """Return a value to mark in each of ``count`` rows; NaN where none is given."""
    if isinstance(true, Mapping):
        true = check.parameters(name, true)
    values = check.vector(name, [] if true is None else true, gaps=True)
    if len(values) > count:
        raise ValueError(f"{name} has {len(values)} values, but there are {count} parameters.")
    return np.concatenate([values, np.full(count - len(values), np.nan)])


def _rows(
    data: ArrayLike, true: Parameters | None
) -> tuple[Figure, list[tuple[Axes, Array, float]]]:
    """Return a figure, and a titled panel for each row of draws, with its true value."""
    draws = check.array("data", data, 2)
    names = data.index if isinstance(data, pd.DataFrame) else range(1, len(draws) + 1)
    marks = true_values("true", true, len(draws))
    figure, axes = _panels(len(draws))
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(str(name), parse_math=False)
    return figure, list(zip(axes, draws, marks, strict=True))


def _legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def trace_plot(
    data: ArrayLike,
    true: Parameters | None = None,
    BurnIn: int | None = None,
    BurnInAdaptive: int | None = None,
) -> Figure:
    """Plot each row of a (p, Nmc) matrix against the iteration, with its ``true`` value.

    Vertical lines mark the end of the burn-in, and of the draws that adaptation ignores.
    """
    figure, panels = _rows(data, true)
    for ax, draws, mark in panels:
        ax.plot(np.arange(1, len(draws) + 1), draws, linewidth=0.4)
        if not np.isnan(mark):
            ax.axhline(mark, color="C3", label="true value")
        for at, style, label in ((BurnIn, "--", "burn-in"), (BurnInAdaptive, ":", "adaptation")):
            if at is not None:
                ax.axvline(at, color="black", linestyle=style, label=label)
    return _legend(figure)


def post_dist_hist(
    data: ArrayLike,
    true: Parameters | None = None,
    breaks: int | Sequence[float] = 20,
    mean: bool = False,
    median: bool = True,
) -> Figure:
    """Plot a histogram of each row of a (p, Nmc) matrix, with ``breaks`` bins or bin edges.

    Vertical lines mark its ``true`` value, ``mean`` and ``median``.
    """
    figure, panels = _rows(data, true)
    for ax, draws, mark in panels:
        ax.hist(draws, bins=breaks, density=True, color="0.75")
        ax.locator_params(nbins=4)
        if not np.isnan(mark):
            ax.axvline(mark, color="C3", label="true value")
        if mean:
            ax.axvline(draws.mean(), color="C0", linestyle=":", label="mean")
        if median:
            ax.axvline(np.median(draws), color="black", linestyle="--", label="median")
    return _legend(figure)


def _pairs(table: pd.DataFrame) -> Figure:
    draws = table.to_numpy()[:, :: max(table.shape[1] // 1000, 1)]
    size = len(table) - 1
    figure = plt.figure(figsize=(1 + 1.2 * size,) * 2)
    axes = figure.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        ax.plot(draws[column], draws[row + 1], ".", markersize=1)
        ax.set_xlabel(table.index[column], parse_math=False)
        ax.set_ylabel(table.index[row + 1], parse_math=False)
        ax.set_visible(column <= row)
        ax.tick_params(labelsize=6)
        ax.label_outer()
    return figure


def spate_plot(
    xi: ArrayLike,
    nx: int | None = None,
    whichT: ArrayLike | None = None,
    format: str = "ImgTogether",
    ToFile: bool = False,
    path: Folder | None = None,
    file: str | None = None,
    indScale: bool = False,
    main: str | Sequence[str] | None = None,
    mfrow: ArrayLike | None = None,
    imagesize: ArrayLike = (1000, 1000),
    zlim: ArrayLike | None = None,
    breaks: ArrayLike | None = None,
    **options: Any,
) -> Figures:
    """Plot the frames of a field.

    Parameters
    ----------
    xi : array, shape (T, N)
    nx : int, optional
        Cells along x. By default the grid is square.
    whichT : array of int, optional
        Times to show, from 1. By default all.
    format : {"ImgTogether", "ImgSeparate"}
        One figure, or one per time.
    ToFile, path, file, imagesize
        Whether to write JPEG files; their folder, base name and size in pixels.
    indScale : bool
        Whether each frame has its own colour scale.
    main : str or list of str, optional
        One title, or one for each time.
    mfrow : pair of int, optional
        Rows and columns of panels.
    zlim, breaks : array, optional
        The ends of the colour scale, or the edges of its classes.
    **options
        ``col`` (a list of colours), ``xlab``, ``ylab``, and arguments of ``imshow``.

    Returns
    -------
    Figure, or a list of them for "ImgSeparate"
    """
    values = check.array("xi", xi, 2, gaps=True)
    together = check_choice("format", format, ("ImgTogether", "ImgSeparate")) == "ImgTogether"
    size = values.shape[1]
    width = math.isqrt(size) if nx is None else check.whole("nx", nx)
    if size % width or (nx is None and width**2 != size):
        raise ValueError(f"xi has {size} columns. Give an nx that divides them into rows.")
    whichT = range(1, len(values) + 1) if whichT is None else whichT
    times = check.indices("whichT", whichT, len(values))
    titles = [f"t = {t + 1}" for t in times] if main is None else np.atleast_1d(main)
    if len(titles) not in (1, len(times), len(values)):
        raise ValueError(f"main must hold one title or {len(times)}, not {len(titles)}.")
    if len(titles) != len(times):
        titles = np.resize(titles, len(values))[times]
    stem = check.stem(path, file, "spate") if ToFile else None
    pixels = check.vector("imagesize", imagesize, 2)
    frames = values[times].reshape(len(times), -1, width)
    labels = {"xlabel": options.pop("xlab", ""), "ylabel": options.pop("ylab", "")}
    style: dict[str, Any] = {"cmap": ListedColormap(options.pop("col", cols())), "origin": "lower"}
    style |= {k: v for k, v in options.items() if not k.startswith(_LAYOUT_OPTIONS)}
    norm: Normalize | None = None
    if breaks is not None:
        norm = BoundaryNorm(check.vector("breaks", breaks), plt.get_cmap(style["cmap"]).N)
    elif zlim is not None:
        norm = Normalize(*check.vector("zlim", zlim, 2))
    elif not indScale:
        norm = Normalize(np.nanmin(frames), np.nanmax(frames))
    style.setdefault("norm", norm)
    style.setdefault("extent", (0.5, width + 0.5, 0.5, size // width + 0.5))
    figures = {}
    groups = [range(len(times))] if together else [range(i, i + 1) for i in range(len(times))]
    for group in groups:
        figure, axes = _panels(len(group), mfrow if together else None, 2.6)
        for ax, i in zip(axes, group, strict=True):
            image = ax.imshow(frames[i], **style)
            ax.set(title=titles[i], **labels)
            for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
                text.set_parse_math(False)
            if norm is None:
                figure.colorbar(image, ax=ax, shrink=0.8)
        if norm is not None:
            figure.colorbar(image, ax=axes, shrink=0.8)
        name = "" if together else str(times[group[0]] + 1)
        figures[name] = figure
        if stem is not None:
            figure.set_size_inches(*pixels / 100)
            save({name: figure}, stem, "jpeg")
    return figures[""] if together else list(figures.values())


def save(figures: Mapping[str, Figure], stem: Path, ending: str = "png") -> None:
    """Write figures to files, and close them."""
    for name, figure in figures.items():
        suffix = f"_{name}" if name else ""
        with replacing(Path(f"{stem}{suffix}.{ending}")) as new:
            figure.savefig(new, dpi=100)
        plt.close(figure)


def plot_spateSim(
    x: Mapping[str, Any], *, plotXi: bool = True, plotW: bool = False, **options: Any
) -> dict[str, Figures]:
    """Plot a simulation's field and observations by `spate_plot`, which takes the ``options``.

    Returns the figures, under ``"xi"`` and ``"w"``.
    """
    file = options.pop("file", None)
    figures = {}
    for key, wanted in (("xi", plotXi), ("w", plotW)):
        if wanted:
            base_name = f"{file or 'spate'}_{key}" if plotXi and plotW else file
            figures[key] = spate_plot(x[key], file=base_name, **options)
    return figures


def row_names(run: Mapping[str, Any]) -> list[str]:
    """Return R's names for the rows of ``Post``."""
    power = ["lambda"] if run.get("DataModel") == "SkewTobit" else []
    covariates = [f"Cov {i + 1}" for i in range(len(run["Post"]) - 9 - len(power))]
    return [*check.ROW_NAMES, *covariates, *power]


def estimated_rows(run: Mapping[str, Any]) -> pd.DataFrame:
    """Return the rows of ``Post`` that were estimated, under their names."""
    return pd.DataFrame(run["Post"], row_names(run)).iloc[check.indices("indEst", run["indEst"])]


def chain_figures(
    run: Mapping[str, Any],
    trace: bool,
    hist: bool,
    pairs: bool,
    true: Array,
    BurnInAdaptive: int | None,
    medianHist: bool = True,
) -> dict[str, Figure]:
    """Return figures of the estimated parameters. ``true`` has an entry for every row."""
    table = estimated_rows(run)
    true = true[check.indices("indEst", run["indEst"])]
    kept = table.iloc[:, run["BurnIn"] :]
    figures = {}
    if trace and table.size:
        figures["trace"] = trace_plot(table, true, run["BurnIn"], BurnInAdaptive)
    if hist and kept.size:
        figures["hist"] = post_dist_hist(kept, true, median=medianHist)
    if pairs and kept.size and len(kept) > 1:
        figures["pairs"] = _pairs(kept)
    return figures


def plot_spateMCMC(
    x: Mapping[str, Any],
    *,
    trace: bool = True,
    hist: bool = True,
    medianHist: bool = True,
    pairs: bool = False,
    ask: bool = True,
    ToFile: bool = False,
    path: Folder | None = None,
    file: str | None = None,
    true: Parameters | None = None,
    BurnInAdaptive: int | None = None,
    postProcess: bool = False,
    **options: Any,
) -> dict[str, Figures]:
    """Plot the result of `spate_mcmc`.

    Parameters
    ----------
    x : spateMCMC
    trace, hist, pairs : bool
        Whether to draw `trace_plot`, `post_dist_hist` and scatter plots of pairs.
    medianHist, true, BurnInAdaptive
        What to mark in them.
    ask : bool
        Not needed here, since each plot has its own figure.
    ToFile, path, file
        Whether to write PNG files; their folder and base name.
    postProcess : bool
        Whether to plot the field's posterior mean. The run must have had ``saveProcess=True``.
    **options
        For `spate_plot`, which draws that.

    Returns
    -------
    dict
        The figures, under ``"trace"``, ``"hist"``, ``"pairs"`` and ``"process"``.
    """
    if postProcess and x.get("xiPost") is None:
        raise ValueError("postProcess=True needs a run of spate_mcmc with saveProcess=True.")
    if options and not postProcess:
        raise TypeError(f"{list(options)} are only for spate_plot, with postProcess=True.")
    stem = check.stem(path, file, "spateMCMC") if ToFile else None
    marks = true_values("true", true, len(x["Post"]))
    chains = chain_figures(x, trace, hist, pairs, marks, BurnInAdaptive, medianHist)
    if stem is not None:
        save(chains, stem)
    figures: dict[str, Figures] = dict(chains)
    if postProcess:
        mean = np.mean(x["xiPost"], axis=2)
        base_name = f"{file or 'spateMCMC'}_process"
        figures["process"] = spate_plot(mean, ToFile=ToFile, path=path, file=base_name, **options)
    return figures


def locations(survey: Survey) -> Figure:
    """Show which cells of the grid, with its padding, hold data."""
    figure, (ax,) = _panels(1)
    cells = np.arange(survey.n**2) if survey.cells is None else survey.cells
    row, column = np.divmod(cells[~np.isnan(survey.y).all(axis=0)], survey.n)
    edges = np.arange(survey.domain.shape[0] + 1) + 0.5
    for lines in (ax.hlines, ax.vlines):
        lines(edges, edges[0], edges[-1], color="0.8", linewidth=0.5)
    ax.plot(column + 1, row + 1, "o", markersize=3)
    ax.set(aspect=1, title="Cells with data", xlabel="column", ylabel="row")
    figure.set_size_inches(5, 5)
    return figure


def monitor(xi: Array, times: Indices, cells: Indices) -> Figure:
    """Show one draw of the field, shape (T, n * n), at some times and at some cells."""
    figure, axes = _panels(len(times) + len(cells), height=2.6)
    for ax, t in zip(axes, times, strict=False):
        frame = xi[t].reshape(math.isqrt(xi.shape[1]), -1)
        figure.colorbar(ax.imshow(frame, ListedColormap(cols()), origin="lower"), ax=ax)
        ax.set(title=f"t = {t + 1}", xticks=[], yticks=[])
    for ax, cell in zip(axes[len(times) :], cells, strict=True):
        ax.plot(np.arange(1, len(xi) + 1), xi[:, cell])
        ax.set(title=f"cell {cell + 1}", xlabel="time")
    return figure
