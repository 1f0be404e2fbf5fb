"""Many independent fits, here or on a cluster."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._core.arguments import as_seed
from .api import fit
from .geometry import DomainWarning
from .parallel import check_client
from .report import ConvergenceWarning
from .result import Fit


def _attempt(data: Any, options: dict[str, Any]) -> Fit | Exception:
    with warnings.catch_warnings():
        for category in (ConvergenceWarning, DomainWarning):  # the caller issues these by key
            warnings.simplefilter("ignore", category)
        try:
            return fit(data, **options)
        except Exception as error:
            return error


def fit_many(
    datasets: Mapping[Any, Any] | Sequence[Any],
    *,
    client: Any = None,
    random_seed: Any = None,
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

    Returns
    -------
    dict
        A `Fit` under each key, or the exception that stopped that fit. Each failure also gives a
        warning, and costs none of the others.
    """
    check_client(client)
    if not isinstance(datasets, Mapping | list | tuple) or isinstance(datasets, xr.Dataset):
        raise TypeError("datasets must be a dict or a list of data, such as {'north': data}.")
    if options.get("checkpoint") is not None:
        raise ValueError("checkpoint names one file, which cannot serve many fits. Drop it.")
    inspect.signature(fit).bind(None, **options)
    named = dict(datasets) if isinstance(datasets, Mapping) else dict(enumerate(datasets))
    seeds = as_seed(random_seed).generate_state(len(named), np.uint64)
    options = {"progressbar": False} | ({} if client is None else {"cores": 1}) | options
    jobs = [
        (data, options | {"random_seed": int(seed)})
        for data, seed in zip(named.values(), seeds, strict=True)
    ]
    if client is None:
        results = [_attempt(*job) for job in jobs]
    else:
        futures = [client.submit(_attempt, *job, pure=False) for job in jobs]
        results = [future.exception() or future.result() for future in futures]
    for key, result in zip(named, results, strict=True):
        if isinstance(result, Exception):
            warnings.warn(f"Fit {key!r} failed: {result!r}", UserWarning, stacklevel=2)
        else:
            for warning in result._warnings():
                warnings.warn(f"Fit {key!r}: {warning}", type(warning), stacklevel=2)
    return dict(zip(named, results, strict=True))
