"""The intercept, and a coefficient for each column of covariates."""

import math
from dataclasses import dataclass

import numpy as np

from ..._core.jit import Array
from ..._data.units import unit_of, written
from ..parameters import Parameter, Scales, Values
from ..predictors import Predictors
from ..priors import Prior
from .base import Term


def _intercept_prior(scales: Scales) -> Prior:
    # The working values move by about one when a transform does, so the intercept needs that room.
    sd = 2 * math.hypot(scales.spread, scales.has_free_transform)
    return Prior("normal", scales.mean, sd, centre=scales.mean, scale=scales.spread, relative=True)


def _intercept_start(scales: Scales) -> float:
    return scales.mean


_INTERCEPT = Parameter(
    "intercept", "$value", _intercept_prior, _intercept_start, signed=True, degree=1
)


@dataclass(frozen=True, eq=False)
class FixedEffects(Term):
    """``intercept + columns @ beta``."""

    predictors: Predictors

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        slopes = [self._slope(i, label) for i, label in enumerate(self.predictors.columns)]
        return (_INTERCEPT, *slopes) if self.predictors.intercept else tuple(slopes)

    def _slope(self, i: int, label: str) -> Parameter:
        def prior(scales: Scales) -> Prior:
            size = scales.covariates[i]
            if scales.coefficients is None:
                mean, sd = 0.0, 5 * math.hypot(scales.spread, scales.spanned_mean) / size
            else:
                mean, sd = scales.coefficients[i]
            return Prior(
                "normal", float(mean), float(sd), scale=scales.spread / size, relative=True
            )

        def start(scales: Scales) -> float:
            return scales.slopes[i]

        unit = "$value"
        if label in self.predictors.covariates:
            per = written(unit_of(self.predictors.covariates[label])) or f"unit of {label}"
            unit = f"$value/{per}"
        return Parameter("beta", unit, prior, start, True, 1, "covariate", label)

    def mean(self, p: Values, columns: Array) -> Array | float:
        """Return the term, given the columns at some places, shape (p, ...)."""
        level = p.get("intercept", 0.0)
        return level + np.tensordot(p["beta"], columns, 1) if len(columns) else level
