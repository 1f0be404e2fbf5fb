"""Predict a field of a user's own model."""

from __future__ import annotations

import math

import numpy as np
import pymc as pm
import xarray as xr

from ..._core.arguments import Seed, as_seed, check_choice
from ..._core.jit import Array
from ..._data.covariates import at_times
from ..._data.embedding import as_covariate
from ..._data.times.clock import Times
from .. import prediction
from ..locations import LabelledLocations
from ..request import choose_locations
from .given import at_draws
from .posterior import FutureDrift, GraphPosterior


def predict(
    idata: object,
    name: str,
    steps: int | None = None,
    *,
    times: object = None,
    points: object = None,
    grid: object = None,
    kind: str = "observation",
    mean: object = None,
    mu_x: object = None,
    mu_y: object = None,
    draws: int = 200,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    rows: object = None,
) -> xr.DataArray:
    """Fill gaps, interpolate and forecast a field of your own model, as `Fit.predict` does.

    Each draw is given one draw of the posterior. It is exact if the field has a Fourier basis, and
    nearly so under the Vecchia approximation.

    Parameters
    ----------
    idata : ArviZ result
        From sampling the model. A latent field must be in it; imputed cells need not be.
    name : str
        An `SPDEAdvectionDiffusion`, `SpectralField` or `SPDEStations` variable, observed or latent.
    steps, times, points, grid, rows
        When and where, as for `Fit.predict`. By default, the data's own times and places.
    kind : {"observation", "mean", "latent"}
        With fresh noise of variance ``tau2``; or, under either other name, the mean plus the field.
    mean : tensor_like or DataArray, optional
        The mean at what is predicted, in place of the model's. It is required at new times if that
        varies in time, and at new places if it differs between stations. Give an expression of the
        model's variables, such as ``a + b * future``; a DataArray, which is matched by label and
        may run over ``chain`` and ``draw``; or an array that broadcasts to one draw of the result.
    mu_x, mu_y : tensor_like or DataArray, optional
        The drift on the way to each wanted time after the data's last, in order, given like
        ``mean``. A forecast requires both if the model's drift varies in time.
    draws : int
    model : pm.Model, optional
        By default the enclosing one.
    random_seed : int or numpy.random.Generator, optional
    cores : int, optional
        Number of threads. The result does not depend on it.

    Returns
    -------
    DataArray
        Over ``"draw"`` and then the data's dimensions, on the field's scale. For ``points`` and
        ``grid`` those end in time, and ``"point"`` or the map's y and x; for ``rows``, in
        ``"row"``. It is NaN only where the mean is. The coordinates ``from_chain`` and
        ``from_draw`` give each draw's place in the posterior, to combine it with other variables.
    """
    check_choice("kind", kind, prediction.KINDS)
    posterior, rng = GraphPosterior(idata, name, model), np.random.default_rng(as_seed(random_seed))
    chosen, n_replicates = posterior.choose(draws, rng), math.prod(posterior.batch)
    where, wanted = choose_locations(posterior.solver, steps, times, points, grid, rows)
    where.check_size(wanted, 2 * len(chosen) * n_replicates, "Ask for fewer draws, steps or times.")

    blank = where.label(np.zeros((n_replicates, *where.shape(wanted))), wanted)
    like = posterior.label(blank, chosen[:1]).isel(draw=0, drop=True)
    if isinstance(mean, xr.DataArray):
        mean = _at_places(mean, where, wanted)
    mean_at = None if mean is None else at_draws("mean", mean, posterior.replay, like)
    posterior.has_mean = mean_at is None
    if mu_x is not None or mu_y is not None:
        posterior.future_drift = _future_drift(mu_x, mu_y, posterior, where, wanted, like)

    result = prediction.predict(posterior, where, wanted, kind, chosen, rng, cores)
    posterior.warn_of_shortfalls(chosen)
    if mean_at is not None:
        for values, draw in zip(result.values, chosen, strict=True):
            values += mean_at(draw)
    return result


def _at_places(mean: xr.DataArray, where: LabelledLocations, times: Times) -> xr.DataArray:
    """Read a mean as a covariate, and take it from any map to the places, or to the rows."""
    data = where.solver.observations
    mean, time = as_covariate("mean", mean, data, at_data=where.x is None), data.labels.time
    mean = mean if where.x is None else where.interpolated("mean", mean)
    if not (where.paired and time in mean.dims):
        return mean
    coords = {dim: mean[dim] for dim in mean.indexes if dim != time}
    return xr.DataArray(at_times("mean", mean, time, times, where.dims[0]), coords)


def _future_drift(
    mu_x: object,
    mu_y: object,
    posterior: GraphPosterior,
    where: LabelledLocations,
    times: Times,
    like: xr.DataArray,
) -> FutureDrift:
    """Read the drift on the way to each of the times after the data's last."""
    data = posterior.data
    if where.paired or posterior.at(0, (0,) * len(posterior.batch)).modes is None:
        raise ValueError("mu_x and mu_y need a field with a basis, and no rows. Drop them.")
    if mu_x is None or mu_y is None:
        raise ValueError("Give both mu_x and mu_y, or neither.")
    steps, first = np.unique(data.clock.steps(times), return_index=True)
    later = first[steps > data.steps[-1]]
    if not len(later):
        raise ValueError("mu_x and mu_y are for times after the data's last. Drop them.")
    kept = (*like.dims[: len(posterior.batch)], data.labels.time)
    one_place = {dim: 0 for dim in like.dims if dim not in kept}
    like = like.isel({data.labels.time: later, **one_place}, drop=True)
    east = at_draws("mu_x", mu_x, posterior.replay, like)
    north = at_draws("mu_y", mu_y, posterior.replay, like)

    def at(draw: int) -> Array:
        values = np.stack([east(draw), north(draw)], axis=-2)
        if not np.isfinite(values).all():
            raise ValueError("mu_x and mu_y must be finite. Fill their gaps.")
        return values

    return at
