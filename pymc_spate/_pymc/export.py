"""The model as a `pm.Model`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from .._core.jit import Array
from .._core.spectrum import ALPHA, GAMMA, RHO1
from .._model.model import Model
from .._model.parameters import Values
from .._model.shifts import GroupEffects
from .priors import PyMCDensity, register
from .starts import start_at


class _Scaled(Transform):
    """Sample in small units, so that PyMC's jitter keeps the drift on its start's peak."""

    name = "scaled"
    ndim_supp = 0

    def __init__(self, unit: float) -> None:
        self.unit = unit

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.unit

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.unit

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.full_like(value, math.log(self.unit))


class _PythonDensity(Op):
    """A log density that is a plain function of a vector. It has no gradient."""

    def __init__(self, density: Callable[[Array], float]) -> None:
        self.density = density

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(self.density(inputs[0]), dtype=float)


def to_pymc(model: Model, z: Array, latent: Array | None) -> pm.Model:
    """Return the PyMC model, which starts at ``z`` and at the working values completed there."""
    spec, solver = model.spec, model.solver
    with pm.Model(coords=spec.coords, model=None) as graph:
        p = add_parameters(model, z, {}, tuple(spec.slots))
        gaussian, arguments = solver.distribution()
        design = (model.design.T + spec.averages).T
        for part in spec.parts:
            arguments |= part.arguments(p, design)
        if spec.shifts:
            arguments["mean"] = arguments["mean"] + model.shifted(p)
        theta = model.coordinates.values(z)[1]
        if latent is not None and spec.is_linked:
            centred = model.centring.at(theta)
            latent = model.mean(theta) + centred.residuals(latent[model.unseen])
            arguments["noise_hint"] = 1 / np.mean(centred.precisions)
        start = None if latent is None else latent * model.coordinates.unit(theta)
        model.family.observe(gaussian, arguments, p, start)
    return graph


def add_parameters(model: Model, z: Array, given: Values, names: tuple[str, ...]) -> Values:
    """Add the named parameters that are not given, starting at ``z``.

    One whose prior is on its working form is derived from that.
    """
    spec, each = model.spec, model.priors.each
    natural, working = model.coordinates.values(z)
    p = {own.name: _variable(model, own.name, own.name, natural) for own in spec.family.link}
    unit, p = spec.family.unit(p), {**p, **given}
    if model.priors.anisotropy == "log_matrix":
        p |= _add_anisotropy(model, z, natural)
    sds = {own.name: own.sd for own in spec.shifts if isinstance(own, GroupEffects)}
    for name in sorted(names, key=lambda name: name == "intercept"):  # which needs beta
        slot = spec.slots_of(name)[0]
        own, shifted = spec.parameters[slot], name == "intercept" and "beta" in p
        if name in p:
            continue
        if name in sds:
            p[name] = pm.Normal(name, 0.0, p[sds[name]], dims=own.dim)
            start_at(p[name], natural[spec.slots[name]], spec.observations.length_unit)
        elif not each[slot].relative or (np.isscalar(unit) and unit == 1 and not shifted):
            p[name] = _variable(model, name, name, natural)
        else:
            value = _variable(model, f"{name}_working", name, working) * unit**own.degree
            value = value - p["beta"] @ spec.averages if shifted else value
            p[name] = pm.Deterministic(name, value, dims=own.dim)
    return p


def _add_anisotropy(model: Model, z: Array, natural: Array) -> dict[str, Any]:
    point = z[np.isin(model.coordinates.free, (GAMMA, ALPHA))] + 1e-9
    plane = pm.Normal("anisotropy", 0, model.priors.each[GAMMA].b, shape=2)
    start_at(plane, point, model.spec.observations.length_unit)
    p = {"gamma": pm.Deterministic("gamma", pt.exp(pt.sqrt(pt.square(plane).sum())))}
    # The cut in the angle is put opposite its start, where draws seldom go.
    centre = (natural[ALPHA] + np.pi / 4) % np.pi - np.pi / 4
    cos, sin = math.cos(2 * centre), math.sin(2 * centre)
    turn = pt.arctan2(cos * plane[1] - sin * plane[0], cos * plane[0] + sin * plane[1])
    p["alpha"] = pm.Deterministic("alpha", centre + turn / 2)
    if model.priors.each[RHO1].relative:
        axis = _variable(model, "rho1_geometric", "rho1", natural / math.sqrt(natural[GAMMA]))
        p["rho1"] = pm.Deterministic("rho1", axis * pt.sqrt(p["gamma"]))
    return p


def _variable(model: Model, name: str, own: str, start: Array) -> Any:
    """Add the variable ``name``, with the prior and the start of the parameter ``own``."""
    variable = _with_prior(model, name, own)
    if variable in pm.modelcontext(None).free_RVs:
        start_at(variable, start[model.spec.slots[own]], model.spec.observations.length_unit)
    return variable


def _with_prior(model: Model, name: str, own: str) -> Any:
    slots, where = model.spec.slots_of(own), model.spec.slots[own]
    first, dim = model.priors.each[slots[0]], model.spec.parameters[slots[0]].dim
    a, b = np.array([(prior.a, prior.b) for prior in model.priors.each])[where].T
    a, b = (a, b) if dim else (float(a), float(b))
    options: dict[str, Any] = {"dims": dim} if dim else {}
    if first.kind == "fixed":
        return pm.Deterministic(name, pt.as_tensor(np.asarray(a)).copy(), **options)
    if own in ("mu_x", "mu_y"):
        options["transform"] = _Scaled(0.05 * first.scale if first.kind == "normal" else 0.02)
    density = model.priors.user[own].logp if own in model.priors.user else None
    if isinstance(density, PyMCDensity):
        size = (len(slots),) if dim and not density.dist.ndim else ()
        dist = change_dist_size(density.dist, size, expand=True)
        return register(dist, name, pm.modelcontext(None), **options)
    if first.is_truncated:
        whole = (pm.Normal if first.kind == "normal" else pm.LogNormal).dist(a, b)
        lower, upper = (end if math.isfinite(end) else None for end in (first.lower, first.upper))
        return pm.Truncated(name, whole, lower, upper, **options)
    if first.kind == "normal":
        return pm.Normal(name, a, b, **options)
    if first.kind == "lognormal":
        return pm.LogNormal(name, a, b, **options)
    if first.kind == "half_normal":
        return pm.HalfNormal(name, b, **options)
    if first.kind == "half_normal_sd":
        return pm.Gamma(name, 0.5, 0.5 / b**2, **options)
    if math.isfinite(first.upper - first.lower):
        variable = pm.Uniform(name, first.lower, first.upper, **options)
    else:
        variable = (pm.HalfFlat if first.lower >= 0 else pm.Flat)(name, **options)
    if density is not None:
        pm.Potential(f"{name}_prior", _PythonDensity(density)(variable.ravel()))
    elif first.a != 0:
        pm.Potential(f"{name}_prior", first.a * pt.log(variable))
    return variable
