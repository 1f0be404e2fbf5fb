"""The user's choices for the default model, checked before any work starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arguments import check_choice, check_process, check_value
from .._core.jit import Array
from .._data.domain import check_padding
from .custom import as_custom
from .priors import NAMES, CustomPrior


@dataclass(frozen=True)
class Settings:
    """What defines the model, besides the data. ``fixed`` includes what the others imply."""

    family: str
    intercept: bool
    padding: float | str
    base: str
    custom: dict[str, CustomPrior]
    fixed: dict[str, Array]
    nu: float
    n_modes: int | None
    init: str


def make_settings(
    covariates: list[str],
    still: list[str],
    intercept: bool,
    family: str,
    padding: float | str,
    priors: Any,
    fixed: Mapping[str, Any] | None,
    nu: float,
    n_modes: int | None,
    init: str,
) -> Settings:
    """Check the arguments of `fit`. ``still`` names the drift along any axis of a single cell."""
    check_choice("family", family, ("normal", "tobit"))
    check_process(nu, n_modes, init)
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError("intercept must be True or False. To set it, use fixed={'intercept': x}.")
    if not (isinstance(padding, str) and padding == "auto"):
        check_padding(padding)
        padding = float(padding)
    absent = {"lam": family != "tobit", "intercept": not intercept, "beta": not covariates}
    known = [name for name in (*NAMES, "beta") if not absent.get(name)]
    base, given = _split_priors(priors)
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError("fixed must be a dict from names to values, such as {'rho1': 0}.")
    for where, names in (("priors", given), ("fixed", fixed or {})):
        unknown = [name for name in names if name not in known]
        if unknown:
            raise ValueError(f"{where} has unknown names {unknown}. This model has {known}.")
    values = {}
    for name, value in (fixed or {}).items():
        if name in given:
            raise ValueError(f"{name!r} is in both priors and fixed. Remove it from one.")
        if name == "beta" and isinstance(value, Mapping):
            if set(value) != set(covariates):
                raise ValueError(f"fixed['beta'] must give a value for each of {covariates}.")
            value = [value[covariate] for covariate in covariates]
        values[name] = check_value("fixed", name, value, len(covariates) if name == "beta" else 1)
    if init == "stationary" and values.get("zeta") == 0:
        raise ValueError("fixed['zeta'] = 0 has no stationary state. Use init='innovation'.")
    # Parameters that the model lacks, or that cannot affect it, are held at neutral values.
    implied = {"lam": 1.0} if absent["lam"] else {}
    implied |= {"intercept": 0.0} if absent["intercept"] else {}
    implied |= dict.fromkeys(still, 0.0)
    if still or values.get("rho1") == 0:
        implied |= {"gamma": 1.0, "alpha": 0.0}
    elif values.get("gamma") == 1:
        implied |= {"alpha": 0.0}
    values = {name: np.array([x]) for name, x in implied.items() if name not in given} | values
    custom = {
        name: as_custom(name, prior, len(covariates) if name == "beta" else 1)
        for name, prior in given.items()
    }
    return Settings(
        family, bool(intercept), padding, base, custom, values, float(nu), n_modes, init
    )


@dataclass(frozen=True)
class OverSpate:
    """Priors laid over R spate's instead of the automatic ones."""

    priors: Mapping[str, CustomPrior]


def _split_priors(priors: Any) -> tuple[str, Mapping[str, Any]]:
    if isinstance(priors, OverSpate):
        return "spate", priors.priors
    if isinstance(priors, Mapping):
        return "auto", priors
    if isinstance(priors, str) and priors in ("auto", "spate"):
        return priors, {}
    raise ValueError(
        "priors must be 'auto', 'spate' or a dict such as {'zeta': pm.Exponential.dist(2)}, "
        f"not {priors!r}."
    )
