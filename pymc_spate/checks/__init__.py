"""Judge a fit: residuals, predictive checks, validation scores and log-likelihood terms."""

from ._scores import score

__all__ = ["score"]
