"""The posterior's mode, and a factor of the covariance there.

With latent variables the density is an integral. Its gradient is the mean of that given them
(Fisher's identity), and Newton steps on its running mean give the mode.

Censored values and the random effects of a Gaussian model are, for one seed, a smooth function of
the parameters. So differences of that gradient give the curvature with little noise. Whitened
variables under a non-Gaussian likelihood say little of the parameters. So the curvature given them
serves for the steps, and is then `widened` by what they do say.
"""

import math
from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .._model.density import Density, density_of
from .optimise import LogDensity, Point, ascend, curvature, whitening
from .start import Start

# The draws of the latent variables that each curvature serves for, while the mode is sought.
_GAUSSIAN_STEPS, _NON_GAUSSIAN_STEPS = (12, 36), (12, 20)
# The draws that `widened` takes, and the greatest share of information that it removes.
_SCORES, _MOST_MISSING = 24, 0.7
_SAFE_STEP = 0.5  # in standard deviations. A longer one must lead uphill


def at_mode(start: Start, rng: np.random.Generator) -> Start:
    """Move a start to the mode, and give it the factor there."""
    if not start.model.has_latent:
        return given_latent(start)
    start = replace(start, factor=start.metric()) if start.factor is None else start
    if start.model.likelihood.is_gaussian:
        return _gaussian_mode(start, rng)
    start = _averaged(start, _NON_GAUSSIAN_STEPS[0], rng)
    factor = bounded_factor(start, curvature(start.density(), start.z, start.factor))
    return _averaged(replace(start, factor=factor), _NON_GAUSSIAN_STEPS[1], rng)


def given_latent(start: Start) -> Start:
    """As `at_mode`, with any latent variables held."""
    density, factor = start.density(), start.factor
    point = Point(start.z, *density(start.z))
    factor = whitening(curvature(density, point.z)) if factor is None else factor
    for _ in range(6):
        factor = bounded_factor(start, curvature(density, point.z, factor))
        if np.abs(factor.T @ point.gradient).max(initial=0.0) < 0.1:
            break
        before, point = point, ascend(density, point, factor, 0.05, 40)
        if point.logp - before.logp < 0.05:  # too short a way for the curvature to change
            break
    latent = density.latent_at(density.values(point.z)[1])
    return replace(start, z=point.z, latent=latent, factor=factor)


def newton_step(start: Start) -> Start:
    """Move a start toward the mode given its latent variables."""
    density, z = start.density(), start.z
    assert start.factor is not None
    return replace(start, z=ascend(density, Point(z, *density(z)), start.factor, 0.3, 3).z)


def redrawn(start: Start, z: Array, rng: np.random.Generator, smooth: bool = False) -> Density:
    """Return the density given latent variables that were updated at ``z``."""
    model, latent = start.model, start.latent
    theta = model.values(z, latent.effects)[1]
    if latent.cells is not None:
        cells = np.where(model.imputed, latent.cells, model.working_values(theta))
        latent = latent._replace(cells=cells)
    updates = start.updates.imputing(smooth=smooth)
    return density_of(model, updates(model, theta, latent, True, rng), theta)


def _marginal(start: Start, rng: np.random.Generator) -> LogDensity:
    """Return the gradient with the latent variables following the parameters, for one seed."""
    seed = rng.integers(2**63)
    return lambda z: redrawn(start, z, np.random.default_rng(seed), smooth=True)(z)


def _toward_root(density: LogDensity, z: Array, factor: Array) -> Array:
    """Go toward where a gradient vanishes, by BFGS with no line search and short steps."""
    slope, inverse = factor.T @ density(z)[1], np.eye(len(z))
    for _ in range(8):
        step = inverse @ slope
        if np.abs(step).max() < 0.3:
            break
        step /= max(1.0, np.linalg.norm(step) / 3)
        logp, gradient = density(z + factor @ step)
        change = slope - factor.T @ gradient
        if not math.isfinite(logp) or change @ step > 6 * (slope @ step):  # far past the top
            inverse /= 3
            continue
        if change @ step > 0.2 * (slope @ step):
            turn = np.eye(len(z)) - np.outer(step, change) / (change @ step)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (change @ step)
        z, slope = z + factor @ step, slope - change
    return z


def _gaussian_mode(start: Start, rng: np.random.Generator) -> Start:
    assert start.factor is not None
    factor = bounded_factor(start, curvature(_marginal(start, rng), start.z, start.factor))
    start = _averaged(replace(start, factor=factor), _GAUSSIAN_STEPS[0], rng)
    # Off the top of a curved ridge, the curvature is far from that at the top. So it is taken where
    # the gradient vanishes for its own seed.
    density = _marginal(start, rng)
    top = _toward_root(density, start.z, factor)
    factor = bounded_factor(start, curvature(density, top, factor))
    return _averaged(replace(start, factor=factor), _GAUSSIAN_STEPS[1], rng)


def widened(start: Start, rng: np.random.Generator) -> Start:
    """Integrate the latent variables out of a factor: take off their score's variance.

    That is the identity of Louis (1982).
    """
    factor, scores = start.factor, []
    assert factor is not None
    for _ in range(_SCORES):
        density = redrawn(start, start.z, rng)
        start = replace(start, latent=density.latent)
        scores.append(factor.T @ density(start.z)[1])
    missing, vectors = np.linalg.eigh(np.atleast_2d(np.cov(np.transpose(scores))))
    kept = np.linalg.inv(factor).T @ vectors * np.sqrt(1 - missing.clip(max=_MOST_MISSING))
    return replace(start, factor=bounded_factor(start, kept @ kept.T))


def _averaged(start: Start, count: int, rng: np.random.Generator) -> Start:
    """Take ever shorter Newton steps, which end at a mean of where each alone would have led."""
    assert start.factor is not None
    factor, squares = start.factor, np.zeros(len(start.z))
    for step in range(count):
        density = redrawn(start, start.z, rng)
        logp, gradient = density(start.z)
        slope = factor.T @ gradient
        squares += slope**2  # which shortens the steps where the curvature is too low
        move = slope / np.maximum(step / 2 + 2, np.sqrt(squares) / 1.5)
        # Past the top, a non-Gaussian likelihood's slope grows so fast that steps could run away.
        while not start.model.likelihood.is_gaussian and np.linalg.norm(move) > _SAFE_STEP:
            if density.logp(start.z + factor @ move) > logp:
                break
            move /= 2
        start = replace(start, z=start.z + factor @ move, latent=density.latent)
    return start


def bounded_factor(start: Start, information: Array) -> Array:
    """Return a factor of the covariance, which is in no direction wider than the prior.

    Where the likelihood curves upward, as noise can make it, that counts as curving down.
    """
    prior = curvature(lambda z: start.model.coordinates.evaluate(z)[2:], start.z)
    scale = whitening(information)
    values, vectors = np.linalg.eigh(scale.T @ (information - prior) @ scale)
    lacking = np.linalg.inv(scale).T @ vectors * np.sqrt(np.maximum(-2 * values, 0))
    return whitening(information + lacking @ lacking.T)
