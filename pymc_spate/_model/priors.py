"""Priors as plain records, which can be saved, evaluated, drawn from and given to PyMC."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.jit import Array

# R spate's priors: the exponent of the density, and its bounds. Any other parameter's is flat.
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


@dataclass(frozen=True)
class Prior:
    """The prior of one number.

    It is ``"fixed"`` at ``a``; ``"normal"`` or ``"lognormal"`` with location ``a`` and scale ``b``;
    ``"power"``, proportional to ``x ** a``; ``"half_normal"`` with scale ``b``;
    ``"half_normal_sd"``, a variance whose root is that; or a `UserPrior`, which is ``"custom"`` or
    ``"circular"``. Bounds truncate a normal or a log-normal one.
    """

    kind: str
    a: float = 0.0
    b: float = 1.0
    lower: float = -math.inf  # the bounds of the support
    upper: float = math.inf
    centre: float = 0.0  # a typical value and size, which set the coordinate and not the prior
    scale: float = 1.0
    relative: bool = False  # whether it is on the parameter's working form; see `coordinates`
    per_root: bool = False  # whether it is sampled over the root of the next parameter

    @property
    def is_truncated(self) -> bool:
        """Whether the bounds cut off part of a normal or a log-normal prior."""
        least = {"normal": -math.inf, "lognormal": 0.0}.get(self.kind)
        return least is not None and (self.lower > least or self.upper < math.inf)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws from a normal, log-normal or half-normal prior."""
        if self.kind == "power":
            raise ValueError("priors='spate' is improper, so nothing can be drawn from it.")
        normal = self.a + self.b * rng.standard_normal(count)
        if self.is_truncated:
            ends = np.array([self.lower, self.upper])
            ends = np.log(np.maximum(ends, 1e-300)) if self.kind == "lognormal" else ends
            low, high = special.ndtr((ends - self.a) / self.b)
            normal = self.a + self.b * special.ndtri(rng.uniform(low, high, count))
        if self.kind.startswith("half_normal"):
            return normal**2 if self.kind == "half_normal_sd" else np.abs(normal)
        return np.exp(normal) if self.kind == "lognormal" else normal


def lognormal(median: float, sd: float, relative: bool = False) -> Prior:
    """Return a log-normal prior, whose logarithm has the standard deviation ``sd``."""
    return Prior("lognormal", math.log(median), sd, 0.0, scale=median, relative=relative)


@dataclass(frozen=True)
class UserPrior:
    """A user's prior: its log density on the vector of one name's values, and its support."""

    logp: Callable[[Array], float]
    lower: float
    upper: float
    typical: tuple[float, ...]
    circular: bool = False
    # From a shape (count, size) to draws, if it can be drawn from.
    sample: Callable[[tuple[int, int], np.random.Generator], Array] | None = None

    def draw(self, name: str, lower: float, count: int, rng: np.random.Generator) -> Array:
        """Draw above a bound, as the fit keeps it; shape (count, size)."""
        if self.sample is None:
            raise ValueError(
                f"The prior of {name} is not at hand as a PyMC distribution. Call prior_predictive "
                "with the data and priors=."
            )
        values = self.sample((50 * count + 1000, len(self.typical)), rng)
        values = values[(values > lower).all(axis=1)]
        if len(values) < count:
            raise ValueError(
                f"priors[{name!r}] is nearly all below zero, and {name} must be positive."
            )
        return values[:count]


class PriorChoice(NamedTuple):
    """The argument ``priors``: a user's priors by name, laid over "auto" or "spate"."""

    base: str = "auto"
    user: Mapping[str, UserPrior] = {}


@dataclass(frozen=True)
class JointPrior:
    """One `Prior` per parameter, how the anisotropy is sampled, and the user's densities."""

    each: tuple[Prior, ...]
    anisotropy: str
    user: Mapping[str, UserPrior] = field(default_factory=dict)
    scales_fixed_effects: bool = True  # whether `EffectWhitening` may, by way of their priors

    @cached_property
    def free(self) -> list[int]:
        """The slots of the parameters that are not fixed."""
        return [slot for slot, prior in enumerate(self.each) if prior.kind != "fixed"]
