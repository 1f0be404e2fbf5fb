"""A model's observation sets. Most data is one set, and a hurdle with a field for each part is two.

The presence is binomial, and the positive amounts are gamma. They share no term, so the posterior
is the product of theirs, and so is a prediction.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np
import xarray as xr

from .._core.arguments import check_choice
from .._core.jit import Array
from .._core.spectrum import PARAMETERS
from .._data.observations import Observations
from .observation_set import ObservationSet
from .options import ModelOptions
from .priors import PriorChoice
from .specification import Specification
from .specify import specify

FAMILY = "hurdle_gamma"
PREFIXES = {"presence": "presence_", "amount": ""}  # of each set's parameters

_T = TypeVar("_T")


def specify_sets(data: Observations, options: ModelOptions) -> tuple[Specification, ...]:
    """Check the data and the options, and return the model of each observation set."""
    if check_choice("hurdle", options.hurdle, ("shared", "separate")) == "shared":
        return (specify(data, options),)
    if options.family != FAMILY:
        raise ValueError(
            f"hurdle='separate' goes with family={FAMILY!r}, not {options.family!r}. Pass that, or "
            "drop it."
        )
    # With the field held, this checks only what concerns both sets.
    held = dict.fromkeys(PARAMETERS, 1.0)
    whole = specify(data, replace(options, fixed=held, priors=PriorChoice(options.priors.base)))
    predictors = whole.observed.predictors
    covariates, offset = predictors.covariates, predictors.offset
    is_in_formula = predictors.formula is not None and offset in predictors.formula.syntax.variables
    less_offset = {name: x for name, x in covariates.items() if is_in_formula or name != offset}
    presence = _specify_set(
        "presence",
        whole.observations,
        replace(options, family="binomial", covariates=less_offset, offset=None, link="auto"),
    )
    amount = _specify_set(
        "amount",
        whole.observations,
        replace(options, family="gamma", covariates=covariates, offset=offset),
    )
    _check_levels(presence.observed, amount.observed)
    return presence, amount


def _specify_set(name: str, data: Observations, options: ModelOptions) -> Specification:
    priors = options.priors._replace(user=_share(options.priors.user, name))
    fixed = _share(options.fixed, name) if isinstance(options.fixed, Mapping) else options.fixed
    with _within(name):
        spec = specify(data_of(data, name), replace(options, priors=priors, fixed=fixed))
    return replace(spec, observed=replace(spec.observed, name=name, prefix=PREFIXES[name]))


def _share(given: Mapping[str, _T], name: str) -> dict[str, _T]:
    """Return one set's entries of ``priors`` or ``fixed``, without their prefix."""
    prefix = PREFIXES["presence"]
    return {
        str(key).removeprefix(prefix): value
        for key, value in given.items()
        if str(key).startswith(prefix) == (name == "presence")
    }


def about(name: str, message: object) -> str:
    """Say which set a message is about, if it has a name."""
    if not name:
        return str(message)
    prefix = f" (prefix {PREFIXES[name]})" if PREFIXES[name] else ""
    return f"In the {name} part{prefix}: {message}"


@contextmanager
def _within(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"family={FAMILY!r} has two parts. {about(name, error)}") from None


def _check_levels(presence: ObservationSet, amount: ObservationSet) -> None:
    """Refuse a factor with a level that the amounts never see."""
    everywhere, where_positive = presence.predictors.formula, amount.predictors.formula
    if everywhere is None or where_positive is None:
        return
    for factor, levels in everywhere.levels.items():
        if empty := [level for level in levels if level not in where_positive.levels[factor]]:
            raise ValueError(
                f"formula has {factor}, whose level {empty[0]!r} has only zeros, so nothing sets "
                "its amount. Merge levels, use a term (1 | group) in its place, or use "
                "hurdle='shared'."
            )


def values_of(source: xr.DataArray, name: str) -> xr.DataArray:
    """Return the values that a set of some name takes from the whole data."""
    if name == "presence":
        present = source.copy(data=np.sign(source.values))
        present.attrs = {}
        return present
    if name == "amount":
        return source.copy(data=np.where(source.values > 0, source.values, np.nan))
    return source


def data_of(data: Observations, name: str) -> Observations:
    """Return `values_of` some data, on the same map and clock."""
    source, ordered = values_of(data.source, name), values_of(data.ordered, name)
    unit = "" if name == "presence" else data.value_unit
    return replace(data, source=source, ordered=ordered, value_unit=unit)


def whole_of(specs: Sequence[Specification]) -> Specification:
    """Return what describes and checks the data of all the sets. Its parameters are not theirs."""
    if len(specs) == 1:
        return specs[0]
    presence, amount = (spec.observed for spec in specs)
    is_absent = presence.data.source.values == 0
    data = amount.data.with_values(lambda values: np.where(is_absent, 0.0, values))
    predictors = replace(
        presence.predictors,
        covariates=amount.predictors.covariates,
        offset=amount.predictors.offset,
    )
    return replace(specs[0], observed=ObservationSet(data, FAMILY, predictors))


def set_of(whole: Specification, spec: Specification) -> Specification:
    """Return one set's model of the data and the covariates that `whole_of` has been given."""
    observed = spec.observed
    if not observed.name:
        return whole
    covariates = {
        n: whole.observed.predictors.covariates[n] for n in observed.predictors.covariates
    }
    predictors = replace(observed.predictors, covariates=covariates)
    data = data_of(whole.observations, observed.name)
    return replace(spec, observed=replace(observed, data=data, predictors=predictors))


def covariate_ranges(specs: Sequence[Specification]) -> dict[str, tuple[Array, Array]]:
    """Return each measured covariate's range over all the data, and over the positive values.

    Between the two, nothing was caught and the amount's fixed effects are pure extrapolation. So a
    covariate is held at the end of the second range, and the presence alone says how little there
    is.
    """
    presence, amount = (spec.observed for spec in specs)
    ranges = {}
    for name in set(amount.predictors.measured) - {amount.predictors.offset}:
        values = amount.variables[name]
        whole, positive = values[presence.data.seen], values[amount.data.seen]
        ranges[name] = np.quantile(whole, [0, 1]), np.quantile(positive, [0, 1])
    return ranges
