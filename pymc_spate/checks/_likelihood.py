"""The log-likelihood, split into one term per time."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._core import memory
from .._core.arguments import check_count
from .._core.jit import Array, Indices, Mask
from .._core.likelihood import KalmanLikelihood, LowRankLikelihood, SpectralLikelihood, Static
from .._core.orders import order_of
from .._core.parallel import serial_blas
from .._core.spectrum import TAU2
from .._data.observations import Observations
from .._pymc.replay import dynamics_of
from .._results.custom.field import OwnField, own_field
from .._results.custom.on_plane import OwnPoints
from .._results.fit import Fit, model_of
from .._solvers import Spectral

_MOST_WORK = 1e12  # multiplications: a minute or two
_MEANING = "log p(data at this time | data at earlier times, parameters)"
_INSTEAD = "Or score forecasts of held-out times, as checks.rolling_origin does for any fit."


def log_likelihood(
    fit: Any, draws: int | None = None, *, name: str | None = None, model: Any = None
) -> xr.DataArray:
    """Return the log density of each time's data, given the earlier times and the parameters.

    The field, gaps and padding are integrated out exactly, so the terms add up to the likelihood,
    and models of the same data can be compared. They are not leave-one-out terms: each time still
    conditions the later ones.

    A whole, unpadded grid takes the fast filter. Gaps or padding need the dense one, whose cost
    grows with the cube of the number of cells. On the plane, the terms are those of the fit's own
    likelihood, in which each value is conditioned on its neighbours.

    Parameters
    ----------
    fit : Fit or ArviZ result
    draws : int, optional
        How many draws of each chain to use, evenly spaced. By default all, unless that would take
        minutes: an error then says how many would not.
    name, model : optional
        With the result of `pm.sample`: the field's name, and the model if not the enclosing one.

    Returns
    -------
    DataArray, shape (chain, draw, time)
        In nats, for a density in the data's unit. A time without data has zero. Any replicates
        come before time.

    Raises
    ------
    ValueError
        If the terms have no closed form, as with censored values or any family but "normal" and
        "tobit", or if the drift varies.
    """
    field = own_field(fit, name, model)
    solver = field.solver if field else model_of(fit).solver
    posterior, data = field.posterior if field else fit.idata.posterior, solver.observations
    if data.lagrangian is not None:
        raise ValueError(
            "Under a drift that varies, the likelihood is that of interpolated frames, and "
            "compares with no other model's. Compare forecasts with checks.rolling_origin instead."
        )
    total = posterior.sizes["draw"]
    count = total if draws is None else min(check_count("draws", draws), total)
    chosen = np.linspace(0, total - 1, count).round().astype(int)
    limited = draws is None
    with serial_blas():
        if isinstance(field, OwnPoints):
            values = _of_own_points(field, chosen, limited)
        else:
            values = _of_own(field, chosen, limited) if field else _of_fit(fit, chosen, limited)
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values[chosen]}
    if field:
        source = field.embedding.source
        coords |= {str(dim): source[dim].values for dim in source.dims[: len(field.batch)]}
    coords[data.labels.time] = data.clock.times
    return xr.DataArray(values, coords, list(coords), "log_likelihood", {"long_name": _MEANING})


def _of_fit(fit: Fit, chosen: Indices, limited: bool) -> Array:
    model = model_of(fit)
    spec, solver = model.spec, model.solver
    if model.is_censored or spec.is_linked:
        what = f"family={spec.family_name!r}" if spec.is_linked else "censored values"
        raise ValueError(
            f"fit has {what}, whose likelihood has no closed form, so there are no exact "
            "terms. Compare forecasts with checks.rolling_origin instead."
        )
    thetas = fit._draws()[:, chosen]
    distinct, which = np.unique(np.vstack(list(thetas)), return_inverse=True, axis=0)
    cost = len(distinct) * limited, len(thetas)
    data, terms = spec.observations, []
    if isinstance(solver, Spectral):
        twins = spec.order + bool(spec.static)
        likelihood = _exact(solver, solver.likelihood, data.seen, twins, *cost)
    else:
        _check_plane(solver, *cost)
    for theta in distinct:
        slopes = model.direct.log_slope(spec.family.y, spec.named(theta))
        slopes, residuals = np.where(spec.family.exact, slopes, 0.0), spec.residuals(theta)
        if isinstance(solver, Spectral):
            spde = likelihood.spde
            own = _terms(
                likelihood, spde.dynamics(theta), theta[TAU2], spde.static(theta), residuals
            )
        else:
            own = _by_time(data, solver.gaussian(theta).innovations(residuals)[1])
        terms.append(own + _by_time(data, slopes))
    return np.array(terms)[which.reshape(thetas.shape[:2])]


def _by_time(data: Observations, terms: Array) -> Array:
    return np.bincount(data.frame, terms.reshape(len(terms), -1).sum(axis=1)).astype(float)


def _of_own_points(field: OwnPoints, chosen: Indices, limited: bool) -> Array:
    field.require_observed("Use pm.compute_log_likelihood for the data above it.")
    solver, chains, terms = field.solver, field.sample_shape[0], []
    _check_plane(solver, chains * len(chosen) * limited, chains)
    for chain, i in np.ndindex(chains, len(chosen)):
        ((_, (_, theta), residuals),) = field.members((chain, int(chosen[i])))
        terms.append(
            _by_time(solver.observations, solver.gaussian(theta).innovations(residuals)[1])
        )
    return np.reshape(terms, (chains, len(chosen), -1))


def _check_plane(solver: Any, count: int, chains: int) -> None:
    each = 2e4 + 2 * solver.rule.apart * solver.size**2
    _check_work("These terms need", solver.observations.seen.sum() * each + 2e7, count, chains)


def _of_own(field: OwnField, chosen: Indices, limited: bool) -> Array:
    field.require_observed("Use pm.compute_log_likelihood for the data above it.")
    embedding, layout, chains = field.embedding, field.layout, field.sample_shape[0]
    seen, copies = ~np.isnan(embedding.crop(embedding.values)), chains * math.prod(field.batch)
    cost = copies * len(chosen) * limited, copies
    likelihoods = {
        index: _exact(field.solver, own, seen[index], layout.order + layout.has_static, *cost)
        for index, own in field.likelihoods.items()
    }
    terms = np.empty((chains, len(chosen), *field.batch, len(layout.rows)))
    for chain, i in np.ndindex(terms.shape[:2]):
        for index, inputs, values in field.members((chain, int(chosen[i]))):
            dynamics, likelihood = dynamics_of(layout, inputs), likelihoods[index]
            static = layout.static(inputs)
            if likelihood.spde.basis.size < layout.basis.size:
                dynamics = np.ascontiguousarray(dynamics[..., layout.basis.kept])
                static = None if static is None else static[layout.basis.kept]
            values = np.where(seen[index], embedding.crop(values), 0.0)
            terms[chain, i][index] = _terms(
                likelihood, dynamics, float(inputs.tau2), static, values
            )
    return terms


def _exact(
    solver: Spectral, own: KalmanLikelihood, seen: Mask, twins: int, count: int, chains: int
) -> KalmanLikelihood:
    """Return a likelihood that leaves out what is not seen, if ``count`` draws can afford it.

    ``twins`` is how many modes of the dense filter stand for each of the field's.
    """
    domain, seen = solver.domain, seen.reshape(len(seen), -1)
    frames = np.asarray(seen.any(axis=1))
    if isinstance(own, SpectralLikelihood) and domain.shape == domain.inner and seen[frames].all():
        return replace(own, seen=frames)
    basis = solver.basis.reduced
    _check_cost(seen, basis.size * twins, count, chains)
    if isinstance(own, LowRankLikelihood):
        return own
    # The filter for stations drops missing values exactly, so treat the cells as stations.
    y, x = np.indices(domain.inner).reshape(2, -1) * np.array(domain.spacing)[:, None]
    return LowRankLikelihood.of(replace(own.spde, basis=basis), basis.at(x, y), seen)


def _check_cost(seen: Mask, size: int, count: int, chains: int) -> None:
    n_times, n_places = seen.shape
    rank, patterns = min(n_places, size), len({row.tobytes() for row in seen})
    memory.require(
        8.0 * (n_times * (size + rank) ** 2 + patterns * rank * (n_places + size)),
        f"The exact likelihood of {n_places} places and {size} basis functions",
        f"A grid without gaps, fitted with padding=0, needs next to none. {_INSTEAD}",
    )
    each = n_times * rank * (1.5 * size**2 + 2 * size * rank + rank**2)
    _check_work("Exact terms need the dense filter here, and so", each, count, chains)


def _check_work(start: str, each: float, count: int, chains: int) -> None:
    if count * each > _MOST_WORK:
        raise ValueError(
            f"{start} roughly {count * each / 6e11:.0f} minutes for {count} draws. Pass draws= to "
            "say how many of each chain to use, such as "
            f"draws={max(math.floor(_MOST_WORK / each / chains), 1)}. {_INSTEAD}"
        )


def _terms(
    likelihood: KalmanLikelihood, dynamics: Array, tau2: float, static: Static, residuals: Array
) -> Array:
    values = np.ascontiguousarray(np.nan_to_num(residuals))
    if isinstance(likelihood, SpectralLikelihood):
        return likelihood.at(dynamics, tau2, static).innovations(values)[1]
    if len(twins := _twins(dynamics, static)) > 1:
        network, dynamics = likelihood.network, np.stack(twins, -1).reshape(len(dynamics), 3, -1)
        twinned = network._replace(design=network.design.repeat(len(twins), axis=-1))
        likelihood = replace(likelihood, network=twinned)
    return likelihood.at(dynamics, tau2).solve(values.reshape(len(values), -1))[0]


def _twins(dynamics: Array, static: Static) -> list[Array]:
    """Return first-order dynamics, as the dense filter takes, whose covariances add up to these.

    The second order's covariance is a slow decay less a fast one. The filter allows a negative
    variance, since it factorises only the covariance of the data.
    """
    twins = [dynamics]
    if order_of(dynamics) == 2:
        g, b, (p11, p12) = dynamics[:, :2], dynamics[:, 5:], dynamics[0, 2:4]
        twins = [_stationary(g, p11 + p12), _stationary(g * (1 - b), -p12)]
    if static is not None:  # drawn once, and never changed
        still = np.zeros((len(dynamics), 2, len(static)))
        still[1:, 0] = 1.0
        twins.append(_stationary(still, static))
    return twins


def _stationary(g: Array, variance: Array) -> Array:
    return np.concatenate([g, variance * (1 - (g**2).sum(axis=1, keepdims=True))], axis=1)
