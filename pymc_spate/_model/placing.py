"""Put a specification on the support that it asks for."""

from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .._core.points.divergence import more_neighbours
from .._core.points.likelihood import Neighbourhood, keeps_apart
from .._core.points.table import NAMES
from .._data import padding
from .._data.domain import Domain
from .model import Model
from .specification import Specification
from .supports import Plane, Spectral, Support, spectral_support

# A rough model on the plane has at most so many rows that count, and neighbours.
ROUGH_ROWS, _ROUGH_NEIGHBOURS = 4000, 12
_CHEAP_ROWS = 20_000


def place(
    spec: Specification, domain: Domain, guide: Array | None = None, rough: bool = False
) -> Model:
    """Return the model on a domain, if there is the memory for it.

    On the plane, neighbours are chosen at the working parameters ``guide``. A ``rough`` model there
    is cheap, and only good for finding the way.
    """
    data, n_modes = spec.observations, spec.n_modes
    support: Support
    if spec.neighbours is not None:
        support = Plane(data, domain, spec.labels, _rule(spec, spec.neighbours, guide, rough))
    else:
        if n_modes is None and not data.on_grid:
            n_modes = padding.auto_modes(data, domain)
        support = spectral_support(data, domain, n_modes, spec.nu, spec.init, spec.labels)
    is_imputed = spec.is_linked or bool(spec.family.censored.any())
    support.check_memory(is_imputed, len(spec.trend.columns))
    return Model(spec, support, spec.priors())


def with_enough_neighbours(spec: Specification, domain: Domain, guide: Array) -> Model:
    """As `place` on the plane. Unless the user has set their number, the neighbours grow."""
    model = place(spec, domain, guide)
    while "neighbours" in spec.may_add and (figures := model.support.approximation):
        count = more_neighbours(int(figures["neighbours"]), figures["divergence"], spec.is_linked)
        if count is None:
            break
        model = place(replace(spec, neighbours=count), domain, guide)
    return model


def widened_for(model: Model, thetas: Array, steps: Array) -> Model:
    """Return the model on a domain that a forecast at some steps does not wrap round.

    ``thetas`` are rows of natural parameters. A periodic field is meant to wrap, and a set number
    of modes would be another model on another domain, so those only warn.
    """
    spec, support = model.spec, model.support
    if not isinstance(support, Spectral):
        return model
    if spec.padding == 0 or spec.n_modes is not None:
        padding.warn_of_travel(spec.observations, support.domain, thetas, steps)
        return model
    theta = np.median(thetas, axis=0)
    domain = padding.for_forecast(
        thetas,
        spec.smoothness(theta),
        spec.observations,
        support.domain,
        steps,
        spec.padding == "auto",
    )
    if domain is support.domain:
        return model
    guide = model.coordinates.working(theta) if model.guide is None else model.guide
    return replace(model, support=place(spec, domain).support, guide=guide)


def _rule(spec: Specification, count: int, guide: Array | None, rough: bool) -> Neighbourhood:
    rows, sites = int(spec.observations.seen.sum()), spec.observations.n_sites
    absent = {"nu": spec.nu, "static_sd": 0.0, "static_range": 1.0, "station_sd": 0.0}
    values = absent | dict(spec.named(spec.guess if guide is None else guide))
    guide = np.array([values[name] for name in NAMES], dtype=float)
    if not rough:
        apart = bool(spec.static) and not spec.is_linked and keeps_apart(rows, sites)
        return Neighbourhood(count, guide, apart)
    if is_cheap(spec):
        return Neighbourhood(count, guide, bool(spec.static))
    most = ROUGH_ROWS if rows > ROUGH_ROWS else None
    apart = bool(spec.static) and not most and keeps_apart(rows // 10, sites)
    return Neighbourhood(min(count, _ROUGH_NEIGHBOURS), guide, apart, most)


def is_cheap(spec: Specification) -> bool:
    """Say whether the rows are at so few stations that a rough model would save little."""
    if spec.neighbours is None:
        return False
    rows, sites = int(spec.observations.seen.sum()), spec.observations.n_sites
    return 5 * sites <= rows <= _CHEAP_ROWS and keeps_apart(rows // 10, sites)
