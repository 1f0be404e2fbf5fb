"""Settle the flow of a field whose drift varies over the map."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from .._core.arguments import Usual
from .._core.velocity.estimate import estimate
from .._core.velocity.field import VelocityField
from .._data.domain import grid_domain
from .._data.embedding import Embedding
from .._data.lagrangian import LagrangianFrame
from .._data.observations import Observations
from .._data.winds import check_beside_flow, is_constant, read_drift
from . import means
from .building import as_float
from .field import Field
from .layout import terms
from .process import AdvectionDiffusion
from .starts import at_start

Mark = tuple[str, Observations]  # the kind of drift, as from `read_drift`, and the flow on its data


def marked(mu: Any, mark: Mark, is_new: bool) -> Any:
    """Return a drift that knows which flow it was found under. A user's own is left as it is."""
    mu = mu if is_new else as_float(mu).copy()
    mu.tag.flow = mark
    return mu


def _marks(field: Field) -> list[Mark]:
    drifts = (field.process.named.get(name) for name in ("mu_x", "mu_y"))
    behind = ancestors([mu for mu in drifts if hasattr(mu, "owner")])
    return [x.tag.flow for x in behind if hasattr(x.tag, "flow")]


def check(field: Field, like: Any) -> None:
    """Refuse a flow without labels, and parameters of a flow without one."""
    if is_constant(field.drift):
        if _marks(field):
            raise ValueError(
                "mu_x and mu_y are from default_parameters with a drift that varies over the map. "
                "Give the field the same drift=."
            )
    elif not isinstance(like, xr.DataArray | xr.Dataset):
        raise ValueError(
            "drift needs a labelled grid. Give a DataArray as observed= or like=, with no shape=."
        )


def settled(
    field: Field, source: xr.DataArray, data: Observations, observed: bool
) -> tuple[Field, LagrangianFrame]:
    """Return the field as it is in its flow's frame, and that flow."""
    check_single_grid(source.ndim, data)
    kind, velocity_field = read_drift(field.drift, data)
    check_beside_flow(bool(field.static), field.init)
    for mark in _marks(field):
        velocity_field = _shared(mark, kind, velocity_field, data)
    velocity_field = velocity_field or _estimated(field.mean, source, data)
    # A latent field has values in every frame, so its anchor is the last.
    lagrangian = (data if observed else data.with_values(np.zeros_like)).frame_of(velocity_field)
    process = field.process
    assert isinstance(process, AdvectionDiffusion)
    usual = zip(process.params[6:], (velocity_field.mean * data.spacing)[::-1], strict=True)
    drifts = (mean if isinstance(own, Usual) else own for own, mean in usual)
    process = replace(process, params=(*process.params[:6], *drifts))
    dt = lagrangian.lengths(data.steps, data.times[0]) if len(data.steps) > 1 else 1
    return replace(field, process=process, dt=dt), lagrangian


def check_single_grid(ndim: int, first: Observations) -> None:
    """Refuse stations, rows and replicates, given the data's rank and its first replicate."""
    if not first.on_grid:
        raise ValueError(
            "drift needs a grid. At stations and rows, drop it, and give mu_x and mu_y instead."
        )
    if ndim > first.source.ndim:
        raise ValueError("drift cannot go with replicates. Give each one a field of its own.")


def _shared(
    mark: Mark, kind: str, velocity_field: VelocityField | None, data: Observations
) -> VelocityField:
    """Return the flow that `default_parameters` had, if it is the one that is asked for."""
    own, old = mark[1].lagrangian.velocity_field, mark[1]
    is_same = kind == mark[0] and np.array_equal(old.x, data.x) and np.array_equal(old.y, data.y)
    if kind == "varying":
        is_same = is_same and np.array_equal(old.times, data.times)
    if not is_same or (velocity_field and not np.allclose(velocity_field.velocity, own.velocity)):
        raise ValueError(
            "mu_x and mu_y are from default_parameters under another flow. Give it and the field "
            "the same drift=, and data with the same times and cells."
        )
    return own


def _estimated(mean: Any, source: xr.DataArray, data: Observations) -> VelocityField:
    """Estimate the flow of what the mean's patterns leave, since those stay put."""
    seen, residuals = data.seen, data.values.copy()
    if seen.any(axis=(1, 2)).sum() < 2 or np.ptp(residuals[seen]) == 0:
        raise ValueError(
            "drift='varying' needs data that has a pattern, at two times or more. Give winds "
            "instead, such as the drift of a fit."
        )
    rest = means.on_cells(mean, Embedding(source, data, grid_domain(data), 0), None)[1]
    patterns = [] if rest is None else [at_start(x) for _, x in terms(rest) if x is not None]
    columns = [np.broadcast_to(x, seen.shape)[seen] for x in (1.0, *patterns) if x is not None]
    design = np.column_stack(columns)
    residuals[seen] -= design @ np.linalg.lstsq(design, residuals[seen])[0]
    return estimate(residuals, data.steps)
