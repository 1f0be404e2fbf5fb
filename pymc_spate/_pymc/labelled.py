"""Build a field on labelled or padded data, outside any model."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorLike, TensorVariable

from .._core import memory
from .._core.arguments import check_spacing
from .._core.basis import make_basis
from .._data import padding, screening
from .._data.domain import Domain, check_padding, grid_domain, padded_by
from .._data.embedding import Embedding, naming, read, unlabelled
from .._data.notices import warn
from .._data.observations import Observations
from .._data.winds import is_constant
from .._solvers import SOLVERS, Field
from .._solvers.low_rank import LowRankSolver
from . import building, means, velocity
from .arguments import FieldArguments
from .lagrangian import onto_map
from .layout import Inputs, is_zero
from .on_solver import kalman_variable, spectral_solver, vecchia_solver, vecchia_variable
from .views import SeenRV, View


def build(
    arguments: FieldArguments, like: object, is_observed: bool, **kwargs: Any
) -> TensorVariable:
    """Return the variable on the cells of some data, in that data's order."""
    argument = "observed" if is_observed else "like"
    arguments, source, data = _read(arguments, like, argument)
    shape, size = kwargs.pop("shape", None), kwargs.pop("size", None)
    stated = None if shape is None else building.stated_shape({"shape": shape}, ("time",))
    if stated not in (None, source.shape) or size is not None:
        raise ValueError(f"{argument} has shape {source.shape}. Drop shape= and size=.")
    if is_observed and source.isnull().all():
        raise ValueError("observed is all NaN. Check your selection, or pass it as like=.")
    is_automatic = isinstance(arguments.padding, str) and arguments.padding == "auto"
    if arguments.padding is not None and not is_automatic:
        check_padding(arguments.padding)

    frame = None
    if not is_constant(arguments.drift):
        arguments, frame = velocity.settled(arguments, source, data, is_observed)
    field = arguments.field_at(data, is_observed, has_replicates=source.ndim > data.source.ndim)
    typical = None if field.solver == "vecchia" else arguments.process.typical(arguments.tau2)
    embedding = Embedding(source, data, _domain(field, data, typical), field.padding)
    if frame is None:
        level, rest, blank = means.on_cells(arguments.mean, embedding, typical)
    else:
        on_map = replace(embedding, domain=grid_domain(data))
        level, rest, blank = means.on_cells(arguments.mean, on_map, None)
    embedding = replace(embedding, blank=blank, lagrangian=frame)
    with naming(argument):
        _screen(data, argument, is_observed, is_flat=rest is None and not arguments.static)

    mean = level if rest is None else level + rest
    if field.solver == "vecchia":
        solver = vecchia_solver(arguments, field, embedding, is_observed)
        return vecchia_variable(arguments, solver, embedding, mean, **kwargs)
    if frame is not None and is_observed:
        return _observed_in_frame(arguments, field, embedding, mean, typical, **kwargs)
    if not is_observed and (frame is not None or not data.on_grid):
        latent = _latent_at_stations if frame is None else _latent_in_frame
        return latent(replace(arguments, mean=level), field, embedding, rest, **kwargs)
    return _on_data_cells(replace(arguments, mean=mean), field, embedding, is_observed, **kwargs)


def _read(
    arguments: FieldArguments, like: Any, argument: str
) -> tuple[FieldArguments, xr.DataArray, Observations]:
    """Read the data, and return the arguments with the steps that its times give."""
    has_labels = isinstance(like, xr.DataArray | xr.Dataset) or hasattr(like, "columns")
    if not has_labels:
        shape = np.shape(like)
        spacing = None if arguments.spacing is None else check_spacing(arguments.spacing, shape)
        with naming(argument):
            like = unlabelled(like, spacing, arguments.times(shape, 3) if len(shape) >= 3 else None)
    with naming(argument):
        source, data = read(like)
        if argument == "observed" and data.labels.rows:
            data = screening.counted_once(data, may_tie=False)
            source = data.source
    if has_labels:
        if not (np.isscalar(arguments.dt) and arguments.dt == 1):
            raise ValueError(f"dt follows from the times of {argument}. Drop it, or pass .values.")
        arguments = replace(arguments, dt=data.lengths(data.steps) if len(data.steps) > 1 else 1)
        if arguments.spacing is not None:
            spacing = check_spacing(arguments.spacing, source.shape)
            if not data.on_grid or not np.allclose(spacing, data.spacing, 1e-6, 0):
                raise ValueError(
                    f"spacing is {spacing}, but it follows from the coordinates of {argument}. "
                    "Drop it, or pass .values."
                )
    arguments.check_unit(data.length_unit)
    return arguments, source, data


def _screen(data: Observations, argument: str, is_observed: bool, is_flat: bool) -> None:
    """Warn as `fit` does. Only a mean that ``is_flat`` surely leaves a static pattern in."""
    messages = [*screening.of_layout(data)]
    if is_observed:
        messages += screening.of_frames(data, (lambda: data.values) if is_flat else None)
    for message in messages:
        warn(f"{argument}: {message}")


def _domain(field: Field, data: Observations, typical: means.Typical) -> Domain:
    """Return the domain. Automatic padding follows the ``typical`` parameters, or is a half."""
    if field.padding == "auto" and typical is None:
        field = replace(field, padding=0.5)
    domain = SOLVERS[field.solver].first_domain(field, data)
    if field.padding == "auto" and typical is not None:
        domain = padding.auto_padded(*typical, data, domain)
    if data.on_grid:
        shape = (len(data.steps), *domain.shape)
        advice = "Use less padding, fewer times, or a coarser grid."
        memory.require(8.0 * 20 * np.prod(shape, dtype=float), f"A field of {shape} cells", advice)
    return domain


