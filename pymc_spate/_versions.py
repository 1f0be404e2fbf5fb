"""What differs between PyMC 5 (PyTensor 2, ArviZ 0) and 6 (PyTensor 3, ArviZ 1), or is private.

PyMC has no public way to give a random variable a density that sees its Op, a default transform or
a printed name, nor to give a step a state.
"""

from collections.abc import Callable, Sequence
from typing import Any

import arviz as az
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3
_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1

register_logp = _logprob.register
register_support_point = _support_point.register
register_transform = _default_transform.register


class PrintedAsSPDE(SymbolicRandomVariable):
    """A random variable that a model's description calls SPDE."""

    _print_name = ("SPDE", "\\operatorname{SPDE}")


def with_state(state: type) -> Callable[[Any], Any]:
    """Make a step's ``sampling_state`` hold the fields of a dataclass."""

    def decorate(step: Any) -> Any:
        step._state_class = state
        return step

    return decorate


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes``, and works under both versions."""

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
        return self.pullback(inputs, outputs, cotangents)

    def infer_shape(self, *arguments: Any) -> Any:
        return self.output_shapes(*arguments[-1])  # older versions pass the graph first


def apply_random(op: Any, *params: Any, **options: Any) -> tuple[Any, Any]:
    """Return the next state of a random Op's generator, and the variable that it draws."""
    if _PYTENSOR_3 and isinstance(op, RandomVariable):
        options = options if "rng" in options else options | {"rng": pt.random.shared_rng(seed=0)}
        return op(*params, return_next_rng=True, **options)
    variable = op(*params, **options)
    return variable.owner.outputs[0], variable


def make_idata(groups: dict[str, xr.Dataset]) -> Any:
    """Return ArviZ's container: a DataTree, or an InferenceData before ArviZ 1."""
    if not _ARVIZ_1:
        return az.InferenceData(**groups)
    tree = {}
    for name, group in groups.items():  # a DataTree reads "/" in a name as a path
        slashed = [key for key in {*group.variables, *group.dims} if "/" in str(key)]
        tree[name] = group.rename({key: str(key).replace("/", "%2F") for key in slashed})
    return xr.DataTree.from_dict(tree)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of either container as Datasets."""
    if isinstance(idata, xr.DataTree):
        return {name: group.to_dataset() for name, group in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group, in place."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})
