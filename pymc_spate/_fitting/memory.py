"""The memory that a fit needs."""

from __future__ import annotations

import math

from .._core import dense
from .._core.memory import require
from .problem import Problem

# Arrays of the padded grid's size that are alive at once. benchmarks/growth.py shows about 6.3 for
# complete data, and 19 for each imputing chain, of which two run at a time.
_COMPLETE_COPIES, _IMPUTING_COPIES, _COPIES_PER_COVARIATE = 7, 40, 6


def check_fit_memory(problem: Problem) -> None:
    """Check a fit before any large array is made."""
    dataset, domain = problem.dataset, problem.domain
    if dataset.observations.on_grid:
        plain = domain.shape == domain.inner and dataset.seen.all() and not dataset.is_tobit
        copies = _COMPLETE_COPIES if plain else _IMPUTING_COPIES
        copies += _COPIES_PER_COVARIATE * len(dataset.covariates)
        shape = (len(dataset.seen), *domain.shape)
        require(
            8 * copies * math.prod(shape),
            f"Fitting a grid of {shape} cells, padding included,",
            "Use less padding, fewer times, or a coarser grid: data.coarsen(x=2, y=2).mean().",
        )
    else:
        dense.check_memory(dataset.seen, problem.basis.size)
