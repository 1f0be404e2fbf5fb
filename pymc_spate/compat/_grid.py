"""Spate's matrices of data, and where their columns lie on its square grid."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .._core.jit import Array, Indices
from . import _arguments as check


def TSmat_to_vect(mat: ArrayLike) -> Array:
    """Stack a (T, N) matrix into a vector, time after time."""
    return check.array("mat", mat, 2, gaps=True).ravel()


def vect_to_TSmat(vect: ArrayLike, T: int = 1) -> Array:
    """Undo `TSmat_to_vect`, giving shape (T, N)."""
    values = check.vector("vect", vect, gaps=True)
    T = check.whole("T", T)
    if len(values) % T:
        raise ValueError(f"vect has length {len(values)}, which is not a multiple of T={T}.")
    return values.reshape(T, -1)


def vnorm(v: ArrayLike) -> float:
    """Return the Euclidean length of a vector."""
    return float(np.linalg.norm(check.vector("v", v, gaps=True)))


def side_lengths(coord: Array, lengthx: float | None, lengthy: float | None) -> Array:
    """Return the lengths that coordinates are divided by."""
    x, y = coord.max(axis=0).tolist()
    hint = "by default the largest coordinate"
    x = check.positive(f"lengthx, {hint},", x if lengthx is None else lengthx)
    y = check.positive(f"lengthy, {hint},", y if lengthy is None else lengthy)
    return np.array([x, y])


def nearest_cells(positions: Array, n: int) -> Indices:
    """Return the cell of each point (x, y) of the unit square. A tie goes to the lower cell."""
    column, row = np.clip(np.ceil(positions * n), 1, n).astype(np.int64).T - 1
    return row * n + column


def station_cells(
    coord: ArrayLike, count: int, n: int, lengthx: float | None, lengthy: float | None
) -> tuple[Indices, Array]:
    """Return the cell of each station, and the lengths of the sides."""
    points = check.shaped("coord", coord, (count, 2), "(N, 2)")
    lengths = side_lengths(points, lengthx, lengthy)
    if ((points < 0) | (points > lengths)).any():
        warnings.warn(
            "coord has points below 0, or beyond lengthx or lengthy. As in R, they go to the "
            "nearest cell at the edge. Subtract each column's minimum, or give longer sides.",
            stacklevel=3,
        )
    return nearest_cells(points / lengths, n), lengths


def averaged(values: Array, cells: Indices, n: int) -> Array:
    """Move the last axis from stations to the n * n cells; NaN where there is no station."""
    total = np.zeros((n * n, *values.shape[:-1]))
    np.add.at(total, cells, np.moveaxis(values, -1, 0))
    counts = np.bincount(cells, minlength=n * n)
    return np.moveaxis(total, 0, -1) / np.where(counts > 0, counts, np.nan)


def map_obs_to_grid(
    n: int,
    y_non_grid: ArrayLike,
    coord: ArrayLike,
    lengthx: float | None = None,
    lengthy: float | None = None,
) -> Array:
    """Put stations in the nearest cells of an ``n`` by ``n`` grid, averaging those that share one.

    Parameters
    ----------
    n : int
    y_non_grid : array, shape (T, N)
    coord : array, shape (N, 2)
        Positions x and y, measured from the grid's corner.
    lengthx, lengthy : float, optional
        The grid's sides, in the unit of ``coord``. By default, the largest coordinates.

    Returns
    -------
    ndarray, shape (T, n * n)
        NaN where a cell has no station, or one of its stations is missing.
    """
    n = check.whole("n", n)
    values = check.array("y_non_grid", y_non_grid, 2, gaps=True)
    return averaged(values, station_cells(coord, values.shape[1], n, lengthx, lengthy)[0], n)
