"""Predict a field of a user's own model."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..._core.arguments import as_seed, check_choice
from ..._core.jit import Array
from ..._core.parallel import count_cores, in_threads, serial_blas
from ..._data.covariates import at_times
from ..._data.embedding import as_covariate
from ..._data.padding import warn_of_travel
from ..._pymc.replay import Index
from ..._solvers import Locations
from ..locations import LabelledLocations
from ..request import choose_targets
from .field import OwnField, sampled
from .given import AtDraw, at_draws
from .timeline import Timeline
from .wider import Wider

# This many draws are enough to judge the padding by.
_TYPICAL_DRAWS = 25


def predict(
    idata: Any,
    name: str,
    steps: int | None = None,
    *,
    times: Any = None,
    points: Any = None,
    grid: Any = None,
    kind: str = "observation",
    mean: Any = None,
    mu_x: Any = None,
    mu_y: Any = None,
    draws: int = 200,
    model: Any = None,
    random_seed: Any = None,
    cores: int | None = None,
    rows: Any = None,
) -> xr.DataArray:
    """Fill gaps, interpolate and forecast a field of your own model, as `Fit.predict` does.

    Each draw is given one draw of the posterior. It is exact if the field has a basis, and nearly
    so on the plane.

    Parameters
    ----------
    idata : ArviZ result
        From sampling the model. A latent field must be in it; imputed cells need not be.
    name : str
        An `SPDEAdvectionDiffusion`, `SpectralField` or `SPDEStations` variable, observed or latent.
    steps, times, points, grid, rows
        When and where, as for `Fit.predict`. By default, the data's own times and places.
    kind : {"observation", "latent"}
        With fresh noise of variance ``tau2``; or the mean plus the field.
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
    check_choice("kind", kind, ("observation", "latent"))
    field, rng = sampled(idata, name, model), np.random.default_rng(as_seed(random_seed))
    chosen, entropy, cores = field.choose(draws, rng), int(rng.integers(2**63)), count_cores(cores)
    solver, batch = field.solver, field.batch
    places, wanted = choose_targets(solver, steps, times, points, grid, rows)
    advice = "Ask for fewer draws, steps or times."
    places.check_size(wanted, 2 * len(chosen) * math.prod(batch), advice)
    sites: Any = places.bare(wanted)
    timeline = Timeline(field, sites) if isinstance(field, OwnField) else None
    if timeline is None:
        _, inputs, residuals = next(field.members(chosen[0]))
        sites = sites.about(inputs[1], residuals)
    shape, observed = (len(chosen), *batch, *sites.whole), kind == "observation"

    def label(values: Array) -> xr.DataArray:
        flat = values.reshape(-1, *shape[1 + len(batch) :])
        return field.label(places.label(flat, wanted), chosen[: len(values)])

    like = label(np.zeros((1, *shape[1:]))).isel(draw=0, drop=True)
    if isinstance(mean, xr.DataArray):
        mean = _at_places(mean, places, wanted)
    given = None if mean is None else at_draws("mean", mean, field, like)
    drift, values = _drift(mu_x, mu_y, timeline, like), np.empty(shape)
    wider = None
    if timeline is not None and drift is None:
        wider = Wider.of(timeline.field, sites, chosen[:_TYPICAL_DRAWS])

    def fill(i: int) -> None:
        rng, draw = np.random.default_rng([entropy, i]), chosen[i]
        drifts = None if drift is None else drift(draw)
        for index, inputs, residuals in field.members(draw):
            own, tau2 = field.around(draw, index, inputs)
            out = values[i][index]
            out[:] = 0.0 if given else _carried(own, places, sites)
            ahead = None if drifts is None else drifts[index]
            if timeline is None:
                theta = inputs[1]
                out += sites.draw(theta, (solver.gaussian(theta), residuals), observed, rng)
            elif wider is not None:
                out += wider.draw(draw, index, inputs, residuals, rng)
            else:
                out += timeline.draw(index, inputs, residuals, ahead, rng)
            if observed:
                out += math.sqrt(tau2) * rng.standard_normal(out.shape)

    with serial_blas():
        fill(0)  # builds what the threads share
        is_heavy = timeline is None or solver.size > 500
        in_threads(fill, range(1, len(chosen)), cores if is_heavy else 1)
    if found := field.parameters(chosen[:_TYPICAL_DRAWS]):
        for warning in field.shortfalls(np.median(found[0], axis=0), found[1]):
            warnings.warn(warning, stacklevel=2)
        if field.embedding.padding != 0 and wider is None and timeline is not None:
            warn_of_travel(solver.observations, solver.domain, found[0], sites.steps)
    result = label(values)
    for out, draw in zip(result.values, chosen, strict=True):
        out += given(draw) if given else 0.0
    return result.assign_attrs(kind=kind)


