"""Many independent fits, here or on a cluster."""

import inspect
import warnings
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ._api import fit, most_draws
from ._core.arguments import Seed, as_seed
from ._core.parallel import check_client, optional
from ._data.notices import DataWarning
from ._data.padding import DomainWarning
from ._model.screening import data_warnings
from ._results.fit import Fit
from ._results.summary import ConvergenceWarning, is_cut_short

_Results = Generator[tuple[int, Fit | Exception], None, None]


def _attempt(data: xr.DataArray | ArrayLike, options: dict[str, Any]) -> Fit | Exception:
    with warnings.catch_warnings():
        for category in (ConvergenceWarning, DomainWarning):  # the caller issues these by key
            warnings.simplefilter("ignore", category)
        try:
            return fit(data, **options)
        except Exception as error:
            return error


def _here(jobs: list[tuple], draws: int, ess: int | None) -> _Results:
    for position, job in enumerate(jobs):
        result = _attempt(*job)
        yield position, result
        runs = result._runs if isinstance(result, Fit) else ()
        if any(is_cut_short(run, draws, ess) for run in runs):
            raise KeyboardInterrupt  # which that fit caught, to keep its draws


def _on_cluster(jobs: list[tuple], client: Any) -> _Results:
    """Fetch each result as it comes, so that a worker's death costs only what it was running."""
    futures = {client.submit(_attempt, *job, pure=False): i for i, job in enumerate(jobs)}
    try:
        for future in optional("distributed", "dask").as_completed(list(futures), loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = error
            yield futures.pop(future), result
            future.release()
    finally:
        client.cancel(list(futures))


def fit_many(
    datasets: Mapping[Any, Any] | Sequence[Any],
    *,
    client: Any = None,
    random_seed: Seed = None,
    **options: Any,
) -> dict[Any, Fit | Exception]:
    """Fit many data sets independently, such as time windows, regions or validation folds.

    Parameters
    ----------
    datasets : dict or list
        What `fit` takes as ``data``, under any keys. A list is keyed by position.
    client : dask.distributed.Client, optional
        Run each fit as one task on a cluster. The results are the same as here.
    random_seed : int or numpy.random.Generator, optional
        Each fit gets its own seed from this and its position.
    **options
        Passed to `fit`. Covariates are matched by label, so one set can serve all.
        ``checkpoint`` is a folder here, in which each fit's file is named by its position.

    Returns
    -------
    dict
        A `Fit` under each key, or the exception that stopped that fit. Each failure also gives a
        warning, and costs none of the others. Ctrl-C keeps the fits so far, and leaves an
        ``InterruptedError`` under the other keys.
    """
    check_client(client)
    if not isinstance(datasets, Mapping | list | tuple) or isinstance(datasets, xr.Dataset):
        raise TypeError("datasets must be a dict or a list of data, such as {'north': data}.")
    folder = options.pop("checkpoint", None)
    if folder is not None and not Path(folder).is_dir():
        raise NotADirectoryError(
            f"checkpoint must be a folder that exists, since each fit has its own file: {folder}"
        )
    arguments = inspect.signature(fit).bind(None, **options)
    arguments.apply_defaults()
    named = dict(datasets) if isinstance(datasets, Mapping) else dict(enumerate(datasets))
    seeds = as_seed(random_seed).generate_state(len(named), np.uint64)
    options.setdefault("progressbar", False)
    if client is not None:
        options.setdefault("cores", 1)
    jobs = []
    for position, data in enumerate(named.values()):
        # With no seed, a later call must be able to resume from the files.
        seed = None if random_seed is None else int(seeds[position])
        checkpoint = None if folder is None else Path(folder) / f"{position}.nc"
        jobs.append((data, options | {"random_seed": seed, "checkpoint": checkpoint}))
    results: list[Fit | Exception] = [InterruptedError("Stopped by Ctrl-C.")] * len(jobs)
    draws, chains, ess = (arguments.arguments[name] for name in ("draws", "chains", "ess"))
    if client is None:
        done = _here(jobs, most_draws(draws, chains, ess), ess)
    else:
        done = _on_cluster(jobs, client)
    with suppress(KeyboardInterrupt), closing(done):
        for position, result in done:
            results[position] = result
    for key, result in zip(named, results, strict=True):
        if isinstance(result, Exception):
            warnings.warn(f"Fit {key!r} failed: {result!r}", UserWarning, stacklevel=2)
        else:
            # A worker's warnings about the data never reached the user.
            faults = () if client is None else data_warnings(result._whole)
            for warning in (*map(DataWarning, faults), *result._warnings()):
                warnings.warn(f"Fit {key!r}: {warning}", type(warning), stacklevel=2)
    return dict(zip(named, results, strict=True))
