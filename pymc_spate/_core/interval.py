"""The time scale of a sampling design, whatever unit its times are in."""

import numpy as np
from numpy.typing import NDArray

from .jit import Array


def waits_at_sites(times: Array, site: NDArray[np.integer]) -> Array:
    """Return the times between visits to a site, or nothing if most rows are at new sites."""
    order = np.lexsort((times, site))
    waits = np.diff(times[order])[np.diff(site[order]) == 0]
    waits = waits[waits > 0]
    return waits if len(waits) > len(times) / 3 else waits[:0]


def typical_pause(times: Array) -> float:
    """Return the median length of the gap in which a random moment of the record falls.

    For surveys that each take some weeks, it is the time between two, and not between two hauls.
    """
    gaps = np.sort(np.diff(np.unique(times)))
    return float(gaps[np.searchsorted(gaps.cumsum(), gaps.sum() / 2)]) if len(gaps) else 0.0


def sampling_interval(times: Array, site: NDArray[np.integer]) -> float:
    """Return the usual time from one look at an area to the next.

    At stations it is the median wait. Scattered rows take a while to cover the map again: as long
    as makes as many frames as a frame has rows to a side, or the `typical_pause` if that is longer.
    """
    if len(waits := waits_at_sites(times, site)):
        return float(np.median(waits))
    return max(typical_pause(times), float(np.ptp(times)) / len(times) ** (1 / 3)) or 1.0
