"""Where work runs: in this thread, in a few threads, or on a Dask cluster."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from .._core.arguments import check_count


def optional(module: str, extra: str) -> Any:
    """Import a module that an extra provides, or name the extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from pymc_spate's {extra!r} extra. In the project's folder, run "
            f'pip install ".[{extra}]".'
        ) from error


def count_cores(cores: int | None) -> int:
    """Return the number of threads to use."""
    if cores is not None:
        return check_count("cores", cores)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 4)


def check_client(client: Any) -> None:
    """Refuse anything but None or a Dask client."""
    if client is not None and not isinstance(client, optional("distributed", "dask").Client):
        raise TypeError(f"client must be a dask.distributed.Client or None, not {client!r}.")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, so that rounding and thus the draws do not depend on the cores."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], cores: int) -> list[Any]:
    """Map a function over items. The kernels release the GIL, so threads need no copies or fork."""
    if cores == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(cores)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _itself(value: Any) -> Any:
    return value


def share(client: Any, value: Any) -> Any:
    """Put a value on a cluster. Unlike scattered data, it survives the loss of its worker."""
    return client.submit(_itself, value, pure=False)
