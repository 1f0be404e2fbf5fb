"""The covariates of a fit at the places and times of a prediction, and the design they give."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import xarray as xr

from .._core.jit import Array, Mask
from .._data.aliases import Column, Times
from .._data.covariates import at_data, at_times, is_missing, is_text, select
from .._data.notices import warn
from .._data.observations import name_first
from .._data.screening import check_codes
from .._data.screening.codes import gap_codes
from .._model.mean import Response
from .._model.observation_set import ObservationSet
from .._model.specification import Specification
from .locations import LabelledLocations
from .new_data import check_covariates, overlaid


def _warn_of_gaps(words: str) -> None:
    warn(
        f"{words} of the data's gaps, so the prediction is NaN there. Pass covariates= with values "
        "there.",
        UserWarning,
    )


def response_at(
    where: LabelledLocations,
    times: Times,
    spec: Specification,
    given: object,
    ranges: Mapping[str, tuple[Array, Array]],
) -> Response:
    """Return the response at some places, with the fitted covariates or the ``given`` ones.

    ``ranges`` are those of `covariate_ranges`, for a hurdle's amount.
    """
    data, predictors = spec.observations.on_map, spec.observed.predictors
    is_at_data, shape = where.x is None, where.shape(times)
    if spec.field.is_spatial and not np.isin(times, data.seen_times).all():
        raise ValueError(
            "The fit is to a single time, which says nothing of any other. Predict at that time, "
            "or fit two times or more."
        )
    new = check_covariates(spec, given, data, not is_at_data)
    covariates = overlaid(predictors.covariates, new, data.labels.time)

    # A covariate is `needed` where a prediction is expected: so not on land, where the data is
    # never seen. It is `required` at new times and places, and only warned of in the data's gaps.
    known = data.seen if data.labels.rows else data.seen.any(axis=0)
    needed = np.broadcast_to(known if is_at_data else where.table is not None, shape)
    is_new = ~np.isin(data.clock.steps(times), data.steps) | (not is_at_data)
    required = needed & is_new.reshape(-1, *[1] * (needed.ndim - 1))

    def first_of(cells: Mask) -> str:
        labelled = where.label(cells[None], times)[0]
        return name_first(labelled.values, labelled)

    def read(name: str) -> Column:
        values = _read(where, times, spec.observed, name, covariates[name])
        called, lost = predictors.called(name), is_missing(values)
        if (lost & required).any():
            raise ValueError(
                f"{called} is missing at some of the times or places asked for: "
                f"{first_of(lost & required)}. Fill it in, or pass covariates= with values there."
            )
        is_unchecked = name in new and name in predictors.measured
        if is_unchecked and gap_codes(np.where(needed, values, np.nan) if is_at_data else values):
            check_codes(new[name], called, repeats=True)
        if gaps := int((lost & needed).sum()):
            _warn_of_gaps(f"{called} is missing in {gaps}")
        return values

    values = {name: read(name) for name in predictors.of_mean}
    for name, (whole, fitted) in ranges.items():
        values[name] = values[name] - values[name].clip(*whole) + values[name].clip(*fitted)
    trials: Array | str | None = None
    if predictors.trials is not None:
        try:
            trials = np.array(read(predictors.trials), float)
            predictors.check_trials(trials, first_of)
        except ValueError as error:  # which only a prediction that needs them raises
            trials = str(error)

    strict = required if is_at_data else np.ones(shape, bool)
    columns = predictors.design(values, times, required, strict, first_of)
    explained = reduce(np.logical_or, map(is_missing, values.values()), ~needed)
    if gaps := int((np.isnan(columns).any(axis=0) & ~explained).sum()):
        _warn_of_gaps(f"The formula has a new level, or no value, in {gaps}")
    designs = [term.design(predictors, values, times, shape) for term in spec.observed.linear_terms]
    return Response(spec, columns, tuple(designs), trials)


def _read(
    where: LabelledLocations,
    times: Times,
    observed: ObservationSet,
    name: str,
    covariate: xr.DataArray,
) -> Column:
    """Return a covariate at some places, in the shape of one prediction."""
    data, predictors = where.solver.observations, observed.predictors
    if where.x is None or where.y is None:
        return at_data({name: covariate}, data, times)[name]
    labels, called = data.labels, predictors.called(name)
    dims = where.dims if where.paired else (labels.time, *where.dims)
    sizes = dict(zip(dims, where.shape(times), strict=True))
    if name in (labels.x, labels.y):
        if observed.is_coordinate(name):
            return (where.x if name == labels.x else where.y).variable.set_dims(sizes).values
    elif where.table is not None and name in where.table:
        column = where.table[name].to_numpy(dtype=object if is_text(covariate) else float)
        return np.broadcast_to(column, where.shape(times))
    if labels.station in covariate.dims:
        table = "rows" if where.paired or where.summed else "points"
        zero = ", with zero for one unit of effort" if name == predictors.offset else ""
        raise ValueError(
            f"{called} is known only at the {labels.station}s. Add a column {name!r} to "
            f"{table}{zero}, or pass covariates= with a map of it over {labels.y} and {labels.x}."
        )
    if covariate.sizes.get("point", sizes.get("point")) != sizes.get("point"):
        raise ValueError(f"{called} must have one entry for each point.")
    covariate = select(name, covariate, {labels.time: np.unique(times)})
    covariate = where.interpolated(called, covariate, name in predictors.categorical)
    along = where.dims[0] if where.paired else None
    return at_times(name, covariate, labels.time, times, along).set_dims(sizes).values
