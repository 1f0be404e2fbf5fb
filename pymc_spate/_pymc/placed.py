"""Build a field on labelled or padded data, and add it to a model."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import convert_dims

from .._core import low_rank, memory
from .._core.basis import Basis, make_basis
from .._core.vecchia.likelihood import Neighbourhood
from .._data import padding as padding_rules
from .._data import screening
from .._data.domain import Domain, basis_of, check_padding, grid_domain, padded_by
from .._data.embedding import Embedding, matched, naming, read, replicate_dims, unlabelled
from .._data.labels import find_labels, is_rows
from .._data.matching import positions
from .._data.notices import warn
from .._data.observations import Observations
from .._data.winds import is_constant
from .._versions import leave_out_of_trace
from . import building, means, plane_building
from . import velocity as flow
from .field import Field, length_units
from .lagrangian import onto_map
from .layout import Inputs, evaluate, is_zero
from .starts import at_start
from .views import SeenRV, View, as_seen, gaps_of, is_hidden

# The arguments of a distribution that are for the model, and not for the variable.
REGISTERING = ("dims", "initval", "total_size", "transform", "default_transform")


def is_wanted(observed: Any, given: Mapping[str, Any]) -> bool:
    """Say whether a call is to be read by its labels, and not by position on a periodic grid."""
    if given.get("like") is not None or given.get("padding") is not None:
        return True
    if isinstance(observed, xr.Dataset):
        return True
    if isinstance(observed, xr.DataArray) and not is_constant(given.get("drift", "constant")):
        return True
    if observed is None or hasattr(observed, "owner"):
        return False
    if length_units(list(given.values())):
        return True
    if isinstance(observed, xr.DataArray) and is_rows(observed):
        return True
    if not isinstance(observed, xr.DataArray) or not _has_places(observed) or "dt" in given:
        return False
    with naming("observed"):
        first = read(observed)[1]
    spacing, shape = given.get("spacing"), first.values.shape
    if not first.on_grid or not building.is_ordered(first.source):
        return True
    by_position = building.check_spacing(spacing, shape)
    same_cells, even = np.allclose(by_position, first.spacing, 1e-6, 0), _is_even(first)
    if not same_cells and (spacing is not None or (even and _counts_cells(first))):
        return False
    if not (same_cells and even):
        warnings.warn(
            f"observed is read by its labels: cells of {first.spacing[1]:.4g} by "
            f"{first.spacing[0]:.4g} {first.length_unit}, at its own times. Pass padding=0 or "
            "padding='auto' to confirm that, or observed=data.values to ignore the labels.",
            stacklevel=3,
        )
    return True


def _has_places(data: xr.DataArray) -> bool:
    try:
        labels = find_labels(data.isel(dict.fromkeys(replicate_dims(data), 0), drop=True))
    except ValueError:
        return False
    return all(
        name in data.coords and data[name].dtype.kind in "iuf" for name in (labels.x, labels.y)
    )


def _is_even(data: Observations) -> bool:
    return bool((np.diff(data.steps) == 1).all())


def _counts_cells(data: Observations) -> bool:
    """Say whether a grid's coordinates are 0, 1, 2, ... with no unit, and so state no length."""
    counted = all(np.array_equal(axis, np.arange(len(axis))) for axis in (data.x, data.y))
    return counted and data.length_unit == "length"


def template(observed: Any, like: Any) -> Any:
    """Return the observed values under the labels of ``like``, if there is one."""
    if hasattr(observed, "owner"):  # pm.Data holds no NaN, so its gaps are those of like
        values = evaluate(observed)
        if like is not None and np.shape(like) == values.shape:
            values = np.where(np.isnan(np.asarray(like, dtype=float)), np.nan, values)
        observed = values
    if like is None:
        return observed
    if np.shape(observed) != np.shape(like) and not isinstance(observed, xr.DataArray):
        raise ValueError(f"observed has shape {np.shape(observed)}, but like has {np.shape(like)}.")
    if not isinstance(like, xr.DataArray):
        return observed
    if isinstance(observed, xr.DataArray):
        if dict(observed.sizes) != dict(like.sizes):
            raise ValueError(f"observed has sizes {dict(observed.sizes)}, unlike those of like.")
        observed = matched("observed", observed, like)
    return like.copy(data=np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan))


