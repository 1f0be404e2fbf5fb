"""Maximum likelihood, with the observed information."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._core.jit import Array
from .._model.density import Density, density_of
from .._model.model import Model
from .latent import same_point
from .optimise import LogDensity, maximise, refined_curvature, whitening
from .start import Start

_DRAWS = (40, 80, 400)  # of the latent variables, for each Newton step


@dataclass(frozen=True)
class Maximum:
    """Coordinates, the information there, the score's Monte Carlo covariance and the maximum."""

    z: Array
    information: Array
    noise: Array
    loglik: float = math.nan


def maximum_likelihood(start: Start, rng: np.random.Generator) -> Maximum:
    """Maximise the exact likelihood, or follow a Monte Carlo score over latent variables."""
    if start.model.has_latent:
        return _monte_carlo_newton(start, rng)
    density = start.density(with_prior=False)
    z = maximise(density, start.z, tolerance=1e-5, rounds=20).z
    information = refined_curvature(density, z)
    return Maximum(z, information, np.zeros(information.shape), _loglik(start.model, z))


def _loglik(model: Model, z: Array) -> float:
    """Return the likelihood of complete data in its own unit. The density leaves out a constant."""
    theta, transform = model.coordinates.values(z)[0], model.transform
    data = model.solver.to_data(model.residuals(theta))
    jacobian = transform.log_slope(transform.y[transform.exact], model.spec.named(theta)).sum()
    return float(model.solver.log_prob(theta, data, 0.0) + jacobian)


def _with_bend_prior(density: Density) -> LogDensity:
    """Keep the prior of a link's ``bend``, whose likelihood is often greatest at a limit."""
    model = density.model
    slot = model.spec.slots.get("bend")
    if slot not in model.coordinates.free:
        return density
    index, sd = model.coordinates.free.index(slot), model.priors.each[slot].b

    def with_prior(z: Array) -> tuple[float, Array]:
        logp, gradient = density(z)
        gradient[index] -= z[index] / sd**2
        return logp - (z[index] / sd) ** 2 / 2, gradient

    return with_prior


def _monte_carlo_newton(start: Start, rng: np.random.Generator) -> Maximum:
    """Take the score as the mean of that given the latent variables.

    The information is the mean of theirs, less the variance of their score (Louis, 1982).
    """
    model, z, latent = start.model, start.z, start.latent
    if model.spec.effects:  # the fixed effects must be their coordinates, with no prior
        model = replace(model, priors=replace(model.priors, scales_fixed_effects=False))
        z, latent = same_point(model, z, start.theta, latent)
    updates = start.updates.imputing(long=2 * start.updates.imputation.long)
    for count in _DRAWS:
        scores, curvatures = [], []
        for i in range(-5, count):
            theta = model.values(z, latent.effects)[1]
            latent = updates(model, theta, latent, True, rng)
            density = density_of(model, latent, theta, with_prior=False)
            likelihood = _with_bend_prior(density)
            if i >= 0:
                scores.append(likelihood(z)[1])
            if i % (count // 4) == 0:
                curvatures.append(refined_curvature(likelihood, z))
        complete = np.mean(curvatures, axis=0)
        information = complete - np.atleast_2d(np.cov(np.transpose(scores)))
        # A little of the complete information keeps the step short while the estimate is noisy.
        factor = whitening(information + complete * 4 / count)
        step = factor @ factor.T @ np.mean(scores, axis=0)
        z = z + step / max(1.0, np.abs(step).max(initial=0.0))
        latent = density.latent_at(density.values(z)[1])
    batches = np.reshape(scores, (20, -1, len(z))).mean(axis=1)
    return Maximum(z, information, np.atleast_2d(np.cov(batches.T)) / len(batches))
