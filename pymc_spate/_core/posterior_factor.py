"""An approximate Cholesky factor of a grid's posterior covariance.

The posterior is that of the field given pseudo-observations of one precision ``h`` in every cell.
With ``Q`` the prior precision, the factor ``T`` has ``T T' ~ (Q + h I)^-1``, and is the backward
pass of FFBS. It leaves out any static field, and takes each mode for an autoregression of the first
order: a change of variables need only be close.
"""

import numpy as np

from . import smoother
from .jit import Array
from .likelihood import Gradient, SpectralGaussian, SpectralLikelihood
from .orders import order_of
from .spectrum import SPDE, TAU2


def autoregression(dynamics: Array, order: int) -> tuple[Array, Array]:
    """Return ``g`` and ``q`` of the first order, with the same variance and lag-one covariance.

    In the second order, with ``p11`` and ``p12`` the first row of the stationary covariance,

        g' = g (1 + b p12 / p11),    q' = q + |g|^2 b^2 p12 (1 + p12 / p11).

    This and `with_nugget` take PyTensor's arrays too.
    """
    g, q = dynamics[..., :2, :], dynamics[..., 2:3, :]
    if order == 1:
        return g, q
    p11, p12, b = dynamics[..., :1, 2:3, :], dynamics[..., :1, 3:4, :], dynamics[..., 5:, :]
    ratio = p12 / (p11 + 1e-300)
    kept = (g**2).sum(axis=-2, keepdims=True)
    return g * (1 + b * ratio), q + kept * b**2 * p12 * (1 + ratio)


def _autoregression_vjp(dynamics: Array, d_g: Array, d_q: Array) -> Array:
    """Turn gradients in the results of `autoregression` into one in the dynamics."""
    d_dynamics = np.zeros(dynamics.shape)
    d_dynamics[:, :2] = d_g
    d_dynamics[:, 2:3] = d_q
    if order_of(dynamics) == 1:
        return d_dynamics
    g = dynamics[:, :2]
    b = dynamics[:, 5:]
    p11, p12 = dynamics[:1, 2:3] + 1e-300, dynamics[:1, 3:4]
    ratio = p12 / p11
    kept = (g**2).sum(axis=1, keepdims=True)
    unknown = p12 * (1 + ratio)
    along_g = (d_g * g).sum(axis=1, keepdims=True)
    d_dynamics[:, :2] = d_g * (1 + b * ratio) + 2 * d_q * g * b**2 * unknown
    d_dynamics[:, 5:] = along_g * ratio + 2 * d_q * kept * b * unknown
    d_unknown = (d_q * kept * b**2).sum(axis=0, keepdims=True)
    d_ratio = (along_g * b).sum(axis=0, keepdims=True) + d_unknown * p12
    d_dynamics[:1, 2:3] -= d_ratio * ratio / p11
    d_dynamics[:1, 3:4] += d_ratio / p11 + d_unknown * (1 + ratio)
    return d_dynamics


def with_nugget(g: Array, q: Array, tau2: Array | float) -> tuple[Array, Array]:
    """Return the autoregression with about the variance and lag-one covariance of one plus noise.

    With ``v`` the variance at the first time, that is ``g v / (v + tau2)`` and ``q + tau2``.
    """
    variance = q[..., :1, :, :]
    return g * (variance / (variance + tau2)), q + tau2


class SpectralPosteriorFactor:
    """The posterior Cholesky factor on Fourier coefficients. ``spde`` has only times with data."""

    def __init__(
        self, likelihood: SpectralLikelihood, spde: SPDE, theta: Array, precision: float
    ) -> None:
        self.likelihood = likelihood
        self.spde = spde
        self.theta = theta
        self.precision = precision
        self._frames = slice(None) if likelihood.seen.all() else likelihood.seen
        self._stages = likelihood.spde.stages(theta)
        self._stages_with_data = spde.stages(theta)
        self._static = likelihood.spde.static(theta)
        exact = self._stages_with_data[0]
        self._g, self._q = autoregression(exact, order_of(exact))
        dynamics = np.concatenate(with_nugget(self._g, self._q, theta[TAU2]), axis=1)
        self._filter = dynamics, spde.rows, 1 / precision  # as `smoother` takes them
        self._log_det = np.nan

    @property
    def gaussian(self) -> SpectralGaussian:
        """The prior."""
        return self.likelihood.at(self._stages[0], self.theta[TAU2], self._static)

    def _at_all_times(self, coefs: Array) -> Array:
        if isinstance(self._frames, slice):
            return coefs
        whole = np.zeros((len(self._frames), coefs.shape[1]))
        whole[self._frames] = coefs
        return whole

    def _by_frame(self, whitened: Array) -> Array:
        return whitened.reshape(len(self.spde.rows), -1)

    def colour(self, whitened: Array) -> Array:
        """Return ``T u``: the coefficients that a whitened vector gives."""
        coefs, self._log_det = smoother.colour(self._by_frame(whitened), *self._filter)
        return self._at_all_times(coefs)

    def colour_back(self, d_data: Array) -> Array:
        """Multiply by ``T'``."""
        d_coefs = d_data[self._frames]
        return smoother.colour_vjp(d_coefs, d_coefs, *self._filter, d_coefs, 0.0)[0].ravel()

    def whiten(self, data: Array) -> Array:
        """Undo `colour`."""
        return smoother.whiten(data[self._frames], *self._filter).ravel()

    def _prior_gradient(self, data: Array, in_data: bool) -> Gradient:
        dynamics = self._stages[0]
        tau2 = self.theta[TAU2]
        return self.likelihood.gradient(data, 0.0, dynamics, tau2, self._static, in_data)

    def prior(self, data: Array) -> tuple[float, Array]:
        """Return the field's log density plus ``log |T|``, and its gradient in the field."""
        if np.isnan(self._log_det):
            self.colour(data[self._frames])
        gradient = self._prior_gradient(data, True)
        return gradient.value + self._log_det, gradient.data

    def pull_back(self, data: Array, pairs: list[tuple[Array, Array]]) -> tuple[Array, float]:
        """Return the gradients in the parameters and in the precision, of a sum.

        It is `prior` at some data, plus ``d_data @ colour(whitened)`` for each pair of those two.
        """
        prior = self._prior_gradient(data, False)
        tau2 = self.theta[TAU2]
        d_filter = np.zeros(self._filter[0].shape)
        d_variance = 0.0
        for i, (d_data, whitened) in enumerate(pairs):
            z = self._by_frame(whitened)
            field = self.colour(whitened)[self._frames]
            d_log_det = float(i == 0)
            _, d_dynamics, d_noise = smoother.colour_vjp(
                z, field, *self._filter, d_data[self._frames], d_log_det
            )
            d_filter += d_dynamics
            d_variance += d_noise

        # Back through `with_nugget`.
        d_g, d_q = d_filter[:, :2], d_filter[:, 2:]
        total = self._q[0, 0] + tau2
        kept = self._q[0, 0] / total
        d_kept = (d_g * self._g).sum(axis=(0, 1)) / total
        d_tau2 = prior.tau2 + d_q.sum() - d_kept @ kept
        d_q[0, 0] += d_kept * (1 - kept)
        d_exact = _autoregression_vjp(self._stages_with_data[0], d_g * kept, d_q)

        spde = self.likelihood.spde
        d_theta = spde.pull_back(self.theta, self._stages, prior.dynamics, prior.static)
        d_theta += self.spde.pull_back(self.theta, self._stages_with_data, d_exact)
        d_theta[TAU2] = d_tau2
        return d_theta, -d_variance / self.precision**2
