"""Turn variables into columns and groups, for new data just as for the fitted data."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from ..._core import limits, memory
from ..._core.jit import Array, Mask
from ..covariates import LOGICAL, is_missing, is_text
from ..notices import listing
from .expressions import unquoted
from .functions import State, numeric
from .levels import Dates, FactorValue, Vector, categories, crossed
from .syntax import Products, Syntax

Variables = Mapping[str, Any]  # arrays of one shape, by name
Where = Callable[[Mask], str]  # names the first of some places, for a message
_TOO_MANY = "A factor has a column for each level. For a measurement, drop the C()."


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, with what it has learnt from the fitted data.

    The variable ``time`` is the data's time, which begins at ``origin``.
    """

    syntax: Syntax
    time: str
    origin: Any
    state: dict[str, dict[str, State]] = field(default_factory=dict)  # by factor, then by call
    levels: dict[str, list[str]] = field(default_factory=dict)  # of each factor that has them
    groups: dict[str, list[str]] = field(default_factory=dict)  # the levels of each random effect
    columns: list[str] = field(default_factory=list)
    spans_intercept: bool = False  # whether the columns can add up to a constant
    logicals: frozenset[str] = frozenset()  # the variables that are true or false

    def design(self, values: Variables, needed: Mask, strict: Mask, where: Where) -> Array:
        """Return the columns, shape (p, *needed.shape), with NaN where they have no value.

        They must have one where they are ``needed``. A new level is refused where ``strict``.
        """
        shape = (len(self.columns), *needed.shape)
        memory.require(24.0 * np.prod(shape), f"A design of shape {shape}", "Use fewer terms.")
        design = np.full(shape, np.nan)
        present = _present(values, needed.shape)
        if not (self.columns and present.any()):
            return design
        factors = self._factors(self.syntax.terms, values, present)
        is_known = present.copy()
        for key, levels in self.levels.items():
            factor = _as_factor(factors[key])
            factors[key] = recoded = factor.set_categories(levels)
            new = _spread(recoded.codes < 0, present)
            if (new & strict).any():
                name = key[2:-1].split(",")[0] if key.startswith("C(") else key
                raise ValueError(
                    f"{key} has the level {factor[(new & strict)[present]][0]!r} "
                    f"{where(new & strict)}, which the fit never saw: it knows "
                    f"{listing([*map(repr, levels)], 8)}. Use one of those, or fit with "
                    f"(1 | {name}) in place of {key}, which allows new levels."
                )
            is_known &= ~new
        design[:, present] = self._matrix(factors, int(present.sum())).to_numpy(float).T
        for name, column in zip(self.columns, design, strict=True):
            _check_finite(name, np.isfinite(column) | ~(needed & is_known), where)
        design[:, ~(is_known & np.isfinite(design).all(axis=0))] = np.nan
        return design

    def members(self, values: Variables, shape: tuple[int, ...]) -> dict[str, pd.Categorical]:
        """Return each place's level in each group, flattened. The fitted levels come first."""
        present = _present(values, shape)
        members = {}
        for name, group in self._groups(values, present).items():
            levels = [*dict.fromkeys([*self.groups[name], *group.categories])]
            codes = np.full(present.size, -1)
            codes[present.ravel()] = group.set_categories(levels).codes
            members[name] = pd.Categorical.from_codes(codes, levels)
        return members

    def _groups(self, values: Variables, which: Mask) -> dict[str, pd.Categorical]:
        """Return the grouping factor of each random effect, over some of the places."""
        factors = self._factors(self.syntax.groups, values, which)
        groups = {}
        for keys in self.syntax.groups:
            parts = [categories(factors[key]) for key in keys]
            groups[":".join(keys)] = crossed(parts) if len(parts) > 1 else parts[0]
        return groups

    def _factors(self, terms: Products, values: Variables, which: Mask) -> dict[str, FactorValue]:
        """Return the factors of some terms, as vectors over some of the places."""
        keys = tuple(dict.fromkeys(key for term in terms for key in term))
        vectors: dict[str, Vector] = {}
        for name in self.syntax.reads(keys):
            column = values[name][which]
            if name == self.time and column.dtype.kind not in "iuf":
                vectors[name] = Dates(column, self.origin)
            elif is_text(column):
                vectors[name] = categories(column)
            elif name in self.logicals:
                vectors[name] = column != 0
            else:
                vectors[name] = column
        factors = {key: self.syntax.factors[key](vectors, self.state) for key in keys}
        for key in keys:
            if not self.syntax.factors[key].variables:
                raise ValueError(f"formula has {key}, which reads no variable. Drop it.")
        return factors

    def _matrix(self, factors: dict[str, FactorValue], count: int) -> pd.DataFrame:
        """Multiply factors into terms, with contrasts that keep the columns independent."""
        import formulaic
        from formulaic.parser.types import Factor, Term

        def coded(factor: FactorValue) -> pd.Series | FactorValue:
            if isinstance(factor, pd.Categorical):
                return pd.Series(factor)
            return factor if isinstance(factor, Mapping) else numeric(factor)

        width = sum(math.prod(_width(factors[key]) for key in term) for term in self.syntax.terms)
        if self.syntax.as_in_r:
            limits.check(
                width, limits.MOST_COLUMNS, f"formula has up to {width:,} columns", _TOO_MANY
            )
        memory.require(24.0 * count * width, "The design", _TOO_MANY)
        # formulaic would read names such as "1" or "a:b" as its syntax.
        keys = {f"\0{i}\0": key for i, key in enumerate(factors)}
        aliases = {key: Factor(alias, eval_method="lookup") for alias, key in keys.items()}
        terms = [Term([Factor("1", eval_method="literal")])] if self.syntax.intercept else []
        terms += [Term([aliases[key] for key in term]) for term in self.syntax.terms]
        context = {alias: coded(factors[key]) for alias, key in keys.items()}
        matrix = formulaic.Formula(terms).get_model_matrix(
            pd.DataFrame(index=range(count)), context=context, na_action="ignore"
        )
        matrix = pd.DataFrame(matrix.iloc[:, int(self.syntax.intercept) :])
        return matrix.rename(columns=lambda name: re.sub("\0\\d+\0", lambda m: keys[m[0]], name))


