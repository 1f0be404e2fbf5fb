"""How much padding and how many modes a field needs, and warnings when it has too few."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core.basis import Basis, make_basis
from .._core.jit import Array
from .._core.spectrum import MU_X, MU_Y, RHO0, ZETA, stationary_variances
from .domain import Domain, basis_of, centred, grid_domain, open_axes, padded, padded_by
from .notices import warn
from .observations import Observations

# Padding is chosen to bring the correlation between opposite edges, at any lag, below the first
# level. A warning comes when the fitted one is above the second.
PAD_LEVEL, WARN_LEVEL = 0.15, 0.3
_STATIC_LEVEL = 0.05
FEW_STATIONS = 20


class DomainWarning(UserWarning):
    """The padding, the basis or the number of neighbours is too small for the fitted field."""


def reach(
    theta: Array, nu: float, data: Observations, domain: Domain, level: float, lead: float = 0.0
) -> Array:
    """Return the distances ``(y, x)`` beyond which the correlation is below a level at all lags.

    Those run over the data's times, and a ``lead`` beyond.
    """
    size, span = 256, float(data.steps[-1]) + lead
    cell = 6 * max(np.multiply(domain.inner, domain.spacing)) / size
    basis, theta = make_basis((size, size), (cell, cell)), theta.copy()
    # A slower decay than this has not shown itself.
    theta[ZETA] = max(theta[ZETA], 0.5 / (span + data.interval))
    rate, variance = stationary_variances(theta, nu, basis)
    lags = np.unique(np.minimum([0, *data.interval * 1.5 ** np.arange(16)], span))
    coefs = np.zeros((len(lags), basis.size))
    coefs[:, : len(rate)] = variance * np.exp(-np.outer(lags, rate))
    covariance = basis.synthesise(coefs)
    above = covariance > level * covariance[0, 0, 0]
    distance = cell * np.abs(np.fft.fftfreq(size, 1 / size))
    travel = distance + cell / 2 + lags[:, None] * np.abs(theta[[MU_Y, MU_X], None, None])
    return (np.array([above.any(axis=2), above.any(axis=1)]) * travel).max(axis=(1, 2))


def padding_of(domain: Domain) -> Array:
    """Return the length ``(y, x)`` of the padding; infinite along an axis that has no edges."""
    lengths = np.subtract(domain.shape, domain.inner) * np.array(domain.spacing)
    return np.where(open_axes(domain), lengths, np.inf)


def static_reach(sd: float, length: float, variance: float) -> float:
    """Return the distance beyond which a static field adds next to nothing to the correlation.

    The gaps of a single map are filled from that field, so it must not reach round to them.
    """
    return length / 2 * math.log(max(min(sd**2 / variance, 1.0) / _STATIC_LEVEL, 1.0))


def auto_padded(
    theta: Array, nu: float, data: Observations, domain: Domain, static: float = 0.0
) -> Domain:
    """Pad a domain for some parameters and a `static_reach`, as far as keeps the fit affordable."""
    sides, cells = np.multiply(domain.inner, domain.spacing), np.array(domain.spacing)
    wanted = np.maximum(reach(theta, nu, data, domain, PAD_LEVEL), static)
    if data.on_grid:
        # Room for a short forecast.
        ahead = np.abs(theta[[MU_Y, MU_X]]) * 3 * data.interval + 2 * cells
        most = sides * np.interp(data.seen.size, [1e5, 3e5, 1e6], [1.0, 0.5, 0.25])
        least = 0.0 if data.lagrangian is None else data.lagrangian.overhang * cells
        return padded_by(domain, np.maximum(np.minimum(np.maximum(wanted, ahead), most), least))
    # At stations, padding spreads a fixed number of modes over more area, so resolution pays.
    few = len(data.x) < FEW_STATIONS
    lengths = np.clip(wanted, 0.25 * sides.max(), (3.0 if few else 0.75) * sides.max())
    return with_padding(domain, lengths)


def with_padding(domain: Domain, lengths: Array) -> Domain:
    """Pad the domain of stations. Odd sides keep the Nyquist waves out of the basis."""
    ny, nx = ((domain.inner + np.ceil(lengths / domain.spacing)).astype(int) | 1).tolist()
    return replace(domain, shape=(ny, nx))


def station_domain(data: Observations) -> Domain:
    """Return the stations' bounding box with a margin, in cells that set the default map grid."""
    x, y = (data.x, data.y) if data.projection is None else data.projection.outline(data.x, data.y)
    side = float(max(np.ptp(x), np.ptp(y))) / 48
    if side == 0:
        raise ValueError(
            "data has all its stations at one position, which says nothing of space. At least two "
            "are needed. For one series, use a model of time alone."
        )
    ny, nx = (math.ceil(np.ptp(axis) / side - 1e-6) + 9 for axis in (y, x))
    y0, x0 = centred(y, ny, side), centred(x, nx, side)
    return Domain((ny, nx), (side, side), (ny, nx), (y0, x0), data.projection)


def first_domain(data: Observations, padding: float | str) -> Domain:
    """Return the domain for a fraction of padding; for "auto", one to find the parameters on."""
    if data.on_grid:
        return padded(grid_domain(data), 0.0 if isinstance(padding, str) else padding)
    inner = station_domain(data)
    side = max(inner.shape) * inner.spacing[0]
    return with_padding(inner, np.full(2, (0.75 if isinstance(padding, str) else padding) * side))