def build(field: Field, like: Any, padding: Any, observed: bool, **kwargs: Any) -> Any:
    """Return the variable on the user's own cells, outside any model."""
    argument = "observed" if observed else "like"
    field, source, data = _read(field, like, argument)
    field.checked_order(data.on_grid)
    stated = building.stated_shape(kwargs, ("time",)) if kwargs.get("shape") is not None else None
    if stated not in (None, source.shape) or kwargs.get("size") is not None:
        raise ValueError(f"{argument} has shape {source.shape}. Drop shape= and size=.")
    if observed and source.isnull().all():
        raise ValueError("observed is all NaN. Check your selection, or pass it as like=.")
    kwargs = {key: value for key, value in kwargs.items() if key not in ("shape", "size")}
    lagrangian = None
    if not is_constant(field.drift):
        field, lagrangian = flow.settled(field, source, data, observed)
    if plane_building.is_on_plane(field, source, data, padding, observed):
        return _on_plane(field, source, data, observed, **kwargs)
    typical, padding = field.process.typical(field.tau2), 0 if padding is None else padding
    embedding = Embedding(source, data, _domain(data, padding, typical, field), padding)
    on_map = replace(embedding, domain=grid_domain(data)) if lagrangian else embedding
    level, rest, blank = means.on_cells(field.mean, on_map, None if lagrangian else typical)
    embedding = replace(embedding, blank=blank, lagrangian=lagrangian)
    if not field.is_moved:  # or else `fit` has seen the data, as it lies on the map
        with naming(argument):
            _screen(data, argument, observed, is_flat=rest is None and not field.static)
    if not observed and (lagrangian or not data.on_grid):
        latent = _latent_in_flow if lagrangian else _latent_at_stations
        return latent(replace(field, mean=level), rest, embedding, **kwargs)
    mean = level if rest is None else level + rest
    if lagrangian:
        return _observed_in_flow(field, mean, embedding, typical, **kwargs)
    field = replace(field, mean=mean)
    if data.on_grid:
        variable = _on_grid(field, embedding, **kwargs)
    else:
        basis = _station_basis(field, embedding)
        functions = basis.at(*embedding.offsets)
        low_rank.check_memory(data.seen, basis.size)
        variable = field.variable(basis, embedding.values.shape, functions, embedding, **kwargs)
    has_gaps = observed and data.on_grid and np.isnan(embedding.values).any()
    if embedding.in_order and not embedding.is_padded and not has_gaps:
        return variable
    if observed:
        return SeenRV.of(variable, embedding)[0]
    return View()(pt.specify_shape(embedding.outward(variable), source.shape), variable)


def _on_plane(
    field: Field, source: xr.DataArray, data: Observations, observed: bool, **kwargs: Any
) -> Any:
    embedding = Embedding(source, data, padding_rules.station_domain(data), 0)
    level, rest, blank = means.on_cells(field.mean, embedding, None)
    if not isinstance(field.neighbours, Neighbourhood):  # which comes with data that `fit` has seen
        with naming(argument := "observed" if observed else "like"):
            _screen(data, argument, observed, is_flat=rest is None and not field.static)
    mean = level if rest is None else level + rest
    return plane_building.build(field, mean, replace(embedding, blank=blank), observed, **kwargs)


def _screen(data: Observations, argument: str, observed: bool, is_flat: bool) -> None:
    """Warn as `fit` does. Only a mean that ``is_flat`` surely leaves a standing pattern in."""
    messages = [*screening.of_layout(data)]
    if observed:
        messages += screening.of_frames(data, (lambda: data.values) if is_flat else None)
    for message in messages:
        warn(f"{argument}: {message}")


def _read(field: Field, like: Any, argument: str) -> tuple[Field, xr.DataArray, Observations]:
    """Read the data, and return the field with the steps that it gives."""
    labelled = isinstance(like, xr.DataArray | xr.Dataset) or hasattr(like, "columns")
    with naming(argument):
        source, data = read(like if labelled else _by_position(field, like))
        if argument == "observed" and data.labels.rows:
            data = screening.counted_once(data, may_tie=False)
            source = data.source
    if labelled:
        if not (np.isscalar(field.dt) and field.dt == 1):
            raise ValueError(f"dt follows from the times of {argument}. Drop it, or pass .values.")
        field = replace(field, dt=np.diff(data.steps).round(12) if len(data.steps) > 1 else 1)
        if field.spacing is not None:
            spacing = building.check_spacing(field.spacing, source.shape)
            if not data.on_grid or not np.allclose(spacing, data.spacing, 1e-6, 0):
                raise ValueError(
                    f"spacing is {spacing}, but it follows from the coordinates of {argument}. "
                    "Drop it, and call natural_parameters without shape=."
                )
    if field.spacing is None:
        check_unit(field, data.length_unit)
    return field, source, data


