"""Under a non-Gaussian likelihood, the field in terms of the parameters and whitened variables.

Given the field, the parameters could barely move. So the sampler holds ``u`` instead, where

    linear predictor = mean + T (u + T' h),    T T' close to (Q + H)^-1.

``Q`` is the field's precision. ``H`` and ``h`` are the precision and the natural mean of Gaussian
pseudo-observations that have the likelihood's slope and curvature at the field's mode. Then ``u``
is close to standard normals that ignore the parameters: a partial non-centring. It is a change of
variables, so the posterior is exact however poor the pseudo-observations are.
"""

import threading
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._core.jit import Array
from .._solvers import Gaussian, PosteriorFactor
from .._solvers.base import Precisions
from .effect_whitening import split_effects
from .likelihoods import NonGaussian
from .mean import CellMean
from .parameters import Values
from .priors import JointPrior

_MOST_NEWTON_STEPS, _MOST_ITERATIONS, _TOLERANCE = 30, 100, 0.02


class FieldWhitening:
    """The pseudo-observations, at the field's mode under some reference parameters.

    *Values* are a vector over what is seen. *Data* is in the form of `Solver.to_data`.
    """

    def __init__(
        self, likelihood: NonGaussian, mean: CellMean, priors: JointPrior, reference: Array
    ) -> None:
        self.likelihood = likelihood
        self.mean = mean
        self.priors = priors
        self.reference = reference
        self.spec, self.solver = mean.spec, mean.solver
        self._last = threading.local()

        self._mode_data, factor = self._find_mode()
        self.mode = self.mean_values(reference) + self.to_values(self._mode_data)
        precisions, natural_mean = self.pseudo_observations(self.spec.named(reference), 0.0)
        self.damping = self.solver.best_damping(factor, precisions)
        factor = self.solver.posterior_factor(reference, precisions, self.damping, factor)
        # This puts the mode at whitened variables of zero.
        self.origin = factor.whiten(self._mode_data) - factor.colour_back(natural_mean)

        self.corrected: list[int] = []
        self.corrections = np.empty((0, len(self.origin)))
        self.corrected, self.corrections = self._corrections(factor)

    def to_data(self, values: Array) -> Array:
        """Put values on the cells, with zero where there is none."""
        cells = np.zeros(self.likelihood.seen.shape)
        cells[self.likelihood.seen] = values
        return self.solver.to_data(cells)

    def to_values(self, data: Array) -> Array:
        """Apply the transpose of `to_data`."""
        return self.solver.to_values(data)[self.likelihood.seen]

    def mean_values(self, theta: Array) -> Array:
        """Return the values of the linear predictor less the field."""
        seen = self.likelihood.seen
        return np.broadcast_to(self.mean(theta), seen.shape)[seen]

    def _solve(self, factor: PosteriorFactor, curvatures: Array, right: Array) -> Array:
        """Solve ``T' (Q + diag(curvatures)) T u = right`` by conjugate gradients."""

        def product(whitened: Array) -> Array:
            data = factor.colour(whitened)
            from_likelihood = self.to_data(curvatures * self.to_values(data))
            return factor.colour_back(from_likelihood - factor.prior(data)[1])

        operator = LinearOperator((len(right),) * 2, product, dtype=float)
        return cg(operator, right, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)[0]

    def _find_mode(self) -> tuple[Array, PosteriorFactor]:
        """Take Newton steps, of which the first expands the likelihood about rough values."""
        likelihood, solver, theta = self.likelihood, self.solver, self.reference
        p, mean = self.spec.named(theta), self.mean_values(theta)
        w, data = likelihood.working(p)[likelihood.seen], self.to_data(0 * mean)
        curvatures = likelihood.curvature(w, p)
        factor = solver.posterior_factor(theta, solver.pseudo_precisions(curvatures))

        def log_density(data: Array) -> float:
            with np.errstate(all="ignore"):
                terms = likelihood.terms(mean + self.to_values(data), p)[0]
                return factor.prior(data)[0] + terms.sum()

        for step in range(_MOST_NEWTON_STEPS):
            slopes = likelihood.terms(w, p)[1] + curvatures * (w - mean - self.to_values(data))
            gradient = self.to_data(slopes) + factor.prior(data)[1]
            change = factor.colour(self._solve(factor, curvatures, factor.colour_back(gradient)))
            before = log_density(data)
            for size in 0.5 ** np.arange(30):
                gain = log_density(data + size * change) - before
                if gain >= 0:
                    data = data + size * change
                    break
            w = mean + self.to_values(data)
            curvatures = likelihood.curvature(w, p)
            factor = solver.posterior_factor(
                theta, solver.pseudo_precisions(curvatures), like=factor
            )
            if step and not gain > 1e-4 * len(w):
                break
        return data, factor

    def _corrections(self, factor: PosteriorFactor) -> tuple[list[int], Array]:
        """Return coefficients of the mean, and what ``T T'`` misses of the mode's slope in each.

        They are the fixed effects and the small random terms. Their slopes are at the largest
        scales, where the factor is least close.
        """
        theta, spec = self.reference, self.spec
        steps = {
            slot: 1e-3 * self.priors.each[slot].scale
            for slot in spec.slots_of("intercept", "beta")
            if slot in self.priors.free
        }
        steps |= dict.fromkeys(split_effects(spec)[0], 1e-3 * spec.scales.spread)
        curvatures = self.likelihood.curvature(self.mode, spec.named(theta))
        zeros = np.zeros(len(self.origin))
        gradient = WhitenedField(self, theta, factor)(zeros)[1]
        corrections = np.empty((len(steps), len(zeros)))
        for correction, (slot, step) in zip(corrections, steps.items(), strict=True):
            moved = theta.copy()
            moved[slot] += step
            change = WhitenedField(self, moved, factor)(zeros)[1] - gradient
            correction[:] = self._solve(factor, curvatures, change / step)
        return [*steps], corrections

    def pseudo_observations(self, p: Values, departure: Array | float) -> tuple[Precisions, Array]:
        """Return ``H`` and ``h``, given the mean's departure from that at the reference."""
        precisions = self.solver.pseudo_precisions(self.likelihood.curvature(self.mode, p))
        slopes = self.to_data(self.likelihood.terms(self.mode, p)[1])
        return precisions, slopes + precisions * (self._mode_data - departure)

    def at(self, theta: Array) -> "WhitenedField":
        """Fix ``theta``. A thread often asks again for the same, or for other coefficients."""
        last = getattr(self._last, "field", None)
        if last is None or not np.array_equal(last.theta, theta):
            like = last.factor if last and self._differs_in_mean_alone(last.theta, theta) else None
            self._last.field = last = WhitenedField(self, theta, like)
        return last

    def _differs_in_mean_alone(self, first: Array, second: Array) -> bool:
        differs = (first != second)[: len(self.spec.parameters)]
        differs[self.spec.slots_of("intercept", "beta")] = False
        return not differs.any()


