"""Run the kernels under JAX as callbacks, with their own gradients.

JAX is imported only when a graph is compiled for it. Callbacks keep to one filter; they run on
the CPU.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

from .base import Call, KernelOp


def _callback(op: KernelOp, *inputs: Any) -> Any:
    import jax

    def run(*arrays: ArrayLike) -> Any:
        return op.implementation()(*(np.asarray(array) for array in arrays))

    shapes = op.output_shapes(*(np.shape(x) for x in inputs))
    results = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
    wanted = results if len(results) > 1 else results[0]
    return jax.pure_callback(run, wanted, *inputs, vmap_method="sequential")


def _funcify(op: KernelOp, **kwargs: Any) -> Call:
    import jax

    def as_list(value: Any) -> Sequence[Any]:
        return value if len(op.outputs) > 1 else [value]

    def forward(*inputs: Any) -> tuple[Any, Any]:
        outputs = _callback(op, *inputs)
        return outputs, (inputs, outputs)

    def backward(saved: Any, cotangents: Any) -> tuple[Any, ...]:
        known = op.reverse(_callback, saved[0], as_list(saved[1]), as_list(cotangents))
        if not known:
            raise TypeError(f"{op} has no gradient.")
        return tuple(known.get(i) for i in range(len(saved[0])))

    function = jax.custom_vjp(lambda *inputs: _callback(op, *inputs))
    function.defvjp(forward, backward)
    return lambda *inputs: function(*map(jax.numpy.asarray, inputs))


@cache
def _register() -> None:
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(KernelOp)(_funcify)


class RegisterOnUse(GraphRewriter):
    """A rewrite that changes nothing. It runs under the JAX mode only, just before linking."""

    def apply(self, fgraph: FunctionGraph) -> None:
        _register()


optdb.register("pymc_spate_jax", RegisterOnUse(), "jax", position=0.01)
