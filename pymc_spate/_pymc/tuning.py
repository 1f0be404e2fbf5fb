"""Fit the made-up data of a latent field's transform to the likelihood above the field.

A few rounds of variational EM do it. Each finds the fields' mode, and takes the Gaussian data that
pulls on them as the likelihood does there. It then moves the other variables, and the data's noise,
to where a typical draw has the highest density. All of this decides only how fast sampling is.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import ParameterValueError, replace_rvs_by_values
from pymc.model.core import Model
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.optimize import minimize

from .._core.jit import Array
from .._core.parallel import serial_blas
from .._versions import register_transform
from .building import shape_of
from .layout import Inputs, interpret
from .starts import at_start, random_in
from .transform import Guided, Hinted, PartlyCentred
from .variable import SpectralRV

_ROUNDS, _EVALUATIONS = 5, 25
# With more values than this, compiling the density takes less time than running it in Python.
_MANY_VALUES = 50_000


class SelfTuned(Transform):
    """A `Guided` transform, found when it is first used after a likelihood joins the model.

    Until then, or if none can be found, it is the ``plain`` one.
    """

    name, ndim_supp = PartlyCentred.name, PartlyCentred.ndim_supp

    def __init__(self, plain: PartlyCentred, model: Any) -> None:
        self.plain, self.model, self.tuned, self.tuned_for = plain, model, plain, 0

    def _current(self) -> PartlyCentred:
        model = self.model
        if (count := len({*model.observed_RVs, *model.potentials})) != self.tuned_for:
            own = {rv: t for rv, t in model.rvs_to_transforms.items() if isinstance(t, SelfTuned)}
            if self in own.values():
                for transform in own.values():
                    transform.tuned, transform.tuned_for = transform.plain, count
                for rv, guided in _tune(model, [rv for rv in own if _is_used(rv, model)]).items():
                    own[rv].tuned = guided
        return self.tuned

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._current().forward(value, *inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._current().backward(value, *inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._current().log_jac_det(value, *inputs)


@register_transform(SpectralRV)
def _field_transform(op: SpectralRV, rv: Any) -> Transform:
    mean = Inputs(*rv.owner.inputs[2:]).mean
    centre = at_start(mean) if random_in([mean]) else None
    is_known = centre is None or not np.isfinite(centre).all()
    hinted, model = Hinted(op.layout, None if is_known else centre), Model.get_context(False)
    return SelfTuned(hinted, model.root) if op.layout.self_tuned and model else hinted


def _is_used(field: Any, model: Any) -> bool:
    return field in model.free_RVs and field in ancestors(model.observed_RVs + model.potentials)


class Natural:
    """A model's graphs with some fields on their natural scale, as the inputs ``values``.

    A copy of the model would have its own `pm.Data`, and miss later changes.
    """

    def __init__(self, model: Any, fields: list[Any]) -> None:
        self.values = {field: field.type(name=field.name) for field in fields}
        self.others = [model.rvs_to_values[rv] for rv in model.free_RVs if rv not in fields]
        self._maps = {
            "rvs_to_values": model.rvs_to_values | self.values,
            "rvs_to_transforms": model.rvs_to_transforms | dict.fromkeys(fields),
        }
        terms = transformed_conditional_logp(model.basic_RVs, **self._maps)
        terms += replace_rvs_by_values(model.potentials, **self._maps)
        self._terms = dict(zip(model.basic_RVs + model.potentials, terms, strict=True))

    def logp(self, without: Any = None) -> Any:
        """Return the log density, less the term of one variable."""
        terms = (term.sum() for variable, term in self._terms.items() if variable is not without)
        return sum(terms, pt.zeros(()))

    def pull(self, field: Any) -> Any:
        """Return the gradient in a field of all but its own density."""
        logp = rewrite_pregrad(self.logp(without=field))
        return pt.grad(logp, self.values[field], disconnected_inputs="ignore")

    def params(self, field: Any) -> list[Any]:
        """Return a field's `Inputs`."""
        return replace_rvs_by_values(field.owner.inputs[2:], **self._maps)


def _tune(model: Any, fields: list[Any]) -> dict[Any, Guided]:
    if not fields:
        return {}
    try:
        pilot = _Pilot(model, fields)
    except (NullTypeGradError, NotImplementedError):  # no gradient, so no NUTS to tune for
        return {}
    with serial_blas(), np.errstate(all="ignore"):
        return pilot.run()