class _Evaluation(NamedTuple):
    logp: float
    data: Array  # the field
    w: Array  # the linear predictor's values
    slopes: Array  # the likelihood's, in those
    d_data: Array


class WhitenedField:
    """The change of variables at some ``theta``. Its ``factor`` is given if that is known."""

    def __init__(
        self, whitening: FieldWhitening, theta: Array, factor: PosteriorFactor | None = None
    ) -> None:
        self.whitening, self.theta, self.solver = whitening, theta, whitening.solver
        self.p, self.mean = whitening.spec.named(theta), whitening.mean_values(theta)
        departure = np.zeros(whitening.likelihood.seen.shape) + whitening.mean(theta)
        self._departure = self.solver.to_data(departure - whitening.mean(whitening.reference))
        self.precisions, self._natural_mean = whitening.pseudo_observations(self.p, self._departure)
        self.factor = factor or self.solver.posterior_factor(
            theta, self.precisions, whitening.damping
        )
        self._shift = self.factor.colour_back(self._natural_mean) + whitening.origin
        self._shift += (theta - whitening.reference)[whitening.corrected] @ whitening.corrections

    @property
    def prior(self) -> Gaussian:
        """The field's distribution before any data."""
        return self.solver.prior_of(self.factor, self.theta)

    def residuals(self, whitened: Array) -> Array:
        """Return the linear predictor less its mean, on the cells."""
        return self.solver.to_values(self.factor.colour(whitened + self._shift))

    def whiten(self, residuals: Array) -> Array:
        """Undo `residuals`."""
        return self.factor.whiten(self.solver.to_data(residuals)) - self._shift

    def _evaluate(self, whitened: Array) -> _Evaluation:
        data = self.factor.colour(whitened + self._shift)
        w = self.mean + self.whitening.to_values(data)
        terms, slopes = self.whitening.likelihood.terms(w, self.p)
        logp, score = self.factor.prior(data)
        return _Evaluation(
            logp + terms.sum(), data, w, slopes, score + self.whitening.to_data(slopes)
        )

    def __call__(self, whitened: Array) -> tuple[float, Array]:
        """Return the log density of whitened variables, up to a constant, and its gradient."""
        at = self._evaluate(whitened)
        return at.logp, self.factor.colour_back(at.d_data)

    def log_prob(self, whitened: Array) -> float:
        """Return the joint log density of whitened variables and the data."""
        return self._evaluate(whitened).logp + self.whitening.likelihood.constants(self.p).sum()

    def _through_mean(self, at: _Evaluation, d_theta: Array) -> tuple[Array, Array]:
        """Add the gradient in the mean's coefficients. Return those in ``u`` and in ``h``."""
        whitening = self.whitening
        d_whitened = self.factor.colour_back(at.d_data)
        d_natural_mean = self.factor.colour(d_whitened)
        d_theta[whitening.corrected] += whitening.corrections @ d_whitened
        d_mean = -self.solver.to_values(self.precisions * d_natural_mean)
        d_mean[whitening.likelihood.seen] += at.slopes
        whitening.mean.pull_back(d_mean, d_theta)
        return d_whitened, d_natural_mean

    def in_mean(self, whitened: Array) -> tuple[float, Array]:
        """As a call, with the gradient in only the mean's coefficients, shaped like ``theta``."""
        at, d_theta = self._evaluate(whitened), np.zeros(len(self.theta))
        self._through_mean(at, d_theta)
        return at.logp, d_theta

    def log_prob_and_grad(self, whitened: Array) -> tuple[float, Array]:
        """Return `log_prob`, and its gradient in ``theta``."""
        whitening, likelihood = self.whitening, self.whitening.likelihood
        at, d_theta = self._evaluate(whitened), np.zeros(len(self.theta))
        d_whitened, d_natural_mean = self._through_mean(at, d_theta)
        pairs = [(at.d_data, whitened + self._shift), (self._natural_mean, d_whitened)]
        d_field, d_precisions = self.factor.pull_back(at.data, pairs)
        d_theta += self.solver.in_theta(d_field)

        def linearised(name: str, value: float) -> float:
            p = {**self.p, name: value}
            precisions, natural_mean = whitening.pseudo_observations(p, self._departure)
            direct = likelihood.log_density(at.w, p).sum()
            return (
                direct + np.sum(d_precisions * precisions) + np.vdot(d_natural_mean, natural_mean)
            )

        for parameter in likelihood.parameters:  # by central differences
            slot = whitening.spec.slots[parameter.name]
            if slot in whitening.priors.free:
                value = self.theta[slot]
                step = 1e-6 * max(abs(value), 1e-3 if parameter.signed else 0.0)
                up, down = (linearised(parameter.name, value + change) for change in (step, -step))
                d_theta[slot] = (up - down) / (2 * step)
        return at.logp + likelihood.constants(self.p).sum(), d_theta
