"""Where work runs: in this thread, in a few threads, or on a Dask cluster."""

import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager
from dataclasses import fields
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import ThreadpoolController

from .arguments import check_count

if TYPE_CHECKING:
    from distributed import Client, Future

_T = TypeVar("_T")
_Result = TypeVar("_Result")


class Portable:
    """A dataclass that is pickled, as for a worker, without what it has cached."""

    def __getstate__(self: Any) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class lazy(cached_property[_T]):
    """A cached property for which threads do not wait on each other, as they do in Python 3.11."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


def optional(module: str, extra: str) -> ModuleType:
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


def check_client(client: object) -> None:
    """Refuse anything but None or a Dask client."""
    if client is not None and not isinstance(client, optional("distributed", "dask").Client):
        raise TypeError(f"client must be a dask.distributed.Client or None, not {client!r}.")


class _SerialBlas(ContextDecorator):
    """The limit is process-wide, so the first thread in sets it and the last out lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0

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


class _Share(threading.local):
    """What a thread may use within its work, and the sign that nobody awaits it any more."""

    cores = 1
    stop = threading.Event()

    @lazy
    def helpers(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.cores - 1)


_SHARE = _Share()
# A part of fewer cells than this takes less time than waking a thread does.
_LEAST_PART = 150_000


@contextmanager
def using(cores: int, stop: threading.Event | None = None) -> Iterator[None]:
    """Let this thread's `in_parts` use so many cores."""
    before = dict(vars(_SHARE))
    vars(_SHARE).pop("helpers", None)
    _SHARE.cores = cores
    _SHARE.stop = stop or _SHARE.stop
    try:
        yield
    finally:
        if "helpers" in vars(_SHARE):
            _SHARE.helpers.shutdown(wait=False)
        vars(_SHARE).clear()
        vars(_SHARE).update(before)


def count_parts(cells: int) -> int:
    """Return the number of threads that should share a pass over so many cells."""
    return max(1, min(_SHARE.cores, cells // _LEAST_PART))


def in_parts(work: Callable[..., None], shared: tuple, rooms: Sequence[object], count: int) -> None:
    """Call ``work(*shared, room, lo, hi)`` at once for each room, on its share of a range."""
    if _SHARE.stop.is_set():
        raise CancelledError
    if len(rooms) == 1:
        work(*shared, rooms[0], 0, count)
        return
    edges = [count * i // len(rooms) for i in range(len(rooms) + 1)]
    first, *others = zip(rooms, edges, edges[1:], strict=False)
    futures = [_SHARE.helpers.submit(work, *shared, *part) for part in others]
    work(*shared, *first)
    for future in futures:
        future.result()


def in_threads(function: Callable[[_T], _Result], items: Sequence[_T], cores: int) -> list[_Result]:
    """Map a function over items, each with its share of the cores.

    The kernels release the GIL, so threads need no copies or fork. After an error or Ctrl-C, the
    others give up at their next `in_parts`.
    """
    threads = min(cores, len(items))
    stop = threading.Event()

    def run(item: _T) -> _Result:
        with using(cores // threads, stop):
            return function(item)

    if threads <= 1:
        return [*map(run, items)]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(run, items))
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def share(client: "Client", value: object) -> "Future":
    """Put a value on a cluster. Unlike scattered data, it survives the loss of its worker."""
    return client.submit(lambda same: same, value, pure=False)
