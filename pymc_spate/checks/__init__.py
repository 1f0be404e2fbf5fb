"""Judge a fit: residuals, predictive checks, validation scores and log-likelihood terms."""

from ._likelihood import log_likelihood
from ._predictive import posterior_predictive, prior_predictive
from ._residuals import residuals
from ._scores import score
from ._validation import held_out_stations, rolling_origin

__all__ = [
    "held_out_stations",
    "log_likelihood",
    "posterior_predictive",
    "prior_predictive",
    "residuals",
    "rolling_origin",
    "score",
]
