"""The Laplace method: a Gaussian for the posterior, mended where a check finds it poor.

The Gaussian is skewed to follow the posterior given one imputation, and importance weights check
that. If they are uneven, the draws are resampled by them.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._core.jit import Array
from .._core.parallel import count_cores
from .._model.specification import Specification
from .chain import STATS, ChainState, Sampler
from .importance import weighed
from .mcmc import MCMC
from .mode import at_mode, given_latent, newton_step, widened
from .over_effects import over_effects
from .pooled import pooled
from .skew import Skewed, skewed
from .start import Start

# Draws for the check, by the most values that each number serves. Little data is where a Gaussian
# is least likely, and draws are cheapest.
_CHECKS, _FEWEST_CHECKS = {1000: 120, 20_000: 60}, 30
# Resampling takes at most so many draws, and they take at most so many values in all.
_MOST_DRAWS, _MOST_VALUES = 2400, 4e5
_LOOSE = 0.1  # a coordinate's sd, below which it is as good as Gaussian
_MOST_CURVES = 40


@dataclass(frozen=True)
class GaussianSampler(Sampler):
    """Independent draws about each state's ``z``, by its ``factor``, of a whitened ``shape``."""

    check: dict[str, float]
    shape: Skewed | None = None

    method: ClassVar[str] = "laplace"

    def advance(self, state: ChainState, count: int) -> tuple[ChainState, Array, Array]:
        rng, coordinates = np.random.default_rng(0), self.model.coordinates
        rng.bit_generator.state = state.rng  # type: ignore[assignment]
        if self.shape is None:
            whitened = rng.standard_normal((count, len(state.z)))
        else:
            whitened = self.shape.draw(count, len(state.z), rng)
        draws = [coordinates.values(state.z + state.factor @ own)[0] for own in whitened]
        state = replace(state, iteration=state.iteration + count, rng=dict(rng.bit_generator.state))
        return state, np.array(draws), np.zeros((count, len(STATS)))


class Laplace(MCMC):
    """The fast method. Its draws are taken, saved and extended as the chains' are."""

    advice = "Fewer times, fewer rows or a coarser grid would be faster."

    def _likely_updates(self, spec: Specification) -> float:
        return 120 / min(count_cores(self.cores), 2)

    def set_up(
        self, start: Start, seeds: list[np.random.SeedSequence]
    ) -> tuple[Sampler, tuple[ChainState, ...]]:
        rng = np.random.default_rng(seeds[0].spawn(1)[0])
        size, model = len(start.z), start.model
        if size:
            start, shape, check = _approximate(start, rng, count_cores(self.cores))
        else:
            start, shape, check = replace(start, factor=np.empty((0, 0))), None, {}
        assert start.factor is not None
        unseen = np.empty(0) if start.latent is None else start.latent[model.unseen]
        rest = unseen, start.factor, 0.0, 1.0, np.empty((0, size, size)), np.empty((0, size))
        generators = (dict(np.random.default_rng(seed).bit_generator.state) for seed in seeds)
        states = tuple(ChainState(0, generator, start.z, *rest) for generator in generators)
        return GaussianSampler(model, start.schedule, 0, check, shape), states


def _approximate(
    start: Start, rng: np.random.Generator, cores: int
) -> tuple[Start, Skewed, dict[str, float]]:
    """Return the centre and the factor of the draws, their shape, and the figures of the check."""
    model, figures = start.model, {}
    is_pooled = not model.is_complete and model.spec.neighbours is None
    if is_pooled:
        whole, figures["mc_error"], last = pooled(start, rng, cores)
        given = given_latent(last)
    elif model.spec.is_linked:
        mode = at_mode(start, rng)
        given, whole = newton_step(mode), widened(over_effects(mode, rng), rng)
    else:
        mode = at_mode(start, rng)
        given, whole = mode if model.is_complete else given_latent(mode), over_effects(mode, rng)
    given, shape = _skew(given)
    shape, check = _checked(given, shape, rng)
    if errors := [own["mc_error"] for own in (figures, check) if "mc_error" in own]:
        check["mc_error"] = max(errors)
    assert given.factor is not None and whole.factor is not None
    draws = shape.draw(_MOST_DRAWS, len(start.z), rng)
    # A linked family's factor is the given one, widened. Another's may hold the skew's spread too.
    is_widened = model.spec.is_linked and not is_pooled
    spread = np.eye(len(start.z)) if is_widened else np.atleast_2d(np.cov(draws.T))
    widening = np.asarray(np.linalg.solve(given.factor, whole.factor), dtype=float)
    factor = np.dot(given.factor, _stretch(widening, spread))
    shift = factor @ draws.mean(axis=0) if is_pooled else 0.0  # as its centre is a mean, not a mode
    return replace(whole, z=whole.z - shift, factor=factor), shape, check


def _skew(start: Start) -> tuple[Start, Skewed]:
    """Return the start with a triangular factor, whose loosest axes come first, and its shape."""
    model, z, coordinates = start.model, start.z, start.model.coordinates
    assert start.factor is not None
    sds, spec = np.linalg.norm(start.factor, axis=1), model.spec
    is_folded = np.isin(np.arange(len(z)), coordinates.folded)
    is_curved = (sds > _LOOSE) | (is_folded & (np.abs(z) < 10 * sds))
    if not spec.is_linked:  # whose density is a Gaussian in the trend
        is_curved &= ~np.isin(
            coordinates.free, [*spec.slots_of("intercept"), *spec.slots_of("beta")]
        )
    if coordinates.effects:
        is_curved[coordinates.effects.at] = False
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
    """Weigh draws by the posterior given the start's latent values, and resample if need be."""
    z, factor, size = start.z, start.factor, start.model.unseen.size
    assert factor is not None
    density, folded = start.density(), start.model.coordinates.folded
    slope = density(z)[1]  # what is left of it at the start is no fault of the shape

    def log_density(scores: Array) -> Array:
        whitened, log_det = shape.place(scores)
        points = z + whitened @ factor.T
        logs = np.array([*map(density.logp, points)]) - (points - z) @ slope + log_det
        return np.where((points[:, folded] * z[folded] >= 0).all(axis=1), logs, -np.inf)

    first = next((own for most, own in _CHECKS.items() if size <= most), _FEWEST_CHECKS)
    most = int(min(_MOST_DRAWS, _MOST_VALUES / size * (1 if start.model.spec.is_linked else 3)))
    scores, figures = weighed(log_density, len(z), first, most, rng)
    return replace(shape, scores=scores), figures
