"""The variables of the linear predictor, and what each is for."""

import json
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import xarray as xr

from .._core.jit import Array, Mask
from .._data.covariates import LEVELS, Covariates, at_data, collect, is_missing, is_text, timeless
from .._data.formulas import Formula, Syntax, Variables, Where, learn, parse
from .._data.observations import Observations, name_first
from .._data.times.clock import Times
from .likelihoods import FAMILIES
from .options import ModelOptions


@dataclass(frozen=True, eq=False)
class Predictors:
    """``offset`` and ``trials`` name covariates. With no ``formula``, all others have slopes."""

    covariates: Covariates = field(default_factory=dict)  # every variable, as it was given
    intercept: bool = True
    formula: Formula | None = None
    offset: str | None = None
    trials: str | None = None

    @property
    def columns(self) -> list[str]:
        """The label of each fixed effect but the intercept."""
        if self.formula is not None:
            return self.formula.columns
        return [name for name in self.covariates if name not in (self.offset, self.trials)]

    @property
    def of_mean(self) -> list[str]:
        """The variables that the mean needs."""
        used = (self.offset, *(self.formula.syntax.variables if self.formula else ()))
        return [name for name in self.covariates if name != self.trials or name in used]

    @property
    def categorical(self) -> set[str]:
        """The variables that are categories, whether text or numbers."""
        marked = self.formula.syntax.levelled if self.formula else set()
        return {name for name, array in self.covariates.items() if name in marked or is_text(array)}

    @property
    def measured(self) -> list[str]:
        """The variables that are measurements, among which a fill code would stand out."""
        return [name for name in self.of_mean if name not in self.categorical]

    def inputs(self, values: Variables, times: Times, shape: tuple[int, ...]) -> Variables:
        """Return what the formula reads. ``times`` runs along the first axis."""
        assert self.formula is not None
        everywhere = np.broadcast_to(times.reshape(-1, *[1] * (len(shape) - 1)), shape)
        known = {**values, self.formula.time: everywhere}
        return {name: known[name] for name in self.formula.syntax.variables}

    def design(
        self, values: Variables, times: Times, needed: Mask, strict: Mask, where: Where
    ) -> Array:
        """Return the fixed effects' columns, shape (p, *needed.shape); see `Formula.design`."""
        if self.formula is not None:
            inputs = self.inputs(values, times, needed.shape)
            return self.formula.design(inputs, needed, strict, where)
        return np.array([values[name] for name in self.columns], float).reshape(-1, *needed.shape)

    def called(self, name: str) -> str:
        """Return the words for a variable in a message."""
        if name in (self.offset, self.trials):
            role = "offset" if name == self.offset else "trials"
            return role if name == role else f"{role}={name!r}"
        return f"covariates[{name!r}]" if self.formula is None else f"The formula's {name!r}"

    def check(self, values: Variables, data: Observations) -> None:
        """Refuse variables that are missing where the data is seen."""
        for name, variable in values.items():
            lost = is_missing(variable) & data.seen
            if not lost.any():
                continue
            message = (
                f"{self.called(name)} is missing at {lost.sum()} places where the data is seen: "
                f"{name_first(lost, data.ordered)}. Fill it in, or mask the data there with "
                "data.where(covariate.notnull())."
            )
            if name == self.offset:
                message += " The logarithm of no effort is missing too."
            raise ValueError(message)

    def check_trials(self, trials: Array, where: Where) -> None:
        """Refuse what cannot be a number of trials."""
        with np.errstate(invalid="ignore"):
            wrong = (trials < 0) | (trials % 1 > 0)
        if wrong.any():
            raise ValueError(
                f"{self.called(str(self.trials))} is {trials[wrong][0]:g} {where(wrong)}. Give the "
                "number of trials: a whole number that is not negative."
            )

    def fitted_to(self, data: Observations) -> "Predictors":
        """Return the predictors with the formula's knots, centres and levels taken from data."""
        if self.formula is None or not data.seen.any():
            return self
        values = at_data(self.covariates, data, data.times)
        self.check(values, data)
        syntax = replace(self.formula.syntax, intercept=self.intercept)
        blank = Formula(syntax, data.labels.time, data.clock.times[0])
        level_orders = {
            name: json.loads(array.attrs.get(LEVELS, "[]"))
            for name, array in self.covariates.items()
        }
        inputs = self.inputs(values, data.times, data.seen.shape)
        where = partial(name_first, like=data.ordered)
        return replace(self, formula=learn(blank, inputs, data.seen, level_orders, where))


