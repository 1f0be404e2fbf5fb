"""Standardised one-step-ahead errors, and their structure in time and wavenumber."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from .._core import low_rank
from .._core.arguments import as_seed
from .._core.basis import Basis
from .._core.jit import Array, Mask
from .._core.likelihood import KalmanGaussian, LowRankGaussian, SpectralGaussian
from .._core.parallel import serial_blas
from .._core.vecchia.likelihood import VecchiaGaussian
from .._data import padding
from .._data.domain import basis_of, grid_domain
from .._data.gathering import Gathering
from .._data.observations import Observations, arrange
from .._results.custom.field import OwnField, own_field
from .._results.custom.on_plane import OwnPoints
from .._results.fit import Fit, model_of
from .._results.prediction import censored_values, imputer
from .._solvers import Solver, Spectral

_RINGS, _MOST_STATIONS = 8, 2500
_INSTEAD = "Check the data above it with pm.sample_posterior_predictive."
_STATISTICS = ["power", "memory", "drift_x", "drift_y"]


def residuals(
    fit: Any, random_seed: Any = None, *, name: str | None = None, model: Any = None
) -> xr.Dataset:
    """Return one-step-ahead errors, which are independent standard normals if the model is right.

    Each time's error from the forecast made at the time before is multiplied by the symmetric
    inverse root of its covariance, at one posterior draw of the parameters, or at the
    mode under ``method="laplace"``.

    On the plane, each value's error is given the earlier times and some of its own time instead.
    Rows are summarised by their nearest whole step.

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
    field = own_field(fit, name, model)
    with serial_blas():
        if isinstance(field, OwnPoints):
            field.require_observed(_INSTEAD)
            ((_, (_, theta), values),) = field.members(field.choose(1, rng)[0])
            return _on_plane(field.solver, field.solver.gaussian(theta), values, 0.0)
        return _of_own(field, rng) if field else _of_fit(fit, rng)


def _of_fit(fit: Fit, rng: np.random.Generator) -> xr.Dataset:
    model = model_of(fit)
    solver, seen = model.solver, model.spec.observations.seen
    if model.spec.is_linked:
        return _of_white(solver.observations, _quantiles(fit, rng), 0.0)
    _, gaussian, values = _drawn(fit, rng)
    if isinstance(solver, Spectral):
        return _summarise(solver, gaussian, values, seen, model.unseen)
    return _on_plane(solver, gaussian, values, float(model.unseen.sum() / seen.sum()))


def _drawn(fit: Fit, rng: np.random.Generator) -> tuple[Array, Any, Array]:
    """Return one draw of the parameters, of the residuals' distribution, and of those."""
    model, run = model_of(fit), fit._run
    theta, starts, start = fit._thetas(1, rng)[0], censored_values(run), None
    if fit.method == "laplace":  # whose draws may lie off a curved ridge of the posterior
        theta, start = model.coordinates.values(run.states[0].z)[0], starts[0] if starts else None
    elif starts:  # censored values belong with the draw at which their chain stopped
        chain = int(rng.integers(len(starts)))
        theta, start = run.draws[chain, -1], starts[chain]
    return theta, *imputer(model, run.sampler.schedule, start)(theta, rng)


def _quantiles(fit: Fit, rng: np.random.Generator) -> Array:
    """Return each value's normal quantile. A hurdle's amount splits ties, and then chance does."""
    seen = model_of(fit).spec.observations.seen
    below, tied = np.zeros(seen.shape), np.ones(seen.shape)
    for part in fit._parts:
        model, (theta, _, values) = model_of(part), _drawn(part, rng)
        centring, working = model.centring, model.coordinates.working(theta)
        w, own = centring.mean(working) + values[model.family.seen], centring.family.seen
        low, high = np.sort(centring.family.ranks(w, model.spec.named(theta)), axis=0)
        below[own] += tied[own] * low
        tied[own] *= high - low
    below[seen] += tied[seen] * rng.random(seen.sum())
    return ndtri(np.where(seen, below, np.nan).clip(1e-15, 1 - 1e-15))


def _on_plane(solver: Solver, gaussian: VecchiaGaussian, values: Array, share: float) -> xr.Dataset:
    data = solver.observations
    return _of_white(data, np.where(data.seen, gaussian.innovations(values)[0], np.nan), share)


