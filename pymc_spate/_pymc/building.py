"""Check a distribution's arguments while the model is built, and turn them into `Inputs`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import convert_shape, convert_size
from pytensor.graph.basic import Constant

from .._core.basis import Basis, default_spacing
from .._core.jit import Indices
from .._core.spectrum import PARAMETERS, step_rows
from .._data.labels import find_labels
from .._ops.spectral import Matern
from .layout import evaluate, require_double_precision

# Given a basis, the decay rate, rotation and forcing variance of its modes.
Modes = Callable[[Basis], tuple[Any, Any, Any]]


def as_float(value: Any) -> Any:
    """Return a float64 tensor; a constant if the value is plain numbers."""
    require_double_precision()
    if isinstance(value, pt.TensorVariable) or hasattr(value, "owner"):
        return pt.as_tensor(value).astype("float64")
    if isinstance(value, list | tuple) and any(hasattr(x, "owner") for x in value):
        return pt.stack(value).astype("float64")
    return pt.as_tensor(np.asarray(value, dtype=np.float64))


def shape_of(tensor: Any) -> tuple[int, ...]:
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
    return lengths


def check_spacing(spacing: Any, shape: tuple[int, ...]) -> tuple[float, float]:
    """Return ``(dy, dx)``."""
    if spacing is None:
        return default_spacing(shape)
    try:
        dy, dx = np.broadcast_to(np.asarray(spacing, dtype=float), (2,))
    except (TypeError, ValueError):
        dy = dx = np.nan
    if not (0 < dy < np.inf and 0 < dx < np.inf):
        raise ValueError(
            f"spacing must be two positive numbers (dy, dx), not {spacing!r}. Flip an axis that "
            "descends."
        )
    return float(dy), float(dx)


def check_observed(observed: Any) -> None:
    """Refuse infinities, and labelled data whose order would be misread."""
    if observed is None or hasattr(observed, "owner"):
        return
    if np.isinf(np.ma.filled(np.ma.asarray(observed, dtype=float), 0.0)).any():
        raise ValueError("observed contains infinities. Mark missing values with NaN.")
    _check_order("observed", observed)


def _check_order(name: str, value: Any) -> None:
    if not isinstance(value, xr.DataArray):
        return
    try:
        labels = find_labels(value)
    except ValueError:
        return
    order = (labels.time, *labels.space)
    axes = [value.indexes[dim] for dim in order if dim in value.indexes and dim != labels.station]
    if value.dims != order or not all(axis.is_monotonic_increasing for axis in axes):
        raise ValueError(
            f"{name} must be ordered {order} with ascending coordinates. Use .transpose() and "
            ".sortby(), or for a grid Domain.from_grid(data).pad(data)."
        )


def check_batch(name: str, value: Any, batch: tuple[int, ...]) -> Any:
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


def _with_static(tensor: Any, shape: tuple[int, ...], rank: int) -> Any:
    """Give the last ``rank`` axes their static lengths, so that those of length one broadcast."""
    wanted = (*tensor.type.shape[: len(shape) - rank], *shape[len(shape) - rank :])
    return tensor if wanted == tensor.type.shape else pt.specify_shape(tensor, wanted)


def per_step(name: str, value: Any, n_times: int, batch: tuple[int, ...]) -> Any:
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
        return _with_static(tensor, shape, 1)
    if over_batch:
        return tensor[..., None]
    raise ValueError(
        f"{name} has shape {shape}, but must be a scalar or have one value per step on its last "
        f"axis: {n_times - 1} for {n_times} times."
    )


def check_mean(mean: Any, shape: tuple[int, ...], rank: int) -> Any:
    """Return a mean with at least the field's rank."""
    _check_order("mean", mean)
    tensor = as_float(mean)
    own = shape_of(tensor)
    if not _broadcasts(own, shape):
        raise ValueError(
            f"mean has shape {own}, which does not broadcast to the field's {shape}. A mean that "
            f"varies in time alone needs trailing axes: mean[:{', None' * (rank - 1)}]."
        )
    if isinstance(tensor, Constant) and rank == 3 and not np.isfinite(tensor.data).all():
        raise ValueError("mean must be finite everywhere. Fill the gaps of its covariates.")
    return pt.atleast_Nd(_with_static(tensor, own, min(rank, len(own))), n=rank)


def check_hint(noise_hint: Any, batch: tuple[int, ...]) -> Any:
    """Return the transform's noise variance."""
    hint = check_batch("noise_hint", 1.0 if noise_hint is None else noise_hint, batch)
    if isinstance(hint, Constant) and not (hint.data > 0).all():
        raise ValueError(f"noise_hint must be a positive variance, not {noise_hint!r}.")
    return hint


def steps(dt: Any, rotation: Any, n_times: int) -> tuple[Any, Indices]:
    """Return the lengths of the distinct steps, and which of them leads into each time."""
    varying = rotation.type.shape[-2] != 1
    if isinstance(dt, Constant) and dt.ndim == 1 and len(dt.data) > 1 and not varying:
        lengths, rows = step_rows(dt.data)
        return pt.as_tensor(lengths), rows
    if varying and dt.type.shape[-1] == 1:
        dt = dt * np.ones(n_times - 1)
    return dt, np.minimum(np.arange(n_times), dt.type.shape[-1])


def advection_diffusion(
    params: tuple[Any, ...], nu: Any, n_times: int, batch: tuple[int, ...]
) -> Modes:
    """Return the modes of the SPDE, from the first eight of `PARAMETERS`."""
    named = list(zip(PARAMETERS, params, strict=False))
    scalars = [check_batch(name, value, batch) for name, value in named[:6]]
    theta = pt.stack(pt.broadcast_arrays(*scalars) if batch else scalars, axis=-1)
    nu = check_batch("nu", nu, batch)
    mu_x, mu_y = (per_step(name, value, n_times, batch) for name, value in named[6:])

    def modes(basis: Basis) -> tuple[Any, Any, Any]:
        rate, forcing = Matern(basis.n_cells).apply(theta, nu, basis.waves)
        return rate, mu_x[..., None] * basis.waves[0] + mu_y[..., None] * basis.waves[1], forcing

    return modes


def own_spectrum(spectrum: Callable[..., Any], n_times: int) -> Modes:
    """Return the modes that a user's function of ``(kx, ky)`` gives."""

    def modes(basis: Basis) -> tuple[Any, Any, Any]:
        result = spectrum(*basis.waves[:2].copy()) if callable(spectrum) else ()
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise TypeError(
                "spectrum must be a function of (kx, ky) that returns (decay, rotation, variance)."
            )
        tensors, ones = [], np.ones(len(basis.i))
        for name, value in zip(("decay", "rotation", "variance"), result, strict=True):
            tensor, rank = as_float(value), 2 if name == "rotation" else 1
            shape = (1,) * (rank - tensor.ndim) + shape_of(tensor)
            if shape[-1] not in (1, len(ones)) or (rank == 2 and shape[-2] not in (1, n_times - 1)):
                raise ValueError(
                    f"spectrum gave a {name} of shape {shape}. Its last axis must run over the "
                    f"{len(ones)} modes; a rotation may have one over the {n_times - 1} steps "
                    "before that."
                )
            tensors.append(_with_static(pt.atleast_Nd(tensor, n=rank), shape, rank) * ones)
        return tensors[0], tensors[1], tensors[2] * basis.kept

    return modes
