"""Decide whether a labelled field lies on the plane, and build it there."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import Continuous

from .._core.arguments import check_count
from .._core.jit import Array
from .._core.spectrum import ALPHA, SIGMA2
from .._core.vecchia.divergence import divergence, more_neighbours
from .._core.vecchia.likelihood import (
    NEIGHBOURS,
    Neighbourhood,
    VecchiaLikelihood,
    check_memory,
    has_static,
    keeps_apart,
)
from .._core.vecchia.table import NAMES, NU, is_valid, unit_variance
from .._data.embedding import Embedding
from .._data.observations import Observations
from . import building
from .field import Field
from .process import AdvectionDiffusion, FromSD
from .starts import at_start, random_in
from .vecchia import PointLayout, VecchiaRV


class _OnPlane(Continuous):
    rv_type = VecchiaRV
    rv_op = VecchiaRV.rv_op


def is_on_plane(
    field: Field, source: xr.DataArray, data: Observations, padding: Any, observed: bool
) -> bool:
    """Say whether a field lies on the plane. Observed stations do, unless they need a basis."""
    named = field.process.named
    for_basis = {
        "a grid": data.on_grid,
        "n_modes": field.n_modes is not None,
        "padding=0": not isinstance(padding, str) and padding == 0,
        f"init={field.init!r}": field.init != "stationary",
        "a spectrum of your own": not named,
        "replicates": source.ndim > data.source.ndim,
        "a drift that varies": any(
            building.as_float(named.get(n, 0)).ndim for n in ("mu_x", "mu_y")
        ),
    }
    basis = [word for word in for_basis if for_basis[word]]
    plane = "data from from_points" if data.labels.rows else field.plane_argument(data.on_grid)
    if plane and basis:
        refuse(plane, basis[0])
    return bool(plane) or (observed and not basis)


def refuse(plane: str, basis: str) -> None:
    """Raise for an argument that needs the plane, beside something that needs a basis."""
    raise ValueError(
        f"{plane} cannot go with {basis}: it is for labelled stations or rows, with no basis. Drop "
        "one of the two."
    )


def build(field: Field, mean: Any, embedding: Embedding, observed: bool, **kwargs: Any) -> Any:
    """Return the variable, given its mean in working order."""
    theta, data, shape = _theta(field), embedding.data, embedding.source.shape
    seen = data.seen if observed else np.ones_like(data.seen)
    if not isinstance(neighbourhood := field.neighbours, Neighbourhood):
        count = NEIGHBOURS if neighbourhood is None else check_count("neighbours", neighbourhood)
        reference = _guide(theta, data)
        apart = has_static(reference) and keeps_apart(int(seen.sum()), data.n_sites)
        neighbourhood = Neighbourhood(count, reference, apart)
        if field.neighbours is None and seen.sum() > count + 1:
            where = data.where(seen, embedding.domain.origin)
            neighbourhood = _grown(VecchiaLikelihood.of(where, seen, neighbourhood), not observed)
    check_memory(seen.size, data.n_sites, neighbourhood.count, "A field of")
    mean = embedding.outward(pt.broadcast_to(mean, seen.shape))
    hint = building.check_hint(np.inf if field.noise_hint is None else field.noise_hint, ())
    if random_in([hint]):
        raise ValueError("noise_hint must be a number on the plane, and not an expression.")
    layout = PointLayout(embedding, neighbourhood, seen)
    return _OnPlane.dist([pt.specify_shape(mean, shape), theta, hint], layout=layout, **kwargs)


def _grown(likelihood: VecchiaLikelihood, is_latent: bool) -> Neighbourhood:
    """Return the rule with enough neighbours for the parameters at their start."""
    rule = likelihood.rule
    while count := more_neighbours(rule.count, divergence(likelihood, rule.reference), is_latent):
        rule = replace(rule, count=count)
        likelihood = replace(likelihood, rule=rule)
    return rule


def _theta(field: Field) -> Any:
    """Return the values of `NAMES` as one tensor."""
    assert isinstance(field.process, AdvectionDiffusion)
    static = {"static_sd": 0, "static_range": 1, "station_sd": 0} | field.static
    named = field.process.named | {"tau2": field.tau2, "nu": field.process.nu} | static
    values = [building.check_batch(name, named[name], ()) for name in NAMES]
    if isinstance(field.process.params[SIGMA2], FromSD):
        rho0, sd, zeta, rho1, gamma = values[:ALPHA]
        values[SIGMA2] = sd * pt.abs(sd) / unit_variance(rho0, zeta, rho1, gamma, values[NU])
    return pt.stack(values)


def _guide(theta: Any, data: Observations) -> Array:
    """Return the parameters at their start, or else ordinary ones for the data's places."""
    if (start := at_start(theta)) is not None and is_valid(start):
        return start
    side = max(np.ptp(data.x), np.ptp(data.y))
    return np.array([side / 10, 1, 0.3, side / 25, 1, 0, 0, 0, 0.2, 1, 0.3, side / 3, 0.3])
