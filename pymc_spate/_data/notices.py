"""Warnings about data, and the wording that messages share."""

import sys
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

_PACKAGE = __name__.partition(".")[0]


class DataWarning(UserWarning):
    """Something in the data would spoil the fit, or was read in a way that should be checked."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning at the user's line of code, however deep the call."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Sequence[str], limit: int = 6) -> str:
    """Join the first few items and count the rest."""
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def selection(positions: ArrayLike) -> str:
    """Return Python code that selects some positions along an axis, for a message."""
    ascending = np.sort(positions).tolist()
    is_run = ascending[-1] - ascending[0] == len(ascending) - 1 > 2
    return f"range({ascending[0]}, {ascending[-1] + 1})" if is_run else str(ascending)
