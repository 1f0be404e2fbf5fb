"""Fit the default model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._core.arguments import as_seed, check_count
from .._core.spectrum import PARAMETERS
from .._data.covariates import check_rank, collect
from .._data.observations import observe
from . import report, storage, treefile
from .parallel import check_client, count_cores
from .problem import Dataset
from .result import Fit, warned
from .run import Driver, Run, begin, proceed
from .settings import make_settings


def prepare(
    data: xr.DataArray | ArrayLike,
    covariates: Any,
    intercept: bool,
    family: str,
    padding: float | str,
    priors: Any,
    fixed: Mapping[str, Any] | None,
    nu: float,
    n_modes: int | None,
    init: str,
) -> Dataset:
    """Check the data and every argument that defines the model."""
    observations = observe(data)
    named = collect(covariates, observations.source, observations.labels.time)
    still = [
        name
        for name, axis in (("mu_x", observations.x), ("mu_y", observations.y))
        if observations.on_grid and len(axis) == 1
    ]
    settings = make_settings(
        list(named), still, intercept, family, padding, priors, fixed, nu, n_modes, init
    )
    dataset = Dataset(observations, named, settings)
    dataset.check()
    values = observations.values
    if dataset.is_tobit and not (values > 0).any():
        raise ValueError("data is all dry: it has no positive value. Choose a period with rain.")
    if not settings.fixed.keys() >= set(PARAMETERS):
        if np.nanmin(values) == np.nanmax(values):
            raise ValueError("data is constant, so there is no field to fit. Check your selection.")
        if dataset.seen.any(axis=tuple(range(1, values.ndim))).sum() < 2:
            raise ValueError(
                "data has values at a single time, which says nothing of drift or memory. Give at "
                "least two times, or fix all nine parameters."
            )
    if settings.fixed.get("tau2") == 0 and (n_modes is not None or not observations.on_grid):
        raise ValueError("fixed['tau2'] must be positive at stations or with n_modes.")
    if "beta" not in settings.fixed:
        check_rank(list(named), dataset.design, values, "intercept" not in settings.fixed)
    return dataset


def fit(
    data: xr.DataArray | ArrayLike,
    covariates: Any = None,
    intercept: bool = True,
    family: str = "normal",
    padding: float | str = "auto",
    priors: str | Mapping[str, Any] = "auto",
    fixed: Mapping[str, Any] | None = None,
    nu: float = 1,
    n_modes: int | None = None,
    init: str = "stationary",
    draws: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    *,
    tune: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    client: Any = None,
) -> Fit:
    """Fit a drifting, spreading field to a grid or to stations.

    The model is ``w = intercept + covariates @ beta + field + noise``. The data is ``w``, or
    ``max(0, w) ** lam`` under the Tobit family. The posterior is sampled exactly, gaps included.

    Parameters
    ----------
    data : DataArray or array
        A grid over time, y and x in any order, under those names or lon and lat; or (time,
        station) with positions as coordinates; or a plain (time, y, x) array, whose longer side is
        then one unit. NaN marks a gap, and times may be uneven.
    covariates : Dataset, dict or list of str, optional
        Named DataArrays over time, space or both, matched to the data by label; or names of the
        data's own coordinates. They may run on past the data, for forecasts.
    intercept : bool
        Whether the mean has a constant.
    family : {"normal", "tobit"}
        Use "tobit" for amounts with exact zeros, such as rain.
    padding : "auto" or float
        Empty space that keeps opposite edges apart, as a fraction of each side (of the longer
        side, at stations). "auto" follows the field's range and drift; 0 makes it periodic.
    priors : "auto", "spate" or dict
        "auto" is weak and scales with the data. "spate" is R spate's, for a unit square. A dict
        ``{name: pm.SomeDistribution.dist(...)}``, in the results' units, overrides parts of "auto".
    fixed : dict, optional
        ``{name: value}`` to hold still. Fixing all nine gives kriging with known parameters.
    nu : float
        Smoothness of the forcing.
    n_modes : int, optional
        Number of Fourier functions. By default all on a grid, and chosen from the stations' number.
    init : {"stationary", "spate", "innovation"}
        The field's variance at the first time; see `SPDEAdvectionDiffusion`.
    draws, chains : int
        Draws to keep per chain, and number of chains.
    cores : int, optional
        Number of threads. The draws do not depend on it.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    tune : int, optional
        Warm-up updates per chain. By default 150.
    checkpoint : str or path, optional
        A file to write as the fit goes. If it exists, the fit resumes from it.
    checkpoint_interval : float
        Seconds between writes.
    client : dask.distributed.Client, optional
        Run the chains on a cluster. The draws are the same as here.

    Returns
    -------
    Fit
        In the coordinates' unit (kilometres for degrees) per median time step. Ctrl-C returns the
        draws so far.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree or are too short.
    DomainWarning
        If the padding or the basis is too small for the fitted field.
    """
    dataset = prepare(
        data, covariates, intercept, family, padding, priors, fixed, nu, n_modes, init
    )
    draws, chains = check_count("draws", draws), check_count("chains", chains)
    tune = None if tune is None else check_count("tune", tune, least=0)
    check_client(client)
    seed, driver = as_seed(random_seed), Driver(count_cores(cores), progressbar, client)
    run = None
    if checkpoint is not None:
        if not checkpoint_interval > 0:
            raise ValueError("checkpoint_interval must be a positive number of seconds.")
        if not Path(checkpoint).parent.is_dir():
            raise FileNotFoundError(f"checkpoint is in a folder that does not exist: {checkpoint}")
        given = random_seed if isinstance(random_seed, int) else None
        run = _resume(checkpoint, dataset, chains, given)

        def save(run: Run) -> None:
            storage.write(checkpoint, run, report.to_groups(run), given)

        driver = replace(driver, save=save, interval=checkpoint_interval)
    if run is None:
        run = begin(dataset, chains, tune, seed, progressbar)
        if driver.save:
            driver.save(run)
    result = Fit(proceed(run, draws, driver))
    if progressbar:
        print(result)
    return warned(result)


def _resume(
    path: str | os.PathLike[str], dataset: Dataset, chains: int, seed: int | None
) -> Run | None:
    """Return the run in a checkpoint, if there is one. It must come from the same call."""
    run = None
    if treefile.exists(path):
        run, _, old_seed = storage.read(path)
        old, new = storage.fingerprint(run.problem.dataset), storage.fingerprint(dataset)
        same = {
            "other data or covariates": old["data"] == new["data"],
            "other settings or priors": old["settings"] == new["settings"],
            "another number of chains": len(run.states) == chains,
            "another random_seed": None in (seed, old_seed) or seed == old_seed,
        }
        for what, agrees in same.items():
            if not agrees:
                raise ValueError(
                    f"checkpoint {path} was made with {what}, and is left as it is. Give another "
                    "path, or delete it to start again."
                )
        priors = replace(run.problem.priors, custom=dataset.settings.custom)
        run = replace(run, problem=replace(run.problem, dataset=dataset, priors=priors))
    treefile.remove_leftovers(path)
    return run
