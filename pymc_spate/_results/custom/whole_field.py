"""`sample_field` and `forecast_field`: predictions of a user's field on its whole domain."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from ..._core import memory
from ..._core.arguments import check_count
from ..._core.jit import Array
from ..._solvers import Locations, Solver
from ..._solvers.kalman import KalmanSolver
from ..._versions import set_group
from ..locations import LabelledLocations
from ..prediction import Predictor
from .posterior import GraphPosterior

_Result = TypeVar("_Result")


def sample_field(
    idata: _Result, name: str, *, model: pm.Model | None = None, random_seed: int | None = None
) -> _Result:
    """Draw the field that a variable integrated out, by FFBS, once for each posterior draw.

    Parameters
    ----------
    idata : ArviZ result
        From sampling the model. Thin it first if the field is large. Imputed cells need not be
        in it: they are then drawn again, exactly.
    name : str
        An `SPDEAdvectionDiffusion`, `SpectralField` or `SPDEStations` variable.
    model : pm.Model, optional
        By default the enclosing one.
    random_seed : int, optional

    Returns
    -------
    ArviZ result
        ``idata`` itself. Its posterior gains ``name + "_field"``, shape (chain, draw, T, ny, nx):
        the field, and any static one, without the mean and the noise. It covers the whole padded
        domain. Under the Vecchia approximation that is a box round the data, and under a drift that
        varies, the map. Those two are labelled in the data's coordinates.
    """
    posterior = GraphPosterior(idata, name, model)
    values = _draw_fields(posterior, posterior.data.steps, random_seed)
    group = posterior.replay.posterior.assign({f"{name}_field": _label(posterior, values)})
    set_group(idata, "posterior", group)
    return idata


def forecast_field(
    idata: object,
    name: str,
    steps: int,
    *,
    dt: ArrayLike | None = None,
    mu_x: ArrayLike | None = None,
    mu_y: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    model: pm.Model | None = None,
    random_seed: int | None = None,
) -> xr.DataArray:
    """Forecast a field of your own model, exactly, once for each posterior draw.

    Parameters
    ----------
    idata : ArviZ result
        From sampling the model. A latent field must be in it.
    name : str
        An `SPDEAdvectionDiffusion`, `SpectralField` or `SPDEStations` variable, observed or latent.
    steps : int
        Number of times ahead.
    dt : array_like, scalar or shape (steps,), optional
        Lengths of the steps. Required if the model's steps are uneven.
    mu_x, mu_y : array_like, broadcast to (chain, draw, steps), optional
        The future drift. Both are required if the model's drift varies in time.
    mean : array_like, broadcast to the result, optional
        The future mean. Required if the model's varies in time, or between stations.
    model : pm.Model, optional
        By default the enclosing one.
    random_seed : int, optional

    Returns
    -------
    DataArray, shape (chain, draw, step, ny, nx)
        The mean plus the field, without noise, on the whole padded domain. ``step`` counts from 1.
    """
    steps, posterior = check_count("steps", steps), GraphPosterior(idata, name, model)
    samples = (*posterior.replay.sample_shape, *posterior.batch)
    if (mu_x is None) != (mu_y is None):
        raise ValueError("Give both mu_x and mu_y, or neither.")
    lengths = _future("dt", dt, (steps,))
    east, north = (_future(n, x, (*samples, steps)) for n, x in (("mu_x", mu_x), ("mu_y", mu_y)))
    means = _future("mean", mean, (*samples, steps, *_domain_shape(posterior.solver)))
    if lengths is not None and not (lengths > 0).all():
        raise ValueError(f"dt must be positive, not {dt!r}.")

    modes = posterior.at(0, (0,) * len(posterior.batch)).modes
    if modes is not None and not posterior.embedding.lagrangian:
        if lengths is None:
            _steady("dt", modes.inputs.dt)
        if east is None:
            _steady("mu_x and mu_y", modes.inputs.rotation)
    if east is not None and north is not None:
        if modes is None:
            raise ValueError("mu_x and mu_y need a field with a basis. Drop them.")
        drifts = np.stack([east, north], axis=-2).reshape(-1, *posterior.batch, 2, steps)
        posterior.future_drift = drifts.__getitem__
    posterior.future_lengths = lengths
    means = _steady_means(posterior) if means is None else means

    # With no lengths, a step is as long as each of the data's.
    data = posterior.data
    usual = np.median(np.diff(data.steps)) if len(data.steps) > 1 else 1.0
    ahead = data.steps[-1] + np.cumsum(np.full(steps, usual) if lengths is None else lengths)
    values = _draw_fields(posterior, ahead, random_seed) + means
    return _label(posterior, values, "step").assign_coords(step=np.arange(1, steps + 1))


def _is_series(solver: Solver) -> bool:
    """Say whether the field is a Fourier series on the map."""
    return isinstance(solver, KalmanSolver) and solver.observations.lagrangian is None


def _domain_shape(solver: Solver) -> tuple[int, int]:
    return (
        solver.basis.shape
        if isinstance(solver, KalmanSolver) and _is_series(solver)
        else solver.domain.inner
    )


def _whole_domain(solver: Solver, steps: Array) -> Locations:
    shape, positions = _domain_shape(solver), None
    if not isinstance(solver, KalmanSolver):
        x, y = np.meshgrid(solver.domain.coords["x"], solver.domain.coords["y"])
        positions = solver.locate(x.ravel(), y.ravel())
    return solver.locations(steps, shape, positions, False)


def _draw_fields(posterior: GraphPosterior, steps: Array, random_seed: int | None) -> Array:
    """Return the field without its mean, shape (chain, draw, *batch, step, ny, nx)."""
    samples, rng = posterior.replay.sample_shape, np.random.default_rng(random_seed)
    shape = (*samples, *posterior.batch, len(steps), *_domain_shape(posterior.solver))
    advice = "Thin the posterior first: idata.sel(draw=slice(None, None, 10))."
    memory.require(8.0 * np.prod(shape), f"A result of shape {shape}", advice)
    values, draws = np.empty(shape), np.arange(np.prod(samples))
    posterior.has_mean = False
    for replicate in np.ndindex(posterior.batch):
        (one,) = posterior.sets(replicate)
        respond = one.responder(LabelledLocations(one.solver), posterior.data.times)
        locations, entropy = _whole_domain(one.solver, steps), int(rng.integers(2**63))
        predictor = Predictor(one, locations, respond, "latent", draws, entropy).batched(1, rng)
        values[:, :, *replicate] = predictor.compute(1).reshape(*samples, *locations.shape)
    return values


def _steady_means(posterior: GraphPosterior) -> Array:
    """Return the model's mean on the whole domain, if it says what that will be."""
    solver, means = posterior.solver, []
    for draw in range(np.prod(posterior.replay.sample_shape)):
        for replicate in np.ndindex(posterior.batch):
            field = posterior.at(draw, replicate)
            mean = field.modes.inputs.mean if field.modes and _is_series(solver) else field.mean
            means.append(_steady("mean", mean if mean.ndim == 3 else mean.reshape(-1, 1, 1)))
    return np.reshape(means, (*posterior.replay.sample_shape, *posterior.batch, *means[0].shape))


