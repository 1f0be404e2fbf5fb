"""Maximum likelihood, with the observed information."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._core.jit import Array
from .._model.density import Density, density_of
from .._model.model import Model
from .optimise import Target, maximise, refined_curvature, whitening
from .start import Start

_IMPUTATIONS = (40, 80, 400)


@dataclass(frozen=True)
class Maximum:
    """Coordinates, the information there, the score's Monte Carlo covariance and the maximum."""

    z: Array
    information: Array
    noise: Array
    loglik: float = math.nan


def maximum_likelihood(start: Start, rng: np.random.Generator) -> Maximum:
    """Climb the exact likelihood, or follow a Monte Carlo score if any cell is unseen."""
    if not start.model.is_complete:
        return _monte_carlo_newton(start, rng)
    target = start.density(with_prior=False)
    z = maximise(target, start.z, tolerance=1e-5, rounds=20).z
    information = refined_curvature(target, z)
    return Maximum(z, information, np.zeros(information.shape), _loglik(start.model, z))


def _loglik(model: Model, z: Array) -> float:
    """Return the likelihood of complete data in its own unit. The density leaves out a constant."""
    theta, family = model.coordinates.values(z)[0], model.direct
    data = model.solver.likelihood.to_data(model.residuals(theta)[1])
    jacobian = family.log_slope(family.y[family.exact], model.spec.named(theta)).sum()
    return float(model.solver.loglik(theta, data, 0.0) + jacobian)


def _with_bend_prior(density: Density) -> Target:
    """Keep the prior of a link's ``bend``, whose likelihood is often greatest at a limit."""
    model = density.model
    if (slot := model.spec.slots.get("bend")) not in model.coordinates.free:
        return density
    index, sd = model.coordinates.free.index(slot), model.priors.each[slot].b

    def target(z: Array) -> tuple[float, Array]:
        logp, gradient = density(z)
        gradient[index] -= z[index] / sd**2
        return logp - (z[index] / sd) ** 2 / 2, gradient

    return target


def _monte_carlo_newton(start: Start, rng: np.random.Generator) -> Maximum:
    """Take the score as the mean of the completed data's.

    The information is the mean of theirs, less the variance of their score (Louis, 1982).
    """
    model, z, latent = start.model, start.z, start.latent
    assert latent is not None
    schedule = replace(start.schedule, long=2 * start.schedule.long)
    for count in _IMPUTATIONS:
        theta, scores, curvatures = model.coordinates.values(z)[1], [], []
        for i in range(-5, count):
            latent = schedule.update(model, theta, latent, True, rng)
            density = density_of(model, latent, theta, with_prior=False)
            target = _with_bend_prior(density)
            scores += [target(z)[1]] * (i >= 0)
            if i % (count // 4) == 0:
                curvatures.append(refined_curvature(target, z))
        complete = np.mean(curvatures, axis=0)
        information = complete - np.atleast_2d(np.cov(np.transpose(scores)))
        # A little of the complete information keeps the step short while the estimate is noisy.
        factor = whitening(information + complete * 4 / count)
        step = factor @ factor.T @ np.mean(scores, axis=0)
        z = z + step / max(1.0, np.abs(step).max(initial=0.0))
        latent = density.latent_at(model.coordinates.values(z)[1])
    batches = np.reshape(scores, (20, -1, len(z))).mean(axis=1)
    return Maximum(z, information, np.atleast_2d(np.cov(batches.T)) / len(batches))
