"""Draw the latent field, and forecast it, from the posterior of a user's own model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._core import memory
from .._core.arguments import check_count
from .._core.jit import Array
from .._core.likelihood import propagate
from .._core.second_order.kalman import innovations
from .._versions import set_group
from .layout import Inputs, Layout
from .replay import Index, Replay, dynamics_of


class _WholeField(Replay):
    """A field on all its cells, padding included, at every draw."""

    def __init__(self, idata: Any, name: str, model: Any) -> None:
        super().__init__(idata, name, model)
        if self.layout.has_flow:
            raise ValueError(
                f"name must be a field without drift=, but the cells of {self.name!r} move with "
                "its flow. Use ps.predict with kind='latent'."
            )

    def allocate(self, n_times: int) -> Array:
        shape = (*self.sample_shape, *self.batch, n_times, *self.layout.basis.shape)
        advice = "Thin the posterior first: idata.sel(draw=slice(None, None, 10))."
        memory.require(8.0 * np.prod(shape), f"A result of shape {shape}", advice)
        return np.empty(shape)

    def fields(self, rng: np.random.Generator) -> Iterator[tuple[Index, Inputs, Array, Any]]:
        """Yield each draw's index, inputs and the coefficients of its moving and static fields."""
        for draw in np.ndindex(self.sample_shape):
            for index, inputs, residuals in self.members(draw):
                gaussian = self.gaussian(index, inputs)
                z = rng.standard_normal((len(self.layout.rows), self.layout.basis.size))
                residuals = self.completed(index, inputs, residuals, rng)
                yield draw + index, inputs, *gaussian.fields(residuals, z, rng)

    def label(self, values: Array, time: str | None = None) -> xr.DataArray:
        embedding, ndim = self.layout.embedding, len(self.batch) + self.rank
        given = self.model.named_vars_to_dims.get(self.name) or (None,) * ndim
        own = [dim or f"{self.name}_dim_{i}" for i, dim in enumerate(given)]
        head, (own_time, *space) = own[: len(self.batch)], own[len(self.batch) :]
        if embedding is not None and not embedding.in_order:
            own_time, space = "domain_time", []
        if len(space) != 2 or (embedding is not None and embedding.is_padded):
            space = ["domain_y", "domain_x"]
        dims = ["chain", "draw", *head, time or own_time, *space]
        known = self.model.coords
        coords: dict[str, Any] = {dim: list(known[dim]) for dim in dims if known.get(dim)}
        coords |= {dim: self.posterior[dim].values for dim in dims if dim in self.posterior.coords}
        return xr.DataArray(values, dims=dims, coords=coords)


def sample_field(
    idata: Any, name: str, *, model: Any = None, random_seed: int | None = None
) -> Any:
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
        the field, and any static one, without the mean and the noise. For stations it covers the
        whole padded domain.
    """
    replay = _WholeField(idata, name, model)
    values = replay.allocate(len(replay.layout.rows))
    for index, _, coefs, static in replay.fields(np.random.default_rng(random_seed)):
        values[index] = replay.layout.basis.synthesise(coefs + static)
    set_group(idata, "posterior", replay.posterior.assign({f"{name}_field": replay.label(values)}))
    return idata


def forecast_field(
    idata: Any,
    name: str,
    steps: int,
    *,
    dt: ArrayLike | None = None,
    mu_x: ArrayLike | None = None,
    mu_y: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    model: Any = None,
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
    steps = check_count("steps", steps)
    replay, rng = _WholeField(idata, name, model), np.random.default_rng(random_seed)
    basis, values = replay.layout.basis, replay.allocate(steps)
    if (mu_x is None) != (mu_y is None):
        raise ValueError("Give both mu_x and mu_y, or neither.")
    lengths = _future("dt", dt, (steps,))
    drift = [_future(n, x, values.shape[:-2]) for n, x in (("mu_x", mu_x), ("mu_y", mu_y))]
    means = _future("mean", mean, values.shape)
    if lengths is not None and not (lengths > 0).all():
        raise ValueError(f"dt must be positive, not {dt!r}.")
    for index, inputs, coefs, static in replay.fields(rng):
        if drift[0] is None or drift[1] is None:
            rotation = _steady("mu_x and mu_y", inputs.rotation)
        else:
            rotation = np.stack([drift[0][index], drift[1][index]], axis=1) @ basis.waves[:2]
        ahead = np.repeat(_steady("dt", inputs.dt), steps) if lengths is None else lengths.copy()
        future = dynamics_of(replay.layout, inputs._replace(rotation=rotation, dt=ahead))
        z = rng.standard_normal((steps, basis.size))
        values[index] = basis.synthesise(_run_on(replay.layout, inputs, coefs, future, z) + static)
        if means is not None:
            values[index] += means[index]
        else:
            level = inputs.mean if replay.rank == 3 else inputs.mean.ravel()
            values[index] += _steady("mean", level)
    return replay.label(values, "step").assign_coords(step=np.arange(1, steps + 1))


def _run_on(layout: Layout, inputs: Inputs, coefs: Array, future: Array, z: Array) -> Array:
    """Continue a field's coefficients over the steps of ``future``, driven by the normals ``z``."""
    if layout.order == 1:  # start at the last state: unit variance, driven by that state
        past, rows, known = future[:1].copy(), np.zeros(1, np.int64), coefs[-1:]
        past[0, 2] = 1.0
    else:  # the last field is not the whole state, so run through all that led to it
        past, rows = dynamics_of(layout, inputs), layout.rows
        errors, variances = innovations(coefs, past, rows, 0.0, np.ones(len(rows), dtype=bool))
        known = errors / np.sqrt(variances[:, layout.basis.mode_of])
    dynamics, rows = np.vstack([past, future[1:]]), np.append(rows, len(past) + np.arange(len(z)))
    return propagate(np.vstack([known, z]), dynamics, rows)[len(known) :]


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
