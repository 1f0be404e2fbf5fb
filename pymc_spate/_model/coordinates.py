"""The unconstrained coordinates ``z`` that are sampled, and the prior density in them.

A parameter has a *natural* value, which is reported, and a *working* one, which the filter sees:

- Working values are in the family's `Family.unit`, so that its link changes the shape of the data
  and not its size.
- The working intercept is the mean where the covariates take their average.

The triple ``(rho1, gamma, alpha)`` names each diffusion matrix twice, and ``alpha`` means nothing
at ``gamma = 1``. So ``gamma`` and ``alpha`` are sampled as a point in a plane, at angle
``2 alpha``, and ``rho1`` as the geometric mean of the two axes. That is the matrix logarithm.
Spate's priors let the short axis all but vanish while the data holds the long one still. Under them
``rho1`` is sampled as the root mean square of the axes, which keeps that ridge straight.

``tau2`` is the square of its coordinate. Unlike its logarithm, that has no long tail to wander
down when the data shows no noise. The same goes for ``zeta`` under a flat prior, and for a
standard deviation with a half-normal one, whose mode this also keeps off zero.

A grid knows a static field's roughness far better than its size or its range, so those two rise
together along a ridge. There ``static_sd`` is sampled over the root of the range. That straightens
the ridge where the range is short beside the domain, and eases its bend where it is long.
"""

import math
from dataclasses import astuple
from typing import Any

import numpy as np

from .._core.jit import Array, inner_kernel, kernel
from .._core.spectrum import ALPHA, GAMMA, RHO1, TAU2, ZETA
from .effects import EffectCoordinates
from .parameters import Values
from .priors import CIRCULAR, CUSTOM, FIXED, HALF_NORMAL, KINDS, POWER, JointPrior, log_density
from .specification import Specification
from .user_priors import draw_user_prior

_ANISOTROPIES = ("separate", "plane", "spate")
_SEPARATE, _PLANE, _SPATE = range(3)
# Columns of the table that describes each parameter to the kernels.
_KIND, _A, _B, _LOWER, _UPPER, _CENTRE, _SCALE, _RELATIVE, _PER_ROOT = range(9)
_DEGREE, _AVERAGE, _IS_LEVEL = range(9, 12)


@inner_kernel
def _root_mean_square(gamma: float) -> float:
    """Return the root mean square of the diffusion's two axes, in units of ``rho1``."""
    return math.sqrt(0.5 + 0.5 / gamma**2)


@inner_kernel
def _constrain(z: float, row: Array, squared: bool) -> tuple[float, float]:
    """Return the value at a coordinate, and the logarithm of its slope up to a constant."""
    lower, upper = row[_LOWER], row[_UPPER]
    if row[_KIND] == CIRCULAR:
        return (z + math.pi) % (2 * math.pi) - math.pi, 0.0
    if lower > -np.inf and upper < np.inf:
        log_slope = -abs(z) - 2 * math.log1p(math.exp(-abs(z)))
        return lower + (upper - lower) / (1 + math.exp(-z)), log_slope
    if squared:
        return row[_SCALE] * z * z, math.log(abs(z))
    if lower > -np.inf:
        return lower + row[_SCALE] * math.exp(z), z
    if upper < np.inf:
        return upper - row[_SCALE] * math.exp(z), z
    return row[_CENTRE] + row[_SCALE] * z, 0.0


@inner_kernel
def _log_density(x: float, row: Array) -> float:
    inside = row[_LOWER] <= x <= row[_UPPER]
    return log_density(x, row[_KIND], row[_A], row[_B]) if inside else -np.inf


@inner_kernel
def _is_squared(table: Array, slot: int) -> bool:
    kind = table[slot, _KIND]
    return (
        (slot == TAU2 and kind != CUSTOM) or (slot == ZETA and kind == POWER) or kind == HALF_NORMAL
    )