def _of_white(data: Observations, white: Array, share: float) -> xr.Dataset:
    """Summarise a residual for each value, with NaN in the gaps."""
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
    return by_wavenumber.assign({"residual": residual, **by_time}).assign_attrs(imputed_share=share)


def _gathered(data: Observations, white: Array) -> tuple[Observations, dict[str, xr.DataArray]]:
    """Return the residuals of rows as standard normals at stations, and as `_by_time` does."""
    gathering = Gathering(data)
    (sums, counts), (squares, _) = map(gathering.totals, (white, white**2))
    frames = gathering.label(sums / np.sqrt(np.where(counts, counts, np.nan)))
    total, square, count = (
        gathering.label(own).sum("station", keep_attrs=False) for own in (sums, squares, counts)
    )
    by_time = {"time_mean": total / count, "time_variance": square / count}
    return arrange(frames, data.projection), by_time | {"time_count": count.astype(int)}


def _by_time(residual: xr.DataArray, space: tuple[str, ...]) -> dict[str, xr.DataArray]:
    return {
        "time_mean": residual.mean(space),
        "time_variance": (residual**2).mean(space),
        "time_count": residual.count(space),
    }


def _of_own(field: OwnField, rng: np.random.Generator) -> xr.Dataset:
    field.require_observed(_INSTEAD)
    embedding, each = field.embedding, []
    for index, inputs, values in field.members(field.choose(1, rng)[0]):
        gaussian, unseen = field.gaussian(index, inputs), np.isnan(embedding.values[index])
        values, seen = field.completed(index, inputs, values, rng), ~embedding.crop(unseen)
        each.append(
            _summarise(field.solver, gaussian, values, seen, unseen & embedding.data.on_grid)
        )
    share = float(np.mean([one.attrs["imputed_share"] for one in each]))
    together = xr.concat(each, "draw").map(embedding.with_batch).isel(draw=0)
    return together.assign_attrs(imputed_share=share)


def _summarise(
    solver: Spectral, gaussian: KalmanGaussian, values: Array, seen: Mask, imputed: Mask
) -> xr.Dataset:
    """Whiten complete residuals from the mean, and summarise them."""
    data, active = solver.observations, seen.reshape(len(seen), -1).any(axis=1)
    if isinstance(gaussian, SpectralGaussian):
        coefs, used = gaussian.innovations(values)[0], values[active].size
        white = solver.domain.crop(solver.basis.synthesise(np.nan_to_num(coefs)))
        by_wavenumber = _by_wavenumber(solver.basis, data, coefs[active], None)
    else:
        white, used = _whiten_stations(gaussian, values), int(seen.sum())
        by_wavenumber = _by_wavenumber(solver.basis, data, white[active], seen[active])
    residual = data.label(np.where(seen, white, np.nan)[None], data.clock.times).isel(draw=0)
    summaries = {"residual": residual, **_by_time(residual, data.labels.space)}
    share = float(imputed[active].sum() / used)
    return by_wavenumber.assign(summaries).assign_attrs(imputed_share=share)


def _whiten_stations(gaussian: LowRankGaussian, values: Array) -> Array:
    likelihood, (which, inverses) = gaussian.likelihood, gaussian.factors[:2]
    means, network, white = gaussian.solve(values)[2], likelihood.network, np.empty(values.shape)
    for t, pattern in enumerate(network.pattern):
        if t == 0 or which[t] != which[t - 1]:
            _, sizes, axes = np.linalg.svd(inverses[which[t]])
            root = axes.T * sizes @ axes
        ahead = low_rank._turn(gaussian.dynamics[likelihood.spde.rows[t]], 1.0, means[t - 1])
        error = network.reporting[pattern] * (values[t] - likelihood.functions @ ahead)
        collapse = network.collapse[pattern]
        collapsed = collapse @ error
        noise = (error - collapsed @ collapse) / np.sqrt(gaussian.tau2)
        white[t] = root @ collapsed @ collapse + noise
    return white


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
        own, east, north = waves[:, inside], *(k[inside] / length[inside] for k in (kx, ky))
        turn = (own[1:] * own[:-1].conj()).sum(axis=0)
        if reporting is None:
            expected, pairs = 2.0 * own.size, 2.0 * (len(own) - 1)
            variances = [2 * expected, *pairs * np.array([len(east), east @ east, north @ north])]
        else:
            expected = float(reporting.sum() * len(east))
            variances = _station_variances(phases[:, inside], east, north, reporting)
        total = (np.abs(own) ** 2).sum()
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
