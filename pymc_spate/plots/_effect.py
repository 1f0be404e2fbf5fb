"""The effect of one variable on the mean."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .._core.jit import Array
from .._results.effects import Effect, effect_of
from .._results.fit import Fit, posterior_of_fit
from ._axes import DATA, MODEL, panels, time_axis

_MOST_TICKS = 30
_MOST_MARKS = 2000


def plot_effect(fit: Fit, name: str, ax: Axes | None = None) -> Axes:
    """Draw the effect of one variable: its median, and its 50% and 95% intervals.

    The effect is the change in the linear predictor from its average over the data's values.
    Other numbers are held at their median, and other categories at their commonest level. Under a
    logarithmic link it is drawn as a ratio, from the data's mean level, and otherwise as a
    difference. Marks along the bottom show where the data lies.

    With ``hurdle="separate"`` it is the effect of both parts on the mean, at a place where the
    presence has its average fixed effects and its fields are zero. For one part, pass
    ``fit.presence`` or ``fit.amount``.

    Parameters
    ----------
    fit : Fit
    name : str
        A covariate, a variable of the formula, or the ``group`` of a term ``(1 | group)``. A group
        has its random effects drawn. If another term has its variable, name the whole term.
    ax : Axes, optional
        By default a new figure is made.

    Returns
    -------
    Axes
    """
    posterior = posterior_of_fit(fit)
    spec = posterior.whole
    effect = effect_of(posterior, name)
    (ax,) = panels(ax, 1, 1, (5.5, 3.5))
    is_ratio = spec.likelihood.latent_unit == "log({})"
    quantiles = np.quantile(effect.draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    draw = _levels if effect.seen is None else _curve
    draw(ax, effect, np.exp(quantiles) if is_ratio else quantiles)
    ax.axhline(1.0 if is_ratio else 0.0, color="0.6", linewidth=0.8, zorder=0)
    label = "Effect on the data" if fit.data.name is None else f"Effect on {fit.data.name}"
    unit = "ratio" if is_ratio else spec.observed.unit("$value")
    ax.set_ylabel(f"{label} ({unit})" if unit else label, parse_math=False)
    if is_ratio:
        ax.set_yscale("log")
        _plain_ticks(ax, float(np.ptp(quantiles)))
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
    return ax


def _curve(ax: Axes, effect: Effect, quantiles: Array) -> None:
    assert effect.seen is not None
    seen = effect.seen[:: math.ceil(effect.seen.size / _MOST_MARKS)]
    x, marks = time_axis(ax, effect.at, seen)
    for i, (alpha, label) in enumerate(((0.15, "95%"), (0.3, "50%"))):
        ax.fill_between(
            x, quantiles[i], quantiles[4 - i], color=MODEL, alpha=alpha, lw=0, label=label
        )
    ax.plot(x, quantiles[2], color=MODEL, label="median")
    bottom = ax.get_xaxis_transform()
    ax.plot(marks, np.full(len(marks), 0.015), "|", color=DATA, alpha=0.25, transform=bottom)


def _levels(ax: Axes, effect: Effect, quantiles: Array) -> None:
    x = np.arange(effect.at.size)
    names = effect.at.values
    is_few = len(x) <= _MOST_TICKS
    if not is_few:
        quantiles = quantiles[:, np.argsort(quantiles[2])]
    for i, (width, label) in enumerate(((1.0, "95%"), (3.0 if is_few else 2.0, "50%"))):
        ax.vlines(x, quantiles[i], quantiles[4 - i], MODEL, linewidth=width, label=label)
    ax.plot(x, quantiles[2], "o", color=DATA, markersize=4 if is_few else 2, label="median")
    label = str(effect.at.name)
    if is_few:
        is_long = sum(map(len, names)) > 45
        ax.set_xticks(x, names, rotation=90 if is_long else 0, parse_math=False)
    else:
        ax.set_xticks([])
        label += f", {len(x)} levels in order of effect"
    ax.set_xlim(-0.6, len(x) - 0.4)
    ax.set_xlabel(label, parse_math=False)


def _plain_ticks(ax: Axes, span: float) -> None:
    """Label a logarithmic axis with plain numbers, given the logarithm of its range."""
    if span > 6:
        steps = [1]
    elif span > 2:
        steps = [1, 2, 5]
    else:
        steps = list(range(1, 10))
    ax.yaxis.set_major_locator(LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
