"""The Laplace method: a Gaussian at the mode, and a check of how close the posterior is to it.

With censored values the density is an integral. Its gradient is the mean of the completed data's,
and for one seed that is a smooth function of the parameters. So differences of it give the
curvature with little noise, and Newton steps on its running mean give the mode.
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from .._core.jit import Array
from .._model.density import Density
from .._model.specification import Specification
from .._versions import pareto_k
from .chain import STATS, ChainState, Sampler
from .mcmc import MCMC
from .optimise import Point, Target, ascend, curvature, whitening
from .start import Start

# Draws for the check: with up to `_FEW_VALUES` values, and with more or with censored ones.
_CHECKS, _FEWER_CHECKS, _FEW_VALUES = 200, 30, 20_000
# The imputations that each curvature serves for, while the mode is sought.
_NEWTON_STEPS = (12, 36)


@dataclass(frozen=True)
class GaussianSampler(Sampler):
    """Independent draws about each state's ``z``, by its ``factor``."""

    check: dict[str, float]

    method: ClassVar[str] = "laplace"

    def advance(self, state: ChainState, count: int) -> tuple[ChainState, Array, Array]:
        rng, coordinates = np.random.default_rng(0), self.model.coordinates
        rng.bit_generator.state = state.rng  # type: ignore[assignment]
        normals = rng.standard_normal((count, len(state.z)))
        draws = [coordinates.values(state.z + state.factor @ own)[0] for own in normals]
        state = replace(state, iteration=state.iteration + count, rng=dict(rng.bit_generator.state))
        return state, np.array(draws), np.zeros((count, len(STATS)))


class Laplace(MCMC):
    """The fast method. Its draws are taken, saved and extended as the chains' are."""

    def check(self, spec: Specification) -> None:
        data, is_censored = spec.observations, spec.family.censored.any()
        is_whole = not data.on_grid or (spec.padding == 0 and data.seen.all())
        if spec.neighbours is None and (is_censored or not is_whole):
            raise ValueError(
                "method='laplace' cannot impute cells of a grid, or censored values on a basis. "
                "Use method='mcmc'. Or, for a whole Gaussian grid, pass padding=0; at stations, "
                "drop what asks for a basis, such as n_modes."
            )

    def set_up(
        self, start: Start, seeds: list[np.random.SeedSequence]
    ) -> tuple[Sampler, tuple[ChainState, ...]]:
        rng = np.random.default_rng(seeds[0].spawn(1)[0])
        start = _exact_mode(start) if start.latent is None else _monte_carlo_mode(start, rng)
        assert start.factor is not None
        size, model = len(start.z), start.model
        unseen = np.empty(0) if start.latent is None else start.latent[model.unseen]
        rest = unseen, start.factor, 0.0, 1.0, np.empty((0, size, size)), np.empty((0, size))
        generators = (dict(np.random.default_rng(seed).bit_generator.state) for seed in seeds)
        states = tuple(ChainState(0, generator, start.z, *rest) for generator in generators)
        return GaussianSampler(model, start.schedule, 0, _check(start, rng) if size else {}), states


def _exact_mode(start: Start) -> Start:
    target, factor = start.density(), start.factor
    point = Point(start.z, *target(start.z))
    factor = whitening(curvature(target, point.z)) if factor is None else factor
    for _ in range(6):
        factor = _factor(start, curvature(target, point.z, factor))
        if np.abs(factor.T @ point.gradient).max(initial=0.0) < 0.1:
            break
        before, point = point, ascend(target, point, factor, 0.05, 40)
        if point.logp - before.logp < 0.05:  # too short a way for the curvature to change
            break
    return replace(start, z=point.z, factor=factor)


def _completed(start: Start, z: Array, rng: np.random.Generator, smooth: bool) -> Density:
    """Return the density given censored values that were moved at ``z``."""
    model, theta = start.model, start.model.coordinates.values(z)[1]
    assert start.latent is not None
    latent = np.where(model.unseen, start.latent, model.latent(theta))
    schedule = replace(start.schedule, smooth=smooth)
    return Density(model, schedule.update(model, theta, latent, True, rng), theta)


