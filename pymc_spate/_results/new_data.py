"""New frames and new covariates, for a prediction."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._data.clock import Clock
from .._data.covariates import Covariates, collect, covers, select
from .._data.observations import observe
from .._model.model import Model
from .._model.specification import Specification


def check_covariates(
    spec: Specification, given: Any, source: xr.DataArray, extra: bool
) -> Covariates:
    """Check new covariates. With ``extra``, they may also lie over points or a map."""
    labels = spec.observations.labels
    new = collect(given, source, labels.time, ("point", labels.x, labels.y) if extra else ())
    unknown = [name for name in new if name not in spec.covariates]
    if unknown and not isinstance(given, xr.Dataset):
        raise ValueError(f"covariates has {unknown}, but the fit has {list(spec.covariates)}.")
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


def with_new_data(model: Model, data: Any, covariates: Any) -> Model:
    """Return the fitted model with other frames in place of its own, on the same domain."""
    spec, old, time = model.spec, model.spec.observations, model.spec.observations.labels.time
    if not isinstance(data, xr.DataArray) and np.shape(data)[1:] == old.source.shape[1:]:
        template = old.source.isel({time: 0}, drop=True)
        data = xr.DataArray(data, dims=old.source.dims, coords=template.coords)
    if isinstance(data, xr.DataArray) and time in data.dims and time not in data.indexes:
        if any(time in covariate.dims for covariate in spec.covariates.values()):
            raise ValueError(
                f"data has no {time!r} labels to match the covariates by. Pass a DataArray that "
                "has them."
            )
        data = data.assign_coords({time: old.clock.step * np.arange(data.sizes[time])})
    new = observe(data, old.projection)
    if new.labels != old.labels or _time_kind(new.clock) != _time_kind(old.clock):
        raise ValueError(
            f"data must have the fitted data's dimensions {old.source.dims} and kind of times."
        )
    cell = min(model.support.domain.spacing)
    if new.on_grid and not all(
        a.shape == b.shape and np.abs(a - b).max() < 0.02 * cell
        for a, b in ((new.x, old.x), (new.y, old.y))
    ):
        raise ValueError("data must be on the fitted grid. Use .reindex() to put it there.")
    new = replace(new, clock=Clock(new.clock.times, old.clock.step, old.clock.times))
    carried = [n for n in spec.covariates if n in new.source.coords and spec.is_coordinate(n)]
    merged = overlaid(spec.covariates, collect(carried, new.source, time), time)
    # Those that lie elsewhere than the data are for the places that the prediction asks for.
    space = {dim: new.source[dim].values for dim in new.labels.space}
    given = {
        name: covariate
        for name, covariate in check_covariates(spec, covariates, new.source, True).items()
        if set(covariate.dims) <= set(new.source.dims) and covers(covariate, space)
    }
    merged = overlaid(merged, given, time)
    spec = replace(spec, observations=new, covariates=merged)
    spec.check_data(to_fit=False)
    return replace(model, spec=spec, support=replace(model.support, observations=new))


def _time_kind(clock: Clock) -> str:
    return "number" if clock.times.dtype.kind in "iuf" else clock.times.dtype.kind
