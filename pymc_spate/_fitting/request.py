"""Check what a prediction is asked for: its times, new frames and new covariates."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .._core.arguments import check_count
from .._core.jit import Array
from .._data.clock import Clock
from .._data.covariates import Covariates, collect, covers, select
from .._data.observations import observe
from .geometry import DomainWarning, padding_of
from .places import Places
from .priors import MU_X, MU_Y
from .problem import Dataset, Problem


def choose_times(problem: Problem, steps: int | None, times: Any) -> NDArray[Any]:
    """Check the ``steps`` and ``times`` arguments of `Fit.predict`."""
    clock, init = problem.dataset.observations.clock, problem.dataset.settings.init
    if steps is not None and times is not None:
        raise ValueError("Give steps or times, not both.")
    if steps is not None:
        return clock.ahead(check_count("steps", steps))
    wanted = clock.times if times is None else clock.parse(times)
    if not np.isfinite(clock.steps(wanted)).all():
        raise ValueError("times has a missing entry. Drop it.")
    if init != "stationary" and clock.steps(wanted).min() < 0:
        raise ValueError(
            f"times reaches before {clock.times[0]}, where the field starts under init={init!r}. "
            "Ask for later times, or fit with init='stationary'."
        )
    return wanted


def warn_of_travel(problem: Problem, thetas: Array, steps: Array) -> None:
    """Warn if features that leave by one edge come back by the other within the forecast."""
    lead = steps.max() - problem.dataset.observations.steps[-1]
    travel = np.abs(np.median(thetas[:, [MU_Y, MU_X]], axis=0)) * lead
    excess = travel - padding_of(problem.domain) - np.array(problem.domain.spacing) / 2
    if excess.max() > 0:
        axis, unit = int(excess.argmax()), problem.dataset.observations.length_unit
        warnings.warn(
            f"In {lead:.3g} steps the field travels {travel[axis]:.3g} {unit} along {'yx'[axis]}, "
            f"further than the padding of {padding_of(problem.domain)[axis]:.3g} {unit}. What "
            "leaves by one edge wraps round to the other. Forecast fewer steps, or refit with "
            "more padding.",
            DomainWarning,
            stacklevel=3,
        )


def _given(dataset: Dataset, given: Any, source: xr.DataArray, extra: bool) -> Covariates:
    """Check new covariates. With ``extra``, they may also lie over points or a map."""
    labels = dataset.observations.labels
    new = collect(given, source, labels.time, ("point", labels.x, labels.y) if extra else ())
    unknown = [name for name in new if name not in dataset.covariates]
    if unknown and not isinstance(given, xr.Dataset):
        raise ValueError(f"covariates has {unknown}, but the fit has {list(dataset.covariates)}.")
    return new


def _overlaid(earlier: Covariates, later: Covariates, time: str) -> Covariates:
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


def with_new_data(problem: Problem, data: Any, covariates: Any) -> Problem:
    """Return the fitted problem with other frames in place of its own, on the same domain."""
    dataset = problem.dataset
    old = dataset.observations
    if not isinstance(data, xr.DataArray) and np.shape(data)[1:] == old.source.shape[1:]:
        template = old.source.isel({old.labels.time: 0}, drop=True)
        data = xr.DataArray(data, dims=old.source.dims, coords=template.coords)
    time = old.labels.time
    if isinstance(data, xr.DataArray) and time in data.dims and time not in data.indexes:
        if any(time in covariate.dims for covariate in dataset.covariates.values()):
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
    cell = min(problem.domain.spacing)
    if new.on_grid and not all(
        a.shape == b.shape and np.abs(a - b).max() < 0.02 * cell
        for a, b in ((new.x, old.x), (new.y, old.y))
    ):
        raise ValueError("data must be on the fitted grid. Use .reindex() to put it there.")
    new = replace(new, clock=Clock(new.clock.times, old.clock.step, old.clock.times))
    carried = [n for n in dataset.covariates if n in new.source.coords and dataset.is_coordinate(n)]
    merged = _overlaid(dataset.covariates, collect(carried, new.source, time), time)
    # Those that lie elsewhere than the data are for the places that the prediction asks for.
    space = {dim: new.source[dim].values for dim in new.labels.space}
    given = {
        name: covariate
        for name, covariate in _given(dataset, covariates, new.source, True).items()
        if set(covariate.dims) <= set(new.source.dims) and covers(covariate, space)
    }
    merged = _overlaid(merged, given, time)
    fresh = Dataset(new, merged, dataset.settings)
    fresh.check()
    return replace(problem, dataset=fresh)


def _time_kind(clock: Clock) -> str:
    return "number" if clock.times.dtype.kind in "iuf" else clock.times.dtype.kind


def design_at(places: Places, given: Any, times: NDArray[Any]) -> Array:
    """Return the covariates where and when a prediction is wanted."""
    dataset = places.problem.dataset
    data, own = dataset.observations, places.x is None
    new = _given(dataset, given, data.source, not own)
    covariates = _overlaid(dataset.covariates, new, data.labels.time)
    stack = places.design(covariates, times)
    # Where the data is never seen, such as on land, a covariate need not exist.
    needed = dataset.seen.any(axis=0) if own else places.table is not None
    future = ~np.isin(data.clock.steps(times), data.steps) if own else np.ones(len(times), bool)
    for name, covariate in zip(covariates, stack, strict=True):
        if (~np.isfinite(covariate[future]) & needed).any():
            raise ValueError(
                f"covariates[{name!r}] is missing at some of the times or places asked for. Pass "
                "covariates= with values there."
            )
        if gaps := int((~np.isfinite(covariate) & needed).sum()):
            warnings.warn(
                f"covariates[{name!r}] is missing in {gaps} of the data's gaps, so the prediction "
                "is NaN there. Pass covariates= with values there.",
                stacklevel=3,
            )
    return stack
