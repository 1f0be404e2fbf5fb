"""How kernels are compiled, and elementary functions that LLVM can vectorise.

A call into the C library's ``exp``, ``log`` or ``sin`` makes a loop scalar, and those calls would
cost more than the filter. The versions here are polynomials, good to a few units in the last place.
"""

import hashlib
import inspect
import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import rocket_fft
from llvmlite import ir
from numba.core.caching import NullCache
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Kernels are serial and release the GIL, which is safe under fork and in threads. No flag assumes
# finite values, because an invalid parameter must come out as NaN.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}
_CACHE_ATTRIBUTES = ("_source_stamp", "_index_path", "save")


@cache
def source_digest(folder: str) -> str:
    """Hash the source in one of the package's folders, and the FFT's version."""
    digest = hashlib.sha256(rocket_fft.__version__.encode())
    for path in sorted((Path(__file__).parents[1] / folder).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _save_if_possible(save: Callable[..., None], index: str, *arguments: Any) -> None:
    """Cache a compiled kernel. A full disk then costs a later compilation, and not this fit."""
    try:
        save(*arguments)
    except OSError:
        with suppress(OSError):
            os.unlink(index)  # which is written first, and may now point to stale code


def _watch_sources(compiled: Dispatcher) -> None:
    """Make a kernel's cache depend on all of `_core`, and on the text of its own file.

    Numba watches only the date and size of a kernel's own file, and has no public way to watch
    more. So a kernel elsewhere may call only `_core` and its own file. Should Numba's private
    names change, the kernel is not cached, since stale code would give wrong numbers.
    """
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is None or not all(hasattr(index, name) for name in _CACHE_ATTRIBUTES):
        compiled._cache = NullCache()
        return
    text = Path(inspect.getfile(compiled.py_func)).read_bytes()
    index._source_stamp = source_digest("_core"), hashlib.sha256(text).hexdigest()
    index.save = partial(_save_if_possible, index.save, index._index_path)


def _compiler(*fastmath: str, **options: bool) -> Callable[[Any], Any]:
    """Return a decorator that compiles a function, and caches its code on disk."""

    def decorate(function: Any) -> Any:
        compiled = numba.njit(function, fastmath={*fastmath}, **_OPTIONS, **options)
        if compiled is not function:  # unless NUMBA_DISABLE_JIT is set
            _watch_sources(compiled)
        return compiled

    return decorate


kernel = _compiler("contract")
summing_kernel = _compiler("contract", "reassoc", "nsz")
# These allocate nothing, so they skip reference counting, whose atomic updates stall a hot loop.
# They must not return arrays: a function that does is `expanded` into its caller.
expanded = numba.njit(inline="always")
inner_kernel = _compiler("contract", _nrt=False)
inlined = _compiler("contract", _nrt=False, forceinline=True)

LOG_2 = math.log(2.0)
LOG_2PI = math.log(2.0 * math.pi)

# Each constant is split so that its product with a moderate integer is exact.
_LOG_2_PARTS = (6.93147180369123816490e-01, 1.90821492927058770002e-10)
_HALF_PI_PARTS = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
_EXPM1 = tuple(1.0 / math.factorial(n) for n in range(13, 0, -1))
_SIN = tuple((-1.0) ** n / math.factorial(2 * n + 1) for n in range(8, -1, -1))
_COS = tuple((-1.0) ** n / math.factorial(2 * n) for n in range(8, -1, -1))
_ATANH = tuple(1.0 / (2 * n + 1) for n in range(10, -1, -1))


def reinterpret(source: Any, target: Any) -> Any:
    """Return a function that reads the bits of one type of number as another."""

    @intrinsic
    def cast(typing_context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), emit

    return cast


_to_bits = reinterpret(numba.float64, numba.int64)
_from_bits = reinterpret(numba.int64, numba.float64)


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask the processor to start loading one element of a vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=function_type)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), byte)
        builder.call(function, [address, word(0), word(3), word(1)])

    return numba.void(array, numba.int64), emit


@kernel
def to_cache_line(vector: Array) -> int:
    """Return the position of a vector's first number that starts a cache line."""
    return int(-np.int64(vector.ctypes.data) % 64) // vector.itemsize


@kernel
def scratch(size: int) -> Array:
    """Return an empty vector that starts on a cache line."""
    raw = np.empty(size + 8)
    skip = to_cache_line(raw)
    return raw[skip : skip + size]


@_compiler("reassoc", "nsz", _nrt=False)
def total_of(vector: Array) -> float:
    """Return the sum of a vector, in whichever order is fastest."""
    total = 0.0
    for i in range(len(vector)):
        total += vector[i]
    return total


@inlined
def _horner(x: float, coefficients: tuple[float, ...]) -> float:
    total = 0.0
    for i in range(len(coefficients)):
        total = total * x + coefficients[i]
    return total


@inlined
def split(x: float) -> tuple[float, float]:
    """Return the mantissa, in [1, 2), and the binary exponent of a positive number."""
    bits = _to_bits(x)
    exponent = _from_bits((bits >> 52) | 0x4330000000000000) - (2.0**52 + 1023.0)
    return _from_bits((bits & 0x000FFFFFFFFFFFFF) | 0x3FF0000000000000), exponent


@inlined
def log(x: float) -> float:
    """Return the logarithm of a positive, finite number."""
    mantissa, exponent = split(x)
    if mantissa > 1.4142135623730951:
        mantissa, exponent = 0.5 * mantissa, exponent + 1.0
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * LOG_2 + 2.0 * s * _horner(s * s, _ATANH)


@inlined
def exp_expm1(x: float) -> tuple[float, float]:
    """Return ``exp(x)`` and ``exp(x) - 1``, with ``x`` clipped to [-700, 700]."""
    x = min(max(x, -700.0), 700.0)
    k = np.rint(x * (1.0 / LOG_2))
    r = (x - k * _LOG_2_PARTS[0]) - k * _LOG_2_PARTS[1]
    small = r * _horner(r, _EXPM1)
    power = _from_bits(_to_bits(k + (2.0**52 + 1023.0)) << 52)
    return power + power * small, power * small + (power - 1.0)


@inlined
def cos_sin(x: float) -> tuple[float, float]:
    """Return the cosine and the sine of an angle."""
    k = np.rint(x * (2.0 / math.pi))
    r = ((x - k * _HALF_PI_PARTS[0]) - k * _HALF_PI_PARTS[1]) - k * _HALF_PI_PARTS[2]
    cos, sin = _horner(r * r, _COS), r * _horner(r * r, _SIN)
    quadrant = _to_bits(k + 1.5 * 2.0**52)
    if quadrant & 1:
        cos, sin = -sin, cos
    if quadrant & 2:
        cos, sin = -cos, -sin
    return cos, sin
