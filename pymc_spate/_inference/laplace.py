"""The Laplace method: a Gaussian for the parameters' posterior, mended where a check finds it poor.

The Gaussian is skewed to follow the posterior given one draw of the latent variables, and
importance weights check that. If they are uneven, the draws are resampled by them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._core.jit import Array
from .._core.parallel import count_cores
from .._model.specification import Specification
from .chain import STATS, ChainState
from .importance import weighed
from .mcmc import MCMC
from .mode import at_mode, given_latent, newton_step, redrawn, widened
from .pooled import pooled
from .sampler import Sampler, with_latent
from .skew import Skewed, skewed
from .start import Start

# Draws for the check, by the most values that each number serves. Little data is where a Gaussian
# is least likely, and draws are cheapest.
_CHECKS, _FEWEST_CHECKS = {1000: 120, 20_000: 60}, 30
# Resampling takes at most so many draws, and they take at most so many values in all.
_MOST_DRAWS, _MOST_VALUES = 2400, 4e5
_LOOSE = 0.1  # a coordinate's sd, below which it is as good as Gaussian
_MOST_CURVES = 40
# Draws of the random effects, whose mean and covariance the method takes: if nothing else is
# latent, and otherwise. Beyond so many values, it takes a third of those.
_EFFECT_DRAWS, _DEAR_EFFECT_DRAWS, _MANY_VALUES = 300, 100, 20_000


@dataclass(frozen=True)
class GaussianSampler(Sampler):
    """Independent draws about each state's ``z``, by its ``factor``, of a whitened ``shape``.

    The whitened random effects are Gaussian, with the mean and covariance of ``effect_draws``.
    """

    check: dict[str, float]
    shape: Skewed | None = None
    effect_draws: Array | None = None  # (draw, effect)

    method: ClassVar[str] = "laplace"

    @cached_property
    def _effect_moments(self) -> tuple[Array, Array]:
        """The mean, and a factor of the covariance with a row for each draw."""
        if self.effect_draws is None:
            return np.empty(0), np.empty((0, 0))
        mean = self.effect_draws.mean(axis=0)
        return mean, (self.effect_draws - mean) / math.sqrt(len(self.effect_draws) - 1)

    def advance(self, state: ChainState, count: int) -> tuple[ChainState, Array, Array]:
        rng, size = np.random.default_rng(0), len(state.z)
        rng.bit_generator.state = state.rng  # type: ignore[assignment]
        width = size if self.shape is None else self.shape.width(size)
        mean, spread = self._effect_moments
        normals = rng.standard_normal((count, width + len(spread)))
        whitened = normals[:, :size] if self.shape is None else self.shape.of(normals[:, :width])
        draws = [
            self.model.values(state.z + state.factor @ x, mean + weights @ spread)[0]
            for x, weights in zip(whitened, normals[:, width:], strict=True)
        ]
        state = replace(state, iteration=state.iteration + count, rng=dict(rng.bit_generator.state))
        shape = count, len(self.model.spec.entries)
        return state, np.reshape(draws, shape), np.zeros((count, len(STATS)))


class Laplace(MCMC):
    """The fast method. Its draws are taken, saved and extended as the chains' are."""

    advice = "Fewer times, fewer rows or a coarser grid would be faster."

    def _likely_updates(self, spec: Specification) -> float:
        return 120 / min(count_cores(self.cores), 2)

    def set_up(
        self, start: Start, seeds: list[np.random.SeedSequence]
    ) -> tuple[Sampler, tuple[ChainState, ...]]:
        rng = np.random.default_rng(seeds[0].spawn(1)[0])
        if len(start.z):
            start, shape, check = _approximate(start, rng, count_cores(self.cores))
        else:
            start, shape, check = replace(start, factor=np.empty((0, 0))), None, {}
        assert start.factor is not None
        states = [ChainState.at(start.z, start.factor, np.random.default_rng(x)) for x in seeds]
        sampler = GaussianSampler(
            start.model, start.updates, 0, check, shape, _effect_draws(start, rng)
        )
        return sampler, tuple(with_latent(state, start.model, start.latent) for state in states)


