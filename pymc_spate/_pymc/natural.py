"""State priors on a range, a standard deviation and a memory time."""

from __future__ import annotations

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorLike

from .._core.arguments import check_process
from .building import as_float
from .process import FromSD


def natural_parameters(
    *,
    range: TensorLike,
    sd: TensorLike,
    memory: TensorLike,
    spacing: tuple[float, float] | None = None,
    rho1: TensorLike = 0,
    gamma: TensorLike = 1,
    alpha: TensorLike = 0,
    nu: TensorLike = 1,
    n_modes: int | None = None,
) -> dict[str, Any]:
    """Return the arguments of `SPDEAdvectionDiffusion` or `SPDEStations` from familiar ones.

    Parameters
    ----------
    range : tensor_like
        Distance at which the forcing's correlation falls to about 0.14: ``sqrt(8 nu) * rho0``.
    sd : tensor_like
        Stationary standard deviation of the field, in the data's unit. It is matched exactly,
        with the diffusion taken into account.
    memory : tensor_like
        Time in which the largest features fade by a factor e: ``1 / zeta``.
    spacing, rho1, gamma, alpha, nu, n_modes
        As for `SPDEAdvectionDiffusion`.

    Returns
    -------
    dict
        ``rho0``, ``sigma2`` and ``zeta``, with ``spacing``, ``rho1``, ``gamma``, ``alpha``, ``nu``
        and ``n_modes`` passed on. Unpack it into the distribution with ``**``. ``sigma2`` is a
        stand-in that the distribution works out on its own cells, padding included.
    """
    check_process(1.0, n_modes, "stationary")
    rho0, zeta = as_float(range) / pt.sqrt(8 * as_float(nu)), 1 / as_float(memory)
    passed = {"rho1": rho1, "gamma": gamma, "alpha": alpha, "nu": nu, "n_modes": n_modes}
    return {"rho0": rho0, "sigma2": FromSD(sd), "zeta": zeta, "spacing": spacing, **passed}
