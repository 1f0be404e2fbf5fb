"""The unconstrained coordinates ``z`` that are sampled, and the prior density in them.

A parameter has a *natural* value, which is reported, and a *working* one, which the filter sees:

- Under the Tobit family, working values are in a unit that follows ``lam`` (see `tobit_unit`), so
  that ``lam`` changes the shape of the data and not its size.
- The working intercept is the mean where the covariates take their average.

The triple ``(rho1, gamma, alpha)`` names each diffusion matrix twice, and ``alpha`` means nothing
at ``gamma = 1``. So ``gamma`` and ``alpha`` are sampled as a point in a plane, at angle
``2 alpha``, and ``rho1`` as the geometric mean of the two axes. That is the matrix logarithm.
Spate's priors let the short axis all but vanish while the data holds the long one still. Under them
``rho1`` is sampled as the root mean square of the axes, which keeps that ridge straight.

``tau2`` is the square of its coordinate. Unlike its logarithm, that has no long tail to wander
down when the data shows no noise. The same goes for ``zeta`` under a flat prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.jit import Array, Indices, kernel
from .priors import (
    ALPHA,
    ANISOTROPIES,
    BETA,
    FAMILIES,
    GAMMA,
    INTERCEPT,
    LAM,
    RHO1,
    SIGMA2,
    TAU2,
    ZETA,
    PriorSet,
    slots_of,
)

_FIXED, _CUSTOM, _NORMAL, _LOGNORMAL, _POWER, _HALF_NORMAL_SD = range(len(FAMILIES))
_SEPARATE, _PLANE, _SPATE = range(len(ANISOTROPIES))
# Columns of the table that describes each parameter to the kernels.
_FAMILY, _A, _B, _LOWER, _UPPER, _CENTRE, _SCALE, _RELATIVE, _AVERAGE = range(9)


@kernel
def tobit_unit(lam: float, log_typical: float) -> float:
    """Return the unit in which ``y ** (1 / lam)`` has slope one in ``log y`` at the typical y."""
    return math.exp(log_typical / lam) / lam


@kernel
def _root_mean_square(gamma: float) -> float:
    """Return the root mean square of the diffusion's two axes, in units of ``rho1``."""
    return math.sqrt(0.5 + 0.5 / gamma**2)


@kernel
def _constrain(z: float, row: Array, squared: bool) -> tuple[float, float]:
    """Return the value at a coordinate, and the logarithm of its slope up to a constant."""
    lower, upper = row[_LOWER], row[_UPPER]
    if lower > -np.inf and upper < np.inf:
        return lower + (upper - lower) / (1 + math.exp(-z)), -abs(z) - 2 * math.log1p(
            math.exp(-abs(z))
        )
    if squared:
        return row[_SCALE] * z * z, math.log(abs(z))
    if lower > -np.inf:
        return lower + row[_SCALE] * math.exp(z), z
    if upper < np.inf:
        return upper - row[_SCALE] * math.exp(z), z
    return row[_CENTRE] + row[_SCALE] * z, 0.0


@kernel
def _log_density(x: float, row: Array) -> float:
    family, a, b = row[_FAMILY], row[_A], row[_B]
    if not row[_LOWER] <= x <= row[_UPPER]:
        return -np.inf
    if family == _NORMAL:
        return -0.5 * ((x - a) / b) ** 2
    if family == _LOGNORMAL:
        return -0.5 * ((math.log(x) - a) / b) ** 2 - math.log(x)
    if family == _HALF_NORMAL_SD:
        return -0.5 * (math.log(x) + x / b**2)
    return a * math.log(x) if family == _POWER and a != 0 else 0.0


@kernel
def _is_squared(table: Array, slot: int) -> bool:
    family = table[slot, _FAMILY]
    return (slot == TAU2 and family != _CUSTOM) or (slot == ZETA and family == _POWER)


