"""The levels of a category, and the dates that a formula reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..._core.jit import Array, Indices, Mask
from ..aliases import Column, Times
from ..spelling import spelled
from ..times.clock import elapsed


@dataclass(frozen=True)
class Dates:
    """Dates or durations. As a number, each is the days since ``origin``."""

    values: Times
    origin: Any

    def __getitem__(self, which: Indices | Mask | slice) -> "Dates":
        return Dates(self.values[which], self.origin)

    def days(self) -> Array:
        """Return the days since the origin."""
        distinct, which = np.unique(self.values, return_inverse=True)
        return elapsed(distinct, self.origin)[which] / 86400

    def field(self, name: str) -> Array:
        """Return a part of each date, by its name in xarray."""
        if self.values.dtype.kind == "m":
            raise ValueError("the data's times are durations, and have no calendar")
        distinct, which = np.unique(self.values, return_inverse=True)
        return getattr(xr.DataArray(distinct).dt, name).values.astype(float)[which]


Vector: TypeAlias = Column | Dates | pd.Categorical  # a variable, with one entry for each place
Basis = Mapping[int, Array] | Mapping[str, Array]  # the columns of one factor, by name
FactorValue: TypeAlias = Vector | Basis


def categories(values: Vector) -> pd.Categorical:
    """Return a vector as named levels. Numbers and dates ascend, and text is sorted."""
    if isinstance(values, pd.Categorical):
        return values
    if not isinstance(values, Dates) and np.ndim(values) != 1:
        raise ValueError("formula takes levels from a variable, and not from a number or a basis.")
    is_text = not isinstance(values, Dates) and values.dtype.kind in "OUST"
    which, distinct = pd.factorize(getattr(values, "values", values), sort=not is_text)
    names = [*map(spelled, distinct)]
    levels = pd.Index(sorted(set(names)) if is_text else [*dict.fromkeys(names)], dtype=object)
    return pd.Categorical.from_codes(np.append(levels.get_indexer(names), -1)[which], levels)


def crossed(factors: list[pd.Categorical]) -> pd.Categorical:
    """Return the combinations of some categories that occur, named as in ``a:b``."""
    distinct, which = np.unique([factor.codes for factor in factors], axis=1, return_inverse=True)
    parts = [factor.categories[codes] for factor, codes in zip(factors, distinct, strict=True)]
    return pd.Categorical.from_codes(which.ravel(), [*map(":".join, zip(*parts, strict=True))])
