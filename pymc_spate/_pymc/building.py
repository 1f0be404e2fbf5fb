"""Check a distribution's arguments while the model is built."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import convert_shape, convert_size
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable

from .._core import limits
from .._core.arguments import check_order
from .._core.jit import Array, Indices
from .._core.spectrum import step_rows
from .._data.labels import find_labels
from .._data.packing import unpacked
from .._data.screening import check_codes
from .layout import evaluate, require_double_precision
from .starts import random_in


def as_float(value: TensorLike) -> TensorVariable:
    """Return a float64 tensor; a constant if the value is plain numbers."""
    require_double_precision()
    if isinstance(value, pt.TensorVariable) or hasattr(value, "owner"):
        return pt.as_tensor(value).astype("float64")
    if isinstance(value, list | tuple) and any(hasattr(x, "owner") for x in value):
        return pt.stack(value).astype("float64")
    if isinstance(value, xr.DataArray):
        value = unpacked(value, str(value.name or "A DataArray"))
    return pt.as_tensor(np.asarray(value, dtype=np.float64))


def shape_of(tensor: TensorVariable) -> tuple[int, ...]:
    """Return a tensor's shape now, evaluating it if it is not static."""
    static = tensor.type.shape
    return static if None not in static else tuple(map(int, evaluate(tensor.shape)))


def stated_shape(kwargs: dict[str, Any], core: tuple[str, ...]) -> tuple[int, ...]:
    """Return the whole shape that ``shape``, ``dims`` or ``observed`` gave."""
    shape = convert_shape(kwargs.get("shape"))
    if shape is None:
        size = "size= sets batch dimensions only. " if convert_size(kwargs.get("size")) else ""
        raise ValueError(
            f"The field has no stated size. {size}Give shape=({', '.join(core)}), dims= with "
            "coordinates in the model, or observed=."
        )
    lengths = tuple(int(n if np.isscalar(n) else evaluate(n)) for n in tuple(shape))  # type: ignore[arg-type]
    if len(lengths) < len(core) or min(lengths) < 1:
        raise ValueError(
            f"shape, dims or observed must end in ({', '.join(core)}), but the shape is {lengths}."
        )
    limits.check_values("The field", lengths, "Use a smaller shape.")
    return lengths


def read_observed(observed: object) -> object:
    """Check values that are read by position: for infinities, fill codes and their order."""
    if observed is None or hasattr(observed, "owner"):
        return observed
    _check_order("observed", observed)
    if isinstance(observed, xr.DataArray):  # beside the positions that SPDEStations is given
        observed = unpacked(observed, "observed")
    values: Array = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    if np.isinf(values).any():
        raise ValueError("observed contains infinities. Mark missing values with NaN.")
    if values.size:
        check_codes(
            observed if isinstance(observed, xr.DataArray) else xr.DataArray(values), "observed"
        )
    return observed


def is_ordered(data: xr.DataArray) -> bool:
    """Say whether reading data by position would agree with any labels that it has."""
    try:
        labels = find_labels(data)
    except ValueError:
        return True
    order = (labels.time, *labels.space)
    names = (labels.time, *labels.places)
    axes = [
        data[name].to_index() for name in names if name in data.coords and name != labels.station
    ]
    return data.dims == order and all(axis.is_monotonic_increasing for axis in axes)


def _check_order(name: str, value: object) -> None:
    if isinstance(value, xr.DataArray) and not is_ordered(value):
        raise ValueError(
            f"{name} must be ordered by time and then space, with y before x and ascending "
            "coordinates. Use .transpose() and .sortby(), or give SPDEAdvectionDiffusion labelled "
            "data as observed= or like=."
        )


def order_of_field(order: object, has_inertia: bool, init: str, on_grid: bool) -> int:
    """Return the order of the dynamics. If none is stated, ``inertia`` implies the second."""
    if has_inertia and not on_grid:
        raise ValueError("inertia and order=2 need a grid. At stations and rows, drop them.")
    implied = 2 if has_inertia else 1
    order = check_order(implied if order is None else order, init, on_grid)
    if has_inertia and order == 1:
        raise ValueError("inertia is a parameter of order=2. Drop it, or drop order=1.")
    return order