@kernel
def _decode(z: Array, table: Array, anisotropy: int, log_typical: float, out: Array) -> float:
    """Write the natural and working values to the rows of ``out``; return the log prior of z."""
    natural, working = out[0], out[1]
    logp, i, level, a, b = 0.0, 0, 0.0, 0.0, 0.0
    for slot in range(len(table)):
        row = table[slot]
        if row[_FAMILY] == _FIXED:
            natural[slot] = row[_A]
            continue
        if anisotropy != _SEPARATE and slot == GAMMA:
            a, b = z[i], z[i + 1]
        elif anisotropy == _SPATE and slot == RHO1:
            level = z[i]
        elif anisotropy == _SEPARATE or slot != ALPHA:
            natural[slot], log_slope = _constrain(z[i], row, _is_squared(table, slot))
            logp += log_slope + _log_density(natural[slot], row)
        i += 1
    if anisotropy == _PLANE:
        natural[GAMMA], natural[ALPHA] = math.exp(math.hypot(a, b)), 0.5 * math.atan2(b, a)
        natural[RHO1] *= natural[GAMMA] ** (0.5 * table[RHO1, _RELATIVE])
        logp -= 0.5 * (a * a + b * b) / table[GAMMA, _B] ** 2
    elif anisotropy == _SPATE:
        # With the squared radius as log gamma, a prior that is flat in that and in alpha is flat
        # in the plane. The lower half-plane is spate's gamma < 1.
        angle = 0.5 * math.atan2(b, a)
        natural[GAMMA] = math.exp((a * a + b * b) * (1.0 if angle >= 0 else -1.0))
        natural[ALPHA] = angle if angle >= 0 else angle + 0.5 * math.pi
        natural[RHO1] = table[RHO1, _SCALE] * math.exp(level) / _root_mean_square(natural[GAMMA])
        logp += math.log(natural[RHO1] * natural[GAMMA])
        for slot in range(RHO1, ALPHA + 1):
            logp += _log_density(natural[slot], table[slot])
    unit = 1.0 if math.isnan(log_typical) else tobit_unit(natural[LAM], log_typical)
    offset = 0.0
    for slot in range(len(table) - 1, -1, -1):
        size = unit**2 if slot in (SIGMA2, TAU2) else (unit if slot >= INTERCEPT else 1.0)
        shift = offset if slot == INTERCEPT else 0.0
        if table[slot, _RELATIVE]:
            working[slot] = natural[slot]
            natural[slot] = (working[slot] - shift) * size
        else:
            working[slot] = natural[slot] / size + shift
        offset += working[slot] * table[slot, _AVERAGE]
    return logp


