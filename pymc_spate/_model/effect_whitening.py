"""Random effects as a function of the parameters and of whitened variables.

Sampled as they are, the effects of groups that say little make a funnel with their standard
deviation. Divided by it, those of groups that say much make the opposite one. So the sampler holds
``u``, the standard normals of an approximation to the effects' conditional posterior:

    b = P^-1 (g - C beta) + P^(-1/2) u,    P = A + diag(1 / sd^2).

``A``, ``C`` and ``g`` are the likelihood's curvature and slope in the coefficients, with the field
integrated out, as measured at the reference parameters. The smallest terms share a dense block of
``A``. The others have only its diagonal, so the cost is linear in the number of levels.

With few levels, the fixed effects are the less certain the larger ``sd`` is. Their coordinates are
scaled by that too. It is all a change of variables, so the posterior is exact however rough it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._core.jit import Array, Indices
from .priors import JointPrior
from .specification import Specification

_MOST_DENSE = 64  # levels in the dense block
_PROBES = 32  # that measure the diagonal of a large term
_SD_RANGE = 1e-9, 1e4  # in the data's spread


class EffectSummary(NamedTuple):
    """What the likelihood says of the coefficients near the working values ``theta``.

    The *dense* coefficients are the effects of the small terms, and then the fixed effects less
    their values in ``theta``. For them, the *diagonal* ones have been integrated out.
    """

    theta: Array
    precision: Array  # (dense, dense)
    score: Array  # (dense,) the slope where all are zero
    diagonal_precision: Array  # (diagonal,)
    diagonal_score: Array  # (diagonal,)
    coupling: Array  # (diagonal, dense)


def split_effects(spec: Specification) -> tuple[list[int], list[list[int]]]:
    """Return the slots of the effects in the dense block, and those of each larger term."""
    dense: list[int] = []
    diagonal = []
    for slots in sorted((spec.slots_of(term.name) for term in spec.random_effects), key=len):
        if len(dense) + len(slots) <= _MOST_DENSE:
            dense += slots
        else:
            diagonal.append(slots)
    return dense, diagonal


def _sd_slots(spec: Specification) -> Indices:
    """Return the slot of each entry's standard deviation, for the entries that are effects."""
    slots = np.zeros(len(spec.entries), np.int64)
    for term in spec.random_effects:
        slots[spec.slots[term.name]] = spec.slots[term.sd]
    return slots


def _clipped(sds: Array, spec: Specification) -> Array:
    return np.clip(sds, _SD_RANGE[0] * spec.scales.spread, _SD_RANGE[1] * spec.scales.spread)


def summarise_effects(
    spec: Specification, theta: Array, gradient: Callable[[Array], Array], probes: int = _PROBES
) -> EffectSummary:
    """Measure a log-likelihood by differences of its ``gradient`` in the coefficients."""
    small, large_terms = split_effects(spec)
    fixed = spec.slots_of("intercept", "beta")
    dense, large = [*small, *fixed], [slot for slots in large_terms for slot in slots]
    slope, rng = gradient(theta), np.random.default_rng(0)
    steps = np.full(len(theta), 1e-3 * spec.scales.spread)
    steps[spec.slots_of("beta")] /= spec.scales.covariates

    def curvature_times(slots: list[int], direction: Array) -> Array:
        moved = theta.copy()
        moved[slots] += steps[slots[0]] * direction
        return (slope - gradient(moved)) / steps[slots[0]]

    columns = np.zeros((len(theta), len(dense)))
    for i, slot in enumerate(dense):
        columns[:, i] = curvature_times([slot], np.ones(1))
    diagonal = np.zeros(len(theta))
    for slots in large_terms:  # by Hutchinson's estimator
        for signs in rng.choice([-1.0, 1.0], (probes, len(slots))):
            diagonal[slots] += signs * curvature_times(slots, signs)[slots] / probes
    diagonal, coupling = diagonal[large].clip(min=0.0), columns[large]

    # Integrate the diagonal effects out, at their present standard deviations.
    variances = _clipped(theta[_sd_slots(spec)[large]], spec) ** 2
    conditional = diagonal + 1 / variances
    precision = columns[dense] - coupling.T @ (coupling / conditional[:, None])
    precision = _positive_part((precision + precision.T) / 2, steps[dense])
    score = slope[dense] - coupling.T @ ((slope[large] - theta[large] / variances) / conditional)

    position = np.r_[theta[small], np.zeros(len(fixed))]
    diagonal_score = slope[large] + diagonal * theta[large] + coupling @ position
    score += precision @ position
    return EffectSummary(theta, precision, score, diagonal, diagonal_score, coupling)


