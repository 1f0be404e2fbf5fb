"""A user's PyMC distribution as a prior: evaluating it, and writing it down without pickle."""

import json
import math
import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import compile as compile_function
from pytensor.tensor import TensorVariable

from .._core.jit import Array
from .._model.priors import PriorChoice, UserPrior
from .._versions import apply_random
from .layout import evaluate

Recipe = dict[str, Any]  # as JSON holds it

# Compiled densities by recipe, so that fitting again with the same prior compiles nothing.
_COMPILED: dict[str, Callable[[Array], Array]] = {}
_LOCK = threading.Lock()


def _is_random(variable: TensorVariable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


@dataclass(eq=False)
class PyMCDensity:
    """The log density of a PyMC distribution on a vector of values."""

    dist: TensorVariable
    _functions: dict[int, Callable[[Array], Array]] = field(default_factory=dict)

    @cached_property
    def recipe(self) -> Recipe | None:
        """What `rebuild` needs; None if the distribution is not one of PyMC's own."""
        return _recipe(self.dist)

    def _compile(self, size: int) -> Callable[[Array], Array]:
        key = json.dumps([self.recipe, size])
        if self.recipe is None or key not in _COMPILED:
            x = pt.dvector("x")
            logp = pm.logp(self.dist, pt.specify_shape(x, (size,))).sum()
            _COMPILED[key] = compile_function([x], logp)
        return _COMPILED[key]

    def __call__(self, x: Array) -> float:
        with _LOCK:
            if len(x) not in self._functions:
                self._functions[len(x)] = self._compile(len(x))
            return float(self._functions[len(x)](x))

    def sample(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """As `UserPrior.sample`."""
        many = change_dist_size(self.dist, shape[: 2 - self.dist.ndim], expand=True)
        return pm.draw(many, random_seed=rng, mode="FAST_COMPILE")

    def __getstate__(self) -> dict[str, object]:
        return {"dist": self.dist, "_functions": {}}

    def __str__(self) -> str:
        return str(self.recipe["dist"] if self.recipe else self.dist.owner.op)


def _recipe(dist: TensorVariable) -> Recipe | None:
    op = dist.owner.op
    if hasattr(op, "base_rv_op"):
        rng, size, *params, lower, upper = dist.owner.inputs
        inner = _recipe(op.base_rv_op.make_node(rng, size, *params).outputs[-1])
        bounds = [evaluate(bound).tolist() for bound in (lower, upper)]
        return None if inner is None else {"dist": "Truncated", "inner": inner, "params": bounds}
    names = [n for n in pm.distributions.__all__ if type(op) is getattr(vars(pm)[n], "rv_type", 0)]
    if not names or getattr(op, "extended_signature", "") is None:
        return None
    params = op.dist_params(dist.owner)
    if any(_is_random(param) for param in params):
        return None
    return {"dist": names[0], "params": [evaluate(param).tolist() for param in params]}


def rebuild(recipe: Recipe) -> TensorVariable:
    """Return the distribution that a recipe describes."""
    params = [pt.as_tensor(np.array(param, dtype=float)) for param in recipe["params"]]
    if recipe["dist"] == "Truncated":
        return pm.Truncated.dist(rebuild(recipe["inner"]), *params)
    if recipe["dist"] not in pm.distributions.__all__:
        raise ValueError(f"PyMC has no distribution {recipe['dist']!r}.")
    # The recipe holds the parameters of the random variable, which `dist` would convert again.
    return apply_random(getattr(pm, recipe["dist"]).rv_op, *params)[1]


def register(dist: TensorVariable, name: str, model: pm.Model, **options: object) -> TensorVariable:
    """Add a copy of a distribution to a PyMC model, as a variable."""
    return model.register_rv(dist.owner.clone().outputs[dist.index], name, **options)


def read_priors(priors: object) -> PriorChoice:
    """Check the argument ``priors`` of `fit`."""
    if isinstance(priors, Mapping):
        return PriorChoice("auto", {name: _read(name, dist) for name, dist in priors.items()})
    if isinstance(priors, str) and priors in ("auto", "spate"):
        return PriorChoice(priors)
    raise ValueError(
        "priors must be 'auto', 'spate' or a dict such as {'zeta': pm.Exponential.dist(2)}, "
        f"not {priors!r}."
    )


def _read(name: str, dist: object) -> UserPrior:
    """Check a user's prior, and find its support and a typical value."""
    if not isinstance(dist, TensorVariable) or not _is_random(dist):
        raise TypeError(
            f"priors[{name!r}] must be a PyMC distribution made with .dist(), such as "
            f"pm.LogNormal.dist(0, 1), not {dist!r}. To set a value, use fixed=."
        )
    typical = evaluate(support_point(dist))
    if not dist.dtype.startswith("float") or typical.ndim > 1:
        raise ValueError(
            f"priors[{name!r}] must be a continuous distribution of a number or a vector, but has "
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
    has_atoms = re.search("Censored|Dirac|Hurdle", type(dist.owner.op).__name__)
    if has_atoms or ends[0].shape != typical.shape:
        raise ValueError(
            f"priors[{name!r}] has mass on a point or a surface, which the sampler would miss. Use "
            "a distribution with a density, such as pm.Truncated, or set a value with fixed=."
        )
    density = PyMCDensity(dist)
    lower, upper = float(np.min(ends)), float(np.max(ends))
    return UserPrior(
        density, lower, upper, tuple(typical.ravel().tolist()), circular, density.sample
    )
