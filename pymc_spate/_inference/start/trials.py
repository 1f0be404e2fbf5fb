"""The cheap fits that a pilot is made of."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._core.jit import Array
from ..._core.spectrum import ALPHA, MU_X, MU_Y, TAU2
from ..._model.density import density_of
from ..._model.joint_prior import joint_prior
from ..._model.model import Model
from ..._model.parameters import scaled
from ..._model.priors import Prior
from ..._model.specification import Specification
from ..optimise import maximise
from .peaks import Peak, heaviest, may_be_still, shows_drift, slow_drift, without_drift

# A user's prior is also searched from its centre, if its log density there is this much higher.
_FAR = 50.0
_FEW_COEFFICIENTS = 3


def tamed(model: Model) -> Model:
    """Swap spate's priors on the field's sizes and rates for the automatic ones.

    Spate's grow without bound toward a field with no memory, so a search from a poor start can
    follow them there and never return.
    """
    priors = list(model.priors.each)
    for slot, parameter in enumerate(model.spec.parameters[:ALPHA]):
        if priors[slot].kind == "power":
            priors[slot] = scaled(parameter.prior, model.spec.scales)
    return replace(model, priors=replace(model.priors, each=tuple(priors)))


def pilot_model(model: Model) -> Model:
    """Hold any transform: with censored values taken as exact, data says nothing sound of it.

    Many coefficients are held too, at least squares. They cost much, and change little of the rest.
    """
    spec = model.spec
    joint, slots = joint_prior(spec, held=spec.likelihood_start), spec.slots_of("beta")
    if len(slots) > _FEW_COEFFICIENTS and joint.each[slots[0]].relative:
        priors = list(joint.each)
        for slot, slope in zip(slots, spec.scales.slopes, strict=True):
            priors[slot] = Prior("fixed", slope, relative=True)
        joint = replace(joint, each=tuple(priors))
    return tamed(replace(model, priors=joint))


def encode(model: Model, theta: Array, slack: float = math.inf) -> Array:
    """Return coordinates near some working parameters.

    One goes to the centre of a user's prior, if its log density falls ``slack`` short of that.
    """
    coordinates, z = model.coordinates, model.encode(theta)
    for name, prior in model.priors.user.items():
        slots = model.spec.slots_of(name)
        least = prior.logp(np.array(prior.typical)) - slack if slack < math.inf else -math.inf
        if not prior.logp(coordinates.values(z)[0, slots]) > least:
            centre = [*map(coordinates.unconstrain, slots, prior.typical)]
            z[np.isin(coordinates.free, slots)] = centre
    return z


def best_peak(model: Model, cells: Array | None, candidates: list[Array], rounds: int = 3) -> Peak:
    """Optimise from each of several working parameters, and return the heaviest peak."""
    density = density_of(model, model.latent(cells), candidates[0])
    starts = (encode(model, theta, slack) for theta in candidates for slack in (math.inf, _FAR))
    distinct = {z.tobytes(): z for z in starts}.values()
    points = [maximise(density, z, 0.5, rounds) for z in distinct]
    best = heaviest([Peak(density, point.z, point.logp) for point in points])
    if not math.isfinite(best.logp):
        raise ValueError(
            "The model gives the data no density at any start value. Check that priors and fixed "
            "are in the data's units, and that tau2 is not zero beside n_modes."
        )
    return best


def weighed_against_no_drift(
    spec: Specification, best: Peak, still: Peak | None, model_at: Callable[[Array], Model]
) -> tuple[Specification, Array]:
    """Return the ``best`` peak's parameters or, if it shows no clear drift, those without one.

    The model then has a narrow prior on the drift. ``still`` is any peak that is known with none,
    and ``model_at`` gives the model that suits some parameters.
    """
    if not may_be_still(spec):
        return spec, best.theta
    if still is None or shows_drift(best, still):  # perhaps only by having gone further uphill
        theta = with_drift(best.theta, np.zeros(2))
        again = best_peak(without_drift(model_at(theta)), best.density.latent.cells, [theta], 2)
        still = again if still is None or again.logp > still.logp else still
        if shows_drift(best, still):
            return spec, best.theta
    return replace(spec, slow_drift=slow_drift(spec, still.theta)), still.theta


def with_drift(theta: Array, drift: Array) -> Array:
    """Return parameters with the drift ``(y, x)``."""
    moved = theta.copy()
    moved[[MU_Y, MU_X]] = drift
    return moved


def with_some_nugget(theta: Array, spec: Specification) -> Array:
    """Keep ``tau2`` off zero: the pilot's rough filling shows less noise than there is."""
    noisy = theta.copy()
    noisy[TAU2] = max(theta[TAU2], 1e-3 * spec.scales.spread**2)
    return noisy


def carried_over(theta: Array, old: Specification, spec: Specification) -> Array:
    """Return one model's working values for another, with a guess at any new ones."""
    known = dict(zip(old.labels, theta, strict=True))
    return np.array([known.get(*pair) for pair in zip(spec.labels, spec.guess, strict=True)])
