"""The public distributions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, shape_from_dims
from pytensor.tensor import TensorLike, TensorVariable

from .._core.arguments import check_count, check_spacing
from .._core.jit import Array
from .._data.domain import Domain
from . import building, labelled, positional, registering
from .arguments import FieldArguments, FoundVelocity, length_units
from .process import AdvectionDiffusion, UserSpectrum
from .variable import LowRankRV, SpectralRV
from .velocity import check_drift


class _ByPosition(Continuous):
    """A field whose observed values are read by position."""

    def __new__(
        cls, name: str, *args: Any, observed: object = None, **kwargs: Any
    ) -> TensorVariable:
        observed = building.read_observed(observed)
        variable = super().__new__(cls, name, *args, observed=observed, **kwargs)
        if observed is not None and hasattr(variable.owner.op, "layout"):
            core = variable.owner.op.layout.shape
            shape = building.shape_of(building.as_float(observed))
            if shape[-len(core) :] != core:
                raise ValueError(f"observed has shape {shape}, but shape or dims say {core}.")
        return variable


class _Field(_ByPosition):
    """A field that reads labelled data by its labels, and can pad it."""

    def __new__(
        cls, name: str, *args: Any, observed: object = None, **kwargs: Any
    ) -> TensorVariable:
        model, dims = pm.modelcontext(None), convert_dims(kwargs.get("dims"))
        is_plain = kwargs.get("like") is None and kwargs.get("padding") is None
        if observed is not None and not hasattr(observed, "owner"):
            has_labels = isinstance(observed, xr.DataArray | xr.Dataset)
            # `default_parameters` reads a plain array as `fit` does, and so must its field.
            is_plain = is_plain and not has_labels and not length_units([*args, *kwargs.values()])
        if is_plain:
            coords = None if dims is None else {dim: model.coords.get(dim) for dim in dims}
            return super().__new__(cls, name, *args, observed=observed, coords=coords, **kwargs)

        options = {key: kwargs.pop(key) for key in registering.FOR_THE_MODEL if key in kwargs}
        like = kwargs.pop("like", None)
        if observed is not None:
            like = registering.observed_like(observed, like)
            kwargs["observed"] = True
        elif like is None and "shape" not in kwargs and dims is not None:
            kwargs["shape"] = shape_from_dims(dims, model)
        variable = cls.dist(*args, like=like, **kwargs)
        return registering.register(
            name, variable, observed, isinstance(like, xr.DataArray), **options
        )

    @staticmethod
    def _variable(arguments: FieldArguments, like: object, **kwargs: Any) -> TensorVariable:
        check_drift(arguments, like)
        if like is not None:
            return labelled.build(arguments, like, kwargs.pop("observed", False), **kwargs)
        if arguments.padding is None:
            return positional.on_grid(arguments, **kwargs)
        shape = building.stated_shape(kwargs, ("time", "y", "x"))
        return labelled.build(arguments, np.zeros(shape), False, **kwargs)


class SPDEAdvectionDiffusion(_Field):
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

    A grid has the spectral solver. Rows and observed stations have the Vecchia approximation, in
    which each value is conditioned on its neighbours, as in `fit`. Stations have the low-rank
    solver instead, on a few Fourier functions, if they have ``n_modes``, ``padding=0``, another
    ``init``, replicates or a drift that varies in time. So does a latent field at stations, unless
    it has ``neighbours`` or a static term.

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
        Drift (length / time), constant or one value per step. By default 0. Beside a ``drift`` that
        varies, they take the place of its mean, which is then their default.
    tau2 : tensor_like
        Variance of the nugget, which is white noise.
    mean : tensor_like or DataArray, broadcast to the variable
        Mean of the variable, without padding. A DataArray is matched by label. A latent field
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
        never the posterior. By default the field tunes itself to the model's likelihood; under
        the Vecchia approximation it is non-centred.
    like : DataArray or array, optional
        Data whose times, places and labels a latent field takes. Beside ``observed``, it labels
        a plain array or a `pm.Data`, and marks the latter's gaps.
    padding : "auto" or float, optional
        Hidden space that keeps opposite edges apart, as for `fit`. "auto" follows the range and
        drift at the parameters' start values. By default there is none: the field is periodic.
    static_sd, static_range : tensor_like, optional
        Add a field that stays put, with this standard deviation and the correlation
        ``exp(-2 distance / static_range)``. It is integrated out.
    station_sd : tensor_like, optional
        At stations or rows, add a lasting random effect of this standard deviation at each
        position.
    neighbours : int, optional
        Under the Vecchia approximation, how many earlier values each is conditioned on. By default
        24, or more if that is too rough. They are chosen at the parameters' start values.
    order : {1, 2}, optional
        Order of the dynamics in time. By default 2 if ``inertia`` is given, and otherwise 1. The
        second needs a grid and ``init="stationary"``.
    inertia : tensor_like, optional
        Time for which the forcing lasts in the second order, so that growth and decay carry on.
        The covariance within a frame is the first order's, and at zero so is all of it.
    drift : "constant", "varying", Dataset or (u, v)
        A steady velocity field over the map, as for `fit`: estimated once from the data, or given
        as winds. It needs one labelled grid, no static field and ``init="stationary"``. Observed
        frames are interpolated along it. The variable and its ``mean`` stay on the map.
    velocity : optional
        The velocity field that `default_parameters` found under ``drift``, and returns by this
        name.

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
        rho0: TensorLike,
        sigma2: TensorLike,
        zeta: TensorLike,
        rho1: TensorLike = 0,
        gamma: TensorLike = 1,
        alpha: TensorLike = 0,
        mu_x: TensorLike | None = None,
        mu_y: TensorLike | None = None,
        tau2: TensorLike = 0,
        mean: TensorLike = 0,
        nu: TensorLike = 1,
        dt: TensorLike = 1,
        spacing: tuple[float, float] | None = None,
        n_modes: int | None = None,
        init: str = "stationary",
        noise_hint: TensorLike | None = None,
        *,
        like: object = None,
        padding: float | str | None = None,
        static_sd: TensorLike | None = None,
        static_range: TensorLike | None = None,
        station_sd: TensorLike | None = None,
        neighbours: int | None = None,
        order: int | None = None,
        inertia: TensorLike | None = None,
        drift: object = "constant",
        velocity: FoundVelocity | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the variable outside a model. It takes the class's parameters, and ``shape=``."""
        static = {"static_sd": static_sd, "static_range": static_range, "station_sd": station_sd}
        arguments = FieldArguments(
            process=AdvectionDiffusion((rho0, sigma2, zeta, rho1, gamma, alpha, mu_x, mu_y), nu),
            tau2=tau2,
            mean=mean,
            dt=dt,
            spacing=spacing,
            n_modes=n_modes,
            init=init,
            noise_hint=noise_hint,
            padding=padding,
            static={name: value for name, value in static.items() if value is not None},
            neighbours=neighbours,
            order=order,
            inertia=inertia,
            drift=drift,
            velocity=velocity,
        )
        return cls._variable(arguments, like, **kwargs)