@inner_kernel
def _decode(z: Array, table: Array, anisotropy: int, stated: Array, lo: int, hi: int) -> float:
    """Write the values from slot ``lo`` to ``hi``, in the form that their priors are stated on.

    ``z`` starts at the first of their coordinates. Returns the log prior of those.
    """
    logp, i, level, a, b = 0.0, 0, 0.0, 0.0, 0.0
    anisotropy = anisotropy if lo <= GAMMA < hi else _SEPARATE
    for slot in range(lo, hi):
        row = table[slot]
        if row[_KIND] == FIXED:
            stated[slot] = row[_A]
            continue
        if anisotropy != _SEPARATE and slot == GAMMA:
            a, b = z[i], z[i + 1]
        elif anisotropy == _SPATE and slot == RHO1:
            level = z[i]
        elif anisotropy == _SEPARATE or slot != ALPHA:
            stated[slot], log_slope = _constrain(z[i], row, _is_squared(table, slot))
            if row[_PER_ROOT]:
                stated[slot] *= math.exp(z[i + 1] / 2)
                log_slope += z[i + 1] / 2
            logp += log_slope + _log_density(stated[slot], row)
        i += 1
    if anisotropy == _PLANE:
        stated[GAMMA], stated[ALPHA] = math.exp(math.hypot(a, b)), 0.5 * math.atan2(b, a)
        stated[RHO1] *= stated[GAMMA] ** (0.5 * table[RHO1, _RELATIVE])
        logp -= 0.5 * (a * a + b * b) / table[GAMMA, _B] ** 2
    elif anisotropy == _SPATE:
        # With the squared radius as log gamma, a prior that is flat in that and in alpha is flat
        # in the plane. The lower half-plane is spate's gamma < 1.
        angle = 0.5 * math.atan2(b, a)
        stated[GAMMA] = math.exp((a * a + b * b) * (1.0 if angle >= 0 else -1.0))
        stated[ALPHA] = angle if angle >= 0 else angle + 0.5 * math.pi
        stated[RHO1] = table[RHO1, _SCALE] * math.exp(level) / _root_mean_square(stated[GAMMA])
        logp += math.log(stated[RHO1] * stated[GAMMA])
        for slot in range(RHO1, ALPHA + 1):
            logp += _log_density(stated[slot], table[slot])
    return logp


@inner_kernel
def _convert(stated: Array, unit: float, table: Array, out: Array) -> None:
    """Write the natural and the working values to the rows of ``out``."""
    offset = 0.0
    for slot in range(len(table) - 1, -1, -1):  # the coefficients come after the intercept
        degree = table[slot, _DEGREE]
        size = unit**2 if degree == 2 else (unit if degree == 1 else 1.0)
        shift = offset if table[slot, _IS_LEVEL] else 0.0
        if table[slot, _RELATIVE]:
            out[0, slot], out[1, slot] = (stated[slot] - shift) * size, stated[slot]
        else:
            out[0, slot], out[1, slot] = stated[slot], stated[slot] / size + shift
        offset += out[1, slot] * table[slot, _AVERAGE]


@inner_kernel
def _moved_together(table: Array, slot: int) -> tuple[int, int]:
    """Return the range of the slots that are decoded with one."""
    if RHO1 <= slot <= ALPHA:
        return RHO1, ALPHA + 1
    if slot > 0 and table[slot - 1, _PER_ROOT]:
        return slot - 1, slot + 1
    return slot, slot + (2 if table[slot, _PER_ROOT] else 1)


@kernel
def _stencil(z: Array, table: Array, anisotropy: int) -> Array:
    """Decode z, and a step up and down each axis. A row has the values and then the log prior.

    For a step, that is the prior of only the values that move with it.
    """
    rows, moved = np.empty((2 * len(z) + 1, len(table) + 1)), z.copy()
    rows[0, -1] = _decode(z, table, anisotropy, rows[0], 0, len(table))
    i = first = 0
    for slot in range(len(table)):
        lo, hi = _moved_together(table, slot)
        first = i if slot == lo else first
        if table[slot, _KIND] == FIXED:
            continue
        for row, step in ((2 * i + 1, 1e-6), (2 * i + 2, -1e-6)):
            for column in range(len(table)):
                rows[row, column] = rows[0, column]
            moved[i] = z[i] + step
            rows[row, -1] = _decode(moved[first:], table, anisotropy, rows[row], lo, hi)
        moved[i] = z[i]
        i += 1
    return rows


