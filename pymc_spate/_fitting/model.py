"""The default model as a `pm.Model`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import ImputationWarning
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from .._core.jit import Array
from .._core.spectrum import PARAMETERS
from .._pymc.distributions import SPDEAdvectionDiffusion, SPDEStations
from .api import prepare
from .coordinates import tobit_unit
from .custom import Density
from .parallel import serial_blas
from .priors import ALPHA, BETA, GAMMA, INTERCEPT, LAM, NAMES, RHO1, Prior
from .problem import Problem
from .report import reported
from .start import Start, find_start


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


def build_model(
    data: xr.DataArray | ArrayLike,
    covariates: Any = None,
    intercept: bool = True,
    family: str = "normal",
    padding: float | str = "auto",
    priors: str | Mapping[str, Any] = "auto",
    fixed: Mapping[str, Any] | None = None,
    nu: float = 1,
    n_modes: int | None = None,
    init: str = "stationary",
) -> pm.Model:
    """Return the model that `fit` samples, to inspect or extend.

    It has the same posterior, and starts at the same values. Gaps, padding and censored cells are
    free variables here, so ``pm.sample`` is much slower on them than `fit`, and stores them.

    Parameters
    ----------
    data, covariates, intercept, family, padding, priors, fixed, nu, n_modes, init
        As for `fit`.

    Returns
    -------
    pm.Model
        With the variables of ``Fit.idata``'s posterior. The Gaussian layer is ``"w"``, over
        (time, y, x) with ascending axes and the padding last, or over (time, station).
    """
    dataset = prepare(
        data, covariates, intercept, family, padding, priors, fixed, nu, n_modes, init
    )
    with serial_blas():
        return model_at(find_start(dataset, np.random.default_rng(0)))


def model_at(start: Start) -> pm.Model:
    """Return the model of a problem whose domain and start values are settled."""
    dataset = start.problem.dataset
    coords = {"covariate": list(dataset.covariates)} if dataset.covariates else {}
    with pm.Model(coords=coords, model=None) as model:
        _add_layer(start, _add_parameters(start))
    return model


def _variable(problem: Problem, name: str, own: str, slots: list[int], start: Array) -> Any:
    """Add the variable ``name``, with the prior of the parameter ``own``."""
    priors: list[Prior] = [problem.priors.each[slot] for slot in slots]
    first, vector = priors[0], own == "beta"
    a, b = (
        np.array([getattr(p, key) for p in priors]) if vector else getattr(first, key)
        for key in "ab"
    )
    options: dict[str, Any] = {"dims": "covariate"} if vector else {}
    if first.family == "fixed":
        return pm.Deterministic(name, pt.as_tensor(np.asarray(a, dtype=float)).copy(), **options)
    options["initval"] = start if vector else start[0]
    if own in ("mu_x", "mu_y"):
        options["transform"] = _Scaled(0.05 * first.scale if first.family == "normal" else 0.02)
    density = problem.priors.custom[own].logp if first.family == "custom" else None
    if isinstance(density, Density):
        dist = change_dist_size(
            density.dist, (len(slots),) if vector and not density.dist.ndim else (), expand=True
        )
        dist = dist.owner.clone().outputs[dist.index]
        return pm.modelcontext(None).register_rv(dist, name, **options)
    if first.family == "normal":
        return pm.Normal(name, a, b, **options)
    if first.family == "lognormal":
        return pm.LogNormal(name, a, b, **options)
    if first.family == "half_normal_sd":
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


def _add_parameters(start: Start) -> dict[str, Any]:
    problem = start.problem
    dataset, each = problem.dataset, problem.priors.each
    natural, working = problem.coordinates.values(start.z)
    values: dict[str, Any] = {"lam": 1.0, "intercept": 0.0}
    if dataset.is_tobit:
        values["lam"] = _variable(problem, "lam", "lam", [LAM], natural[[LAM]])
    unit = pt.exp(dataset.log_typical / values["lam"]) / values["lam"] if dataset.is_tobit else 1.0

    def add(name: str, slots: list[int], scale: Any, shift: Any = None) -> None:
        """Add a parameter. One whose prior is on its working form is derived from that."""
        if not each[slots[0]].relative or (shift is None and not dataset.is_tobit):
            values[name] = _variable(problem, name, name, slots, natural[slots])
            return
        value = _variable(problem, f"{name}_working", name, slots, working[slots]) * scale
        dims = "covariate" if name == "beta" else None
        values[name] = pm.Deterministic(name, value if shift is None else value - shift, dims=dims)

    if problem.priors.anisotropy == "plane":
        point = start.z[np.isin(problem.coordinates.free, (GAMMA, ALPHA))] + 1e-9
        plane = pm.Normal("anisotropy", 0, each[GAMMA].b, shape=2, initval=point)
        values["gamma"] = pm.Deterministic("gamma", pt.exp(pt.sqrt(pt.square(plane).sum())))
        # The cut in the angle is put opposite its start, where draws seldom go.
        centre = (natural[ALPHA] + np.pi / 4) % np.pi - np.pi / 4
        cos, sin = math.cos(2 * centre), math.sin(2 * centre)
        turn = pt.arctan2(cos * plane[1] - sin * plane[0], cos * plane[0] + sin * plane[1])
        values["alpha"] = pm.Deterministic("alpha", centre + turn / 2)
        if each[RHO1].relative:
            mean_axis = natural[[RHO1]] / math.sqrt(natural[GAMMA])
            axis = _variable(problem, "rho1_geometric", "rho1", [RHO1], mean_axis)
            values["rho1"] = pm.Deterministic("rho1", axis * pt.sqrt(values["gamma"]))
    for slot, name in enumerate(PARAMETERS):
        if name not in values:
            add(name, [slot], unit**2)
    if dataset.covariates:
        add("beta", list(range(BETA, len(each))), unit)
    if NAMES[INTERCEPT] in reported(problem):
        shift = values["beta"] @ dataset.averages if dataset.covariates else None
        add("intercept", [INTERCEPT], unit, shift)
    return values


def _add_layer(start: Start, values: dict[str, Any]) -> None:
    problem = start.problem
    dataset, settings = problem.dataset, problem.dataset.settings
    data, mean = dataset.observations, values["intercept"]
    for i, covariate in enumerate(problem.design):
        mean = mean + values["beta"][i] * (covariate + dataset.averages[i])
    observed = problem.spread_out(data.values)
    arguments = {name: values[name] for name in PARAMETERS}
    arguments |= {
        "mean": mean,
        "nu": settings.nu,
        "init": settings.init,
        "n_modes": problem.n_modes,
    }
    arguments |= {"dt": np.diff(data.steps).round(12) if len(data.steps) > 1 else 1.0}
    family: Any = SPDEAdvectionDiffusion if data.on_grid else SPDEStations
    if data.on_grid:
        arguments["spacing"] = problem.domain.spacing
    else:
        x, y = (data.ordered[name].values for name in (data.labels.x, data.labels.y))
        arguments |= {"x": x, "y": y, "domain": problem.domain}
    if not dataset.is_tobit:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            family("w", observed=observed, **arguments)
        if start.values is not None:
            model = pm.modelcontext(None)
            model.set_initval(model["w_unobserved"], start.values[np.isnan(observed)])
        return
    lam, wet, dry, absent = values["lam"], observed > 0, observed == 0, np.isnan(observed)
    first = start.theta[LAM]
    filled = problem.values(first) if start.values is None else start.values
    filled = filled * tobit_unit(first, dataset.log_typical)
    w = pt.zeros(observed.size)[np.flatnonzero(wet)].set(observed[wet] ** (1 / lam))
    if dry.any():
        depth = pm.HalfFlat("w_depth", shape=int(dry.sum()), initval=1e-9 - filled[dry])
        w = w[np.flatnonzero(dry)].set(-depth)
    if absent.any():
        free = pm.Flat("w_unobserved", shape=int(absent.sum()), initval=filled[absent])
        w = w[np.flatnonzero(absent)].set(free)
    layer = family.dist(shape=observed.shape, **arguments)
    jacobian = (1 / lam - 1) * np.log(observed[wet]).sum() - wet.sum() * pt.log(lam)
    pm.Potential("w", pm.logp(layer, w.reshape(observed.shape), warn_rvs=False) + jacobian)
