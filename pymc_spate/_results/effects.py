"""How the trend changes along one variable."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import log_expit

from .._core.jit import Array, Mask
from .._data.covariates import is_text
from .._data.formulas import categories
from .._model.likelihoods.tempered import bent
from .._model.shifts import GroupEffects
from .._model.specification import Specification

_POINTS, _SAMPLE = 200, 2000  # along a range, and of the data's values to average over


class Effect(NamedTuple):
    """Draws, shape (draw, n), ``at`` n levels or points. ``seen`` has the data's own, if points."""

    at: xr.DataArray
    draws: Array
    seen: xr.DataArray | None = None


def effect_of(spec: Specification, thetas: Array, name: str, among: Mask | None = None) -> Effect:
    """Return a variable's effect for each row of parameters, as `plots.plot_effect` defines it.

    The variables range over their values ``among`` some places: by default, those that are seen.
    """
    effect = _on_latent(spec, thetas, name, among)
    if spec.link_centre is None:
        return effect
    return effect._replace(draws=bent(effect.draws, thetas[:, [spec.slots["bend"]]])[0])


def _on_latent(spec: Specification, thetas: Array, name: str, among: Mask | None) -> Effect:
    formula, data = spec.terms.formula, spec.observations.on_map
    groups = {own.group: own for own in spec.shifts if isinstance(own, GroupEffects)}
    values, names = spec.variables, spec.trend.columns
    if formula is not None:
        values = dict(spec.terms.inputs(values, data.times, data.seen.shape))
        read = formula.syntax.reads(sum(formula.syntax.terms, ()))
        names = [own for own in values if own in read]
    group = re.sub(r"^\(\s*1\s*\|\s*(.*?)\s*\)$", r"\1", str(name))
    if group in groups and name not in names:
        own = groups[group]
        return Effect(xr.DataArray(own.levels, name=group), thetas[:, spec.slots[own.name]])
    if name not in names:
        raise ValueError(f"name is {name!r}, but the fit has effects of {[*names, *groups]}.")
    values = {key: own[data.seen if among is None else among] for key, own in values.items()}
    levelled, seen = spec.terms.levelled(spec.covariates), values[name]
    levelled |= formula.syntax.levelled if formula else set()
    typical = {key: _typical(own, key in levelled) for key, own in values.items()}

    def columns(along: NDArray[Any]) -> Array:
        held = {key: own.repeat(len(along)) for key, own in typical.items()} | {name: along}
        times, nowhere = held.get(data.labels.time, along), np.zeros(len(along), bool)
        return spec.terms.design(held, times, nowhere, nowhere, str)

    average = np.nanmean(columns(np.sort(seen)[_spaced(len(seen), _SAMPLE)]), axis=1, keepdims=True)
    beta, is_time = thetas[:, spec.slots["beta"]], formula is not None and name == formula.time
    if (is_text(seen) and not is_time) or (formula and name in formula.syntax.in_factors):
        distinct = pd.unique(seen)
        levels = categories(distinct)
        known = formula and formula.levels.get(f"C({name})", formula.levels.get(name))
        levels = levels.set_categories(known or levels.categories)
        draws = beta @ (columns(distinct[np.argsort(levels.codes)]) - average)
        return Effect(xr.DataArray([*levels.categories], name=name), draws)
    along = np.unique(seen)
    if seen.dtype.kind in "iuf" and not (formula and formula.levels.keys() & _keys(formula, name)):
        along = np.linspace(along[0], along[-1], _POINTS)
    along = along[_spaced(len(along), 10 * _POINTS)]
    attrs = (data.source[name] if is_time else spec.covariates[name]).attrs
    at, marks = (xr.DataArray(own, name=name, attrs=attrs) for own in (along, np.unique(seen)))
    return Effect(at, beta @ (columns(along) - average), marks)


def effect_on_product(specs: list[Specification], thetas: list[Array], name: str) -> Effect:
    """Return the effect on the logarithm of the mean, given the two parts of a hurdle."""
    (presence, amount), seen = specs, specs[0].observations.seen
    odds, size = (effect_of(*own, name, seen) for own in zip(specs, thetas, strict=True))
    draws = size.draws
    if not odds.at.equals(size.at):  # some levels of a group have only zeros
        known = pd.Index(size.at.values).get_indexer(odds.at.values)
        sd = thetas[1][:, [amount.slots[f"sd_{size.at.name}"]]]
        new = sd * np.random.default_rng(0).standard_normal(odds.draws.shape)
        draws = np.where(known < 0, new, draws[:, known])
    average = presence.design[:, seen].mean(axis=1)
    usual = np.array([[presence.trend.mean(presence.named(own), average)] for own in thetas[0]])
    return odds._replace(draws=draws + log_expit(usual + odds.draws) - log_expit(usual))


def _keys(formula: Any, name: str) -> set[str]:
    """Return the factors of a formula that read a variable."""
    return {key for key, own in formula.syntax.factors.items() if name in own.variables}


def _spaced(count: int, most: int) -> NDArray[Any]:
    """Return at most so many positions, evenly spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _typical(values: NDArray[Any], is_level: bool) -> NDArray[Any]:
    """Return the commonest or else the middle one of some values, shape (1,)."""
    if is_level:
        which = pd.factorize(values)[0]
        return values[which == np.bincount(which).argmax()][:1]
    return np.sort(values)[[len(values) // 2]]
