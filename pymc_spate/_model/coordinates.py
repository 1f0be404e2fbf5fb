"""The unconstrained coordinates ``z`` that are sampled, and the prior density in them.

A parameter has a *natural* value, which is reported, and a *working* one, which the filter sees:

- Working values are in the likelihood's `Likelihood.unit`, so that its transform changes the
  shape of the data and not its size.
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
from .parameters import Values
from .priors import JointPrior
from .specification import Specification


class Coordinates:
    """The map from ``z`` to the parameters. ``free`` lists the parameter of each coordinate."""

    def __init__(self, spec: Specification, priors: JointPrior) -> None:
        self.spec, self.priors, self.free = spec, priors, priors.free
        names = [parameter.name for parameter in spec.likelihood.parameters]
        self._of_likelihood = {name: spec.slots[name] for name in names}
        self.likelihood_slots = slice(TAU2 + 1, TAU2 + 1 + len(names))
        # The coordinates that change the latent values which the data gives, as a power does.
        self.in_transform = np.isin(self.free, spec.slots_of(*names)) & spec.likelihood.is_gaussian
        self.has_free_transform = bool(self.in_transform.any())

        self._anisotropy = ANISOTROPIES.index(priors.anisotropy)
        # This has a row for each random effect too, so that `natural` and `working` convert those.
        self._whole = np.zeros((len(spec.entries), IS_LEVEL + 1))
        self._whole[:, DEGREE] = [entry.degree for entry in spec.entries]
        self._whole[spec.slots_of("beta"), AVERAGE] = spec.observed.averages
        self._whole[spec.slots_of("intercept"), IS_LEVEL] = True
        self._table = self._whole[: len(priors.each)]
        for row, prior in zip(self._table, priors.each, strict=True):
            row[:DEGREE] = KINDS.index(prior.kind), *astuple(prior)[1:]
        self._units = np.full(2 * len(self.free) + 1, spec.likelihood.unit(spec.likelihood_start))

    @property
    def folded(self) -> list[int]:
        """The coordinates whose sign means nothing."""
        return [i for i, slot in enumerate(self.free) if is_squared(self._table, slot)]

    def of_likelihood(self, theta: Array) -> Values:
        """Return the likelihood's parameters by name."""
        return {name: theta[slot] for name, slot in self._of_likelihood.items()}

    def unit(self, theta: Array) -> Array | float:
        """Return the working unit. Any further axes of ``theta`` follow its first."""
        if not self.has_free_transform:
            return self._units[0]
        with np.errstate(all="ignore"):
            return self.spec.likelihood.unit(self.of_likelihood(theta))

    def values(self, z: Array) -> Array:
        """Return the natural and the working values of the parameters, shape (2, n)."""
        stated, values = np.empty(len(self._table)), np.empty((2, len(self._table)))
        decode(z, self._table, self._anisotropy, stated, 0, len(stated))
        convert(stated, self.unit(stated), self._table, values)
        return values

    def working(self, natural: Array) -> Array:
        """Return the working values of natural ones, with or without the random effects."""
        table = self._whole[: len(natural)]
        working = natural / self.unit(natural) ** table[:, DEGREE]
        return working + table[:, IS_LEVEL] * (working @ table[:, AVERAGE])

    def natural(self, working: Array) -> Array:
        """Undo `working`."""
        table = self._whole[: len(working)]
        natural = working - table[:, IS_LEVEL] * (working @ table[:, AVERAGE])
        return natural * self.unit(working) ** table[:, DEGREE]

    def evaluate(self, z: Array) -> tuple[Array, Array, float, Array]:
        """Return `values`, their derivatives (2, d, n), and the log prior with its gradient."""
        rows, units = stencil(z, self._table, self._anisotropy), self._units
        if self.has_free_transform:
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
        priors, anisotropy = self.priors.each, self.priors.anisotropy
        stated = np.where(self._table[:, RELATIVE], working, self.natural(working))
        if anisotropy == "spate":
            stated[RHO1] *= root_mean_square(working[GAMMA])
        elif priors[RHO1].relative:
            stated[RHO1] /= math.sqrt(working[GAMMA])
        z = np.zeros(len(priors))
        for slot in self.free:
            z[slot] = self.unconstrain(slot, stated[slot])
        self._divide_by_roots(z)
        log_gamma = math.log(working[GAMMA])
        if anisotropy == "spate":
            z[RHO1] = math.log(min(stated[RHO1], 5.0) / priors[RHO1].scale)
            log_gamma = math.copysign(math.sqrt(min(abs(log_gamma), 4.0)), log_gamma)
        if anisotropy != "separate":
            z[GAMMA] = log_gamma * math.cos(2 * working[ALPHA])
            z[ALPHA] = log_gamma * math.sin(2 * working[ALPHA])
        return z[self.free]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return natural values of ``theta`` drawn from the priors, shape (count, n)."""
        priors = self.priors.each
        stated = np.array([prior.draw(count, rng) for prior in priors])
        for name, prior in self.priors.user.items():
            slots = self.spec.slots_of(name)
            stated[slots] = prior.draw(name, priors[slots[0]].lower, count, rng).T
        z = np.zeros((len(priors), count))
        for slot in self.free:
            z[slot] = [self.unconstrain(slot, value) for value in stated[slot]]
        self._divide_by_roots(z)
        if self.priors.anisotropy == "log_matrix":
            z[[GAMMA, ALPHA]] = priors[GAMMA].b * rng.standard_normal((2, count))
        thetas = np.empty((count, len(self.spec.entries)))
        thetas[:, : len(priors)] = [self.values(column[self.free])[0] for column in z.T]
        for term in self.spec.random_effects:
            sds = thetas[:, [self.spec.slots[term.sd]]]
            thetas[:, self.spec.slots[term.name]] = sds * rng.standard_normal(
                (count, len(term.levels))
            )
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