def _marginal(start: Start, rng: np.random.Generator) -> Target:
    """Return the gradient with the censored values following the parameters, for one seed."""
    seed = rng.integers(2**63)
    return lambda z: _completed(start, z, np.random.default_rng(seed), True)(z)


def _root(target: Target, z: Array, factor: Array) -> Array:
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
    if not len(start.z):
        return start
    assert start.factor is not None
    factor = _factor(start, curvature(_marginal(start, rng), start.z, start.factor))
    start = _averaged(replace(start, factor=factor), _NEWTON_STEPS[0], rng)
    # Off the top of a curved ridge, the curvature is far from that at the top. So it is taken where
    # the gradient vanishes for its own seed.
    target = _marginal(start, rng)
    factor = _factor(start, curvature(target, _root(target, start.z, factor), factor))
    return _averaged(replace(start, factor=factor), _NEWTON_STEPS[1], rng)


def _averaged(start: Start, count: int, rng: np.random.Generator) -> Start:
    """Take ever shorter Newton steps, which end at a mean of where each alone would have led."""
    assert start.factor is not None
    factor, squares = start.factor, np.zeros(len(start.z))
    for step in range(count):
        target = _completed(start, start.z, rng, False)
        pull = factor.T @ target(start.z)[1]
        squares += pull**2  # which shortens the steps where the curvature is too low
        z = start.z + factor @ (pull / np.maximum(step / 2 + 2, np.sqrt(squares) / 1.5))
        start = replace(start, z=z, latent=target.latent)
    return start


def _factor(start: Start, information: Array) -> Array:
    """Return a factor of the covariance, which is in no direction wider than the prior."""
    prior = curvature(lambda z: start.model.coordinates.evaluate(z)[2:], start.z)
    scale = whitening(information)
    values, vectors = np.linalg.eigh(scale.T @ (information - prior) @ scale)
    lacking = np.linalg.inv(scale).T @ vectors * np.sqrt(np.maximum(-2 * values, 0))
    return whitening(information + lacking @ lacking.T)


def _check(start: Start, rng: np.random.Generator) -> dict[str, float]:
    """Weigh draws of the Gaussian by the posterior. Return the weights' tail and efficiency."""
    z, factor, model = start.z, start.factor, start.model
    assert factor is not None
    is_cheap = start.latent is None and model.unseen.size <= _FEW_VALUES
    draws = z + rng.standard_normal((_CHECKS if is_cheap else _FEWER_CHECKS, len(z))) @ factor.T
    # Draws that differ by the sign of a folded coordinate are one draw.
    signs = [(1, -1) if i in model.coordinates.folded else (1,) for i in range(len(z))]
    steps = draws[:, None] * np.array([*product(*signs)]) - z
    squares = np.square(steps @ np.linalg.inv(factor).T).sum(axis=-1)
    steps, log_q = steps[range(len(steps)), squares.argmin(axis=1)], logsumexp(-squares / 2, axis=1)
    if start.latent is None:
        logs = np.array([*map(start.density().logp, z + steps)]) - log_q
    else:  # from the slopes at both ends of each step, which is exact if the density is cubic
        target = _marginal(start, rng)
        centre, (logps, slopes) = target(z)[1], zip(*map(target, z + steps), strict=True)
        logs = ((np.array(slopes) - centre) * steps).sum(axis=1) / 3 - squares.min(axis=1) / 6
        logs = np.where(np.isfinite(logps), logs - log_q, -np.inf)
    if not np.isfinite(logs).any():
        return {"pareto_k": math.inf, "efficiency": 0.0}
    logs = np.maximum(logs - logs.max(), -700.0)
    efficiency = np.exp(logs).mean() ** 2 / np.exp(2 * logs).mean()
    return {"pareto_k": pareto_k(logs), "efficiency": float(efficiency)}
