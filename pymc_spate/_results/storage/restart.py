"""Go on from a fit of format 7, 8 or 9 that has random effects.

Its chains held those effects among their parameters, in coordinates that no longer exist. Its draws
and its model are as good as ever, so the chains are set up again near where they stopped.
"""

from dataclasses import replace

import numpy as np

from ..._core.parallel import serial_blas
from ..._inference.laplace import Laplace
from ..._inference.latent import EFFECTS_TRAJECTORY, effects_density
from ..._inference.mcmc import MCMC, Chains
from ..._inference.start import Start

_ROUNDS, _UPDATES = 3, 8


def resumable(run: Chains) -> Chains:
    """Return chains that can be advanced. Those that had to be set up again warm up anew."""
    model, state = run.model, run.states[0]
    if len(state.effects) == len(model.spec.effects):
        return run
    rng = np.random.default_rng(0)
    rng.bit_generator.state = state.rng  # type: ignore[assignment]
    latent = run.sampler.latent_of(replace(state, effects=model.latent().effects))
    start = Start(model, state.z, latent, run.sampler.updates)
    with serial_blas():
        for _ in range(_ROUNDS):
            start = _settled(start.measured(), rng)
        method = Laplace(1) if run.sampler.method == "laplace" else MCMC(1, tune=run.sampler.tune)
        seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(len(run.states))
        sampler, states = method.set_up(start, seeds)
    return replace(run, sampler=sampler, states=states)


def _settled(start: Start, rng: np.random.Generator) -> Start:
    """Update the latent variables a few times, with steps that suit the random effects."""
    if not start.model.likelihood.is_gaussian:
        density = effects_density(start.model, start.theta, start.latent)
        effects = start.latent.effects
        trajectory, _ = start.updates.effects.tuned(density, effects, EFFECTS_TRAJECTORY, 12, rng)
        start = replace(start, updates=replace(start.updates, effects=trajectory))
    for _ in range(_UPDATES):
        start = replace(
            start, latent=start.updates(start.model, start.theta, start.latent, True, rng)
        )
    return start
