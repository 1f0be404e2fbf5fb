"""The empirical space-time covariogram and semivariogram."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from .._core.arguments import check_count
from .._core.jit import Array
from .._data.labels import Labels
from .._data.projection import Projection, for_stations, mention_distortion
from ._input import lagged, prepare, step_numbers, units_of

_BLOCK = 2**20  # numbers in a working array
_HALF_ANGLE = np.radians(22.5)

_Lags = Sequence[tuple[NDArray[np.intp], NDArray[np.intp]]]


class _Sums(NamedTuple):
    """Sums over pairs of an earlier value a and a later value b, by displacement from a to b."""

    lag: int
    dx: Array
    dy: Array
    pairs: Array
    products: Array  # of a b
    squares: Array  # of a^2 + b^2


def covariogram(
    data: xr.DataArray,
    *,
    max_lag: int = 3,
    bins: int | ArrayLike = 15,
    max_distance: float | None = None,
    direction: float | None = None,
) -> xr.Dataset:
    """Estimate covariance and semivariance by distance and time lag.

    One overall mean is removed, so subtract any trend or station means first. Each pair of
    values that are both present counts equally.

    Parameters
    ----------
    data : DataArray, shape (time, y, x) or (time, station)
        NaN marks gaps. Times may be absent, but must be whole steps apart.
    max_lag : int
        The greatest lag, in time steps.
    bins : int or array
        The number of equal distance bins, or their increasing edges. A bin includes its upper
        edge. Pairs at one position form a further bin, at distance 0.
    max_distance : float, optional
        The last edge of equal bins: in km for longitude and latitude, which are projected as in
        `fit`, and otherwise in the coordinates' units. By default a third of the data's diagonal.
    direction : float, optional
        Keep only displacements within 22.5 degrees of this line, in degrees anticlockwise from
        the x axis. Distance is then positive where the later value lies that way, and negative
        opposite, so that drift shows as a peak that moves with the lag.

    Returns
    -------
    Dataset
        ``covariance``, ``semivariance`` (half the mean squared difference) and ``pairs`` (the
        number of ordered pairs) over (lag, distance). ``distance`` is the mean over a bin's
        pairs. Bins without pairs are left out, or NaN if only some lags lack them.
    """
    data, labels = prepare(data)
    check_count("max_lag", max_lag, 0)
    if direction is not None and not np.isfinite(direction):
        raise ValueError(f"direction must be an angle in degrees, not {direction!r}.")
    steps = step_numbers(data[labels.time])
    if max_lag > steps[-1]:
        raise ValueError(f"max_lag={max_lag} exceeds the data's span. Use {steps[-1]} or less.")
    x, y = _positions(data, labels)
    edges = _edges(bins, max_distance, float(np.hypot(np.ptp(x), np.ptp(y))))
    lags = [lagged(steps, lag) for lag in range(max_lag + 1)]
    anomaly = data.values - np.nanmean(data.values)
    if labels.station is not None:
        parts = _sum_by_pair(anomaly, x, y, lags)
    elif _is_even(x) and _is_even(y):
        parts = _sum_by_shift(anomaly, x, y, lags)
    else:
        x, y = (axis.ravel() for axis in np.meshgrid(x, y))
        parts = _sum_by_pair(anomaly.reshape(steps.size, -1), x, y, lags)

    n_slots = 2 * edges.size - 1
    totals = np.zeros((4, len(lags), n_slots))
    for part in parts:
        keep, slot, distance = _assign(part.dx, part.dy, edges, direction)
        keep &= part.pairs > 0
        terms = (part.pairs, part.products, part.squares, part.pairs * distance)
        for total, term in zip(totals, terms, strict=True):
            total[part.lag] += np.bincount(slot[keep], term[keep], n_slots)
    pairs, products, squares, lengths = totals[..., totals[0].any(axis=0)]
    divisor = np.where(pairs > 0, pairs, np.nan)
    dims = ("lag", "distance")
    squared = units_of(data, 2)
    length_units = {"units": "km"} if labels.geographic else units_of(data[labels.x])
    variables = {
        "covariance": (dims, products / divisor, squared),
        "semivariance": (dims, np.maximum(squares / 2 - products, 0) / divisor, squared),
        "pairs": (dims, pairs.astype(np.int64)),
    }
    lag = "lag", np.arange(len(lags)), {"units": "time steps"}
    mean = "distance", lengths.sum(axis=0) / pairs.sum(axis=0), length_units
    attrs = {} if direction is None else {"direction": float(direction)}
    return xr.Dataset(variables, {"lag": lag, "distance": mean}, attrs)


def _positions(data: xr.DataArray, labels: Labels) -> tuple[Array, Array]:
    x, y = (data[name].values.astype(float) for name in (labels.x, labels.y))
    if not labels.geographic:
        return x, y
    projection = Projection.around(x, y) if labels.station is None else for_stations(x, y)
    mention_distortion(projection, x, y)
    return projection.kilometres(x, y)


def _is_even(axis: Array) -> bool:
    even, step = np.linspace(axis[0], axis[-1], axis.size, retstep=True)
    return axis.size == 1 or bool(np.abs(axis - even).max() <= 1e-3 * abs(step))


def _edges(bins: int | ArrayLike, max_distance: float | None, diagonal: float) -> Array:
    if isinstance(bins, int | np.integer):
        check_count("bins", int(bins))
        if max_distance is not None and not 0 < max_distance < np.inf:
            raise ValueError(f"max_distance must be positive and finite, not {max_distance!r}.")
        return np.linspace(0, max_distance or diagonal / 3 or 1, bins + 1)
    if max_distance is not None:
        raise ValueError("Pass either max_distance or the edges of the bins, not both.")
    edges = np.asarray(bins, dtype=float)
    if edges.ndim != 1 or edges.size < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
        raise ValueError(f"bins must be a count, or increasing distances from 0 up, not {bins!r}.")
    return edges


def _assign(
    dx: Array, dy: Array, edges: Array, direction: float | None
) -> tuple[NDArray[np.bool_], NDArray[np.intp], Array]:
    """Whether each displacement counts, its slot (distance 0 is the middle one) and distance."""
    distance = np.hypot(dx, dy)
    # Grid distances often lie on an edge, and rounding must not scatter them to both sides.
    ring = np.searchsorted(edges * (1 + 1e-9), distance)
    keep = (distance == 0) | ((ring > 0) & (ring < edges.size))
    if direction is not None:
        along = dx * np.cos(np.radians(direction)) + dy * np.sin(np.radians(direction))
        keep &= np.abs(along) >= distance * (np.cos(_HALF_ANGLE) - 1e-9)
        ring = np.where(along < 0, -ring, ring)
        distance = np.where(along < 0, -distance, distance)
    return keep, ring + edges.size - 1, distance


def _factors(anomaly: Array) -> Array:
    """Presence, values and squares, with zeros in gaps so that gaps add nothing to a sum."""
    values = np.nan_to_num(anomaly)
    return np.stack([~np.isnan(anomaly), values, values**2])


def _sum_by_pair(anomaly: Array, x: Array, y: Array, lags: _Lags) -> Iterator[_Sums]:
    """Sums for every pair of places, a block of places at a time."""
    factors = _factors(anomaly)
    size = max(1, _BLOCK // x.size)
    for lag, (earlier, later) in enumerate(lags):
        seen, b, b2 = factors[:, later]
        for start in range(0, x.size, size):
            block = slice(start, start + size)
            saw, a, a2 = factors[:, earlier, block].transpose(0, 2, 1)
            dx, dy = x - x[block, None], y - y[block, None]
            yield _Sums(lag, dx, dy, saw @ seen, a @ b, a2 @ seen + saw @ b2)


def _sum_by_shift(anomaly: Array, x: Array, y: Array, lags: _Lags) -> Iterator[_Sums]:
    """Sums for every shift of an even grid, as cross-correlations of zero-padded frames."""
    shape = tuple(fft.next_fast_len(2 * axis.size - 1, real=True) for axis in (y, x))
    shifts = [
        np.rint(fft.fftfreq(n) * n) * (axis[-1] - axis[0]) / max(axis.size - 1, 1)
        for n, axis in zip(shape, (y, x), strict=True)
    ]
    dy, dx = np.meshgrid(*shifts, indexing="ij")
    size = max(1, _BLOCK // dx.size)
    for lag, (earlier, later) in enumerate(lags):
        spectra = np.zeros((3, shape[0], shape[1] // 2 + 1), complex)
        for start in range(0, earlier.size, size):
            block = slice(start, start + size)
            saw, a, a2 = fft.rfft2(_factors(anomaly[earlier[block]]), shape).conj()
            seen, b, b2 = fft.rfft2(_factors(anomaly[later[block]]), shape)
            spectra += [term.sum(axis=0) for term in (saw * seen, a * b, a2 * seen + saw * b2)]
        pairs, products, squares = fft.irfft2(spectra, shape)
        yield _Sums(lag, dx, dy, np.rint(pairs), products, squares)
