"""Where variables start, and the value of an expression there.

PyMC's ``initval`` would do, but `pm.do`, `pm.observe` and `pm.compute_log_likelihood` refuse a
model that has any. So a variable carries its start as its support point.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable

from .._core.jit import Array
from .._versions import register_support_point
from .layout import evaluate


class Started:
    """The Op of a variable that starts at a value found from data, in that data's length unit."""

    start: ClassVar[Array]
    length_unit: ClassVar[str]


@register_support_point(Started)
def _start(op: Started, rv: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    return pt.as_tensor(op.start).astype(rv.dtype)


def start_at(variable: TensorVariable, value: ArrayLike, length_unit: str) -> None:
    """Give a new random variable a start. Its distribution stays as it is."""
    op = variable.owner.op
    attributes = {"start": np.array(value), "length_unit": length_unit}
    variable.owner.op = object.__new__(type(type(op).__name__, (Started, type(op)), attributes))
    vars(variable.owner.op).update(vars(op))


def random_in(variables: Sequence[object]) -> list[TensorVariable]:
    """Return the random variables that some expressions depend on, themselves included."""
    tensors = [x for x in variables if isinstance(x, Variable)]
    return [
        x
        for x in ancestors(tensors)
        if x.owner and isinstance(x.owner.op, MeasurableOp) and isinstance(x, TensorVariable)
    ]


def at_start(expression: TensorVariable) -> Array | None:
    """Evaluate an expression with its random variables at their starts; None if one has none."""
    while random := random_in([expression]):
        try:
            point = pt.as_tensor(support_point(random[0])).astype(random[0].dtype)
        except NotImplementedError:  # PyMC knows no support point for it
            return None
        is_whole = expression is random[0]
        expression = point if is_whole else graph_replace(expression, {random[0]: point})
    try:
        return np.asarray(evaluate(expression))
    except MissingInputError:  # it depends on a symbolic input
        return None