def _label(posterior: GraphPosterior, values: Array, time: str | None = None) -> xr.DataArray:
    """Give draws the model's dimensions, where those describe the domain."""
    model, name, embedding = posterior.replay.model, posterior.name, posterior.embedding
    given = model.named_vars_to_dims.get(name) or (None,) * embedding.source.ndim
    names = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]
    replicates, (model_time, *space) = names[: len(posterior.batch)], names[len(posterior.batch) :]
    if not embedding.in_order or embedding.data.labels.rows:
        model_time, space = "domain_time", []
    if len(space) != 2 or values.shape[-2:] != embedding.source.shape[-2:]:
        space = ["domain_y", "domain_x"]
    dims = ["chain", "draw", *replicates, time or model_time, *space]
    stored = posterior.replay.posterior.coords
    coords = {dim: np.array(model.coords[dim]) for dim in dims if model.coords.get(dim)}
    coords |= {dim: stored[dim].values for dim in dims if dim in stored}
    if not _is_series(posterior.solver) and "domain_x" in dims:
        coords |= {f"domain_{axis}": x for axis, x in posterior.solver.domain.coords.items()}
    return xr.DataArray(values, dims=dims, coords=coords)


def _future(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    if value is None:
        return None
    values = np.asarray(value, dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(f"The future {name} must be finite. Fill its gaps.")
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"{name} must broadcast to {shape}, not {values.shape}.") from None


def _steady(name: str, values: Array) -> Array:
    if (values != values[:1]).any():
        raise ValueError(f"Pass the future {name}: in the model, it is not constant.")
    return values[:1]
