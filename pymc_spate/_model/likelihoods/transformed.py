"""Families whose data is a function of the latent variable."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._core.jit import Array, Mask
from ..parameters import Values
from .base import Likelihood

# From the link's parameters to the working values and their log Jacobian, up to a constant. The
# last result turns a gradient in the values into one in those parameters, the Jacobian's included.
Link = Callable[[Values], tuple[Array, float, Callable[[Array], list[float]]]]


class TransformedGaussian(Likelihood):
    """The data gives ``w``, or a bound on it.

    A family defines `to_latent`, `from_latent` and `log_slope`. The first and the last also get
    PyTensor variables in ``p``.
    """

    @abstractmethod
    def log_slope(self, y: Array, p: Values) -> Any:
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

    def follow(self, working: Array, p: Values) -> Link:
        """Say how values that were completed at ``p`` move with the link. The imputed ones stay."""
        y = self.y[self.exact]

        def move(p: Values) -> tuple[Array, float]:
            jacobian = np.sum(self.log_slope(y, p) - np.log(self.unit(p)))
            return np.where(self.exact, self.working(p), working), float(jacobian)

        def at(p: Values) -> tuple[Array, float, Callable[[Array], list[float]]]:
            def slope(name: str, d_values: Array) -> float:
                step = 1e-6 * max(abs(p[name]), 1e-3)
                up, down = (move({**p, name: p[name] + change}) for change in (step, -step))
                return float(np.vdot(up[0] - down[0], d_values) + up[1] - down[1]) / (2 * step)

            return *move(p), lambda d_values: [slope(own.name, d_values) for own in self.link]

        return at

    def observe(self, gaussian: Any, arguments: Values, p: Values, start: Array | None) -> None:
        """A distribution that is told what it is ``like`` leaves out that data's gaps itself."""
        is_told = "like" in arguments
        y, absent = self.y[self.exact], np.isnan(self.y) & (not is_told)
        start = np.zeros(absent.shape) if start is None else start
        w = pt.zeros(absent.size)[np.flatnonzero(self.exact)].set(self.to_latent(y, p))
        if self.censored.any():
            depth = 1e-9 - start[self.censored]
            depth = pm.HalfFlat("w_depth", shape=len(depth), initval=depth)
            w = w[np.flatnonzero(self.censored)].set(-depth)
        if absent.any():
            free = pm.Flat("w_unobserved", shape=int(absent.sum()), initval=start[absent])
            w = w[np.flatnonzero(absent)].set(free)
        latent = gaussian.dist(
            **{"observed": True} if is_told else {"shape": absent.shape}, **arguments
        )
        logp = pm.logp(latent, w.reshape(absent.shape), warn_rvs=False)
        pm.Potential("w", logp + self.log_slope(y, p).sum())
