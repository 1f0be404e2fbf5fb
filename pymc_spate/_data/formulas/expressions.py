"""The arithmetic in a formula. It is read from its syntax tree, and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..spelling import spelled
from .functions import LEARNING, PLAIN, State, numeric
from .levels import FactorValue, Vector, categories

_OPERATORS: dict[type[ast.AST], Callable[..., Vector]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "TRUE": True, "FALSE": False}
QUOTED = r"""`(?:\\.|[^`\\])+`|'[^']*'|"[^"]*\""""  # a name in backticks, or a string
_BASES = "write bs(x, df=4) or cr(x, df=4)"
_INSTEAD = {
    **dict.fromkeys(("s", "te", "ns"), _BASES),
    "factor": "write C(x)",
    "offset": "give that column as offset=",
}


def unquoted(name: str) -> str:
    """Return a name without its backticks. Within those, a backslash escapes one."""
    return re.sub(r"\\([`\\])", r"\1", name[1:-1]) if name.startswith("`") else name


class Expression:
    """One factor of a formula, checked. ``variables`` are the names that it reads.

    The variables that it passes straight to ``C`` are also in ``levelled``. Its ``key`` is its
    text, with the usual spacing.
    """

    def __init__(self, text: str, is_name: bool, sorts_knots: bool = True) -> None:
        self.sorts_knots = sorts_knots
        self.variables: list[str] = []
        self.levelled: list[str] = []
        self._names = {"_": text} if is_name else {}  # by alias, since Python could not read them
        quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            if not match[0].startswith("`"):
                return match[0]
            name = f"_quoted_{len(quoted)}"
            quoted[name] = match[0]
            self._names[name] = unquoted(match[0])
            return name

        code = "_" if is_name else re.sub(QUOTED, alias, text, flags=re.DOTALL)
        if code.startswith("as.factor"):
            raise ValueError("formula has as.factor(x), as in R. Write C(x).")
        try:
            self._tree = ast.parse(code, "", "eval").body
        except MemoryError:  # the parser's stack has overflowed
            raise RecursionError from None
        code = ast.unparse(self._tree)
        self.key = text if is_name else re.sub(r"\w+", lambda m: quoted.get(m[0], m[0]), code)
        self._check(self._tree)

    def _check(self, node: ast.expr) -> None:
        parts: list[ast.expr] = []
        match node:
            case ast.Constant(value=bool() | int() | float() | str() | None):
                pass
            case ast.Name() | ast.Attribute() if ast.unparse(node) in _CONSTANTS:
                pass
            case ast.Name(id=name):
                self.variables.append(self._names.get(name, name))
            case ast.List(elts=parts) | ast.Tuple(elts=parts):
                pass
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                parts = [operand]
            case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]) if type(op) in _OPERATORS:
                parts = [a, b]
            case ast.Call(func, args, keywords) if all(_is_public(k.arg) for k in keywords):
                name = ast.unparse(func)
                _check_function(name)
                parts = [*args, *(keyword.value for keyword in keywords)]
                if name == "C" and args and isinstance(args[0], ast.Name):
                    self.levelled.append(self._names.get(args[0].id, args[0].id))
            case _:
                power = " A power is written **." if "^" in self.key else ""
                raise ValueError(
                    f"formula has {ast.unparse(node)!r}, but may hold only variables, numbers, "
                    f"arithmetic and its own functions. Compute that as a column.{power}"
                )
        for part in parts:
            self._check(part)

    def __call__(
        self, values: Mapping[str, Vector], state: dict[str, dict[str, State]]
    ) -> FactorValue:
        """Evaluate the factor. The first call stores knots, centres and the like in ``state``."""
        try:
            with np.errstate(all="ignore"):
                return self._value(self._tree, values, state.setdefault(self.key, {}))
        except (TypeError, ValueError, ArithmeticError, AttributeError) as error:
            words = re.sub(r"^\S+\(\) ", "it ", str(error)).rstrip(".")
            raise ValueError(f"formula cannot compute {self.key}: {words}.") from None

    def _value(self, node: ast.expr, values: Mapping[str, Vector], state: dict[str, State]) -> Any:
        """Evaluate a node, which may give a constant, a list, a vector or a basis."""

        def of(part: ast.expr) -> Any:
            return self._value(part, values, state)

        match node:
            case ast.Constant(value):
                return value
            case ast.List(parts) | ast.Tuple(parts):
                return [*map(of, parts)]
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](numeric(of(operand)))
            case ast.Compare(a, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as level)]):
                return _OPERATORS[type(op)](np.asarray(categories(of(a))), spelled(level))
            case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]):
                return _OPERATORS[type(op)](numeric(of(a)), numeric(of(b)))
            case ast.Call(func, args, keywords):
                name = ast.unparse(func)
                options = {str(k.arg): of(k.value) for k in keywords}
                if name in PLAIN:
                    return PLAIN[name](*map(of, args), **options)
                if self.sorts_knots and "knots" in options:
                    options["knots"] = np.sort(np.ravel(options["knots"])).tolist()
                learnt = state.setdefault(ast.unparse(node), {})
                return _learnt(LEARNING[name], learnt, *map(of, args), **options)
        name = ast.unparse(node)
        return _CONSTANTS[name] if name in _CONSTANTS else values[self._names.get(name, name)]


def _learnt(
    function: Callable[..., FactorValue],
    state: State,
    x: object,
    /,
    *args: object,
    **options: object,
) -> FactorValue:
    """Call a function that learns. It does so from the finite values, and gives NaN for others."""
    x = numeric(x)
    is_finite = np.isfinite(x)
    if not state:
        function(x[is_finite], *args, **options, _state=state)
    return function(np.where(is_finite, x, np.nan), *args, **options, _state=state)


def _is_public(keyword: str | None) -> bool:
    return keyword is not None and not keyword.startswith("_")


def _check_function(name: str) -> None:
    if name not in PLAIN and name not in LEARNING:
        known = ", ".join(function for function in (*LEARNING, *PLAIN) if "." not in function)
        fix = _INSTEAD.get(name, f"compute it as a column, or use one of {known}")
        raise ValueError(f"formula calls {name}, which is not among its functions. Instead, {fix}.")
