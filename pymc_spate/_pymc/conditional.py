"""The two halves of a user's PyMC model, each given the other: imputed cells, and parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from .._core.gaps import impute
from .._core.jit import Array
from .._core.likelihood import SpectralGaussian
from .._inference.imputation import Schedule, Unseen, plan
from .._inference.optimise import Target
from .layout import Inputs
from .replay import likelihood_of
from .views import Gaps

Values = dict[str, Array]  # a PyMC point


def _compiled(inputs: list[Any], outputs: list[Any], options: dict[str, Any]) -> Any:
    function = compile_function(inputs, outputs, on_unused_input="ignore", **options)
    function.trust_input = True
    return function


@dataclass
class _Member:
    """One replicate that has unseen cells."""

    index: tuple[int, ...]
    where: slice  # in the free variable
    unseen: Unseen
    upper: Array
    schedule: Schedule


class Cells:
    """Exact updates of one field's unseen cells, given the rest of a point."""

    def __init__(self, gaps: Gaps, model: Any, options: dict[str, Any]) -> None:
        field, layout = gaps.field, gaps.field.owner.op.layout
        inputs = Inputs(*field.owner.inputs[2:])
        needed = [inputs.mean, inputs.tau2.copy(), layout.dynamics(inputs), inputs.static.copy()]
        cells = gaps.cells(model.rvs_to_values[gaps.seen], model.rvs_to_values[gaps.free])
        outputs = [cells, *model.replace_rvs_by_values(needed)]
        self.name, self.share = model.rvs_to_values[gaps.free].name, float(gaps.unseen.mean())
        self._names = [value.name for value in model.value_vars]
        self._evaluate = _compiled(model.value_vars, outputs, options)
        self._likelihood, self._unseen = likelihood_of(layout), gaps.unseen
        self._has_static = layout.has_static
        self.reset()

    def reset(self) -> None:
        """Forget what was planned. Until the next plan, every update is an exact draw."""
        self._members, first = [], 0
        for index in np.ndindex(self._unseen.shape[:-3]):
            missing = self._unseen[index]
            if count := int(missing.sum()):
                where, upper = slice(first, first + count), np.where(missing, np.inf, -np.inf)
                unseen, first = Unseen(missing, None), first + count
                self._members.append(_Member(index, where, unseen, upper, Schedule(solve=True)))

    @property
    def every(self) -> int:
        """Number of iterations from one update to the next, for the replicate that has most."""
        return min(1 if own.schedule.short else own.schedule.every for own in self._members)

    def _each(self, point: Values) -> Iterator[tuple[_Member, SpectralGaussian, Array, Array]]:
        """Yield each replicate with its distribution, its mean and its residuals."""
        cells, mean, tau2, dynamics, static = self._evaluate(*(point[name] for name in self._names))
        batch = cells.shape[:-3]
        mean, tau2 = np.broadcast_to(mean, cells.shape), np.broadcast_to(tau2, batch)
        dynamics = np.broadcast_to(dynamics, batch + dynamics.shape[-3:])
        static = np.broadcast_to(static, batch + static.shape[-1:])
        for member in self._members:
            at = member.index
            own = static[at] if self._has_static else None
            gaussian = self._likelihood.at(np.array(dynamics[at], order="C"), float(tau2[at]), own)
            assert isinstance(gaussian, SpectralGaussian)
            yield member, gaussian, mean[at], cells[at] - mean[at]

    def precondition(self, point: Values) -> None:
        """Choose the solver's preconditioner near a point. Replicates with one mask share it."""
        chosen: dict[bytes, Unseen] = {}
        for member, gaussian, _, _ in self._each(point):
            missing = member.unseen.missing
            if (key := missing.tobytes()) not in chosen:
                chosen[key] = Unseen(missing, impute.choose(gaussian, missing))
            member.unseen = chosen[key]

    def plan(self, point: Values, rng: np.random.Generator) -> None:
        """Choose the cheapest way to forget the cells near a point."""
        self.precondition(point)
        for member, gaussian, _, residuals in self._each(point):
            member.schedule = plan(member.unseen, gaussian, residuals, member.upper, rng)

    def update(self, point: Values, iteration: int, rng: np.random.Generator) -> Values:
        """Return the point with the cells moved, in those replicates whose turn it is."""
        values = point[self.name].copy()
        for member, gaussian, mean, residuals in self._each(point):
            schedule, unseen = member.schedule, member.unseen
            if (thorough := iteration % schedule.every == 0) or schedule.short:
                moved = schedule.move(unseen, gaussian, residuals, member.upper, thorough, rng)
                values[member.where] = (moved + mean)[unseen.missing]
        return {**point, self.name: values}


class Parameters:
    """A model's log density in some of its variables, laid end to end, with the others held.

    What depends on the others alone, such as the transform of the completed data, is computed once
    for each point and not for each gradient.
    """

    def __init__(
        self, values: list[Any], model: Any, point: Values, options: dict[str, Any]
    ) -> None:
        self._shapes = {value.name: point[value.name].shape for value in values}
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        z = pt.vector("z", shape=(int(self._ends[-1]),))
        logp = graph_replace(
            model.logp(), dict(zip(values, self._split(z), strict=True)), strict=False
        )
        others = [value for value in model.value_vars if value not in values]
        held = _held(logp, z, others)
        given = [x.type() for x in held]
        logp = rewrite_pregrad(graph_replace(logp, dict(zip(held, given, strict=True))))
        self._names = [value.name for value in others]
        self._hold: Any = _compiled(others, held, options) if held else lambda *_: []
        self._density = _compiled([z, *given], [logp, pt.grad(logp, z)], options)

    def _split(self, z: Any) -> list[Any]:
        pieces = zip([0, *self._ends], self._ends, self._shapes.values(), strict=False)
        return [z[int(start) : int(end)].reshape(shape) for start, end, shape in pieces]

    def position(self, point: Values) -> Array:
        """Return the variables of a point as one vector."""
        return np.concatenate([np.ravel(point[name]) for name in self._shapes])

    def moved(self, point: Values, z: Array) -> Values:
        """Return a point with the variables at a new position."""
        return {**point, **dict(zip(self._shapes, self._split(z.copy()), strict=True))}

    def given(self, point: Values) -> Target:
        """Return the log density and its gradient, with the other variables as in a point."""
        held = self._hold(*(point[name] for name in self._names))

        def target(z: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                logp, gradient = self._density(z, *held)
                is_finite = math.isfinite(logp + gradient.sum())
            return (float(logp), gradient) if is_finite else (-math.inf, np.zeros(len(z)))

        return target


def _held(output: Any, z: Any, others: list[Any]) -> list[Any]:
    """Return the largest parts of a graph that depend on some other variables, and not on ``z``."""
    moving = {z}
    held: dict[Any, None] = {}
    for node in toposort([output]):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            held |= dict.fromkeys(x for x in node.inputs if x not in moving)
    return [x for x in held if not set(others).isdisjoint(ancestors([x]))]
