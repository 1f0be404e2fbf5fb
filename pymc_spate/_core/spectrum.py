"""From parameters to the dynamics of each mode, in two stages that each have a reverse pass.

`matern` gives each mode's decay rate and forcing variance. `discretise` turns any rates, rotations
and variances into the steps that the filter takes, so another spectrum only replaces the first.

The steps are an array ``dynamics`` of shape (S + 1, 3, M). Each row holds the real and imaginary
parts of the propagator ``g`` and the innovation variance ``q``. Row 0 leads into the first time
from nothing: its ``g`` is zero and its ``q`` is the initial variance. An index ``rows`` of shape
(T,) says which row leads into each time, so that equal steps share a row.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .basis import Basis
from .jit import Array, Indices, cos_sin, exp_expm1, kernel, log, summing_kernel
from .second_order.dynamics import deepen, deepen_vjp

PARAMETERS = ("rho0", "sigma2", "zeta", "rho1", "gamma", "alpha", "mu_x", "mu_y", "tau2")
RHO0, SIGMA2, ZETA, RHO1, GAMMA, ALPHA, MU_X, MU_Y, TAU2 = range(9)
INITS = ("stationary", "spate", "innovation")
_STATIONARY, _SPATE = 0, 1
STATIC_NU = 0.5  # at which the Matérn correlation is exponential


@summing_kernel
def matern(theta: Array, nu: float, waves: Array, n_cells: int) -> tuple[Array, Array]:
    """Return the decay rate and the forcing variance of each mode; NaN if a parameter is invalid.

    For the wave vector ``k = (kx, ky)``,

        rate    = zeta + rho1^2 (kx cos alpha + ky sin alpha)^2
                       + rho1^2 (ky cos alpha - kx sin alpha)^2 / gamma^2
        forcing = scale share (1 + rho0^2 |k|^2)^-(nu + 1)

    where ``scale`` makes the forcing of all coefficients sum to ``sigma2 n_cells``. Both have shape
    (M,). ``theta`` starts with ``rho0, sigma2, zeta, rho1, gamma, alpha``; ``waves`` is
    `Basis.waves`.
    """
    rho0, sigma2, zeta, rho1, gamma, alpha = theta[:6]
    kx, ky, share = waves[0], waves[1], waves[2]
    rate, forcing = np.empty(len(kx)), np.empty(len(kx))
    if not (rho0 > 0 and sigma2 > 0 and zeta >= 0 and rho1 >= 0 and gamma > 0 and nu > 0):
        rate[:] = forcing[:] = np.nan
        return rate, forcing
    cos, sin = rho1 * math.cos(alpha), rho1 * math.sin(alpha)
    squeeze = 1.0 / gamma**2
    for m in range(len(kx)):
        along, across = kx[m] * cos + ky[m] * sin, ky[m] * cos - kx[m] * sin
        rate[m] = zeta + along * along + squeeze * across * across
        forcing[m] = 1.0 + rho0 * rho0 * (kx[m] * kx[m] + ky[m] * ky[m])
    if nu == 1.0:
        for m in range(len(kx)):
            forcing[m] = share[m] / (forcing[m] * forcing[m])
    else:
        for m in range(len(kx)):
            forcing[m] = share[m] * exp_expm1(-(nu + 1.0) * log(forcing[m]))[0]
    total = 0.0
    for m in range(len(kx)):
        total += 2.0 * share[m] * forcing[m]  # twice the share is the number of coefficients
    scale = sigma2 * n_cells / total
    for m in range(len(kx)):
        forcing[m] *= scale
    return rate, forcing


@summing_kernel
def matern_vjp(
    theta: Array, nu: float, waves: Array, forcing: Array, d_rate: Array, d_forcing: Array
) -> tuple[Array, float]:
    """Pull gradients in the results of `matern` back to its six parameters and to ``nu``."""
    rho0, sigma2, _, rho1, gamma, alpha = theta[:6]
    kx, ky, share = waves[0], waves[1], waves[2]
    cos, sin = math.cos(alpha), math.sin(alpha)
    total = d_scale = 0.0
    for m in range(len(kx)):
        total += 2.0 * share[m] * forcing[m]
        d_scale += d_forcing[m] * forcing[m]
    shift = 2.0 * d_scale / total
    d_zeta = d_along = d_across = d_cross = d_rho0 = d_nu = 0.0
    for m in range(len(kx)):
        along, across = kx[m] * cos + ky[m] * sin, ky[m] * cos - kx[m] * sin
        d_zeta += d_rate[m]
        d_along += d_rate[m] * along * along
        d_across += d_rate[m] * across * across
        d_cross += d_rate[m] * along * across
        squared = kx[m] * kx[m] + ky[m] * ky[m]
        base = 1.0 + rho0 * rho0 * squared
        d_log = (d_forcing[m] - shift * share[m]) * forcing[m]
        d_rho0 += d_log * squared / base
        d_nu -= d_log * log(base)
    d_theta = np.empty(6)
    d_theta[0] = -2.0 * (nu + 1.0) * rho0 * d_rho0
    d_theta[1] = d_scale / sigma2
    d_theta[2] = d_zeta
    d_theta[3] = 2.0 * rho1 * (d_along + d_across / gamma**2)
    d_theta[4] = -2.0 * rho1**2 * d_across / gamma**3
    d_theta[5] = 2.0 * rho1**2 * (1.0 - 1.0 / gamma**2) * d_cross
    return d_theta, d_nu


@kernel
def _damping(x: Array) -> tuple[Array, Array]:
    """Return ``exp(-x)`` and ``(1 - exp(-2 x)) / (2 x)``; NaN where ``x`` is negative."""
    modulus, average = np.empty(len(x)), np.empty(len(x))
    for m in range(len(x)):
        # The cap changes nothing at double precision, and keeps slow subnormal numbers away.
        value, less_one = exp_expm1(-min(x[m], 100.0))
        modulus[m] = value
        mean = -less_one * (1.0 + value) / (2.0 * x[m])
        average[m] = mean if x[m] > 0 else (1.0 if x[m] == 0 else np.nan)
    return modulus, average


@kernel
def discretise(
    rate: Array, rotation: Array, forcing: Array, dt: Array, init: int, n_lone: int
) -> Array:
    """Return the ``dynamics`` of S steps of lengths ``dt``; NaN where an input is invalid.

    The solution over a step is exact:

        g = exp(-rate dt + i rotation dt)
        q = forcing (1 - exp(-2 rate dt)) / (2 rate)

    The first ``n_lone`` modes do not rotate. The initial variance is ``forcing / (2 rate)`` for
    "stationary", ``q (1 + |g|^2)`` for "spate", and ``q`` for "innovation".

    ``rotation`` is in radians per unit time, with shape (1, M) or (S, M). ``init`` is a position
    in `INITS`, and the first step sets the initial variance where that depends on one.
    """
    n_modes = len(rate)
    dynamics = np.empty((len(dt) + 1, 3, n_modes))
    for s in range(len(dt)):
        step = dt[s] if dt[s] > 0 else np.nan
        modulus, average = _damping(rate * step)
        speed = rotation[min(s, len(rotation) - 1)]
        g_re, g_im, q = dynamics[s + 1, 0], dynamics[s + 1, 1], dynamics[s + 1, 2]
        for m in range(n_modes):
            cos, sin = cos_sin(speed[m] * step)
            g_re[m], g_im[m] = modulus[m] * cos, modulus[m] * sin
        for m in range(n_modes):
            q[m] = forcing[m] * step * average[m] if forcing[m] >= 0 else np.nan
        for m in range(n_lone):
            g_re[m], g_im[m] = modulus[m], 0.0
    dynamics[0, :2] = 0.0
    first, g_re, g_im, q = dynamics[0, 2], dynamics[1, 0], dynamics[1, 1], dynamics[1, 2]
    for m in range(n_modes):
        if init == _STATIONARY:
            first[m] = 0.5 * forcing[m] / rate[m] + 0.0 * q[m]  # inherits the NaN of a bad input
        elif init == _SPATE:
            first[m] = q[m] * (1.0 + g_re[m] * g_re[m] + g_im[m] * g_im[m])
        else:
            first[m] = q[m]
    return dynamics


@summing_kernel
def discretise_vjp(
    rate: Array, rotation: Array, forcing: Array, dt: Array, init: int, dynamics: Array, d: Array
) -> tuple[Array, Array, Array, Array]:
    """Pull the gradient ``d`` in ``dynamics`` back to the rate, rotation, forcing and ``dt``."""
    n_modes = len(rate)
    d_rate, d_forcing = np.zeros(n_modes), np.zeros(n_modes)
    d_rotation, d_dt = np.zeros(rotation.shape), np.zeros(len(dt))
    d_first = d[0, 2]
    if init == _STATIONARY:
        for m in range(n_modes):
            d_forcing[m] = 0.5 * d_first[m] / rate[m]
            d_rate[m] = -d_forcing[m] * forcing[m] / rate[m]
    d_exponent, d_angle, d_weight = np.empty(n_modes), np.empty(n_modes), np.empty(n_modes)
    for s in range(len(dt)):
        step = dt[s]
        modulus, average = _damping(rate * step)
        g_re, g_im, q = dynamics[s + 1, 0], dynamics[s + 1, 1], dynamics[s + 1, 2]
        d_re, d_im, d_q = d[s + 1, 0], d[s + 1, 1], d[s + 1, 2]
        starts = 1.0 if s == 0 and init != _STATIONARY else 0.0
        spate = starts if init == _SPATE else 0.0
        for m in range(n_modes):
            d_angle[m] = d_im[m] * g_re[m] - d_re[m] * g_im[m]
        for m in range(n_modes):
            squared = modulus[m] * modulus[m]
            d_weight[m] = d_q[m] + d_first[m] * (starts + spate * squared)
            d_exponent[m] = -d_re[m] * g_re[m] - d_im[m] * g_im[m]
            d_exponent[m] -= 2.0 * spate * d_first[m] * q[m] * squared
        for m in range(n_modes):
            x = rate[m] * step
            slope = (modulus[m] ** 2 - average[m]) / x if x > 1e-4 else x * (4 / 3 - x) - 1.0
            d_exponent[m] += d_weight[m] * forcing[m] * step * slope
        row = min(s, len(rotation) - 1)
        speed, d_speed, d_step = rotation[row], d_rotation[row], 0.0
        for m in range(n_modes):
            d_step += d_exponent[m] * rate[m] + d_angle[m] * speed[m]
            d_step += d_weight[m] * forcing[m] * average[m]
        d_dt[s] = d_step
        for m in range(n_modes):
            d_rate[m] += step * d_exponent[m]
            d_speed[m] += step * d_angle[m]
            d_forcing[m] += step * d_weight[m] * average[m]
    return d_rate, d_rotation, d_forcing, d_dt


def step_rows(dt: Array, first: float | None = None) -> tuple[Array, Indices]:
    """Return the distinct lengths among steps, and the ``rows`` of their ``len(dt) + 1`` times.

    The first length returned sets the initial variance. It is ``first``, or else the first step.
    """
    if first is None:
        first = dt[0] if len(dt) else 1.0
    others = np.unique(dt[dt != first])
    rows = np.where(dt == first, 1, 2 + np.searchsorted(others, dt))
    return np.concatenate([[first], others]), np.concatenate([[0], rows]).astype(np.int64)


@kernel
def _forward(theta: Array, nu: float, settings: tuple) -> tuple[Array, Array, Array, Array]:
    """Return the dynamics, then the rate, the rotation ``mu . k`` and the forcing."""
    waves, n_cells, dt, init, n_lone = settings
    rate, forcing = matern(theta, nu, waves, n_cells)
    rotation = (theta[6] * waves[0] + theta[7] * waves[1]).reshape(1, -1)
    return discretise(rate, rotation, forcing, dt, init, n_lone), rate, rotation, forcing


@kernel
def _backward(
    theta: Array, nu: float, settings: tuple, stages: tuple, d_dynamics: Array, direct: Array
) -> tuple[Array, float]:
    """Pull a gradient in the dynamics back through `_forward`, to ``theta`` and ``nu``.

    ``direct``, shape (2, M) or (2, 0), is more gradient in the rate and the forcing.
    """
    waves, _, dt, init, _ = settings
    dynamics, rate, rotation, forcing = stages
    d_rate, d_rotation, d_forcing, _ = discretise_vjp(
        rate, rotation, forcing, dt, init, dynamics, d_dynamics
    )
    for m in range(direct.shape[1]):
        d_rate[m] += direct[0, m]
        d_forcing[m] += direct[1, m]
    gradient = np.zeros(len(theta))
    d_theta, d_nu = matern_vjp(theta, nu, waves, forcing, d_rate, d_forcing)
    for i in range(len(d_theta)):
        gradient[i] = d_theta[i]
    for m in range(len(rate)):
        gradient[6] += d_rotation[0, m] * waves[0, m]
        gradient[7] += d_rotation[0, m] * waves[1, m]
    return gradient, d_nu


@dataclass(frozen=True, eq=False)
class SPDE:
    """The model on a basis and a sequence of times, as a function of the values of `PARAMETERS`.

    If there are more, ``nu_at`` may say where ``nu`` is among them. ``static_at`` may say where a
    static field's standard deviation is, with its range after it. With ``inertia_at``, the dynamics
    are of the second order.
    """

    basis: Basis
    dt: Array
    rows: Indices
    nu: float
    init: str
    nu_at: int | None = None
    static_at: int | None = None
    inertia_at: int | None = None

    @cached_property
    def _settings(self) -> tuple:
        basis = self.basis
        n_lone = 2 * len(basis.i) - basis.size
        return basis.waves, basis.n_cells, self.dt, INITS.index(self.init), n_lone

    def smoothness(self, theta: Array) -> float:
        """Return ``nu``."""
        return self.nu if self.nu_at is None else theta[self.nu_at]

    def stages(self, theta: Array) -> tuple[Array, ...]:
        """Return the dynamics, and the first-order ones, rate, rotation and forcing behind them."""
        stages = _forward(theta, self.smoothness(theta), self._settings)
        first, rate, _, forcing = stages
        if self.inertia_at is None:
            return first, *stages
        return deepen(first, rate, forcing, self.dt, theta[self.inertia_at]), *stages

    def dynamics(self, theta: Array) -> Array:
        """Return the dynamics, shape (S + 1, 3 or 6, M)."""
        return self.stages(theta)[0]

    def _static_shape(self, reach: float) -> tuple[Array, Array]:
        """Return the arguments of `matern` for ``exp(-2 distance / reach)``, and its variances."""
        arguments = np.array([reach / 2, 1.0, 0.0, 0.0, 1.0, 0.0])
        return arguments, matern(arguments, STATIC_NU, self.basis.waves, self.basis.n_cells)[1]

    def static(self, theta: Array) -> Array | None:
        """Return the static field's variance in each mode, if there is one."""
        at = self.static_at
        return None if at is None else theta[at] ** 2 * self._static_shape(theta[at + 1])[1]

    def pull_back(
        self, theta: Array, stages: tuple, d_dynamics: Array, d_static: Array | None = None
    ) -> Array:
        """Turn gradients in the dynamics and the static variances into one in ``theta``."""
        _, first, rate, _, forcing = stages
        direct = np.empty((2, 0))
        if self.inertia_at is not None:
            d_dynamics, d_rate, d_forcing, _, d_inertia = deepen_vjp(
                first, rate, forcing, self.dt, theta[self.inertia_at], d_dynamics
            )
            direct = np.array([d_rate, d_forcing])
        nu = self.smoothness(theta)
        d_theta, d_nu = _backward(theta, nu, self._settings, stages[1:], d_dynamics, direct)
        if self.inertia_at is not None:
            d_theta[self.inertia_at] = d_inertia
        if self.nu_at is not None:
            d_theta[self.nu_at] = d_nu
        if (at := self.static_at) is not None and d_static is not None:
            sd = theta[at]
            arguments, unit = self._static_shape(theta[at + 1])
            d_arguments = matern_vjp(
                arguments, STATIC_NU, self.basis.waves, unit, 0 * unit, d_static
            )[0]
            d_theta[at : at + 2] = 2 * sd * unit @ d_static, sd**2 * d_arguments[RHO0] / 2
        return d_theta


def stationary_variances(theta: Array, nu: float, basis: Basis) -> tuple[Array, Array]:
    """Return each mode's decay rate, and its part in the stationary variance of a cell."""
    rate, forcing = matern(theta, nu, basis.waves, basis.n_cells)
    with np.errstate(divide="ignore"):
        return rate, basis.waves[2] * forcing / (rate * basis.n_cells)