class SpectralField(_Field):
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
        spectrum: Callable[..., object],
        tau2: TensorLike = 0,
        mean: TensorLike = 0,
        dt: TensorLike = 1,
        spacing: tuple[float, float] | None = None,
        n_modes: int | None = None,
        init: str = "stationary",
        noise_hint: TensorLike | None = None,
        *,
        like: object = None,
        padding: float | str | None = None,
        order: int | None = None,
        inertia: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the variable outside a model. It takes the class's parameters, and ``shape=``."""
        arguments = FieldArguments(
            process=UserSpectrum(spectrum),
            tau2=tau2,
            mean=mean,
            dt=dt,
            spacing=spacing,
            n_modes=n_modes,
            init=init,
            noise_hint=noise_hint,
            padding=padding,
            order=order,
            inertia=inertia,
        )
        return cls._variable(arguments, like, **kwargs)


class SPDEStations(_ByPosition):
    """`SPDEAdvectionDiffusion` seen at scattered stations, over ``(time, station)``.

    The field is integrated out by the low-rank solver, evaluated at the stations' true positions.
    NaN in ``observed`` is dropped exactly, with nothing imputed. A gradient costs about ``18 * T *
    n_modes ** 3`` operations, and less with few stations or a steady network.

    Parameters
    ----------
    x, y : array, shape (n,)
        Positions of the stations, in the coordinates that the domain was made from.
    domain : Domain
        From `Domain.from_points`. Lengths are in the unit of its ``spacing``.
    n_modes : int
        Number of basis functions; ties add a few.
    tau2 : tensor_like
        Variance of the nugget, which must be positive.
    mean : tensor_like, broadcast to (T, n)
        Mean of the variable.
    spacing : tuple of float, optional
        Must be the domain's. It is accepted so that `natural_parameters` can be unpacked here.
    rho0, sigma2, zeta, rho1, gamma, alpha, mu_x, mu_y, nu, dt, init
        As for `SPDEAdvectionDiffusion`.
    """

    rv_type = LowRankRV
    rv_op = LowRankRV.rv_op

    def __new__(
        cls, name: str, *args: Any, observed: object = None, **kwargs: Any
    ) -> TensorVariable:
        """Register the variable, keeping PyMC from imputing the gaps."""
        if observed is not None and not hasattr(observed, "owner"):
            observed = building.read_observed(observed)
            values: Array = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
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
        rho0: TensorLike,
        sigma2: TensorLike,
        zeta: TensorLike,
        tau2: TensorLike,
        rho1: TensorLike = 0,
        gamma: TensorLike = 1,
        alpha: TensorLike = 0,
        mu_x: TensorLike = 0,
        mu_y: TensorLike = 0,
        mean: TensorLike = 0,
        nu: TensorLike = 1,
        dt: TensorLike = 1,
        init: str = "stationary",
        spacing: tuple[float, float] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the variable outside a model. It takes the class's parameters, and ``shape=``."""
        if not isinstance(domain, Domain):
            raise TypeError(f"domain must come from Domain.from_points, not be {domain!r}.")
        if spacing is not None and check_spacing(spacing, domain.shape) != domain.spacing:
            raise ValueError(f"spacing must be domain.spacing, {domain.spacing}, not {spacing!r}.")
        arguments = FieldArguments(
            process=AdvectionDiffusion((rho0, sigma2, zeta, rho1, gamma, alpha, mu_x, mu_y), nu),
            tau2=tau2,
            mean=mean,
            dt=dt,
            spacing=spacing,
            n_modes=check_count("n_modes", n_modes),
            init=init,
            order=kwargs.pop("order", None),  # these two are refused by name
            inertia=kwargs.pop("inertia", None),
        )
        return positional.at_stations(arguments, x, y, domain, **kwargs)