def _effect_draws(start: Start, rng: np.random.Generator) -> Array | None:
    """Draw any whitened random effects from their posterior given the start's parameters."""
    model = start.model
    if not model.spec.effects:
        return None
    count = _EFFECT_DRAWS if model.is_complete else _DEAR_EFFECT_DRAWS
    draws = np.empty(
        (count // 3 if model.imputed.size > _MANY_VALUES else count, len(model.spec.effects))
    )
    for draw in draws:
        start = replace(start, latent=redrawn(start, start.z, rng).latent)
        draw[:] = start.latent.effects
    return draws


def _approximate(
    start: Start, rng: np.random.Generator, cores: int
) -> tuple[Start, Skewed, dict[str, float]]:
    """Return the centre and the factor of the draws, their shape, and the figures of the check.

    Two Gaussians are found: that ``given`` one draw of the latent variables, which can be skewed
    and checked, and the ``marginal`` one, whose centre and spread the draws then take.
    """
    model, errors = start.model, []
    is_pooled = not (model.is_complete or model.solver.imputes_smoothly)
    is_widened = not (is_pooled or model.likelihood.is_gaussian)
    if is_pooled:
        marginal, error, last = pooled(start, rng, cores)
        given, errors = given_latent(last), [error]
    elif is_widened:
        mode = at_mode(start, rng)
        given, marginal = newton_step(mode), widened(mode, rng)
    else:
        marginal = at_mode(start, rng)
        given = given_latent(marginal) if model.has_latent else marginal

    given, shape = _skew(given)
    shape, check = _checked(given, shape, rng)
    if errors:
        check["mc_error"] = max(*errors, check.get("mc_error", 0.0))

    assert given.factor is not None and marginal.factor is not None
    draws = shape.draw(_MOST_DRAWS, len(start.z), rng)
    # A widened factor is the given one with more variance. Another may hold the skew's spread too.
    spread = np.eye(len(start.z)) if is_widened else np.atleast_2d(np.cov(draws.T))
    widening = np.asarray(np.linalg.solve(given.factor, marginal.factor), dtype=float)
    factor = np.dot(given.factor, _stretch(widening, spread))
    shift = factor @ draws.mean(axis=0) if is_pooled else 0.0  # as its centre is a mean, not a mode
    return replace(marginal, z=marginal.z - shift, factor=factor), shape, check


def _skew(start: Start) -> tuple[Start, Skewed]:
    """Return the start with a triangular factor, whose loosest axes come first, and its shape."""
    model, z, coordinates = start.model, start.z, start.model.coordinates
    assert start.factor is not None
    sds = np.linalg.norm(start.factor, axis=1)
    is_folded = np.isin(np.arange(len(z)), coordinates.folded)
    is_curved = (sds > _LOOSE) | (is_folded & (np.abs(z) < 10 * sds))
    if model.likelihood.is_gaussian:  # whose density is a Gaussian in the fixed effects
        is_curved &= ~np.isin(coordinates.free, model.spec.slots_of("intercept", "beta"))
    order = np.lexsort((-sds, ~is_folded, ~is_curved))
    factor = np.empty_like(start.factor)
    factor[order] = np.linalg.cholesky(start.factor[order] @ start.factor[order].T)
    # A folded coordinate stays on its own side of zero. Its axis is turned to point away from that.
    factor *= np.where(is_folded & (z < 0), -1.0, 1.0)[order]
    least = np.where(is_folded[order], -np.abs(z[order] / factor[order].diagonal()), -np.inf)
    density = start.density()

    def whitened(x: Array) -> tuple[float, Array]:
        logp, gradient = density(z + factor @ x)
        return logp, factor.T @ gradient

    count = min(int(is_curved.sum()), _MOST_CURVES)
    return replace(start, factor=factor), skewed(whitened, len(z), count, least)


def _stretch(wanted: Array, spread: Array) -> Array:
    """Return the map that widens whitened draws where they fall short of the factor ``wanted``.

    It takes them to have the covariance ``spread``, or the Gaussian's where that is wider.
    """
    variances, axes = np.linalg.eigh(spread)
    root = axes * np.sqrt(variances.clip(min=1.0)) @ axes.T
    left, scales, _ = np.linalg.svd(np.linalg.solve(root, wanted))
    return root @ (left * scales.clip(min=1.0) @ left.T) @ np.linalg.inv(root)


def _checked(
    start: Start, shape: Skewed, rng: np.random.Generator
) -> tuple[Skewed, dict[str, float]]:
    """Weigh draws by the posterior given the start's latent variables, and resample if need be."""
    z, factor, size = start.z, start.factor, start.model.imputed.size
    assert factor is not None
    density, folded = start.density(), start.model.coordinates.folded
    slope = density(z)[1]  # what is left of it at the start is no fault of the shape

    def log_density(scores: Array) -> Array:
        whitened, log_det = shape.place(scores)
        points = z + whitened @ factor.T
        logs = np.array([*map(density.logp, points)]) - (points - z) @ slope + log_det
        return np.where((points[:, folded] * z[folded] >= 0).all(axis=1), logs, -np.inf)

    first = next((count for most, count in _CHECKS.items() if size <= most), _FEWEST_CHECKS)
    most = int(
        min(_MOST_DRAWS, _MOST_VALUES / size * (3 if start.model.likelihood.is_gaussian else 1))
    )
    scores, figures = weighed(log_density, len(z), first, most, rng)
    return replace(shape, scores=scores), figures
