"""The cheap fits that a pilot is made of."""

import math
from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .._core.spectrum import ALPHA, MU_X, MU_Y
from .._model.density import Density
from .._model.model import Model
from .._model.parameters import scaled
from .._model.priors import Prior
from .optimise import maximise
from .peaks import Peak, heaviest

# A user's prior is also searched from its centre, if its log density there is this much higher.
_FAR = 50.0
_FEW_COEFFICIENTS = 3


def tamed(model: Model) -> Model:
    """Swap spate's priors on the field's sizes and rates for the automatic ones.

    Spate's grow without bound toward a field with no memory, so a search from a poor start can
    follow them there and never return.
    """
    each = list(model.priors.each)
    for slot, own in enumerate(model.spec.parameters[:ALPHA]):
        if each[slot].kind == "power":
            each[slot] = scaled(own.prior, model.spec.scales)
    return replace(model, priors=replace(model.priors, each=tuple(each)))


def pilot_model(model: Model) -> Model:
    """Hold the link still: with censored values taken as exact, data says nothing sound of it.

    Many coefficients are held too, at least squares. They cost much, and change little of the rest.
    """
    spec = model.spec
    priors, slots = spec.priors(held=spec.link_start), spec.slots_of("beta")
    if len(slots) > _FEW_COEFFICIENTS and priors.each[slots[0]].relative:
        each = list(priors.each)
        for slot, slope in zip(slots, spec.scales.slopes, strict=True):
            each[slot] = Prior("fixed", slope, relative=True)
        priors = replace(priors, each=tuple(each))
    return tamed(replace(model, priors=priors))


def encode(model: Model, theta: Array, slack: float = math.inf) -> Array:
    """Return coordinates near some working parameters.

    One goes to the centre of a user's prior, if its log density falls ``slack`` short of that.
    """
    coordinates = model.coordinates
    z = coordinates.encode(theta)
    for name, prior in model.priors.user.items():
        slots = model.spec.slots_of(name)
        least = prior.logp(np.array(prior.typical)) - slack if slack < math.inf else -math.inf
        if not prior.logp(coordinates.values(z)[0, slots]) > least:
            centre = [*map(coordinates.unconstrain, slots, prior.typical)]
            z[np.isin(coordinates.free, slots)] = centre
    return z


def best_peak(model: Model, latent: Array | None, candidates: list[Array], rounds: int = 3) -> Peak:
    """Optimise from each of several working parameters, and return the heaviest peak."""
    target = Density(model, latent, candidates[0])
    starts = (encode(model, theta, slack) for theta in candidates for slack in (math.inf, _FAR))
    points = [maximise(target, z, 0.5, rounds) for z in {z.tobytes(): z for z in starts}.values()]
    best = heaviest([Peak(target, point.z, point.logp) for point in points])
    if not math.isfinite(best.logp):
        raise ValueError(
            "The model gives the data no density at any start value. Check that priors and fixed "
            "are in the data's units, and that tau2 is not zero beside n_modes."
        )
    return best


def with_drift(theta: Array, drift: Array) -> Array:
    """Return parameters with the drift ``(y, x)``."""
    moved = theta.copy()
    moved[[MU_Y, MU_X]] = drift
    return moved
