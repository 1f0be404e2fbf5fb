"""Spate's matrices of data, and where their columns lie on its square grid."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._core.arguments import check_choice
from .._core.jit import Array, Indices
from .._core.spectrum import PARAMETERS
from .._data.domain import Domain
from .._data.observations import observe
from .._data.screening import check_codes
from .._model.options import ModelOptions
from .._model.priors import PriorChoice
from .._model.specification import Specification
from .._model.specify import specify
from . import _arguments as check
from ._fourier import n_functions


def TSmat_to_vect(mat: ArrayLike) -> Array:
    """Stack a (T, N) matrix into a vector, time after time."""
    return check.array("mat", mat, 2, gaps=True).ravel()


def vect_to_TSmat(vect: ArrayLike, T: int = 1) -> Array:
    """Undo `TSmat_to_vect`, giving shape (T, N)."""
    values, T = check.vector("vect", vect, gaps=True), check.whole("T", T)
    if len(values) % T:
        raise ValueError(f"vect has length {len(values)}, which is not a multiple of T={T}.")
    return values.reshape(T, -1)


def vnorm(v: ArrayLike) -> float:
    """Return the Euclidean length of a vector."""
    return float(np.linalg.norm(check.vector("v", v, gaps=True)))


def side_lengths(coord: Array, lengthx: float | None, lengthy: float | None) -> Array:
    """Return the lengths that coordinates are divided by."""
    (x, y), hint = coord.max(axis=0).tolist(), "by default the largest coordinate"
    x = check.positive(f"lengthx, {hint},", x if lengthx is None else lengthx)
    y = check.positive(f"lengthy, {hint},", y if lengthy is None else lengthy)
    return np.array([x, y])


def nearest_cells(positions: Array, n: int) -> Indices:
    """Return the cell of each point (x, y) of the unit square. A tie goes to the lower cell."""
    column, row = np.clip(np.ceil(positions * n), 1, n).astype(np.int64).T - 1
    return row * n + column


def _place(
    coord: ArrayLike, count: int, n: int, lengthx: Any, lengthy: Any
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
    n, values = check.whole("n", n), check.array("y_non_grid", y_non_grid, 2, gaps=True)
    return averaged(values, _place(coord, values.shape[1], n, lengthx, lengthy)[0], n)


@dataclass(frozen=True, eq=False)
class Survey:
    """The data, covariates and model that `spate_mcmc` and `spate_predict` are given."""

    y: Array  # (T, N)
    n: int
    cells: Indices | None  # (N,) each column's cell among the n * n, unless they are all of them
    lengths: Array | None  # (2,) the sides in the unit of `coord`, if that was given
    x: Array  # (p, T or more, n * n) covariates on the grid, NaN where they are not known
    own_x: Array | None  # (p, T or more, N) covariates at the stations, if they were given there
    incidence: bool
    padding: bool
    tobit: bool
    n_modes: int | None
    nu: float

    @property
    def domain(self) -> Domain:
        """The unit square, whose low corner holds the data if it is padded."""
        size = self.n * (1 + self.padding)
        return Domain((size, size), (1 / size, 1 / size), (self.n, self.n), (0.0, 0.0))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that come before the coefficients, in the model's order."""
        return PARAMETERS + ("lam",) * self.tobit

    @property
    def rows(self) -> Indices:
        """The row of ``Post`` for each of the model's parameters. There, lambda comes last."""
        return np.array([*range(9), *[9 + len(self.x)] * self.tobit, *range(9, 9 + len(self.x))])

    def thetas(self, columns: Array) -> Array:
        """Turn columns of ``Post`` into the model's parameters, shape (draw, parameter)."""
        return check.neutral(columns.T[:, self.rows])

    def _labelled(self, values: Array) -> xr.DataArray:
        axis = self.domain.coords["x"]
        if not self.incidence:
            grid = values.reshape(-1, self.n, self.n)
            return xr.DataArray(grid, dims=("time", "y", "x"), coords={"y": axis, "x": axis})
        assert self.cells is not None
        row, column = np.divmod(self.cells, self.n)
        coords = {"x": ("station", axis[column]), "y": ("station", axis[row])}
        return xr.DataArray(values, dims=("time", "station"), coords=coords)

    def specify(self, priors: PriorChoice, fixed: dict[str, Any]) -> Specification:
        """Return spate's model of this data."""
        y, x = self.y, self.x
        if self.incidence:
            x = x[..., self.cells] if self.own_x is None else self.own_x
        elif self.cells is not None:
            y = averaged(y, self.cells, self.n)
        named = {f"Cov {i}": self._labelled(one[: len(y)]) for i, one in enumerate(x, 1)}
        options = ModelOptions(
            family="tobit" if self.tobit else "normal",
            covariates=named,
            intercept=False,
            nu=self.nu,
            init="spate",
            padding=0,
            n_modes=self.n_modes,
            priors=priors,
            fixed=fixed,
        )
        return specify(observe(self._labelled(y)), options)


