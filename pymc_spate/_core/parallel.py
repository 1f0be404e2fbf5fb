"""Where work runs: in this thread, in a few threads, or on a Dask cluster."""

import importlib
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from dataclasses import fields
from functools import cached_property
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .arguments import check_count

_T = TypeVar("_T")


class Portable:
    """A dataclass that is pickled, as for a worker, without what it has cached."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}


class lazy(cached_property[_T]):
    """A cached property for which threads do not wait on each other, as they do in Python 3.11."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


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


class _SerialBlas(ContextDecorator):
    """The limit is process-wide, so the first thread in sets it and the last out lifts it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    @cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


def serial_blas() -> _SerialBlas:
    """Keep BLAS to one thread, so that rounding and thus the draws do not depend on the cores."""
    return _SERIAL_BLAS


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], cores: int) -> list[Any]:
    """Map a function over items. The kernels release the GIL, so threads need no copies or fork."""
    if cores == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(cores)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def share(client: Any, value: Any) -> Any:
    """Put a value on a cluster. Unlike scattered data, it survives the loss of its worker."""
    return client.submit(lambda same: same, value, pure=False)
