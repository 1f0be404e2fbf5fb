"""The periodic rectangle that a field lives on, and where the data lies in it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from .._core import limits
from .._core.basis import Basis, make_basis
from .._core.jit import Array
from .observations import Observations, observe
from .projection import Projection, mention_distortion


@dataclass(frozen=True)
class Domain:
    """A padded grid for a field, frozen so that results do not depend on where they are asked for.

    Build one with `from_grid` or `from_points`, and give its ``shape`` and ``spacing`` to
    `SPDEAdvectionDiffusion`. The data lies in the low corner, and the padding follows it.

    Attributes
    ----------
    shape : tuple of int
        ``(ny, nx)``, padding included.
    spacing : tuple of float
        ``(dy, dx)`` in the coordinates' unit, or in kilometres for longitude and latitude.
    inner : tuple of int
        ``(ny, nx)`` without the padding.
    origin : tuple of float
        ``(y, x)`` of the first cell's centre, in the unit of ``spacing``.
    projection : object or None
        The map from degrees to kilometres, if the coordinates are geographic.
    """

    shape: tuple[int, int]
    spacing: tuple[float, float]
    inner: tuple[int, int]
    origin: tuple[float, float]
    projection: Projection | None = None

    @classmethod
    def from_grid(cls, data: xr.DataArray | ArrayLike, padding: float = 0.5) -> Domain:
        """Cover gridded data.

        Parameters
        ----------
        data : DataArray or array, shape (time, y, x)
            Dimensions may come in any order and axes may descend.
        padding : float
            Fraction of each side to add, so that opposite edges are not neighbours.
        """
        observations = observe(data)
        if not observations.on_grid:
            raise ValueError("data holds stations, not a grid. Use Domain.from_points.")
        lat, lon = observations.places.values()
        mention_distortion(observations.projection, lon, lat)
        return padded(grid_domain(observations), padding)

    @classmethod
    def from_points(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        cells: int = 16,
        padding: float = 0.5,
        lonlat: bool = False,
    ) -> Domain:
        """Cover scattered points with square cells.

        Parameters
        ----------
        x, y : array, shape (P,)
            Positions. Include those where you will want predictions.
        cells : int
            Number of cells along the longer side, before padding.
        padding : float
            Fraction of the longer side to add along both axes.
        lonlat : bool
            Whether ``x`` and ``y`` are degrees of longitude and latitude, to project to kilometres.
        """
        east, north = _as_points(x, y)
        check_padding(padding)
        if not 2 <= cells < math.inf or int(cells) != cells:
            raise ValueError(f"cells must be a whole number, at least 2, not {cells!r}.")
        limits.check_values("cells", (cells, cells), "Use fewer.")
        projection = Projection.around(east, north) if lonlat else None
        if projection is not None:
            mention_distortion(projection, east, north)
            east, north = projection.kilometres(east, north)
        side = max(np.ptp(east), np.ptp(north)) / (cells - 1)
        if side == 0:
            raise ValueError("x and y hold a single position. Give at least two distinct points.")
        ny, nx = (math.ceil(np.ptp(axis) / side - 1e-9) + 1 for axis in (north, east))
        y0, x0 = centred(north, ny, side), centred(east, nx, side)
        extra = math.ceil(padding * cells)
        shape = (ny + extra, nx + extra)
        return cls(shape, (float(side), float(side)), (ny, nx), (y0, x0), projection)

    @property
    def coords(self) -> dict[str, Array]:
        """Centres ``"y"`` and ``"x"`` of the unpadded cells, in the coordinates first given.

        For stations on an azimuthal map, they are a grid of degrees of that shape that covers them.
        """
        y, x = (self.origin[i] + self.spacing[i] * np.arange(self.inner[i]) for i in (0, 1))
        if self.projection is not None:
            x, y = self.projection.axes(x, y)
        return {"y": y, "x": x}

    def pad(self, data: xr.DataArray | ArrayLike) -> Array:
        """Return gridded data as a (time, ny, nx) array, ascending, with NaN in the padding."""
        values = observe(data, self.projection).values
        if values.shape[1:] != self.inner:
            raise ValueError(f"data must have {self.inner} cells, not {values.shape[1:]}.")
        return embed(self, values)

    def crop(self, field: Any, like: xr.DataArray | None = None) -> Any:
        """Cut the padding from a tensor, array or DataArray of shape (..., ny, nx).

        With ``like``, the data that the domain was made from, the rows and columns are also put in
        that data's order, so that the result lines up with ``like.values``.
        """
        self._check(field)
        field = field[..., : self.inner[0], : self.inner[1]]
        if like is None:
            return field
        observations = observe(like, self.projection)
        labels = observations.labels
        if observations.source.dims != (order := (labels.time, *labels.space)):
            raise ValueError(f"like must have dimensions {order}. Use like.transpose{order}.")
        rows, columns = map(observations.user_order, labels.space)
        return field[..., rows, :][..., columns]

    def at(self, field: Any, x: ArrayLike, y: ArrayLike) -> Any:
        """Evaluate a field at points, by its Fourier series. Gradients flow through it.

        Parameters
        ----------
        field : tensor or array, shape (..., ny, nx)
        x, y : array, shape (P,)
            Positions in the coordinates first given. One outside the unpadded domain raises.

        Returns
        -------
        tensor or array, shape (..., P)
        """
        self._check(field)
        field = field.values if isinstance(field, xr.DataArray) else field
        basis = make_basis(self.shape, self.spacing)
        weights = basis.synthesise(basis.at(*locate(self, x, y))).reshape(-1, basis.n_cells)
        flat = field.reshape((*tuple(field.shape)[:-2], basis.n_cells))
        return flat @ np.ascontiguousarray(weights.T)

    def _check(self, field: Any) -> None:
        shape = field.type.shape[-2:] if hasattr(field, "owner") else np.shape(field)[-2:]
        if len(shape) < 2 or any(shape[i] not in (None, self.shape[i]) for i in (0, 1)):
            raise ValueError(
                f"field must end in the domain's shape {self.shape}, not {shape}. Create it with "
                "shape=(n_times, *domain.shape)."
            )


def centred(positions: Array, count: int, side: float) -> float:
    """Return the first centre among ``count`` cells that lie evenly about some positions."""
    return float(positions.min() + positions.max() - (count - 1) * side) / 2


def _as_points(x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    east, north = (np.atleast_1d(np.asarray(axis, dtype=float)) for axis in (x, y))
    if east.ndim != 1 or east.shape != north.shape or not len(east):
        raise ValueError(
            f"points need x and y as vectors of one length, not shapes {east.shape}, {north.shape}."
        )
    if len(lost := np.flatnonzero(~np.isfinite(east + north))):
        raise ValueError(f"points {lost[:5].tolist()} have no position. Give one, or drop them.")
    return east, north


def locate(domain: Domain, x: ArrayLike, y: ArrayLike, slack: float = 0.0) -> tuple[Array, Array]:
    """Return the x and y of points, measured from the first cell.

    They must not lie outside by more than ``slack`` times the longer side.
    """
    given = east, north = _as_points(x, y)
    if domain.projection is not None:
        east, north = domain.projection.kilometres(east, north)
    east, north = east - domain.origin[1], north - domain.origin[0]
    outside = np.zeros(len(east), dtype=bool)
    for offset, step, n in zip((north, east), domain.spacing, domain.inner, strict=True):
        outside |= np.abs(offset / step - (n - 1) / 2) > n / 2 + 1e-6 + slack * max(domain.inner)
    if outside.any():
        first = np.flatnonzero(outside)[0]
        ys, xs = domain.coords.values()
        how_far = "far outside" if slack > 0 else "outside"
        raise ValueError(
            f"points: {outside.sum()} lie {how_far} the domain, the first at "
            f"x={given[0][first]:g}, y={given[1][first]:g}. It covers x from {xs[0]:g} to "
            f"{xs[-1]:g} and y from {ys[0]:g} to {ys[-1]:g}. Check their units and order, or drop "
            "them."
        )
    return east, north


def embed(domain: Domain, values: Array) -> Array:
    """Put (..., ny, nx) values in the low corner of the domain, with NaN in the padding."""
    if domain.shape == domain.inner:
        return values
    whole = np.full((*values.shape[:-2], *domain.shape), np.nan)
    whole[..., : domain.inner[0], : domain.inner[1]] = values
    return whole


def basis_of(domain: Domain, n_modes: int | None) -> Basis:
    """Return the domain's Fourier basis."""
    return make_basis(domain.shape, domain.spacing, n_modes)


