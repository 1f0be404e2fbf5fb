"""What the fitted model says of motion and covariance, drawn over the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from .._core.arguments import Seed, check_choice, check_count
from .._core.jit import Array
from .._core.spectrum import ALPHA, GAMMA, MU_X, MU_Y, RHO1
from .._data.gathering import Gathering
from .._data.observations import arrange
from .._data.units import per
from .._results.dispatch import posterior_of
from ..checks import posterior_predictive
from ..explore import covariogram, plot_covariogram, plot_maps


def plot_drift(
    fit: object,
    time: object = None,
    steps: int | None = None,
    ax: Axes | None = None,
    *,
    name: str | None = None,
    model: pm.Model | None = None,
    **style: Any,
) -> Axes:
    """Draw the drift as an arrow, and the diffusion as an ellipse, over a frame of the data.

    A spot at the centre moves to the arrow's tip, and spreads into a bump whose standard deviation
    is the ellipse. Both are posterior means, to the map's scale.

    Parameters
    ----------
    fit : Fit or ArviZ result
        With ``hurdle="separate"``, pass ``fit.presence`` or ``fit.amount``.
    time : label, optional
        The frame to show. By default the last that has data.
    steps : int, optional
        The time steps that the arrow and the ellipse span. By default enough to see them.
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
    posterior = posterior_of(fit, name, model)
    data = posterior.data
    thetas = posterior.motion()
    is_rows = data.labels.rows
    if is_rows:
        gathered = arrange(Gathering(data).means(), data.projection)
        data = replace(gathered, clock=replace(gathered.clock, step=data.clock.step))
    if time is None:
        which = np.nonzero(data.seen)[0][-1:]
    else:
        wanted = data.clock.steps(data.clock.parse(time, "time"))
        which = np.flatnonzero(np.isin(data.steps, wanted))
        if len(which) != 1:
            raise ValueError(f"time must be one of the data's, such as {data.clock.times[-1]}.")
    drift, diffusion = _motion(thetas)
    variances, axes = np.linalg.eigh(2 * diffusion)
    speed = float(np.hypot(*drift))
    room = min(np.ptp(data.x), np.ptp(data.y)) / 3
    if steps is None:
        counts = np.arange(1, 11)
        steps = max(int((counts * speed + np.sqrt(counts * variances[1]) <= room).sum()), 1)
    steps = check_count("steps", steps)

    centre = np.array([data.x.min() + data.x.max(), data.y.min() + data.y.max()]) / 2
    angles = np.linspace(0, 2 * np.pi, 121)
    radii = np.sqrt(steps * variances.clip(0))
    ring = (axes * radii @ [np.cos(angles), np.sin(angles)]).T
    points = centre + np.vstack([[0, 0], steps * drift, steps * drift + ring])
    if data.projection is not None:
        points = np.column_stack(data.projection.degrees(*points.T))

    frame = data.ordered.isel({data.labels.time: which})
    if is_rows:
        frame = frame.dropna("station")  # the places of other times are no gaps
    ax = plot_maps(frame, ax=ax, **style)[0]
    halo: dict[str, Any] = {"path_effects": [patheffects.withStroke(linewidth=4, foreground="w")]}
    ax.plot(*points[2:].T, color="k", linewidth=1.2, label="spread", **halo)
    head: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 16, "shrinkA": 0, "shrinkB": 0}
    arrow = FancyArrowPatch(points[0], points[1], color="k", lw=1.8, zorder=3, **head, **halo)
    ax.add_patch(arrow)
    label = f"{speed:.3g} {per(data.length_unit, data.clock.describe())}"
    ax.plot([], [], color="k", marker=">", linewidth=1.8, label=label)
    span = f"over {steps} steps" if steps > 1 else "over 1 step"
    legend = ax.legend(loc="lower right", title=span, fontsize="small", title_fontsize="small")
    legend.get_texts()[-1].set_parse_math(False)
    return ax


def _motion(draws: Array) -> tuple[Array, Array]:
    """Return the mean drift (x, y) and the mean diffusion matrix."""
    theta = draws.reshape(-1, draws.shape[-1]).T
    cos, sin = np.cos(theta[ALPHA]), np.sin(theta[ALPHA])
    along, across = theta[RHO1] * [cos, sin], theta[RHO1] / theta[GAMMA] * [-sin, cos]
    return theta[[MU_X, MU_Y]].mean(axis=1), (along @ along.T + across @ across.T) / len(cos)


def plot_covariance(
    fit: object,
    quantity: str = "covariance",
    *,
    draws: int = 40,
    random_seed: Seed = None,
    ax: Axes | None = None,
    name: str | None = None,
    model: pm.Model | None = None,
    **binning: Any,
) -> Axes:
    """Draw the data's covariogram as dots, and the model's as lines with 90% bands.

    The model's comes from the same estimator, applied to `checks.posterior_predictive`. So both
    have the same gaps, bins, covariates and censoring, and the same bias from removing the mean.

    Parameters
    ----------
    fit : Fit or ArviZ result
    quantity : {"covariance", "semivariance"}
    draws : int
        Number of simulated data sets.
    random_seed : int or numpy.random.Generator, optional
    ax : Axes, optional
        By default a new figure is made.
    name, model : optional
        With the result of `pm.sample`: the field's name, and the model if not the enclosing one.
    **binning
        Passed to `explore.covariogram`: ``max_lag`` (2 by default), ``bins``, ``max_distance``,
        and ``direction``, which shows the drift.

    Returns
    -------
    Axes
    """
    check_choice("quantity", quantity, ("covariance", "semivariance"))
    posterior = posterior_of(fit, name, model)
    posterior.require_single()
    data = posterior.data
    binning = {"max_lag": min(2, int(data.steps[-1]))} | binning
    replicates = posterior_predictive(fit, draws, random_seed, name=name, model=model)
    replicates = replicates.assign_attrs(screening="warn")  # a draw may equal a fill code by chance
    estimate = covariogram(data.source, **binning)
    simulated = xr.concat([covariogram(one, **binning)[quantity] for one in replicates], "draw")
    ax = plot_covariogram(estimate, quantity, ax=ax, linestyle="none", markersize=4)
    lines = ax.lines[-estimate.sizes["lag"] :]
    for dots, values in zip(lines, simulated.transpose("lag", ...).values, strict=True):
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
        colour = dots.get_color()
        ax.fill_between(estimate["distance"], low, high, color=colour, alpha=0.18, linewidth=0)
        ax.plot(estimate["distance"], median, color=colour, linewidth=1.2)
    ax.set_title("data (dots) and model (lines, with 90% bands)", fontsize="medium")
    return ax
