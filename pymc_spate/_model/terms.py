"""What each variable is for: a slope, a part of a formula, the offset or the trials."""

import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.jit import Array, Mask
from .._data.covariates import LEVELS, Covariates, at_data, collect, is_missing, is_text, timeless
from .._data.formulas import Formula, Syntax, Variables, Where, learn, parse
from .._data.observations import Observations, name_first
from .likelihoods import FAMILIES


@dataclass(frozen=True, eq=False)
class Terms:
    """``offset`` and ``trials`` name variables. With no ``formula``, each other one has a slope."""

    offset: str | None = None
    trials: str | None = None
    formula: Formula | None = None

    def columns(self, covariates: Covariates) -> list[str]:
        """Return the label of each coefficient."""
        if self.formula is not None:
            return self.formula.columns
        return [name for name in covariates if name not in (self.offset, self.trials)]

    def of_mean(self, covariates: Covariates) -> list[str]:
        """Name the variables that the mean needs."""
        used = (self.offset, *(self.formula.syntax.variables if self.formula else ()))
        return [name for name in covariates if name != self.trials or name in used]

    def levelled(self, covariates: Covariates) -> set[str]:
        """Name the variables that are categories, whether text or numbers."""
        marked = self.formula.syntax.levelled if self.formula else set()
        return {name for name, own in covariates.items() if name in marked or is_text(own)}

    def measured(self, covariates: Covariates) -> list[str]:
        """Name the variables that are measurements, among which a fill code would stand out."""
        return [name for name in self.of_mean(covariates) if name not in self.levelled(covariates)]

    def inputs(self, values: Variables, times: NDArray[Any], shape: tuple[int, ...]) -> Variables:
        """Return what the formula reads. ``times`` runs along the first axis."""
        assert self.formula is not None
        every = np.broadcast_to(times.reshape(-1, *[1] * (len(shape) - 1)), shape)
        known = {**values, self.formula.time: every}
        return {name: known[name] for name in self.formula.syntax.variables}

    def design(
        self, values: Variables, times: NDArray[Any], needed: Mask, strict: Mask, where: Where
    ) -> Array:
        """Return what the coefficients multiply, shape (p, *needed.shape); see `Formula.design`."""
        if self.formula is not None:
            inputs = self.inputs(values, times, needed.shape)
            return self.formula.design(inputs, needed, strict, where)
        columns = [values[name] for name in self.columns(dict(values))]
        return np.array(columns, float).reshape(-1, *needed.shape)

    def called(self, name: str) -> str:
        """Return the words for a variable in a message."""
        if name in (self.offset, self.trials):
            role = "offset" if name == self.offset else "trials"
            return role if name == role else f"{role}={name!r}"
        return f"covariates[{name!r}]" if self.formula is None else f"The formula's {name!r}"

    def check(self, values: Variables, data: Observations) -> None:
        """Refuse variables that are missing where the data is seen."""
        for name, own in values.items():
            if (lost := is_missing(own) & data.seen).any():
                raise ValueError(
                    f"{self.called(name)} is missing at {lost.sum()} places where the data is "
                    f"seen: {name_first(lost, data.ordered)}. Fill it in, or mask the data there "
                    "with data.where(covariate.notnull())."
                    + " The logarithm of no effort is missing too."
                    * (name == self.offset)
                )

    def check_trials(self, trials: Array, where: Where) -> None:
        """Refuse what cannot be a number of trials."""
        with np.errstate(invalid="ignore"):
            wrong = (trials < 0) | (trials % 1 > 0)
        if wrong.any():
            raise ValueError(
                f"{self.called(str(self.trials))} is {trials[wrong][0]:g} {where(wrong)}. Give the "
                "number of trials: a whole number that is not negative."
            )

    def taught(self, covariates: Covariates, data: Observations, intercept: bool) -> "Terms":
        """Return the terms with their formula's knots, centres and levels taken from some data."""
        if self.formula is None or not data.seen.any():
            return self
        self.check(values := at_data(covariates, data, data.times), data)
        syntax = replace(self.formula.syntax, intercept=intercept)
        blank, shape = Formula(syntax, data.labels.time, data.clock.times[0]), data.seen.shape
        orders = {name: json.loads(own.attrs.get(LEVELS, "[]")) for name, own in covariates.items()}
        inputs, where = (
            self.inputs(values, data.times, shape),
            partial(name_first, like=data.ordered),
        )
        return replace(self, formula=learn(blank, inputs, data.seen, orders, where))


def read_terms(
    data: Observations, family: str, covariates: Any, formula: Any, offset: Any, trials: Any
) -> tuple[Covariates, Terms]:
    """Return every variable that the arguments of `fit` call for, and what each is for."""
    if isinstance(covariates, str) and "~" in covariates:
        raise ValueError(f"covariates is a formula. Pass it as formula={covariates!r}.")
    blank = None if formula is None else Formula(parse(formula), data.labels.time, None)
    named = collect(covariates, data, text=formula is not None)
    if trials is not None and not FAMILIES[family].has_trials:
        raise ValueError(
            f"trials goes with family='binomial', not {family!r}. For effort or exposure, pass its "
            "logarithm as offset=."
        )
    roles = {"offset": offset, "trials": trials}
    names = {role: _add(named, role, own, data) for role, own in roles.items() if own is not None}
    if blank is not None:
        named = _for_formula(blank.syntax, named, [*names.values()], data)
    if len(data.clock.times) > 1:
        named = {name: timeless(own, data.labels.time) for name, own in named.items()}
    return named, Terms(names.get("offset"), names.get("trials"), blank)


def _for_formula(
    syntax: Syntax, named: Covariates, others: list[str], data: Observations
) -> Covariates:
    """Return the formula's variables and the ``others``. The time is known without being one."""
    own, time = data.source.name, data.labels.time
    if syntax.response and syntax.response != str(own):
        raise ValueError(
            f"formula has {syntax.response!r} before its ~, but the data is named {own!r}. Begin "
            "with the ~. To model a function of the data, pass that as the data."
        )
    if unused := [name for name in named if name not in (*syntax.variables, *others)]:
        raise ValueError(
            f"covariates has {unused}, which the formula does not use. Add them to the formula, or "
            "drop them from covariates: the data's own coordinates need not be named there."
        )
    wanted = [name for name in dict.fromkeys([*syntax.variables, *others]) if name != time]
    own_ones = {name: _coordinate(data, name, "formula") for name in wanted if name not in named}
    named = named | collect(own_ones, data, text=True)
    return {name: named[name] for name in dict.fromkeys([*wanted, *others])}


def _add(named: Covariates, role: str, given: Any, data: Observations) -> str:
    """Put the offset or the trials among the variables, and return the name that it has there."""
    name = given if isinstance(given, str) else role
    if not isinstance(given, str) and name in named:
        raise ValueError(f"covariates has {name!r}, which is the name for {role}=. Rename it.")
    if name not in named:
        own = _coordinate(data, name, role) if isinstance(given, str) else given
        try:
            named |= collect({name: own}, data, text=True)
        except ValueError as error:
            raise ValueError(str(error).replace(f"covariates[{name!r}]", role)) from None
    if is_text(named[name]):
        raise ValueError(f"{role} must hold numbers, but {name!r} is text.")
    return name


def _coordinate(data: Observations, name: str, argument: str) -> Any:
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
