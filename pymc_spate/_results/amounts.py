"""What users take from an ensemble of rain: probabilities, and totals over time and space."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._core.arguments import check_count
from .._data import units
from .._data.covariates import covers, select
from .._data.echoes import as_rates, with_finite_floor
from .._data.labels import Labels, candidates, find_labels
from .._data.matching import like_draws, on_axes
from .._data.times.clock import elapsed


def exceedance(members: xr.DataArray, threshold: ArrayLike) -> xr.DataArray:
    """Return the share of members that are above a threshold.

    Parameters
    ----------
    members : DataArray
        Over ``"draw"`` and anything else, as from `nowcast`, `accumulate` or `Fit.predict`.
    threshold : float, list of float or DataArray
        In the members' unit. A list adds the dimension ``"threshold"``. A DataArray, such as a map
        of warning levels, is matched by its labels.

    Returns
    -------
    DataArray
        Probabilities, over the other dimensions. They are NaN where any member is.
    """
    if not isinstance(members, xr.DataArray) or "draw" not in members.dims:
        raise TypeError("members must be a DataArray with a 'draw' dimension, as from nowcast().")
    if isinstance(threshold, xr.DataArray):
        levels = _map_of_levels(threshold, members)
    else:
        values = np.asarray(threshold)
        if values.ndim > 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError(f"threshold must be a number or a list of them, not {threshold!r}.")
        dims = ("threshold",) * values.ndim
        levels = xr.DataArray(values, {"threshold": (dims, values, _unit_attrs(members))}, dims)
    share = (levels < members).mean("draw").where(members.notnull().all("draw") & levels.notnull())
    share.attrs = {"long_name": "probability of exceedance", "units": "1"}
    return share.transpose(..., *(dim for dim in members.dims if dim != "draw")).rename(
        "probability"
    )


def _map_of_levels(threshold: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
    levels = like_draws(threshold, members, "threshold").reset_coords(drop=True)
    others = [dim for dim in levels.dims if dim not in members.dims]
    wanted = {str(dim): members[dim].values for dim in members.indexes if dim in levels.dims}
    if any(candidates(levels, axis, others) for axis in "TYX") or not covers(levels, wanted):
        raise ValueError(
            f"threshold must have the members' own names and labels, over {members.dims}. Rename "
            "or regrid it."
        )
    return select("threshold", levels, wanted).assign_coords(wanted)


def _unit_attrs(array: xr.DataArray) -> dict[str, str]:
    return {"units": unit} if (unit := units.unit_of(array)) else {}


def accumulate(
    members: xr.DataArray, period: int | str | None = None, catchment: xr.DataArray | None = None
) -> xr.DataArray:
    """Return each member's depth of rain over a period, in each cell or over a catchment.

    A frame stands for the step that ends at its time.

    Parameters
    ----------
    members : DataArray
        Over evenly spaced times, y, x and any ``"draw"``. Observed frames will do too. The units
        are a rate such as mm/h, decibels (by Marshall and Palmer's relation), or mm in each step.
    period : int or str, optional
        A number of steps, or a duration such as ``"30min"``. It must divide the whole time, which
        is the default.
    catchment : DataArray, optional
        A mask or weights on the members' grid, to average over. A further dimension may hold
        several catchments.

    Returns
    -------
    DataArray
        In mm, and NaN where any value in the sum is. With a ``period`` it is over time, labelled by
        each period's end.
    """
    if not isinstance(members, xr.DataArray):
        raise TypeError("members must be a DataArray, as from nowcast().")
    labels = find_labels(members.isel(draw=0, drop=True, missing_dims="ignore"))
    time, members = labels.time, as_rates(with_finite_floor(members)).sortby(labels.time)
    step = _step(members, time)
    depths = members * _millimetres(units.unit_of(members), step)
    if catchment is not None:
        weights = _weights(catchment, members, labels)
        has_gap = xr.dot(depths.isnull(), weights > 0, dim=labels.space)
        depths = xr.dot(depths.fillna(0), weights, dim=labels.space).where(~has_gap)
    if period is None:
        total = depths.sum(time, skipna=False)
    else:
        count = _count(period, step, members.sizes[time])
        total = depths.coarsen({time: count}, coord_func="max").reduce(np.sum)
    total.attrs = {"long_name": "accumulated rain", "units": "mm"}
    return total.rename("accumulation")


def _step(members: xr.DataArray, time: str) -> float:
    """Return the seconds in a step, or NaN if the times do not say."""
    times = members[time].values
    gaps = np.diff(elapsed(times, times[0]))
    step = float(members.attrs.get("step", np.median(gaps) if len(gaps) else np.nan))
    if (np.abs(gaps - step) > 0.1 * step).any():
        raise ValueError(
            f"members must have a frame at every step of {time!r}, or rain would be left out. "
            "Accumulate first, and select afterwards."
        )
    if times.dtype.kind not in "iuf":
        return step
    return step * _in_unit((units.unit_of(members[time]) or "").partition(" since ")[0], "s")


def _in_unit(old: str | None, new: str) -> float:
    """Return one of a unit in another, or NaN."""
    try:
        value = units.convert(np.ones(1), old, new) if old else None
    except ValueError:
        value = None
    return np.nan if value is None else float(value[0])


def _millimetres(unit: str | None, step: float) -> float:
    """Return the depth that a value of one gives in a step."""
    rate, amount = _in_unit(unit, "mm/s"), _in_unit(unit, "mm")
    if np.isnan(rate) and np.isnan(amount):
        raise ValueError(
            f"members has units {unit!r}, which are not of rain. State them, as with "
            ".assign_attrs(units='mm/h')."
        )
    if np.isnan(amount) and np.isnan(step):
        raise ValueError(
            "members is a rate, and its times do not say how long a step is. Give dates."
        )
    return rate * step if np.isnan(amount) else amount


def _count(period: Any, step: float, total: int) -> int:
    """Return the number of steps in a period."""
    if isinstance(period, int | np.integer) and not isinstance(period, np.timedelta64):
        count = float(check_count("period", period))
    else:
        try:
            count = pd.Timedelta(period).total_seconds() / step
        except ValueError:
            count = np.nan
    if not (count > 0.5 and abs(count - round(count)) < 0.01 and total % round(count) == 0):
        raise ValueError(
            f"period must be a whole number of steps that divides the {total} in members, or such "
            f"a duration as '30min'. It is {period!r}."
        )
    return round(count)


def _weights(catchment: Any, members: xr.DataArray, labels: Labels) -> xr.DataArray:
    """Return weights on the members' cells that sum to one."""
    if isinstance(catchment, xr.DataArray):
        catchment = on_axes(catchment, members, labels, "catchment")
    if not isinstance(catchment, xr.DataArray) or not {*labels.space} <= {*catchment.indexes}:
        raise ValueError(f"catchment must be a DataArray with the labels of {labels.space}.")
    given = catchment.astype(float).fillna(0).reset_coords(drop=True)
    weights = given.reindex({dim: members[dim].values for dim in labels.space}, fill_value=0.0)
    totals = weights.sum(labels.space)
    if (given < 0).any() or not ((totals > 0) & np.isclose(totals, given.sum(labels.space))).all():
        raise ValueError(
            "catchment must be a mask, or weights that are not negative, with all its cells on the "
            "members' grid and at least one. Regrid it with .reindex_like(..., method='nearest')."
        )
    if labels.geographic:
        weights = weights * np.cos(np.radians(members[labels.y].reset_coords(drop=True)))
    return weights / weights.sum(labels.space)
