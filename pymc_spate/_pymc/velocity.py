"""Settle the velocity field of a drift that varies over the map."""

from dataclasses import replace

import numpy as np
import xarray as xr
from pytensor.tensor import TensorLike

from .._core.velocity.estimate import estimate
from .._core.velocity.field import VelocityField
from .._data.domain import grid_domain
from .._data.embedding import Embedding
from .._data.lagrangian import LagrangianFrame
from .._data.observations import Observations
from .._data.winds import check_beside_varying_drift, is_constant, read_drift
from . import means
from .arguments import FieldArguments, FoundVelocity
from .layout import terms
from .process import AdvectionDiffusion
from .starts import at_start


def check_drift(arguments: FieldArguments, like: object) -> None:
    """Refuse a drift that varies without labels, and the parameters of one without it."""
    if is_constant(arguments.drift):
        if arguments.velocity is not None:
            raise ValueError(
                "mu_x and mu_y are from default_parameters with a drift that varies over the map. "
                "Give the field the same drift=."
            )
    elif not isinstance(like, xr.DataArray | xr.Dataset):
        raise ValueError(
            "drift needs a labelled grid. Give a DataArray as observed= or like=, with no shape=."
        )


def settled(
    arguments: FieldArguments, source: xr.DataArray, data: Observations, is_observed: bool
) -> tuple[FieldArguments, LagrangianFrame]:
    """Return the arguments as they are in the field's Lagrangian frame, and that frame."""
    check_single_grid(source.ndim, data)
    drift, velocity_field = read_drift(arguments.drift, data)
    check_beside_varying_drift(bool(arguments.static), arguments.init)
    if arguments.velocity is not None:
        velocity_field = _found_before(arguments.velocity, drift, velocity_field, data)
    velocity_field = velocity_field or _estimated(arguments.mean, source, data)
    # A latent field has values in every frame, so its anchor is the last.
    frame = (data if is_observed else data.with_values(np.zeros_like)).frame_of(velocity_field)

    assert isinstance(arguments.process, AdvectionDiffusion)
    mu_y, mu_x = velocity_field.mean * data.spacing
    dt = frame.lengths(data.steps, data.times[0]) if len(data.steps) > 1 else 1
    process = arguments.process.with_default_drift(mu_x, mu_y)
    return replace(arguments, process=process, dt=dt), frame


def check_single_grid(ndim: int, first: Observations) -> None:
    """Refuse stations, rows and replicates, given the data's rank and its first replicate."""
    if not first.on_grid:
        raise ValueError(
            "drift needs a grid. At stations and rows, drop it, and give mu_x and mu_y instead."
        )
    if ndim > first.source.ndim:
        raise ValueError("drift cannot go with replicates. Give each one a field of its own.")


def _found_before(
    found: FoundVelocity, drift: str, given: VelocityField | None, data: Observations
) -> VelocityField:
    """Return the velocity field of `default_parameters`, if it is the one that is asked for."""
    old = found.data
    assert old.lagrangian is not None
    is_same = (
        drift == found.drift and np.array_equal(old.x, data.x) and np.array_equal(old.y, data.y)
    )
    if given is None:
        is_same = is_same and np.array_equal(old.times, data.times)
    else:
        is_same = is_same and np.allclose(given.velocity, old.lagrangian.velocity_field.velocity)
    if not is_same:
        raise ValueError(
            "mu_x and mu_y are from default_parameters under another drift. Give it and the field "
            "the same drift=, and data with the same times and cells."
        )
    return old.lagrangian.velocity_field


def _estimated(mean: TensorLike, source: xr.DataArray, data: Observations) -> VelocityField:
    """Estimate the velocity of what the mean's patterns leave, since those stay put."""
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