@kernel
def _differentiate(
    z: Array, table: Array, anisotropy: int, log_typical: float
) -> tuple[Array, Array, float, Array]:
    """Return `_decode`'s values and log prior, each followed by its derivatives in z.

    The derivatives are central differences. They only steer the sampler, whose acceptance step
    uses exact values, and they let a prior be any function.
    """
    values, up, down = (
        np.empty((2, len(table))),
        np.empty((2, len(table))),
        np.empty((2, len(table))),
    )
    logp = _decode(z, table, anisotropy, log_typical, values)
    slopes, d_logp, moved = np.empty((2, len(z), len(table))), np.empty(len(z)), z.copy()
    for i in range(len(z)):
        moved[i] = z[i] + 1e-6
        above = _decode(moved, table, anisotropy, log_typical, up)
        moved[i] = z[i] - 1e-6
        below = _decode(moved, table, anisotropy, log_typical, down)
        moved[i] = z[i]
        d_logp[i] = (above - below) / 2e-6 if abs(above - below) < 1e-2 else 0.0
        # Across a cut in alpha the values jump, though the model does not: use the other side.
        jump_up = abs(up[0, ALPHA] - values[0, ALPHA]) > 0.5
        jump_down = abs(down[0, ALPHA] - values[0, ALPHA]) > 0.5
        high, low = (values if jump_up else up), (values if jump_down else down)
        width = 1e-6 if jump_up or jump_down else 2e-6
        for form in range(2):
            for slot in range(len(table)):
                slopes[form, i, slot] = (high[form, slot] - low[form, slot]) / width
    return values, slopes, logp, d_logp


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map from ``z`` to parameters.

    Attributes
    ----------
    averages : ndarray, shape (p,)
        What is subtracted from each covariate.
    log_typical : float
        Mean logarithm of the positive data under the Tobit family, or else NaN.
    """

    priors: PriorSet
    averages: Array
    log_typical: float

    @cached_property
    def free(self) -> Indices:
        """Which parameter each coordinate stands for."""
        return np.flatnonzero([prior.family != "fixed" for prior in self.priors.each])

    @cached_property
    def _arguments(self) -> tuple[Array, int, float]:
        averages = np.concatenate([np.zeros(BETA), self.averages])
        table = [
            (FAMILIES.index(p.family), p.a, p.b, p.lower, p.upper, p.centre, p.scale, p.relative, m)
            for p, m in zip(self.priors.each, averages, strict=True)
        ]
        anisotropy = ANISOTROPIES.index(self.priors.anisotropy)
        return np.array(table, dtype=float), anisotropy, self.log_typical

    def values(self, z: Array) -> Array:
        """Return the natural and the working values, shape (2, n)."""
        values = np.empty((2, len(self.priors.each)))
        _decode(z, *self._arguments, values)
        return values

    def evaluate(self, z: Array) -> tuple[Array, Array, float, Array]:
        """Return `values`, their derivatives (2, d, n), and the log prior with its gradient."""
        values, slopes, logp, d_logp = _differentiate(z, *self._arguments)
        for name, prior in self.priors.custom.items():
            slots = slots_of(name, len(self.averages))
            x = values[0, slots]
            logp += prior.logp(x)
            for i, slot in enumerate(slots):
                step = np.zeros(len(slots))
                step[i] = 1e-6 * np.abs(slopes[0, :, slot]).max()
                change = prior.logp(x + step) - prior.logp(x - step)
                if math.isfinite(change) and step[i] > 0:
                    d_logp += change / (2 * step[i]) * slopes[0, :, slot]
        return values, slopes, logp, d_logp

    def encode(self, working: Array) -> Array:
        """Return the coordinates of working values, moved inside the priors' bounds if need be."""
        each, values = self.priors.each, working.copy()
        lam = each[LAM].a if each[LAM].family == "fixed" else values[LAM]
        unit = 1.0 if math.isnan(self.log_typical) else tobit_unit(lam, self.log_typical)
        if not each[INTERCEPT].relative:
            values[INTERCEPT] -= working[BETA:] @ self.averages
        for slot in (SIGMA2, TAU2, *range(INTERCEPT, len(each))):
            values[slot] *= 1.0 if each[slot].relative else unit ** (2 if slot < LAM else 1)
        anisotropy, log_gamma = self.priors.anisotropy, math.log(working[GAMMA])
        if anisotropy == "spate":
            values[RHO1] *= _root_mean_square(working[GAMMA])
        elif each[RHO1].relative:
            values[RHO1] /= math.sqrt(working[GAMMA])
        z = np.zeros(len(each))
        for slot in self.free:
            z[slot] = self.unconstrain(slot, values[slot])
        if anisotropy == "spate":
            z[RHO1] = math.log(min(values[RHO1], 5.0) / each[RHO1].scale)
            log_gamma = math.copysign(math.sqrt(min(abs(log_gamma), 4.0)), log_gamma)
        if anisotropy != "separate":
            z[GAMMA] = log_gamma * math.cos(2 * working[ALPHA])
            z[ALPHA] = log_gamma * math.sin(2 * working[ALPHA])
        return z[self.free]

    def unconstrain(self, slot: int, value: float) -> float:
        """Return the coordinate of one value, in the form that its prior is on."""
        prior = self.priors.each[slot]
        if math.isfinite(prior.lower) and math.isfinite(prior.upper):
            share = (value - prior.lower) / (prior.upper - prior.lower)
            share = share if 0 < share < 1 else min(max(share, 0.1), 0.9)
            return math.log(share / (1 - share))
        if _is_squared(self._arguments[0], slot):
            return math.sqrt(value / prior.scale)
        if math.isfinite(prior.lower) or math.isfinite(prior.upper):
            inside = min(value - prior.lower, prior.upper - value)
            return math.log(inside / prior.scale) if inside > 0 else -2.0
        return (value - prior.centre) / prior.scale
