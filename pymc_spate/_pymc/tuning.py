"""Fit the pseudo-observations of a latent field's transform to the likelihood above the field.

A few rounds of the mode search do it. Each finds the fields' mode, and takes the
pseudo-observations that have the likelihood's slope there. It then moves the other variables, and
the pseudo-observations' variance, to where a typical draw has the highest density. All of this
decides only how fast sampling is.
"""

import math
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._core.jit import Array
from .._core.parallel import serial_blas
from .._inference.optimise import LogDensity, Point, ascend
from .._inference.search import Effort, search
from .._versions import register_transform
from .building import shape_of
from .layout import Inputs, interpret
from .natural_graph import NaturalGraph
from .starts import at_start, random_in
from .transform import Hinted, PartlyCentred, Tuned
from .variable import SpectralRV

# The other variables may be thousands, so no curvature is measured.
_EFFORT = Effort(4, first_stop=3, calm_rounds=1, little=0, gradients=25, is_whitened=False)
_TOLERANCE = 2e-5
# With more values than this, compiling the density takes less time than running it in Python.
_MANY_VALUES = 50_000


class SelfTuned(Transform):
    """A transform that is tuned when it is first used after a likelihood joins the model.

    Until then, or if that fails, it is the ``plain`` one.
    """

    name, ndim_supp = PartlyCentred.name, PartlyCentred.ndim_supp

    def __init__(self, plain: PartlyCentred, model: pm.Model) -> None:
        self.plain, self.model, self.tuned, self.tuned_for = plain, model, plain, 0

    def _current(self) -> PartlyCentred:
        model = self.model
        n_likelihoods = len({*model.observed_RVs, *model.potentials})
        transforms = {
            rv: transform
            for rv, transform in model.rvs_to_transforms.items()
            if isinstance(transform, SelfTuned)
        }
        if n_likelihoods != self.tuned_for and self in transforms.values():
            for transform in transforms.values():
                transform.tuned, transform.tuned_for = transform.plain, n_likelihoods
            fields = [rv for rv in transforms if _is_used(rv, model)]
            for rv, tuned in _tune(model, fields).items():
                transforms[rv].tuned = tuned
        return self.tuned

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._current().forward(value, *inputs)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._current().backward(value, *inputs)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._current().log_jac_det(value, *inputs)


@register_transform(SpectralRV)
def _field_transform(op: SpectralRV, rv: TensorVariable) -> Transform:
    mean, layout = Inputs.of(rv).mean, op.layout
    centre = at_start(mean) if random_in([mean]) else None
    is_known = centre is None or not np.isfinite(centre).all()
    hinted, model = Hinted(layout, None if is_known else centre), pm.Model.get_context(False)
    return SelfTuned(hinted, model.root) if layout.is_self_tuned and model else hinted


def _is_used(field: TensorVariable, model: pm.Model) -> bool:
    return field in model.free_RVs and field in ancestors(model.observed_RVs + model.potentials)


class _NoDensity(Exception):
    """The model has no density where it starts."""


def _tune(model: pm.Model, fields: list[TensorVariable]) -> dict[TensorVariable, PartlyCentred]:
    if not fields:
        return {}
    try:
        target = _Tuning(model, fields)
    except (NullTypeGradError, NotImplementedError):  # no gradient, so no NUTS to tune for
        return {}
    try:
        with serial_blas(), np.errstate(all="ignore"):
            return target.run()
    except _NoDensity:
        return {}


