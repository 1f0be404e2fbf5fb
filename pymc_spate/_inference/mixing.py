"""How well chains have mixed, and when they have enough draws."""

import math
from itertools import count

import arviz as az
import numpy as np

from .._core.jit import Array
from .._model.model import Model
from .._model.terms.field import unwrapped

GOOD_R_HAT = 1.01
_WATCHED_EFFECTS = 32  # of each term. More would fail by chance, and take long to judge


def columns(model: Model, draws: Array) -> dict[str, Array]:
    """Return the draws by label, with angles on a circle gathered round their mean."""
    by_label = dict(zip(model.spec.labels, np.moveaxis(draws, 2, 0), strict=True))
    for label, prior in zip(model.spec.labels, model.priors.each, strict=False):
        if prior.kind == "circular":
            by_label[label] = unwrapped(by_label[label], 2 * np.pi, -np.pi)
    return by_label


def mixing(values: Array) -> tuple[float, float]:
    """Return the bulk effective sample size and R-hat of (chain, draw) values."""
    half = values.shape[1] // 2
    if half < 4 or not np.isfinite(values).all() or np.ptp(values) == 0:
        return np.nan, np.nan
    chains = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half)
    scaled = (chains - chains.mean()) / chains.std()  # ArviZ takes tiny values for constants
    return float(az.ess(scaled)), float(az.rhat(scaled))


def of_free(model: Model, draws: Array) -> dict[str, tuple[float, float]]:
    """Return the `mixing` of each parameter that is not fixed, and of some random effects."""
    slots, by_label = [*model.coordinates.free], columns(model, draws)
    for term in model.spec.random_effects:
        effects = model.spec.slots_of(term.name)
        slots += effects[:: math.ceil(len(effects) / _WATCHED_EFFECTS)]
    labels = [model.spec.labels[slot] for slot in slots]
    return {label: mixing(by_label[label]) for label in labels}


def lacking(model: Model, draws: Array, ess: int) -> list[str]:
    """Name the parameters that have under ``ess`` effective draws, or whose chains disagree."""
    return [
        name
        for name, (effective, r_hat) in of_free(model, draws).items()
        if not (effective >= ess and round(r_hat, 3) < GOOD_R_HAT)
    ]


def next_look(done: int, ess: int, chains: int) -> int:
    """Return the first number of draws per chain, from ``done`` on, at which to ask `lacking`.

    These do not depend on the run's pace or its pauses, so neither do its draws.
    """
    looks = (math.ceil(max(ess / chains, 20) * 1.08**k) for k in count())
    return next(look for look in looks if look >= done)
