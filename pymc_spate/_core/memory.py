"""Refuse at once what cannot fit in memory, and use well what there is."""

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from .jit import Array, to_cache_line
from .limits import SizeError


def available_bytes() -> float:
    """Return the machine's memory, or what the container or ``ulimit`` leaves if that is less."""
    try:
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        bounds = [page * os.sysconf("SC_PHYS_PAGES")]
    except (ImportError, ValueError):  # Windows
        return math.inf
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            bounds.append(int(Path("/sys/fs/cgroup", name).read_text()))
    # These limits count what the process has mapped already, which is much in Python's case.
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                limit -= page * int(Path("/proc/self/statm").read_text().split()[field])
            bounds.append(max(limit, 0))
    return min(bounds)


def keep_freed_pages() -> None:
    """Let the allocator reuse temporary arrays, whose page faults can cost as much as an FFT.

    glibc returns freed memory to the system unless it has seen a block of that size freed, up to
    32 MiB. The block here is never touched, so it costs nothing, and no setting is changed.
    """
    np.empty(32_000_000, np.uint8)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an empty array that starts on a cache line."""
    raw = np.empty(math.prod(shape) + 16, dtype)
    skip = to_cache_line(raw)
    return raw[skip : skip - 16].reshape(shape)


def require(needed: float, what: str, advice: str) -> None:
    """Raise SizeError if so many bytes are more than there is."""
    if needed > available_bytes():
        raise SizeError(
            f"{what} needs about {needed / 1e9:.3g} GB, and this process may use "
            f"{available_bytes() / 1e9:.3g} GB. {advice}"
        )
