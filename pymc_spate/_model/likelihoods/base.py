"""What a likelihood must say, and what follows from that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._core.jit import Array, Mask
from ..._core.noise import normals
from ..._data.units import grouped
from ..parameters import Parameter, Scales, Values
from ..priors import Prior


def _nugget_prior(s: Scales) -> Prior:
    return Prior("half_normal_sd", b=s.spread, lower=0.0, scale=s.spread**2, relative=True)


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """How data ``y``, NaN where missing, arises from ``w``: the linear predictor plus the nugget.

    Under a `TransformedGaussian` it is a function of ``w``. Under a `NonGaussian` it is random
    given ``w``.
    """

    y: Array
    threshold: float = 0.0  # at or below which data is censored, if it `censors`
    trials: Array | None = None  # like ``y``, if it `has_trials`; one each by default

    is_gaussian: ClassVar[bool]  # whether the data gives ``w``, or a bound on it
    censors: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    nugget = Parameter("tau2", "$variance", _nugget_prior, lambda s: s.variance / 8, degree=2)
    # Its dispersion and shape parameters, or those of its transform.
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    # The unit of ``w``, where ``{}`` is the data's.
    latent_unit: ClassVar[str] = "{}"
    # The priors take ``w`` to vary at least this much, however little the data does.
    least_spread: ClassVar[float] = 0.0

    @abstractmethod
    def to_latent(self, y: Array, p: Values) -> Array:
        """Return the ``w`` of the data: zero where it is censored, and rough if it is `Linked`."""

    @abstractmethod
    def from_latent(self, w: Array, p: Values) -> Array:
        """Return the data that some ``w`` gives or, if it is `Linked`, the mean for one trial."""

    @property
    @abstractmethod
    def exact(self) -> Mask:
        """Where the data gives ``w``."""

    @abstractmethod
    def working(self, p: Values) -> Array:
        """Return `to_latent` in the working unit, with zero where it has no value."""

    @classmethod
    def read(cls, y: Array, threshold: float | None) -> Array:
        """Return the values that some data is taken as."""
        return y

    def unit_of_latent(self, unit: str) -> str:
        """Return the unit of ``w``, given the data's. Either may be empty."""
        if self.latent_unit == "{}":
            return unit
        if not unit:
            return "" if self.latent_unit.startswith("{}") else self.latent_unit.replace("({})", "")
        return self.latent_unit.format(unit if "({})" in self.latent_unit else grouped(unit))

    def warnings(self) -> Iterator[str]:
        """Yield what suggests that the data is not of this family, though it could be."""
        yield from ()

    def impossible(self) -> Iterator[tuple[Mask, str, str]]:
        """Yield values that the family cannot produce: where, what each is, and what to do."""
        yield from ()

    def check(self, to_fit: bool) -> None:  # noqa: B027
        """Refuse data that the family cannot produce or, if it is ``to_fit``, learn from."""

    @cached_property
    def seen(self) -> Mask:
        """Where there is a value."""
        return ~np.isnan(self.y)

    @cached_property
    def censored(self) -> Mask:
        """Where ``w`` is known only to be at most zero."""
        return np.zeros(self.y.shape, dtype=bool)

    def unit(self, p: Values) -> Any:
        """Return the working unit of ``w``. A good one keeps its size as the transform changes."""
        return 1.0

    def about(self, centre: Array | float) -> "Likelihood":
        """Return the likelihood with its link centred on other values, if it has a centre."""
        return self

    def linear_predictor(self, w: Array, p: Values) -> Array:
        """Return ``w`` as it is reported. Under a tempered link, that is the mean's logarithm."""
        return w

    def sample(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        """Draw data, given ``w``."""
        return self.from_latent(w, p)

    def draw(
        self, signal: Array, p: Values, trials: Array | None, rng: np.random.Generator
    ) -> Array:
        """Draw data, given the linear predictor."""
        w = normals(rng, signal.shape)
        w *= math.sqrt(p["tau2"])
        w += signal
        return self.sample(w, p, trials, rng)

    def expected(self, signal: Array, p: Values, trials: Array | None) -> Array:
        """Return the mean of `draw`. ``tau2`` may have a value for each of ``signal``.

        This is the trapezoid rule over the noise, which suits any smooth `from_latent`.
        """
        sd = np.sqrt(p["tau2"])
        widest = float(np.clip(np.max(sd), 1.0, 8.0))
        count = math.ceil(2 * widest * (6 + widest)) if np.any(sd) else 0
        nodes = np.arange(-count, count + 1) / (2 * widest)
        weights, mean = special.softmax(-0.5 * nodes**2), np.zeros(signal.shape)
        for node, weight in zip(nodes, weights, strict=True):
            mean += weight * self.from_latent(signal + node * sd, p)
        return mean if trials is None else mean * trials
