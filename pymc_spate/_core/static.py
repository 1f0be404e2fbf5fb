"""The static field on a grid, integrated out by Woodbury's identity in each mode.

It adds one constant to a mode's data ``y`` at all times, with ``variance`` in each part. Let ``Q``
be the precision of ``y`` without it, which is that of the moving field plus the nugget. The
covariance is then ``Q^-1 + variance 1 1'``, and

    a         = 1' Q 1                   the information
    b         = 1' Q y                   all that the data says of the constant
    shrinkage = 1 / (1 + variance a)

    constant | y ~ N(variance shrinkage b, variance shrinkage)
    loglik(y) = loglik_Q(y) + (variance shrinkage |b|^2 + c log(shrinkage)) / 2

Here ``c`` counts the mode's coefficients. Products with ``Q`` are gradients of the Kalman filter.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .basis import Basis
from .jit import Array, Indices, Mask
from .orders import filter_of


@dataclass(frozen=True, eq=False)
class StaticModes:
    """The static field's ``variance`` in each mode, beside what the filter takes."""

    variance: Array
    basis: Basis
    dynamics: Array
    rows: Indices
    tau2: float
    seen: Mask

    @cached_property
    def _ones(self) -> Array:
        return (np.arange(self.basis.size) < len(self.variance))[None].astype(float)

    @cached_property
    def _response(self) -> tuple[Array, Array]:
        """``Q 1``, shape (T, K), and the gradient of ``a`` in the dynamics.

        Both come from the filter's gradient at the data ``size * 1``. For data so large, the
        gradient of the log-determinant is lost to rounding, and that of ``-size^2 a / 2`` is left.
        """
        size = 1e10 * math.sqrt(self.dynamics[:, 2].max() + self.tau2)
        weights = np.empty((len(self.rows), self.basis.size))
        d_dynamics = filter_of(self.dynamics).loglik_gradient(
            size * self._ones, np.zeros(1), self.dynamics, self.rows, self.tau2, self.seen, weights
        )[2]
        weights /= -size
        return weights, -2 * d_dynamics / size**2

    @cached_property
    def information(self) -> Array:
        """``a``, shape (M,)."""
        return self._response[0][:, : len(self.variance)].sum(axis=0)

    @cached_property
    def shrinkage(self) -> Array:
        """The static field's variance given the data, over that before; shape (M,)."""
        return 1 / (1 + self.variance * self.information)

    def _by_mode(self, coefs: Array) -> Array:
        return np.asarray(np.bincount(self.basis.mode_of, coefs), float)

    def evidence(self, data: Array, level: float = 0.0) -> Array:
        """Return ``b``, shape (K,), where ``level`` is the constant mode's mean."""
        weights = self._response[0]
        count = len(self.variance)
        cos, sin = slice(2 * count - self.basis.size, count), slice(count, None)
        same = self._by_mode(np.einsum("tk,tk->k", weights, data))
        same[0] -= level * self.information[0]
        cross = np.einsum("tk,tk->k", weights[:, cos], data[:, sin])
        return np.append(same, cross - np.einsum("tk,tk->k", weights[:, sin], data[:, cos]))

    def mean(self, data: Array) -> Array:
        """Return the static coefficients' mean given the data, shape (K,)."""
        return (self.variance * self.shrinkage)[self.basis.mode_of] * self.evidence(data)

    def draw(self, data: Array | None, rng: np.random.Generator) -> Array:
        """Draw the static coefficients, from the prior if there is no data."""
        variance = self.variance if data is None else self.variance * self.shrinkage
        noise = np.sqrt(variance)[self.basis.mode_of] * rng.standard_normal(self.basis.size)
        return noise if data is None else self.mean(data) + noise

    def gradient(
        self, data: Array, level: Array, d_data: Array
    ) -> tuple[float, Array, Array, float, Array]:
        """Return what `kalman.loglik_gradient` does, and then the gradient in the variances.

        With ``shrunk = shrinkage b``, the filter runs on the data less the constant's mean:

            loglik     = loglik_Q(y - variance shrunk)
                         + (c log(shrinkage) - variance |shrunk|^2) / 2
            d_variance = (|shrunk|^2 - c a shrinkage) / 2

        That mean maximises the joint density, so its dependence on the parameters drops out.
        """
        weights, d_information = self._response
        mode_of = self.basis.mode_of
        shrunk = self.shrinkage[mode_of] * self.evidence(data, level[0])
        moving = data - self.variance[mode_of] * shrunk
        value, d_level, d_dynamics, d_tau2 = filter_of(self.dynamics).loglik_gradient(
            moving, level, self.dynamics, self.rows, self.tau2, self.seen, d_data
        )
        counts = np.where(self.basis.lone, 1.0, 2.0)
        squares = self._by_mode(shrunk**2)
        value += 0.5 * (counts @ np.log(self.shrinkage) - self.variance @ squares)
        half_spread = 0.5 * counts * self.variance * self.shrinkage
        d_dynamics -= half_spread * d_information
        d_tau2 += half_spread[mode_of] @ np.einsum("tk,tk->k", weights, weights)
        d_variance = 0.5 * (squares - counts * self.information * self.shrinkage)
        return value, d_level, d_dynamics, d_tau2, d_variance

    def innovations(self, errors: Array, spreads: Array) -> tuple[Array, Array]:
        """Turn the results of `kalman.innovations` into those with the static field.

        With ``unit`` the one-step errors of a constant 1, and sums over the earlier times,

            left    = variance / (1 + variance sum |unit|^2 / spreads)
            error   = error - unit left sum conj(unit) error / spreads
            spreads = spreads + left |unit|^2
        """
        ones = self._ones.repeat(len(errors), axis=0)
        unit = filter_of(self.dynamics).innovations(
            ones, self.dynamics, self.rows, self.tau2, self.seen
        )[0]
        count = len(self.variance)
        pairs = ~self.basis.lone

        def as_complex(coefs: Array) -> Array:
            values = coefs[:, :count].astype(complex)
            values.imag[:, pairs] = coefs[:, count:]
            return values

        def before(terms: Array) -> Array:
            terms = np.where(self.seen[:, None], terms / spreads, 0.0)
            return np.vstack([0 * terms[:1], terms[:-1].cumsum(axis=0)])

        error = as_complex(errors)
        unit = as_complex(unit)
        left = self.variance / (1 + self.variance * before(np.abs(unit) ** 2))
        error -= unit * left * before(unit.conj() * error)
        return np.hstack([error.real, error.imag[:, pairs]]), spreads + left * np.abs(unit) ** 2
