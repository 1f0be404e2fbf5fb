"""Draws as ArviZ groups, and back."""

from typing import Any

import numpy as np
import xarray as xr

from .._core.jit import Array
from .._core.spectrum import ALPHA, MU_X, MU_Y
from .._core.velocity.field import VelocityField
from .._data.mapping import with_mapping_of
from .._data.observations import Observations
from .._data.times.spans import with_spans_of
from .._data.winds import labelled_drift
from .._inference.chain import STATS
from .._inference.mcmc import Chains
from .._model.hurdle import PREFIX
from .._model.parts import unwrapped
from .._model.specification import Specification
from .approximation import approximation_of, in_words

_SAMPLED, _OF_BOTH = ("posterior", "sample_stats"), ("inference_library", "method")


def to_groups(run: Chains) -> dict[str, xr.Dataset]:
    """Return the posterior, the sampler's statistics and the data."""
    model, draws, dims = run.sampler.model, run.draws.copy(), ("chain", "draw")
    spec, each, domain = model.spec, model.priors.each, model.solver.domain
    if each[ALPHA].kind == "normal":
        draws[..., ALPHA] = unwrapped(draws[..., ALPHA], np.pi, -np.pi / 4)
    # Over whole steps, a drift of one domain length is no drift. Report the copy nearest zero.
    steps = spec.observations.steps
    is_periodic = spec.neighbours is None and (steps == steps.round()).all()
    for slot, count, cell in zip((MU_Y, MU_X), domain.shape, domain.spacing, strict=True):
        if each[slot].kind == "normal" and is_periodic:
            draws[..., slot] = unwrapped(draws[..., slot], count * cell, -count * cell / 2)
    coords = {dim: np.arange(n) for dim, n in zip(dims, draws.shape, strict=False)}
    variables: dict[str, Any] = {}
    for name, slot in spec.slots.items():
        own = spec.entries(name)[0]
        attrs = {} if own.dim else {"units": spec.unit(own.unit)}
        variables[name] = ((*dims, own.dim) if own.dim else dims, draws[..., slot], attrs)
    kinds: dict[str, type] = {"n_steps": int, "diverging": bool}
    columns = zip(STATS, np.moveaxis(run.stats, 2, 0), strict=True)
    kept = STATS if run.sampler.method == "mcmc" else ("diverging",)  # the rest need trajectories
    stats = {n: (dims, x.astype(kinds.get(n, float))) for n, x in columns if n in kept}
    about = {"inference_library": "pymc_spate", "tuning_steps": run.sampler.tune}
    about |= {"method": run.sampler.method, **(figures := approximation_of(run))}
    about |= {"approximate": "; ".join(in_words(figures))} if figures else {}
    return {
        "posterior": xr.Dataset(variables, coords | spec.coords, about),
        "sample_stats": xr.Dataset(stats, coords),
        "observed_data": as_group(spec.observations.source),
    }


def joined_groups(
    presence: dict[str, xr.Dataset], amount: dict[str, xr.Dataset]
) -> dict[str, xr.Dataset]:
    """Return the draws of a hurdle's parts as one set. Axes that differ take the prefix too."""
    joined = {}
    for name in _SAMPLED:
        own, other = presence[name], amount[name]
        axes = [dim for dim in own.dims if not own[dim].equals(other[dim])]
        own = own.rename({key: f"{PREFIX}{key}" for key in (*own.data_vars, *axes)})
        own.attrs = {PREFIX + key: x for key, x in own.attrs.items() if key not in _OF_BOTH}
        joined[name] = own.assign(other.data_vars).assign_attrs(other.attrs)
    return joined


def groups_of_part(
    joined: dict[str, xr.Dataset], part: str, source: xr.DataArray
) -> dict[str, xr.Dataset]:
    """Undo `joined_groups` for one part, whose data is ``source``."""

    def is_own(key: Any) -> bool:
        return key in _OF_BOTH or str(key).startswith(PREFIX) == (part == "presence")

    groups = {}
    for name in _SAMPLED:
        own = joined[name][[*filter(is_own, joined[name].data_vars)]]
        own.attrs = {key.removeprefix(PREFIX): x for key, x in own.attrs.items() if is_own(key)}
        keys = map(str, own.variables if part == "presence" else ())
        groups[name] = own.rename({key: key.removeprefix(PREFIX) for key in keys})
    return groups | {"observed_data": as_group(source)}


def parameter_draws(spec: Specification, posterior: xr.Dataset) -> Array:
    """Return a posterior as one array, shape (chain, draw, parameter)."""
    return np.concatenate([np.atleast_3d(posterior[name].values) for name in spec.slots], axis=2)


def drift_of(velocity_field: VelocityField | None, thetas: Array, data: Observations) -> xr.Dataset:
    """Return `Fit.drift`, labelled like some data, for parameters of shape (n, parameter)."""
    drifts = thetas[:, [MU_Y, MU_X], None, None]
    if not data.on_grid:
        raise ValueError("Only a grid has a map of the drift. See mu_x and mu_y in summary().")
    varying = errors = np.zeros(data.values.shape[1:])
    if velocity_field is not None:
        cell = np.array(data.spacing)[:, None, None]
        varying, errors = (
            cell * (velocity_field.velocity - velocity_field.mean[:, None, None]),
            cell * velocity_field.sd,
        )
    return labelled_drift(data, drifts.mean(axis=0) + varying, np.hypot(drifts.std(axis=0), errors))


def data_name(source: xr.DataArray) -> str:
    """Return the name that results about some data go by."""
    taken = {*map(str, source.coords), *map(str, source.dims)}
    name = "observed" if source.name is None or str(source.name) in taken else str(source.name)
    while name in taken:
        name += "_"
    return name


def as_group(source: xr.DataArray) -> xr.Dataset:
    """Return a group that holds one array."""
    return source.to_dataset(name=data_name(source))


def like_data(draws: xr.DataArray, source: xr.DataArray) -> xr.DataArray:
    """Give draws the data's name, unit, grid mapping and time bounds."""
    attrs = {key: source.attrs[key] for key in ("units", "long_name") if key in source.attrs}
    draws = draws.rename(data_name(source)).assign_attrs(attrs)
    return with_spans_of(source, with_mapping_of(source, draws))
