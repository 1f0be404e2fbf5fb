"""The log-likelihood, split into one term per time."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from .._core import memory
from .._core.arguments import check_count
from .._core.jit import Array
from .._core.likelihood import GridGaussian, Likelihood, StationLikelihood, gaussian_at
from .._core.parallel import serial_blas
from .._model.model import Model
from .._model.supports import Support
from .._results.fit import Fit, model_of

_MOST_WORK = 1e12  # multiplications: a minute or two
_MEANING = "log p(data at this time | data at earlier times, parameters)"
_INSTEAD = "Or compare forecasts with checks.rolling_origin, which serves every fit."


def log_likelihood(fit: Fit, draws: int | None = None) -> xr.DataArray:
    """Return the log density of each time's data, given the earlier times and the parameters.

    The field, gaps and padding are integrated out exactly, so the terms add up to the likelihood,
    and models of the same data can be compared. They are not leave-one-out terms: each time still
    conditions the later ones.

    A whole, unpadded grid takes the fast filter. Gaps or padding need the dense one, whose cost
    grows with the cube of the number of cells.

    Parameters
    ----------
    fit : Fit
    draws : int, optional
        How many draws of each chain to use, evenly spaced. By default all, unless that would take
        minutes: an error then says how many would not.

    Returns
    -------
    DataArray, shape (chain, draw, time)
        In nats, for a density in the data's unit. A time without data has zero.

    Raises
    ------
    ValueError
        If the fit has censored values, whose terms have no closed form.
    """
    model = model_of(fit)
    support, data, thetas = model.support, model.spec.observations, fit._draws()
    if model.is_censored:
        raise ValueError(
            "fit has censored values, whose likelihood has no closed form, so there are no exact "
            "terms. Compare forecasts with checks.rolling_origin instead."
        )
    chains, total = thetas.shape[:2]
    count = total if draws is None else min(check_count("draws", draws), total)
    chosen = np.linspace(0, total - 1, count).round().astype(int)
    flat = thetas[:, chosen].reshape(chains * count, -1)
    distinct, which = np.unique(flat, return_inverse=True, axis=0)
    if support.missing.any() or not data.on_grid:
        _check_cost(support, len(distinct) if draws is None else 0, chains)
    with serial_blas():
        likelihood = _as_stations(support) if support.missing.any() else support.likelihood
        terms = np.array([_terms(model, likelihood, theta) for theta in distinct])
    posterior, time = fit.idata.posterior, data.labels.time
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values[chosen]}
    coords[time] = data.clock.times
    values, attrs = terms[which.reshape(chains, count)], {"long_name": _MEANING}
    return xr.DataArray(values, coords, list(coords), "log_likelihood", attrs)


def _check_cost(support: Support, count: int, chains: int) -> None:
    seen = support.observations.seen.reshape(len(support.observations.seen), -1)
    (n_times, n_places), size = seen.shape, support.basis.reduced.size
    rank, patterns = min(n_places, size), len({row.tobytes() for row in seen})
    memory.require(
        8.0 * (n_times * (size + rank) ** 2 + patterns * rank * (n_places + size)),
        f"The exact likelihood of {n_places} places and {size} basis functions",
        f"A grid without gaps, fitted with padding=0, needs next to none. {_INSTEAD}",
    )
    each = n_times * rank * (1.5 * size**2 + 2 * size * rank + rank**2)
    if count * each > _MOST_WORK:
        raise ValueError(
            f"Exact terms need the dense filter here, and {count} draws would take roughly "
            f"{count * each / 6e11:.0f} minutes. Pass draws= to say how many of each chain to "
            f"use, such as draws={max(math.floor(_MOST_WORK / each / chains), 1)}. {_INSTEAD}"
        )


def _as_stations(support: Support) -> StationLikelihood:
    """Treat a grid's cells as stations, for the filter that drops missing values exactly."""
    basis, seen, domain = support.basis.reduced, support.observations.seen, support.domain
    y, x = np.indices(domain.inner).reshape(2, -1) * np.array(domain.spacing)[:, None]
    spde = replace(support.likelihood.spde, basis=basis)
    return StationLikelihood.of(spde, basis.at(x, y), seen.reshape(len(seen), -1))


def _terms(model: Model, likelihood: Likelihood, theta: Array) -> Array:
    spec, gaussian = model.spec, gaussian_at(likelihood, theta)
    values = np.ascontiguousarray(np.nan_to_num(spec.residuals(theta)))
    if isinstance(gaussian, GridGaussian):
        terms = gaussian.innovations(model.support.embed(values))[1]
    else:
        terms = gaussian.solve(values.reshape(len(values), -1))[0]
    slopes = spec.family.log_slope(spec.family.y, spec.named(theta))
    return terms + np.where(spec.family.exact, slopes, 0.0).reshape(len(terms), -1).sum(axis=1)