def check_padding(padding: Any) -> None:
    """Refuse anything but a fraction."""
    if isinstance(padding, bool | str) or not np.isscalar(padding) or not 0 <= padding <= 10:  # type: ignore[operator]
        raise ValueError(
            f"padding must be the fraction of each side to add, from 0 to 10, not {padding!r}."
        )


def grid_domain(observations: Observations) -> Domain:
    """Return a grid's cells, with no padding."""
    shape = (len(observations.y), len(observations.x))
    origin = (float(observations.y[0]), float(observations.x[0]))
    return Domain(shape, observations.spacing, shape, origin, observations.projection)


def open_axes(domain: Domain) -> tuple[bool, bool]:
    """Say which of y and x have edges. A single row has none, nor a full circle of longitude."""
    ny, nx = domain.inner
    circle = False
    if type(domain.projection) is Projection:
        west, east = domain.projection.degrees([0.0, nx * domain.spacing[1]], [0.0, 0.0])[0]
        circle = abs(east - west - 360) < 36 / nx
    return ny > 1, nx > 1 and not circle


def padded(domain: Domain, fraction: float) -> Domain:
    """Add a fraction of each side."""
    check_padding(fraction)
    extra = np.ceil(fraction * np.array(domain.inner) - 1e-9).astype(int)
    ny, nx = np.where(open_axes(domain), domain.inner + extra, domain.inner).tolist()
    return replace(domain, shape=(ny, nx))


def padded_by(domain: Domain, lengths: Array) -> Domain:
    """Add at least the lengths ``(y, x)``, up to a size that the FFT is fast for."""
    least = (domain.inner + np.ceil(lengths / domain.spacing - 1e-6)).astype(int)
    fast = [next_fast_len(n, real=True) for n in least]
    ny, nx = np.where(open_axes(domain), fast, domain.inner).tolist()
    return replace(domain, shape=(ny, nx))