def _at_places(mean: xr.DataArray, places: LabelledLocations, times: Any) -> xr.DataArray:
    """Read a mean as a covariate, and take it from any map to the places, or to the rows."""
    data = places.solver.observations
    mean, time = as_covariate("mean", mean, data, own=places.x is None), data.labels.time
    mean = mean if places.x is None else places.interpolated("mean", mean)
    if not (places.paired and time in mean.dims):
        return mean
    coords = {dim: mean[dim] for dim in mean.indexes if dim != time}
    return xr.DataArray(at_times("mean", mean, time, times, places.dims[0]), coords)


def _carried(mean: Array, places: LabelledLocations, sites: Locations) -> Array:
    """Return the model's own mean at the sites, as far as it says what that is."""
    data = places.solver.observations
    if data.labels.rows or sites.paired:
        if places.x is not None and not (mean == mean.flat[0]).all():
            raise ValueError(
                "The model's mean is not a constant. Pass mean= for what is asked for."
            )
        return mean if places.x is None else mean.ravel()[:1]
    if np.array_equal(mean, np.broadcast_to(mean[:1], mean.shape), equal_nan=True):
        mean = mean[:1]
    elif np.isin(sites.steps, data.steps).all():
        mean = mean[np.searchsorted(data.steps, sites.steps)]
    else:
        raise ValueError("The model's mean varies in time. Pass mean= for the times asked for.")
    if places.x is None:
        return mean
    flat = mean.reshape(len(mean), -1)
    if (flat == flat[:, :1]).all():
        return flat[:, 0].reshape(-1, *[1] * len(sites.shape))
    if not data.on_grid:
        raise ValueError(
            "The model's mean differs by station. Pass mean= for the places asked for."
        )
    cells = np.broadcast_to(mean, (len(mean), *data.values.shape[1:]))
    on_map = places.interpolated(
        "mean", xr.DataArray(cells, data.places, (data.labels.time, *data.places))
    )
    return on_map.transpose(data.labels.time, *places.dims).values


def _drift(mu_x: Any, mu_y: Any, timeline: Timeline | None, like: xr.DataArray) -> AtDraw | None:
    """Return the drift of the steps ahead at a draw, shape (*batch, 2, step), if one is given."""
    if mu_x is None and mu_y is None:
        return None
    if timeline is None or timeline.sites.paired:
        raise ValueError("mu_x and mu_y need a field with a basis, and no rows. Drop them.")
    if mu_x is None or mu_y is None:
        raise ValueError("Give both mu_x and mu_y, or neither.")
    field, steps = timeline.field, timeline.sites.steps
    data = field.embedding.data
    if not len(timeline.ahead):
        raise ValueError("mu_x and mu_y are for times after the data's last. Drop them.")
    later = np.unique(steps, return_index=True)[1][-len(timeline.ahead) :]
    batch, time = like.dims[: len(field.batch)], data.labels.time
    place = {dim: 0 for dim in like.dims if dim not in (*batch, time)}
    like = like.isel({time: later, **place}, drop=True)
    pair = [at_draws(what, value, field, like) for what, value in (("mu_x", mu_x), ("mu_y", mu_y))]

    def at(draw: Index) -> Array:
        values = np.stack([axis(draw) for axis in pair], axis=-2)
        if not np.isfinite(values).all():
            raise ValueError("mu_x and mu_y must be finite. Fill their gaps.")
        return values

    return at
