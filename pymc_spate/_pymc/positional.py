"""A field that is read by position: a plain array, or a shape. It is labelled here, once."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from .._core import low_rank
from .._core.arguments import check_spacing
from .._data.domain import Domain, grid_domain, locate
from .._data.embedding import Embedding, read, unlabelled
from .._data.observations import arrange
from .._solvers.low_rank import LowRankSolver
from . import building
from .arguments import FieldArguments
from .on_solver import kalman_variable, spectral_solver

Coords = Mapping[str, Sequence[object] | None]  # the labels of each dimension, in their order


def grid_embedding(arguments: FieldArguments, shape: tuple[int, ...]) -> Embedding:
    """Label a periodic grid by its ``spacing`` and ``dt``."""
    spacing = check_spacing(arguments.spacing, shape)
    stated = None if arguments.spacing is None else spacing
    source = unlabelled(np.broadcast_to(0.0, shape), stated, arguments.times(shape, 3))
    data = arrange(source[(0,) * (len(shape) - 3)])
    source = source.assign_coords({dim: data.source[dim] for dim in data.source.dims})
    cells = shape[-2], shape[-1]
    return Embedding(
        source, data, Domain(cells, spacing, cells, (0.0, 0.0)), 0, is_by_position=True
    )


def on_grid(
    arguments: FieldArguments, coords: Coords | None = None, **kwargs: Any
) -> TensorVariable:
    """Return the variable over (time, y, x). Its results take any ``coords`` that suit a grid."""
    shape = building.stated_shape(kwargs, ("time", "y", "x"))
    arguments.check_unit("side")
    embedding = grid_embedding(arguments, shape)
    field = arguments.field_at(embedding.data, is_observed=True, has_replicates=len(shape) > 3)
    solver = spectral_solver(arguments, field, embedding.data, embedding.domain)
    if coords is not None:
        embedding = _with_coords(embedding, coords)
    return kalman_variable(arguments, solver, embedding, shape, **kwargs)


def _with_coords(embedding: Embedding, coords: Coords) -> Embedding:
    known = {dim: list(labels) for dim, labels in coords.items() if labels}
    with suppress(TypeError, ValueError):  # they need not describe a grid
        source, data = read(xr.DataArray(embedding.source.values, known, tuple(coords)))
        if data.on_grid and building.is_ordered(data.source):
            return replace(embedding, source=source, data=data, domain=grid_domain(data))
    return embedding


def at_stations(
    arguments: FieldArguments, x: ArrayLike, y: ArrayLike, domain: Domain, **kwargs: Any
) -> TensorVariable:
    """Return the variable over (time, station), for stations within a domain."""
    shape = building.stated_shape(kwargs, ("time", "station"))
    count = len(locate(domain, x, y)[0])
    if count != shape[-1]:
        raise ValueError(
            f"x and y give {count} stations, but the last axis of the shape {shape} has "
            f"{shape[-1]}. The order is (time, station)."
        )
    times = arguments.times(shape, 2)
    coords: dict[str, Any] = {"time": np.arange(shape[-2]) if times is None else times}
    coords["station"] = np.arange(count)
    names = ("x", "y") if domain.projection is None else ("lon", "lat")
    for name, axis in zip(names, (x, y), strict=True):
        coords[name] = "station", np.array(axis, dtype=float).ravel()
    dims = (*(f"replicate_{i}" for i in range(len(shape) - 2)), "time", "station")
    source = xr.DataArray(np.broadcast_to(0.0, shape), coords, dims)
    data = arrange(source[(0,) * (len(shape) - 2)], domain.projection)

    field = arguments.field_at(data, is_observed=True, has_replicates=len(shape) > 2)
    solver = LowRankSolver(field, data, domain, field.names, field.n_modes)
    low_rank.check_memory(data.seen, solver.size)
    embedding = Embedding(source, data, domain, 0, is_by_position=True)
    return kalman_variable(arguments, solver, embedding, shape, **kwargs)
