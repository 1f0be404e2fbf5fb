"""Ops over a Vecchia likelihood. Their ``theta`` holds the values of `NAMES`.

They call back into Python under every backend. A call takes milliseconds, so that costs nothing,
and there is little to compile.
"""

from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import basic as numba_basic
from pytensor.tensor import TensorVariable

from .._core.jit import Array
from .._core.vecchia.likelihood import VecchiaLikelihood
from .._core.vecchia.posterior_factor import SAFE_DAMPING, VecchiaPosteriorFactor
from .._core.vecchia.table import is_valid
from .base import Call, KernelOp, Shape, Values


class VecchiaOp(KernelOp):
    """An Op whose first inputs are a vector and ``theta``. Invalid parameters give NaN."""

    __props__ = ("likelihood",)
    likelihood: VecchiaLikelihood

    def __str__(self) -> str:
        return type(self).__name__

    def compute(self, vector: Array, theta: Array, *others: Array) -> tuple[ArrayLike, ...]:
        """Return the outputs."""
        raise TypeError(f"{self} must define compute")

    def implementation(self) -> Call:
        def run(*inputs: ArrayLike) -> Array | tuple[Array, ...]:
            arrays = [np.array(x, dtype=float) for x in inputs]
            if is_valid(arrays[1]):
                results = [np.asarray(x, order="C") for x in self.compute(*arrays)]
            else:
                results = [np.full(x, np.nan) for x in self.output_shapes(*map(np.shape, arrays))]
            return tuple(results) if len(results) > 1 else results[0]

        return run


class VecchiaLogLik(VecchiaOp):
    """The log-likelihood of the data, and its gradients in that and in ``theta``."""

    inputs, outputs = "f1 f1", (0, 1, 1)

    def compute(self, vector: Array, theta: Array, *others: Array) -> tuple[ArrayLike, ...]:
        return self.likelihood.evaluate(vector, theta)

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return {0: cotangents[0] * outputs[1], 1: cotangents[0] * outputs[2]}

    def pullback(self, inputs: Values, outputs: Values, cotangents: Values) -> list[TensorVariable]:
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return super().pullback(inputs, outputs, cotangents)
        return [
            grad_not_implemented(self, i, x, "a second derivative") for i, x in enumerate(inputs)
        ]


class VecchiaDraw(VecchiaOp):
    """The data that some normals give: one for each row, and then one for each site."""

    inputs, outputs = "f1 f1", (1,)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [(len(self.likelihood.cells),)]

    def compute(self, vector: Array, theta: Array, *others: Array) -> tuple[ArrayLike, ...]:
        return (self.likelihood.at(theta).colour(vector),)


class _PosteriorFactorOp(VecchiaOp):
    """An Op whose third input is the variance of a pseudo-observation at every row."""

    def factor(self, theta: Array, variance: Array) -> VecchiaPosteriorFactor:
        """Return the posterior Cholesky factor."""
        precisions = np.full(len(self.likelihood.cells), 1 / float(variance))
        return VecchiaPosteriorFactor(self.likelihood.at(theta), precisions, SAFE_DAMPING)


class VecchiaWhiten(_PosteriorFactorOp):
    """The whitened variables of some data."""

    inputs, outputs = "f1 f1 f0", (1,)

    def compute(self, vector: Array, theta: Array, *others: Array) -> tuple[ArrayLike, ...]:
        return (self.factor(theta, others[0]).whiten(vector),)


class VecchiaColour(_PosteriorFactorOp):
    """The data of some whitened variables, and the log-determinant of that map."""

    inputs, outputs = "f1 f1 f0", (1, 0)

    def compute(self, vector: Array, theta: Array, *others: Array) -> tuple[ArrayLike, ...]:
        factor = self.factor(theta, others[0])
        return factor.colour(vector), factor.log_det

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return dict(enumerate(call(VecchiaColourGradient(self.likelihood), *inputs, *cotangents)))


class VecchiaColourGradient(_PosteriorFactorOp):
    """The gradients in `VecchiaColour`'s first two inputs, given all three and its cotangents."""

    inputs, outputs = "f1 f1 f0 f1 f0", (1, 1)

    def compute(self, vector: Array, theta: Array, *others: Array) -> tuple[ArrayLike, ...]:
        variance, d_data, d_log_det = others
        factor = self.factor(theta, variance)
        return factor.colour_back(d_data), factor.colour_vjp(vector, d_data, float(d_log_det))


@numba_basic.register_funcify_and_cache_key(VecchiaOp)
def _numba_funcify(op: VecchiaOp, node: Apply, **kwargs: Any) -> tuple[Call, None]:
    run = op.implementation()
    kinds = [numba.types.Array(numba.float64, n, "C") for n in op.outputs]
    kind = numba.types.Tuple(kinds) if len(kinds) > 1 else kinds[0]

    def from_python(inputs: tuple) -> Any:
        return run(*inputs)

    def call(*inputs: Any) -> Any:
        with numba.objmode(result=kind):
            result = from_python(inputs)
        return result

    return numba_basic.numba_njit(call), None
