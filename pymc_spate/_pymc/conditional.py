"""The two halves of a user's PyMC model, each given the other: imputed cells, and parameters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from .._core.gaps import impute
from .._core.jit import Array
from .._core.likelihood import SpectralGaussian
from .._inference.chain import Conditional
from .._inference.optimise import LogDensity, Point
from .._solvers.imputation import Bounds, Schedule, impute_on_basis, plan_on_basis
from .graph_values import grid_filter
from .layout import Inputs
from .views import Gaps

Values = dict[str, Array]  # a PyMC point
_FAR = 100.0  # nats gained for each coordinate, after which a preconditioner is chosen anew


def _compiled(
    inputs: list[TensorVariable], outputs: list[TensorVariable], options: dict[str, Any]
) -> Callable[..., Any]:
    function = compile_function(inputs, outputs, on_unused_input="ignore", **options)
    function.trust_input = True
    return function


@dataclass
class _Replicate:
    """One that has cells to impute."""

    index: tuple[int, ...]
    where: slice  # in the free variable
    bounds: Bounds
    schedule: Schedule


class Cells:
    """Exact updates of one field's imputed cells, given the rest of a point."""

    def __init__(self, gaps: Gaps, model: pm.Model, options: dict[str, Any]) -> None:
        layout, inputs = gaps.field.owner.op.layout, Inputs.of(gaps.field)
        needed = [inputs.mean, inputs.tau2.copy(), layout.dynamics(inputs), inputs.static.copy()]
        cells = gaps.cells(model.rvs_to_values[gaps.seen], model.rvs_to_values[gaps.free])
        outputs = [cells, *model.replace_rvs_by_values(needed)]
        self.name, self.share = model.rvs_to_values[gaps.free].name, float(gaps.missing.mean())
        self._names = [value.name for value in model.value_vars]
        self._evaluate = _compiled(model.value_vars, outputs, options)
        self._layout, self._missing = layout, gaps.missing
        self.reset()

    def reset(self) -> None:
        """Forget what was planned. Until the next plan, every update is an exact draw."""
        self._replicates, first = [], 0
        for index in np.ndindex(self._missing.shape[:-3]):
            missing = self._missing[index]
            if count := int(missing.sum()):
                bounds = Bounds(np.where(missing, np.inf, -np.inf), missing)
                where = slice(first, first + count)
                self._replicates.append(_Replicate(index, where, bounds, Schedule(solve=True)))
                first += count

    @property
    def interval(self) -> int:
        """The iterations from one update to the next, for the replicate that has the most."""
        schedules = (replicate.schedule for replicate in self._replicates)
        return min(1 if schedule.short else schedule.every for schedule in schedules)

    def _each(self, point: Values) -> Iterator[tuple[_Replicate, SpectralGaussian, Array, Array]]:
        """Yield each replicate with its distribution, its mean and its residuals."""
        cells, mean, tau2, dynamics, static = self._evaluate(*(point[name] for name in self._names))
        batch = cells.shape[:-3]
        mean, tau2 = np.broadcast_to(mean, cells.shape), np.broadcast_to(tau2, batch)
        dynamics = np.broadcast_to(dynamics, batch + dynamics.shape[-3:])
        static = np.broadcast_to(static, batch + static.shape[-1:])
        for replicate in self._replicates:
            at = replicate.index
            steps = np.array(dynamics[at], order="C")
            variances = static[at] if self._layout.has_static else None
            gaussian = grid_filter(self._layout, steps, float(tau2[at]), variances)
            yield replicate, gaussian, mean[at], cells[at] - mean[at]

    def precondition(self, point: Values) -> None:
        """Choose the preconditioner near a point. Replicates with one mask share it."""
        chosen: dict[bytes, impute.Preconditioner] = {}
        for replicate, gaussian, _, _ in self._each(point):
            missing = replicate.bounds.missing
            if (key := missing.tobytes()) not in chosen:
                chosen[key] = impute.choose(gaussian, missing)
            replicate.bounds = replicate.bounds._replace(preconditioner=chosen[key])

    def plan(self, point: Values, rng: np.random.Generator) -> None:
        """Choose the cheapest way to forget the cells near a point."""
        self.precondition(point)
        for replicate, gaussian, _, residuals in self._each(point):
            replicate.schedule = plan_on_basis(gaussian, residuals, replicate.bounds, rng)

    def update(self, point: Values, iteration: int, rng: np.random.Generator) -> Values:
        """Return the point with the cells moved, in those replicates whose turn it is."""
        values = point[self.name].copy()
        for replicate, gaussian, mean, residuals in self._each(point):
            schedule, bounds = replicate.schedule, replicate.bounds
            if schedule.is_due(iteration):
                thorough = iteration % schedule.every == 0
                moved = impute_on_basis(gaussian, residuals, bounds, schedule, thorough, rng)
                values[replicate.where] = (moved + mean)[bounds.missing]
        return {**point, self.name: values}