def _positive_part(matrix: Array, units: Array) -> Array:
    """Drop the negative eigenvalues of a precision, whose variables have some units."""
    values, vectors = np.linalg.eigh(matrix * np.outer(units, units))
    return vectors * values.clip(min=0.0) @ vectors.T / np.outer(units, units)


class EffectWhitening:
    """The change of variables. Its *plain* parameters are those that `Coordinates` gives."""

    def __init__(self, spec: Specification, priors: JointPrior, summary: EffectSummary) -> None:
        self.spec, self.summary = spec, summary
        small, large_terms = split_effects(spec)
        self.first = len(spec.parameters)  # the slot of the first effect
        self.small = np.array(small, np.int64)
        self.large = np.array([slot for slots in large_terms for slot in slots], np.int64)
        self.fixed = np.array(spec.slots_of("intercept", "beta"), np.int64)
        self.sd_of = _sd_slots(spec)
        # Even a fixed one has a working value that follows a free transform.
        self.sds = [spec.slots[term.sd] for term in spec.random_effects]
        self.unchanged = [
            slot
            for slot in range(self.first)
            if slot not in self.fixed or priors.each[slot].kind == "fixed"
        ]

        # Only fixed effects with the automatic normal prior are scaled. Any other intercept has a
        # working value that follows the slopes, so those must then stay as they are too.
        automatic = {
            slot
            for slot in self.fixed
            if priors.each[slot].relative and priors.each[slot].kind == "normal"
        }
        may_scale = priors.scales_fixed_effects and automatic >= {*spec.slots_of("intercept")}
        self.is_scaled = np.array([may_scale and slot in automatic for slot in self.fixed], bool)
        self.scaled = self.fixed[self.is_scaled]
        self.prior_means = np.array([priors.each[slot].a for slot in self.scaled])
        self.prior_precisions = np.array([priors.each[slot].b ** -2 for slot in self.scaled])
        block = np.flatnonzero(np.r_[np.ones(len(small), bool), self.is_scaled])
        self.block = summary.precision[np.ix_(block, block)]
        self.reference_root = self.at(summary.theta).fixed_root

    def at(self, theta: Array) -> "EffectFactor":
        """Return the factor under the standard deviations among some parameters."""
        return EffectFactor(self, theta)

    def _scaled_log_prior(self, theta: Array) -> float:
        return -0.5 * float(self.prior_precisions @ (theta[self.scaled] - self.prior_means) ** 2)

    def apply(self, plain: Array, whitened: Array) -> tuple[Array, float]:
        """Return the working ``theta``, and what it adds to the plain parameters' log prior.

        That is the effects' log prior and the log Jacobian, up to a constant.
        """
        theta = np.concatenate([plain, np.zeros(len(self.spec.effects))])
        if not np.isfinite(plain).all():
            return theta, -np.inf
        factor, centre = self.at(plain), self.summary.theta[self.scaled]
        theta[self.scaled] = centre + factor.fixed_scaling @ (plain[self.scaled] - centre)
        theta[self.first :] = factor.mean(theta) + factor.colour(whitened)
        logp = factor.log_prior(theta[self.first :]) + factor.log_det
        return theta, logp + self._scaled_log_prior(theta) - self._scaled_log_prior(plain)

    def invert(self, theta: Array) -> tuple[Array, Array]:
        """Return the plain parameters and the whitened effects of a working ``theta``."""
        factor, centre = self.at(theta), self.summary.theta[self.scaled]
        plain = theta[: self.first].copy()
        plain[self.scaled] = centre + np.linalg.solve(
            factor.fixed_scaling, theta[self.scaled] - centre
        )
        return plain, factor.whiten(theta[self.first :] - factor.mean(theta))

    def pull_back(self, plain: Array, whitened: Array, theta: Array, d_theta: Array) -> Array:
        """Return the gradient in the plain parameters of both results of `apply`.

        ``d_theta`` is that of some function of the first.
        """
        factor, d_plain = self.at(plain), d_theta[: self.first].copy()
        d_effects = d_theta[self.first :] - theta[self.first :] * factor.prior_precisions
        d_plain[self.fixed] += factor.mean_back(d_effects)
        d_scaled = d_plain[self.scaled] - self.prior_precisions * (
            theta[self.scaled] - self.prior_means
        )
        d_plain[self.scaled] = d_scaled @ factor.fixed_scaling
        d_plain[self.scaled] += self.prior_precisions * (plain[self.scaled] - self.prior_means)

        for slot in self.sds:  # by central differences, as there are few
            step = np.zeros(self.first)
            step[slot] = 1e-5 * float(_clipped(plain[slot], self.spec))
            up, logp_up = self.apply(plain + step, whitened)
            down, logp_down = self.apply(plain - step, whitened)
            d_plain[slot] = (d_theta @ (up - down) + logp_up - logp_down) / (2 * step[slot])
        return d_plain


