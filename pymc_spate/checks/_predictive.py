"""Whole new data sets from the model, to set beside the real one."""

import math
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from .. import _api
from .._core import memory
from .._core.arguments import Seed, as_seed, check_count
from .._core.jit import Indices
from .._core.parallel import serial_blas
from .._data.padding import DomainWarning
from .._results.dispatch import posterior_of
from .._results.fit import Fit, posterior_of_fit
from .._results.locations import LabelledLocations
from .._results.posterior import Posterior
from .._results.summary import ConvergenceWarning
from .._solvers import Given


def posterior_predictive(
    fit: object,
    draws: int = 100,
    random_seed: Seed = None,
    *,
    name: str | None = None,
    model: pm.Model | None = None,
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
    posterior = posterior_of(fit, name, model)
    posterior.require_observed("Use pm.sample_posterior_predictive for the data above it.")
    return _simulate(posterior, posterior.choose(draws, rng), rng)


def prior_predictive(
    data: xr.DataArray | ArrayLike | Fit, draws: int = 100, random_seed: Seed = None, **options: Any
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
    return _simulate(posterior_of_fit(data).prior(draws, rng), np.arange(draws), rng)


@serial_blas()
def _simulate(posterior: Posterior, draws: Indices, rng: np.random.Generator) -> xr.DataArray:
    """Simulate the product of the observation sets at each of some draws."""
    data = posterior.data
    shape = (len(draws), *posterior.batch, *data.seen.shape)
    memory.require(8.0 * math.prod(shape), f"Data sets of shape {shape}", "Ask for fewer draws.")
    result = np.ones(shape)
    for replicate in np.ndindex(posterior.batch):
        values, sets = result[:, *replicate], posterior.sets(replicate)
        for one in sets:
            where = LabelledLocations(one.solver, paired=data.labels.rows)
            with warnings.catch_warnings():  # of covariates in the gaps, which stay gaps here
                warnings.simplefilter("ignore", UserWarning)
                locations, respond = where.at(data.times), one.responder(where, data.times)
            for out, draw in zip(values, draws, strict=True):
                (field,) = locations.draws([Given(one.factor(draw))], True, [rng])
                out *= respond(draw, field, "observation", 0.0, rng)
        seen = np.any([one.solver.observations.on_map.seen for one in sets], axis=0)
        values[:, ~seen] = np.nan
    flat = data.label(result.reshape(-1, *data.seen.shape), data.clock.times)
    return posterior.label(flat, draws)