def read_survey(given: dict[str, Any]) -> Survey:
    """Check the arguments that describe the data, which ``given`` holds under their R names."""
    y = check.array("y", given["y"], 2, gaps=True)
    check_codes(
        xr.DataArray(y, dims=("row", "column"), attrs=getattr(given["y"], "attrs", {})), "y"
    )
    tobit = check_choice("DataModel", given["DataModel"], check.DATA_MODELS) == "SkewTobit"
    n, cells, lengths = _read_places(given, y.shape[1])
    incidence, padding, n_modes = bool(given["IncidenceMat"]), bool(given["Padding"]), None
    if given["DimRed"]:
        if given["NFour"] is None:
            raise ValueError("DimRed=True needs NFour, the number of Fourier functions.")
        n_modes = n_functions("NFour", given["NFour"], n * (1 + padding))
    if incidence and n_modes is None:
        raise ValueError("IncidenceMat=True needs DimRed=True and NFour, far below n * n.")
    if incidence and cells is None:
        cells = np.arange(n * n)
    x, own_x = _read_covariates(given["x"], y.shape, n, cells, padding)
    nu = check.positive("nu", given["nu"])
    return Survey(y, n, cells, lengths, x, own_x, incidence, padding, tobit, n_modes, nu)


def _read_places(given: dict[str, Any], count: int) -> tuple[int, Indices | None, Array | None]:
    coord, Sind, n = given["coord"], given["Sind"], given["n"]
    if coord is None and Sind is None:
        root = math.isqrt(count)
        n = check.side(root if n is None and root**2 == count else n or 2)
        if n * n != count:
            raise ValueError(
                f"y has {count} columns, which are not an n by n grid. It needs a row per time. "
                "For stations, give n and coord or Sind."
            )
        return n, None, None
    if coord is not None and Sind is not None:
        raise ValueError("Give coord or Sind, not both.")
    if n is None:
        raise ValueError("coord and Sind need n, the number of cells along each axis.")
    n = check.side(n)
    if coord is not None:
        return n, *_place(coord, count, n, given["lengthx"], given["lengthy"])
    return n, check.indices("Sind", check.vector("Sind", Sind, count), n * n), None


def _read_covariates(
    given: Any, shape: tuple[int, ...], n: int, cells: Indices | None, padding: bool
) -> tuple[Array, Array | None]:
    if given is None:
        return np.empty((0, shape[0], n * n)), None
    x = check.array("x", given, 3, gaps=True)
    widths = sorted({shape[1], n * n, n * n * (1 + 3 * padding)})
    if x.shape[1] < shape[0] or x.shape[2] not in widths:
        raise ValueError(
            f"x must have shape (p, T, N), with T at least {shape[0]} and N one of {widths}, not "
            f"{x.shape}."
        )
    if cells is not None and x.shape[2] == shape[1]:
        return averaged(x, cells, n), x
    size = math.isqrt(x.shape[2])
    return x.reshape(*x.shape[:2], size, size)[..., :n, :n].reshape(*x.shape[:2], -1), None