class _Block:
    """Some variables of a point, laid end to end, and the density's gradient in them."""

    def __init__(
        self,
        variables: list[TensorVariable],
        function: LogDensity,
        point: dict[TensorVariable, Array],
    ) -> None:
        self.variables, self.function, self.point = variables, function, point

    @property
    def position(self) -> Array:
        """Their values."""
        return np.concatenate([self.point[variable].ravel() for variable in self.variables])

    def move(self, position: Array) -> None:
        """Set their values."""
        ends = np.cumsum([self.point[variable].size for variable in self.variables])
        for variable, piece in zip(self.variables, np.split(position.copy(), ends), strict=False):
            self.point[variable] = piece.reshape(self.point[variable].shape)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return the log density and its gradient. The point moves there."""
        self.move(position)
        try:
            logp, *gradients = self.function(*self.point.values())
        except ParameterValueError:  # only a rewritten graph turns this into minus infinity
            return -math.inf, np.zeros(len(position))
        gradient = np.concatenate([np.ravel(part) for part in gradients])
        if not math.isfinite(logp + gradient.sum()):
            return -math.inf, np.zeros(len(position))
        return float(logp), gradient


class _Tuning:
    """The `SearchTarget`: a model's density in its values and its fields' pseudo-observations."""

    def __init__(self, model: pm.Model, fields: list[TensorVariable]) -> None:
        self.layouts = {rv: rv.owner.op.layout for rv in fields}
        self.whitened = {rv: model.rvs_to_values[rv] for rv in fields}
        self.data = {rv: value.type() for rv, value in self.whitened.items()}
        self.log_variance = {rv: value[..., 0, 0].type() for rv, value in self.whitened.items()}

        graph = NaturalGraph(model, fields)
        logp, *values = graph.logp(), *graph.values.values()
        for rv in reversed(fields):  # a later field may depend on an earlier one
            transform = Tuned(self.layouts[rv], self.data[rv], pt.exp(self.log_variance[rv]))
            arguments = self.whitened[rv], None, None, *graph.params(rv)
            swap = {graph.values[rv]: transform.backward(*arguments)}
            outputs = [logp + transform.log_jac_det(*arguments).sum(), *(x.copy() for x in values)]
            logp, *values = graph_replace(outputs, swap)
        logp = rewrite_pregrad(logp)

        start = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        # The point's keys are the inputs of every function here, in their order.
        self.point = point = dict(zip(model.value_vars, interpret([], start)(), strict=True))
        for rv, value in self.whitened.items():
            point[self.data[rv]] = np.zeros(point[value].shape)
            point[self.log_variance[rv]] = np.zeros(point[value].shape[:-2])

        is_large = sum(math.prod(shape_of(rv)) for rv in model.basic_RVs) >= _MANY_VALUES
        build = partial(compile_function, on_unused_input="ignore") if is_large else interpret

        def block(variables: list[TensorVariable]) -> _Block:
            gradients = pt.grad(logp, variables, disconnected_inputs="ignore")
            return _Block(variables, build([*point], [logp, *gradients]), point)

        others = [x for x in model.continuous_value_vars if x not in self.whitened.values()]
        self.of_fields = block([*self.whitened.values()])
        self.of_others = block([*others, *self.log_variance.values()])
        self.fields, self.other_values = interpret([*point], values), graph.others
        given = [*graph.values.values(), *graph.others]
        self.scores = [interpret(given, graph.likelihood_score(rv)) for rv in fields]

    def run(self) -> dict[TensorVariable, PartlyCentred]:
        """Return each field's transform."""
        rng = np.random.default_rng(0)
        self.typical = rng.standard_normal(len(self.of_fields.position))
        for _ in search(self, self.of_others.position, _EFFORT, rng):
            pass
        self.redraw(self.of_others.position, _EFFORT.most_rounds, rng)
        return {
            rv: Tuned(layout, self.point[self.data[rv]], np.exp(self.point[self.log_variance[rv]]))
            for rv, layout in self.layouts.items()
        }

    def redraw(self, z: Array, round_: int, rng: np.random.Generator) -> tuple[Array, LogDensity]:
        """Match the pseudo-observations at the fields' mode, and go to a typical draw."""
        zeros = np.zeros(len(self.typical))
        start = Point(zeros, *self.of_fields(zeros))
        if not math.isfinite(start.logp):
            raise _NoDensity
        self.of_fields.move(ascend(self.of_fields, start, None, _TOLERANCE, _EFFORT.gradients).z)
        self._match(rng)
        self.of_fields.move(self.typical)
        return self.of_others.position, self.of_others

    def follow(self, z: Array) -> None:
        """As `SearchTarget.follow`."""
        self.of_others.move(z)

    def _match(self, rng: np.random.Generator) -> None:
        """Take the pseudo-observations that have the likelihood's slope and mean curvature."""
        fields = self.fields(*self.point.values())
        others, axes = [self.point[x] for x in self.other_values], (-3, -2, -1)
        for i, (rv, score, field) in enumerate(
            zip(self.whitened, self.scores, fields, strict=True)
        ):
            basis, variance = self.layouts[rv].basis, np.exp(self.point[self.log_variance[rv]])
            step = (
                1e-3 * np.sqrt(variance)[..., None, None, None] * rng.choice([-1, 1], field.shape)
            )
            slope = score(*fields, *others)
            change = slope - score(*fields[:i], field + step, *fields[i + 1 :], *others)
            found = (step * step).sum(axes) / (step * change).sum(axes)
            variance = np.where((found > 0) & (found < np.inf), found, variance)
            data = field + variance[..., None, None, None] * np.nan_to_num(slope)
            coefs = basis.analyse(data.reshape(-1, *basis.shape))
            self.point[self.data[rv]] = coefs.reshape(*field.shape[:-2], -1)
            self.point[self.log_variance[rv]] = np.asarray(np.log(variance))
