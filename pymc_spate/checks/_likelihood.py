"""The log-likelihood, split into one term per time."""

import math

import numpy as np
import pymc as pm
import xarray as xr

from .._core.arguments import check_count
from .._core.jit import Array, Indices
from .._core.parallel import serial_blas
from .._results.dispatch import posterior_of
from .._results.posterior import SetPosterior

_MEANING = "log p(data at this time | data at earlier times, parameters)"


def log_likelihood(
    fit: object, draws: int | None = None, *, name: str | None = None, model: pm.Model | None = None
) -> xr.DataArray:
    """Return the log density of each time's data, given the earlier times and the parameters.

    The field, gaps and padding are integrated out exactly, so the terms add up to the likelihood,
    and models of the same data can be compared. They are not leave-one-out terms: each time still
    conditions the later ones.

    A whole, unpadded grid takes the spectral filter. Gaps or padding need the low-rank one, whose
    cost grows with the cube of the number of cells. Under the Vecchia approximation, the terms are
    those of the fit's own likelihood, in which each value is conditioned on its neighbours.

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
    posterior = posterior_of(fit, name, model)
    data, chains, total = posterior.data, len(posterior.chains), len(posterior.draws)
    if posterior.solver.observations.lagrangian is not None:
        raise ValueError(
            "Under a drift that varies, the likelihood is that of interpolated frames, and "
            "compares with no other model's. Compare forecasts with checks.rolling_origin instead."
        )
    posterior.require_observed("Use pm.compute_log_likelihood for the data above it.")
    posterior.require_closed_form()
    count = total if draws is None else min(check_count("draws", draws), total)
    chosen = np.linspace(0, total - 1, count).round().astype(int)
    numbers = (total * np.arange(chains)[:, None] + chosen).ravel()

    copies = math.prod(posterior.batch)
    with serial_blas():
        terms = [
            _by_time(one, numbers, chains, copies, is_limited=draws is None)
            for replicate in np.ndindex(posterior.batch)
            for one in posterior.sets(replicate)
        ]
    values = np.stack(terms, axis=1).reshape(chains, count, *posterior.batch, -1)
    coords = {"chain": posterior.chains, "draw": posterior.draws[chosen], **posterior.batch_coords}
    coords[data.labels.time] = data.clock.times
    return xr.DataArray(values, coords, list(coords), "log_likelihood", {"long_name": _MEANING})


def _by_time(
    posterior: SetPosterior, draws: Indices, chains: int, copies: int, is_limited: bool
) -> Array:
    """Return the terms of one of so many replicates, shape (draw, time)."""
    distinct, which = posterior.distinct(draws)
    count = len(distinct) * copies if is_limited else 0
    log_prob = posterior.solver.log_prob_by_time(count, chains * copies)
    terms = []
    for draw in distinct:
        residuals, log_jacobian = posterior.residuals(draw)
        terms.append(log_prob(posterior.factor(draw), residuals) + log_jacobian)
    return np.array(terms)[which]
