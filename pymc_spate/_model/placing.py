"""Put a specification on the support that it asks for."""

from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .._core.vecchia.divergence import more_neighbours
from .._core.vecchia.likelihood import Neighbourhood, keeps_apart
from .._core.vecchia.table import NAMES
from .._data import padding
from .._data.domain import Domain
from .._solvers import Solver, Spectral, VecchiaSolver, spectral_support
from .model import Model
from .specification import Specification

# A rough model on the plane has at most so many rows that count, and neighbours.
ROUGH_ROWS, _ROUGH_NEIGHBOURS = 4000, 12
_CHEAP_ROWS = 20_000


def place(
    spec: Specification, domain: Domain, reference: Array | None = None, rough: bool = False
) -> Model:
    """Return the model on a domain, if there is the memory for it.

    On the plane, neighbours are chosen at the working parameters ``reference``. A ``rough`` model there
    is cheap, and only good for finding the way.
    """
    data, n_modes = spec.observations, spec.n_modes
    solver: Solver
    if spec.neighbours is not None:
        solver = VecchiaSolver(
            data, domain, spec.labels, _rule(spec, spec.neighbours, reference, rough)
        )
    else:
        if n_modes is None and not data.on_grid:
            n_modes = padding.auto_modes(data, domain)
        solver = spectral_support(data, domain, n_modes, spec.nu, spec.init, spec.labels)
    is_imputed = spec.is_linked or bool(spec.family.censored.any())
    solver.check_memory(is_imputed, len(spec.trend.columns))
    return Model(spec, solver, spec.priors())


def with_enough_neighbours(spec: Specification, domain: Domain, reference: Array) -> Model:
    """As `place` on the plane. Unless the user has set their number, the neighbours grow."""
    model = place(spec, domain, reference)
    while "neighbours" in spec.may_add and (figures := model.solver.approximation):
        count = more_neighbours(int(figures["neighbours"]), figures["divergence"], spec.is_linked)
        if count is None:
            break
        model = place(replace(spec, neighbours=count), domain, reference)
    return model


def widened_for(model: Model, thetas: Array, steps: Array) -> Model:
    """Return the model on a domain that a forecast at some steps does not wrap round.

    ``thetas`` are rows of natural parameters. A periodic field is meant to wrap, and a set number
    of modes would be another model on another domain, so those only warn.
    """
    spec, solver = model.spec, model.solver
    if not isinstance(solver, Spectral):
        return model
    if spec.padding == 0 or spec.n_modes is not None:
        padding.warn_of_travel(spec.observations, solver.domain, thetas, steps)
        return model
    theta = np.median(thetas, axis=0)
    domain = padding.for_forecast(
        thetas,
        spec.smoothness(theta),
        spec.observations,
        solver.domain,
        steps,
        spec.padding == "auto",
    )
    if domain is solver.domain:
        return model
    reference = model.coordinates.working(theta) if model.reference is None else model.reference
    return replace(model, solver=place(spec, domain).solver, reference=reference)


def _rule(spec: Specification, count: int, reference: Array | None, rough: bool) -> Neighbourhood:
    rows, sites = int(spec.observations.seen.sum()), spec.observations.n_sites
    absent = {"nu": spec.nu, "static_sd": 0.0, "static_range": 1.0, "station_sd": 0.0}
    values = absent | dict(spec.named(spec.guess if reference is None else reference))
    reference = np.array([values[name] for name in NAMES], dtype=float)
    if not rough:
        apart = bool(spec.static) and not spec.is_linked and keeps_apart(rows, sites)
        return Neighbourhood(count, reference, apart)
    if is_cheap(spec):
        return Neighbourhood(count, reference, bool(spec.static))
    most = ROUGH_ROWS if rows > ROUGH_ROWS else None
    apart = bool(spec.static) and not most and keeps_apart(rows // 10, sites)
    return Neighbourhood(min(count, _ROUGH_NEIGHBOURS), reference, apart, most)


def is_cheap(spec: Specification) -> bool:
    """Say whether the rows are at so few stations that a rough model would save little."""
    if spec.neighbours is None:
        return False
    rows, sites = int(spec.observations.seen.sum()), spec.observations.n_sites
    return 5 * sites <= rows <= _CHEAP_ROWS and keeps_apart(rows // 10, sites)
