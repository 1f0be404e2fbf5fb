"""What is fixed about a field in a graph, and the symbolic pieces built from it."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor import scalar
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.exceptions import NotScalarConstantError

from .._core.basis import Basis
from .._core.jit import Array, Indices
from .._core.spectrum import INITS
from .._data.embedding import Embedding
from .._ops.base import Call, KernelOp
from .._ops.spectral import Analyse, Deepen, Discretise, Synthesise
from .._solvers.kalman import KalmanSolver

# For graphs that run a few times: compiling them would take longer.
INTERPRETED = Mode(linker="py", optimizer=None)


def interpret(
    inputs: list[TensorVariable], outputs: TensorVariable | list[TensorVariable]
) -> Callable[..., Any]:
    """Return a function that runs a graph in Python. Any random draws in it are seeded."""
    options: dict[str, Any] = {"mode": INTERPRETED, "on_unused_input": "ignore", "random_seed": 0}
    return compile_function(inputs, outputs, **options)


def evaluate(variable: TensorLike) -> Any:
    """Return the current value of a graph, without compiling anything."""
    return interpret([], pt.as_tensor(variable))()


def is_zero(variable: TensorVariable) -> bool:
    """Say whether a tensor is the constant zero."""
    try:
        return bool(pt.get_underlying_scalar_constant_value(variable) == 0)
    except NotScalarConstantError:
        return False


class Inputs(NamedTuple):
    """A field's random-variable parameters. Each may have leading batch dimensions."""

    mean: TensorVariable  # (T or 1, *space), where a space axis may also have length 1
    tau2: TensorVariable  # ()
    noise_hint: TensorVariable  # ()
    rate: TensorVariable  # (M,)
    rotation: TensorVariable  # (S or 1, M)
    forcing: TensorVariable  # (M,)
    dt: TensorVariable  # (S,)
    static: TensorVariable  # (M,) a static field's variances, or (1,) with a zero if there is none
    inertia: TensorVariable  # (), and zero in the first order
    theta: TensorVariable  # what the solver's ``names`` name, for predictions; NaN if unknown

    @classmethod
    def of(cls, variable: TensorVariable) -> "Inputs":
        """Return those of a field's random variable."""
        return cls(*variable.owner.inputs[2:])


RANKS = (0, 0, 1, 2, 1, 1, 1, 0, 1)  # of one replicate's `Inputs` after the mean


@dataclass(frozen=True, eq=False)
class Layout:
    """A field on a Fourier basis. Its solver has the model's units, its embedding the labels."""

    solver: KalmanSolver
    embedding: Embedding
    rows: Indices  # which of the steps in `Inputs` leads into each time
    functions: Array | None = None  # the basis at stations; None on a grid
    is_self_tuned: bool = False  # whether no noise hint was given

    @property
    def basis(self) -> Basis:
        """The Fourier functions."""
        return self.solver.basis

    @property
    def init(self) -> str:
        """The variance at the first time."""
        return self.solver.field.init

    @property
    def order(self) -> int:
        """That of the dynamics."""
        return self.solver.field.order

    @property
    def has_static(self) -> bool:
        """Whether there is a static field."""
        return bool(self.solver.field.static)

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of one value."""
        space = self.basis.shape if self.functions is None else (len(self.functions),)
        return len(self.rows), *space

    def dynamics(self, inputs: Inputs, call: Call = KernelOp.apply) -> Any:
        """Return the steps that the filter takes. ``call(op, *args)`` applies an Op."""
        discretise = Discretise(INITS.index(self.init), int(self.basis.lone.sum()))
        first = call(discretise, inputs.rate, inputs.rotation, inputs.forcing, inputs.dt)
        if self.order == 1:
            return first
        return call(Deepen(), first, inputs.rate, inputs.forcing, inputs.dt, inputs.inertia)

    def static(self, inputs: Inputs) -> Any:
        """Return the static field's variances, or None."""
        return inputs.static if self.has_static else None

    def analyse(self, field: TensorVariable) -> TensorVariable:
        """Turn frames into coefficients."""
        if field.type.shape[-2:] != self.basis.shape:
            field = pt.broadcast_to(field, (*tuple(field.shape)[:-2], *self.basis.shape))
        return Analyse(*self.basis.shape, self.basis.size).apply(field, self.basis.slots)

    def to_values(self, coefs: TensorVariable) -> TensorVariable:
        """Turn coefficients into frames, or into values at the stations."""
        if self.functions is not None:
            return coefs @ np.ascontiguousarray(self.functions.T)
        return Synthesise(*self.basis.shape, self.basis.size).apply(coefs, self.basis.slots)

    def residual(
        self, value: TensorVariable, mean: TensorVariable, apart: bool = False
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return the coefficients of a value less the mean, and a level still to take from them.

        Fixed data is transformed apart from the mean, and so is each fixed array in a mean such as
        ``a + b * x``. PyTensor then does those transforms once, when it compiles. Data that changes
        seldom can ask to be kept ``apart`` too.
        """
        if value.owner is not None and not apart:
            return self.analyse(value - mean), pt.zeros(1)
        parts, level = self.split(mean)
        return reduce(operator.sub, parts, self.analyse(value)), level

    def split(self, mean: TensorVariable) -> tuple[list[TensorVariable], TensorVariable]:
        """Return arrays that add up to a mean's coefficients, and the rest of its constant mode."""
        parts, level = [], pt.zeros(1)
        for weight, term in terms(mean):
            if term is None:
                level = level + weight[..., 0, 0] * math.sqrt(self.basis.n_cells)
            else:
                parts.append(weight[..., 0] * self.analyse(term))
        return parts, level


def terms(
    mean: TensorVariable, space: tuple[int, ...] = (-2, -1)
) -> list[tuple[TensorVariable, TensorVariable | None]]:
    """Write a mean as a sum of weights that are uniform in space, times arrays or None for one."""

    def varies(x: TensorVariable) -> bool:
        return any(x.type.shape[axis] != 1 for axis in space)

    if not varies(mean):
        return [(mean, None)]
    node, one = mean.owner, pt.ones((1,) * mean.ndim)
    while node and isinstance(node.op, DimShuffle) and node.op.is_left_expand_dims:
        node = node.inputs[0].owner
    if node is None or not isinstance(node.op, Elemwise):
        return [(one, mean)]
    kind, inputs = node.op.scalar_op, [pt.atleast_Nd(x, n=mean.ndim) for x in node.inputs]
    if isinstance(kind, scalar.Add | scalar.Sub):
        signs = [1, -1] if isinstance(kind, scalar.Sub) else [1] * len(inputs)
        parts = zip(signs, inputs, strict=True)
        found = [(sign * weight, term) for sign, x in parts for weight, term in terms(x, space)]
        if sum(term is not None and not is_fixed(term) for _, term in found) <= 1:
            return found
    if isinstance(kind, scalar.Mul) and len(varying := list(filter(varies, inputs))) == 1:
        factor = pt.mul(one, *(x for x in inputs if x is not varying[0]))
        return [(factor * weight, term) for weight, term in terms(varying[0], space)]
    return [(one, mean)]


def is_fixed(variable: TensorVariable) -> bool:
    """Say whether a tensor depends on constants alone."""
    return all(isinstance(x, Constant) for x in graph_inputs([variable]))


def require_double_precision() -> None:
    """Refuse ``floatX = float32``."""
    if pytensor.config.floatX != "float64":
        raise ValueError(
            "pymc_spate needs pytensor.config.floatX = 'float64', because the filter's variances "
            "span more digits than float32 has. Data may still be float32."
        )