def check_batch(name: str, value: TensorLike, batch: tuple[int, ...]) -> TensorVariable:
    """Return a parameter that has one value per field."""
    tensor = as_float(value)
    if not _broadcasts(shape_of(tensor), batch):
        raise ValueError(
            f"{name} has shape {shape_of(tensor)}, but must be a scalar or match the batch shape "
            f"{batch}. Only dt, mu_x and mu_y can vary in time."
        )
    return tensor


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(n in (1, m) for n, m in pairs)


def with_static(
    name: str, tensor: TensorVariable, shape: tuple[int, ...], rank: int
) -> TensorVariable:
    """Hold the last ``rank`` axes to their lengths. Those of length one can then broadcast."""
    first = len(shape) - rank
    wanted = (*tensor.type.shape[:first], *shape[first:])
    if wanted == tensor.type.shape:
        return tensor
    if any(isinstance(x, SharedVariable) for x in graph_inputs([tensor], random_in([tensor]))):
        message = (
            f"{name} no longer has the shape {shape} that the field was built for. pm.set_data "
            "can change values only: for other times or places, use ps.predict."
        )
        same = pt.eq(tensor.shape[first:], shape[first:]).all()
        tensor = CheckAndRaise(ValueError, message)(tensor, same)
    return pt.specify_shape(tensor, wanted)


def per_step(name: str, value: TensorLike, n_times: int, batch: tuple[int, ...]) -> TensorVariable:
    """Return a parameter whose last axis runs over the steps, or has length one."""
    tensor = as_float(value)
    shape = shape_of(tensor)
    over_steps = len(shape) > 0 and shape[-1] in (1, n_times - 1) and _broadcasts(shape[:-1], batch)
    over_batch = _broadcasts(shape, batch)
    if over_steps and over_batch and shape[-1] > 1:
        raise ValueError(
            f"{name} has shape {shape}, which could be one value per field or one per step. Write "
            f"{name}[..., None] for the first, or {name}[None, :] for the second."
        )
    if over_steps and shape[-1] > 0:
        return with_static(name, tensor, shape, 1)
    if over_batch:
        return tensor[..., None]
    raise ValueError(
        f"{name} has shape {shape}, but must be a scalar or have one value per step on its last "
        f"axis: {n_times - 1} for {n_times} times."
    )


def check_mean(mean: TensorLike, shape: tuple[int, ...], rank: int) -> TensorVariable:
    """Return a mean that is read by position, with at least the field's rank."""
    _check_order("mean", mean)
    tensor = as_float(mean)
    if isinstance(tensor, Constant) and rank == 3 and not np.isfinite(tensor.data).all():
        raise ValueError("mean must be finite everywhere. Fill the gaps of its covariates.")
    return broadcastable_mean(tensor, shape, rank)


def broadcastable_mean(mean: TensorLike, shape: tuple[int, ...], rank: int) -> TensorVariable:
    """Return a mean that broadcasts to a shape, with at least the field's rank."""
    tensor = as_float(mean)
    given = shape_of(tensor)
    if not _broadcasts(given, shape):
        raise ValueError(
            f"mean has shape {given}, which does not broadcast to the field's {shape}. A mean that "
            f"varies in time alone needs trailing axes: mean[:{', None' * (rank - 1)}]."
        )
    return pt.atleast_Nd(with_static("mean", tensor, given, min(rank, len(given))), n=rank)


def check_hint(noise_hint: TensorLike | None, batch: tuple[int, ...]) -> TensorVariable:
    """Return the transform's noise variance."""
    hint = check_batch("noise_hint", 1.0 if noise_hint is None else noise_hint, batch)
    if isinstance(hint, Constant) and not (hint.data > 0).all():
        raise ValueError(f"noise_hint must be a positive variance, not {noise_hint!r}.")
    return hint


def steps(
    dt: TensorVariable, rotation: TensorVariable, n_times: int
) -> tuple[TensorVariable, Indices]:
    """Return the lengths of the distinct steps, and which of them leads into each time."""
    varying = rotation.type.shape[-2] != 1
    if isinstance(dt, Constant) and dt.ndim == 1 and len(dt.data) > 1 and not varying:
        lengths, rows = step_rows(dt.data)
        return pt.as_tensor(lengths), rows
    if varying and dt.type.shape[-1] == 1:
        dt = dt * np.ones(n_times - 1)
    return dt, np.minimum(np.arange(n_times), dt.type.shape[-1])