def _by_position(field: Field, values: Any) -> xr.DataArray:
    shape, times = np.shape(values), None
    spacing = None if field.spacing is None else building.check_spacing(field.spacing, shape)
    if len(shape) >= 3:
        dt = at_start(building.per_step("dt", field.dt, shape[-3], shape[:-3]))
        if dt is not None and dt.ndim == 1 and (dt > 0).all():
            times = np.cumsum([0, *np.broadcast_to(dt, shape[-3] - 1)])
    return unlabelled(values, spacing, times)


def check_unit(field: Field, unit: str) -> None:
    """Refuse default parameters that were found in another unit of length than the field's."""
    if others := length_units(list(field.process.named.values())) - {unit}:
        raise ValueError(
            f"The parameters are in the length unit {others.pop()!r}, but the field's is {unit!r}. "
            "Give it the data that default_parameters had, labels and all, as observed= or like=."
        )


def _domain(data: Observations, padding: Any, typical: means.Typical, field: Field) -> Domain:
    if not (isinstance(padding, str) and padding == "auto"):
        check_padding(padding)
        domain = padding_rules.first_domain(data, float(padding))
    elif typical is None:
        domain = padding_rules.first_domain(data, 0.5)
    else:
        unpadded = padding_rules.first_domain(data, padding)
        domain = padding_rules.auto_padded(*typical, data, unpadded)
    if data.on_grid:
        shape = (len(data.steps), *domain.shape)
        advice = "Use less padding, fewer times, or a coarser grid."
        memory.require(8.0 * 20 * np.prod(shape, dtype=float), f"A field of {shape} cells", advice)
    return domain


def _station_basis(field: Field, embedding: Embedding) -> Basis:
    n_modes = field.n_modes or padding_rules.auto_modes(embedding.data, embedding.domain)
    return basis_of(embedding.domain, n_modes).reduced


def _latent_at_stations(field: Field, rest: Any, embedding: Embedding, **kwargs: Any) -> Any:
    """Sample the field on the coarsest grid that holds its modes, and sum those at the stations."""
    fine = _station_basis(field, embedding)
    ny, nx = (2 * int(np.abs(cycles).max()) + 1 for cycles in (fine.j, fine.i))
    dy, dx = (np.multiply(fine.shape, fine.spacing) / (ny, nx)).tolist()
    basis = make_basis((ny, nx), (dy, dx), fine.size).reduced
    whole = (*embedding.values.shape[:-1], ny, nx)
    on_grid = replace(field, tau2=0, mean=field.mean[..., None])
    variable = on_grid.variable(basis, whole, None, embedding, **kwargs)
    coefs = variable.owner.op.layout.analyse(variable)
    values = coefs @ np.ascontiguousarray(basis.at(*embedding.offsets).T)
    return _viewed(variable, values, rest, field.tau2, embedding)


def _on_grid(field: Field, embedding: Embedding, **kwargs: Any) -> Any:
    domain = embedding.domain
    basis = field.grid_basis(domain.shape, domain.spacing)
    return field.variable(basis, embedding.values.shape, None, embedding, **kwargs)


def _observed_in_flow(
    field: Field, mean: Any, embedding: Embedding, typical: means.Typical, **kwargs: Any
) -> Any:
    """Move the mean into the flow's frame, as the data is. It is also given as it is on the map."""
    level, rest, _ = means.on_cells(field.mean, embedding, typical)
    moved = replace(field, mean=level if rest is None else level + rest)
    variable = _on_grid(moved, embedding, **kwargs)
    return SeenRV.of(variable, embedding, Inputs(*variable.owner.inputs[2:]).mean, mean)[0]


