"""Loop over replicates in compiled code under PyTensor's C backend too, which would use Python."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import pytensor
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.blockwise import Blockwise

from .._core.jit import Array
from .base import KernelOp, core_op


class CompiledBatch(Op):
    """A `Blockwise` that Numba runs."""

    __props__ = ("blockwise",)

    def __init__(self, blockwise: Blockwise) -> None:
        self.blockwise = blockwise

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [x.type() for x in self.blockwise.make_node(*inputs).outputs])

    def prepare_node(self, node: Apply, *_: object, **__: Any) -> None:
        self._function(node)

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Array]]) -> None:
        for cell, result in zip(storage, self._function(node)(*inputs), strict=True):
            cell[0] = result

    def _function(self, node: Apply) -> Callable[..., Any]:
        return _compile(self.blockwise, tuple(x.type for x in node.inputs))


@lru_cache(maxsize=64)
def _compile(blockwise: Blockwise, types: tuple) -> Callable[..., Any]:
    inputs = [kind() for kind in types]
    outputs = blockwise(*inputs, return_list=True)
    return pytensor.function(inputs, outputs, mode="NUMBA", trust_input=True)


@node_rewriter([Blockwise])
def compile_batch(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Replace a batch of one of the kernels."""
    if not isinstance(core_op(node), KernelOp):
        return None
    return CompiledBatch(node.op)(*node.inputs, return_list=True)


optdb.register("spate_compile_batch", in2out(compile_batch), "fast_run", "cxx_only", position=100)
