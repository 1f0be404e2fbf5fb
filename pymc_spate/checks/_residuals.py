"""Standardised one-step-ahead errors, and their structure in time and wavenumber."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from .._core.arguments import Seed, as_seed
from .._core.basis import Basis
from .._core.jit import Array, Mask
from .._core.parallel import serial_blas
from .._data import padding
from .._data.domain import basis_of, grid_domain
from .._data.gathering import Gathering
from .._data.observations import Observations, arrange
from .._results.dispatch import posterior_of
from .._results.posterior import SetPosterior

_RINGS, _MOST_STATIONS = 8, 2500
_STATISTICS = ["power", "memory", "drift_x", "drift_y"]


def residuals(
    fit: object, random_seed: Seed = None, *, name: str | None = None, model: pm.Model | None = None
) -> xr.Dataset:
    """Return one-step-ahead errors, which are independent standard normals if the model is right.

    Each time's error from the forecast made at the time before is multiplied by the symmetric
    inverse root of its covariance, at one posterior draw of the parameters, or at the
    mode under ``method="laplace"``.

    Under the Vecchia approximation, each value's error is given the earlier times and some of its
    own time instead. Rows are summarised by their nearest whole step.

    The filter needs whole frames, so padding, gaps in a grid and censored values are first drawn
    from their posterior. The residuals are still standard normal under the model. But drawn values
    always agree with the model, so the larger their share, the less a misfit shows.

    Under a family other than "normal" and "tobit", each residual is the value's normal quantile
    given one posterior draw of the latent values, with ties split at random. These show a wrong
    family more readily than a wrong field. A hurdle has one residual for both of its parts.

    Parameters
    ----------
    fit : Fit or ArviZ result
    random_seed : int or numpy.random.Generator, optional
        Picks the posterior draw. A real misfit shows for every seed.
    name, model : optional
        With the result of `pm.sample`: the field's name, and the model if not the enclosing one.

    Returns
    -------
    Dataset
        ``residual`` over the data, NaN where the data is. ``time_mean``, ``time_variance``
        (the mean square) and ``time_count`` over time. ``power`` over ``wavenumber``, in rings:
        one under the model. ``z`` over (statistic, wavenumber): departures from the model in
        standard errors, for that ``"power"``, for ``"memory"`` (correlation with the time before)
        and for ``"drift_x"`` and ``"drift_y"`` (motion that is left, positive along the axis).
        The attribute ``imputed_share`` is the share of values that were drawn. Any replicates
        come first in each variable.
    """
    rng = np.random.default_rng(as_seed(random_seed))
    posterior = posterior_of(fit, name, model)
    posterior.require_observed("Check the data above it with pm.sample_posterior_predictive.")
    (draw,) = posterior.choose(1, rng)
    with serial_blas():
        each = [_summary(posterior.sets(index), draw, rng) for index in np.ndindex(posterior.batch)]
    if not posterior.batch:
        return each[0]
    share = float(np.mean([one.attrs["imputed_share"] for one in each]))
    together = xr.concat(each, "draw").map(posterior.split).isel(draw=0)
    return together.assign_attrs(imputed_share=share)


def _summary(sets: Sequence[SetPosterior], draw: int, rng: np.random.Generator) -> xr.Dataset:
    """Return the `residuals` of one replicate."""
    data = sets[-1].solver.observations
    if (quantiles := _quantiles(sets, draw, rng)) is not None:
        return _of_values(data, quantiles).assign_attrs(imputed_share=0.0)
    (posterior,) = sets
    gaussian, completed = posterior.typical(draw, rng)
    assert completed is not None
    errors, basis, coefs = gaussian.innovations(completed)
    white = np.where(data.seen, errors, np.nan)
    if basis is None:
        return _of_values(data, white).assign_attrs(imputed_share=posterior.imputed_share)

    active = data.seen.reshape(len(data.seen), -1).any(axis=1)
    if coefs is None:
        by_wavenumber = _by_wavenumber(basis, data, errors[active], data.seen[active])
    else:
        by_wavenumber = _by_wavenumber(basis, data, coefs[active], None)
    residual = data.label(white[None], data.clock.times).isel(draw=0)
    summaries = {"residual": residual, **_by_time(residual, data.labels.space)}
    return by_wavenumber.assign(summaries).assign_attrs(imputed_share=posterior.imputed_share)


def _quantiles(sets: Sequence[SetPosterior], draw: int, rng: np.random.Generator) -> Array | None:
    """Return each value's normal quantile, or None under a Gaussian likelihood.

    A hurdle's amount splits the ties of its presence, and then chance does.
    """
    seen = sets[-1].solver.observations.seen
    below, tied = np.zeros(seen.shape), np.ones(seen.shape)
    for posterior in reversed(sets):
        if (ranks := posterior.ranks(draw, rng)) is None:
            return None
        low, high, where = ranks
        below[where] += tied[where] * low
        tied[where] *= high - low
    below[seen] += tied[seen] * rng.random(seen.sum())
    return ndtri(np.where(seen, below, np.nan).clip(1e-15, 1 - 1e-15))


def _of_values(data: Observations, white: Array) -> xr.Dataset:
    """Summarise a residual for each value, with NaN in the gaps, on a basis that suits the data."""
    frames = data
    residual = data.label(white[None], data.clock.times).isel(draw=0)
    if data.labels.rows:
        frames, by_time = _gathered(data, white)
        residual, white = residual.drop_vars(data.labels.time), frames.values
    else:
        by_time = _by_time(residual, data.labels.space)
    if data.on_grid:  # where noise in the gaps keeps the modes independent
        white, basis = white[data.seen.any(axis=(1, 2))], basis_of(grid_domain(data), None)
        filled = np.where(np.isnan(white), np.random.default_rng(0).normal(size=white.shape), white)
        by_wavenumber = _by_wavenumber(basis, data, basis.analyse(filled), None)
    else:
        domain = padding.first_domain(frames, 0.25)
        basis = basis_of(domain, padding.auto_modes(frames, domain)).reduced
        white = white[:, :_MOST_STATIONS][frames.seen.any(axis=1)]
        by_wavenumber = _by_wavenumber(basis, frames, np.nan_to_num(white), ~np.isnan(white))
    return by_wavenumber.assign({"residual": residual, **by_time})


def _gathered(data: Observations, white: Array) -> tuple[Observations, dict[str, xr.DataArray]]:
    """Return the residuals of rows as standard normals at stations, and as `_by_time` does."""
    gathering = Gathering(data)
    (sums, counts), (squares, _) = map(gathering.totals, (white, white**2))
    frames = gathering.label(sums / np.sqrt(np.where(counts, counts, np.nan)))
    total, square, count = (
        gathering.label(part).sum("station", keep_attrs=False) for part in (sums, squares, counts)
    )
    by_time = {"time_mean": total / count, "time_variance": square / count}
    return arrange(frames, data.projection), by_time | {"time_count": count.astype(int)}


def _by_time(residual: xr.DataArray, space: tuple[str, ...]) -> dict[str, xr.DataArray]:
    return {
        "time_mean": residual.mean(space),
        "time_variance": (residual**2).mean(space),
        "time_count": residual.count(space),
    }


def _by_wavenumber(
    basis: Basis, data: Observations, white: Array, reporting: Mask | None
) -> xr.Dataset:
    """Summarise a grid's whitened coefficients, or the whitened values of reporting stations."""
    paired = np.flatnonzero(~basis.lone)
    kx, ky = basis.waves[:2, paired]
    length = np.hypot(kx, ky)
    if reporting is None:
        waves = white[:, paired] + 1j * white[:, len(basis.i) :]
    else:
        x, y = data.x[: white.shape[1]], data.y[: white.shape[1]]
        phases = np.exp(1j * (np.outer(x, kx) + np.outer(y, ky)))
        waves = white @ phases
    ring = np.digitize(length, np.histogram_bin_edges(np.sqrt(length), _RINGS)[1:-1] ** 2)
    rings = [ring == label for label in np.unique(ring)]
    power, z = np.empty(len(rings)), np.empty((len(_STATISTICS), len(rings)))
    for i, inside in enumerate(rings):
        in_ring = waves[:, inside]
        east, north = kx[inside] / length[inside], ky[inside] / length[inside]
        turn = (in_ring[1:] * in_ring[:-1].conj()).sum(axis=0)
        if reporting is None:
            expected, pairs = 2.0 * in_ring.size, 2.0 * (len(in_ring) - 1)
            variances = [2 * expected, *pairs * np.array([len(east), east @ east, north @ north])]
        else:
            expected = float(reporting.sum() * len(east))
            variances = _station_variances(phases[:, inside], east, north, reporting)
        total = (np.abs(in_ring) ** 2).sum()
        sums = [total - expected, turn.real.sum(), turn.imag @ east, turn.imag @ north]
        power[i] = total / expected
        z[:, i] = sums / np.sqrt(np.where(np.greater(variances, 1e-9), variances, np.nan))
    centres = [length[inside].mean() / (2 * np.pi) for inside in rings]
    unit = {"units": f"cycles/{data.length_unit}"}
    return xr.Dataset(
        {"power": ("wavenumber", power), "z": (("statistic", "wavenumber"), z)},
        {"wavenumber": ("wavenumber", centres, unit), "statistic": _STATISTICS},
    )


def _station_variances(phases: NDArray, east: Array, north: Array, reporting: Mask) -> list[float]:
    """Return the variances of a ring's sums, which are quadratic forms in white noise."""
    on = reporting.astype(float)
    together, in_turn = on.T @ on, on[1:].T @ on[:-1]
    even = (phases @ phases.conj().T).real ** 2
    odd = ((phases * weight @ phases.conj().T).imag ** 2 for weight in (east, north))
    return [2 * (even * together).sum(), *((form * in_turn).sum() for form in (even, *odd))]
