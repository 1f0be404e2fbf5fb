"""Where to start: choose the domain, and go from a pilot's parameters to near the mode.

The drift's likelihood has many sharp peaks, so a local search must begin near the right one. How
to find that is particular to each solver, and this is the one place that asks which it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.jit import Array
from ..._data.domain import Domain
from ..._model.specification import Specification
from . import non_gaussian, on_basis, pilot_on_basis, vecchia
from .record import Start

__all__ = ["Start", "find_start", "pilot"]

_Rough = tuple[Specification, Domain, Array]


class _Strategy(NamedTuple):
    pilot: Callable[[Specification, Domain], tuple[Specification, Array]]
    start: Callable[[Specification, np.random.Generator, Domain | None], Start]
    # What `non_gaussian` begins from, given the Gaussian model that stands in for it.
    rough: Callable[[Specification, np.random.Generator, Domain | None], _Rough]


_ON_BASIS = _Strategy(pilot_on_basis.pilot, on_basis.find_start, on_basis.rough_start)
_STRATEGIES = {
    "spectral": _ON_BASIS,
    "low_rank": _ON_BASIS,
    "vecchia": _Strategy(vecchia.pilot, vecchia.find_start, vecchia.rough_start),
}


def find_start(
    spec: Specification, rng: np.random.Generator, domain: Domain | None = None
) -> Start:
    """Return where to start sampling, on the given domain or on one that suits the data."""
    strategy = _STRATEGIES[spec.field.solver]
    if spec.likelihood.is_gaussian:
        return strategy.start(spec, rng, domain)
    return non_gaussian.find_start(
        spec, *strategy.rough(non_gaussian.stand_in(spec), rng, domain), rng
    )


def pilot(spec: Specification, domain: Domain) -> tuple[Specification, Array]:
    """Return rough working parameters, and the model with a slow drift if the data shows none."""
    return _STRATEGIES[spec.field.solver].pilot(spec, domain)
