"""What a family must say, and what follows from that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._core.jit import Array, Mask
from ..._core.noise import normals
from ..parameters import Parameter, Scales, Values
from ..priors import Prior

# From the link's parameters to the working values and their log Jacobian, up to a constant. The
# last result turns a gradient in the values into one in those parameters, the Jacobian's included.
Link = Callable[[Values], tuple[Array, float, Callable[[Array], list[float]]]]


def _noise_prior(s: Scales) -> Prior:
    return Prior("half_normal_sd", b=s.spread, lower=0.0, scale=s.spread**2, relative=True)


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """Data ``y``, NaN where missing, as a function of the latent ``w = sum of parts + noise``.

    A family defines the three abstract methods. The first two also get PyTensor variables in ``p``.
    """

    y: Array
    threshold: float = 0.0  # at or below which data is censored, if the family `censors`

    censors: ClassVar[bool] = False
    noise = Parameter("tau2", "$variance", _noise_prior, lambda s: s.variance / 8, degree=2)
    # The parameters of the function from ``w`` to ``y``. Their starts are plain numbers.
    link: ClassVar[tuple[Parameter, ...]] = ()
    # The unit of ``w``, where ``{}`` is the data's.
    latent_unit: ClassVar[str] = "{}"

    @abstractmethod
    def to_latent(self, y: Array, p: Values) -> Any:
        """Return the ``w`` of some data: zero where it is censored."""

    @abstractmethod
    def log_slope(self, y: Array, p: Values) -> Any:
        """Return the logarithm of the derivative of `to_latent`."""

    @abstractmethod
    def from_latent(self, w: Array, p: Values) -> Array:
        """Return the data that some ``w`` gives."""

    @classmethod
    def read(cls, y: Array, threshold: float | None) -> Array:
        """Return the values that some data is taken as."""
        return y

    def doubts(self) -> Iterator[str]:
        """Yield what suggests that the data is not of this family, though it could be."""
        yield from ()

    def check(self, to_fit: bool) -> None:  # noqa: B027
        """Refuse data that the family cannot produce or, if it is ``to_fit``, learn from."""

    @cached_property
    def censored(self) -> Mask:
        """Where ``w`` is known only to be at most zero."""
        return np.zeros(self.y.shape, dtype=bool)

    @cached_property
    def exact(self) -> Mask:
        """Where the data gives ``w``."""
        return ~np.isnan(self.y) & ~self.censored

    def unit(self, p: Values) -> Any:
        """Return the working unit of ``w``. A good one keeps its size as the link changes."""
        return 1.0

    def working(self, p: Values) -> Array:
        """Return ``w`` in the working unit, with zero where it is not exact."""
        return np.where(self.exact, self.to_latent(self.y, p) / self.unit(p), 0.0)

    def resampled(self, move: Callable[[Array], Array], p: Values) -> Array:
        """Return the data after an interpolation of ``w``. Censored areas keep their outline."""
        w = move(self.to_latent(self.y, p))
        if self.censored.any():
            share = move(np.where(np.isnan(self.y), np.nan, self.censored))
            least = self.to_latent(self.y[self.exact].min(initial=np.inf, keepdims=True), p)
            w = np.where(share > 0.5, 0.0, np.maximum(w, least))
        return self.from_latent(w, p)

    def draw(self, signal: Array, p: Values, rng: np.random.Generator) -> Array:
        """Draw data, given the sum of the parts."""
        w = normals(rng, signal.shape)
        w *= math.sqrt(p["tau2"])
        w += signal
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
        """Add the likelihood to a PyMC model. The unseen ``w`` are variables, from ``start``.

        A distribution that is told what it is ``like`` leaves out that data's gaps by itself.
        """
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
