"""The kernels that the Ops call, from Python or from compiled code.

Numba copies a callee's code into each caller and optimises it again, at every level of a graph.
For these kernels that would be most of a model's compile time. So compiled code calls them by
address instead, as it would a C function, and each is compiled once, for one signature.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, overload

from .._core import basis, kalman, low_rank, memory, smoother, spectrum, tweedie
from .._core.second_order import dynamics as second
from .._core.second_order import kalman as second_kalman
from .._core.velocity import resampling

Call = Callable[..., Any]
_SCALARS = {"f": types.float64, "i": types.int64, "b": types.boolean}
_LOADERS: dict[Call, Callable[[], Any]] = {}


def flat(array: Any) -> Any:
    """Return an input as the contiguous, writable array that a kernel's signature asks for."""
    return array if array.flags.carray else np.array(array, order="C")


@intrinsic
def _as_writable(typing_context: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return array.copy(readonly=False)(array), emit


@overload(flat)
def _compiled_flat(array):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
    return lambda array: _as_writable(np.ascontiguousarray(array))  # no kernel writes to an input


def _type_of(word: str) -> Any:
    if word == "network":
        return types.NamedTuple([*map(_type_of, ("i1", "f2", "f3", "f3"))], low_rank.Network)
    if word == "factors":
        return _LOADERS[factorise]().return_type
    return types.Array(_SCALARS[word[0]], int(word[1]), "C") if word[1:] else _SCALARS[word]


def _by_address(kernel: Any, arguments: str) -> Call:
    """Wrap a kernel. Among its ``arguments``, ``"f"`` is a float and ``"i2"`` an integer matrix."""
    symbol = f"{kernel.__module__}.{kernel.__name__}".replace(".", "_")

    @cache
    def load() -> Any:
        wanted = tuple(map(_type_of, arguments.split()))
        kernel.compile(wanted)
        compiled = kernel.overloads[wanted]
        add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
        return compiled.signature

    @intrinsic
    def call(typing_context: Any, given: Any) -> Any:
        result, wanted = load().return_type, load().args

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention, values = context.call_conv, cgutils.unpack_tuple(builder, values[0])
            function_type = convention.get_function_type(result, wanted)
            function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
            status, value = convention.call_function(builder, function, result, wanted, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.Tuple(wanted)), emit

    def wrapper(*args: Any) -> Any:
        return kernel(*args)

    overload(wrapper)(lambda *args: lambda *args: call(args))
    _LOADERS[wrapper] = load
    return wrapper


def link(wrappers: Iterable[Call]) -> None:
    """Publish the addresses of some kernels, which cached code needs too."""
    memory.keep_freed_pages()
    for wrapper in wrappers:
        _LOADERS[wrapper]()


analyse = _by_address(basis.analyse, "f3 i1 f2")
synthesise = _by_address(basis.synthesise, "f2 i1 f3")
matern = _by_address(spectrum.matern, "f1 f f2 i")
matern_vjp = _by_address(spectrum.matern_vjp, "f1 f f2 f1 f1 f1")
discretise = _by_address(spectrum.discretise, "f1 f2 f1 f1 i i")
discretise_vjp = _by_address(spectrum.discretise_vjp, "f1 f2 f1 f1 i f3 f3")
deepen = _by_address(second.deepen, "f3 f1 f1 f1 f")
deepen_vjp = _by_address(second.deepen_vjp, "f3 f1 f1 f1 f f3")
from_innovations = _by_address(second_kalman.from_innovations, "f2 f3 i1 f b1")
ffbs = _by_address(smoother.ffbs, "f2 f2 f3 i1 f b1")
colour = _by_address(smoother.colour, "f2 f3 i1 f")
colour_vjp = _by_address(smoother.colour_vjp, "f2 f2 f3 i1 f f2 f")
whiten = _by_address(smoother.whiten, "f2 f3 i1 f")
factorise = _by_address(low_rank.factorise, "f3 i1 f network")
solve = _by_address(low_rank.solve, "f2 f3 i1 f network factors")
low_rank_gradient = _by_address(low_rank.loglik_gradient, "f2 f3 i1 f network")
splines_at = _by_address(resampling.splines_at, "f3 f3")
splines_at_vjp = _by_address(resampling.splines_at_vjp, "f3 f3 f2")

# By the order of the dynamics. An Op holds only its own, so the other is never compiled for it.
_FILTERS = {1: kalman, 2: second_kalman}
LOGLIK = {
    order: _by_address(module.loglik, "f2 f1 f3 i1 f b1") for order, module in _FILTERS.items()
}
LOGLIK_GRADIENT = {
    order: _by_address(module.loglik_gradient, "f2 f1 f3 i1 f b1 f2")
    for order, module in _FILTERS.items()
}
tweedie_series = _by_address(tweedie.log_series_each, "f1 f1")
tweedie_series_vjp = _by_address(tweedie.log_series_vjp, "f1 f1 f1")
