"""Short vectors that a kernel holds in registers, and works on as it would on numbers.

Numba vectorises long loops by itself, but not a few numbers at a time. LLVM maps these onto
whatever vector instructions the processor has. Lanes have the precision of the array that they were
loaded from. In arithmetic, a number or a narrower vector is repeated to fill the wider one.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.extending import intrinsic, models, overload, register_model

from .jit import Array

_FUSED = ("contract",)
# Three rounds of these pairs of shuffles transpose eight vectors of eight, as AVX does it.
_TRANSPOSITION = (
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)


class Vector(Protocol):
    """A value of the Numba type `Lanes`, as a kernel's annotations name it."""

    def __add__(self, other: "Vector | float") -> "Vector": ...
    def __radd__(self, other: "Vector | float") -> "Vector": ...
    def __sub__(self, other: "Vector | float") -> "Vector": ...
    def __rsub__(self, other: "Vector | float") -> "Vector": ...
    def __mul__(self, other: "Vector | float") -> "Vector": ...
    def __rmul__(self, other: "Vector | float") -> "Vector": ...
    def __truediv__(self, other: "Vector | float") -> "Vector": ...
    def __rtruediv__(self, other: "Vector | float") -> "Vector": ...


class Lanes(types.Type):
    """So many floats, side by side."""

    def __init__(self, width: int, dtype: types.Float) -> None:
        self.width = width
        self.dtype = dtype
        super().__init__(f"Lanes({width}, {dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Lanes) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.width))


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    array: types.Array,
    arguments: Iterable[ir.Value],
    width: int,
) -> ir.Value:
    value, start = arguments
    data = context.make_array(array)(context, builder, value).data
    pointer = context.get_value_type(Lanes(width, array.dtype)).as_pointer()
    return builder.bitcast(builder.gep(data, [start]), pointer)


def _shuffled(
    builder: ir.IRBuilder, left: ir.Value, right: ir.Value, order: Iterable[int]
) -> ir.Value:
    order = list(order)
    return builder.shuffle_vector(left, right, ir.VectorType(cgutils.int32_t, len(order))(order))


def loader(width: int) -> Callable[[Array, int], Vector]:
    """Return ``load(array, start)``, which reads from a contiguous array as if it were flat."""

    @intrinsic
    def load(typing_context: Any, array: Any, start: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, array, arguments, width), align=4)

        return Lanes(width, array.dtype)(array, types.int64), emit

    return load


@intrinsic
def store(typing_context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write lanes to a contiguous array, as if it were flat."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments[:2], lanes.width)
        builder.store(arguments[2], address, align=4)

    return types.void(array, types.int64, lanes), emit


@intrinsic
def lane(typing_context: Any, lanes: Any, which: Any) -> Any:
    """Return one of the numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return lanes.dtype(lanes, types.int64), emit


@intrinsic
def root(typing_context: Any, lanes: Any) -> Any:
    """Return the square roots."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name, kind = f"llvm.sqrt.v{lanes.width}f{lanes.dtype.bitwidth}", arguments[0].type
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, arguments)

    return lanes(lanes), emit


def _of_complex(swap: bool) -> Callable[[Vector], Vector]:
    """Return a function of complex numbers, whose real parts fill the first half of the lanes."""

    @intrinsic
    def apply(typing_context: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value, half = arguments[0], lanes.width // 2
            re, im = (_shuffled(builder, value, value, range(i, i + half)) for i in (0, half))
            both = (builder.fneg(im), re) if swap else (re, builder.fneg(im))
            return _shuffled(builder, *both, range(lanes.width))

        return lanes(lanes), emit

    return apply


times_i, conjugate = _of_complex(True), _of_complex(False)


@intrinsic
def transpose(typing_context: Any, source: Any, start: Any, target: Any, to: Any) -> Any:
    """Transpose 8 by 8 complex numbers, whose rows are 8 real parts and then 8 imaginary ones."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        inward = _address(context, builder, source, arguments[:2], 8)
        outward = _address(context, builder, target, arguments[2:], 8)
        for part in (0, 1):
            offsets = [[cgutils.int32_t(2 * row + part)] for row in range(8)]
            rows = [builder.load(builder.gep(inward, at), align=4) for at in offsets]
            for gap, *orders in _TRANSPOSITION:
                for i in (i for i in range(8) if not i & gap):
                    pair = rows[i], rows[i + gap]
                    rows[i], rows[i + gap] = (_shuffled(builder, *pair, order) for order in orders)
            for at, row in zip(offsets, (0, 2, 1, 3, 4, 6, 5, 7), strict=True):
                builder.store(rows[row], builder.gep(outward, at), align=4)

    return types.void(source, types.int64, target, types.int64), emit


def _spread(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    if not isinstance(value.type, ir.VectorType):
        empty = ir.Constant(ir.VectorType(value.type, 1), ir.Undefined)
        value = builder.insert_element(empty, value, cgutils.int32_t(0))
    count = value.type.count
    order = (i % count for i in range(width))
    return value if count == width else _shuffled(builder, value, value, order)


def _define(instruction: str, *operators: Callable[..., object]) -> None:
    """Give lanes an operation with other lanes, or with a number on either side."""

    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        kind = max((x for x in (left, right) if isinstance(x, Lanes)), key=lambda x: x.width)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = (_spread(builder, value, kind.width) for value in arguments)
            return getattr(builder, instruction)(*both, flags=_FUSED)

        return kind(*(x if isinstance(x, Lanes) else kind.dtype for x in (left, right))), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: apply(left, right)
        return None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
