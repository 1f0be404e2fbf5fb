"""A user's PyMC distribution as a prior: evaluating it, and writing it down without pickle."""

import json
import math
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import compile as compile_function

from .._core.jit import Array
from .._model.parameters import Parameter
from .._model.priors import UserPrior
from .._versions import apply_random
from .layout import evaluate

# Compiled densities by recipe, so that fitting again with the same prior compiles nothing.
_COMPILED: dict[str, Callable[[Array], Any]] = {}
_LOCK = threading.Lock()


def _is_random(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


@dataclass(eq=False)
class PyMCDensity:
    """The log density of a PyMC distribution on a vector of ``size`` values."""

    dist: Any
    size: int

    @cached_property
    def recipe(self) -> dict[str, Any] | None:
        """What `rebuild` needs, as JSON; None if the distribution is not one of PyMC's own."""
        return _recipe(self.dist)

    @cached_property
    def _function(self) -> Callable[[Array], Any]:
        key = json.dumps([self.recipe, self.size])
        if self.recipe is None or key not in _COMPILED:
            x = pt.dvector("x")
            logp = pm.logp(self.dist, pt.specify_shape(x, (self.size,))).sum()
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
    names = [n for n in pm.distributions.__all__ if type(op) is getattr(vars(pm)[n], "rv_type", 0)]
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
    return apply_random(getattr(pm, recipe["dist"]).rv_op, *params)[1]


def register(dist: Any, name: str, model: Any, **options: Any) -> Any:
    """Add a copy of a distribution to a PyMC model, as a variable."""
    return model.register_rv(dist.owner.clone().outputs[dist.index], name, **options)


def as_user_prior(dist: Any, entries: list[Parameter]) -> UserPrior:
    """Check a user's prior for the entries of one name, and find its support and typical value."""
    if isinstance(dist, UserPrior):
        return dist
    name, size = entries[0].name, len(entries)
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
    # A transform has the ends of the support at infinity, unless it goes round a circle.
    model = pm.Model(model=None)
    transform = model.rvs_to_transforms[register(dist, "prior", model)]
    circular = isinstance(transform, type(pm.distributions.transforms.circular))
    ends = [np.full(typical.shape, end * (math.pi if circular else math.inf)) for end in (-1, 1)]
    if transform is not None and not circular:
        with np.errstate(all="ignore"):
            ends = [evaluate(transform.backward(pt.as_tensor(x), *dist.owner.inputs)) for x in ends]
    atoms = re.search("Censored|Dirac|Hurdle", type(dist.owner.op).__name__)
    if atoms or ends[0].shape != typical.shape:
        raise ValueError(
            f"priors[{name!r}] has mass on a point or a surface, which the sampler would miss. Use "
            "a distribution with a density, such as pm.Truncated, or set a value with fixed=."
        )
    lower, upper = float(np.min(ends)), float(np.max(ends))
    if upper <= 0 and not entries[0].signed:
        raise ValueError(f"priors[{name!r}] has no mass above zero, and {name} must be positive.")
    low, high = entries[0].within or (-math.inf, math.inf)
    if lower < low or upper > high:
        raise ValueError(
            f"priors[{name!r}] runs from {lower:g} to {upper:g}, but {name} lies between {low:g} "
            f"and {high:g}. Keep it there, as with pm.Uniform.dist({low:g}, {high:g})."
        )
    values = tuple(np.broadcast_to(typical, (size,)).tolist())
    return UserPrior(PyMCDensity(dist, size), lower, upper, values, circular)


def draw_user_prior(
    name: str, prior: UserPrior, lower: float, count: int, rng: np.random.Generator
) -> Array:
    """Draw from a user's prior above a bound, as the fit keeps it; shape (count, size)."""
    if not isinstance(density := prior.logp, PyMCDensity):
        raise ValueError(
            f"The prior of {name} is not at hand as a PyMC distribution. Call prior_predictive "
            "with the data and priors=."
        )
    shape = (50 * count + 1000, density.size)[: 2 - density.dist.ndim]
    many = change_dist_size(density.dist, shape, expand=True)
    values = pm.draw(many, random_seed=rng, mode="FAST_COMPILE")
    values = values[(values > lower).all(axis=1)]
    if len(values) < count:
        raise ValueError(f"priors[{name!r}] is nearly all below zero, and {name} must be positive.")
    return values[:count]
