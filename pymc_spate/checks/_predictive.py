"""Whole new data sets from the model, to set beside the real one."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from .. import _api
from .._core import memory
from .._core.arguments import as_seed, check_count
from .._core.jit import Array
from .._core.likelihood import new_field
from .._core.parallel import serial_blas
from .._data.padding import DomainWarning
from .._pymc.replay import Index, dynamics_of
from .._results.custom.field import own_field
from .._results.fit import Fit, model_of
from .._results.groups import like_data
from .._results.locations import LabelledLocations
from .._results.summary import ConvergenceWarning
from .._solvers import Solver


def posterior_predictive(
    fit: Any,
    draws: int = 100,
    random_seed: Any = None,
    *,
    name: str | None = None,
    model: Any = None,
) -> xr.DataArray:
    """Simulate data sets like the fitted one, each from its own posterior draw of the parameters.

    Each has a new field. So they should share the data's character, and not its features, which
    `Fit.predict` follows. `plots.plot_predictive` sets them beside the data.

    Parameters
    ----------
    fit : Fit or ArviZ result
    draws : int
        Number of data sets.
    random_seed : int or numpy.random.Generator, optional
    name, model : optional
        With the result of `pm.sample`: the field's name, and the model if not the enclosing one.

    Returns
    -------
    DataArray, shape (draw, time, ...) or (draw, row)
        In the data's unit, with the data's gaps.
    """
    rng = np.random.default_rng(as_seed(random_seed))
    if field := own_field(fit, name, model):
        return _replicate_own(field, field.choose(draws, rng), rng)
    return _replicate(fit, lambda part: part._thetas(draws, rng), rng)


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
    DataArray, shape (draw, time, ...) or (draw, row)
        In the data's unit, with the data's gaps.
    """
    draws, rng = check_count("draws", draws), np.random.default_rng(as_seed(random_seed))
    if isinstance(data, Fit) and options:
        raise ValueError(f"data is a Fit, which has its own {list(options)}. Pass fit.data.")
    if not isinstance(data, Fit):
        least: dict[str, Any] = {"chains": 1, "tune": 0, "progressbar": False}
        with warnings.catch_warnings():  # only the model's set-up is wanted
            for category in (ConvergenceWarning, DomainWarning):
                warnings.simplefilter("ignore", category)
            data = _api.fit(data, draws=1, random_seed=rng, **(options | least))
    return _replicate(data, lambda part: model_of(part).coordinates.draw(draws, rng), rng)


def _own_sites(solver: Solver) -> Any:
    data = solver.observations
    return LabelledLocations(solver, paired=data.labels.rows).bare(data.times)


def _replicate(
    fit: Fit, parameters: Callable[[Fit], Array], rng: np.random.Generator
) -> xr.DataArray:
    """Simulate the product of a fit's parts, each at its own draws of the ``parameters``."""
    data = model_of(fit).spec.observations.on_map
    parts = [(model_of(part), parameters(part)) for part in fit._parts]
    shape = (len(parts[0][1]), *data.seen.shape)
    memory.require(8.0 * math.prod(shape), f"Data sets of shape {shape}", "Ask for fewer draws.")
    result = np.ones(shape)
    for model, thetas in parts:
        places = LabelledLocations(model.solver, paired=data.labels.rows)
        with warnings.catch_warnings():  # of covariates in the gaps, which stay gaps here
            warnings.simplefilter("ignore", UserWarning)
            sites = places.sites(model.spec, None, data.times)
        with serial_blas():
            for out, theta in zip(result, thetas, strict=True):
                out *= model.simulate(theta, sites, rng)
    result[:, ~data.seen] = np.nan
    return like_data(data.label(result, data.clock.times), data.source)


@serial_blas()
def _replicate_own(field: Any, draws: list[Index], rng: np.random.Generator) -> xr.DataArray:
    field.require_observed("Use pm.sample_posterior_predictive for the data above it.")
    data, layout = field.embedding.data, None if field.on_plane else field.layout
    shape = (len(draws), *field.batch, *data.seen.shape)
    memory.require(8.0 * math.prod(shape), f"Data sets of shape {shape}", "Ask for fewer draws.")
    sites, result = _own_sites(field.solver), np.empty(shape)
    for out, draw in zip(result, draws, strict=True):
        for index, inputs, _ in field.members(draw):
            if layout is None:
                values = sites.draw(inputs[1], None, True, rng)
            else:
                dynamics, static = dynamics_of(layout, inputs), layout.static(inputs)
                coefs = new_field(layout.basis, dynamics, layout.rows, static, rng)
                values = sites.evaluate(coefs, rng)
            mean, tau2 = field.around(draw, index, inputs)
            out[index] = rng.normal(mean + values, math.sqrt(tau2))
    result[:, np.isnan(field.embedding.inward(field.embedding.source.values))] = np.nan
    return field.label(data.label(result.reshape(-1, *data.seen.shape), data.clock.times), draws)
