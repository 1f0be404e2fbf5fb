"""Lay a user's priors and fixed values over the automatic priors, or over R spate's."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._core.spectrum import RHO1
from .parameters import Parameter, Values, scaled
from .priors import SPATE, JointPrior, Prior, UserPrior
from .specification import Specification


def joint_prior(spec: Specification, held: Values | None = None) -> JointPrior:
    """Return the prior of a model's parameters, with any further ones ``held`` at some values."""
    fixed = {**spec.fixed, **(held or {})}
    user = {name: prior for name, prior in spec.priors.user.items() if name not in fixed}
    has_free_parameter = bool(spec.likelihood_start.keys() - fixed.keys())
    has_free_transform = spec.likelihood.is_gaussian and has_free_parameter
    scales = replace(spec.scales, has_free_transform=has_free_transform)
    # R spate has no offset and no random effects.
    beyond_spate = {p.name for term in spec.observed.linear_terms for p in term.parameters}

    priors = []
    for slot, parameter in enumerate(spec.parameters):
        name, prior = parameter.name, scaled(parameter.prior, scales)
        if spec.priors.base == "spate" and name not in beyond_spate:
            power, lower, upper = SPATE.get(name, (0.0, parameter.least, math.inf))
            prior = Prior("power", power, 1.0, lower, upper, prior.centre, prior.scale)
        if name in fixed:
            value = np.ravel(fixed[name])[spec.slots_of(name).index(slot)]
            prior = Prior("fixed", float(value))
        elif name in user:
            prior = _users(parameter, prior, user[name])
        priors.append(prior)

    anisotropy = _anisotropy(spec.priors.base, {**user, **fixed})
    if anisotropy == "log_matrix":
        priors[RHO1] = replace(priors[RHO1], relative="rho1" not in {**user, **fixed})
    if spec.observations.on_grid and "field" in spec.field.static:
        slot = spec.slots["static_sd"]
        is_automatic = (priors[slot].kind, priors[slot + 1].kind) == ("half_normal", "lognormal")
        priors[slot] = replace(priors[slot], per_root=is_automatic)
    return JointPrior(tuple(priors), anisotropy, user)


def _users(parameter: Parameter, base: Prior, user: UserPrior) -> Prior:
    """Return what stands for a user's prior. It keeps the base prior's centre and scale."""
    if parameter.name == "alpha" and user.circular:
        return Prior("circular")
    lower = max(user.lower, parameter.least)
    return replace(base, kind="custom", lower=lower, upper=user.upper, relative=False)


def _anisotropy(base: str, given: Mapping[str, object]) -> str:
    """Say how the diffusion is parametrised, when some parameters have no base prior."""
    if base == "spate" and given.keys().isdisjoint(("rho1", "gamma", "alpha")):
        return "spate"
    if base == "auto" and given.keys().isdisjoint(("gamma", "alpha")):
        return "log_matrix"
    return "separate"
