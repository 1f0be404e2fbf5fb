"""The Laplace method: a Gaussian at the mode, and a check of how close the posterior is to it."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from .._core.jit import Array
from .._model.specification import Specification
from .._versions import pareto_k
from .chain import STATS, ChainState, Sampler
from .mcmc import MCMC
from .mode import at_mode, marginal
from .start import Start

# Draws for the check, by the most values that each number serves. Little data is where a Gaussian
# is least likely, and draws are cheapest. Censored values make any data dear.
_CHECKS, _FEWEST_CHECKS = {300: 500, 20_000: 120}, 30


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
        start = at_mode(start, rng)
        assert start.factor is not None
        size, model = len(start.z), start.model
        unseen = np.empty(0) if start.latent is None else start.latent[model.unseen]
        rest = unseen, start.factor, 0.0, 1.0, np.empty((0, size, size)), np.empty((0, size))
        generators = (dict(np.random.default_rng(seed).bit_generator.state) for seed in seeds)
        states = tuple(ChainState(0, generator, start.z, *rest) for generator in generators)
        return GaussianSampler(model, start.schedule, 0, _check(start, rng) if size else {}), states


def _check(start: Start, rng: np.random.Generator) -> dict[str, float]:
    """Weigh draws of the Gaussian by the posterior. Return the weights' tail and efficiency."""
    z, factor, model = start.z, start.factor, start.model
    assert factor is not None
    size = model.unseen.size if start.latent is None else math.inf
    count = next((own for most, own in _CHECKS.items() if size <= most), _FEWEST_CHECKS)
    draws = z + rng.standard_normal((count, len(z))) @ factor.T
    # Draws that differ by the sign of a folded coordinate are one draw.
    signs = [(1, -1) if i in model.coordinates.folded else (1,) for i in range(len(z))]
    steps = draws[:, None] * np.array([*product(*signs)]) - z
    squares = np.square(steps @ np.linalg.inv(factor).T).sum(axis=-1)
    steps, log_q = steps[range(len(steps)), squares.argmin(axis=1)], logsumexp(-squares / 2, axis=1)
    if start.latent is None:
        logs = np.array([*map(start.density().logp, z + steps)]) - log_q
    else:  # from the slopes at both ends of each step, which is exact if the density is cubic
        target = marginal(start, rng)
        centre, (logps, slopes) = target(z)[1], zip(*map(target, z + steps), strict=True)
        logs = ((np.array(slopes) - centre) * steps).sum(axis=1) / 3 - squares.min(axis=1) / 6
        logs = np.where(np.isfinite(logps), logs - log_q, -np.inf)
    if not np.isfinite(logs).any():
        return {"pareto_k": math.inf, "efficiency": 0.0}
    logs = np.maximum(logs - logs.max(), -700.0)
    efficiency = np.exp(logs).mean() ** 2 / np.exp(2 * logs).mean()
    return {"pareto_k": pareto_k(logs), "efficiency": float(efficiency)}
