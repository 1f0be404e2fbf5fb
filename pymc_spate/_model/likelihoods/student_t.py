"""Measurements with outliers."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ..._core.jit import LOG_2PI, Array
from ..._core.stirling import log_rise
from ..parameters import Parameter, Scales, Values
from ..priors import Prior, lognormal
from .non_gaussian import NonGaussian


def _scale_prior(s: Scales) -> Prior:
    return lognormal(s.spread / 3, 1.25)


def _scale_start(s: Scales) -> float:
    return math.sqrt(s.variance) / 3


class StudentT(NonGaussian):
    """``w`` plus ``scale`` times Student's t with ``df`` degrees of freedom.

    The automatic prior keeps ``df`` above 2, where the variance is finite.
    """

    parameters = (
        Parameter("scale", "$value", _scale_prior, _scale_start, degree=1),
        Parameter("df", "1", replace(lognormal(6.0, 1.0), lower=2.0), 6.0),
    )
    latent_unit = "{}"
    least_spread = 0.0

    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        error, width = self.values - w, p["df"] * p["scale"] ** 2
        square = error * error
        slope = (p["df"] + 1) * error / (width + square)
        return -0.5 * (p["df"] + 1) * np.log1p(square / width), slope

    def constants(self, p: Values) -> Array:
        rise = log_rise(p["df"] / 2, np.array([0.5]))[0]
        return np.full(len(self.values), rise - 0.5 * LOG_2PI - np.log(p["scale"]))

    def curvature(self, w: Array, p: Values) -> Array:
        """Return the expected precision of each value, as a mixture of normals."""
        return (p["df"] + 1) / (p["df"] * p["scale"] ** 2 + (self.values - w) ** 2)

    def ranks(self, w: Array, p: Values) -> tuple[Array, Array]:
        below = special.stdtr(p["df"], (self.values - w) / p["scale"])
        return below, below

    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        return w + p["scale"] * rng.standard_t(p["df"], w.shape)

    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        return "StudentT", {"nu": p["df"], "mu": w, "sigma": p["scale"]}

    def to_latent(self, y: Array, p: Values) -> Array:
        """Draw the outliers in, so that they do not set the priors' scale."""
        low, high = np.quantile(self.values, [0.05, 0.95]) if self.values.size else (0.0, 0.0)
        return np.clip(y, 2 * low - high, 2 * high - low) if high > low else y

    def from_latent(self, w: Array, p: Values) -> Array:
        return w

    def check(self, to_fit: bool) -> None:
        """Any values will do."""
