"""The posterior's mode, and a factor of the covariance there.

With censored values the density is an integral. Its gradient is the mean of the completed data's,
and for one seed that is a smooth function of the parameters. So differences of it give the
curvature with little noise, and Newton steps on its running mean give the mode.

A linked family's normals say little of the parameters. So the curvature given them serves for the
steps, and is then `widened` by what they do say.
"""

import math
from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .._model.density import Density, density_of
from .optimise import Point, Target, ascend, curvature, whitening
from .start import Start

# The imputations that each curvature serves for, while the mode is sought.
_NEWTON_STEPS, _LINKED_STEPS = (12, 36), (12, 20)
# The draws of the normals that `widened` takes, and the greatest share of information it removes.
_SCORES, _MOST_MISSING = 24, 0.7
_SAFE_STEP = 0.5  # in standard deviations. A longer one must lead uphill


def at_mode(start: Start, rng: np.random.Generator) -> Start:
    """Move a start to the mode, and give it the factor there."""
    if start.model.spec.is_linked:
        return _linked_mode(start, rng)
    return given_latent(start) if start.latent is None else _monte_carlo_mode(start, rng)


def given_latent(start: Start) -> Start:
    """As `at_mode`, with any unseen values held."""
    target, factor = start.density(), start.factor
    point = Point(start.z, *target(start.z))
    factor = whitening(curvature(target, point.z)) if factor is None else factor
    for _ in range(6):
        factor = bounded_factor(start, curvature(target, point.z, factor))
        if np.abs(factor.T @ point.gradient).max(initial=0.0) < 0.1:
            break
        before, point = point, ascend(target, point, factor, 0.05, 40)
        if point.logp - before.logp < 0.05:  # too short a way for the curvature to change
            break
    theta = start.model.coordinates.values(point.z)[1]
    latent = None if start.latent is None else target.latent_at(theta)
    return replace(start, z=point.z, latent=latent, factor=factor)


def newton_step(start: Start) -> Start:
    """Move a start toward the mode given its own latent values."""
    target, z = start.density(), start.z
    assert start.factor is not None
    return replace(start, z=ascend(target, Point(z, *target(z)), start.factor, 0.3, 3).z)


def _completed(start: Start, z: Array, rng: np.random.Generator, smooth: bool) -> Density:
    """Return the density given censored values that were moved at ``z``."""
    model, theta = start.model, start.model.coordinates.values(z)[1]
    assert start.latent is not None
    latent = np.where(model.unseen, start.latent, model.latent(theta))
    schedule = replace(start.schedule, smooth=smooth)
    return density_of(model, schedule.update(model, theta, latent, True, rng), theta)


def marginal(start: Start, rng: np.random.Generator) -> Target:
    """Return the gradient with the censored values following the parameters, for one seed."""
    seed = rng.integers(2**63)
    return lambda z: _completed(start, z, np.random.default_rng(seed), True)(z)


def toward_root(target: Target, z: Array, factor: Array) -> Array:
    """Go toward where a gradient vanishes, by BFGS with no line search and short steps."""
    pull, inverse = factor.T @ target(z)[1], np.eye(len(z))
    for _ in range(8):
        if np.abs(step := inverse @ pull).max() < 0.3:
            break
        step /= max(1.0, np.linalg.norm(step) / 3)
        logp, gradient = target(z + factor @ step)
        change = pull - factor.T @ gradient
        if not math.isfinite(logp) or change @ step > 6 * (pull @ step):  # far past the top
            inverse /= 3
            continue
        if change @ step > 0.2 * (pull @ step):
            turn = np.eye(len(z)) - np.outer(step, change) / (change @ step)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (change @ step)
        z, pull = z + factor @ step, pull - change
    return z


def _monte_carlo_mode(start: Start, rng: np.random.Generator) -> Start:
    assert start.factor is not None
    factor = bounded_factor(start, curvature(marginal(start, rng), start.z, start.factor))
    start = _averaged(replace(start, factor=factor), _NEWTON_STEPS[0], rng)
    # Off the top of a curved ridge, the curvature is far from that at the top. So it is taken where
    # the gradient vanishes for its own seed.
    target = marginal(start, rng)
    factor = bounded_factor(start, curvature(target, toward_root(target, start.z, factor), factor))
    return _averaged(replace(start, factor=factor), _NEWTON_STEPS[1], rng)


def _linked_mode(start: Start, rng: np.random.Generator) -> Start:
    start = _averaged(start, _LINKED_STEPS[0], rng)
    factor = bounded_factor(start, curvature(start.density(), start.z, start.factor))
    return _averaged(replace(start, factor=factor), _LINKED_STEPS[1], rng)


def widened(start: Start, rng: np.random.Generator) -> Start:
    """Integrate the normals out of a factor, by taking off their score's variance (Louis, 1982)."""
    factor, scores = start.factor, []
    assert factor is not None
    for _ in range(_SCORES):
        target = _completed(start, start.z, rng, False)
        start = replace(start, latent=target.latent)
        scores.append(factor.T @ target(start.z)[1])
    missing, vectors = np.linalg.eigh(np.atleast_2d(np.cov(np.transpose(scores))))
    kept = np.linalg.inv(factor).T @ vectors * np.sqrt(1 - missing.clip(max=_MOST_MISSING))
    return replace(start, factor=bounded_factor(start, kept @ kept.T))


def _averaged(start: Start, count: int, rng: np.random.Generator) -> Start:
    """Take ever shorter Newton steps, which end at a mean of where each alone would have led."""
    assert start.factor is not None
    factor, squares = start.factor, np.zeros(len(start.z))
    for step in range(count):
        target = _completed(start, start.z, rng, False)
        logp, gradient = target(start.z)
        pull = factor.T @ gradient
        squares += pull**2  # which shortens the steps where the curvature is too low
        move = pull / np.maximum(step / 2 + 2, np.sqrt(squares) / 1.5)
        # Past the top, a linked family's pull grows so fast that the steps could run away.
        while start.model.spec.is_linked and np.linalg.norm(move) > _SAFE_STEP:
            if target.logp(start.z + factor @ move) > logp:
                break
            move /= 2
        start = replace(start, z=start.z + factor @ move, latent=target.latent)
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
