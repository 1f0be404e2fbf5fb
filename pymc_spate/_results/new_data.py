"""New frames and new covariates, for a prediction."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._data import screening
from .._data.conventions import only_variable, standardise
from .._data.covariates import Covariates, collect, covers, is_text, select, timeless
from .._data.domain import Domain
from .._data.labels import candidates, is_rows
from .._data.matching import SAME_CELL, like_fitted, on_axes, values_like
from .._data.notices import warn
from .._data.observations import Observations, arrange, finite, one_level
from .._data.packing import PACKING, packing_of
from .._data.times.clock import Clock
from .._model.screening import data_warnings
from .._model.specification import Specification


def check_covariates(
    spec: Specification, given: object, data: Observations, extra: bool
) -> Covariates:
    """Read new covariates as the fitted ones. With ``extra``, they may lie over points or a map."""
    labels, predictors = data.labels, spec.observed.predictors
    new = collect(given, data, ("point", labels.x, labels.y) if extra else (), text=True)
    unknown = [name for name in new if name not in predictors.covariates]
    if unknown and not isinstance(given, xr.Dataset):
        raise ValueError(
            f"covariates has {unknown}, but the fit has {list(predictors.covariates)}."
        )
    for name, old in predictors.covariates.items():
        if name in new:
            if is_text(new[name]) and not is_text(old):
                raise ValueError(f"covariates[{name!r}] must hold numbers, as in the fit.")
            new[name] = new[name].astype(object) if is_text(old) else new[name]
            array = new[name] if labels.time in old.dims else timeless(new[name], labels.time)
            new[name] = values_like(old, array, f"covariates[{name!r}]")
    return new


def overlaid(earlier: Covariates, later: Covariates, time: str) -> Covariates:
    """Replace covariates by later ones, but keep the times that only the earlier ones have."""
    merged = {}
    for name, old in earlier.items():
        merged[name] = new = later.get(name, old)
        if name in later and time in old.dims and set(old.dims) == set(new.dims):
            space = {str(dim): new[dim].values for dim in new.dims if dim != time}
            if covers(old, space):
                old = old.drop_sel({time: new[time].values}, errors="ignore")
                merged[name] = xr.concat([select(name, old, space).assign_coords(space), new], time)
    return merged


def with_new_data(
    spec: Specification, domain: Domain, data: object, covariates: object
) -> Specification:
    """Return the fitted model with other frames in place of its own, on the same domain."""
    old, predictors = spec.observations.on_map, spec.observed.predictors
    time = old.labels.time
    frames = _as_frames(data, old)
    is_timed = time in frames.indexes or old.labels.rows
    if not is_timed and time in frames.dims:
        if any(time in covariate.dims for covariate in predictors.covariates.values()):
            raise ValueError(
                f"data has no {time!r} labels to match the covariates by. Pass a DataArray that "
                "has them."
            )
        since = old.clock.step * np.arange(frames.sizes[time])
        is_number = _time_kind(old.clock) == "number"
        frames = frames.assign_coords({time: since if is_number else pd.to_timedelta(since, "s")})
    # A grid that was fitted by its cells takes frames by theirs, whatever degrees they carry.
    by_cells = old.on_grid and not old.labels.geographic and {*frames.dims} == {*old.source.dims}
    new = arrange(frames, old.projection, old.labels if by_cells else None)
    if new.labels != old.labels or (is_timed and _time_kind(new.clock) != _time_kind(old.clock)):
        raise ValueError(
            f"data must have the fitted data's dimensions {old.source.dims}, positions such as "
            f"{old.labels.x} and {old.labels.y}, and times such as {old.clock.times[-1]}."
        )
    cell = min(domain.spacing)
    if new.on_grid and not all(
        a.shape == b.shape and np.abs(a - b).max() < SAME_CELL * cell
        for a, b in ((new.x, old.x), (new.y, old.y))
    ):
        raise ValueError("data must be on the fitted grid. Use .reindex() to put it there.")
    new = replace(new, clock=replace(old.clock, times=new.clock.times, fitted=old.clock.times))
    carried = [
        n
        for n in predictors.covariates
        if n in new.source.coords and (old.labels.rows or spec.observed.is_coordinate(n))
    ]
    merged = {
        n: on_axes(array, new.source, new.labels, n) for n, array in predictors.covariates.items()
    }
    merged = overlaid(merged, check_covariates(spec, carried, new, False), time)
    # Those that lie elsewhere than the data are for the places that the prediction asks for.
    given = {
        name: covariate
        for name, covariate in check_covariates(spec, covariates, new, True).items()
        if {*covariate.dims} <= {time, *new.places} and covers(covariate, new.places)
    }
    for name, covariate in predictors.covariates.items():  # the label of a row may only count it
        if (
            old.labels.rows
            and old.labels.station in covariate.dims
            and name not in (*carried, *given)
        ):
            raise ValueError(f"data lacks the covariate {name!r}. Name it in from_points.")
    predictors = replace(predictors, covariates=overlaid(merged, given, time))
    spec = replace(spec, observed=replace(spec.observed, predictors=predictors).reading(new))
    spec.observed.check(to_fit=False)
    faults = [*data_warnings(spec, to_fit=False)]
    unlike = [*screening.of_new_values(spec.observations.ordered, old.values)]
    for message in faults or unlike:
        warn(message)
    return spec.in_lagrangian_frame()


def _as_frames(data: object, old: Observations) -> xr.DataArray:
    """Read frames, or a single one, under the fitted data's names and units."""
    labels, time = old.labels, old.labels.time
    if isinstance(data, xr.Dataset):
        data = only_variable(data, "data", old.source.name)
    if labels.rows:
        if not (isinstance(data, xr.DataArray) and is_rows(data)):
            raise ValueError("data must be rows, as the fitted data is. Read it with from_points.")
        return like_fitted(finite(standardise(data)), old.source, labels, None)
    if not isinstance(data, xr.DataArray):
        data = _labelled(data, old)
    if is_rows(data):
        raise ValueError("data is rows, and the fitted data is not. Read it with from_long.")
    frame = old.source.isel({time: 0}, drop=True)
    if not {*data.coords} - {time} and frame.sizes.items() <= data.sizes.items():
        data = data.assign_coords(frame.coords)
    if not candidates(data, "T", data.dims):  # one frame, whose own time wins over its run's
        stamps = [name for name, coord in data.coords.items() if not coord.ndim]
        preferred = [name for name in ("valid_time", time) if name in stamps]
        data = data.expand_dims([*preferred, *candidates(data, "T", stamps), time][0])
    if _was_left_packed(old, data):
        data = data.copy(deep=False)
        data.attrs = {key: value for key, value in data.attrs.items() if key not in PACKING}
    frames = finite(standardise(data, keep=labels.space, like=old.source[time]))
    return like_fitted(
        frames, old.source, labels, None if _time_kind(old.clock) == "number" else old.clock.step
    )


