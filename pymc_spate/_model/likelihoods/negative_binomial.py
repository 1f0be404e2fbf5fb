"""Counts that vary more than Poisson's."""

from functools import cached_property

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen

from ..._core.jit import Array, Indices
from ..._core.stirling import log_rise
from ..._core.tweedie import poisson
from ..parameters import Parameter, Values
from ..priors import lognormal
from .counts import Counts
from .non_gaussian import finite_exp


class NegativeBinomial(Counts):
    """A count with the mean ``mu = exp(w)`` and the variance ``mu + mu ** 2 / shape``.

    ``shape`` is the ``phi`` of sdmTMB's ``nbinom2``, and PyMC's ``alpha``.
    """

    parameters = (Parameter("shape", "1", lognormal(3.0, 1.5), 3.0),)

    @cached_property
    def _levels(self) -> tuple[Array, Indices]:
        return np.unique(self.values, return_inverse=True)

    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        y, mean = self.values, np.exp(w)
        odds = mean / p["shape"]
        return y * w - (y + p["shape"]) * np.log1p(odds), (y - mean) / (1 + odds)

    def constants(self, p: Values) -> Array:
        levels, which = self._levels
        return log_rise(float(p["shape"]), levels)[which] - self.log_factorials

    def curvature(self, w: Array, p: Values) -> Array:
        odds = np.exp(w) / p["shape"]
        return (self.values + p["shape"]) * odds / (1 + odds) ** 2

    def distribution(self, w: Array, p: Values) -> rv_frozen:
        return stats.nbinom(p["shape"], 1 / (1 + np.exp(w) / p["shape"]))

    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        return poisson(finite_exp(w) * rng.gamma(p["shape"], 1 / p["shape"], w.shape), rng)

    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        return "NegativeBinomial", {"mu": np.exp(w), "alpha": p["shape"]}
