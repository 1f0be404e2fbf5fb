"""Updates of the latent variables given the parameters: imputed cells, and what is whitened."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._core.gaps.impute import SolverError
from .._core.jit import Array
from .._model.density import density_of
from .._model.effect_whitening import EffectFactor, summarise_effects
from .._model.field_whitening import WhitenedField
from .._model.model import Latent, Model
from .._solvers.imputation import Schedule
from .optimise import LogDensity
from .whitened import Trajectory

# Conjugate gradients stop within about so many conditional standard deviations of an exact draw of
# the random effects, over all of them together. A smooth draw is differenced, and needs the second.
_TOLERANCE, _SMOOTH_TOLERANCE = 0.01, 1e-7
_MOST_ITERATIONS = 5000
EFFECTS_TRAJECTORY = 2.0  # radians


@dataclass(frozen=True)
class LatentUpdates:
    """How much work goes into each kind of latent variable.

    The two trajectories are for a non-Gaussian likelihood. Under a Gaussian one, the field is
    integrated out and the random effects are drawn exactly.
    """

    imputation: Schedule = Schedule()  # noqa: RUF009  (it is frozen)
    field: Trajectory = Trajectory()  # noqa: RUF009
    effects: Trajectory = Trajectory()  # noqa: RUF009

    def imputing(self, **changes: float) -> "LatentUpdates":
        """Return the updates with some attributes of their `Schedule` changed."""
        return replace(self, imputation=replace(self.imputation, **changes))  # type: ignore[arg-type]

    def __call__(
        self, model: Model, theta: Array, latent: Latent, thorough: bool, rng: np.random.Generator
    ) -> Latent:
        """Update all the latent variables, at a working ``theta`` that has their random effects."""
        return self.of_effects(
            model, theta, self.of_cells(model, theta, latent, thorough, rng), rng
        )

    def of_cells(
        self, model: Model, theta: Array, latent: Latent, thorough: bool, rng: np.random.Generator
    ) -> Latent:
        """Update the imputed values, or the whitened field."""
        if latent.cells is None:
            return latent
        if model.likelihood.is_gaussian:
            mean, gaussian = model.mean(theta), model.solver.factor(theta)
            residuals, bounds = latent.cells - mean, model.bounds(mean)
            moved = gaussian.impute(residuals, bounds, self.imputation, thorough, rng)
            return latent._replace(cells=np.where(model.imputed, moved + mean, latent.cells))
        cells, field = latent.cells.copy(), model.field_whitening.at(theta)
        cells[model.imputed] = self.of_whitened_field(model, field, cells[model.imputed], rng)
        return latent._replace(cells=cells)

    def of_missing(
        self, model: Model, field: WhitenedField, whitened: Array, rng: np.random.Generator
    ) -> Array:
        """Move a whitened field by moving any missing cells, as trajectories barely do."""
        if not model.solver.missing.any():
            return whitened
        residuals = field.residuals(whitened)
        return field.whiten(
            field.prior.impute(residuals, model.bounds(), self.imputation, True, rng)
        )

    def of_whitened_field(
        self, model: Model, field: WhitenedField, whitened: Array, rng: np.random.Generator
    ) -> Array:
        """Move all of a whitened field."""
        return self.field.follow(field, self.of_missing(model, field, whitened, rng), rng)[0]

    def of_effects(
        self, model: Model, theta: Array, latent: Latent, rng: np.random.Generator
    ) -> Latent:
        """Update any random effects."""
        if model.effect_whitening is None:
            return latent
        if model.likelihood.is_gaussian:
            tolerance = _SMOOTH_TOLERANCE if self.imputation.smooth else _TOLERANCE
            return latent._replace(effects=_drawn_effects(model, theta, latent, tolerance, rng))
        density = effects_density(model, theta, latent)
        return latent._replace(effects=self.effects.follow(density, latent.effects, rng)[0])


def _factor(model: Model, theta: Array) -> EffectFactor:
    assert model.effect_whitening is not None
    return model.effect_whitening.at(theta)


def effects_density(model: Model, theta: Array, latent: Latent) -> LogDensity:
    """Return the log density of the whitened random effects, given all else."""
    first, factor = len(model.spec.parameters), _factor(model, theta)
    mean, log_likelihood = factor.mean(theta), density_of(model, latent, theta).in_mean(theta)

    def density(whitened: Array) -> tuple[float, Array]:
        effects = mean + factor.colour(whitened)
        value, d_theta = log_likelihood(np.concatenate([theta[:first], effects]))
        d_effects = d_theta[first:] - factor.prior_precisions * effects
        return value + factor.log_prior(effects), factor.colour_back(d_effects)

    return density


def _drawn_effects(
    model: Model, theta: Array, latent: Latent, tolerance: float, rng: np.random.Generator
) -> Array:
    """Draw the whitened random effects under a Gaussian likelihood, by perturbed optimisation.

    With ``Q`` the precision of the residuals ``r`` and ``D`` the effects' prior covariance, the
    change in ``b`` solves

        (Z' Q Z + D^-1) change = Z' Q (r + e) - D^-1 (b + d),    e ~ N(0, Q^-1),  d ~ N(0, D).
    """
    first, factor = len(model.spec.parameters), _factor(model, theta)
    gaussian, mean = model.solver.factor(theta), model.mean
    values = model.working_values(theta) if latent.cells is None else latent.cells

    def slope(residuals: Array, effects: Array) -> Array:
        d_theta = np.zeros(len(theta))
        mean.pull_back_linear_terms(-gaussian.score(residuals), d_theta)
        return factor.colour_back(d_theta[first:] - factor.prior_precisions * effects)

    def product(whitened: Array) -> Array:
        effects = factor.colour(whitened)
        change = mean.of_linear_terms(model.spec.named(np.concatenate([np.zeros(first), effects])))
        return -slope(-np.asarray(change), effects)

    residuals = values - mean(theta) + gaussian.draw(rng)
    right = slope(residuals, theta[first:] + factor.sds * rng.standard_normal(len(factor.sds)))
    operator = LinearOperator((len(right),) * 2, product, dtype=float)
    change, failed = cg(operator, right, rtol=0.0, atol=tolerance, maxiter=_MOST_ITERATIONS)
    if failed and not np.linalg.norm(right - product(change)) < _TOLERANCE:
        raise SolverError(
            f"The random effects could not be drawn in {_MOST_ITERATIONS} iterations. Drop a term "
            "(1 | group) that nearly repeats another, or give tau2 a prior that keeps it off zero."
        )
    return latent.effects + change


def same_point(model: Model, z: Array, theta: Array, latent: Latent) -> tuple[Array, Latent]:
    """Return the coordinates and latent variables of ``theta``, under another effect whitening."""
    if (whitening := model.effect_whitening) is None:
        return z, latent
    plain, effects = whitening.invert(theta)
    z = z.copy()
    for i, slot in enumerate(model.priors.free):
        if slot in whitening.fixed and model.priors.each[slot].relative:
            z[i] = model.coordinates.unconstrain(slot, plain[slot])
    return z, latent._replace(effects=effects)


def with_effects_measured(
    model: Model, z: Array, theta: Array, latent: Latent
) -> tuple[Model, Array, Latent]:
    """Whiten any random effects by the likelihood as it is at ``theta``. The point stays."""
    if model.effect_whitening is None:
        return model, z, latent
    log_likelihood = density_of(model, latent, theta).in_mean(theta)
    summary = summarise_effects(model.spec, theta, lambda moved: log_likelihood(moved)[1])
    model = model.with_effect_summary(summary)
    return model, *same_point(model, z, theta, latent)


def planned(model: Model, theta: Array, latent: Latent, rng: np.random.Generator) -> LatentUpdates:
    """Return the updates that suit a Gaussian model's latent variables, completed at ``theta``."""
    if latent.cells is None:
        return LatentUpdates()
    mean, gaussian = model.mean(theta), model.solver.factor(theta)
    return LatentUpdates(gaussian.plan(latent.cells - mean, model.bounds(mean), rng))
