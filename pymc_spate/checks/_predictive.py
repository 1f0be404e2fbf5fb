"""Whole new data sets from the model, to set beside the real one."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from .. import _api
from .._core import memory
from .._core.arguments import as_seed, check_count
from .._core.jit import Array
from .._core.parallel import serial_blas
from .._data.padding import DomainWarning
from .._model.model import Model
from .._model.supports import Sites
from .._results.fit import Fit, model_of
from .._results.groups import like_data
from .._results.summary import ConvergenceWarning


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
    model, rng = model_of(fit), np.random.default_rng(as_seed(random_seed))
    return _replicate(model, fit._thetas(draws, rng), rng)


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
            for category in (ConvergenceWarning, DomainWarning):
                warnings.simplefilter("ignore", category)
            data = _api.fit(data, draws=1, random_seed=rng, **(options | least))
    model = model_of(data)
    return _replicate(model, model.coordinates.draw(draws, rng), rng)


def _replicate(model: Model, thetas: Array, rng: np.random.Generator) -> xr.DataArray:
    data, support = model.spec.observations, model.support
    shape = (len(thetas), *data.seen.shape)
    memory.require(8.0 * math.prod(shape), f"Data sets of shape {shape}", "Ask for fewer draws.")
    sites = Sites(support, data.steps, shape[2:], support.offsets, model.spec.design)
    result = np.empty(shape)
    with serial_blas():
        for out, theta in zip(result, thetas, strict=True):
            out[:] = model.draw(theta, sites, None, True, rng)
    result[:, ~data.seen] = np.nan
    return like_data(data.label(result, data.clock.times), data.source)
