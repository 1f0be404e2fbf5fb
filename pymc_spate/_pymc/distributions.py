"""The public distributions."""

from __future__ import annotations

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, shape_from_dims

from .._core import low_rank
from .._core.arguments import Usual, check_count, check_process
from .._data.domain import Domain, basis_of, locate
from . import building, placed, plane_building
from . import velocity as flow
from .field import Field
from .process import AdvectionDiffusion, OwnSpectrum
from .variable import LowRankRV, SpectralRV

_GRID = ("time", "y", "x")
_USUAL_DRIFT = Usual(0)


class _Field(Continuous):
    """A field that is read by position."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        observed = building.read_observed(observed)
        variable = super().__new__(cls, name, *args, observed=observed, **kwargs)
        if observed is not None and hasattr(variable.owner.op, "layout"):
            core = variable.owner.op.layout.shape
            shape = building.shape_of(building.as_float(observed))
            if shape[-len(core) :] != core:
                raise ValueError(f"observed has shape {shape}, but shape or dims say {core}.")
        if isinstance(observed, xr.DataArray):
            variable.tag.labelled = observed  # for predictions
        return variable


class _Placeable(_Field):
    """A field that also takes labelled data, and pads it."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        given = signature(cls.dist).bind_partial(*args, **kwargs).arguments
        if not placed.is_wanted(observed, given):
            return super().__new__(cls, name, *args, observed=observed, **kwargs)
        options = {key: kwargs.pop(key) for key in placed.REGISTERING if key in kwargs}
        like = kwargs.pop("like", None)
        if observed is not None:
            like, kwargs["observed"] = placed.template(observed, like), True
        elif like is None and "shape" not in kwargs and options.get("dims") is not None:
            kwargs["shape"] = shape_from_dims(convert_dims(options["dims"]), pm.modelcontext(None))
        variable = cls.dist(*args, like=like, **kwargs)
        return placed.register(name, variable, observed, isinstance(like, xr.DataArray), **options)

    @staticmethod
    def _variable(field: Field, like: Any, padding: Any, **kwargs: Any) -> Any:
        check_process(1.0, field.n_modes, field.init)
        flow.check(field, like)
        if like is not None:
            return placed.build(field, like, padding, kwargs.pop("observed", False), **kwargs)
        if argument := field.plane_argument(on_grid=True):
            plane_building.refuse(argument, "a grid")
        shape = building.stated_shape(kwargs, _GRID)
        if padding is not None:
            return placed.build(field, np.zeros(shape), padding, False, **kwargs)
        if field.spacing is None:
            placed.check_unit(field, "side")
        spacing = building.check_spacing(field.spacing, shape)
        return field.variable(field.grid_basis((shape[-2], shape[-1]), spacing), shape, **kwargs)


