"""The public distributions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Continuous

from .._core import dense
from .._core.arguments import check_count, check_process
from .._core.basis import make_basis
from .._data.domain import Domain, basis_of, locate
from . import building
from .layout import Inputs, Layout, is_zero
from .variable import GridRV, StationRV

_GRID = ("time", "y", "x")


class _Field(Continuous):
    """What the distributions share."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        building.check_observed(observed)
        variable = super().__new__(cls, name, *args, observed=observed, **kwargs)
        if observed is not None and hasattr(variable.owner.op, "layout"):
            core = variable.owner.op.layout.shape
            shape = building.shape_of(building.as_float(observed))
            if shape[-len(core) :] != core:
                raise ValueError(f"observed has shape {shape}, but shape or dims say {core}.")
        return variable

    @classmethod
    def _build(
        cls, modes: building.Modes, basis: Any, functions: Any, given: dict[str, Any]
    ) -> Any:
        """Return the variable. ``given`` has the arguments of ``dist``, and the whole ``shape``."""
        rank, shape = 3 if functions is None else 2, given["shape"]
        batch, n_times = shape[:-rank], shape[-rank]
        rate, rotation, forcing = modes(basis)
        dt = building.per_step("dt", given["dt"], n_times, batch)
        dt, rows = building.steps(dt, rotation, n_times)
        mean = building.check_mean(given["mean"], shape, rank)
        tau2 = building.check_batch("tau2", given["tau2"], batch)
        hint = building.check_hint(given.get("noise_hint"), batch)
        inputs = Inputs(mean, tau2, hint, rate, rotation, forcing, dt)
        layout = Layout(basis, rows, given["init"], functions)
        return super().dist(list(inputs), layout=layout, **given["kwargs"])


def _grid_basis(shape: tuple[int, ...], spacing: Any, n_modes: Any, tau2: Any, init: str) -> Any:
    check_process(1.0, n_modes, init)
    basis = make_basis((shape[-2], shape[-1]), building.check_spacing(spacing, shape), n_modes)
    # Without noise the modes that are left out are absent altogether.
    return basis.reduced if is_zero(building.as_float(tau2)) else basis


class SPDEAdvectionDiffusion(_Field):
    r"""A field that drifts, spreads and decays on a periodic grid, plus a mean and white noise.

    The field solves

    .. math:: \partial_t \xi = -\mu \cdot \nabla \xi + \nabla \cdot \Sigma \nabla \xi
        - \zeta \xi + \epsilon,

    where the forcing :math:`\epsilon` is white in time and Matérn in space. The variable is
    ``mean + xi + noise``, over ``(time, y, x)`` with both space axes ascending. It is sized by
    ``shape=``, ``dims=`` or ``observed=``; further leading axes are a batch of independent fields.

    When it is observed, the field is integrated out exactly, and NaN cells are imputed. When it is
    not, it is a latent field, sampled through a partly centred transform.

    Lengths are in the unit of ``spacing``, and times in that of ``dt``. All parameters but
    ``spacing``, ``n_modes`` and ``init`` may be expressions. An invalid value has a log density of
    minus infinity.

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
        Drift (length / time), constant or one value per step.
    tau2 : tensor_like
        Variance of the white noise.
    mean : tensor_like, broadcast to (..., T, ny, nx)
        Mean of the variable. A latent field mixes best with its intercept here.
    nu : tensor_like
        Smoothness of the forcing.
    dt : tensor_like, scalar or shape (..., T - 1)
        Length of each step.
    spacing : tuple of float, optional
        ``(dy, dx)``. By default both are ``1 / max(ny, nx)``.
    n_modes : int, optional
        Keep this many of the longest waves, and their ties. By default, all.
    init : {"stationary", "spate", "innovation"}
        Variance at the first time: the stationary one, that of R spate's likelihood, or one step's.
    noise_hint : tensor_like, optional
        For a latent field, the rough variance of one observation on the field's scale, such as
        ``1 / mean count``. It affects the speed of sampling and never the posterior. The default
        of 1 suits a log or logit link; ``np.inf`` is the non-centred form.

    References
    ----------
    Sigrist, Künsch and Stahel (2015), Stochastic partial differential equation based modelling of
    large space-time data sets. Journal of the Royal Statistical Society B 77, 3-33.
    """

    rv_type = GridRV
    rv_op = GridRV.rv_op

    @classmethod
    def dist(
        cls,
        rho0: Any,
        sigma2: Any,
        zeta: Any,
        rho1: Any = 0,
        gamma: Any = 1,
        alpha: Any = 0,
        mu_x: Any = 0,
        mu_y: Any = 0,
        tau2: Any = 0,
        mean: Any = 0,
        nu: Any = 1,
        dt: Any = 1,
        spacing: tuple[float, float] | None = None,
        n_modes: int | None = None,
        init: str = "stationary",
        noise_hint: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Return the variable outside a model. It takes the class's parameters, and ``shape=``."""
        shape = building.stated_shape(kwargs, _GRID)
        params = rho0, sigma2, zeta, rho1, gamma, alpha, mu_x, mu_y
        modes = building.advection_diffusion(params, nu, shape[-3], shape[:-3])
        return cls._build(modes, _grid_basis(shape, spacing, n_modes, tau2, init), None, locals())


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
    tau2, mean, dt, spacing, n_modes, init, noise_hint
        As for `SPDEAdvectionDiffusion`.
    """

    rv_type = GridRV
    rv_op = GridRV.rv_op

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
        **kwargs: Any,
    ) -> Any:
        """Return the variable outside a model. It takes the class's parameters, and ``shape=``."""
        shape = building.stated_shape(kwargs, _GRID)
        modes = building.own_spectrum(spectrum, shape[-3])
        return cls._build(modes, _grid_basis(shape, spacing, n_modes, tau2, init), None, locals())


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

    rv_type = StationRV
    rv_op = StationRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Register the variable, keeping PyMC from imputing the gaps."""
        if observed is not None and not hasattr(observed, "owner"):
            building.check_observed(observed)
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
        dense.check_memory(np.ones(shape[-2:], dtype=bool), basis.size)
        params = rho0, sigma2, zeta, rho1, gamma, alpha, mu_x, mu_y
        modes = building.advection_diffusion(params, nu, shape[-2], shape[:-2])
        return cls._build(modes, basis, basis.at(east, north), locals())
