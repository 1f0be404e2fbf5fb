"""Likelihoods whose data is a function of the Gaussian variable, and may be censored."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.jit import Array, Mask
from ..parameters import Values
from .base import Likelihood


class Transformed(NamedTuple):
    """The working values under some parameters of a transform."""

    values: Array
    log_jacobian: float  # up to a constant
    # From a gradient in the values to one in those parameters, the Jacobian's included.
    pull_back: Callable[[Array], list[float]]


Transform = Callable[[Values], Transformed]


class TransformedGaussian(Likelihood):
    """The data gives ``w``, or a bound on it.

    A subclass defines `to_latent`, `from_latent` and `log_slope`. The first and the last also get
    PyTensor variables in ``p``.
    """

    is_gaussian = True

    @abstractmethod
    def log_slope(self, y: Array, p: Values) -> Array:
        """Return the logarithm of the derivative of `to_latent`."""

    @cached_property
    def exact(self) -> Mask:
        return self.seen & ~self.censored

    def working(self, p: Values) -> Array:
        return np.where(self.exact, self.to_latent(self.y, p) / self.unit(p), 0.0)

    def resampled(self, move: Callable[[Array], Array], p: Values) -> Array:
        """Return the data after an interpolation of ``w``. Censored areas keep their outline."""
        w = move(self.to_latent(self.y, p))
        if self.censored.any():
            share = move(np.where(np.isnan(self.y), np.nan, self.censored))
            least = self.to_latent(self.y[self.exact].min(initial=np.inf, keepdims=True), p)
            w = np.where(share > 0.5, 0.0, np.maximum(w, least))
        return self.from_latent(w, p)

    def follow(self, working: Array, p: Values) -> Transform:
        """Say how values completed at ``p`` move with the transform. Imputed ones stay."""
        y = self.y[self.exact]

        def move(p: Values) -> tuple[Array, float]:
            jacobian = np.sum(self.log_slope(y, p) - np.log(self.unit(p)))
            return np.where(self.exact, self.working(p), working), float(jacobian)

        def at(p: Values) -> Transformed:
            def slope(name: str, d_values: Array) -> float:
                step = 1e-6 * max(abs(p[name]), 1e-3)
                up, down = (move({**p, name: p[name] + change}) for change in (step, -step))
                return float(np.vdot(up[0] - down[0], d_values) + up[1] - down[1]) / (2 * step)

            def pull_back(d_values: Array) -> list[float]:
                return [slope(parameter.name, d_values) for parameter in self.parameters]

            return Transformed(*move(p), pull_back)

        return at
