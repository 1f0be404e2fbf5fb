"""The unconstrained coordinates ``z`` that are sampled, and the prior density in them.

A parameter has a *natural* value, which is reported, and a *working* one, which the filter sees:

- Working values are in the family's `Likelihood.unit`, so that its link changes the shape of the data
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

from .._core.coordinates import (
    ANISOTROPIES,
    AVERAGE,
    DEGREE,
    IS_LEVEL,
    KINDS,
    PER_ROOT,
    RELATIVE,
    convert,
    decode,
    differentiate,
    is_squared,
    root_mean_square,
    stencil,
)
from .._core.jit import Array
from .._core.spectrum import ALPHA, GAMMA, RHO1, TAU2
from .._pymc.priors import draw_user_prior
from .effects import EffectCoordinates
from .parameters import Values
from .priors import JointPrior
from .specification import Specification


class Coordinates:
    """The map from ``z`` to parameters. ``free`` lists the parameter of each coordinate."""

    def __init__(self, spec: Specification, priors: JointPrior) -> None:
        self.spec, self.priors = spec, priors
        self.free = [slot for slot, prior in enumerate(priors.each) if prior.kind != "fixed"]
        self._link = {own.name: spec.slots[own.name] for own in spec.family.link}
        self.link_slots = slice(TAU2 + 1, TAU2 + 1 + len(self._link))
        self.in_link = np.isin(self.free, list(self._link.values())) & (not spec.is_linked)
        self.free_link = bool(self.in_link.any())
        self._anisotropy = ANISOTROPIES.index(priors.anisotropy)
        self._table = np.zeros((len(priors.each), IS_LEVEL + 1))
        for row, prior, own in zip(self._table, priors.each, spec.parameters, strict=True):
            row[:AVERAGE] = KINDS.index(prior.kind), *astuple(prior)[1:], own.degree
        self._table[spec.slots_of("beta"), AVERAGE] = spec.averages
        self._table[spec.slots_of("intercept"), IS_LEVEL] = True
        self._units = np.full(2 * len(self.free) + 1, spec.family.unit(spec.link_start))
        has_groups = spec.terms.formula is not None and spec.terms.formula.groups
        self.effects = EffectCoordinates(spec, priors, self.free) if has_groups else None

    @property
    def folded(self) -> list[int]:
        """The coordinates whose sign means nothing."""
        return [i for i, slot in enumerate(self.free) if is_squared(self._table, slot)]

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
        decode(z, self._table, self._anisotropy, stated, 0, len(stated))
        convert(stated, self.unit(stated), self._table, values)
        return values

    def working(self, natural: Array) -> Array:
        """Return the working values of natural ones."""
        working = natural / self.unit(natural) ** self._table[:, DEGREE]
        return working + self._table[:, IS_LEVEL] * (working @ self._table[:, AVERAGE])

    def evaluate(self, z: Array) -> tuple[Array, Array, float, Array]:
        """Return `values`, their derivatives (2, d, n), and the log prior with its gradient."""
        if self.effects:
            return self.effects.evaluate(z, self._values(z)[1], self._evaluate)
        return self._evaluate(z)

    def _evaluate(self, z: Array) -> tuple[Array, Array, float, Array]:
        rows, units = stencil(z, self._table, self._anisotropy), self._units
        if self.free_link:
            units = np.empty(len(rows))
            units[:] = self.unit(rows.T)
        values, slopes, logp, d_logp = differentiate(rows, units, self._table)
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
        natural = working - table[:, IS_LEVEL] * (working @ table[:, AVERAGE])
        natural *= self.unit(working) ** table[:, DEGREE]
        values = np.where(table[:, RELATIVE], working, natural)
        anisotropy, log_gamma = self.priors.anisotropy, math.log(working[GAMMA])
        if anisotropy == "spate":
            values[RHO1] *= root_mean_square(working[GAMMA])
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
        if self.priors.anisotropy == "log_matrix":
            z[[GAMMA, ALPHA]] = each[GAMMA].b * rng.standard_normal((2, count))
        z[self.effects.slots if self.effects else []] = 0.0
        thetas = np.array([self._values(one[self.free])[0] for one in z.T])
        if self.effects:
            self.effects.draw(thetas, rng)
        return thetas

    def _divide_by_roots(self, z: Array) -> None:
        """Finish `unconstrain` for a prior that is ``per_root``. ``z`` has a row for every slot."""
        for slot in np.flatnonzero(self._table[:, PER_ROOT]):
            z[slot] *= np.exp(-z[slot + 1] / 4)

    def unconstrain(self, slot: int, value: float) -> float:
        """Return the coordinate of one value, in the form that its prior is on."""
        prior = self.priors.each[slot]
        if math.isfinite(prior.lower) and math.isfinite(prior.upper):
            share = (value - prior.lower) / (prior.upper - prior.lower)
            share = share if 0 < share < 1 else min(max(share, 0.1), 0.9)
            return math.log(share / (1 - share))
        if is_squared(self._table, slot):
            return math.sqrt(value / prior.scale)
        if math.isfinite(prior.lower) or math.isfinite(prior.upper):
            inside = min(value - prior.lower, prior.upper - value)
            return math.log(inside / prior.scale) if inside > 0 else -2.0
        return (value - prior.centre) / prior.scale
