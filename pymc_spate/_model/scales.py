"""The sizes of things in the data, from a least-squares fit of the fixed effects."""

import math
from typing import NamedTuple

import numpy as np

from .._core.jit import Array
from .observation_set import ObservationSet
from .parameters import Scales, Values
from .terms import Offset


class LeastSquares(NamedTuple):
    """A regression of the working values."""

    mean: float  # zero without an intercept
    slopes: Array
    residuals: Array  # NaN in the gaps


def _less_offset(observed: ObservationSet, p: Values) -> Array:
    """Return the working values under the likelihood's parameters, less any offset."""
    values = observed.likelihood.working(p)
    for term, design in zip(observed.linear_terms, observed.designs, strict=True):
        if isinstance(term, Offset):
            values = values - design.dot(np.ones(())) / observed.likelihood.unit(p)
    return values


def _centred_columns(observed: ObservationSet) -> Array:
    return observed.columns[:, observed.data.seen] - observed.averages[:, None]


def least_squares(observed: ObservationSet, p: Values) -> LeastSquares:
    """Regress the working values, under the likelihood's parameters, on the fixed effects."""
    seen, residuals = observed.data.seen, _less_offset(observed, p)
    residuals[~seen] = np.nan
    mean = float(residuals[seen].mean()) if observed.predictors.intercept else 0.0
    residuals -= mean
    if not len(observed.columns):
        return LeastSquares(mean, np.empty(0), residuals)
    columns = _centred_columns(observed)
    slopes = np.linalg.lstsq(columns.T, residuals[seen])[0].astype(float)
    residuals[seen] -= slopes @ columns
    return LeastSquares(mean, slopes, residuals)


def scales_of(observed: ObservationSet, p: Values) -> Scales:
    """Return the scales of some data, under the likelihood's parameters."""
    data, likelihood, formula = observed.data, observed.likelihood, observed.predictors.formula
    extent = float(max(np.ptp(data.x), np.ptp(data.y)))
    if data.on_grid:
        cell = math.sqrt(math.prod(data.spacing))
    else:
        cell = extent / (data.n_sites if data.labels.rows else len(data.x)) ** 0.5

    mean, slopes, residuals = least_squares(observed, p)
    values = _less_offset(observed, p)[data.seen] - mean
    spanned_mean = float(values.mean()) if formula and formula.spans_intercept else 0.0
    spread = math.sqrt(np.mean((values - spanned_mean) ** 2)) or 1.0
    spread /= math.sqrt((~likelihood.censored[data.seen]).mean())
    spread = max(spread, likelihood.least_spread)

    columns, coefficients = _centred_columns(observed), None
    if likelihood.least_spread and len(columns):
        coefficients = _coefficient_priors(columns.T, spanned_mean, spread)
    return Scales(
        cell=cell,
        extent=extent + cell,
        mean=mean,
        spread=spread,
        covariates=np.sqrt(np.mean(columns**2, axis=1)),
        slopes=slopes,
        variance=float(np.nanmean(residuals**2)) or spread**2,
        spanned_mean=spanned_mean,
        level=float(likelihood.working(p)[data.seen].mean()),
        coefficients=coefficients,
        interval=data.interval,
    )


def _coefficient_priors(columns: Array, spanned_mean: float, spread: float) -> Array:
    """Return the mean and sd of each coefficient under a link function, shape (p, 2).

    A ratio of ``exp(50)`` is no weak prior, and is what a level with no catch would be left with.
    So each coefficient may move the linear predictor by about twice its spread, through the part
    of its column that the others cannot stand in for. Those that span the intercept carry the mean.
    """
    sizes = np.sqrt(np.mean(columns**2, axis=0)).clip(min=1e-300)
    inverse = np.linalg.pinv(columns / sizes) / sizes[:, None]
    sds = 2 * spread * np.sqrt(len(columns) * np.square(inverse).sum(axis=1))
    return np.column_stack([spanned_mean * inverse.sum(axis=1), sds])