@kernel
def _differentiate(rows: Array, units: Array, table: Array) -> tuple[Array, Array, float, Array]:
    """Return a stencil's values and log prior, each followed by its derivatives in z.

    The derivatives are central differences. They only steer the sampler, whose acceptance step
    uses exact values, and they let a prior or a family's unit be any function.
    """
    size, values = len(rows) // 2, np.empty((len(rows), 2, len(table)))
    for row in range(len(rows)):
        _convert(rows[row], units[row], table, values[row])
    slopes, d_logp = np.empty((2, size, len(table))), np.empty(size)
    for i in range(size):
        up, down = 2 * i + 1, 2 * i + 2
        change = rows[up, -1] - rows[down, -1]
        d_logp[i] = change / 2e-6 if abs(change) < 1e-2 else 0.0
        # Across a cut in alpha the values jump, though the model does not: use the other side.
        high = 0 if abs(rows[up, ALPHA] - rows[0, ALPHA]) > 0.5 else up
        low = 0 if abs(rows[down, ALPHA] - rows[0, ALPHA]) > 0.5 else down
        width = 2e-6 if high and low else 1e-6
        for form in range(2):
            for slot in range(len(table)):
                slopes[form, i, slot] = (values[high, form, slot] - values[low, form, slot]) / width
    return values[0], slopes, rows[0, -1], d_logp


