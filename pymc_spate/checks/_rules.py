"""The simple rules that validation sets beside the model."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._core.jit import Array, Indices, Mask
from .._data.observations import Observations


def whole_steps(data: Observations) -> Indices:
    """Number the entries along the first axis by their time; rows, by their frame."""
    if not data.labels.rows:
        return data.frame
    return np.unique(data.clock.frames, return_inverse=True)[1][data.frame]


def latest(data: Observations, known: Mask, wanted: Mask) -> Array:
    """Return each place's latest known value, for some entries along the first axis.

    A row at a place with no such value takes that of the nearest row of the last known step.
    """
    if not data.labels.rows:
        last = _carried(data.values[known])[-1]
        return np.broadcast_to(last, (int(wanted.sum()), *last.shape))
    usable = known & data.seen
    steps = whole_steps(data)
    order = np.flatnonzero(usable)[np.argsort(data.frame[usable], kind="stable")]
    by_site = pd.Series(data.values[order]).groupby(data.site[order]).last()
    same_site = by_site.reindex(data.site[wanted])
    others = _nearest(data, data.values, usable & (steps == steps[usable].max(initial=0)), wanted)
    return np.where(same_site.isna(), others, same_site)


def earlier(data: Observations) -> Array:
    """Return each value's latest predecessor at its own station, or NaN."""
    if not data.labels.rows:
        return np.vstack([np.full_like(data.values[:1], np.nan), _carried(data.values)[:-1]])
    means = pd.Series(data.values).groupby([data.site, data.frame]).mean()
    before = means.groupby(level=0).ffill().groupby(level=0).shift()
    return before.reindex(pd.MultiIndex.from_arrays([data.site, data.frame])).to_numpy()


def nearest(data: Observations, held: Mask) -> Array:
    """Return, for held stations or rows, the value of the nearest other one at the time."""
    if not data.labels.rows:
        return np.array([_nearest(data, one, ~np.isnan(one) & ~held, held) for one in data.values])
    steps = whole_steps(data)
    result = np.full(len(held), np.nan)
    for step in np.unique(steps[held]):
        now = steps == step
        result[now & held] = _nearest(data, data.values, now & data.seen & ~held, now & held)
    return result[held]


def _carried(values: Array) -> Array:
    """Carry each place's values forward through its gaps."""
    return pd.DataFrame(values.reshape(len(values), -1)).ffill().to_numpy().reshape(values.shape)


def _nearest(data: Observations, values: Array, usable: Mask, wanted: Mask) -> Array:
    if not usable.any():
        return np.full(wanted.sum(), np.nan)
    places = np.column_stack([data.x, data.y])
    return values[usable][KDTree(places[usable]).query(places[wanted])[1]]
