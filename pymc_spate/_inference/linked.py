"""Start values under a linked family."""

import math
from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .._data.domain import Domain
from .._model.density import LinkedDensity
from .._model.model import Model
from .._model.placing import place, with_enough_neighbours
from .._model.specification import Specification
from .imputation import ROUGH, Schedule, Unseen, plan
from .optimise import Point, ascend, curvature, whitening
from .peaks import slow_drift
from .trials import encode
from .whitened import tuned

_MOST_ROUNDS = 20
# The longest trajectory of the normals, in radians. A grid's are further from a unit Gaussian.
_ON_GRID, _ON_PLANE = 4.0, 2.0


def stand_in(spec: Specification) -> Specification:
    """Return the Gaussian model of rough latent values, in which noise stands for the family."""
    data, own = spec.observations, {"tau2", *(own.name for own in spec.family.link)}
    rough = np.where(data.seen, spec.family.working(spec.link_start), np.nan)
    return replace(
        spec,
        family_name="normal",
        link_centre=None,
        observations=replace(data, ordered=data.ordered.copy(data=rough)),
        fixed={name: x for name, x in spec.fixed.items() if name not in own},
        user_priors={name: x for name, x in spec.user_priors.items() if name not in own},
        may_add=tuple(name for name in spec.may_add if name != "nu"),
    )


def climb(
    spec: Specification, domain: Domain, theta: Array, rng: np.random.Generator
) -> tuple[Model, Array, Array, Schedule, Array | None]:
    """Centre the latent values, draw them and go uphill, in turn. Return the fields of `Start`."""
    model = place(spec, domain)
    z, factor, step, gain = encode(model, theta), None, 0.5, math.inf
    latent, residuals = np.zeros(model.unseen.shape), None
    length = _ON_GRID if spec.observations.on_grid else _ON_PLANE
    for round_ in range(_MOST_ROUNDS + 1):
        theta = model.coordinates.values(z)[1]
        is_last = round_ == _MOST_ROUNDS or gain < len(z) or not len(z)
        if spec.slow_drift and (is_last or round_ in (2, 5)):  # the field's size has changed
            spec = replace(model.spec, slow_drift=slow_drift(spec, theta))
            model = replace(model, spec=spec, priors=spec.priors())
        if spec.neighbours is not None and round_ in (0, 2):
            model = (with_enough_neighbours if round_ or is_last else place)(spec, domain, theta)
        model = replace(model, reference=theta)
        centred = model.centring.at(theta)
        if residuals is None:
            normals = rng.standard_normal(model.unseen.sum())
        else:
            normals = centred.normals(residuals)
        rounds = 12 if is_last or not round_ else 4
        normals = Schedule(solve=True, tolerance=ROUGH).fill(centred, normals, rng)
        latent[model.unseen], step, count = tuned(centred, normals, step, length, rounds, rng)
        target = LinkedDensity(model, latent)
        if factor is None or round_ in (2, 5, 10):
            factor = whitening(curvature(target, z, factor))
        if is_last:
            break
        start = Point(z, *target(z))
        z, logp, _ = ascend(target, start, factor, 0.5, 6)
        gain = logp - start.logp if round_ >= 2 else math.inf
        residuals = model.centring.at(model.coordinates.values(z)[1]).residuals(target.normals)
    schedule = Schedule()
    if model.solver.missing.any():
        residuals = centred.residuals(latent[model.unseen])
        schedule = plan(Unseen.of(model), centred.informed.gaussian, residuals, model.upper, rng)
    return model, z, latent, replace(schedule, every=1, step=step, steps=count), factor
