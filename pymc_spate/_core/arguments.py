"""Checks of single arguments. Each error names the argument and the fix."""

import math
import numbers
from typing import Any

import numpy as np

from . import limits
from .basis import default_spacing
from .jit import Array
from .spectrum import INITS

Seed = int | np.random.Generator | None

POSITIVE = ("rho0", "sigma2", "zeta", "rho1", "gamma", "tau2")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number, or say which argument is not one, or is past its limit."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    limits.check_argument(name, int(value))
    return int(value)


def check_positive(name: str, value: Any) -> float:
    """Return a positive, finite number."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return one of some words, or list them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
    return value


def check_value(where: str, name: str, value: Any, size: int = 1, positive: bool = False) -> Array:
    """Return the value of a parameter as a vector, if it is in the parameter's range."""
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), (size,))
    except (TypeError, ValueError):
        wanted = "a number" if size == 1 else f"{size} numbers"
        raise ValueError(f"{where}[{name!r}] must be {wanted}, not {value!r}.") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{where}[{name!r}] must be finite, not {value!r}.")
    zero_allowed = name in ("zeta", "rho1", "tau2", "static_sd", "station_sd", "inertia")
    if (positive or name in POSITIVE) and (values[0] < 0 or (values[0] == 0 and not zero_allowed)):
        bound = "zero or positive" if zero_allowed else "positive"
        raise ValueError(f"{where}[{name!r}] must be {bound}, not {value!r}.")
    return values


def check_process(nu: Any, n_modes: Any, init: Any) -> None:
    """Check the settings of the SPDE that are not parameters."""
    check_choice("init", init, INITS)
    check_positive("nu", nu)
    if n_modes is not None:
        check_count("n_modes", n_modes)


def check_spacing(spacing: Any, shape: tuple[int, ...]) -> tuple[float, float]:
    """Return ``(dy, dx)``."""
    if spacing is None:
        return default_spacing(shape)
    try:
        dy, dx = np.broadcast_to(np.asarray(spacing, dtype=float), (2,))
    except (TypeError, ValueError):
        dy = dx = np.nan
    if not (0 < dy < np.inf and 0 < dx < np.inf):
        raise ValueError(
            f"spacing must be two positive numbers (dy, dx), not {spacing!r}. Flip an axis that "
            "descends."
        )
    return float(dy), float(dx)


def as_seed(random_seed: Any) -> np.random.SeedSequence:
    """Return a seed from None, a whole number or a generator."""
    if isinstance(random_seed, np.random.Generator):
        return np.random.SeedSequence(int(random_seed.integers(2**63)))
    if random_seed is None:
        return np.random.SeedSequence()
    return np.random.SeedSequence(check_count("random_seed", random_seed, least=0))


def check_order(order: Any, init: str, on_grid: bool = True) -> int:
    """Return the order of the dynamics, if the rest of the model allows it."""
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    if order == 2 and not on_grid:
        raise ValueError("order=2 needs a grid. At stations and rows, use order=1.")
    if order == 2 and init != "stationary":
        raise ValueError(f"order=2 starts from its stationary state. Drop init={init!r}.")
    return int(order)
