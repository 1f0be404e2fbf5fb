"""Add a field on labelled or padded data to the enclosing model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import convert_dims
from pytensor.tensor import TensorVariable

from .._data.embedding import matched
from .._data.matching import positions
from .._versions import leave_out_of_trace
from .layout import evaluate
from .views import SeenRV, View, as_seen, gaps_of, is_hidden

# The arguments of a distribution that are for the model, and not for the variable.
FOR_THE_MODEL = ("dims", "initval", "total_size", "transform", "default_transform")


def observed_like(observed: Any, like: Any) -> Any:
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


def register(
    name: str, variable: TensorVariable, observed: Any, has_labels: bool, **options: Any
) -> TensorVariable:
    """Add what `labelled.build` returned. Return the field on the user's cells."""
    model, node = pm.modelcontext(None), variable.owner
    field = node.inputs[1] if isinstance(node.op, View) else variable
    op = field.owner.op
    embedding = op.embedding if isinstance(op, SeenRV) else op.layout.embedding
    dims = _add_dims(model, name, embedding.source, options.pop("dims", None), has_labels)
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
    is_gap = embedding.source.isnull().values
    if not is_gap.any():
        return variable
    whole = as_seen(embedding, gaps.cells(variable, gaps.free), *node.inputs[1:])
    return pt.where(is_gap, whole, variable) if embedding.lagrangian else whole


def _add_dims(
    model: pm.Model, name: str, source: xr.DataArray, dims: Sequence[str] | None, has_labels: bool
) -> Sequence[str] | None:
    """Give the model the data's coordinates, or check those that it has. Return their names."""
    if dims is None and not has_labels:
        return None
    if dims is None:
        taken = {name, *model.root.named_vars}
        dims = tuple(f"{name}_{dim}" if dim in taken else str(dim) for dim in source.dims)
    names = convert_dims(dims)
    if len(names) != source.ndim:
        raise ValueError(f"dims must name the data's {source.ndim} dimensions, {source.dims}.")
    for dim, data_dim, size in zip(names, source.dims, source.shape, strict=True):
        if dim not in model.coords:
            model.add_coord(dim, source[data_dim].values if has_labels else np.arange(size))
            continue
        known = model.coords[dim]
        is_same = int(evaluate(model.dim_lengths[dim])) == size
        if is_same and known is not None and has_labels and data_dim in source.indexes:
            found = positions(source.indexes[data_dim], pd.Index(known).to_numpy())
            is_same = np.array_equal(found, np.arange(size))
        if not is_same:
            raise ValueError(
                f"The model's coordinate {dim!r} differs from that of the data in {name!r}. Leave "
                "it out of coords=, or give this field other names with dims=."
            )
    return names
