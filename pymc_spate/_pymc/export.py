"""A `Model` as a `pm.Model`, with the same posterior."""

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorLike, TensorVariable

from .._core.jit import Array
from .._core.spectrum import PARAMETERS, TAU2
from .._core.vecchia.table import NAMES, STATIC_SD
from .._data.embedding import Embedding
from .._inference.start import Start
from .._model.likelihoods import NonGaussian, TransformedGaussian
from .._model.likelihoods.normal import Normal
from .._model.model import Model
from .._model.parameters import Values
from .._solvers.kalman import KalmanSolver
from .._solvers.vecchia import VecchiaSolver
from .arguments import FieldArguments
from .export_parameters import add_parameters
from .on_solver import kalman_variable, spectral_solver, vecchia_variable
from .positional import grid_embedding
from .process import AdvectionDiffusion
from .registering import register
from .tweedie import Tweedie


def to_pymc(starts: list[Start]) -> pm.Model:
    """Return the PyMC model of each observation set's start, which begins at those points."""
    with pm.Model(model=None) as graph:
        for start in starts:
            _add_set(graph, start)
    return graph


def _add_set(graph: pm.Model, start: Start) -> None:
    model, spec = start.model, start.model.spec
    prefix = spec.observed.prefix
    graph.add_coords({prefix + dim: labels for dim, labels in spec.coords.items()})
    values = model.values(start.z, start.latent.effects)
    p = add_parameters(model, start.z, values, {}, tuple(spec.slots))

    theta, cells = values[1], start.latent.cells
    noise_hint = None
    if cells is not None and not model.likelihood.is_gaussian:
        field = model.field_whitening.at(theta)
        cells = model.mean(theta) + field.residuals(cells[model.imputed])
        noise_hint = 1 / np.mean(field.precisions)
    initial = None if cells is None else cells * model.coordinates.unit(theta)

    w = _gaussian_layer(model, p, noise_hint)
    likelihood = model.likelihood
    if isinstance(likelihood, NonGaussian):
        w = _register(f"{prefix}w", w, model, initval=initial)
        name, arguments = likelihood.as_pymc(w[likelihood.seen], p)
        distribution = Tweedie if name == "Tweedie" else getattr(pm, name)
        distribution(f"{prefix}y", **arguments, observed=likelihood.values)
    elif isinstance(likelihood, Normal):  # an observed variable, which PyMC can also draw from
        _register(f"{prefix}w", w, model, observed=likelihood.y)
        if initial is not None:
            graph.set_initval(graph[f"{prefix}w_unobserved"], initial[~likelihood.exact])
    else:
        _add_potential(f"{prefix}w", w, model, p, initial)


def _gaussian_layer(model: Model, p: Values, noise_hint: float | None) -> TensorVariable:
    """Return the linear predictor plus the nugget, on the solver's cells."""
    spec, solver, data = model.spec, model.solver, model.spec.observations
    mean: TensorLike = p.get("intercept", 0.0)
    columns = zip(model.mean.columns, spec.observed.averages, strict=True)
    for i, (column, average) in enumerate(columns):
        mean = mean + p["beta"][i] * (column + average)
    if model.mean.designs:
        mean = mean + model.mean.of_linear_terms(p)
    process = AdvectionDiffusion(
        tuple(p[name] for name in PARAMETERS[:TAU2]), p.get("nu", spec.field.nu)
    )
    arguments = FieldArguments(
        process=process,
        tau2=p["tau2"],
        mean=mean,
        dt=data.lengths(data.steps) if len(data.steps) > 1 else 1.0,
        spacing=solver.domain.spacing,
        n_modes=spec.field.n_modes,
        init=spec.field.init,
        noise_hint=noise_hint,
        static={name: p[name] for name in NAMES[STATIC_SD:] if name in p},
        inertia=p.get("inertia"),
    )
    field = replace(spec.field, nu="free")  # whether a number or a variable, it is an input
    ordered = replace(data, source=data.ordered)
    if isinstance(solver, VecchiaSolver):
        embedding = Embedding(data.ordered, ordered, solver.domain, 0)
        if not model.likelihood.is_gaussian:  # a latent field has a value in every cell
            ordered = ordered.with_values(np.zeros_like)
        solver = replace(solver, field=field, observations=ordered, names=NAMES)
        return vecchia_variable(arguments, solver, embedding, mean)

    assert isinstance(solver, KalmanSolver)
    shape = model.imputed.shape
    field = replace(field, padding=0, n_modes=solver.n_modes)
    if data.on_grid:  # whose padding is part of the variable
        embedding = grid_embedding(arguments, shape)
        solver = spectral_solver(arguments, field, data, solver.domain)
    else:
        embedding = Embedding(data.ordered, ordered, solver.domain, 0, is_by_position=True)
        solver = replace(solver, field=field, names=field.names)
    return kalman_variable(arguments, solver, embedding, shape)


def _register(
    name: str, w: TensorVariable, model: Model, **options: Array | None
) -> TensorVariable:
    """Add the Gaussian layer. PyMC imputes a grid's gaps, and other solvers leave theirs out."""
    observed = options.pop("observed", None)
    graph = pm.modelcontext(None)
    if isinstance(model.solver, VecchiaSolver):
        return register(name, w, observed, True, **options)
    if observed is not None and not model.spec.observations.on_grid:
        observed = pt.as_tensor(observed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        return graph.register_rv(w, name, observed=observed, **options)


def _add_potential(
    name: str, w: TensorVariable, model: Model, p: Values, initial: Array | None
) -> None:
    """Add the density of transformed data. What it does not give of ``w`` is a variable."""
    likelihood = model.likelihood
    assert isinstance(likelihood, TransformedGaussian)
    y, censored = likelihood.y[likelihood.exact], likelihood.censored
    absent = np.isnan(likelihood.y) & (not isinstance(model.solver, VecchiaSolver))
    initial = np.zeros(absent.shape) if initial is None else initial
    value = pt.zeros(absent.size)[np.flatnonzero(likelihood.exact)].set(likelihood.to_latent(y, p))
    if censored.any():
        depths = 1e-9 - initial[censored]
        depth = pm.HalfFlat(f"{name}_depth", shape=len(depths), initval=depths)
        value = value[np.flatnonzero(censored)].set(-depth)
    if absent.any():
        free = pm.Flat(f"{name}_unobserved", shape=int(absent.sum()), initval=initial[absent])
        value = value[np.flatnonzero(absent)].set(free)
    logp = pm.logp(w, value.reshape(absent.shape), warn_rvs=False)
    pm.Potential(name, logp + likelihood.log_slope(y, p).sum())