def read_predictors(data: Observations, options: ModelOptions) -> Predictors:
    """Return every variable that the arguments of `fit` call for, and what each is for."""
    if isinstance(options.covariates, str) and "~" in options.covariates:
        raise ValueError(f"covariates is a formula. Pass it as formula={options.covariates!r}.")
    if not isinstance(options.intercept, bool | np.bool_):
        raise ValueError("intercept must be True or False. To set it, use fixed={'intercept': x}.")
    intercept, formula = bool(options.intercept), None
    if options.formula is not None:
        formula = Formula(parse(options.formula), data.labels.time, None)
        intercept = intercept and formula.syntax.intercept
    covariates = collect(options.covariates, data, text=formula is not None)
    if options.trials is not None and not FAMILIES[options.family].has_trials:
        raise ValueError(
            f"trials goes with family='binomial', not {options.family!r}. For effort or exposure, "
            "pass its logarithm as offset=."
        )
    names = {}
    for role, given in (("offset", options.offset), ("trials", options.trials)):
        if given is not None:
            names[role] = _add(covariates, role, given, data)
    if formula is not None:
        covariates = _for_formula(formula.syntax, covariates, [*names.values()], data)
    if len(data.clock.times) > 1:
        covariates = {name: timeless(array, data.labels.time) for name, array in covariates.items()}
    return Predictors(covariates, intercept, formula, names.get("offset"), names.get("trials"))


def _for_formula(
    syntax: Syntax, covariates: Covariates, others: list[str], data: Observations
) -> Covariates:
    """Return the formula's variables and the ``others``. The time is known without being one."""
    response, time = data.source.name, data.labels.time
    if syntax.response and syntax.response != str(response):
        raise ValueError(
            f"formula has {syntax.response!r} before its ~, but the data is named {response!r}. "
            "Begin with the ~. To model a function of the data, pass that as the data."
        )
    if unused := [name for name in covariates if name not in (*syntax.variables, *others)]:
        raise ValueError(
            f"covariates has {unused}, which the formula does not use. Add them to the formula, or "
            "drop them from covariates: the data's own coordinates need not be named there."
        )
    wanted = [name for name in dict.fromkeys([*syntax.variables, *others]) if name != time]
    coordinates = {
        name: _coordinate(data, name, "formula") for name in wanted if name not in covariates
    }
    covariates = covariates | collect(coordinates, data, text=True)
    return {name: covariates[name] for name in dict.fromkeys([*wanted, *others])}


def _add(covariates: Covariates, role: str, given: object, data: Observations) -> str:
    """Put the offset or the trials among the variables, and return the name that it has there."""
    name = given if isinstance(given, str) else role
    if not isinstance(given, str) and name in covariates:
        raise ValueError(f"covariates has {name!r}, which is the name for {role}=. Rename it.")
    if name not in covariates:
        values = _coordinate(data, name, role) if isinstance(given, str) else given
        try:
            covariates |= collect({name: values}, data, text=True)
        except ValueError as error:
            raise ValueError(str(error).replace(f"covariates[{name!r}]", role)) from None
    if is_text(covariates[name]):
        raise ValueError(f"{role} must hold numbers, but {name!r} is text.")
    return name


def _coordinate(data: Observations, name: str, argument: str) -> xr.DataArray:
    """Return the coordinate that an argument names, or say how to bring it along."""
    if name in data.source.coords:
        return data.source[name]
    fix = f"Add it with data.assign_coords, or pass it as covariates={{{name!r}: array}}."
    if data.labels.rows:
        fix = f"Bring the column along: from_points(..., covariates=[..., {name!r}])."
    if "(" in name:
        fix = f"Compute that as a column, and name the column. {fix.replace(repr(name), 'name')}"
    raise ValueError(
        f"{argument} names {name!r}, but the data has only {[*map(str, data.source.coords)]}. {fix}"
    )
