"""A hurdle with a field for each part. Its likelihood factorises, so it is two models."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import xarray as xr

from .._core.arguments import check_choice
from .._core.spectrum import PARAMETERS
from .._data.observations import Observations
from .choices import specify
from .specification import Specification

FAMILY, PARTS, PREFIX = "hurdle_gamma", ("presence", "amount"), "presence_"


def is_separate(hurdle: Any, family: Any) -> bool:
    """Check the argument ``hurdle``, and say whether it asks for two fields."""
    if check_choice("hurdle", hurdle, ("shared", "separate")) == "separate" and family != FAMILY:
        raise ValueError(
            f"hurdle='separate' goes with family={FAMILY!r}, not {family!r}. Pass that, or drop it."
        )
    return bool(hurdle == "separate")


def part_of(source: xr.DataArray, part: str) -> xr.DataArray:
    """Return the share of some amounts that a part is fitted to."""
    if part == "amount":
        return source.copy(data=np.where(source.values > 0, source.values, np.nan))
    present = source.copy(data=np.sign(source.values))
    present.attrs = {}
    return present


def data_of(data: Observations, part: str) -> Observations:
    """Return `part_of` some data, on the same map and clock."""
    return replace(data, source=part_of(data.source, part), ordered=part_of(data.ordered, part))


def whole_of(presence: Specification, amount: Specification) -> Specification:
    """Return what describes and checks the data of both parts. Its parameters are not theirs."""
    amounts, is_absent = amount.observations, presence.observations.source.values == 0
    data = amounts.with_values(lambda values: np.where(is_absent, 0.0, values))
    terms = replace(presence.terms, offset=amount.terms.offset)
    own: dict[str, Any] = {"covariates": amount.covariates, "terms": terms, "family_name": FAMILY}
    return replace(presence, observations=data, **own)


def about(part: str, message: Any) -> str:
    """Say which part a message is about."""
    return f"In the {part} part" + f" (prefix {PREFIX})" * (part == "presence") + f": {message}"


def specify_parts(data: Observations, *arguments: Any) -> tuple[Specification, Specification]:
    """Check the arguments of `specify`, and return the models of the presence and the amount."""
    choices = signature(specify).bind(data, *arguments).arguments
    del choices["data"]
    priors, fixed = choices["priors"], choices["fixed"]
    # With the field held, this checks only what concerns both parts.
    held = {"fixed": dict.fromkeys(PARAMETERS, 1.0), "priors": _share(priors, None)}
    whole = specify(data, **choices | held)
    offset, formula = whole.terms.offset, whole.terms.formula
    unused = None if formula and offset in formula.syntax.variables else offset
    others = {name: own for name, own in whole.covariates.items() if name != unused}

    def of(part: str, **own: Any) -> Specification:
        own |= {"priors": _share(priors, part), "fixed": _share(fixed, part)}
        with _within(part):
            return specify(data_of(whole.observations, part), **choices | own)

    presence = of("presence", family="binomial", covariates=others, offset=None, link="auto")
    amount = of("amount", family="gamma", covariates=whole.covariates, offset=offset)
    _check_levels(presence, amount)
    return presence, amount


def _share(given: Any, part: str | None) -> Any:
    """Return a part's entries of ``priors`` or ``fixed``, under its own names."""
    if not isinstance(given, Mapping):
        return given
    return {
        str(name).removeprefix(PREFIX): value
        for name, value in given.items()
        if part == ("presence" if str(name).startswith(PREFIX) else "amount")
    }


@contextmanager
def _within(part: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"family={FAMILY!r} has two parts. {about(part, error)}") from None


def _check_levels(presence: Specification, amount: Specification) -> None:
    """Refuse a factor with a level that the amounts never see."""
    every, some = presence.terms.formula, amount.terms.formula
    for key, levels in every.levels.items() if every else ():
        if some and (empty := [level for level in levels if level not in some.levels[key]]):
            raise ValueError(
                f"formula has {key}, whose level {empty[0]!r} has only zeros, so nothing sets its "
                "amount. Merge levels, use a term (1 | group) in its place, or use hurdle='shared'."
            )
