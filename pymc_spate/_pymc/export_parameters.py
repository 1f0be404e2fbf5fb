"""A model's parameters as PyMC variables, with their priors and their start values."""

import math
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorLike, TensorVariable

from .._core.jit import Array
from .._core.spectrum import ALPHA, GAMMA, RHO1
from .._model.model import Model
from .._model.parameters import Values
from .priors import PyMCDensity, register
from .starts import start_at


class _Scaled(Transform):
    """Sample in small units, so that PyMC's jitter keeps the drift on its start's peak."""

    name = "scaled"
    ndim_supp = 0

    def __init__(self, unit: float) -> None:
        self.unit = unit

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value / self.unit

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value * self.unit

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.full_like(value, math.log(self.unit))


class _PythonDensity(Op):
    """A log density that is a plain function of a vector. It has no gradient."""

    def __init__(self, density: Callable[[Array], float]) -> None:
        self.density = density

    def make_node(self, x: TensorLike) -> Apply:
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = np.asarray(self.density(inputs[0]), dtype=float)


def add_parameters(
    model: Model, z: Array, values: Array, given: Values, names: tuple[str, ...]
) -> Values:
    """Add the named entries of ``theta`` that are not given, to the enclosing model.

    They start at the coordinates ``z``, whose natural and working values are ``values``. One whose
    prior is on its working form is derived from that.
    """
    spec, prefix = model.spec, model.spec.observed.prefix
    natural, working = values
    p = {
        parameter.name: _variable(model, parameter.name, parameter.name, natural)
        for parameter in spec.likelihood.parameters
    }
    unit = spec.likelihood.unit(p)
    p = {**p, **given}
    if model.priors.anisotropy == "log_matrix":
        p |= _add_anisotropy(model, z, natural)
    sds = {term.name: term.sd for term in spec.random_effects}
    for name in sorted(names, key=lambda name: name == "intercept"):  # which needs beta
        if name in p:
            continue
        slot = spec.slots_of(name)[0]
        entry = spec.entries[slot]
        dims = prefix + entry.dim if entry.dim else None
        is_shifted = name == "intercept" and "beta" in p
        is_natural = np.isscalar(unit) and unit == 1 and not is_shifted
        if name in sds:
            p[name] = pm.Normal(prefix + name, 0.0, p[sds[name]], dims=dims)
            start_at(p[name], natural[spec.slots[name]], spec.observations.length_unit)
        elif not model.priors.each[slot].relative or is_natural:
            p[name] = _variable(model, name, name, natural)
        else:
            value = _variable(model, f"{name}_working", name, working) * unit**entry.degree
            value = value - p["beta"] @ spec.observed.averages if is_shifted else value
            p[name] = pm.Deterministic(prefix + name, value, dims=dims)
    return p


def _add_anisotropy(model: Model, z: Array, natural: Array) -> dict[str, TensorVariable]:
    prefix = model.spec.observed.prefix
    point = pm.Normal(f"{prefix}anisotropy", 0, model.priors.each[GAMMA].b, shape=2)
    start = z[np.isin(model.coordinates.free, (GAMMA, ALPHA))] + 1e-9
    start_at(point, start, model.spec.observations.length_unit)
    p = {"gamma": pm.Deterministic(f"{prefix}gamma", pt.exp(pt.sqrt(pt.square(point).sum())))}

    # The cut in the angle is put opposite its start, where draws seldom go.
    centre = (natural[ALPHA] + np.pi / 4) % np.pi - np.pi / 4
    cos, sin = math.cos(2 * centre), math.sin(2 * centre)
    turn = pt.arctan2(cos * point[1] - sin * point[0], cos * point[0] + sin * point[1])
    p["alpha"] = pm.Deterministic(f"{prefix}alpha", centre + turn / 2)
    if model.priors.each[RHO1].relative:
        axis = _variable(model, "rho1_geometric", "rho1", natural / math.sqrt(natural[GAMMA]))
        p["rho1"] = pm.Deterministic(f"{prefix}rho1", axis * pt.sqrt(p["gamma"]))
    return p


def _variable(model: Model, name: str, parameter: str, start: Array) -> TensorVariable:
    """Add the variable ``name``, with the prior and the start of a parameter."""
    variable = _with_prior(model, model.spec.observed.prefix + name, parameter)
    if variable in pm.modelcontext(None).free_RVs:
        start_at(variable, start[model.spec.slots[parameter]], model.spec.observations.length_unit)
    return variable


def _with_prior(model: Model, name: str, parameter: str) -> TensorVariable:
    slots, dim = model.spec.slots_of(parameter), model.spec.entries_of(parameter)[0].dim
    prior = model.priors.each[slots[0]]
    a, b = np.array([(model.priors.each[slot].a, model.priors.each[slot].b) for slot in slots]).T
    if not dim:
        a, b = float(a[0]), float(b[0])
    options: dict[str, object] = {"dims": model.spec.observed.prefix + dim} if dim else {}
    if prior.kind == "fixed":
        return pm.Deterministic(name, pt.as_tensor(np.asarray(a)).copy(), **options)
    if parameter in ("mu_x", "mu_y"):
        options["transform"] = _Scaled(0.05 * prior.scale if prior.kind == "normal" else 0.02)

    density = model.priors.user[parameter].logp if parameter in model.priors.user else None
    if isinstance(density, PyMCDensity):
        size = (len(slots),) if dim and not density.dist.ndim else ()
        dist = change_dist_size(density.dist, size, expand=True)
        return register(dist, name, pm.modelcontext(None), **options)
    if prior.is_truncated:
        whole = (pm.Normal if prior.kind == "normal" else pm.LogNormal).dist(a, b)
        lower, upper = (end if math.isfinite(end) else None for end in (prior.lower, prior.upper))
        return pm.Truncated(name, whole, lower, upper, **options)
    if prior.kind == "normal":
        return pm.Normal(name, a, b, **options)
    if prior.kind == "lognormal":
        return pm.LogNormal(name, a, b, **options)
    if prior.kind == "half_normal":
        return pm.HalfNormal(name, b, **options)
    if prior.kind == "half_normal_sd":
        return pm.Gamma(name, 0.5, 0.5 / b**2, **options)

    if math.isfinite(prior.upper - prior.lower):
        variable = pm.Uniform(name, prior.lower, prior.upper, **options)
    else:
        variable = (pm.HalfFlat if prior.lower >= 0 else pm.Flat)(name, **options)
    if density is not None:
        pm.Potential(f"{name}_prior", _PythonDensity(density)(variable.ravel()))
    elif prior.a != 0:
        pm.Potential(f"{name}_prior", prior.a * pt.log(variable))
    return variable
