"""Likelihoods whose data is random given the linear predictor, such as those of counts."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ..._core.jit import Array, Mask
from ..._data.packing import without_dust
from ..parameters import Values
from .base import Likelihood

IF_NEGATIVE = "Mask it if it is a fill value for missing data, or use family='normal'."
LEAST_CURVATURE = 1e-12  # for a value that says nothing of its ``w``


def finite_exp(w: Array) -> Array:
    """Return ``exp(w)``, capped so that even a wild draw from the priors gives finite data."""
    return np.exp(np.minimum(w, 300.0))


def logistic(x: Array) -> tuple[Array, Array]:
    """Return ``log(1 + exp(x))`` and its slope, the chance that has the log odds ``x``."""
    softplus = np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))
    return softplus, np.exp(x - softplus)


def with_zeros(y: Array) -> Array:
    """Return amounts whose zeros are exact, if packing has moved them.

    A long tail toward zero is left alone: it has no ties, and nothing negative.
    """
    least = np.fmin.reduce(y, None)
    return without_dust(y) if least < 0 or (least > 0 and (y == least).sum() > 2) else y


class NonGaussian(Likelihood):
    """No value gives its ``w``, so all of those are sampled.

    The methods that take a ``w`` without ``trials`` work at the data: it is a vector like `values`.
    By default the link is the logarithm.
    """

    is_gaussian = False
    latent_unit = "log({})"
    least_spread = 1.0

    @abstractmethod
    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        """Return the part of each value's log density that depends on ``w``, and its slope."""

    @abstractmethod
    def constants(self, p: Values) -> Array:
        """Return the rest of each value's log density."""

    @abstractmethod
    def curvature(self, w: Array, p: Values) -> Array:
        """Return minus the second derivative of `terms`, or something like it that is positive."""

    @abstractmethod
    def ranks(self, w: Array, p: Values) -> tuple[Array, Array]:
        """Return the chance of a value below each one, and of one at or below it."""

    @abstractmethod
    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        """Draw data, given a finite ``w`` of any shape."""

    @abstractmethod
    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        """Return the name of PyMC's distribution of `values`, and its arguments.

        ``w`` and ``p`` are PyTensor variables, which NumPy's ``exp`` and ``log`` take too.
        """

    @cached_property
    def values(self) -> Array:
        """The values that are seen, as a vector."""
        return self.y[self.seen]

    @cached_property
    def exact(self) -> Mask:
        return np.zeros(self.y.shape, dtype=bool)

    def log_density(self, w: Array, p: Values) -> Array:
        """Return each value's log density."""
        return self.terms(w, p)[0] + self.constants(p)

    def check(self, to_fit: bool) -> None:
        if to_fit and not self.values.any():
            raise ValueError(
                "data is all zeros, so nothing sets its level. Check your selection, or choose a "
                "period or an area with some positive values."
            )

    def to_latent(self, y: Array, p: Values) -> Array:
        """Take a zero as somewhat less than the small values, and less than the mean."""
        positive = y[y > 0]
        floor = min(np.quantile(positive, 0.1), np.nanmean(y)) / 2 if positive.size else 0.5
        return np.log(np.where(y == 0, floor, y))

    def from_latent(self, w: Array, p: Values) -> Array:
        return np.exp(w)

    def expected(self, signal: Array, p: Values, trials: Array | None) -> Array:
        if type(self).from_latent is NonGaussian.from_latent:
            return np.exp(signal + p["tau2"] / 2)
        return super().expected(signal, p, trials)

    def working(self, p: Values) -> Array:
        return np.where(self.seen, self.to_latent(self.y, p), 0.0)

    def sample(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        unknown = np.isnan(w if trials is None else w + trials)  # as where a covariate is
        trials = None if trials is None else np.where(unknown, 0.0, trials)
        return np.where(unknown, np.nan, self.random(np.where(unknown, 0.0, w), p, trials, rng))
