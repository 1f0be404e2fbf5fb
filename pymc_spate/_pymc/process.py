"""What moves a field: the SPDE, or a user's own spectrum. Each gives the modes of a basis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from .._core.basis import Basis
from .._core.jit import Array
from .._core.spectrum import PARAMETERS
from .._ops.base import core_op
from .._ops.spectral import Matern
from .building import as_float, check_batch, per_step, shape_of, with_static
from .starts import at_start

Modes = tuple[Any, Any, Any]  # the decay rate, rotation and forcing variance


@dataclass(frozen=True)
class FromSD:
    """The ``sigma2`` that gives a field this stationary standard deviation, on its own basis."""

    sd: Any

    def sigma2(self, rate: Any, unit_forcing: Any, basis: Basis) -> Any:
        """Return it, given the modes at ``sigma2 = 1``."""
        variance = (basis.waves[2] * unit_forcing / rate).sum(axis=-1) / basis.n_cells
        sd = as_float(self.sd)
        return sd * pt.abs(sd) / variance  # keeps a negative sd invalid


@dataclass(frozen=True)
class AdvectionDiffusion:
    """The SPDE. ``params`` are the first eight of `PARAMETERS`."""

    params: tuple[Any, ...]
    nu: Any

    @property
    def named(self) -> dict[str, Any]:
        """The parameters by name, with a `FromSD` standing for its standard deviation."""
        params = (x.sd if isinstance(x, FromSD) else x for x in self.params)
        return dict(zip(PARAMETERS, params, strict=False))

    def modes(self, basis: Basis, n_times: int, batch: tuple[int, ...]) -> Modes:
        """Return the modes, after checking each parameter's shape."""
        named, sigma2 = list(self.named.items()), self.params[1]
        scalars = [check_batch(name, value, batch) for name, value in named[:6]]
        mu_x, mu_y = (per_step(name, value, n_times, batch) for name, value in named[6:])
        if isinstance(sigma2, FromSD):
            scalars[1] = pt.ones(())
        theta = pt.stack(pt.broadcast_arrays(*scalars) if batch else scalars, axis=-1)
        nu = check_batch("nu", self.nu, batch)
        rate, forcing = Matern(basis.n_cells).apply(theta, nu, basis.waves)
        if isinstance(sigma2, FromSD):
            forcing = forcing * sigma2.sigma2(rate, forcing, basis)[..., None]
        return rate, mu_x[..., None] * basis.waves[0] + mu_y[..., None] * basis.waves[1], forcing

    def typical(self, tau2: Any) -> tuple[Array, float] | None:
        """Return the nine parameters and ``nu`` at the start, each where it is largest."""
        starts = [at_start(as_float(x)) for x in (*self.named.values(), tau2, self.nu)]
        largest = [np.nan if x is None else x.flat[np.abs(x).argmax()] for x in starts]
        *theta, nu = largest
        valid = np.isfinite(largest).all() and min(theta[0], theta[1], theta[4], nu) > 0
        return (np.array(theta, dtype=float), float(nu)) if valid and min(theta[2:4]) >= 0 else None


@dataclass(frozen=True)
class OwnSpectrum:
    """A user's function of ``(kx, ky)``."""

    spectrum: Callable[..., Any]

    @property
    def named(self) -> dict[str, Any]:
        """No parameter has a name."""
        return {}

    def modes(self, basis: Basis, n_times: int, batch: tuple[int, ...]) -> Modes:
        """Return the modes, after checking their shapes."""
        result = self.spectrum(*basis.waves[:2].copy()) if callable(self.spectrum) else ()
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise TypeError(
                "spectrum must be a function of (kx, ky) that returns (decay, rotation, variance)."
            )
        tensors, ones = [], np.ones(len(basis.i))
        for name, value in zip(("decay", "rotation", "variance"), result, strict=True):
            tensor, rank = as_float(value), 2 if name == "rotation" else 1
            shape = (1,) * (rank - tensor.ndim) + shape_of(tensor)
            if shape[-1] not in (1, len(ones)) or (rank == 2 and shape[-2] not in (1, n_times - 1)):
                raise ValueError(
                    f"spectrum gave a {name} of shape {shape}. Its last axis must run over the "
                    f"{len(ones)} modes; a rotation may have one over the {n_times - 1} steps "
                    "before that."
                )
            tensors.append(with_static(name, pt.atleast_Nd(tensor, n=rank), shape, rank) * ones)
        return tensors[0], tensors[1], tensors[2] * basis.kept

    def typical(self, tau2: Any) -> None:
        """Say that the SPDE's parameters do not describe this field."""


Process = AdvectionDiffusion | OwnSpectrum


def matern_arguments(rate: Any) -> list[Any] | None:
    """Return the six parameters and ``nu`` behind a field's decay rate, if it is the SPDE's."""
    while rate.owner is not None and len(rate.owner.inputs) == 1:
        rate = rate.owner.inputs[0]
    return rate.owner.inputs[:2] if isinstance(core_op(rate.owner), Matern) else None
