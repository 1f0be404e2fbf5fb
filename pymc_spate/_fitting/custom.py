"""A user's PyMC distribution as a prior: evaluating it, and writing it down without pickle."""

from __future__ import annotations

import json
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import compile as compile_function

from .._core.arguments import POSITIVE
from .._core.jit import Array
from .._pymc.layout import evaluate
from .priors import CustomPrior

# Compiled densities by recipe, so that fitting again with the same prior compiles nothing.
_COMPILED: dict[str, Callable[[Array], Any]] = {}
_LOCK = threading.Lock()


def _is_random(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


@dataclass(eq=False)
class Density:
    """The log density of a PyMC distribution on a vector of ``size`` values."""

    dist: Any
    size: int

    def _graph(self) -> tuple[Any, Any]:
        x = pt.dvector("x")
        return x, pm.logp(self.dist, pt.specify_shape(x, (self.size,))).sum()

    @cached_property
    def recipe(self) -> dict[str, Any] | None:
        """What `rebuild` needs, as JSON; None if the distribution is not one of PyMC's own."""
        return _recipe(self.dist)

    @cached_property
    def _function(self) -> Callable[[Array], Any]:
        key = json.dumps([self.recipe, self.size])
        if self.recipe is None or key not in _COMPILED:
            x, logp = self._graph()
            _COMPILED[key] = compile_function([x], logp)
        return _COMPILED[key]

    def __call__(self, x: Array) -> float:
        with _LOCK:
            return float(self._function(x))

    def __getstate__(self) -> dict[str, Any]:
        return {"dist": self.dist, "size": self.size}

    def __str__(self) -> str:
        return str(self.recipe["dist"] if self.recipe else self.dist.owner.op)


def _recipe(dist: Any) -> dict[str, Any] | None:
    op = dist.owner.op
    if hasattr(op, "base_rv_op"):
        rng, size, *params, lower, upper = dist.owner.inputs
        inner = _recipe(op.base_rv_op.make_node(rng, size, *params).outputs[-1])
        bounds = [evaluate(bound).tolist() for bound in (lower, upper)]
        return inner and {"dist": "Truncated", "inner": inner, "params": bounds}
    names = [
        n for n in pm.distributions.__all__ if type(op) is getattr(getattr(pm, n), "rv_type", 0)
    ]
    if not names or getattr(op, "extended_signature", "") is None:
        return None
    params = op.dist_params(dist.owner)
    if any(_is_random(param) for param in params):
        return None
    return {"dist": names[0], "params": [evaluate(param).tolist() for param in params]}


def rebuild(recipe: dict[str, Any]) -> Any:
    """Return the distribution that a recipe describes."""
    params = [pt.as_tensor(np.array(param, dtype=float)) for param in recipe["params"]]
    if recipe["dist"] == "Truncated":
        return pm.Truncated.dist(rebuild(recipe["inner"]), *params)
    if recipe["dist"] not in pm.distributions.__all__:
        raise ValueError(f"PyMC has no distribution {recipe['dist']!r}.")
    # The recipe holds the parameters of the random variable, which `dist` would convert again.
    return pm.Distribution.dist.__func__(getattr(pm, recipe["dist"]), params)


def as_custom(name: str, dist: Any, size: int) -> CustomPrior:
    """Check a user's prior, and find its support and a typical value."""
    if isinstance(dist, CustomPrior):
        return dist
    if not isinstance(dist, pt.TensorVariable) or not _is_random(dist):
        raise TypeError(
            f"priors[{name!r}] must be a PyMC distribution made with .dist(), such as "
            f"pm.LogNormal.dist(0, 1), not {dist!r}. To set a value, use fixed=."
        )
    typical = evaluate(support_point(dist))
    if not dist.dtype.startswith("float") or typical.shape not in ((), (size,)):
        raise ValueError(
            f"priors[{name!r}] must be a continuous distribution of {size} value(s), but has "
            f"shape {typical.shape} and type {dist.dtype}."
        )
    lower, upper = -math.inf, math.inf
    transform = _default_transform(dist.owner.op, dist)
    if transform is not None:
        with np.errstate(all="ignore"):
            ends = [
                evaluate(transform.backward(pt.full(typical.shape, end), *dist.owner.inputs))
                for end in np.array([-700.0, 700.0])
            ]
        lower, upper = (
            math.copysign(math.inf, end) if abs(end) > 1e300 else float(end) * (abs(end) > 1e-300)
            for end in (np.min(ends), np.max(ends))
        )
    if name in POSITIVE and upper <= 0:
        raise ValueError(f"priors[{name!r}] has no mass above zero, and {name} must be positive.")
    values = tuple(np.broadcast_to(typical, (size,)).tolist())
    return CustomPrior(Density(dist, size), lower, upper, values)
