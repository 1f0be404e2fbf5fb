"""Draws as ArviZ groups, and back."""

from collections.abc import Hashable, Sequence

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
from .._model.hurdle import PREFIXES, whole_of
from .._model.specification import Specification
from .._model.terms.field import unwrapped
from .approximation import approximation_of, in_words

Groups = dict[str, xr.Dataset]

_SAMPLED = ("posterior", "sample_stats")
_OF_ALL_SETS = ("inference_library", "method")  # attributes
_DIMS = ("chain", "draw")


def to_groups(runs: Sequence[Chains]) -> Groups:
    """Return the posterior, the sampler's statistics and the data, of every observation set."""
    *others, last = runs
    groups = {"posterior": _posterior(last), "sample_stats": _sample_stats(last)}
    for run in others:
        prefix = run.model.spec.observed.prefix
        for name, group in zip(_SAMPLED, (_posterior(run), _sample_stats(run)), strict=True):
            groups[name] = _joined(group, prefix, groups[name])
    whole = whole_of([run.model.spec for run in runs])
    return groups | {"observed_data": as_group(whole.observations.source)}


def _sample_coords(run: Chains) -> dict[str, Array]:
    return {dim: np.arange(n) for dim, n in zip(_DIMS, run.draws.shape, strict=False)}


def _posterior(run: Chains) -> xr.Dataset:
    spec, priors, draws = run.model.spec, run.model.priors.each, run.draws.copy()
    if priors[ALPHA].kind == "normal":
        draws[..., ALPHA] = unwrapped(draws[..., ALPHA], np.pi, -np.pi / 4)
    # Over whole steps, a drift of one period is no drift. Report the copy nearest zero.
    steps, periods = spec.observations.steps, run.model.solver.periods
    if periods is not None and (steps == steps.round()).all():
        for slot, period in zip((MU_Y, MU_X), periods, strict=True):
            if priors[slot].kind == "normal":
                draws[..., slot] = unwrapped(draws[..., slot], period, -period / 2)

    variables = {}
    for name, slot in spec.slots.items():
        entry = spec.entries[spec.slots_of(name)[0]]
        if entry.dim:
            variables[name] = xr.Variable((*_DIMS, entry.dim), draws[..., slot])
        else:
            variables[name] = xr.Variable(
                _DIMS, draws[..., slot], {"units": spec.observed.unit(entry.unit)}
            )
    figures = approximation_of(run)
    attrs = {"inference_library": "pymc_spate", "tuning_steps": run.sampler.tune}
    attrs |= {"method": run.sampler.method, **figures}
    if figures:
        attrs["approximate"] = "; ".join(in_words(figures))
    return xr.Dataset(variables, _sample_coords(run) | spec.coords, attrs)


def _sample_stats(run: Chains) -> xr.Dataset:
    dtypes: dict[str, type] = {"n_steps": int, "diverging": bool}
    kept = STATS if run.sampler.method == "mcmc" else ("diverging",)  # the rest need trajectories
    stats: dict[str, tuple[tuple[str, ...], Array]] = {
        name: (_DIMS, run.stats[..., STATS.index(name)].astype(dtypes.get(name, float)))
        for name in kept
    }
    return xr.Dataset(stats, _sample_coords(run))


def _joined(group: xr.Dataset, prefix: str, others: xr.Dataset) -> xr.Dataset:
    """Put one set's group, under its prefix, before the others'. Axes that differ take it too."""
    axes = [dim for dim in group.dims if not group[dim].equals(others[dim])]
    group = group.rename({key: f"{prefix}{key}" for key in (*group.data_vars, *axes)})
    group.attrs = {prefix + key: x for key, x in group.attrs.items() if key not in _OF_ALL_SETS}
    return group.assign(others.data_vars).assign_attrs(others.attrs)


def groups_of_set(groups: Groups, name: str, source: xr.DataArray) -> Groups:
    """Return the groups that the observation set of some name, and data, would have alone."""
    prefix = PREFIXES[name]

    def is_its(key: Hashable) -> bool:
        has_prefix = str(key).startswith(PREFIXES["presence"])
        return key in _OF_ALL_SETS or has_prefix == bool(prefix)

    alone = {}
    for sampled in _SAMPLED:
        group = groups[sampled][[*filter(is_its, groups[sampled].data_vars)]]
        group.attrs = {k.removeprefix(prefix): x for k, x in group.attrs.items() if is_its(k)}
        alone[sampled] = group.rename({k: str(k).removeprefix(prefix) for k in group.variables})
    return alone | {"observed_data": as_group(source)}


def parameter_draws(spec: Specification, posterior: xr.Dataset, prefix: str = "") -> Array:
    """Return a posterior as one array, shape (chain, draw, entry of ``theta``)."""
    columns = [np.atleast_3d(posterior[prefix + name].values) for name in spec.slots]
    return np.concatenate(columns, axis=2)


def drift_of(velocity_field: VelocityField | None, thetas: Array, data: Observations) -> xr.Dataset:
    """Return `Fit.drift`, labelled like some data, for parameters of shape (n, parameter)."""
    drifts = thetas[:, [MU_Y, MU_X], None, None]
    if not data.on_grid:
        raise ValueError("Only a grid has a map of the drift. See mu_x and mu_y in summary().")
    varying = errors = np.zeros(data.values.shape[1:])
    if velocity_field is not None:
        cell = np.array(data.spacing)[:, None, None]
        varying = cell * (velocity_field.velocity - velocity_field.mean[:, None, None])
        errors = cell * velocity_field.sd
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
