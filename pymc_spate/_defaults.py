"""The default model's priors and start values, for a user's own model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point

from ._core.parallel import serial_blas
from ._core.vecchia.table import NAMES, STATIC_SD
from ._data.embedding import read, unlabelled
from ._data.observations import Observations, observe
from ._data.screening import find_codes
from ._data.times.clock import Clock
from ._data.winds import is_constant
from ._inference.start import pilot
from ._inference.start.trials import encode, with_some_nugget
from ._model.joint_prior import joint_prior
from ._model.model import build, first_domain
from ._model.options import ModelOptions
from ._model.specify import specify
from ._pymc.arguments import FoundVelocity
from ._pymc.building import order_of_field
from ._pymc.export_parameters import add_parameters
from ._pymc.layout import evaluate
from ._pymc.priors import read_priors, register
from ._pymc.starts import random_in
from ._pymc.velocity import check_single_grid
from ._solvers.field import FIELD_PARAMETERS

# The search for start values looks at replicates until it has this many values.
_ENOUGH = 200_000


def default_parameters(
    data: xr.DataArray | ArrayLike,
    *,
    covariates: object = None,
    static: bool | str = False,
    order: int | None = None,
    drift: object = "constant",
    **overrides: Any,
) -> dict[str, Any]:
    """Add the priors of `fit` to the enclosing model, as variables that start near the mode.

    The priors scale with the data. The start comes from the quick search that `fit` begins with,
    which finds the right one among the many peaks of the drift's likelihood.

    Parameters
    ----------
    data : DataArray or array
        What `fit` takes, with any replicates on leading axes. For a latent field, give rough values
        on the field's scale, such as ``np.log(counts + 0.5)``.
    covariates : Dataset, dict or list of str, optional
        As for `fit`. They are taken out of the data before the search, and add no variable.
    static : bool or "auto"
        Also add the parameters of the static parts, as `fit` does.
    order : {1, 2}, optional
        With 2, on a grid, also add ``inertia``, in steps. An override of that implies it.
    drift : "constant", "varying", Dataset or (u, v)
        As for `fit`. Give the field the same. It takes the velocity field that is found here, which
        is returned as ``velocity``. ``mu_x`` and ``mu_y`` are its constant part, which is held at
        the mean of given winds.
    **overrides
        In place of any of the parameters: a distribution made with ``.dist()``, a constant, or an
        expression of other variables. ``nu="free"`` adds that one.

    Returns
    -------
    dict
        ``rho0``, ``sigma2``, ``zeta``, ``rho1``, ``gamma``, ``alpha``, ``mu_x``, ``mu_y`` and
        ``tau2``, and any that were asked for, in the units of `fit`. Unpack it into
        `SPDEAdvectionDiffusion` with ``**``. The intercept is yours to give, as ``mean=``.
    """
    graph = pm.modelcontext(None)
    if unknown := [name for name in overrides if name not in FIELD_PARAMETERS]:
        raise TypeError(
            f"default_parameters has no {unknown}. The parameters are {FIELD_PARAMETERS}."
        )
    nu = overrides.pop("nu") if np.isscalar(overrides.get("nu")) else None
    priors, fixed, expressions = _sorted(overrides, graph)
    observations = _pooled(data, covariates, drift)
    if not is_constant(drift):
        check_single_grid(observations.source.ndim, observations)
    options = ModelOptions(
        covariates=covariates,
        nu="free" if "nu" in overrides else nu or 1,
        order=order_of_field(order, "inertia" in overrides, "stationary", observations.on_grid),
        drift=drift,
        static=static or not overrides.keys().isdisjoint(NAMES[STATIC_SD:]),
        priors=read_priors(priors),
        fixed=fixed,
    )
    spec = specify(observations, options)
    names = spec.field.names
    if taken := [n for n in names if n not in expressions | fixed and graph.name_for(n) in graph]:
        raise ValueError(
            f"The model already has {taken}. To use such a variable, pass it as an override. For a "
            "second field, call default_parameters within `with pm.Model('second'):`."
        )

    with serial_blas():
        spec = spec.in_lagrangian_frame()
        model = build(spec, first_domain(spec))
        spec, theta = pilot(spec, model.solver.domain)
    theta = with_some_nugget(theta, spec)
    held = {name: spec.named(theta)[name] for name in expressions}
    model = replace(model, spec=spec, priors=joint_prior(spec, held))

    given = {name: float(value[0]) for name, value in spec.fixed.items()}
    for name, value in expressions.items():
        given[name] = register(value, name, graph) if _is_dist(value, graph) else value
    z = encode(model, theta)
    variables = add_parameters(model, z, model.values(z), given, names)
    result = {} if nu is None else {"nu": nu}
    result |= {name: variables[name] for name in names}
    if spec.observations.lagrangian is not None:
        result["velocity"] = FoundVelocity(spec.field.drift, spec.observations)
    return result


def _is_dist(value: object, graph: pm.Model) -> bool:
    """Say whether a value is a random variable that is not yet in the model."""
    return any(x is value for x in random_in([value])) and value not in graph.root.basic_RVs


def _sorted(overrides: dict[str, Any], graph: pm.Model) -> tuple[dict, dict, dict]:
    """Return the priors and the constants that the search can use, and the other overrides."""
    priors: dict[str, Any] = {}
    fixed: dict[str, Any] = {}
    expressions: dict[str, Any] = {}
    for name, value in overrides.items():
        if _is_dist(value, graph):
            is_plain = len(random_in([value])) == 1 or not _has_parents(value, graph)
            if is_plain and evaluate(support_point(value)).ndim == 0:
                priors[name] = value
            else:
                expressions[name] = value
        elif isinstance(value, str) or value is None:
            raise TypeError(
                f"{name} must be a distribution, a number or an expression, not {value!r}."
            )
        # The data shows noise and decay, even where the field is to have none.
        elif np.isscalar(value) and (value != 0 or name not in ("tau2", "zeta")):
            fixed[name] = value
        else:
            expressions[name] = value
    return priors, fixed, expressions


def _has_parents(dist: object, graph: pm.Model) -> bool:
    return not set(random_in([dist])).isdisjoint(graph.root.basic_RVs)


def _pooled(data: Any, covariates: object, drift: object) -> Observations:
    """Return the data, with any replicates one after another and too far apart to be related."""
    if not isinstance(data, xr.DataArray) and (isinstance(data, xr.Dataset) or np.ndim(data) <= 3):
        first = observe(data)
        find_codes(first.ordered, "data")  # which the field never sees, if it is latent
        return first
    source, first = read(data if isinstance(data, xr.DataArray) else unlabelled(data, None, None))
    if source.ndim == first.source.ndim:
        return first
    if not is_constant(drift):
        check_single_grid(source.ndim, first)
    if covariates is not None:
        raise ValueError("covariates cannot go with replicates. Take their effect out of data.")
    time, steps = first.labels.time, first.steps
    replicates = source.values.reshape(-1, *first.source.shape)[: _ENOUGH // first.values.size + 1]
    in_steps = first.clock.steps(first.source[time].values)
    pieces = [
        first.source.copy(data=values).assign_coords({time: in_steps + 1e3 * i * (steps[-1] + 1)})
        for i, values in enumerate(replicates)
    ]
    pooled = observe(xr.concat(pieces, time, coords="minimal", compat="override"))
    return replace(pooled, clock=Clock(pooled.clock.times, 1.0))
