"""The arguments that name a table's columns."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..covariates import from_column
from ..labels import degrees_named
from .cells import Numerals, logical, read_numbers
from .files import Table

Columns: TypeAlias = str | Sequence[Hashable] | None


def as_list(names: Columns) -> list[Hashable]:
    """Return none, one or several names as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def check_names(
    x: str, y: str, value: str, covariates: list[Hashable], taken: dict[str, str]
) -> None:
    """Refuse names that the result could not tell apart, from each other or from those taken."""
    taken = dict(taken)
    named = [("x", x), ("y", y), ("value", value), *(("covariates", c) for c in covariates)]
    for argument, name in named:
        if not isinstance(name, Hashable) or name is None:
            raise TypeError(f"{argument} must be a column's name, not {type(name).__name__}.")
        if str(name) in taken:
            raise ValueError(
                f"{argument}={name!r} has the same name as {taken[str(name)]}. "
                "Name another column, or copy this one under a new name."
            )
        taken[str(name)] = f"{argument}="
    if degrees_named(x) == "Y" or degrees_named(y) == "X":
        raise ValueError(f"x={x!r} and y={y!r} are swapped: x is longitude and y is latitude.")


def covariate(
    table: Table, name: Hashable, numerals: Numerals
) -> tuple[NDArray[np.float64], dict[str, str]]:
    """Read a covariate's numbers, and the attributes that mark it as logical if it is."""
    truths = logical(table.column(name, "covariates"))
    if truths is not None:
        return from_column(truths)
    return numbers(table, name, "covariates", numerals), {}


def numbers(table: Table, name: Hashable, argument: str, numerals: Numerals) -> NDArray[np.float64]:
    """Read the column that an argument names."""
    return read_numbers(table, [table.locate(name, argument)], numerals)[:, 0]
