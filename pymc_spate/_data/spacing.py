"""Axes that are evenly spaced but for the rounding of their labels."""

import numpy as np

from .._core.jit import Array, Indices
from .aliases import Column

_SLACK = 0.05  # the share of a cell by which a label may be off
_MOST_SLACK = 0.2  # the same, if rounding explains it


def last_digit(numbers: Column) -> Array:
    """Return the size of each number's last decimal that is not zero, from 1 down to 1e-7."""
    size = np.full(numbers.shape, 1e-7)
    values = numbers.astype(float)
    for decimals in range(6, -1, -1):
        size[np.isclose(values, values.round(decimals), 1e-7, 0)] = 10.0**-decimals
    return size


def evened(positions: Array, index: Indices, labels: Column) -> Array | None:
    """Fit an even axis to ascending positions, in its cells ``index``. Return None if none fits.

    ``labels`` are the positions as they were written, in any unit.
    """
    even = np.linspace(positions[0], positions[-1], int(index[-1]) + 1)
    if len(even) == 1:
        return even
    cell = even[1] - even[0]
    written_cell = float(np.median(np.diff(np.sort(labels))))
    if cell == 0 or written_cell == 0:
        return None
    binary = float(np.spacing(np.abs(labels).max())) if labels.dtype.kind == "f" else 0.0
    slack = min(0.01 + 2 * binary * len(even) / float(np.ptp(labels)), _MOST_SLACK)
    if np.abs(positions - even[index]).max() <= slack * cell:
        return even
    # The two ends are rounded too, so the line goes through all the labels.
    slope, first = np.polyfit(index, positions, 1)
    even = first + slope * np.arange(len(even))
    slack = min(max(slack, _SLACK) + last_digit(labels).min() / 2 / written_cell, _MOST_SLACK)
    return even if np.abs(positions - even[index]).max() <= slack * cell else None
