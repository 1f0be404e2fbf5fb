"""A field that stays put, on a grid, integrated out by Woodbury's identity in each mode.

With the moving field's precision ``Q`` over a mode's times, all that the data says of the static
coefficient is ``b = 1' Q y``, with the information ``a = 1' Q 1``.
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

        For data so large, the gradient of the log-determinant is lost to rounding.
        """
        size = 1e10 * math.sqrt(self.dynamics[:, 2].max() + self.tau2)
        weights, rest = np.empty((len(self.rows), self.basis.size)), (self.tau2, self.seen)
        given = size * self._ones, np.zeros(1), self.dynamics, self.rows, *rest, weights
        d_dynamics = filter_of(self.dynamics).loglik_gradient(*given)[2]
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
        weights, count = self._response[0], len(self.variance)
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
        """Return what `kalman.loglik_gradient` does, and then the gradient in the variances."""
        (weights, d_information), mode_of = self._response, self.basis.mode_of
        pull = self.shrinkage[mode_of] * self.evidence(data, level[0])
        moving = data - self.variance[mode_of] * pull
        value, d_level, d_dynamics, d_tau2 = filter_of(self.dynamics).loglik_gradient(
            moving, level, self.dynamics, self.rows, self.tau2, self.seen, d_data
        )
        counts, squares = np.where(self.basis.lone, 1.0, 2.0), self._by_mode(pull**2)
        value += 0.5 * (counts @ np.log(self.shrinkage) - self.variance @ squares)
        half_spread = 0.5 * counts * self.variance * self.shrinkage
        d_dynamics -= half_spread * d_information
        d_tau2 += half_spread[mode_of] @ np.einsum("tk,tk->k", weights, weights)
        d_variance = 0.5 * (squares - counts * self.information * self.shrinkage)
        return value, d_level, d_dynamics, d_tau2, d_variance

    def innovations(self, errors: Array, spreads: Array) -> tuple[Array, Array]:
        """Turn the results of `kalman.innovations` into those with the static field."""
        ones = self._ones.repeat(len(errors), axis=0)
        unit = filter_of(self.dynamics).innovations(
            ones, self.dynamics, self.rows, self.tau2, self.seen
        )[0]
        count, pairs = len(self.variance), ~self.basis.lone

        def as_complex(coefs: Array) -> Array:
            values = coefs[:, :count].astype(complex)
            values.imag[:, pairs] = coefs[:, count:]
            return values

        def before(terms: Array) -> Array:
            terms = np.where(self.seen[:, None], terms / spreads, 0.0)
            return np.vstack([0 * terms[:1], terms[:-1].cumsum(axis=0)])

        own, unit = as_complex(errors), as_complex(unit)
        left = self.variance / (1 + self.variance * before(np.abs(unit) ** 2))
        own -= unit * left * before(unit.conj() * own)
        return np.hstack([own.real, own.imag[:, pairs]]), spreads + left * np.abs(unit) ** 2
