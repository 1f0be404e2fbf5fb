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
from .._data.covariates import Covariates, collect, select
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


def merged_covariates(
    dataset: Dataset, given: Any, source: xr.DataArray, places: tuple[str, ...] = ()
) -> Covariates:
    """Lay new covariates over the fitted ones. They may also have the dimensions ``places``."""
    labels = dataset.observations.labels
    new = collect(given, source, labels.time, places)
    unknown = [name for name in new if name not in dataset.covariates]
    if unknown and not isinstance(given, xr.Dataset):
        raise ValueError(f"covariates has {unknown}, but the fit has {list(dataset.covariates)}.")
    merged = {}
    for name, old in dataset.covariates.items():
        merged[name] = latest = new.get(name, old)
        if name in new and labels.time in old.dims and set(old.dims) == set(latest.dims):
            earlier = old.drop_sel({labels.time: latest[labels.time].values}, errors="ignore")
            space = {str(d): latest[d].values for d in old.dims if d != labels.time}
            if all(len(labels_) == old.sizes[d] for d, labels_ in space.items()):
                earlier = select(name, earlier, space).assign_coords(space)
                merged[name] = xr.concat([earlier, latest], labels.time)
    return merged


def with_new_data(problem: Problem, data: Any, covariates: Any) -> Problem:
    """Return the fitted problem with other frames in place of its own, on the same domain."""
    dataset = problem.dataset
    old = dataset.observations
    if not isinstance(data, xr.DataArray) and np.shape(data)[1:] == old.source.shape[1:]:
        template = old.source.isel({old.labels.time: 0}, drop=True)
        data = xr.DataArray(data, dims=old.source.dims, coords=template.coords)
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
    new = replace(new, clock=Clock(new.clock.times, old.clock.step))
    if covariates is None:
        covariates = [name for name in dataset.covariates if name in new.source.coords]
    merged = merged_covariates(dataset, covariates, new.source)
    fresh = Dataset(new, merged, dataset.settings)
    fresh.check()
    return replace(problem, dataset=fresh)


def _time_kind(clock: Clock) -> str:
    return "number" if clock.times.dtype.kind in "iuf" else clock.times.dtype.kind


def design_at(places: Places, given: Any, times: NDArray[Any]) -> Array:
    """Return the covariates where and when a prediction is wanted."""
    dataset = places.problem.dataset
    data, own = dataset.observations, places.x is None
    extra = () if own else ("point", data.labels.x, data.labels.y)
    covariates = merged_covariates(dataset, given, data.source, extra)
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
    return stack
