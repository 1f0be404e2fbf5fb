"""A link that is the logarithm for low values, and a power for high ones.

Wide empty areas give a field a large variance. Under ``exp``, that variance makes a long upper tail
where the fish are, and means and totals come out far too high. So the link bends, about a centre
``c`` that is the logarithm of the data's mean, for each value's own effort:

    log(mean) = c + H(bend (w - c)) / bend,    H(x) = log(softplus(1 + x / k) / softplus(1)).

The constant ``k`` makes ``H'(0) = 1``, so a coefficient is a log ratio at the centre. Far above it,
the mean grows as ``w ** (1 / bend)``. As ``bend`` goes to zero, the link becomes the logarithm.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..._core.jit import Array, Mask
from ..parameters import Parameter, Values
from ..priors import lognormal
from .non_gaussian import NonGaussian, logistic

_AT_ONE = math.log1p(math.e)
_K = math.e / (1 + math.e) / _AT_ONE
_LINEAR = -30.0  # below which the logarithm of softplus is its argument
BEND = Parameter("bend", "1", lognormal(0.2, 1.0), 0.2)


def bent(x: Array, bend: Array | float) -> tuple[Array, Array]:
    """Return ``H(bend * x) / bend``, and its slope."""
    argument = 1 + x * (bend / _K)
    above = np.maximum(argument, _LINEAR)
    softplus, chance = logistic(above)
    return (np.log(softplus / _AT_ONE) + (argument - above)) / bend, chance / softplus / _K


@dataclass(frozen=True, eq=False)
class Tempered(NonGaussian):
    """A likelihood with a logarithmic link, ``inner``, seen through this one."""

    inner: NonGaussian = field(kw_only=True)
    centre: Array | float = field(kw_only=True)  # a number, or one for each ``w``

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return (*self.inner.parameters, BEND)

    def about(self, centre: Array | float) -> "Tempered":
        return replace(self, centre=centre)

    def _log_mean(self, w: Array, p: Values) -> tuple[Array, Array]:
        change, slope = bent(w - self.centre, p["bend"])
        return self.centre + change, slope

    def linear_predictor(self, w: Array, p: Values) -> Array:
        return self._log_mean(w, p)[0]

    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        log_mean, slope = self._log_mean(w, p)
        terms, d_log_mean = self.inner.terms(log_mean, p)
        return terms, d_log_mean * slope

    def constants(self, p: Values) -> Array:
        return self.inner.constants(p)

    def curvature(self, w: Array, p: Values) -> Array:
        log_mean, slope = self._log_mean(w, p)
        return self.inner.curvature(log_mean, p) * slope**2

    def ranks(self, w: Array, p: Values) -> tuple[Array, Array]:
        return self.inner.ranks(self.linear_predictor(w, p), p)

    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        return self.inner.random(self.linear_predictor(w, p), p, trials, rng)

    def from_latent(self, w: Array, p: Values) -> Array:
        return self.inner.from_latent(self.linear_predictor(w, p), p)

    def to_latent(self, y: Array, p: Values) -> Array:
        return self.inner.to_latent(y, p)

    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        argument = 1 + (w - self.centre) * (p["bend"] / _K)
        above = argument.clip(_LINEAR, np.inf)
        change = (np.log(np.log1p(np.exp(above)) / _AT_ONE) + (argument - above)) / p["bend"]
        return self.inner.as_pymc(self.centre + change, p)

    def impossible(self) -> Iterator[tuple[Mask, str, str]]:
        return self.inner.impossible()

    def check(self, to_fit: bool) -> None:
        self.inner.check(to_fit)
