"""The data that `spate_mcmc` and `spate_predict` are given, checked, and spate's model of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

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
from ._call import DataArguments
from ._fourier import n_functions
from ._grid import averaged, station_cells


@dataclass(frozen=True, eq=False)
class Survey:
    """The data, covariates and model that `spate_mcmc` and `spate_predict` are given."""

    y: Array  # (T, N)
    n: int
    cells: Indices | None  # (N,) each column's cell among the n * n, unless they are all of them
    lengths: Array | None  # (2,) the sides in the unit of `coord`, if that was given
    x: Array  # (p, T or more, n * n) covariates on the grid, NaN where they are not known
    station_x: Array | None  # (p, T or more, N) covariates at the stations, if given there
    incidence: bool
    padding: bool
    tobit: bool
    n_modes: int | None
    nu: float

    @property
    def domain(self) -> Domain:
        """The unit square, whose low corner holds the data if it is padded."""
        size = _padded(self.n, self.padding)
        return Domain((size, size), (1 / size, 1 / size), (self.n, self.n), (0.0, 0.0))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that come before the coefficients, in the model's order."""
        return (*PARAMETERS, "lam") if self.tobit else PARAMETERS

    @property
    def rows(self) -> Indices:
        """The row of ``Post`` for each of the model's parameters. There, lambda comes last."""
        end = 9 + len(self.x)
        power = [end] if self.tobit else []
        return np.array([*range(9), *power, *range(9, end)])

    @property
    def slots(self) -> Indices:
        """The position among the model's parameters of each row of ``Post``."""
        return np.argsort(self.rows)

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

    def specify(self, priors: PriorChoice, fixed: Mapping[str, object]) -> Specification:
        """Return spate's model of this data."""
        y, x = self.y, self.x
        if self.incidence:
            x = x[..., self.cells] if self.station_x is None else self.station_x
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


def read_survey(data: DataArguments) -> Survey:
    """Check the arguments that describe the data."""
    y = check.array("y", data.y, 2, gaps=True)
    check_codes(xr.DataArray(y, dims=("row", "column"), attrs=getattr(data.y, "attrs", {})), "y")
    tobit = check_choice("DataModel", data.DataModel, check.DATA_MODELS) == "SkewTobit"
    n, cells, lengths = _read_cells(data, y.shape[1])
    incidence = bool(data.IncidenceMat)
    padding = bool(data.Padding)
    n_modes = None
    if data.DimRed:
        if data.NFour is None:
            raise ValueError("DimRed=True needs NFour, the number of Fourier functions.")
        n_modes = n_functions("NFour", data.NFour, _padded(n, padding))
    if incidence and n_modes is None:
        raise ValueError("IncidenceMat=True needs DimRed=True and NFour, far below n * n.")
    if incidence and cells is None:
        cells = np.arange(n * n)
    x, station_x = _read_covariates(data.x, y.shape, n, cells, padding)
    nu = check.positive("nu", data.nu)
    return Survey(y, n, cells, lengths, x, station_x, incidence, padding, tobit, n_modes, nu)


def _padded(n: int, padding: bool) -> int:
    """Return the number of cells along each axis, with any padding."""
    return 2 * n if padding else n


def _read_cells(data: DataArguments, count: int) -> tuple[int, Indices | None, Array | None]:
    """Return ``n``, ``cells`` and ``lengths`` of a `Survey` with ``count`` columns."""
    coord, Sind, n = data.coord, data.Sind, data.n
    if coord is None and Sind is None:
        root = math.isqrt(count)
        if n is None and root**2 == count:
            n = root
        n = check.side(n or 2)  # without an n, the error below is the one that helps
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
        return n, *station_cells(coord, count, n, data.lengthx, data.lengthy)
    return n, check.indices("Sind", check.vector("Sind", Sind, count), n * n), None


def _read_covariates(
    given: ArrayLike | None, shape: tuple[int, ...], n: int, cells: Indices | None, padding: bool
) -> tuple[Array, Array | None]:
    """Return the covariates on the grid, and at the stations if they were given there."""
    if given is None:
        return np.empty((0, shape[0], n * n)), None
    x = check.array("x", given, 3, gaps=True)
    widths = sorted({shape[1], n * n, _padded(n, padding) ** 2})
    if x.shape[1] < shape[0] or x.shape[2] not in widths:
        raise ValueError(
            f"x must have shape (p, T, N), with T at least {shape[0]} and N one of {widths}, not "
            f"{x.shape}."
        )
    if cells is not None and x.shape[2] == shape[1]:
        return averaged(x, cells, n), x
    size = math.isqrt(x.shape[2])
    return x.reshape(*x.shape[:2], size, size)[..., :n, :n].reshape(*x.shape[:2], -1), None