class _Pilot:
    """A model's density as a function of its values and of each field's made-up data."""

    def __init__(self, model: Any, fields: list[Any]) -> None:
        self.layouts = {rv: rv.owner.op.layout for rv in fields}
        self.z = {rv: model.rvs_to_values[rv] for rv in fields}
        self.data = {rv: z.type() for rv, z in self.z.items()}
        self.log_noise = {rv: z[..., 0, 0].type() for rv, z in self.z.items()}
        natural = Natural(model, fields)
        logp, *values = natural.logp(), *natural.values.values()
        for rv in reversed(fields):  # a later field may depend on an earlier one
            guided = Guided(self.layouts[rv], self.data[rv], pt.exp(self.log_noise[rv]))
            arguments = self.z[rv], None, None, *natural.params(rv)
            swap = {natural.values[rv]: guided.backward(*arguments)}
            outputs = [logp + guided.log_jac_det(*arguments).sum(), *(x.copy() for x in values)]
            logp, *values = graph_replace(outputs, swap)
        logp = rewrite_pregrad(logp)
        inputs = [*model.value_vars, *self.data.values(), *self.log_noise.values()]
        rest = [x for x in model.continuous_value_vars if x not in self.z.values()]
        self.blocks = [*self.z.values()], [*rest, *self.log_noise.values()]
        count = sum(math.prod(shape_of(rv)) for rv in model.basic_RVs)
        build = (
            interpret
            if count < _MANY_VALUES
            else partial(compile_function, on_unused_input="ignore")
        )
        self.densities = [
            build(inputs, [logp, *pt.grad(logp, block, disconnected_inputs="ignore")])
            for block in self.blocks
        ]
        self.fields, self.others = interpret(inputs, values), natural.others
        given = [*natural.values.values(), *natural.others]
        self.pulls = [interpret(given, natural.pull(rv)) for rv in fields]
        start = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        # The point keeps the order of the inputs.
        self.point = dict(zip(model.value_vars, interpret([], start)(), strict=True))
        self.point |= {self.data[rv]: np.zeros(self.point[z].shape) for rv, z in self.z.items()}
        self.point |= {
            self.log_noise[rv]: np.zeros(self.point[z].shape[:-2]) for rv, z in self.z.items()
        }

    def run(self) -> dict[Any, Guided]:
        """Return each field's transform, or none if the model has no density where it starts."""
        rng, point = np.random.default_rng(0), self.point
        typical = {z: rng.standard_normal(point[z].shape) for z in self.z.values()}
        for round_ in range(_ROUNDS):
            if round_:
                point |= typical
                self._climb(1)
            point |= {z: np.zeros(point[z].shape) for z in self.z.values()}
            if not self._climb(0):
                return {}
            self._match(rng)
        return {
            rv: Guided(layout, point[self.data[rv]], np.exp(point[self.log_noise[rv]]))
            for rv, layout in self.layouts.items()
        }

    def _climb(self, block: int) -> bool:
        """Move a block of the point uphill. Say whether it has a density."""
        variables, point = self.blocks[block], self.point
        shapes = [point[x].shape for x in variables]
        ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]

        def move(flat: Array) -> None:
            for x, piece, shape in zip(variables, np.split(flat, ends), shapes, strict=True):
                point[x] = piece.reshape(shape)

        def density(flat: Array) -> tuple[float, Array]:
            move(flat)
            try:
                logp, *gradients = self.densities[block](*point.values())
            except ParameterValueError:  # only a rewritten graph turns this into minus infinity
                return -math.inf, np.zeros(len(flat))
            return float(logp), np.concatenate([gradient.ravel() for gradient in gradients])

        best = _ascend(density, np.concatenate([point[x].ravel() for x in variables]))
        if best is not None:
            move(best)
        return best is not None

    def _match(self, rng: np.random.Generator) -> None:
        """Make up the data that has the likelihood's pull and mean curvature at the point."""
        fields, others = self.fields(*self.point.values()), [self.point[x] for x in self.others]
        for i, (rv, pull, field) in enumerate(zip(self.z, self.pulls, fields, strict=True)):
            basis, axes = self.layouts[rv].basis, (-3, -2, -1)
            noise = np.exp(self.point[self.log_noise[rv]])
            step = 1e-3 * np.sqrt(noise)[..., None, None, None] * rng.choice([-1, 1], field.shape)
            gradient = pull(*fields, *others)
            change = gradient - pull(*fields[:i], field + step, *fields[i + 1 :], *others)
            found = (step * step).sum(axes) / (step * change).sum(axes)
            noise = np.where((found > 0) & (found < np.inf), found, noise)
            data = field + noise[..., None, None, None] * np.nan_to_num(gradient)
            coefs = basis.analyse(data.reshape(-1, *basis.shape))
            self.point[self.data[rv]] = coefs.reshape(*field.shape[:-2], -1)
            self.point[self.log_noise[rv]] = np.asarray(np.log(noise))


def _ascend(density: Callable[[Array], tuple[float, Array]], start: Array) -> Array | None:
    """Return the best point of a short L-BFGS run; None if none has a density."""
    best, top = None, -math.inf

    def loss(x: Array) -> tuple[float, Array]:
        nonlocal best, top
        logp, gradient = density(x.copy())
        if not math.isfinite(logp + gradient.sum()):  # a slope that leads back
            away = x - (start if best is None else best)
            return (0.0 if best is None else abs(top) - top) + 1 + float(away @ away), 2 * away
        if logp > top:
            best, top = x.copy(), logp
        return -logp, -gradient

    minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxfun": _EVALUATIONS})
    return best
