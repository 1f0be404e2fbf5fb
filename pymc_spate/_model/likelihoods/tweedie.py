"""Amounts with exact zeros and a long tail, such as catches."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._core import tweedie
from ..._core.jit import Array, Indices, Mask
from ..parameters import Parameter, Scales, Values
from ..priors import Prior, lognormal
from .non_gaussian import IF_NEGATIVE, NonGaussian, finite_exp, with_zeros


def _usual_phi(s: Scales) -> float:
    return 2 * math.exp(s.level / 2)


def _phi_prior(s: Scales) -> Prior:
    # Its unit is the data's to the 2 - power, so it has room for any power in any unit.
    return lognormal(_usual_phi(s), math.hypot(2.0, s.level))


class Tweedie(NonGaussian):
    """An amount with the mean ``mu = exp(w)`` and the variance ``phi * mu ** power``."""

    parameters = (
        Parameter("phi", "$data^(2-power)", _phi_prior, _usual_phi),
        # Toward a power of 1 the density is a comb, on whose teeth any rounded data would sit.
        Parameter("power", "1", Prior("normal", 1.5, 0.25, 1.01, 1.99), 1.5, within=(1.0, 2.0)),
    )

    @cached_property
    def _levels(self) -> tuple[Array, Indices]:
        """The logarithms of the distinct positive values, and each value's number: 0 for zero."""
        levels, which = np.unique(np.r_[0.0, self.values], return_inverse=True)
        return np.log(levels[1:]), which[1:]

    def _pulls(self, w: Array, p: Values) -> tuple[Array, Array]:
        """Return the two parts of the slope: up from the value, and down from the mean."""
        up, down = np.exp((1 - p["power"]) * w), np.exp((2 - p["power"]) * w)
        return self.values * up / p["phi"], down / p["phi"]

    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        up, down = self._pulls(w, p)
        return up / (1 - p["power"]) - down / (2 - p["power"]), up - down

    def constants(self, p: Values) -> Array:
        (logs, which), power = self._levels, np.float64(p["power"])
        log_peaks = (2 - power) * logs - np.log(p["phi"] * (2 - power))
        series = tweedie.log_series(log_peaks, (2 - power) / (power - 1))
        return np.r_[0.0, series - logs + np.exp(log_peaks) / (power - 1)][which]

    def curvature(self, w: Array, p: Values) -> Array:
        up, down = self._pulls(w, p)
        return (p["power"] - 1) * up + (2 - p["power"]) * down

    def ranks(self, w: Array, p: Values) -> tuple[Array, Array]:
        upto = tweedie.cdf(self.values, np.exp(w), p["phi"], p["power"])
        return upto * (self.values > 0), upto

    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        return tweedie.draw(finite_exp(w), p["phi"], p["power"], rng)

    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        return "Tweedie", {"mu": np.exp(w), "phi": p["phi"], "power": p["power"]}

    @classmethod
    def read(cls, y: Array, threshold: float | None) -> Array:
        return with_zeros(y)

    def impossible(self) -> Iterator[tuple[Mask, str, str]]:
        yield self.y < 0, "a negative value", IF_NEGATIVE
