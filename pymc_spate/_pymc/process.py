"""What moves a field: the SPDE, or a user's own spectrum. Each gives the modes of a basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from .._core.basis import Basis
from .._core.jit import Array
from .._core.spectrum import GAMMA, MU_X, PARAMETERS, RHO0, RHO1, SIGMA2, ZETA
from .._core.vecchia.table import unit_variance
from .._ops.spectral import Matern
from .building import as_float, check_batch, per_step, shape_of, with_static
from .starts import at_start

_DRIFTS = ("mu_x", "mu_y")


class Modes(NamedTuple):
    """Each mode's decay rate, rotation and forcing variance, and the parameters behind them."""

    rate: TensorVariable
    rotation: TensorVariable
    forcing: TensorVariable
    parameters: dict[str, TensorVariable]  # the SPDE's, with the drift averaged over time


@dataclass(frozen=True)
class FromSD:
    """The ``sigma2`` that gives a field this stationary standard deviation, on its own basis."""

    sd: TensorLike

    def sigma2(self, unit_variance: TensorVariable) -> TensorVariable:
        """Return it, given the field's variance at ``sigma2 = 1``."""
        sd = as_float(self.sd)
        return sd * pt.abs(sd) / unit_variance  # keeps a negative sd invalid


@dataclass(frozen=True)
class AdvectionDiffusion:
    """The SPDE. ``params`` are the first eight of `PARAMETERS`, and a drift may be None."""

    params: tuple[TensorLike | FromSD | None, ...]
    nu: TensorLike

    @property
    def named(self) -> dict[str, TensorLike]:
        """The parameters by name, with a `FromSD` standing for its standard deviation."""
        named = dict(zip(PARAMETERS, self.params, strict=False))
        if isinstance(named["sigma2"], FromSD):
            named["sigma2"] = named["sigma2"].sd
        return named | {name: 0 for name in _DRIFTS if named[name] is None}

    @property
    def needs_basis(self) -> list[str]:
        """What the Vecchia approximation could not do, in words."""
        varies = any(as_float(self.named[name]).ndim for name in _DRIFTS)
        return ["a drift that varies"] if varies else []

    def with_default_drift(self, mu_x: float, mu_y: float) -> "AdvectionDiffusion":
        """Return the process with a drift in place of any that was left out."""
        drifts = zip(self.params[MU_X:], (mu_x, mu_y), strict=True)
        filled = (default if given is None else given for given, default in drifts)
        return replace(self, params=(*self.params[:MU_X], *filled))

    def modes(self, basis: Basis, n_times: int, batch: tuple[int, ...]) -> Modes:
        """Return the modes, after checking each parameter's shape."""
        named, sigma2 = self.named, self.params[SIGMA2]
        values = {name: check_batch(name, named[name], batch) for name in PARAMETERS[:MU_X]}
        mu_x, mu_y = (per_step(name, named[name], n_times, batch) for name in _DRIFTS)
        if isinstance(sigma2, FromSD):
            values["sigma2"] = pt.ones(())
        six = pt.broadcast_arrays(*values.values()) if batch else [*values.values()]
        nu = check_batch("nu", self.nu, batch)
        rate, forcing = Matern(basis.n_cells).apply(pt.stack(six, axis=-1), nu, basis.waves)
        if isinstance(sigma2, FromSD):
            variance = (basis.waves[2] * forcing / rate).sum(axis=-1) / basis.n_cells
            values["sigma2"] = sigma2.sigma2(variance)
            forcing = forcing * values["sigma2"][..., None]
        rotation = mu_x[..., None] * basis.waves[0] + mu_y[..., None] * basis.waves[1]
        values |= {"mu_x": mu_x.mean(axis=-1), "mu_y": mu_y.mean(axis=-1), "nu": nu}
        return Modes(rate, rotation, forcing, values)

    def scalars(self) -> dict[str, TensorVariable]:
        """Return the parameters of one field under the Vecchia approximation."""
        named, sigma2 = self.named | {"nu": self.nu}, self.params[SIGMA2]
        values = {name: check_batch(name, value, ()) for name, value in named.items()}
        if isinstance(sigma2, FromSD):
            shape = (values[name] for name in ("rho0", "zeta", "rho1", "gamma", "nu"))
            values["sigma2"] = sigma2.sigma2(unit_variance(*shape))
        return values

    def typical(self, tau2: TensorLike) -> tuple[Array, float] | None:
        """Return the nine parameters and ``nu`` at the start, each where it is largest."""
        starts = [at_start(as_float(x)) for x in (*self.named.values(), tau2, self.nu)]
        *largest, nu = (np.nan if x is None else x.flat[np.abs(x).argmax()] for x in starts)
        theta = np.array(largest, dtype=float)
        is_positive = min(*theta[[RHO0, SIGMA2, GAMMA]], nu) > 0 and theta[[ZETA, RHO1]].min() >= 0
        return (theta, float(nu)) if np.isfinite([*theta, nu]).all() and is_positive else None


@dataclass(frozen=True)
class UserSpectrum:
    """A user's function of ``(kx, ky)``."""

    spectrum: Callable[..., object]

    @property
    def named(self) -> dict[str, TensorLike]:
        """No parameter has a name."""
        return {}

    @property
    def needs_basis(self) -> list[str]:
        """As `AdvectionDiffusion.needs_basis`."""
        return ["a spectrum of your own"]

    def modes(self, basis: Basis, n_times: int, batch: tuple[int, ...]) -> Modes:
        """Return the modes, after checking their shapes."""
        result = self.spectrum(*basis.waves[:2].copy()) if callable(self.spectrum) else ()
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise TypeError(
                "spectrum must be a function of (kx, ky) that returns (decay, rotation, variance)."
            )
        tensors, ones = [], np.ones(len(basis.i))
        for name, value in zip(("decay", "rotation", "variance"), result, strict=True):
            tensor = as_float(value)
            rank = 2 if name == "rotation" else 1
            shape = (1,) * (rank - tensor.ndim) + shape_of(tensor)
            if shape[-1] not in (1, len(ones)) or (rank == 2 and shape[-2] not in (1, n_times - 1)):
                raise ValueError(
                    f"spectrum gave a {name} of shape {shape}. Its last axis must run over the "
                    f"{len(ones)} modes; a rotation may have one over the {n_times - 1} steps "
                    "before that."
                )
            tensors.append(with_static(name, pt.atleast_Nd(tensor, n=rank), shape, rank) * ones)
        rate, rotation, forcing = tensors
        return Modes(rate, rotation, forcing * basis.kept, {})

    def typical(self, tau2: TensorLike) -> None:
        """Say that the SPDE's parameters do not describe this field."""


Process = AdvectionDiffusion | UserSpectrum
