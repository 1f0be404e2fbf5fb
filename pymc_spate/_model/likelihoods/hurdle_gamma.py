"""Amounts with exact zeros, where one field sets both the chance of any and how much."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from ..._core.jit import Array, Mask
from ..parameters import Parameter, Scales, Values
from ..priors import Prior
from .gamma import Gamma
from .non_gaussian import IF_NEGATIVE, LEAST_CURVATURE, logistic, with_zeros


def _level_prior(s: Scales) -> Prior:
    # A change of unit shifts w, and so moves the level by that shift times the slope.
    return Prior("normal", -s.level, math.hypot(3.0, 2 * s.level), centre=-s.level)


def _log_odds(w: Array, p: Values) -> Array:
    return p["presence_level"] + p["presence_slope"] * w


class HurdleGamma(Gamma):
    """Zero, or else a gamma amount with the mean ``exp(w)``.

    The log odds of a positive amount are ``presence_level + presence_slope * w``.
    """

    parameters = (
        Parameter("presence_level", "logit", _level_prior, lambda s: -s.level, signed=True),
        Parameter("presence_slope", "logit/$value", Prior("normal", 1.0, 1.5), 1.0, signed=True),
        *Gamma.parameters,
    )

    @cached_property
    def _present(self) -> Mask:
        return self.values > 0

    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        amount, slope = super().terms(w * self._present, p)  # which are zero at a zero
        log_odds = _log_odds(w, p)
        softplus, chance = logistic(log_odds)
        slope += p["presence_slope"] * (self._present - chance)
        return amount + self._present * log_odds - softplus, slope

    def constants(self, p: Values) -> Array:
        return super().constants(p) * self._present

    def curvature(self, w: Array, p: Values) -> Array:
        chance = special.expit(_log_odds(w, p))
        presence = p["presence_slope"] ** 2 * chance * (1 - chance)
        return np.maximum(super().curvature(w, p) + presence, LEAST_CURVATURE)

    def ranks(self, w: Array, p: Values) -> tuple[Array, Array]:
        absent = special.expit(-_log_odds(w, p))
        upto = absent + (1 - absent) * super().ranks(w, p)[1]
        return upto * self._present, upto

    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        is_present = rng.random(w.shape) < special.expit(_log_odds(w, p))
        return super().random(w, p, trials, rng) * is_present

    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        chance = 1 / (1 + np.exp(-_log_odds(w, p)))
        return "HurdleGamma", {"psi": chance, **super().as_pymc(w, p)[1]}

    def from_latent(self, w: Array, p: Values) -> Array:
        return special.expit(_log_odds(w, p)) * np.exp(w)

    @classmethod
    def read(cls, y: Array, threshold: float | None) -> Array:
        return with_zeros(y)

    def impossible(self) -> Iterator[tuple[Mask, str, str]]:
        yield self.y < 0, "a negative value", IF_NEGATIVE

    def check(self, to_fit: bool) -> None:
        super().check(to_fit)
        if to_fit and self._present.all():
            raise ValueError(
                "data has no zeros, so family='hurdle_gamma' cannot learn their chance. Use "
                "family='gamma', or include the zeros if they were left out."
            )
