"""How the linear predictor changes along one variable."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_expit

from .._core.jit import Array, Indices, Mask
from .._data.aliases import Column
from .._data.covariates import is_text
from .._data.formulas import Formula, categories
from .._model.likelihoods.tempered import bent
from .._model.specification import Specification
from .model_posterior import FitPosterior, ModelPosterior

_POINTS, _SAMPLE = 200, 2000  # along a range, and of the data's values to average over


class Effect(NamedTuple):
    """Draws, shape (draw, n), ``at`` n levels or points. ``seen`` has the data's points."""

    at: xr.DataArray
    draws: Array
    seen: xr.DataArray | None = None


def effect_of(posterior: FitPosterior, name: str) -> Effect:
    """Return a variable's effect at each draw, as `plots.plot_effect` defines it."""
    seen = posterior.data.seen
    effects = [_in_set(one, name, seen) for one in posterior.model_sets]
    return effects[0] if len(effects) == 1 else _on_product(posterior, *effects)


def _in_set(posterior: ModelPosterior, name: str, among: Mask) -> Effect:
    """Return the effect in one observation set, over the values ``among`` some places."""
    spec, thetas = posterior.model.spec, posterior.thetas
    effect = _on_latent(spec, thetas, name, among)
    if spec.observed.link_centre is None:
        return effect
    return effect._replace(draws=bent(effect.draws, thetas[:, [spec.slots["bend"]]])[0])


def _on_latent(spec: Specification, thetas: Array, name: str, among: Mask) -> Effect:
    predictors, data = spec.observed.predictors, spec.observations.on_map
    formula, values, names = predictors.formula, spec.observed.variables, predictors.columns
    if formula is not None:
        values = dict(predictors.inputs(values, data.times, data.seen.shape))
        read = formula.syntax.reads(sum(formula.syntax.terms, ()))
        names = [variable for variable in values if variable in read]

    groups = {term.group: term for term in spec.random_effects}
    group = re.sub(r"^\(\s*1\s*\|\s*(.*?)\s*\)$", r"\1", str(name))
    if group in groups and name not in names:
        term = groups[group]
        return Effect(xr.DataArray(term.levels, name=group), thetas[:, spec.slots[term.name]])
    if name not in names:
        raise ValueError(f"name is {name!r}, but the fit has effects of {[*names, *groups]}.")

    values = {key: column[among] for key, column in values.items()}
    seen, categorical = values[name], predictors.categorical
    categorical |= formula.syntax.levelled if formula else set()
    typical = {key: _typical(column, key in categorical) for key, column in values.items()}

    def columns(along: Column) -> Array:
        held = {key: value.repeat(len(along)) for key, value in typical.items()} | {name: along}
        times, nowhere = held.get(data.labels.time, along), np.zeros(len(along), bool)
        return predictors.design(held, times, nowhere, nowhere, str)

    average = np.nanmean(columns(np.sort(seen)[_spaced(len(seen), _SAMPLE)]), axis=1, keepdims=True)
    beta = thetas[:, spec.slots["beta"]]
    is_time = formula is not None and name == formula.time
    if (is_text(seen) and not is_time) or (formula and name in formula.syntax.in_factors):
        distinct = pd.unique(seen)
        levels = categories(distinct)
        known = formula.levels.get(f"C({name})", formula.levels.get(name)) if formula else None
        levels = levels.set_categories(known or levels.categories)
        draws = beta @ (columns(distinct[np.argsort(levels.codes)]) - average)
        return Effect(xr.DataArray([*levels.categories], name=name), draws)

    along = np.unique(seen)
    if seen.dtype.kind in "iuf" and not (formula and _has_levels(formula, name)):
        along = np.linspace(along[0], along[-1], _POINTS)
    along = along[_spaced(len(along), 10 * _POINTS)]
    attrs = (data.source[name] if is_time else predictors.covariates[name]).attrs
    at, marks = (xr.DataArray(x, name=name, attrs=attrs) for x in (along, np.unique(seen)))
    return Effect(at, beta @ (columns(along) - average), marks)


def _on_product(posterior: FitPosterior, odds: Effect, size: Effect) -> Effect:
    """Return the effect on the logarithm of a hurdle's mean, given those on its two sets."""
    presence, amount = posterior.model_sets
    draws = size.draws
    if not odds.at.equals(size.at):  # some levels of a group have only zeros
        known = pd.Index(size.at.values).get_indexer(odds.at.values)
        sd = amount.thetas[:, [amount.model.spec.slots[f"sd_{size.at.name}"]]]
        new = sd * np.random.default_rng(0).standard_normal(odds.draws.shape)
        draws = np.where(known < 0, new, draws[:, known])
    spec = presence.model.spec
    average = spec.observed.columns[:, spec.observations.seen].mean(axis=1)
    mean = spec.observed.fixed_effects.mean
    usual = np.array([[mean(spec.named(theta), average)] for theta in presence.thetas])
    return odds._replace(draws=draws + log_expit(usual + odds.draws) - log_expit(usual))


def _has_levels(formula: Formula, name: str) -> bool:
    """Say whether a formula reads a variable in any categorical factor."""
    factors = formula.syntax.factors.items()
    return any(name in factor.variables for key, factor in factors if key in formula.levels)


def _spaced(count: int, most: int) -> Indices:
    """Return at most so many positions, evenly spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _typical(values: Column, is_level: bool) -> Column:
    """Return the commonest or else the middle one of some values, shape (1,)."""
    if is_level:
        which = pd.factorize(values)[0]
        return values[which == np.bincount(which).argmax()][:1]
    return np.sort(values)[[len(values) // 2]]
