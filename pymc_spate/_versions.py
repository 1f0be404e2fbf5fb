"""What differs between PyMC 5 (PyTensor 2, ArviZ 0) and 6 (PyTensor 3, ArviZ 1), or is private.

PyMC has no public way to give a random variable a density that sees its Op, a default transform or
a printed name, nor to give a step a state. Nor does it tell a step how sampling was asked for, tell
a density what it is wanted for, or let a variable stay out of the trace by default.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from types import FrameType
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorLike, TensorVariable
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


def _callers() -> Iterator[tuple[str, FrameType]]:
    """Yield the module and the frame of each call that led here."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame.f_globals.get("__name__", ""), frame
        frame = frame.f_back


_PURPOSES = {
    "pymc.tuning.starting": "optimiser",
    "pymc.variational": "optimiser",
    "pymc.sampling.jax": "nuts",
    "nutpie": "nuts",
}


def called_for() -> str | None:
    """Say what a density is being built for, if that is one of `_PURPOSES`."""
    for module, _ in _callers():
        for prefix, purpose in _PURPOSES.items():
            if module.startswith(prefix):
                return purpose
    return None


class PointwiseCall(NamedTuple):
    """What `pm.compute_log_likelihood`, or its like for the prior, was asked for."""

    observed: list[TensorVariable]  # those of the wanted variables that are
    free: list[TensorVariable]  # all of which it takes from the posterior
    stored: xr.Dataset  # the posterior


def pointwise_call() -> PointwiseCall | None:
    """Return the arguments of the call that a density is being built for, if it is one of those."""
    for module, frame in _callers():
        if (module, frame.f_code.co_name) == ("pymc.stats.log_density", "compute_log_density"):
            model, wanted, stored = (frame.f_locals[key] for key in ("umodel", "vars", "posterior"))
            return PointwiseCall(
                [x for x in wanted if x in model.observed_RVs], model.free_RVs, stored
            )
    return None


class SamplingCall(NamedTuple):
    """What `pm.sample` was asked for."""

    model: pm.Model
    tune: int | None  # None for the default
    nuts_alone: bool  # PyMC refuses these arguments if any variable has another step
    chose_steps: bool  # it was given steps, or options for them


def sampling_call() -> SamplingCall | None:
    """Return the arguments of the call that is assigning or making steps, if there is one."""
    given: dict[str, Any] = {}
    for module, frame in _callers():
        if module == "pymc.sampling.mcmc" and frame.f_code.co_name in _ASSIGNING:
            given = {**frame.f_locals, **given}
    if not given:
        return None
    options = given.get("kwargs", {})
    external = given.get("nuts_sampler") not in (None, "pymc")
    alone = external or not all(isinstance(value, dict) for value in options.values())
    asked = {key: given[key] for key in _OPTIONS if given.get(key, _OPTIONS[key]) != _OPTIONS[key]}
    tune = asked.pop("tune", None)
    return SamplingCall(given["model"], tune, alone, bool(options or asked))


_ASSIGNING = ("sample", "assign_step_methods")
_OPTIONS = {
    key: inspect.signature(pm.sample).parameters[key].default
    for key in ("tune", "step", "init", "nuts_sampler")
}


def leave_out_of_trace(model: pm.Model, is_left_out: Callable[[TensorVariable], bool]) -> None:
    """Make a model store some of its free variables only if ``var_names`` asks for them."""
    base = type(model)
    if hasattr(base, "leaves_out"):
        return

    def stored(self: pm.Model) -> list[TensorVariable]:
        if called_for() == "optimiser":  # which evaluates these from all of its inputs
            return base.unobserved_value_vars.fget(self)
        hidden = [self.rvs_to_values[rv] for rv in self.free_RVs if is_left_out(rv)]
        return [x for x in base.unobserved_value_vars.fget(self) if x not in hidden]

    attributes = {"unobserved_value_vars": property(stored), "leaves_out": True}
    metaclass: Any = type(base)
    model.__class__ = metaclass(base.__name__, (base,), attributes)


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes``, and works under both versions."""

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
        return self.pullback(inputs, outputs, cotangents)

    def infer_shape(self, *arguments: Any) -> Any:
        return self.output_shapes(*arguments[-1])  # older versions pass the graph first


def apply_random(op: Any, *params: TensorLike, **options: Any) -> tuple[Variable, TensorVariable]:
    """Return the next state of a random Op's generator, and the variable that it draws."""
    if _PYTENSOR_3 and isinstance(op, RandomVariable):
        options = options if "rng" in options else options | {"rng": pt.random.shared_rng(seed=0)}
        return op(*params, return_next_rng=True, **options)
    variable = op(*params, **options)
    return variable.owner.outputs[0], variable


def pareto_k(log_weights: NDArray[np.float64]) -> float:
    """Return the shape of the tail of some importance weights."""
    if not _ARVIZ_1:
        return float(az.psislw(log_weights.copy())[1])
    stats = import_module("arviz_stats.base").array_stats
    return float(stats.psislw(-log_weights)[1])  # which takes log-likelihoods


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
