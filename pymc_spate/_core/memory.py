"""Refuse at once what cannot fit in memory."""

import math
import os
from pathlib import Path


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


def require(needed: float, what: str, advice: str) -> None:
    """Raise MemoryError if so many bytes are more than there is."""
    if needed > available_bytes():
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.3g} GB, and this machine has "
            f"{available_bytes() / 1e9:.3g} GB. {advice}"
        )
