"""Put a specification on the support that it asks for."""

import numpy as np

from .._core.jit import Array
from .._core.points.likelihood import Neighbourhood, keeps_apart
from .._core.points.table import NAMES
from .._data import padding
from .._data.domain import Domain
from .model import Model
from .specification import Specification
from .supports import Plane, Support, spectral_support


def place(
    spec: Specification, domain: Domain, guide: Array | None = None, most: int | None = None
) -> Model:
    """Return the model on a domain, if there is the memory for it.

    On the plane, neighbours are chosen at the working parameters ``guide``. With ``most``, only so
    many rows count.
    """
    data, n_modes = spec.observations, spec.n_modes
    support: Support
    if spec.neighbours is not None:
        rows = int(data.seen.sum())
        most = most if most and most < rows else None
        absent = {"nu": spec.nu, "static_sd": 0.0, "static_range": 1.0, "station_sd": 0.0}
        values = absent | dict(spec.named(spec.guess if guide is None else guide))
        apart = bool(spec.static) and most is None and keeps_apart(rows, data.n_sites)
        own = np.array([values[name] for name in NAMES], dtype=float)
        support = Plane(data, domain, spec.labels, Neighbourhood(spec.neighbours, own, apart, most))
    else:
        if n_modes is None and not data.on_grid:
            n_modes = padding.auto_modes(data, domain)
        support = spectral_support(data, domain, n_modes, spec.nu, spec.init)
    support.check_memory(bool(spec.family.censored.any()), len(spec.covariates))
    return Model(spec, support, spec.priors())
