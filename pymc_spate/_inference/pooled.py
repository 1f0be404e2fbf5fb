"""The Laplace method where cells of a grid, or censored values on a basis, are imputed.

Given one imputation, the posterior has a Laplace approximation. Rubin's rules pool those of many:
the mean is the mean of their modes, and the covariance is theirs plus that of the modes. The
imputations come from a short run of the exact sampler. A mode varies far less than a draw does, so
few are enough.
"""

import math
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._core.jit import Array
from .._core.parallel import in_threads
from .._model.density import Density
from .chain import ChainState, Sampler, first_state
from .imputation import ROUGH
from .optimise import curvature, whitening
from .start import Start

# The run ends once the mean's standard error is this many posterior standard deviations.
GOOD_ERROR = 0.19
# Thorough imputations: to warm each chain up, and in all chains for each round of the run.
_WARM_UP, _ROUND = 4, 8
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 16
# Beyond so many cells, one chain has all the cores, and the run is the shortest.
_HUGE = 4e6


class _Round(NamedTuple):
    state: ChainState
    positions: Array
    gradients: Array
    information: Array | None


class Pooled(NamedTuple):
    """The pooled Gaussian, its mean's greatest standard error, and the last imputation's own."""

    start: Start
    error: float
    last: Start


def _run(sampler: Sampler, state: ChainState, count: int, measure: bool) -> _Round:
    """Make some updates, and keep those that have a whole gradient."""
    state, points, is_linked = replace(state), [], sampler.model.coordinates.free_link
    with sampler.resumed(state) as updates:
        for update in islice(updates, count):
            if (state.iteration - 1) % sampler.link_every == 0 or not is_linked:
                points.append(update.transition.point)
    information = None
    if measure:
        theta = sampler.model.coordinates.values(state.z)[1]
        target = Density(sampler.model, sampler.completed(state), theta)
        information = curvature(target, state.z, state.factor)
    positions, _, gradients = map(np.array, zip(*points, strict=True))
    return _Round(state, positions, gradients, information)


def _mean_variance(modes: Array) -> Array:
    """Return that of the mean of (chain, update, coordinate) values, from their batch means."""
    chains, count, size = modes.shape
    length = count * chains // (2 * _FEWEST_ROUNDS)
    batches = modes[:, count % length :].reshape(-1, length, size).mean(axis=1)
    return batches.var(axis=0, ddof=1) / len(batches)


def pooled(start: Start, rng: np.random.Generator, cores: int) -> Pooled:
    """Return the Gaussian of a model that has something to impute, and a free parameter."""
    model, schedule = start.model, replace(start.schedule, tolerance=ROUGH)
    every, is_huge = schedule.every if schedule.short else 1, model.unseen.size > _HUGE
    sampler = Sampler(model, replace(schedule, every=every), _WARM_UP * every)
    chains = 1 if is_huge else 2
    seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(chains)
    factor, count = start.metric(), _ROUND // chains * every
    states = [replace(first_state(start, seed, factor), z=start.z) for seed in seeds]
    states = in_threads(lambda state: sampler.advance(state, sampler.tune)[0], states, cores)
    rounds: list[list[_Round]] = []
    while len(rounds) < (_FEWEST_ROUNDS if is_huge else _MOST_ROUNDS):
        measure = len(rounds) % 2 == 0
        rounds.append(in_threads(lambda own: _run(sampler, own, count, measure), states, cores))  # noqa: B023
        states = [own.state for own in rounds[-1]]
        if len(rounds) < _FEWEST_ROUNDS:
            continue
        factor = whitening(np.mean([own.information for each in rounds[::2] for own in each], 0))  # type: ignore[arg-type]
        within = factor @ factor.T
        modes = np.hstack(
            [[own.positions + own.gradients @ within for own in each] for each in rounds]
        )
        flat = modes.reshape(-1, len(within))
        noise = _mean_variance(modes)
        covariance = within + np.atleast_2d(np.cov(flat.T))
        if (error := math.sqrt((noise / np.diag(covariance)).max())) < GOOD_ERROR:
            break
    last = replace(start, z=states[0].z, latent=sampler.completed(states[0]), factor=factor)
    theta = model.coordinates.values(z := flat.mean(axis=0))[1]
    latent = Density(model, last.latent, last.theta).latent_at(theta)
    return Pooled(
        replace(start, z=z, latent=latent, factor=np.linalg.cholesky(covariance)), error, last
    )