class SPDEAdvectionDiffusion(_Placeable):
    r"""A field that drifts, spreads and decays, plus a mean and white noise.

    The field solves

    .. math:: \partial_t \xi = -\mu \cdot \nabla \xi + \nabla \cdot \Sigma \nabla \xi
        - \zeta \xi + \epsilon,

    where the forcing :math:`\epsilon` is white in time and Matérn in space. The variable is
    ``mean + xi + noise``. When it is observed, the field is integrated out exactly, and gaps and
    padding are imputed. When it is not, it is a latent field.

    Give it a DataArray, a grid, stations or rows as for `fit`, as ``observed=`` or ``like=``. The
    variable then has that data's dimensions, in their order. Lengths are in the coordinates' unit
    (kilometres for degrees), and time is in median steps.

    Rows and observed stations lie on the whole plane, where each value is conditioned on its
    neighbours, as in `fit`. Stations take a reduced basis instead if they have ``n_modes``,
    ``padding=0``, another ``init``, replicates or a drift that varies. So does a latent field at
    stations, unless it has ``neighbours`` or a static term.

    A plain array, ``shape=`` or ``dims=`` is read as ``(time, y, x)`` with ascending axes. Lengths
    are then in the unit of ``spacing``, and times in that of ``dt``.

    Further leading axes are independent replicates. A parameter is shared by them, or has one value
    for each. All but ``spacing``, ``n_modes``, ``init``, ``padding``, ``order`` and
    ``drift`` may be expressions. An invalid value has a log density of minus infinity.

    Parameters
    ----------
    rho0 : tensor_like
        Range of the forcing (length).
    sigma2 : tensor_like
        Variance of the forcing per unit time. See `natural_parameters` for the field's own.
    zeta : tensor_like
        Damping rate (1 / time).
    rho1 : tensor_like
        Range of diffusion along the direction ``alpha`` (length per root time).
    gamma : tensor_like
        Ratio of that range to the one across it.
    alpha : tensor_like
        Direction of the diffusion's axis, in radians from x toward y.
    mu_x, mu_y : tensor_like, scalar or shape (..., T - 1)
        Drift (length / time), constant or one value per step. Beside a ``drift`` that varies, they
        take the place of the flow's mean, which is then their default.
    tau2 : tensor_like
        Variance of the white noise.
    mean : tensor_like or DataArray, broadcast to the variable
        Mean of the variable, on its own cells. A DataArray is matched by label. A latent field
        mixes best with its intercept here.
    nu : tensor_like
        Smoothness of the forcing.
    dt : tensor_like, scalar or shape (..., T - 1)
        Length of each step, for data without labels.
    spacing : tuple of float, optional
        ``(dy, dx)``, for data without labels. By default both are ``1 / max(ny, nx)``.
    n_modes : int, optional
        Keep this many of the longest waves, and their ties. By default all on a grid. A basis at
        stations is sized by their number.
    init : {"stationary", "spate", "innovation"}
        Variance at the first time: the stationary one, that of R spate's likelihood, or one step's.
    noise_hint : tensor_like, optional
        For a latent field, the rough variance of one observation on the field's scale, such as
        ``1 / mean count``; ``np.inf`` is the non-centred form. It affects the speed of sampling and
        never the posterior. By default the field tunes itself to the model's likelihood; on the
        plane it is non-centred.
    like : DataArray or array, optional
        Data whose times, places and labels a latent field takes. Beside ``observed``, it labels
        a plain array or a `pm.Data`, and marks the latter's gaps.
    padding : "auto" or float, optional
        Hidden space that keeps opposite edges apart, as for `fit`. "auto" follows the range and
        drift at the parameters' start values. By default there is none: the field is periodic.
    static_sd, static_range : tensor_like, optional
        Add a field that stays put, with this standard deviation and the correlation
        ``exp(-2 distance / static_range)``. It is integrated out. Stations need the plane for it.
    station_sd : tensor_like, optional
        On the plane, add a lasting effect of this standard deviation at each position.
    neighbours : int, optional
        On the plane, how many earlier values each is conditioned on. By default 24. They are chosen
        at the parameters' start values.
    order : {1, 2}, optional
        Order of the dynamics in time. By default 2 if ``inertia`` is given, and otherwise 1. The
        second needs a grid and ``init="stationary"``.
    inertia : tensor_like, optional
        Time for which the forcing lasts in the second order, so that growth and decay carry on.
        The covariance within a frame is the first order's, and at zero so is all of it.
    drift : "constant", "varying", Dataset or (u, v)
        A steady flow over the map, as for `fit`: estimated once from the data, or given as winds.
        It needs one labelled grid, no static field and ``init="stationary"``. Observed frames are
        interpolated along it. The variable and its ``mean`` stay on the map.

    References
    ----------
    Sigrist, Künsch and Stahel (2015), Stochastic partial differential equation based modelling of
    large space-time data sets. Journal of the Royal Statistical Society B 77, 3-33.
    """

    rv_type = SpectralRV
    rv_op = SpectralRV.rv_op

    @classmethod
    def dist(
        cls,
        rho0: Any,
        sigma2: Any,
        zeta: Any,
        rho1: Any = 0,
        gamma: Any = 1,
        alpha: Any = 0,
        mu_x: Any = _USUAL_DRIFT,
        mu_y: Any = _USUAL_DRIFT,
        tau2: Any = 0,
        mean: Any = 0,
        nu: Any = 1,
        dt: Any = 1,
        spacing: tuple[float, float] | None = None,
        n_modes: int | None = None,
        init: str = "stationary",
        noise_hint: Any = None,
        *,
        like: Any = None,
        padding: float | str | None = None,
        static_sd: Any = None,
        static_range: Any = None,
        station_sd: Any = None,
        neighbours: int | None = None,
        order: int | None = None,
        inertia: Any = None,
        drift: Any = "constant",
        **kwargs: Any,
    ) -> Any:
        """Return the variable outside a model. It takes the class's parameters, and ``shape=``."""
        process = AdvectionDiffusion((rho0, sigma2, zeta, rho1, gamma, alpha, mu_x, mu_y), nu)
        static = {"static_sd": static_sd, "static_range": static_range, "station_sd": station_sd}
        static = {name: value for name, value in static.items() if value is not None}
        shared = tau2, mean, dt, spacing, n_modes, init, noise_hint
        is_moved = kwargs.pop("is_moved", False)
        field = Field(process, *shared, static, neighbours, order, inertia, drift, is_moved)
        return cls._variable(field, like, padding, **kwargs)


