"""The moving field's covariance, as a cubic spline in two distances and a lag.

The forcing's spectrum is a gamma mixture of Gaussians, and so is the decay, over the age ``s`` of
what was forced. So the integral over all wavenumbers has a closed form. With ``p`` and ``q`` the
components of ``h - mu lag`` along the diffusion's axes, and ``a ~ Gamma(nu + 1)``,

    C = sigma2 nu rho0^2 / 2  int_lag^inf exp(-zeta s) E[ G(p, v1) G(q, v2) ] ds,
    G(p, v) = exp(-p^2 / 4v) / sqrt(v),
    v1 = a rho0^2 + s rho1^2,   v2 = a rho0^2 + s (rho1 / gamma)^2.

Each node of the quadrature is an outer product, so the table is a few matrix products. The knots
are even in ``asinh(p / inner)`` and ``log(1 + lag / brief)``. Those two scales follow the
parameters in whole steps of a knot, so that the gradient is exact, and the jumps are tiny.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import digamma

from ..jit import Array, exp_expm1, kernel, summing_kernel
from ..spectrum import ALPHA, GAMMA, PARAMETERS, RHO0, RHO1, SIGMA2, ZETA

NAMES = (*PARAMETERS, "nu", "static_sd", "static_range", "station_sd")
NU, STATIC_SD, STATIC_RANGE, STATION_SD = range(len(PARAMETERS), len(NAMES))

# The distances between knots. With these the table is good to about 1e-4 of the variance.
_SPACE_STEP, _LAG_STEP = 0.25, 0.3
_MOST_KNOTS = 120
_TAIL = 11.0  # what is left out of each integral is about exp(-_TAIL)


def is_valid(theta: Array) -> bool:
    """Say whether the values of `NAMES` describe a field, with sizes that floating point holds."""
    positive = theta[[RHO0, ZETA, GAMMA, NU, STATIC_RANGE]]
    positive = np.append(positive, theta[SIGMA2] or theta[STATIC_SD] ** 2)
    at_least_zero = theta[[RHO1, PARAMETERS.index("tau2"), STATIC_SD, STATION_SD]]
    is_sized = np.abs(theta).max() < 1e40 and positive.min() > 1e-40
    return bool(is_sized and at_least_zero.min() >= 0 and theta[NU] < 1e3)


def unit_variance(rho0: Any, zeta: Any, rho1: Any, gamma: Any, nu: Any) -> Any:
    """Return the moving field's variance at ``sigma2 = 1``, for tensors or columns of numbers.

    With ``u = rho0^2 |k|^2`` and ``decay = (rho1 / rho0)^2 u``, it is the integral in ``u`` of

        nu (1 + u)^-(nu + 1) / (2 sqrt((zeta + decay) (zeta + decay / gamma^2)))

    by the trapezoid rule in ``log(u)``.
    """
    squares = np.exp(np.arange(-30, 50, 0.4))  # of wavenumbers, in units of 1 / rho0
    decay = (rho1 / rho0) ** 2 * squares
    density = nu * squares * (1 / (1 + squares)) ** (nu + 1)
    return 0.4 * (density / ((zeta + decay) * (zeta + decay / gamma**2)) ** 0.5).sum(axis=-1) / 2


@lru_cache(maxsize=256)
def _to_coefficients(count: int, even: bool) -> Array:
    """Return the map from values at knots to cubic B-spline coefficients, (count + 2, count)."""
    system = sum(weight * np.eye(count + 2, k=k) for k, weight in enumerate((1 / 6, 2 / 3, 1 / 6)))
    ends = np.zeros((2, count + 2))
    ends[0, :5] = (1, 0, -1, 0, 0) if even else (1, -4, 6, -4, 1)
    ends[1, -5:] = 1, -4, 6, -4, 1
    return np.linalg.inv(np.vstack([np.asarray(system)[:count], ends]))[:, :count].copy()


@lru_cache(maxsize=128)
def _to_remainders(count: int) -> Array:
    """As `_to_coefficients`, for the spline of the integral from each knot to the last."""
    knots = np.arange(count, dtype=float)
    integrals = make_interp_spline(knots, np.eye(count), k=7).antiderivative()(knots)
    return _to_coefficients(count, False) @ (integrals[-1] - integrals)


def _snapped(scale: float, step: float) -> float:
    return math.exp(step * round(math.log(scale) / step))


def _knots(span: float, step: float) -> tuple[Array, float]:
    """Return even knots from zero that cover a span, and the distance between them."""
    step = max(step, span / _MOST_KNOTS)
    return step * np.arange(max(math.ceil(span / step), 8) + 1, dtype=np.float64), step


@kernel
def _bells(spreads: Array, squares: Array) -> Array:
    """Return ``exp(-p^2 / 4v)`` for each ``v`` and ``p^2``."""
    out = np.empty((len(spreads), len(squares)))
    for node in range(len(spreads)):
        rate, row = -0.25 / spreads[node], out[node]
        for i in range(len(squares)):
            row[i] = exp_expm1(max(rate * squares[i], -80.0))[0]  # clear of slow subnormal numbers
    return out


@summing_kernel
def _moments(bells: Array, d_bells: Array, squares: Array) -> Array:
    """Return each node's sum of ``bells * d_bells``, and that sum weighted by ``p^2``."""
    out = np.empty((2, len(bells)))
    for node in range(len(bells)):
        plain = weighted = 0.0
        for i in range(len(squares)):
            product = bells[node, i] * d_bells[node, i]
            plain += product
            weighted += product * squares[i]
        out[0, node], out[1, node] = plain, weighted
    return out


