"""The Laplace method where a Fourier basis has missing or censored cells.

Given one imputation, the posterior has a Laplace approximation. Rubin's rules pool those of many:
the mean is the mean of their modes, and the covariance is theirs plus that of the modes. The
imputations come from a short run of the exact sampler. A mode varies far less than a draw does, so
few are enough.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._core.jit import Array
from .._core.parallel import in_threads
from .._solvers.imputation import ROUGH
from .chain import ChainState
from .joint_move import plan_joint_move
from .optimise import curvature, whitening
from .sampler import Sampler, first_state
from .start import Start

# The run ends once the mean's standard error is so many posterior standard deviations. With few
# cells, a closer one costs little.
_GOOD_ERROR, _CLOSER_ERROR, _FEW = 0.19, 0.13, 5e4
# Thorough imputations: to warm each chain up, and in all chains for each round of the run.
_WARM_UP, _ROUND = 4, 8
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 16
_MOST_BETWEEN = 4  # updates for each thorough imputation
_BATCHES = 8  # whose means give the standard error
# Beyond so many cells, one chain has all the cores, and the run is the shortest.
_HUGE = 4e6


class _WholeGradientSampler(Sampler):
    """Every update moves every parameter, and so has the whole gradient."""

    transform_interval = 1


class _Round(NamedTuple):
    state: ChainState
    positions: Array
    gradients: Array
    information: Array


class Pooled(NamedTuple):
    """The pooled Gaussian, its mean's greatest standard error, and that of the last imputation."""

    start: Start
    error: float
    last: Start


def _mirror(start: Start, z: Array) -> Array:
    """Return the signs that bring the folded coordinates of ``z`` to the start's side of zero."""
    signs, folded = np.ones_like(z), start.model.coordinates.folded
    signs[..., folded] = np.where(z[..., folded] * start.z[folded] < 0, -1.0, 1.0)
    return signs


def _run(start: Start, sampler: Sampler, count: int, state: ChainState) -> _Round:
    state, points = replace(state), []
    with sampler.resumed(state) as updates:
        for update in islice(updates, count):
            if update.density.has_whole_gradient:
                points.append(update.transition.point)
                density = update.density
    positions, _, gradients = map(np.array, zip(*points, strict=True))
    signs = _mirror(start, positions)
    positions, gradients = signs * positions, signs * gradients
    return _Round(state, positions, gradients, curvature(density, positions[-1], state.factor))


def _pool(rounds: list[list[_Round]]) -> tuple[Array, Array, Array, float]:
    """Return the mean, the covariance, a factor of that within an imputation, and the error."""
    informations = [chain.information for round_ in rounds for chain in round_]
    factor = whitening(np.mean(informations, axis=0))
    within = factor @ factor.T
    modes = np.hstack(
        [[chain.positions + chain.gradients @ within for chain in round_] for round_ in rounds]
    )
    chains, count, size = modes.shape
    covariance = within + np.atleast_2d(np.cov(modes.reshape(-1, size).T))
    length = count * chains // _BATCHES
    batches = modes[:, count % length :].reshape(-1, length, size).mean(axis=1)
    errors = batches.var(axis=0, ddof=1) / len(batches) / np.diag(covariance)
    return modes.mean(axis=(0, 1)), covariance, factor, math.sqrt(errors.max())


def pooled(start: Start, rng: np.random.Generator, cores: int) -> Pooled:
    """Return the Gaussian of a model that has something to impute, and a free parameter."""
    model, schedule, size = start.model, start.updates.imputation, start.model.imputed.size
    every = min(schedule.every, _MOST_BETWEEN) if schedule.short else 1
    updates = start.updates.imputing(every=every, deep=0, tolerance=ROUGH)
    chains = 1 if size > _HUGE else 2
    cores = cores if size > _FEW else 1  # threads would only fight for the GIL
    factor = start.metric()
    joint = plan_joint_move(start, factor) if every > 1 else None
    kind = Sampler if joint else _WholeGradientSampler
    sampler = kind(model, updates, _WARM_UP * every, joint_settings=joint)
    seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(chains)
    states = [replace(first_state(start, seed, factor), z=start.z) for seed in seeds]
    states = in_threads(lambda state: sampler.advance(state, sampler.tune)[0], states, cores)

    run = partial(_run, start, sampler, _ROUND // chains * every)
    rounds: list[list[_Round]] = []
    goal = _CLOSER_ERROR if size < _FEW else _GOOD_ERROR
    while len(rounds) < (_FEWEST_ROUNDS if size > _HUGE else _MOST_ROUNDS):
        rounds.append(in_threads(run, states, cores))
        states = [chain.state for chain in rounds[-1]]
        mean, covariance, factor, error = _pool(rounds)
        if len(rounds) >= _FEWEST_ROUNDS and error < goal:
            break

    z = _mirror(start, states[0].z) * states[0].z
    last = replace(start, z=z, latent=sampler.latent_of(states[0]), factor=factor)
    density = last.density()
    latent = density.latent_at(density.values(mean)[1])
    whole = replace(start, z=mean, latent=latent, factor=linalg.cholesky(covariance, lower=True))
    return Pooled(whole, error, last)
