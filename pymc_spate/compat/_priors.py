"""Spate's priors as functions, and a user's own functions as the fitting engine takes them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core import arguments
from .._core.jit import Array
from .._model.priors import SPATE, UserPrior

Prior = Callable[..., Array | float]

POSITIVE = (*arguments.POSITIVE, "lam")


def _density(name: str, value: ArrayLike, log: bool) -> Array | float:
    power, lower, upper = SPATE[name]
    x = np.asarray(value, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        density = np.where((x < lower) | (x > upper), 0.0, np.where(np.isnan(x), x, x**power))
        return (np.log(density) if log else density)[()]


def Prho0(rho0: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of ``rho0``, or its logarithm: 1 from 0 to 100."""
    return _density("rho0", rho0, log)


def Psigma2(sigma2: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of ``sigma2``, or its logarithm: flat in the square root."""
    return _density("sigma2", sigma2, log)


def Pzeta(zeta: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of ``zeta``, or its logarithm: 1 from 0 upward."""
    return _density("zeta", zeta, log)


def Prho1(rho1: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of ``rho1``, or its logarithm: 1 from 0 to 100."""
    return _density("rho1", rho1, log)


def Pgamma(gamma: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of ``gamma``, or its logarithm: ``1 / gamma`` from 0.01 to 100."""
    return _density("gamma", gamma, log)


def Palpha(alpha: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of ``alpha``, or its logarithm: 1 from 0 to pi / 2."""
    return _density("alpha", alpha, log)


def Pmux(mux: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of the drift along x, or its logarithm: 1 from -0.5 to 0.5."""
    return _density("mu_x", mux, log)


def Pmuy(muy: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of the drift along y, or its logarithm: 1 from -0.5 to 0.5."""
    return _density("mu_y", muy, log)


def Ptau2(tau2: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of ``tau2``, or its logarithm: flat in the square root."""
    return _density("tau2", tau2, log)


def Plambda(lambda_: ArrayLike, log: bool = False) -> Array | float:
    """Return the prior density of the Tobit power, or its logarithm: 1 from 0 upward."""
    return _density("lam", lambda_, log)


DEFAULTS: dict[str, Prior] = {
    "rho0": Prho0,
    "sigma2": Psigma2,
    "zeta": Pzeta,
    "rho1": Prho1,
    "gamma": Pgamma,
    "alpha": Palpha,
    "mu_x": Pmux,
    "mu_y": Pmuy,
    "tau2": Ptau2,
    "lam": Plambda,
}
# The argument of `spate_mcmc` that holds each parameter's prior.
ARGUMENTS = {name: "P_" + {"lam": "lambda"}.get(name, name.replace("_", "")) for name in SPATE}


@dataclass(frozen=True)
class _LogDensity:
    """The logarithm of ``function(x, log=False)``, or of a plain density ``function(x)``."""

    function: Prior
    takes_log: bool

    def __call__(self, x: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                at = float(x[0])
                value = self.function(at, log=True) if self.takes_log else np.log(self.function(at))
        except (ArithmeticError, ValueError):  # what `math` raises where R gives NaN or Inf
            return -math.inf
        value = np.asarray(value, dtype=float).item()
        return value if math.isfinite(value) else -math.inf


def as_prior(name: str, function: object, start: float) -> UserPrior:
    """Wrap a user's function, and search for the ends of its support, which it does not state."""
    argument = ARGUMENTS[name]
    if not callable(function):
        raise TypeError(f"{argument} must be a function (x, log=False), not {function!r}.")
    logp = _LogDensity(function, "log" in inspect.signature(function).parameters)
    sizes = np.concatenate([np.geomspace(1e-12, 1e8, 601), np.linspace(0.002, 2, 1000)])
    if name in POSITIVE:
        probes = np.union1d(sizes, [start] if start > 0 else [])
    else:
        probes = np.union1d([*sizes, *-sizes], [start])
    values = np.array([logp(probe) for probe in probes[:, None]])
    inside = np.flatnonzero(np.isfinite(values))
    if not len(inside):
        raise ValueError(
            f"{argument} gives no density at any value tried. It must return the density, or its "
            "logarithm if it takes log=True. If it is very narrow, put its start value inside it."
        )
    if not logp.takes_log and any(function(float(x)) < 0 for x in probes[inside[0] : inside[-1]]):
        raise ValueError(f"{argument} is negative in places. Give a log density a `log` argument.")
    first, last = inside[0], inside[-1]
    lower = -math.inf if first == 0 else _edge(logp, probes[first], probes[first - 1])
    upper = math.inf if last == len(probes) - 1 else _edge(logp, probes[last], probes[last + 1])
    typical = start if math.isfinite(logp(np.array([start]))) else probes[inside[len(inside) // 2]]
    return UserPrior(logp, lower, upper, (float(typical),))


def _edge(logp: _LogDensity, inside: float, outside: float) -> float:
    for _ in range(50):
        middle = (inside + outside) / 2
        if math.isfinite(logp(np.array([middle]))):
            inside = middle
        else:
            outside = middle
    return float(inside)


def check_start(name: str, start: float, custom: UserPrior | None) -> None:
    """Refuse a start value of the random walk that is not inside its prior."""
    lower, upper = SPATE[name][1:] if custom is None else (custom.lower, custom.upper)
    lower = max(lower, 0.0) if name in POSITIVE else lower
    if not lower <= start <= upper or (start == 0 and name in POSITIVE):
        raise ValueError(
            f"{'lambdaSV' if name == 'lam' else 'SV'} starts {name} at {start:g}, outside its "
            f"prior's range from {lower:g} to {upper:g}."
        )
