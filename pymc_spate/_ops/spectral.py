"""Ops for the spectrum and the Fourier transform."""

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from .._core.jit import Array, Indices
from .._core.second_order.dynamics import PARTS
from . import kernels
from .base import Call, KernelOp, Shape, Values, core_op
from .kernels import analyse, discretise, discretise_vjp, flat, matern, matern_vjp, synthesise


class Matern(KernelOp):
    """`matern`, of ``theta``, ``nu`` and ``waves``."""

    __props__ = ("n_cells",)
    n_cells: int
    inputs, outputs = "f1 f0 f2", (1, 1)
    calls = (matern,)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[2][1:]] * 2

    def implementation(self) -> Call:
        n_cells = self.n_cells
        return lambda theta, nu, waves: matern(flat(theta), nu.item(), flat(waves), n_cells)

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return dict(enumerate(call(MaternReverse(), *inputs, outputs[1], *cotangents)))


class MaternReverse(KernelOp):
    """`matern_vjp`."""

    inputs, outputs = "f1 f0 f2 f1 f1 f1", (1, 0)
    calls = (matern_vjp,)

    def implementation(self) -> Call:
        def run(
            theta: Array, nu: Array, waves: Array, f: Array, d_rate: Array, d_f: Array
        ) -> tuple:
            d_theta, d_nu = matern_vjp(
                flat(theta), nu.item(), flat(waves), flat(f), flat(d_rate), flat(d_f)
            )
            return d_theta, np.array(d_nu)

        return run


class Discretise(KernelOp):
    """`discretise`, of the rate, rotation, forcing and ``dt``."""

    __props__ = ("init", "n_lone")
    init: int
    n_lone: int
    inputs, outputs = "f1 f2 f1 f1", (3,)
    calls = (discretise,)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        (n_modes,), (n_steps,) = shapes[0], shapes[3]
        return [(None if n_steps is None else n_steps + 1, 3, n_modes)]

    def implementation(self) -> Call:
        init, n_lone = self.init, self.n_lone
        return lambda rate, rotation, forcing, dt: discretise(
            flat(rate), flat(rotation), flat(forcing), flat(dt), init, n_lone
        )

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return dict(enumerate(call(DiscretiseReverse(self.init), *inputs, *outputs, *cotangents)))


class DiscretiseReverse(KernelOp):
    """`discretise_vjp`."""

    __props__ = ("init",)
    init: int
    inputs, outputs = "f1 f2 f1 f1 f3 f3", (1, 2, 1, 1)
    calls = (discretise_vjp,)

    def implementation(self) -> Call:
        init = self.init
        return lambda rate, rotation, forcing, dt, dynamics, d: discretise_vjp(
            flat(rate), flat(rotation), flat(forcing), flat(dt), init, flat(dynamics), flat(d)
        )


class Deepen(KernelOp):
    """`deepen`, of first-order dynamics, the rate, forcing, ``dt`` and ``inertia``."""

    inputs, outputs = "f3 f1 f1 f1 f0", (3,)
    calls = (kernels.deepen,)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[0][0], PARTS, shapes[0][2])]

    def implementation(self) -> Call:
        return lambda first, rate, forcing, dt, inertia: kernels.deepen(
            flat(first), flat(rate), flat(forcing), flat(dt), inertia.item()
        )

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return dict(enumerate(call(DeepenReverse(), *inputs, *cotangents)))


class DeepenReverse(KernelOp):
    """`deepen_vjp`."""

    inputs, outputs = Deepen.inputs + " f3", (3, 1, 1, 1, 0)
    calls = (kernels.deepen_vjp,)

    def implementation(self) -> Call:
        def run(
            first: Array, rate: Array, forcing: Array, dt: Array, inertia: Array, d: Array
        ) -> tuple:
            given = flat(first), flat(rate), flat(forcing), flat(dt), inertia.item(), flat(d)
            d_first, d_rate, d_forcing, d_dt, d_inertia = kernels.deepen_vjp(*given)
            return d_first, d_rate, d_forcing, d_dt, np.array(d_inertia)

        return run


class _Fourier(KernelOp):
    __props__ = ("ny", "nx", "size")
    ny: int
    nx: int
    size: int


class Analyse(_Fourier):
    """`analyse`, of frames and the basis's ``slots``."""

    inputs, outputs = "f3 i1", (2,)
    calls = (analyse,)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[0][0], self.size)]

    def implementation(self) -> Call:
        ny, nx, size = self.ny, self.nx, self.size

        def run(field: Array, slots: Indices) -> Array:
            if field.shape[1] != ny or field.shape[2] != nx:
                raise ValueError("The value is not on the grid that the field was built for.")
            return analyse(flat(field), flat(slots), np.empty((len(field), size)))

        return run

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return {0: call(Synthesise(self.ny, self.nx, self.size), cotangents[0], inputs[1])}


class Synthesise(_Fourier):
    """`synthesise`, of coefficients and the basis's ``slots``."""

    inputs, outputs = "f2 i1", (3,)
    calls = (synthesise,)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[0][0], self.ny, self.nx)]

    def implementation(self) -> Call:
        ny, nx = self.ny, self.nx
        return lambda coefs, slots: synthesise(
            flat(coefs), flat(slots), np.empty((len(coefs), ny, nx))
        )

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return {0: call(Analyse(self.ny, self.nx, self.size), cotangents[0], inputs[1])}


@register_canonicalize
@register_specialize
@node_rewriter([Analyse, Blockwise])
def cancel_round_trip(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Spare a latent field's density the transform that undoes the one that built it."""
    inner = node.inputs[0].owner
    is_pair = isinstance(core_op(node), Analyse) and isinstance(core_op(inner), Synthesise)
    if is_pair and inner.inputs[1] is node.inputs[1]:
        return [inner.inputs[0]]
    return None