class SpectralField(_Placeable):
    """Like `SPDEAdvectionDiffusion`, with your own decay, rotation and variance for each mode.

    Over a step ``dt``, a mode shrinks by ``exp(-decay * dt)`` and turns by ``rotation * dt``. It is
    forced so that its stationary variance is ``variance / (2 * decay)``.

    Parameters
    ----------
    spectrum : callable
        Takes the wavenumbers ``kx, ky``, arrays of shape (M,) in radians per length, and returns
        ``(decay, rotation, variance)``, each per unit time and broadcast to (M,). The rotation may
        have shape (T - 1, M). The basis is orthonormal, so a cell's variance is about the mean of
        the modes' variances. Modes that are their own conjugate do not rotate.
    tau2, mean, dt, spacing, n_modes, init, noise_hint, like, padding, order, inertia
        As for `SPDEAdvectionDiffusion`. Here "auto" pads by a half.
    """

    rv_type = SpectralRV
    rv_op = SpectralRV.rv_op

    @classmethod
    def dist(
        cls,
        spectrum: Callable[..., Any],
        tau2: Any = 0,
        mean: Any = 0,
        dt: Any = 1,
        spacing: tuple[float, float] | None = None,
        n_modes: int | None = None,
        init: str = "stationary",
        noise_hint: Any = None,
        *,
        like: Any = None,
        padding: float | str | None = None,
        order: int | None = None,
        inertia: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Return the variable outside a model. It takes the class's parameters, and ``shape=``."""
        shared = tau2, mean, dt, spacing, n_modes, init, noise_hint
        field = Field(OwnSpectrum(spectrum), *shared, order=order, inertia=inertia)
        return cls._variable(field, like, padding, **kwargs)


class SPDEStations(_Field):
    """`SPDEAdvectionDiffusion` seen at scattered stations, over ``(time, station)``.

    The field is integrated out on a reduced basis, evaluated at the stations' true positions. NaN
    in ``observed`` is dropped exactly, with nothing imputed. A gradient costs about
    ``18 * T * n_modes ** 3`` operations, and less with few stations or a steady network.

    Parameters
    ----------
    x, y : array, shape (n,)
        Positions of the stations, in the coordinates that the domain was made from.
    domain : Domain
        From `Domain.from_points`. Lengths are in the unit of its ``spacing``.
    n_modes : int
        Number of basis functions; ties add a few.
    tau2 : tensor_like
        Variance of the white noise, which must be positive.
    mean : tensor_like, broadcast to (T, n)
        Mean of the variable.
    spacing : tuple of float, optional
        Must be the domain's. It is accepted so that `natural_parameters` can be unpacked here.
    rho0, sigma2, zeta, rho1, gamma, alpha, mu_x, mu_y, nu, dt, init
        As for `SPDEAdvectionDiffusion`.
    """

    rv_type = LowRankRV
    rv_op = LowRankRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Register the variable, keeping PyMC from imputing the gaps."""
        if observed is not None and not hasattr(observed, "owner"):
            observed = building.read_observed(observed)
            values: Any = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
            observed = pt.as_tensor(values)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        *,
        x: ArrayLike,
        y: ArrayLike,
        domain: Domain,
        n_modes: int,
        rho0: Any,
        sigma2: Any,
        zeta: Any,
        tau2: Any,
        rho1: Any = 0,
        gamma: Any = 1,
        alpha: Any = 0,
        mu_x: Any = 0,
        mu_y: Any = 0,
        mean: Any = 0,
        nu: Any = 1,
        dt: Any = 1,
        init: str = "stationary",
        spacing: tuple[float, float] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Return the variable outside a model. It takes the class's parameters, and ``shape=``."""
        shape = building.stated_shape(kwargs, ("time", "station"))
        if not isinstance(domain, Domain):
            raise TypeError(f"domain must come from Domain.from_points, not be {domain!r}.")
        if spacing is not None and building.check_spacing(spacing, shape) != domain.spacing:
            raise ValueError(f"spacing must be domain.spacing, {domain.spacing}, not {spacing!r}.")
        check_process(1.0, check_count("n_modes", n_modes), init)
        basis, (east, north) = basis_of(domain, n_modes).reduced, locate(domain, x, y)
        if len(east) != shape[-1]:
            raise ValueError(
                f"x and y give {len(east)} stations, but the last axis of the shape {shape} has "
                f"{shape[-1]}. The order is (time, station)."
            )
        low_rank.check_memory(np.ones(shape[-2:], dtype=bool), basis.size)
        process = AdvectionDiffusion((rho0, sigma2, zeta, rho1, gamma, alpha, mu_x, mu_y), nu)
        second = {name: kwargs.pop(name, None) for name in ("order", "inertia")}  # to refuse them
        field = Field(process, tau2, mean, dt, spacing, n_modes, init, **second)
        stations = domain, np.array(x, dtype=float).ravel(), np.array(y, dtype=float).ravel()
        return field.variable(basis, shape, basis.at(east, north), None, stations, **kwargs)
