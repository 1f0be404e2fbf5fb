"""Move tensors of shape (T, ny, nx) between the map and a Lagrangian frame, both linearly."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._core.jit import Array
from .._core.velocity.resampling import Surface, filled, periodic_filter
from .._data.lagrangian import LagrangianFrame
from .._ops.splines import SplinesAt


def _read(
    frames: TensorVariable, filters: list[Array], positions: Array, shape: tuple[int, ...]
) -> TensorVariable:
    weights = filters[0] @ frames @ np.ascontiguousarray(filters[1].T)
    return SplinesAt().apply(weights, positions).reshape(shape)


def into_frame(values: TensorVariable, lagrangian: LagrangianFrame) -> TensorVariable:
    """Return `LagrangianFrame.inward` of a tensor, with no NaN."""
    seen = lagrangian.seen
    values = pt.broadcast_to(values, seen.shape)
    if not seen.all():
        numbers = np.arange(seen.size).reshape(seen.shape)
        nearest = filled(np.where(seen, numbers, np.nan)).astype(np.int64)
        values = values.ravel()[nearest.ravel()].reshape(seen.shape)
    edges = np.array(seen.shape[1:])[:, None] - 0.5
    positions = (
        lagrangian.paths(lagrangian.velocity_field.to_map).clip(-0.5, edges) + Surface.MARGIN
    )
    return _read(values, [*map(Surface.filter, seen.shape[1:])], positions, seen.shape)


def onto_map(
    cells: TensorVariable, lagrangian: LagrangianFrame, whole: tuple[int, int]
) -> TensorVariable:
    """Read a periodic field, whose frames have the ``whole`` shape, at the map's cells."""
    positions = lagrangian.paths(lagrangian.velocity_field.to_frame)
    return _read(cells, [*map(periodic_filter, whole)], positions, lagrangian.seen.shape)
