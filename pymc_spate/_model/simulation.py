"""Simulate the moving field and its nugget, where there is no data."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._core import memory
from .._core.arguments import (
    Seed,
    as_seed,
    check_count,
    check_order,
    check_process,
    check_spacing,
    check_value,
)
from .._core.basis import make_basis
from .._core.likelihood import propagate
from .._core.spectrum import PARAMETERS, SPDE, TAU2, step_rows

_DEFAULTS = {"rho1": 0.0, "gamma": 1.0, "alpha": 0.0, "mu_x": 0.0, "mu_y": 0.0, "tau2": 0.0}


def simulate(
    params: Mapping[str, float],
    shape: tuple[int, int, int],
    random_seed: Seed = None,
    *,
    spacing: tuple[float, float] | None = None,
    dt: ArrayLike = 1,
    nu: float = 1,
    n_modes: int | None = None,
    init: str = "stationary",
) -> xr.Dataset:
    """Simulate a field on a periodic grid, and noisy observations of it.

    Parameters
    ----------
    params : dict
        ``rho0``, ``sigma2`` and ``zeta``, and any of ``rho1``, ``gamma``, ``alpha``, ``mu_x``,
        ``mu_y``, ``tau2`` and ``inertia``, with the meanings and defaults of
        `SPDEAdvectionDiffusion`. So ``inertia`` gives dynamics of the second order.
    shape : tuple of int
        ``(T, ny, nx)``.
    random_seed : int or numpy.random.Generator, optional
    spacing, dt, nu, n_modes, init
        As for `SPDEAdvectionDiffusion`.

    Returns
    -------
    Dataset
        The field ``"xi"`` and the field plus noise ``"w"``, over (time, y, x).
    """
    check_process(nu, n_modes, init)
    if np.ndim(shape) != 1 or len(shape) != 3:
        raise ValueError(f"shape must be (time, y, x), such as (20, 32, 32), not {shape!r}.")
    n_times, ny, nx = (check_count("each entry of shape", n) for n in shape)
    memory.require(32.0 * n_times * ny * nx, f"Simulating {shape} cells", "Use a smaller shape.")
    values = _DEFAULTS | dict(params)
    inertia = check_value("params", "inertia", values.pop("inertia", 0.0), positive=True).item()
    check_order(2 if inertia else 1, init)
    if values.keys() != set(PARAMETERS):
        wrong = sorted(values.keys() ^ set(PARAMETERS))
        raise ValueError(
            f"params has or lacks {wrong}. The parameters are {(*PARAMETERS, 'inertia')}."
        )
    theta = np.concatenate([check_value("params", name, values[name]) for name in PARAMETERS])
    if init == "stationary" and values["zeta"] == 0:
        raise ValueError("params['zeta'] = 0 has no stationary state. Use init='innovation'.")
    lengths, count = np.asarray(dt, dtype=float), n_times - 1
    if lengths.shape not in ((), (count,)) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError(f"dt must be positive: one number, or one for each of {count} steps.")
    steps = np.broadcast_to(lengths, (count,))
    basis = make_basis((ny, nx), check_spacing(spacing, shape), n_modes).reduced
    first = None if lengths.ndim else lengths.item()
    spde = SPDE(
        basis, *step_rows(steps, first), float(nu), init, inertia_at=len(theta) if inertia else None
    )
    rng = np.random.default_rng(as_seed(random_seed))
    z = rng.standard_normal((n_times, basis.size))
    xi = basis.synthesise(propagate(z, spde.dynamics(np.append(theta, inertia)), spde.rows))
    w = xi + math.sqrt(theta[TAU2]) * rng.standard_normal(xi.shape)
    attrs = {"units": "side"} if spacing is None else {}
    coords = {
        "time": np.concatenate([[0], np.cumsum(steps)]),
        "y": ("y", basis.spacing[0] * np.arange(ny), attrs),
        "x": ("x", basis.spacing[1] * np.arange(nx), attrs),
    }
    dims = ("time", "y", "x")
    return xr.Dataset({"xi": (dims, xi), "w": (dims, w)}, coords)
