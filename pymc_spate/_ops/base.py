"""What every Op here shares: one kernel serves the Python, Numba and JAX backends."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.link.numba.dispatch import basic as numba_basic
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.blockwise import Blockwise

from .._core.jit import Array, source_digest
from .._versions import PortableOp
from .kernels import Call, link

Shape = tuple[Any, ...]
Values = Sequence[Any]

_DTYPES = {"f": "float64", "i": "int64", "b": "bool"}


def _signature(side: str, ranks: Sequence[int]) -> str:
    axes = (",".join(f"{side}{i}_{axis}" for axis in range(rank)) for i, rank in enumerate(ranks))
    return ",".join(f"({names})" for names in axes)


class KernelOp(PortableOp):
    """An Op around a kernel.

    A subclass lists the kind and rank of its ``inputs`` (``"f2"`` is a float matrix) and the ranks
    of its float ``outputs``, and the kernels that it ``calls``, and defines `implementation`.
    It may redefine the other hooks.
    """

    __props__: tuple[str, ...] = ()
    inputs: ClassVar[str]
    outputs: ClassVar[tuple[int, ...]]
    calls: tuple[Call, ...] = ()  # the kernels of `implementation`

    def __init__(self, *values: object) -> None:
        for name, value in zip(self.__props__, values, strict=True):
            setattr(self, name, value)
        self.ranks = [int(spec[1]) for spec in self.inputs.split()]
        self.gufunc_signature = f"{_signature('i', self.ranks)}->{_signature('o', self.outputs)}"

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the outputs' shapes, given the inputs'. A length may be symbolic or None.

        By default, the outputs that are not scalars have the shapes of the inputs, in their order.
        """
        arrays = iter(shapes)
        return [next(arrays) if rank else () for rank in self.outputs]

    def implementation(self) -> Call:
        """Return a function of arrays that both Python and Numba can run. Scalars are 0-d.

        Of the wrappers in `kernels`, it may call only those in ``calls``.
        """
        raise TypeError(f"{type(self).__name__} must define implementation")

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        """Return the gradients by position of input. ``call(op, *args)`` applies another Op."""
        return {}

    def _cast(self, inputs: Values) -> list[TensorVariable]:
        specs = self.inputs.split()
        return [pt.as_tensor(x).astype(_DTYPES[s[0]]) for x, s in zip(inputs, specs, strict=True)]

    def apply(self, *inputs: TensorLike) -> Any:
        """Apply the Op, looping over any leading batch dimensions."""
        cast = self._cast(inputs)
        batched = any(x.ndim > rank for x, rank in zip(cast, self.ranks, strict=True))
        return Blockwise(self)(*cast) if batched else self(*cast)

    def make_node(self, *inputs: TensorLike) -> Apply:
        cast = self._cast(inputs)
        shapes = self.output_shapes(*(x.type.shape for x in cast))
        return Apply(self, cast, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Values, storage: list[list[Array]]) -> None:
        results = self.implementation()(*(np.asarray(x) for x in inputs))
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result

    def pullback(self, inputs: Values, outputs: Values, cotangents: Values) -> list[Variable]:
        cotangents = [
            output.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        known = self.reverse(lambda op, *args: op(*args), inputs, outputs, cotangents)
        return [known.get(i, grad_not_implemented(self, i, x)) for i, x in enumerate(inputs)]


def core_op(node: Apply | None) -> Any:
    """Return a node's Op, or the one that it applies to each of a batch."""
    return None if node is None else getattr(node.op, "core_op", node.op)


@numba_basic.register_funcify_default_op_cache_key(KernelOp)
def _numba_funcify(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Call, int]:
    function = op.implementation()
    link(op.calls)
    function.__name__ = type(op).__name__  # PyTensor writes source code with this name
    # PyTensor's own key for its cache would not notice that a kernel has changed.
    key = int(source_digest("_core")[:15], 16) ^ int(source_digest("_ops")[:15], 16)
    return numba_basic.numba_njit(function), key