class EffectFactor:
    """A triangular factor ``S`` of the effects' conditional covariance, at some sds.

    Vectors run over the effects, in the order that ``theta`` has them.
    """

    def __init__(self, whitening: EffectWhitening, theta: Array) -> None:
        self.whitening, self.summary = whitening, whitening.summary
        self.small, self.large = (
            whitening.small - whitening.first,
            whitening.large - whitening.first,
        )
        self.sds = _clipped(theta[whitening.sd_of[whitening.first :]], whitening.spec)
        self.prior_precisions = 1 / self.sds**2

        n = len(self.small)
        priors = np.concatenate([self.prior_precisions[self.small], whitening.prior_precisions])
        root = np.linalg.cholesky(whitening.block + np.diag(priors))
        self.fixed_root = root[n:, n:]  # of the scaled fixed effects' marginal precision
        self.dense_spread = _inverse(root[:n, :n]).T
        self.diagonal = self.summary.diagonal_precision + self.prior_precisions[self.large]
        self.to_small, self.to_fixed = self.summary.coupling[:, :n], self.summary.coupling[:, n:]

    @property
    def fixed_scaling(self) -> Array:
        """The map that takes the scaled fixed effects' spread at the reference to that here."""
        return (self.whitening.reference_root @ _inverse(self.fixed_root)).T

    @property
    def log_det(self) -> float:
        """That of `colour` and `fixed_scaling` together, up to a constant."""
        dense = (
            np.log(self.dense_spread.diagonal()).sum() - np.log(self.fixed_root.diagonal()).sum()
        )
        return float(dense - 0.5 * np.log(self.diagonal).sum())

    def log_prior(self, effects: Array) -> float:
        """Return the effects' log prior, up to a constant."""
        return float(-0.5 * self.prior_precisions @ effects**2 - np.log(self.sds).sum())

    def _joined(self, small: Array, large: Array) -> Array:
        effects = np.empty(len(self.sds))
        effects[self.small], effects[self.large] = small, large
        return effects

    def mean(self, theta: Array) -> Array:
        """Return the effects' conditional mean, given the fixed effects among some parameters."""
        summary, fixed, n = self.summary, self.whitening.fixed, len(self.small)
        change = theta[fixed] - summary.theta[fixed]
        score = summary.score[:n] - summary.precision[:n, n:] @ change
        small = self.dense_spread @ (score @ self.dense_spread)
        large = summary.diagonal_score - self.to_small @ small - self.to_fixed @ change
        return self._joined(small, large / self.diagonal)

    def mean_back(self, d_effects: Array) -> Array:
        """Turn a gradient in `mean` into one in the fixed effects."""
        n, d_large = len(self.small), d_effects[self.large] / self.diagonal
        d_small = d_effects[self.small] - d_large @ self.to_small
        d_score = self.dense_spread @ (d_small @ self.dense_spread)
        return -d_score @ self.summary.precision[:n, n:] - d_large @ self.to_fixed

    def colour(self, whitened: Array) -> Array:
        """Multiply by ``S``."""
        small = self.dense_spread @ whitened[self.small]
        large = (
            whitened[self.large] / np.sqrt(self.diagonal) - self.to_small @ small / self.diagonal
        )
        return self._joined(small, large)

    def colour_back(self, d_effects: Array) -> Array:
        """Multiply by ``S'``."""
        d_large = d_effects[self.large]
        d_small = d_effects[self.small] - (d_large / self.diagonal) @ self.to_small
        return self._joined(d_small @ self.dense_spread, d_large / np.sqrt(self.diagonal))

    def whiten(self, effects: Array) -> Array:
        """Undo `colour`."""
        small = effects[self.small]
        large = effects[self.large] + self.to_small @ small / self.diagonal
        whitened = np.linalg.solve(self.dense_spread, small).astype(float)
        return self._joined(whitened, large * np.sqrt(self.diagonal))


def _inverse(lower: Array) -> Array:
    """Invert a lower triangular matrix, which may be empty."""
    if not len(lower):
        return lower
    return dtrtri(lower, lower=True)[0]