def _low_rank_solver(field: Field, embedding: Embedding) -> LowRankSolver:
    data, domain = embedding.data, embedding.domain
    field = replace(field, n_modes=field.n_modes or padding.auto_modes(data, domain))
    return LowRankSolver(field, data, domain, field.names, field.n_modes)


def _on_grid(
    arguments: FieldArguments, field: Field, embedding: Embedding, **kwargs: Any
) -> TensorVariable:
    solver = spectral_solver(arguments, field, embedding.moved, embedding.domain)
    return kalman_variable(arguments, solver, embedding, embedding.values.shape, **kwargs)


def _on_data_cells(
    arguments: FieldArguments, field: Field, embedding: Embedding, is_observed: bool, **kwargs: Any
) -> TensorVariable:
    """Return a field whose cells are the data's, in working order and with any padding."""
    data = embedding.data
    if data.on_grid:
        variable = _on_grid(arguments, field, embedding, **kwargs)
    else:
        solver = _low_rank_solver(field, embedding)
        solver.check_memory(False, 0)
        variable = kalman_variable(arguments, solver, embedding, embedding.values.shape, **kwargs)
    has_gaps = is_observed and data.on_grid and np.isnan(embedding.values).any()
    if embedding.in_order and not embedding.is_padded and not has_gaps:
        return variable
    if is_observed:
        return SeenRV.of(variable, embedding)[0]
    return View()(pt.specify_shape(embedding.outward(variable), embedding.source.shape), variable)


def _latent_at_stations(
    arguments: FieldArguments,
    field: Field,
    embedding: Embedding,
    rest: TensorVariable | None,
    **kwargs: Any,
) -> TensorVariable:
    """Sample the field on the coarsest grid that holds its modes, and sum those at the stations."""
    low_rank = _low_rank_solver(field, embedding)
    fine = low_rank.basis
    ny, nx = (2 * int(np.abs(cycles).max()) + 1 for cycles in (fine.j, fine.i))
    dy, dx = (np.multiply(fine.shape, fine.spacing) / (ny, nx)).tolist()
    basis = make_basis((ny, nx), (dy, dx), fine.size).reduced

    on_grid = replace(arguments, tau2=0, mean=arguments.mean[..., None])
    solver = spectral_solver(on_grid, low_rank.field, embedding.data, embedding.domain, basis)
    shape = (*embedding.values.shape[:-1], ny, nx)
    variable = kalman_variable(on_grid, solver, embedding, shape, **kwargs)
    assert solver.positions is not None
    functions = np.ascontiguousarray(basis.at(*solver.positions).T)
    values = variable.owner.op.layout.analyse(variable) @ functions
    return _viewed(variable, values, rest, arguments.tau2, embedding)


def _observed_in_frame(
    arguments: FieldArguments,
    field: Field,
    embedding: Embedding,
    mean_on_map: TensorVariable,
    typical: means.Typical,
    **kwargs: Any,
) -> TensorVariable:
    """Move the mean into the Lagrangian frame, as the data is."""
    level, rest, _ = means.on_cells(arguments.mean, embedding, typical)
    moved = replace(arguments, mean=level if rest is None else level + rest)
    variable = _on_grid(moved, field, embedding, **kwargs)
    return SeenRV.of(variable, embedding, Inputs.of(variable).mean, mean_on_map)[0]


def _latent_in_frame(
    arguments: FieldArguments,
    field: Field,
    embedding: Embedding,
    rest: TensorVariable | None,
    **kwargs: Any,
) -> TensorVariable:
    """Sample the field in the Lagrangian frame, where the map takes more room, and read it back."""
    frame, domain = embedding.lagrangian, embedding.domain
    assert frame is not None
    needed, have = frame.overhang * domain.spacing, padding.padding_of(domain)
    if embedding.padding == "auto":
        wider = padded_by(domain, np.nan_to_num(have, posinf=0) + needed)
        embedding = replace(embedding, domain=wider)
    elif (needed > have + domain.spacing).any():
        message = "The drift wraps the map round its padding. Use more, or padding='auto'."
        warnings.warn(message, padding.DomainWarning, stacklevel=6)
    variable = _on_grid(replace(arguments, tau2=0), field, embedding, **kwargs)
    values = onto_map(variable, frame, embedding.domain.shape)
    return _viewed(variable, values, rest, arguments.tau2, embedding)


def _viewed(
    variable: TensorVariable,
    values: TensorVariable,
    rest: TensorVariable | None,
    tau2: TensorLike,
    embedding: Embedding,
) -> TensorVariable:
    """Add the rest of the mean, and the nugget, to a latent field's values at the data's places."""
    rest = pt.zeros((1,) * embedding.rank) if rest is None else rest
    tau2 = building.check_batch("tau2", tau2, embedding.batch)
    noise = []
    if not is_zero(tau2):
        noise = [pm.Normal.dist(shape=embedding.crop(embedding.values).shape)]
        values = values + pt.shape_padright(pt.sqrt(tau2), embedding.rank) * noise[0]
    seen = pt.specify_shape(embedding.outward(values + rest), embedding.source.shape)
    return View()(seen, variable, rest, tau2, *noise)