def learn(
    blank: Formula, values: Variables, seen: Mask, orders: Mapping[str, list[str]], where: Where
) -> Formula:
    """Take knots, centres and levels from the ``seen`` places, where no variable is missing.

    ``orders`` has the order of the levels of some variables.
    """
    syntax = blank.syntax
    levels = {}
    count = int(seen.sum())
    logical_names = frozenset(name for name, order in orders.items() if order == LOGICAL)
    blank = replace(blank, logicals=logical_names)
    factors = blank._factors(syntax.terms, values, seen)
    for key, factor in factors.items():
        if isinstance(factor, pd.Categorical):
            name = key[2:-1] if key.startswith("C(") and key not in orders else key
            order = orders.get(unquoted(name) if syntax.as_in_r else name, [])
            factors[key] = ordered = _in_order(key, factor, order)
            levels[key] = [*ordered.categories]
            _check_several(key, levels[key])
    groups = {name: [*group.categories] for name, group in blank._groups(values, seen).items()}
    for name, group_levels in groups.items():
        _check_several(f"(1 | {name})", group_levels)
    matrix = blank._matrix(factors, count)
    # As in R, a logical is a factor. It stays 0 or 1 where that gives the same columns.
    logicals = {key: _as_factor(factor) for key, factor in factors.items() if _is_logical(factor)}
    if logicals and syntax.as_in_r:
        coded = blank._matrix(factors | logicals, count)
        if coded.shape != matrix.shape or not np.allclose(coded, matrix, equal_nan=True):
            matrix = coded
            levels = levels | dict.fromkeys(logicals, LOGICAL)
    for name, column in matrix.items():
        _check_finite(str(name), ~_spread(~np.isfinite(column.to_numpy(float)), seen), where)
    spans = False
    if matrix.size and not syntax.intercept:
        stack = matrix.to_numpy(float)
        spans = np.allclose(stack @ np.linalg.lstsq(stack, np.ones(len(stack)))[0], 1.0)
    columns = [str(name).replace("[T.", "[") for name in matrix]
    if len({*columns}) < len(columns):
        raise ValueError(
            f"formula has two columns of one name, among {columns}. Rename a variable."
        )
    return replace(blank, levels=levels, groups=groups, columns=columns, spans_intercept=spans)


def _in_order(key: str, factor: pd.Categorical, order: list[str]) -> pd.Categorical:
    """Put the levels in ``order`` first, and refuse a factor with a level that never occurs."""
    unused = factor.categories.difference(factor.remove_unused_categories().categories)
    if len(unused):
        raise ValueError(f"formula has {key}, but the data has no level {unused[0]!r}.")
    first = [level for level in order if level in factor]
    return factor.set_categories([*dict.fromkeys([*first, *factor.categories])])


def _is_logical(factor: FactorValue) -> TypeGuard[Mask]:
    return isinstance(factor, np.ndarray) and factor.dtype == bool


def _as_factor(factor: FactorValue) -> pd.Categorical:
    if _is_logical(factor):
        return pd.Categorical.from_codes(factor.astype(int), LOGICAL)
    return factor


def _width(factor: FactorValue) -> int:
    """Return the most columns that a factor can have."""
    if isinstance(factor, pd.Categorical):
        return len(factor.categories)
    return len(factor) if isinstance(factor, Mapping) else 1


def _present(values: Variables, shape: tuple[int, ...]) -> Mask:
    return ~reduce(np.logical_or, map(is_missing, values.values()), np.zeros(shape, bool))


def _spread(vector: Mask, among: Mask) -> Mask:
    """Return a mask over all places, from a ``vector`` over those that are ``among`` them."""
    whole = among.copy()
    whole[among] = vector
    return whole


def _check_several(term: str, levels: list[str]) -> None:
    if len(levels) < 2:
        raise ValueError(f"formula has {term}, but the data has only the level {levels}. Drop it.")


def _check_finite(column: str, is_fine: Mask, where: Where) -> None:
    if not is_fine.all():
        raise ValueError(
            f"formula has {column}, which is not finite {where(~is_fine)}. Mend the variable "
            "there, or use a function that is defined for it."
        )