class _Axis:
    """One axis of the diffusion, and each node's Gaussian along it as a spline."""

    def __init__(self, spreads: Array, inner: float, span: float) -> None:
        knots, self.step = _knots(span, _SPACE_STEP)
        self.spreads = spreads
        self.squares = (inner * np.sinh(knots)) ** 2
        self._map = _to_coefficients(len(knots), True)
        self._bells = _bells(spreads.ravel(), self.squares)
        self.splines = (self._bells @ self._map.T).reshape(*spreads.shape, -1)

    def pull_back(self, d_splines: Array) -> tuple[Array, Array]:
        """Return the gradients in the logarithm of each node's weight, and in its ``v``."""
        d_bells = d_splines.reshape(len(self._bells), -1) @ self._map
        plain, weighted = _moments(self._bells, d_bells, self.squares).reshape(
            2, *self.spreads.shape
        )
        return plain, (0.25 * weighted / self.spreads - 0.5 * plain) / self.spreads


class Table:
    """The spline at the values of `NAMES`. Its ``coefs`` run over lag, ``p`` and ``q``."""

    def __init__(self, theta: Array) -> None:
        rho0, sigma2, zeta, rho1, gamma = theta[:ALPHA]
        self.theta = theta
        nu = theta[NU]
        diffusions = rho1**2, (rho1 / gamma) ** 2
        sharp = 1 / min(max(nu, 0.4), 1.0)  # a rough field needs knots closer to zero
        self.inner = _snapped(rho0 * 0.02**sharp, _SPACE_STEP)
        self.brief = _snapped(0.05**sharp / (zeta + max(diffusions) / rho0**2), _LAG_STEP)
        knots, self.lag_step = _knots(math.log1p(_TAIL / zeta / self.brief), _LAG_STEP)
        ages = self.brief * np.expm1(knots)[:, None]
        self._ages = ages
        self._mixing, weights = _gamma_nodes(nu)
        self.axes = []
        for diffusion in diffusions:
            outer = _TAIL * math.sqrt(rho0**2 * max(nu, 1.0) + diffusion / zeta)
            spreads = self._mixing * rho0**2 + ages * diffusion
            self.axes.append(_Axis(spreads, self.inner, math.asinh(outer / self.inner)))
        along, across = self.axes
        weights = weights * rho0**2 / np.sqrt(along.spreads * across.spreads)
        weights *= 0.5 * sigma2 * self.lag_step * (ages + self.brief) * np.exp(-zeta * ages)
        self._weights = weights[..., None]
        by_age = (along.splines * self._weights).transpose(0, 2, 1) @ across.splines
        self.coefs = np.tensordot(_to_remainders(len(ages)), by_age, 1)

    @property
    def variance(self) -> float:
        """The covariance at no distance and no lag."""
        taps = np.array([1, 4, 1]) / 6
        return float(self.coefs[:3, :3, :3] @ taps @ taps @ taps)

    def reach(self, correlation: float) -> tuple[float, float]:
        """Return the distance from the drift's path, and the lag, at which a correlation fades."""
        counts = np.abs(self.coefs) > correlation * self.variance
        lag, p, q = (float(indices.max()) for indices in np.nonzero(counts))
        knot = max(p * self.axes[0].step, q * self.axes[1].step)
        return self.inner * math.sinh(knot), self.brief * math.expm1(lag * self.lag_step)

    def pull_back(self, d_coefs: Array, d_theta: Array) -> None:
        """Add what a gradient in the coefficients gives to that in the parameters."""
        along, across = self.axes
        ages = self._ages
        mixing = self._mixing
        rho0, sigma2, _, rho1, gamma = self.theta[:ALPHA]
        nu = self.theta[NU]
        d_by_age = np.tensordot(_to_remainders(len(ages)).T, d_coefs, 1)
        d_log, d_along = along.pull_back(across.splines @ d_by_age.mT * self._weights)
        d_across = across.pull_back(along.splines @ d_by_age * self._weights)[1]
        d_long, d_short = (d_along * ages).sum(), (d_across * ages).sum()
        d_mixing = d_log.sum(axis=0)
        d_theta[RHO0] += (
            2 * d_mixing.sum() / rho0 + 2 * rho0 * ((d_along + d_across) @ mixing).sum()
        )
        d_theta[SIGMA2] += d_mixing.sum() / sigma2
        d_theta[ZETA] -= (d_log * ages).sum()
        d_theta[RHO1] += 2 * rho1 * (d_long + d_short / gamma**2)
        d_theta[GAMMA] -= 2 * rho1**2 * d_short / gamma**3
        d_theta[NU] += d_mixing @ (np.log(mixing) - digamma(nu))


def _gamma_nodes(nu: float) -> tuple[Array, Array]:
    """Return the trapezoid rule, even in ``log a``, for ``nu`` times a mean over Gamma(nu + 1)."""
    step = 0.7 / math.ceil(math.sqrt(nu / 1.6))
    highest = math.log(nu + _TAIL + 2 + 5 * math.sqrt(nu))
    lowest = math.log(nu) - min(_TAIL / nu, 140.0) - min(1.0, math.sqrt(2 * _TAIL / nu))
    logs = step * np.arange(math.floor(lowest / step), math.ceil(highest / step))
    return np.exp(logs), step * np.exp((nu + 1) * logs - np.exp(logs) - math.lgamma(nu))
