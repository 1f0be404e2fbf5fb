"""The default model's priors, as plain records that can be saved, evaluated and given to PyMC."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._core.arguments import POSITIVE
from .._core.jit import Array
from .._core.spectrum import PARAMETERS

# Every vector of parameters has this order, followed by one entry per covariate.
NAMES = (*PARAMETERS, "lam", "intercept")
RHO0, SIGMA2, ZETA, RHO1, GAMMA, ALPHA, MU_X, MU_Y, TAU2, LAM, INTERCEPT, BETA = range(12)
FAMILIES = ("fixed", "custom", "normal", "lognormal", "power", "half_normal_sd")
ANISOTROPIES = ("separate", "plane", "spate")


@dataclass(frozen=True)
class Prior:
    """The prior of one number.

    Attributes
    ----------
    family : str
        ``"fixed"`` at ``a``; ``"normal"`` or ``"lognormal"`` with location ``a`` and scale ``b``;
        ``"power"``, proportional to ``x ** a``; ``"half_normal_sd"``, a variance whose root is
        half-normal with scale ``b``; or ``"custom"``, evaluated elsewhere.
    lower, upper : float
        Bounds of the support.
    centre, scale : float
        A typical value and size, which set the sampler's coordinate and not the prior.
    relative : bool
        Whether the prior is on the working form of the parameter, as `coordinates` describes.
    """

    family: str
    a: float = 0.0
    b: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf
    centre: float = 0.0
    scale: float = 1.0
    relative: bool = False


@dataclass(frozen=True)
class CustomPrior:
    """A user's prior: its log density on the vector of one name's values, and its support."""

    logp: Callable[[Array], float]
    lower: float = -math.inf
    upper: float = math.inf
    typical: tuple[float, ...] | None = None


@dataclass(frozen=True)
class PriorSet:
    """One `Prior` per parameter, how the anisotropy is sampled, and the user's own densities."""

    each: tuple[Prior, ...]
    anisotropy: str
    custom: dict[str, CustomPrior] = field(default_factory=dict)


@dataclass(frozen=True)
class Scales:
    """Sizes of things in the data: lengths, the values in working units, and the covariates."""

    cell: float
    extent: float
    mean: float
    spread: float
    covariates: Array


def slots_of(name: str, n_covariates: int) -> list[int]:
    """Return where a name's values are in a vector of parameters."""
    return list(range(BETA, BETA + n_covariates)) if name == "beta" else [NAMES.index(name)]


def _lognormal(median: float, sd: float, relative: bool = False) -> Prior:
    return Prior("lognormal", math.log(median), sd, 0.0, scale=median, relative=relative)


def _auto(scales: Scales, free_lam: bool) -> list[Prior]:
    length, spread = math.sqrt(scales.cell * scales.extent), scales.spread
    drift = Prior("normal", 0.0, scales.extent / 2, scale=scales.cell)
    # The working values move by about one when lam does, so the intercept needs that room too.
    room = 2 * math.hypot(spread, free_lam)
    return [
        _lognormal(length / 2, 1.5),
        _lognormal(spread**2 / 2, 2.0, relative=True),
        _lognormal(0.2, 1.5),
        _lognormal(length / 4, 1.5),
        _lognormal(1.0, 0.75),
        Prior("normal", 0.0, 2.0),
        drift,
        drift,
        Prior("half_normal_sd", b=spread, lower=0.0, scale=spread**2, relative=True),
        _lognormal(2.0, 0.5),
        Prior("normal", scales.mean, room, centre=scales.mean, scale=spread, relative=True),
        *(
            Prior("normal", 0.0, 5 * spread / size, scale=spread / size, relative=True)
            for size in scales.covariates
        ),
    ]


# R spate's priors: the exponent of the density, and its bounds.
SPATE = {
    "rho0": (0.0, 0.0, 100.0),
    "sigma2": (-0.5, 0.0, math.inf),
    "zeta": (0.0, 0.0, math.inf),
    "rho1": (0.0, 0.0, 100.0),
    "gamma": (-1.0, 0.01, 100.0),
    "alpha": (0.0, 0.0, math.pi / 2),
    "mu_x": (0.0, -0.5, 0.5),
    "mu_y": (0.0, -0.5, 0.5),
    "tau2": (-0.5, 0.0, math.inf),
    "lam": (0.0, 0.0, math.inf),
}


def make_priors(
    base: str, custom: dict[str, CustomPrior], fixed: dict[str, Array], scales: Scales
) -> PriorSet:
    """Lay the user's priors and fixed values over ``base``, which is "auto" or "spate"."""
    each = _auto(scales, "lam" not in fixed)
    if base == "spate":
        for slot, auto in enumerate(each):
            name = NAMES[slot] if slot < BETA else "beta"
            power, lower, upper = SPATE.get(name, (0.0, -math.inf, math.inf))
            each[slot] = Prior("power", power, 1.0, lower, upper, auto.centre, auto.scale)
    for name, prior in custom.items():
        lower = max(prior.lower, 0.0) if name in POSITIVE else prior.lower
        for slot in slots_of(name, len(scales.covariates)):
            each[slot] = replace(
                each[slot], family="custom", lower=lower, upper=prior.upper, relative=False
            )
    for name, values in fixed.items():
        for slot, value in zip(
            slots_of(name, len(scales.covariates)), np.ravel(values), strict=True
        ):
            each[slot] = Prior("fixed", float(value))
    given, anisotropy = custom.keys() | fixed.keys(), "separate"
    if base == "spate" and not given & {"rho1", "gamma", "alpha"}:
        anisotropy = "spate"
    elif base == "auto" and not given & {"gamma", "alpha"}:
        anisotropy = "plane"
        each[RHO1] = replace(each[RHO1], relative="rho1" not in given)
    return PriorSet(tuple(each), anisotropy, custom)


def tamed(priors: PriorSet, scales: Scales) -> PriorSet:
    """Swap spate's priors on the field's sizes and rates for the automatic ones.

    Spate's grow without bound toward a field with no memory, so a search from a poor start can
    follow them there and never return.
    """
    each = list(priors.each)
    for slot, auto in enumerate(_auto(scales, False)[:ALPHA]):
        if each[slot].family == "power":
            each[slot] = auto
    return replace(priors, each=tuple(each))
