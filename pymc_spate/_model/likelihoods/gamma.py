"""Positive amounts whose spread grows with their size."""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from ..._core.jit import LOG_2PI, Array, Mask
from ..._core.stirling import remainder
from ..parameters import Parameter, Values
from ..priors import lognormal
from .non_gaussian import IF_NEGATIVE, NonGaussian, finite_exp


class Gamma(NonGaussian):
    """An amount with the mean ``mu = exp(w)`` and the variance ``mu ** 2 / shape``."""

    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("shape", "1", lognormal(3.0, 1.5), 2.0),
    )

    @cached_property
    def logs(self) -> Array:
        """The logarithm of each value, with zero for a zero."""
        return np.log(np.where(self.values > 0, self.values, 1.0))

    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        log_ratio = self.logs - w
        excess = np.exp(log_ratio) - 1
        return p["shape"] * (log_ratio - excess), p["shape"] * excess

    def constants(self, p: Values) -> Array:
        return 0.5 * (np.log(p["shape"]) - LOG_2PI) - remainder(float(p["shape"])) - self.logs

    def curvature(self, w: Array, p: Values) -> Array:
        return p["shape"] * self.values * np.exp(-w)

    def ranks(self, w: Array, p: Values) -> tuple[Array, Array]:
        below = special.gammainc(p["shape"], p["shape"] * self.values * np.exp(-w))
        return below, below

    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        amounts = finite_exp(w) * rng.gamma(p["shape"], 1 / p["shape"], w.shape)
        return np.maximum(amounts, np.finfo(float).tiny)

    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        return "Gamma", {"alpha": p["shape"], "beta": p["shape"] * np.exp(-w)}

    def impossible(self) -> Iterator[tuple[Mask, str, str]]:
        yield self.y < 0, "a negative value", IF_NEGATIVE
        yield self.y == 0, "a zero", "Use family='hurdle_gamma' or 'tweedie', which have zeros."