def auto_modes(data: Observations, domain: Domain) -> int:
    """Return one function per station's share of the domain, as far as the filter affords."""
    n_times, n_stations = len(data.steps), len(data.x)
    # A few stations cannot tell more functions than that from each site's own quirks.
    share = 1.0 if n_stations < FEW_STATIONS else math.prod(domain.shape) / math.prod(domain.inner)
    work = 3e7 / n_times
    affordable = max(work ** (1 / 3), math.sqrt(work / n_stations))
    wanted = int(np.clip(n_stations * share, 9, np.clip(affordable, 29, 300)))
    return basis_of(domain, wanted).reduced.size


def short_padding(
    theta: Array, nu: float, data: Observations, domain: Domain
) -> Iterator[DomainWarning]:
    """Yield a warning if the fitted field wraps round its padding."""
    needed, have = reach(theta, nu, data, domain, WARN_LEVEL), padding_of(domain)
    if (needed > have + np.array(domain.spacing)).any():
        axis, unit = int(np.argmax(needed - have)), data.length_unit
        sides = np.multiply(domain.inner, domain.spacing)
        side = sides[axis] if data.on_grid else sides.max()
        yield DomainWarning(
            f"The fitted field is still correlated over {needed[axis]:.3g} {unit} along "
            f"{'yx'[axis]}, counting its drift, but the padding there is {have[axis]:.3g} {unit}. "
            "Opposite edges affect each other. Refit with "
            f"padding={min(1.3 * needed[axis] / side, 10):.2g}, or add covariates that explain the "
            "largest scales."
        )


def coarse_basis(theta: Array, nu: float, basis: Basis, unit: str) -> Iterator[DomainWarning]:
    """Yield a warning if the fitted field is finer than the modes that are kept."""
    basis = basis.reduced
    finest = np.hypot(basis.waves[0], basis.waves[1]).max()
    lost = (1 + (finest * theta[RHO0]) ** 2) ** -nu
    if basis.size < basis.n_cells and lost > 0.25:
        yield DomainWarning(
            f"The basis is too coarse for the fitted range: its {basis.size} functions leave out "
            f"about {lost:.0%} of the forcing's variance at rho0 = {theta[RHO0]:.3g} {unit}. What "
            f"they miss counts as noise. Refit with a larger n_modes, such as {2 * basis.size}."
        )


def _speeds(data: Observations, domain: Domain, thetas: Array) -> Array:
    """Return the speeds ``(y, x)`` of the fastest part of the map, for some rows of parameters."""
    drift = np.median(thetas[:, [MU_Y, MU_X]], axis=0)[:, None]
    if data.lagrangian is not None:
        velocity_field = data.lagrangian.velocity_field
        varying = velocity_field.velocity.reshape(2, -1) - velocity_field.mean[:, None]
        drift = drift + varying * np.array(domain.spacing)[:, None]
    return np.abs(drift).max(axis=1)


def _lead(data: Observations, steps: Array) -> float:
    return max(float(steps.max() - data.steps[-1]), -float(steps.min()), 0.0)


def for_forecast(
    thetas: Array, nu: float, data: Observations, domain: Domain, steps: Array, is_automatic: bool
) -> Domain:
    """Widen a padded domain, so that what leaves by one edge is not back by some steps.

    Features that have faded on the way need no room. Nor, on a large grid, do those that the fit's
    own padding let round. Padding that the user has set stands, until the drift outruns it.
    """
    if not (lead := _lead(data, steps)):
        return domain
    theta = np.median(thetas, axis=0)
    have, cells = padding_of(domain), np.array(domain.spacing)
    theta[[MU_Y, MU_X]] = _speeds(data, domain, thetas) + thetas[:, [MU_Y, MU_X]].std(axis=0)
    small = 2 * np.multiply(domain.inner, cells) if data.seen.size < 1e5 else 0.0
    most = np.maximum(have, small) + lead * theta[[MU_Y, MU_X]]
    wanted = np.minimum(reach(theta, nu, data, domain, PAD_LEVEL, lead), most)
    # Where the field hardly moves, a forecast wraps no more than the fit does.
    moves = lead * theta[[MU_Y, MU_X]] > (cells / 2 if is_automatic else have)
    is_short = (wanted > have + cells) & moves
    if not is_short.any():
        return domain
    lengths = np.where(is_short, wanted, np.where(np.isfinite(have), have, 0.0))
    return (padded_by if data.on_grid else with_padding)(domain, lengths)


def warn_of_travel(data: Observations, domain: Domain, thetas: Array, steps: Array) -> None:
    """Warn if features that leave by one edge come back by the other within a forecast."""
    lead, have = steps.max() - data.steps[-1], padding_of(domain)
    travel = _speeds(data, domain, thetas) * lead
    excess = travel - have - np.array(domain.spacing) / 2
    if excess.max() > 0:
        axis, unit = int(excess.argmax()), data.length_unit
        warn(
            f"In {lead:.3g} steps the field travels {travel[axis]:.3g} {unit} along {'yx'[axis]}, "
            f"further than the padding of {have[axis]:.3g} {unit}. What leaves by one edge wraps "
            "round to the other. Forecast fewer steps, or refit with more padding.",
            DomainWarning,
        )
