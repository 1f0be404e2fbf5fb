"""What users take from an ensemble of rain: probabilities, and totals over time and space."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._core.arguments import check_count
from .._core.jit import Array
from .._data import units
from .._data.conventions import as_meant, only_variable, with_times
from .._data.covariates import covers, select
from .._data.echoes import as_rates
from .._data.labels import Labels, candidates, find_labels
from .._data.mapping import cross, ground_steps, with_mapping_of
from .._data.matching import calendar_factor, like_draws, on_axes
from .._data.screening import check_codes
from .._data.times.axis import dates_of
from .._data.times.clock import elapsed
from .._data.times.spans import AFTER, BEFORE, frame_lengths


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
    members = only_variable(members, "members") if isinstance(members, xr.Dataset) else members
    if not isinstance(members, xr.DataArray) or "draw" not in members.dims:
        raise TypeError("members must be a DataArray with a 'draw' dimension, as from nowcast().")
    members = as_meant(members, "members", members.dims)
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
    share = share.transpose(..., *(dim for dim in members.dims if dim != "draw"))
    return with_mapping_of(members, share.rename("probability"))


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
    members: xr.DataArray | xr.Dataset,
    period: int | str | None = None,
    catchment: xr.DataArray | None = None,
) -> xr.DataArray:
    """Return each member's depth of rain over a period, in each cell or over a catchment.

    A frame stands for the step that ends at its time. One of a month or a year stands for that in
    which its time lies. The time bounds of a Dataset come before both.

    Parameters
    ----------
    members : DataArray or Dataset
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
        each period's last time.
    """
    members = only_variable(members, "members") if isinstance(members, xr.Dataset) else members
    if not isinstance(members, xr.DataArray):
        raise TypeError("members must be a DataArray, as from nowcast().")
    members = with_times(as_meant(members, "members", ["draw"]), "members")
    labels = find_labels(members.isel(draw=0, drop=True, missing_dims="ignore"))
    time = labels.time
    members = as_rates(members).sortby(time)
    if "draw" not in members.dims:  # observed frames
        check_codes(members, "members")
    lengths = _lengths(members, time)
    depths = members * _millimetres(members, xr.Variable(time, lengths))
    depths = depths.drop_vars([BEFORE, AFTER], errors="ignore")
    if catchment is not None:
        weights = _weights(catchment, members, labels)
        has_gap = xr.dot(depths.isnull(), weights > 0, dim=labels.space)
        depths = xr.dot(depths.fillna(0), weights, dim=labels.space).where(~has_gap)
    if period is None:
        total = depths.sum(time, skipna=False)
    else:
        count = _count(period, lengths)
        total = depths.coarsen({time: count}, coord_func="max").reduce(np.sum)
    total.attrs = {"long_name": "accumulated rain", "units": "mm"}
    total = total.rename("accumulation")
    return total if catchment is not None else with_mapping_of(members, total)


def _lengths(members: xr.DataArray, time: str) -> Array:
    """Return the seconds in each frame, or NaN if the times do not say. None may be left out."""
    times, lengths = members[time].values, frame_lengths(members[time])
    if lengths is None:
        gaps = np.diff(elapsed(times, times[0]))
        step = float(members.attrs.get("step", np.median(gaps) if len(gaps) else np.nan))
        misses, lengths = np.abs(gaps / step - 1), np.full(len(times), step)
        if times.dtype.kind in "iuf":
            lengths *= units.size_in((units.unit_of(members[time]) or "").split(" since ")[0], "s")
    else:
        dates: Any = dates_of(members[time])
        ends = elapsed(dates, dates[0]) + members.coords.get(AFTER, xr.DataArray(0)).values
        misses = np.abs(np.diff(ends) / lengths[1:] - 1) / (1 if AFTER in members.coords else 4)
    if (misses > 0.1).any():
        raise ValueError(
            f"members must have a frame at every step of {time!r}, and no two that overlap, or "
            "rain would be left out or counted twice. Accumulate first, and select afterwards."
        )
    return lengths


def _millimetres(members: xr.DataArray, lengths: xr.Variable) -> xr.Variable | float:
    """Return the depth that a value of one gives in frames of so many seconds."""
    unit = units.unit_of(members)
    water = "standard_name" not in members.attrs or units.is_precipitation(members)
    rate, amount = units.size_in(unit, "mm/s", water), units.size_in(unit, "mm", water)
    if np.isnan(rate) and np.isnan(amount):
        raise ValueError(
            f"members has units {unit!r}, which are not of rain. State them, as with "
            ".assign_attrs(units='mm/h')."
        )
    if np.isnan(amount) and lengths.isnull().any():
        raise ValueError(
            "members is a rate, and its times do not say how long a step is. Give dates."
        )
    return rate * lengths * calendar_factor(members, "mm/s") if np.isnan(amount) else amount


def _count(period: int | str, lengths: Array) -> int:
    """Return the number of frames in a period."""
    total = len(lengths)
    step = lengths[0] if np.ptp(lengths) < 0.01 * lengths[0] else np.nan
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


def _weights(catchment: object, members: xr.DataArray, labels: Labels) -> xr.DataArray:
    """Return weights on the members' cells that sum to one."""
    if isinstance(catchment, xr.DataArray):
        catchment = on_axes(
            as_meant(catchment, "catchment", catchment.dims), members, labels, "catchment"
        )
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
    elif labels.station is None and (steps := ground_steps(members, labels)) is not None:
        weights = weights * xr.Variable(labels.space, np.nan_to_num(np.abs(cross(*steps))))
    return weights / weights.sum(labels.space)
