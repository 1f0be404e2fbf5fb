"""Draw the latent field, and forecast it, from the posterior of a user's own model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.model.core import modelcontext
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from .._core import impute, memory
from .._core.arguments import check_count
from .._core.jit import Array
from .._core.likelihood import GridGaussian, GridLikelihood, StationLikelihood, propagate
from .._core.spectrum import SPDE
from .._versions import groups_of, set_group
from .layout import Inputs, Layout, evaluate, interpret
from .variable import FieldRV


def likelihood_of(layout: Layout, seen: Any = None) -> GridLikelihood | StationLikelihood:
    """Return the Gaussian likelihood of a variable. Its dynamics come from the graph."""
    spde = SPDE(layout.basis, np.ones(1), layout.rows, 1.0, layout.init)
    if layout.functions is None:
        return GridLikelihood(spde, np.ones(len(layout.rows), dtype=bool))
    return StationLikelihood.of(spde, layout.functions, seen)


def members(inputs: Inputs, batch: tuple[int, ...], rank: int) -> Iterator[tuple[tuple, Inputs]]:
    """Yield the index and the numerical inputs of each field in a batch."""
    whole = [
        np.broadcast_to(x, batch + np.shape(x)[np.ndim(x) - core :])
        for x, core in zip(inputs, (rank, 0, 0, 1, 2, 1, 1), strict=True)
    ]
    for index in np.ndindex(batch):
        yield index, Inputs(*(np.array(x[index]) for x in whole))


def dynamics_of(layout: Layout, inputs: Inputs) -> Array:
    """Return the dynamics of numerical inputs."""
    return layout.discretise.implementation()(*inputs[3:])


def _with_gaps(observed: Any) -> Any:
    """Return the whole value of a partly observed variable, with NaN in the imputed cells."""
    missing = evaluate(observed.owner.inputs[1])
    return pt.as_tensor(np.full(missing.shape, np.nan))[np.nonzero(~missing)].set(observed)


class _Replay:
    """A field variable of a model, and the posterior to evaluate it at."""

    def __init__(self, idata: Any, name: str, model: Any) -> None:
        self.model = model = modelcontext(model)
        variable = model.named_vars.get(name)
        rv = model[f"{name}_observed"].owner.inputs[0] if f"{name}_observed" in model else variable
        if rv is None or rv.owner is None or not isinstance(rv.owner.op, FieldRV):
            fields = [v.name for v in model.basic_RVs if isinstance(v.owner.op, FieldRV)]
            raise ValueError(f"name must be that of a field in the model, {fields}, not {name!r}.")
        self.layout, self.posterior = rv.owner.op.layout, groups_of(idata)["posterior"]
        known = [v for v in model.free_RVs + model.deterministics if v.name in self.posterior]
        if rv is not variable and not {variable, model[f"{name}_unobserved"]} & set(known):
            variable = _with_gaps(model[f"{name}_observed"])
        outputs = [variable, *rv.owner.inputs[2:]]
        used = set(ancestors(outputs, blockers=known + model.basic_RVs))
        if absent := [v.name for v in model.free_RVs if v in used and v not in known]:
            raise ValueError(f"idata lacks {absent}, which {name!r} needs. Keep them in var_names.")
        self.sources = [v for v in known if v in used]
        arguments = [v.type() for v in self.sources]
        swap = dict(zip(self.sources, arguments, strict=True))
        swap |= {v: model.rvs_to_values[v] for v in model.observed_RVs if v in used}
        outputs = clone_replace([v.copy() for v in outputs], swap)
        self.function = interpret(arguments, outputs)
        self.sample_shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"])
        ordered = self.posterior.transpose("chain", "draw", ...)
        self.arrays = [ordered[v.name].values for v in self.sources]
        first = self.function(*(array[0, 0] for array in self.arrays))[0]
        self.rank = len(self.layout.shape)
        self.batch = first.shape[: -self.rank]
        self.seen = ~np.isnan(first[(0,) * len(self.batch)])
        given = model.named_vars_to_dims.get(name) or (None,) * first.ndim
        self.dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]

    def allocate(self, n_times: int) -> Array:
        shape = (*self.sample_shape, *self.batch, n_times, *self.layout.basis.shape)
        advice = "Thin the posterior first: idata.sel(draw=slice(None, None, 10))."
        memory.require(8.0 * np.prod(shape), f"A result of shape {shape}", advice)
        return np.empty(shape)

    def fields(self, rng: np.random.Generator) -> Iterator[tuple[tuple, Inputs, Array]]:
        """Yield each draw's index, inputs and the coefficients of its field."""
        likelihood = likelihood_of(self.layout, self.seen)
        for draw in np.ndindex(self.sample_shape):
            value, *params = self.function(*(array[draw] for array in self.arrays))
            for index, inputs in members(Inputs(*params), self.batch, self.rank):
                gaussian = likelihood.at(dynamics_of(self.layout, inputs), float(inputs.tau2))
                z = rng.standard_normal((len(self.layout.rows), self.layout.basis.size))
                missing = np.isnan(value[index])
                residual = np.where(missing, 0.0, value[index] - inputs.mean)
                if isinstance(gaussian, GridGaussian) and missing.any():
                    residual = impute.redraw(gaussian, residual, missing, rng)[0]
                yield draw + index, inputs, gaussian.field(residual, z, rng)

    def label(self, values: Array, time: str | None = None) -> xr.DataArray:
        head, own_time = self.dims[: -self.rank], self.dims[-self.rank]
        space = self.dims[-2:] if self.rank == 3 else ["domain_y", "domain_x"]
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
        the field without the mean and the noise. For stations it covers the whole padded domain.
    """
    replay = _Replay(idata, name, model)
    values = replay.allocate(len(replay.layout.rows))
    for index, _, coefs in replay.fields(np.random.default_rng(random_seed)):
        values[index] = replay.layout.basis.synthesise(coefs)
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
    replay, rng = _Replay(idata, name, model), np.random.default_rng(random_seed)
    basis, values = replay.layout.basis, replay.allocate(steps)
    if (mu_x is None) != (mu_y is None):
        raise ValueError("Give both mu_x and mu_y, or neither.")
    lengths = _future("dt", dt, (steps,))
    drift = [_future(n, x, values.shape[:-2]) for n, x in (("mu_x", mu_x), ("mu_y", mu_y))]
    means = _future("mean", mean, values.shape)
    if lengths is not None and not (lengths > 0).all():
        raise ValueError(f"dt must be positive, not {dt!r}.")
    for index, inputs, coefs in replay.fields(rng):
        if drift[0] is None or drift[1] is None:
            rotation = _steady("mu_x and mu_y", inputs.rotation)
        else:
            rotation = np.stack([drift[0][index], drift[1][index]], axis=1) @ basis.waves[:2]
        ahead = np.repeat(_steady("dt", inputs.dt), steps) if lengths is None else lengths.copy()
        dynamics = dynamics_of(replay.layout, inputs._replace(rotation=rotation, dt=ahead))
        # Start the simulation at the last state: unit variance, driven by that state.
        dynamics[0, 2] = 1.0
        z = np.vstack([coefs[-1:], rng.standard_normal((steps, basis.size))])
        values[index] = basis.synthesise(propagate(z, dynamics, np.arange(steps + 1))[1:])
        if means is not None:
            values[index] += means[index]
        else:
            level = inputs.mean if replay.rank == 3 else inputs.mean.ravel()
            values[index] += _steady("mean", level)
    return replay.label(values, "step").assign_coords(step=np.arange(1, steps + 1))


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
