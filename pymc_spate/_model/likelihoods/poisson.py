"""Counts whose variance is their mean."""

import numpy as np
from scipy import stats
from scipy.stats.distributions import rv_frozen

from ..._core.jit import Array
from ..._core.tweedie import poisson
from ..parameters import Values
from .counts import Counts
from .non_gaussian import finite_exp


class Poisson(Counts):
    """A count with the mean ``exp(w)``."""

    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        mean = np.exp(w)
        return self.values * w - mean, self.values - mean

    def constants(self, p: Values) -> Array:
        return -self.log_factorials

    def curvature(self, w: Array, p: Values) -> Array:
        return np.exp(w)

    def distribution(self, w: Array, p: Values) -> rv_frozen:
        return stats.poisson(np.exp(w))

    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        return poisson(finite_exp(w), rng)

    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        return "Poisson", {"mu": np.exp(w)}
