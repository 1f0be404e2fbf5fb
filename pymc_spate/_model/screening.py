"""What in the data would wreck a model's fit: errors, and warnings."""

from collections.abc import Iterator

import numpy as np

from .._core.spectrum import PARAMETERS
from .._data import covariates, screening
from .specification import Specification


def check_fittable(spec: Specification) -> None:
    """Refuse data that a model cannot produce, or that cannot determine its parameters."""
    observed, predictors = spec.observed, spec.observed.predictors
    values, seen = observed.data.values, observed.data.seen
    observed.check(to_fit=True)
    if not spec.fixed.keys() >= set(PARAMETERS):
        if np.nanmin(values) == np.nanmax(values):
            raise ValueError("data is constant, so it has no field. Check your selection.")
        if values.ndim > 1 and screening.is_frozen(values):
            raise ValueError(
                "data has identical frames: the same values are repeated at every time, so "
                "nothing moves. Check how the frames were put together."
            )
    if "beta" not in spec.fixed:
        for name in predictors.measured:
            if np.array_equal(observed.variables[name][seen], values[seen]):
                raise ValueError(
                    f"{predictors.called(name)} is the data itself, so each value would predict "
                    "itself. Drop it, as with dataset.drop_vars()."
                )
        has_level = predictors.intercept and "intercept" not in spec.fixed
        covariates.check_rank(predictors.columns, observed.columns, seen, has_level)


def data_warnings(spec: Specification, to_fit: bool = True) -> Iterator[str]:
    """Yield whatever in the data may wreck a fit or a prediction. Refuse what surely would."""
    if spec.observations.lagrangian is not None:
        spec = spec.on(spec.observations.on_map)
    data, predictors, likelihood = spec.observations, spec.observed.predictors, spec.likelihood
    yield from screening.of_layout(data, to_fit)
    for name in predictors.measured:
        used = data.ordered.copy(data=np.where(data.seen, spec.observed.variables[name], np.nan))
        used.attrs = used.attrs | predictors.covariates[name].attrs
        yield from screening.find_codes(used, predictors.called(name), repeats=True)[0]
    # A pattern that stays put would hold a free drift back.
    is_at_risk = to_fit and not spec.field.static and spec.has_free_drift
    residuals = (lambda: spec.least_squares().residuals) if is_at_risk else None
    yield from screening.of_frames(data, residuals, not likelihood.is_gaussian, likelihood.censored)
    if to_fit:
        yield from likelihood.warnings()