def _latent_in_flow(field: Field, rest: Any, embedding: Embedding, **kwargs: Any) -> Any:
    """Sample the field in the flow's frame, where the map takes more room, and read it back."""
    lagrangian, domain = embedding.lagrangian, embedding.domain
    assert lagrangian is not None
    needed, have = lagrangian.overhang * domain.spacing, padding_rules.padding_of(domain)
    if embedding.padding == "auto":
        embedding = replace(
            embedding, domain=padded_by(domain, np.nan_to_num(have, posinf=0) + needed)
        )
    elif (needed > have + domain.spacing).any():
        message = "The flow wraps the map round its padding. Use more, or padding='auto'."
        warnings.warn(message, padding_rules.DomainWarning, stacklevel=6)
    variable = _on_grid(replace(field, tau2=0), embedding, **kwargs)
    values = onto_map(variable, lagrangian, embedding.domain.shape)
    return _viewed(variable, values, rest, field.tau2, embedding)


def _viewed(variable: Any, values: Any, rest: Any, tau2: Any, embedding: Embedding) -> Any:
    """Add the rest of the mean, and noise, to a latent field's values at the data's places."""
    rest = pt.zeros((1,) * embedding.rank) if rest is None else rest
    tau2, noise = building.check_batch("tau2", tau2, embedding.batch), []
    if not is_zero(tau2):
        noise = [pm.Normal.dist(shape=embedding.crop(embedding.values).shape)]
        values = values + pt.shape_padright(pt.sqrt(tau2), embedding.rank) * noise[0]
    seen = pt.specify_shape(embedding.outward(values + rest), embedding.source.shape)
    return View()(seen, variable, rest, tau2, *noise)


def register(name: str, variable: Any, observed: Any, labelled: bool, **options: Any) -> Any:
    """Add what `build` returned to the enclosing model. Return the field on the user's cells."""
    model, node = pm.modelcontext(None), variable.owner
    field = node.inputs[1] if isinstance(node.op, View) else variable
    embedding = getattr(field.owner.op, "placement", None) or field.owner.op.layout.embedding
    dims = _add_dims(model, name, embedding.source, options.pop("dims", None), labelled)
    if isinstance(node.op, View):
        model.register_rv(field, f"{name}_padded", **options)
        for noise in node.inputs[4:]:
            model.register_rv(noise, f"{name}_noise")
        return pm.Deterministic(name, variable, dims=dims)
    if observed is not None and not hasattr(observed, "owner"):
        observed = pt.as_tensor(embedding.source.values)  # as a tensor, PyMC leaves its NaN alone
    if observed is not None and observed.ndim != variable.ndim:
        raise ValueError(f"observed must have shape {embedding.source.shape}.")
    model.register_rv(variable, name, observed=observed, dims=dims, **options)
    if (gaps := gaps_of(variable)) is None:
        return variable
    model.register_rv(gaps.free, f"{name}_unobserved", default_transform=None)
    leave_out_of_trace(model.root, is_hidden)
    if not embedding.source.isnull().any():
        return variable
    whole = as_seen(embedding, gaps.cells(variable, gaps.free), *node.inputs[1:])
    return (
        pt.where(embedding.source.isnull().values, whole, variable)
        if embedding.lagrangian
        else whole
    )


def _add_dims(model: Any, name: str, source: xr.DataArray, dims: Any, labelled: bool) -> Any:
    """Give the model the data's coordinates, or check those that it has. Return their names."""
    if dims is None and not labelled:
        return None
    if dims is None:
        taken = {name, *model.root.named_vars}
        dims = tuple(f"{name}_{dim}" if dim in taken else str(dim) for dim in source.dims)
    if len(dims := convert_dims(dims)) != source.ndim:
        raise ValueError(f"dims must name the data's {source.ndim} dimensions, {source.dims}.")
    for dim, own, size in zip(dims, source.dims, source.shape, strict=True):
        labels = source[own].values if labelled else np.arange(size)
        if dim not in model.coords:
            model.add_coord(dim, labels)
            continue
        known = model.coords[dim]
        comparable = known is not None and labelled and own in source.indexes
        if int(evaluate(model.dim_lengths[dim])) != size or (
            comparable and not _same(source.indexes[own], known)
        ):
            raise ValueError(
                f"The model's coordinate {dim!r} differs from that of the data in {name!r}. Leave "
                "it out of coords=, or give this field other names with dims=."
            )
    return dims


def _same(index: Any, labels: tuple) -> bool:
    return np.array_equal(positions(index, pd.Index(labels).to_numpy()), np.arange(len(index)))
