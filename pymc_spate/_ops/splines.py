"""Ops that read frames between their cells."""

from .base import Call, KernelOp, Shape, Values
from .kernels import flat, splines_at, splines_at_vjp


class SplinesAt(KernelOp):
    """`splines_at`, of the weights and the positions."""

    inputs, outputs = "f3 f3", (2,)
    calls = (splines_at,)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[1][0], shapes[1][2])]

    def implementation(self) -> Call:
        return lambda weights, positions: splines_at(flat(weights), flat(positions))

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return {0: call(SplinesAtReverse(), *inputs, *cotangents)}


class SplinesAtReverse(KernelOp):
    """`splines_at_vjp`."""

    inputs, outputs = "f3 f3 f2", (3,)
    calls = (splines_at_vjp,)

    def implementation(self) -> Call:
        return lambda weights, positions, d: splines_at_vjp(flat(weights), flat(positions), flat(d))
