"""Whole new data sets from the model, to set beside the real one."""

import math
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._core import memory
from .._core.arguments import as_seed, check_count
from .._core.jit import Array
from .._core.likelihood import GridLikelihood, prior_draw
from .._fitting import api, report
from .._fitting.custom import Density
from .._fitting.geometry import DomainWarning
from .._fitting.parallel import serial_blas
from .._fitting.priors import ALPHA, BETA, GAMMA, INTERCEPT, LAM, TAU2, slots_of
from .._fitting.problem import Problem
from .._fitting.result import Fit, problem_of


def posterior_predictive(fit: Fit, draws: int = 100, random_seed: Any = None) -> xr.DataArray:
    """Simulate data sets like the fitted one, each from its own posterior draw of the parameters.

    Each has a new field. So they should share the data's character, and not its features, which
    `Fit.predict` follows. `plots.plot_predictive` sets them beside the data.

    Parameters
    ----------
    fit : Fit
    draws : int
        Number of data sets.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataArray, shape (draw, time, ...)
        In the data's unit, with the data's gaps.
    """
    problem, rng = problem_of(fit), np.random.default_rng(as_seed(random_seed))
    return _replicate(problem, fit._thetas(draws, rng), rng)


def prior_predictive(
    data: Any, draws: int = 100, random_seed: Any = None, **options: Any
) -> xr.DataArray:
    """Simulate data sets from the priors, which must be proper.

    Parameters
    ----------
    data : DataArray, array or Fit
        What `fit` takes. It sets the times, places and padding, and the scale of the automatic
        priors. A fit brings all those with it.
    draws : int
        Number of data sets.
    random_seed : int or numpy.random.Generator, optional
    **options
        The arguments of `fit` that define the model, such as ``priors`` and ``family``.

    Returns
    -------
    DataArray, shape (draw, time, ...)
        In the data's unit, with the data's gaps.
    """
    draws, rng = check_count("draws", draws), np.random.default_rng(as_seed(random_seed))
    if isinstance(data, Fit) and options:
        raise ValueError(f"data is a Fit, which has its own {list(options)}. Pass fit.data.")
    if not isinstance(data, Fit):
        least: dict[str, Any] = {"chains": 1, "tune": 0, "progressbar": False}
        with warnings.catch_warnings():  # only the model's set-up is wanted
            for category in (report.ConvergenceWarning, DomainWarning):
                warnings.simplefilter("ignore", category)
            data = api.fit(data, draws=1, random_seed=rng, **(options | least))
    problem = problem_of(data)
    return _replicate(problem, prior_parameters(problem, draws, rng), rng)


def prior_parameters(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Return draws from the priors, shape (count, parameter)."""
    priors, coordinates = problem.priors, problem.coordinates
    values = np.zeros((len(priors.each), count))
    for slot, prior in enumerate(priors.each):
        if prior.family == "power":
            raise ValueError("priors='spate' is improper, so nothing can be drawn from it.")
        normal = rng.standard_normal(count)
        if prior.family == "half_normal_sd":
            values[slot] = (prior.b * normal) ** 2
        elif prior.family in ("normal", "lognormal"):
            values[slot] = prior.a + prior.b * normal
            values[slot] = values[slot] if prior.family == "normal" else np.exp(values[slot])
    for name in priors.custom:
        slots = slots_of(name, len(problem.dataset.covariates))
        values[slots] = _custom_draws(problem, name, slots, count, rng).T
    z = np.zeros(values.shape)
    for slot in coordinates.free:
        z[slot] = [coordinates.unconstrain(slot, value) for value in values[slot]]
    if priors.anisotropy == "plane":
        z[[GAMMA, ALPHA]] = priors.each[GAMMA].b * rng.standard_normal((2, count))
    return np.array([coordinates.values(one[coordinates.free])[0] for one in z.T])


def _custom_draws(
    problem: Problem, name: str, slots: list[int], count: int, rng: np.random.Generator
) -> Array:
    """Draw from a user's prior, within the parameter's range as the fit keeps it."""
    density, size = problem.priors.custom[name].logp, len(slots)
    if not isinstance(density, Density):
        raise ValueError(
            f"The prior of {name} is not at hand as a PyMC distribution. Call prior_predictive "
            "with the data and priors=."
        )
    dist = density.dist
    batch = 50 * count + 1000
    shape = (batch,) if dist.ndim else (batch, size)
    many = pm.distributions.shape_utils.change_dist_size(dist, shape, expand=True)
    values = pm.draw(many, random_seed=rng, mode="FAST_COMPILE")
    values = values[(values > problem.priors.each[slots[0]].lower).all(axis=1)]
    if len(values) < count:
        raise ValueError(f"priors[{name!r}] is nearly all below zero, and {name} must be positive.")
    return values[:count]


def _replicate(problem: Problem, thetas: Array, rng: np.random.Generator) -> xr.DataArray:
    dataset, layer = problem.dataset, problem.layer
    data, process = dataset.observations, layer.spde
    shape = (len(thetas), *dataset.seen.shape)
    memory.require(8.0 * math.prod(shape), f"Data sets of shape {shape}", "Ask for fewer draws.")
    result = np.empty(shape)
    with serial_blas():
        for out, theta in zip(result, thetas, strict=True):
            z = rng.standard_normal((len(process.rows), process.basis.size))
            coefs = prior_draw(z, process.dynamics(theta), process.rows)
            if isinstance(layer, GridLikelihood):
                out[:] = problem.domain.crop(layer.to_values(coefs))
            else:
                out[:] = coefs @ layer.functions.T
            out += theta[INTERCEPT] + np.tensordot(theta[BETA:], dataset.design, 1)
            out += math.sqrt(theta[TAU2]) * rng.standard_normal(out.shape)
            if dataset.is_tobit:
                out[:] = np.maximum(out, 0.0) ** theta[LAM]
    result[:, ~dataset.seen] = np.nan
    attrs = {
        key: value for key, value in data.source.attrs.items() if key in ("units", "long_name")
    }
    labelled = data.label(result, data.clock.times)
    return labelled.rename(report.data_name(data.source)).assign_attrs(attrs)
