"""All that a formula may call.

A function with a ``_state`` learns from the fitted data. It stores there what it needs to code new
data in the same way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arguments import check_count
from ..._core.jit import Array
from ..spelling import spelled
from .levels import Basis, Dates, FactorValue, Vector, categories

State = dict[str, object]  # what one call has learnt, such as its knots or its centre

_MOST_COLUMNS = 500  # of one basis


def numeric(x: object) -> Array:
    """Return a value as numbers."""
    if isinstance(x, Dates):
        return x.days()
    if isinstance(x, pd.Categorical | str) or np.asarray(x).dtype.kind not in "iufb":
        raise ValueError("it needs numbers, and was given text, categories or a basis")
    return np.asarray(x, dtype=float)


def _size(name: str, count: object, least: int = 1) -> int:
    size = check_count(name, count, least=least)
    if size > _MOST_COLUMNS:
        raise ValueError(f"{name} must be at most {_MOST_COLUMNS}")
    return size


def _basis(columns: Basis, spans_intercept: bool = False) -> Basis:
    """Mark columns by name as one factor. If they add up to one, the first may be dropped."""
    from formulaic import FactorValues

    about = {"kind": "numerical", "spans_intercept": spans_intercept, "encoded": False}
    return FactorValues(columns, drop_field=next(iter(columns)), **about)


def _library(name: str) -> Callable[..., Any]:
    from formulaic.transforms import TRANSFORMS  # slow to load, and needed only for a formula

    return TRANSFORMS[name]


def _spline(
    kind: str, x: object, df: int | None = None, *, _state: State, **options: object
) -> Basis:
    """Return ``df`` columns beside an intercept. A B-spline is constant beyond its ends."""
    known = {"knots", "lower_bound", "upper_bound", "extrapolation"}
    known |= {"degree", "include_intercept"} if kind == "bs" else {"constraints"}
    if unknown := sorted(options.keys() - known):
        raise ValueError(f"it takes df and {sorted(known)}, not {unknown}")
    if df is None and "knots" not in options:
        raise ValueError("give its size, as in df=4")
    _size("degree", options.get("degree", 3), least=0)
    if kind == "bs":
        spans = bool(options.get("include_intercept", False))
    else:
        spans = "constraints" not in options
    if df is not None:
        df = _size("df", df)
        if spans and kind != "bs":  # one column is dropped beside the intercept
            df += 1
    options = {"extrapolation": "clip" if kind == "bs" else "extend"} | options
    columns = dict(_library(kind)(numeric(x), df=df, _state=_state, **options))
    return _basis(dict(enumerate(columns.values(), 0 if spans else 1)), spans)


def _poly(x: object, degree: int = 1, raw: bool = False, *, _state: State) -> Basis:
    columns = _library("poly")(numeric(x), _size("degree", degree), raw, _state=_state)
    return _basis(dict(enumerate(np.asarray(columns).T, 1)))


def _scale(
    x: object, center: bool | float = True, scale: bool | float = True, *, _state: State
) -> Array:
    return _library("scale")(numeric(x), center, scale, _state=_state)


def _season(x: object, harmonics: int = 1, period: float | None = None) -> Basis:
    """Return sines and cosines, of the calendar's year unless a ``period`` is given."""
    if period is None:
        if not isinstance(x, Dates):
            raise ValueError("its times are not dates, so give their period, as in period=12")
        cycles = x.field("decimal_year") % 1
    elif period > 0:
        cycles = numeric(x) / period
    else:
        raise ValueError("period must be positive")
    angle = 2 * np.pi * cycles
    orders = range(1, _size("harmonics", harmonics) + 1)
    return _basis({f"{f.__name__}{k}": f(k * angle) for k in orders for f in (np.sin, np.cos)})


def _factor(x: Vector, levels: list[object] | None = None) -> pd.Categorical:
    """Mark a category. Any ``levels`` come first, and the very first is the reference."""
    factor = categories(x)
    first = [*map(spelled, levels or ())]
    return factor.set_categories([*dict.fromkeys([*first, *factor.categories])])


def _of_date(name: str, x: object) -> Array:
    if not isinstance(x, Dates):
        raise ValueError("it needs the data's time, as dates")
    return x.field(name)


def _of_numbers(function: np.ufunc, *arguments: object) -> Array:
    if len(arguments) != function.nin:
        noun = "arguments" if function.nin > 1 else "argument"
        raise ValueError(f"it takes {function.nin} {noun}")
    return function(*map(numeric, arguments))


_UFUNCS = (
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs", "floor", "ceil"),
    *("sin", "cos", "tan", "tanh", "arcsinh", "minimum", "maximum", "power", "hypot"),
)
PLAIN: dict[str, Callable[..., object]] = {
    "C": _factor,
    "c": lambda *entries: list(entries),
    "I": lambda x: x,
    "season": _season,
    **{name: partial(_of_date, name) for name in ("year", "month", "dayofyear", "hour")},
    **{at + n: partial(_of_numbers, getattr(np, n)) for at in ("", "np.") for n in _UFUNCS},
}
LEARNING: dict[str, Callable[..., FactorValue]] = {
    **{kind: partial(_spline, kind) for kind in ("bs", "cr", "cc")},
    "poly": _poly,
    "scale": _scale,
    "center": partial(_scale, scale=False),
}