class Parameters:
    """A model's log density in some of its variables, laid end to end, with the others held.

    What depends on the others alone, such as the transform of the completed data, is computed once
    for each point and not for each gradient.
    """

    def __init__(
        self, values: list[TensorVariable], model: pm.Model, point: Values, options: dict[str, Any]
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
        self._hold = _compiled(others, held, options) if held else lambda *_: []
        self._density = _compiled([z, *given], [logp, pt.grad(logp, z)], options)

    def _split(self, z: Array | TensorVariable) -> list[Array | TensorVariable]:
        pieces = zip([0, *self._ends], self._ends, self._shapes.values(), strict=False)
        return [z[int(start) : int(end)].reshape(shape) for start, end, shape in pieces]

    def position(self, point: Values) -> Array:
        """Return the variables of a point as one vector."""
        return np.concatenate([np.ravel(point[name]) for name in self._shapes])

    def moved(self, point: Values, z: Array) -> Values:
        """Return a point with the variables at a new position."""
        return {**point, **dict(zip(self._shapes, self._split(z.copy()), strict=True))}

    def given(self, point: Values) -> LogDensity:
        """Return the log density and its gradient, with the other variables as in a point."""
        held = self._hold(*(point[name] for name in self._names))

        def density(z: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                logp, gradient = self._density(z, *held)
                is_finite = math.isfinite(logp + gradient.sum())
            return (float(logp), gradient) if is_finite else (-math.inf, np.zeros(len(z)))

        return density


class GraphTarget:
    """The `Target` and the `SearchTarget` of a PyMC model. It holds a whole ``point``."""

    def __init__(self, fields: list[Cells], parameters: Parameters, point: Values) -> None:
        self.fields, self.parameters, self.point = fields, parameters, point
        self.latent_share = max((field.share for field in fields), default=0.0)
        self._last_logp = math.inf  # at the start of the search's last round

    def update_latent(
        self, z: Array, iteration: int, is_tuned: bool, rng: np.random.Generator
    ) -> Conditional:
        """As `Target.update_latent`."""
        self.point, has_moved = imputed(self.fields, self.point, iteration, rng)
        density, interval = self.parameters.given(self.point), None
        if self.fields and not has_moved:
            interval = min(field.interval for field in self.fields)
        return Conditional(density, Point(z, *density(z)), None, interval)

    def redraw(self, z: Array, round_: int, rng: np.random.Generator) -> tuple[Array, LogDensity]:
        """As `SearchTarget.redraw`."""
        has_gone_far = not round_ or self._density(z)[0] - self._last_logp > _FAR * len(z)
        for field in self.fields:
            if has_gone_far:
                field.precondition(self.point)
            self.point = field.update(self.point, 0, rng)
        self._density: LogDensity = self.parameters.given(self.point)
        self._last_logp = self._density(z)[0]
        return z, self._density

    def follow(self, z: Array) -> None:
        """Take note that the parameters have moved."""
        self.point = self.parameters.moved(self.point, z)


def imputed(
    fields: list[Cells], point: Values, iteration: int, rng: np.random.Generator
) -> tuple[Values, bool]:
    """Return a point with the cells of those fields moved that are due, and whether any were."""
    due = [field for field in fields if iteration % field.interval == 0]
    for field in due:
        point = field.update(point, iteration, rng)
    return point, bool(due)


def _held(
    output: TensorVariable, z: TensorVariable, others: list[TensorVariable]
) -> list[TensorVariable]:
    """Return the largest parts of a graph that depend on some other variables, and not on ``z``."""
    moving = {z}
    held: dict[TensorVariable, None] = {}
    for node in toposort([output]):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            held |= dict.fromkeys(x for x in node.inputs if x not in moving)
    return [x for x in held if not set(others).isdisjoint(ancestors([x]))]