def _was_left_packed(old: Observations, frames: xr.DataArray) -> bool:
    """Say whether the fit took values like these as they were stored, and so must these be."""
    scale, offset = packing_of(frames.attrs)
    if packing_of(old.source.attrs) != (1, 0):
        return True
    if (scale, offset) == (1, 0) or (old.values % 1 > 0).any():
        return False
    # A file of format 1 does not say that its data was packed, but its values do.
    levels = [0.25, 0.5, 0.75, 0.99]
    fitted = np.nanquantile(old.values, levels)
    unpacked = np.nanquantile(standardise(frames).values, levels)
    stored = (unpacked - offset) / scale
    if is_stored := bool(np.abs(stored - fitted).sum() < np.abs(unpacked - fitted).sum() / 2):
        warn("The fit is of packed values, so data is left packed too. Fit again to unpack both.")
    return is_stored


def _labelled(values: Any, old: Observations) -> xr.DataArray:
    """Label a plain array as the fitted data is, but for its times."""
    frame = old.source.isel({old.labels.time: 0}, drop=True)
    if not hasattr(values, "columns"):
        values, axis = one_level(values), old.source.get_axis_num(old.labels.time)
        if values.shape == frame.shape:
            return xr.DataArray(values, frame.coords, frame.dims)
        if values.shape[:axis] + values.shape[axis + 1 :] == frame.shape:
            return xr.DataArray(values, frame.coords, old.source.dims)
    raise ValueError(
        f"data must be a DataArray, or an array of frames over {old.source.dims}, each of shape "
        f"{frame.shape}. It has shape {np.shape(values)}."
    )


def _time_kind(clock: Clock) -> str:
    return "number" if clock.times.dtype.kind in "iuf" else clock.times.dtype.kind
