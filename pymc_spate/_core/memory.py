"""Refuse at once what cannot fit in memory, and use well what there is."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .jit import Array, to_cache_line
from .limits import SizeError


def available_bytes() -> float:
    """Return the machine's memory, or the container's limit if that is lower."""
    try:
        total: float = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def keep_freed_pages() -> None:
    """Let the allocator reuse temporary arrays, whose page faults can cost as much as an FFT.

    glibc returns freed memory to the system unless it has seen a block of that size freed, up to
    32 MiB. The block here is never touched, so it costs nothing, and no setting is changed.
    """
    np.empty(32_000_000, np.uint8)


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an empty array that starts on a cache line."""
    raw = np.empty(math.prod(shape) + 16, dtype)
    skip = to_cache_line(raw)
    return raw[skip : skip - 16].reshape(shape)


def require(needed: float, what: str, advice: str) -> None:
    """Raise SizeError if so many bytes are more than there is."""
    if needed > available_bytes():
        raise SizeError(
            f"{what} needs about {needed / 1e9:.3g} GB, and this machine has "
            f"{available_bytes() / 1e9:.3g} GB. {advice}"
        )
