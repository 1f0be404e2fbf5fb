"""A saved fit, opened."""

from __future__ import annotations

import os

from .fit import Fit
from .storage import record


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit, or a checkpoint that has draws.

    Parameters
    ----------
    path : str or path
        What `Fit.save` wrote, under this release or an earlier one.

    Returns
    -------
    Fit
        It predicts the same numbers for the same seed, and can be extended.
    """
    runs, groups, *_ = record.read(path)
    if not runs[0].draws.size:
        raise ValueError(
            f"{path} is a checkpoint that has not finished warming up. Resume it by calling fit "
            "again with the same arguments."
        )
    return Fit(runs, groups)
