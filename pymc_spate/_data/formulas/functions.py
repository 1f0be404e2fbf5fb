"""All that a formula may call.

A function with a ``_state`` learns from the fitted data, and keeps there what codes new data alike.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arguments import check_count
from ..._core.jit import Array
from ..spelling import spelled
from .levels import Dates, categories

_MOST_COLUMNS = 500  # of one basis


def numeric(x: Any) -> Any:
    """Return a value as numbers."""
    if isinstance(x, Dates):
        return x.days()
    if isinstance(x, pd.Categorical | str) or np.asarray(x).dtype.kind not in "iufb":
        raise ValueError("it needs numbers, and was given text, categories or a basis")
    return np.asarray(x, dtype=float)


def _size(name: str, count: Any, least: int = 1) -> int:
    if check_count(name, count, least=least) > _MOST_COLUMNS:
        raise ValueError(f"{name} must be at most {_MOST_COLUMNS}")
    return int(count)


def _basis(columns: Any, spans_intercept: bool = False) -> Any:
    """Mark columns by name as one factor. If they add up to one, the first may be dropped."""
    from formulaic import FactorValues

    about = {"kind": "numerical", "spans_intercept": spans_intercept, "encoded": False}
    return FactorValues(columns, drop_field=next(iter(columns)), **about)


def _library(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS  # slow to load, and needed only for a formula

    return TRANSFORMS[name]


def _spline(kind: str, x: Any, df: int | None = None, *, _state: Any, **options: Any) -> Any:
    """Return ``df`` columns beside an intercept. A B-spline is level beyond its ends."""
    known = {"knots", "lower_bound", "upper_bound", "extrapolation"}
    known |= {"degree", "include_intercept"} if kind == "bs" else {"constraints"}
    if unknown := sorted(options.keys() - known):
        raise ValueError(f"it takes df and {sorted(known)}, not {unknown}")
    if df is None and "knots" not in options:
        raise ValueError("give its size, as in df=4")
    _size("degree", options.get("degree", 3), least=0)
    spans = (
        options.get("include_intercept", False) if kind == "bs" else "constraints" not in options
    )
    df = None if df is None else _size("df", df) + (spans and kind != "bs")
    options = {"extrapolation": "clip" if kind == "bs" else "extend"} | options
    columns = dict(_library(kind)(numeric(x), df=df, _state=_state, **options))
    return _basis(dict(enumerate(columns.values(), int(not spans))), spans)


def _poly(x: Any, degree: int = 1, raw: bool = False, *, _state: Any) -> Any:
    columns = _library("poly")(numeric(x), _size("degree", degree), raw, _state=_state)
    return _basis(dict(enumerate(np.asarray(columns).T, 1)))


def _scale(x: Any, center: Any = True, scale: Any = True, *, _state: Any) -> Array:
    return _library("scale")(numeric(x), center, scale, _state=_state)


def _season(x: Any, harmonics: int = 1, period: float | None = None) -> Any:
    """Return sines and cosines, of the calendar's year unless a ``period`` is given."""
    if period is None and not isinstance(x, Dates):
        raise ValueError("its times are not dates, so give their period, as in period=12")
    if period is not None and not period > 0:
        raise ValueError("period must be positive")
    angle = 2 * np.pi * (x.field("decimal_year") % 1 if period is None else numeric(x) / period)
    orders = range(1, _size("harmonics", harmonics) + 1)
    return _basis({f"{f.__name__}{k}": f(k * angle) for k in orders for f in (np.sin, np.cos)})


def _factor(x: Any, levels: list[Any] | None = None) -> pd.Categorical:
    """Mark a category. Any ``levels`` come first, and the very first is the reference."""
    own, first = categories(x), [*map(spelled, levels or ())]
    return own.set_categories([*dict.fromkeys([*first, *own.categories])])


def _of_date(name: str, x: Any) -> Array:
    if not isinstance(x, Dates):
        raise ValueError("it needs the data's time, as dates")
    return x.field(name)


def _of_numbers(function: np.ufunc, *arguments: Any) -> Array:
    if len(arguments) != function.nin:
        raise ValueError(f"it takes {function.nin} argument" + "s" * (function.nin > 1))
    return function(*map(numeric, arguments))


_UFUNCS = (
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs", "floor", "ceil"),
    *("sin", "cos", "tan", "tanh", "arcsinh", "minimum", "maximum", "power", "hypot"),
)
PLAIN: dict[str, Callable[..., Any]] = {
    "C": _factor,
    "c": lambda *entries: list(entries),
    "I": lambda x: x,
    "season": _season,
    **{name: partial(_of_date, name) for name in ("year", "month", "dayofyear", "hour")},
    **{at + n: partial(_of_numbers, getattr(np, n)) for at in ("", "np.") for n in _UFUNCS},
}
LEARNING: dict[str, Callable[..., Any]] = {
    **{kind: partial(_spline, kind) for kind in ("bs", "cr", "cc")},
    "poly": _poly,
    "scale": _scale,
    "center": partial(_scale, scale=False),
}
