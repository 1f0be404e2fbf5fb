"""R's kinds of argument: whole numbers held as floats, named vectors, indices from 1, seeds."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._core.arguments import Seed, as_seed, check_count, check_positive, check_value
from .._core.jit import Array, Indices
from .._core.spectrum import PARAMETERS
from .._data.packing import unpacked

Parameters = ArrayLike | Mapping[str, float]  # in spate's order, or by name
Folder = str | os.PathLike[str]

# The nine parameters, as spate names them in `par` and in the rows of `Post`.
PAR_NAMES = ("rho0", "sigma2", "zeta", "rho1", "gamma", "alpha", "muX", "muY", "tau2")
ROW_NAMES = ("rho_0", "sigma^2", "zeta", "rho_1", "gamma", "alpha", "mu_x", "mu_y", "tau^2")
LOG_IND = (1, 2, 3, 4, 5, 9)
DATA_MODELS = ("Normal", "SkewTobit")
positive = check_positive


def whole(name: str, value: object, least: int = 1) -> int:
    """Return a count, which R scripts often hold as a float."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return check_count(name, value, least)


def side(n: object) -> int:
    """Return the number of cells along each axis."""
    n = whole("n", n, 2)
    if n % 2:
        raise ValueError(f"n must be even, not {n}. For an odd or oblong grid, use pymc_spate.fit.")
    return n


def array(name: str, value: object, ndim: int | None = None, gaps: bool = False) -> Array:
    """Return a float array. NaN and None stand for NA, which only ``gaps`` allows."""
    if value is None:
        raise ValueError(f"{name} must be given.")
    if isinstance(value, xr.DataArray):
        value = unpacked(value, name)
    try:
        values: Array = np.array(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan), order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, with rows of one length.") from None
    if ndim is not None and values.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), but has shape {values.shape}.")
    if np.isinf(values).any() or (not gaps and np.isnan(values).any()):
        raise ValueError(f"{name} must be finite{', or NaN where missing' if gaps else ''}.")
    return values


def vector(name: str, value: object, size: int | None = None, gaps: bool = False) -> Array:
    """Return a vector. A matrix is read down its columns, as R does."""
    values = array(name, value, gaps=gaps).ravel(order="F")
    if size is not None and len(values) != size:
        raise ValueError(f"{name} must have length {size}, not {len(values)}.")
    return values


def shaped(
    name: str, value: object, shape: tuple[int, ...], says: str, gaps: bool = False
) -> Array:
    """Return an array of a given shape, which ``says`` spells in the manual's letters."""
    values = array(name, value, gaps=gaps)
    if values.shape != shape:
        raise ValueError(f"{name} must have shape {says} = {shape}, not {values.shape}.")
    return values


def indices(name: str, value: object, most: float = math.inf) -> Indices:
    """Turn indices that count from 1 into ones that count from 0."""
    values = vector(name, value)
    wrong = values[(values != np.round(values)) | (values < 1) | (values > most)]
    if len(wrong):
        span = f"from 1 to {most}" if math.isfinite(most) else "from 1"
        raise ValueError(f"{name} must hold whole numbers {span}, as in R, not {wrong[0]:g}.")
    return values.astype(np.int64) - 1


def parameters(name: str, value: Any, size: int | None = None, logs: bool = False) -> Array:
    """Return a vector that starts with the nine parameters. A dict is read by its names."""
    if isinstance(value, Mapping | pd.Series):
        given = dict(value)
        spellings = PAR_NAMES, ROW_NAMES, PARAMETERS
        names = next((keys for keys in spellings if set(keys) <= set(given)), ())
        if not names and isinstance(value, Mapping):
            raise ValueError(f"{name} must have the keys {PAR_NAMES}, but has {tuple(given)}.")
        value = [given.pop(key) for key in names] + list(given.values())
    if logs and value is not None:
        value = np.maximum(value, -1e300)  # the logarithm of a parameter that is zero
    values = vector(name, value, size)
    if len(values) < 9:
        raise ValueError(f"{name} must start with the nine {PAR_NAMES}, but has {len(values)}.")
    return values


def neutral(values: Array) -> Array:
    """Give ``gamma`` a legal value where there is no diffusion: spate's scripts set it to 0."""
    values = values.copy()
    values[..., 4] = np.where(values[..., 3] == 0, 1.0, values[..., 4])
    return values


def checked(name: str, values: Array) -> Array:
    """Return the nine parameters as the kernels take them, if each is in its range."""
    theta = neutral(values[:9])
    for parameter, value in zip(PARAMETERS, theta, strict=True):
        check_value(name, parameter, float(value))
    return theta


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """Return a seed. None draws one from NumPy's global state, so `np.random.seed` is set.seed."""
    if seed is None:
        seed = int(np.random.randint(2**31 - 1))  # noqa: NPY002
    return as_seed(seed if isinstance(seed, np.random.Generator) else whole("seed", seed, 0))


def generator(seed: Seed) -> np.random.Generator:
    """Return a generator for a ``seed`` argument."""
    return np.random.default_rng(seed_sequence(seed))


def stem(path: Folder | None, file: str | None, default: str) -> Path:
    """Return where to write, without the ending."""
    target = Path(path or ".") / (file or default)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path must be a folder that exists, not {str(target.parent)!r}.")
    return target
