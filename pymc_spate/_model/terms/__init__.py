"""The terms of the linear predictor. A new term is a file, and a line in `linear_terms`."""

from collections.abc import Iterator

from ..predictors import Predictors
from .base import Design, LinearTerm, Term
from .field import field_terms
from .fixed_effects import FixedEffects
from .offset import Offset
from .random_effects import RandomEffects, RandomIntercepts

__all__ = [
    "Design",
    "FixedEffects",
    "LinearTerm",
    "Offset",
    "RandomEffects",
    "Term",
    "field_terms",
    "linear_terms",
]


def linear_terms(predictors: Predictors) -> Iterator[LinearTerm]:
    """Yield the terms of the mean, beside the fixed effects, that some predictors ask for."""
    if predictors.offset is not None:
        yield Offset(predictors.offset)
    if predictors.formula is not None:
        for group, levels in predictors.formula.groups.items():
            yield RandomIntercepts(group, levels)