class Coordinates:
    """The map from ``z`` to parameters. ``free`` lists the parameter of each coordinate."""

    def __init__(self, spec: Specification, priors: JointPrior) -> None:
        self.spec, self.priors = spec, priors
        self.free = [slot for slot, prior in enumerate(priors.each) if prior.kind != "fixed"]
        self._link = {own.name: spec.slots[own.name] for own in spec.family.link}
        self.link_slots = slice(TAU2 + 1, TAU2 + 1 + len(self._link))
        self.in_link = np.isin(self.free, list(self._link.values())) & (not spec.is_linked)
        self.free_link = bool(self.in_link.any())
        self._anisotropy = _ANISOTROPIES.index(priors.anisotropy)
        self._table = np.zeros((len(priors.each), _IS_LEVEL + 1))
        for row, prior, own in zip(self._table, priors.each, spec.parameters, strict=True):
            row[:_AVERAGE] = KINDS.index(prior.kind), *astuple(prior)[1:], own.degree
        self._table[spec.slots_of("beta"), _AVERAGE] = spec.averages
        self._table[spec.slots_of("intercept"), _IS_LEVEL] = True
        self._units = np.full(2 * len(self.free) + 1, spec.family.unit(spec.link_start))
        has_groups = spec.terms.formula is not None and spec.terms.formula.groups
        self.effects = EffectCoordinates(spec, priors, self.free) if has_groups else None

    @property
    def folded(self) -> list[int]:
        """The coordinates whose sign means nothing."""
        return [i for i, slot in enumerate(self.free) if _is_squared(self._table, slot)]

    def link(self, theta: Array) -> Values:
        """Return the parameters of the family's link."""
        return {name: theta[slot] for name, slot in self._link.items()}

    def unit(self, theta: Array) -> Any:
        """Return the working unit. Any further axes of ``theta`` follow its first."""
        if not self.free_link:
            return self._units[0]
        with np.errstate(all="ignore"):
            return self.spec.family.unit(self.link(theta))

    def values(self, z: Array) -> Array:
        """Return the natural and the working values, shape (2, n)."""
        values = self._values(z)
        return self._values(self.effects.plain(z, values[1])) if self.effects else values

    def _values(self, z: Array) -> Array:
        stated, values = np.empty(len(self._table)), np.empty((2, len(self._table)))
        _decode(z, self._table, self._anisotropy, stated, 0, len(stated))
        _convert(stated, self.unit(stated), self._table, values)
        return values

    def working(self, natural: Array) -> Array:
        """Return the working values of natural ones."""
        working = natural / self.unit(natural) ** self._table[:, _DEGREE]
        return working + self._table[:, _IS_LEVEL] * (working @ self._table[:, _AVERAGE])

    def evaluate(self, z: Array) -> tuple[Array, Array, float, Array]:
        """Return `values`, their derivatives (2, d, n), and the log prior with its gradient."""
        if self.effects:
            return self.effects.evaluate(z, self._values(z)[1], self._evaluate)
        return self._evaluate(z)

    def _evaluate(self, z: Array) -> tuple[Array, Array, float, Array]:
        rows, units = _stencil(z, self._table, self._anisotropy), self._units
        if self.free_link:
            units = np.empty(len(rows))
            units[:] = self.unit(rows.T)
        values, slopes, logp, d_logp = _differentiate(rows, units, self._table)
        for name, prior in self.priors.user.items():
            slots = self.spec.slots_of(name)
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
        each, table = self.priors.each, self._table
        natural = working - table[:, _IS_LEVEL] * (working @ table[:, _AVERAGE])
        natural *= self.unit(working) ** table[:, _DEGREE]
        values = np.where(table[:, _RELATIVE], working, natural)
        anisotropy, log_gamma = self.priors.anisotropy, math.log(working[GAMMA])
        if anisotropy == "spate":
            values[RHO1] *= _root_mean_square(working[GAMMA])
        elif each[RHO1].relative:
            values[RHO1] /= math.sqrt(working[GAMMA])
        z = np.zeros(len(each))
        for slot in self.free:
            z[slot] = self.unconstrain(slot, values[slot])
        self._divide_by_roots(z)
        if anisotropy == "spate":
            z[RHO1] = math.log(min(values[RHO1], 5.0) / each[RHO1].scale)
            log_gamma = math.copysign(math.sqrt(min(abs(log_gamma), 4.0)), log_gamma)
        if anisotropy != "separate":
            z[GAMMA] = log_gamma * math.cos(2 * working[ALPHA])
            z[ALPHA] = log_gamma * math.sin(2 * working[ALPHA])
        z = z[self.free]
        return self.effects.encode(z, self._values(z)[1]) if self.effects else z

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return natural values drawn from the priors, shape (count, n)."""
        each, z = self.priors.each, np.zeros((len(self.priors.each), count))
        stated = np.array([prior.draw(count, rng) for prior in each])
        for name, prior in self.priors.user.items():
            slots = self.spec.slots_of(name)
            stated[slots] = draw_user_prior(name, prior, each[slots[0]].lower, count, rng).T
        for slot in self.free:
            z[slot] = [self.unconstrain(slot, value) for value in stated[slot]]
        self._divide_by_roots(z)
        if self.priors.anisotropy == "plane":
            z[[GAMMA, ALPHA]] = each[GAMMA].b * rng.standard_normal((2, count))
        z[self.effects.slots if self.effects else []] = 0.0
        thetas = np.array([self._values(one[self.free])[0] for one in z.T])
        if self.effects:
            self.effects.draw(thetas, rng)
        return thetas

    def _divide_by_roots(self, z: Array) -> None:
        """Finish `unconstrain` for a prior that is ``per_root``. ``z`` has a row for every slot."""
        for slot in np.flatnonzero(self._table[:, _PER_ROOT]):
            z[slot] *= np.exp(-z[slot + 1] / 4)

    def unconstrain(self, slot: int, value: float) -> float:
        """Return the coordinate of one value, in the form that its prior is on."""
        prior = self.priors.each[slot]
        if math.isfinite(prior.lower) and math.isfinite(prior.upper):
            share = (value - prior.lower) / (prior.upper - prior.lower)
            share = share if 0 < share < 1 else min(max(share, 0.1), 0.9)
            return math.log(share / (1 - share))
        if _is_squared(self._table, slot):
            return math.sqrt(value / prior.scale)
        if math.isfinite(prior.lower) or math.isfinite(prior.upper):
            inside = min(value - prior.lower, prior.upper - value)
            return math.log(inside / prior.scale) if inside > 0 else -2.0
        return (value - prior.centre) / prior.scale
