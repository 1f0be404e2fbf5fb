"""The steps that `pm.sample` assigns by itself to a model with an observed field.

They make the updates of `fit`: any imputed cells exactly, and then the parameters by its HMC. Where
that HMC may not suit the parameters, they are left to NUTS.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.model.core import Model, modelcontext
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.arraystep import BlockedStep
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._core.arguments import Seed
from .._core.parallel import serial_blas
from .._inference.chain import STATS, ChainState, scattered, update
from .._inference.optimise import refined_curvature, whitening
from .._inference.search import Effort, search
from .._versions import leave_out_of_trace, sampling_call, with_state
from . import advice
from .building import shape_of
from .conditional import Cells, GraphTarget, Parameters, Values, imputed
from .starts import Started, random_in
from .variable import FieldRV
from .vecchia import VecchiaRV
from .views import Gaps, SeenRV, gaps_of, is_hidden

# The HMC's metric is a Hessian by differences, which costs a gradient for each number.
_MOST_NUMBERS = 32
# The iterations of warm-up at which the imputation is planned, while other steps find the mode.
_PLANS = (0, 20, 100)
_EFFORT = Effort(most_rounds=40, first_stop=3, calm_rounds=2, little=1, gradients=30)

Stats = list[dict[str, float]]


def _imputable(model: Model) -> list[Gaps]:
    """Return the fields whose imputed cells are Gaussian, since nothing depends on them."""
    fields = []
    for gaps in filter(None, map(gaps_of, model.free_RVs)):
        others = [
            x for rv in model.basic_RVs if rv.owner is not gaps.free.owner for x in rv.owner.inputs
        ]
        is_used = gaps.free in ancestors(others + model.potentials, blockers=model.basic_RVs)
        is_bounded = model.rvs_to_transforms[gaps.free] is not None
        basis = gaps.field.owner.op.layout.basis
        if not (is_used or is_bounded) and basis.size == basis.n_cells:
            fields.append(gaps)
    return fields


def _parameters(model: Model, fields: list[TensorVariable]) -> list[TensorVariable]:
    """Return the variables that the fields depend on, if they are few and none is pooled."""

    def behind(inputs: list[TensorVariable]) -> list[TensorVariable]:
        found = set(random_in(inputs))
        return [rv for rv in model.free_RVs if rv in found]

    inputs = [field.owner.inputs[2:] for field in fields]  # the mean comes first
    every = behind([x for group in inputs for x in group])
    if not all(rv.dtype == "float64" and not behind(rv.owner.inputs) for rv in every):
        return []
    sizes = {rv: np.prod(shape_of(rv)) for rv in every}
    of_dynamics = behind([x for group in inputs for x in group[1:]])
    is_pooled = any(sizes[rv] > 2 for rv in of_dynamics)  # the anisotropy is a pair
    return [] if is_pooled or sum(sizes.values()) > _MOST_NUMBERS else every


def _is_like_fit(model: Model) -> bool:
    """Say whether a model is labelled fields with nothing to impute, and default parameters."""
    fields = [
        rv.owner.inputs[0] if isinstance(rv.owner.op, SeenRV) else rv for rv in model.observed_RVs
    ]
    return (
        all(
            isinstance(rv.owner.op, FieldRV | VecchiaRV)
            and not rv.owner.op.layout.embedding.is_by_position
            for rv in fields
        )
        and any(isinstance(rv.owner.op, Started) for rv in model.free_RVs)
        and _parameters(model, fields) == model.free_RVs
    )


def _step_for(variable: TensorVariable) -> type | None:
    """Return which of these steps should take a variable, in the call that is assigning steps."""
    if (call := sampling_call()) is None:
        return None
    is_plain = not (call.nuts_alone or call.chose_steps)
    if not (fields := _imputable(call.model)):
        return JointStep if is_plain and _is_like_fit(call.model) else None
    imputing = [gaps for gaps in fields if gaps.free is variable]
    if call.nuts_alone:
        for gaps in imputing:
            advice.of_nuts(int(gaps.missing.sum()))
        return None
    parameters = _parameters(call.model, [gaps.field for gaps in fields]) if is_plain else []
    if imputing or variable in parameters:
        return JointStep if parameters else ImputationStep
    return None


@with_state(StepMethodState)
class ImputationStep(BlockedStep):
    """Update the imputed cells of fields, exactly."""

    name = "imputation"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"imputed": (bool, [])}
    default_tune_steps = 200

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        model: Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        model = modelcontext(model)
        self._options = kwargs.get("compile_kwargs") or {}
        self.vars, self.rng = list(vars), get_random_generator(rng)
        fields = filter(None, (gaps_of(model.values_to_rvs[value]) for value in self.vars))
        self._fields = [Cells(gaps, model, self._options) for gaps in fields]
        leave_out_of_trace(model, is_hidden)  # again, since `pm.do` and the like make a new model
        self.tune = True
        self.reset_tuning()

    @classmethod
    def competence(cls, var: TensorVariable, has_grad: bool) -> Competence:
        """Say whether `pm.sample` should give this step a variable."""
        wanted = has_grad and _step_for(var) is cls
        return Competence.IDEAL if wanted else Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        """Begin a new chain."""
        self._iteration = 0
        for field in self._fields:
            field.reset()

    @serial_blas()
    def step(self, point: Values) -> tuple[Values, Stats]:
        """Return the next point, and the step's statistics."""
        if self._iteration in _PLANS and (self.tune or self._iteration == 0):
            for field in self._fields:
                field.reset()
                field.precondition(point)
                point = field.update(point, 0, self.rng)
                field.plan(point, self.rng)
        point, has_moved = imputed(self._fields, point, self._iteration, self.rng)
        self._iteration += 1
        return point, [{"imputed": has_moved}]


class JointStep(ImputationStep):
    """Update any imputed cells of fields exactly, and then their parameters by HMC."""

    name = "imputation_and_hmc"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "lp": (np.float64, []),
        "acceptance_rate": (np.float64, []),
        "n_steps": (np.int64, []),
        "diverging": (bool, []),
        "step_size": (np.float64, []),
    }

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        model: Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, model=model, rng=rng, **kwargs)
        model, call = modelcontext(model), sampling_call()
        point = kwargs.get("initial_point") or model.initial_point()
        values = [x for x in self.vars if gaps_of(model.values_to_rvs[x]) is None]
        self._parameters = Parameters(values, model, point, self._options)
        self._warm_up = call.tune if call is not None and call.tune else self.default_tune_steps
        # PyMC 5 tunes for longer by default. A step that is alone sits that out.
        self._may_rest = call is not None and len(self.vars) == len(model.value_vars)
        self._stats: Stats = []

    def _begin(self, point: Values) -> tuple[GraphTarget, ChainState]:
        """Search for the mode, as `fit` does, and start near it."""
        target = GraphTarget(self._fields, self._parameters, point)
        for _ in search(target, self._parameters.position(point), _EFFORT, self.rng):
            pass
        for field in self._fields:
            field.plan(target.point, self.rng)
        density, z = self._parameters.given(target.point), self._parameters.position(target.point)
        state = scattered(density, z, whitening(refined_curvature(density, z)), self.rng)
        target.follow(state.z)
        return target, state

    @serial_blas()
    def step(self, point: Values) -> tuple[Values, Stats]:
        """Return the next point, and the step's statistics."""
        if self._iteration == 0:
            self._target, self._state = self._begin(point)
        elif self._may_rest and self.tune and self._iteration == self._warm_up:
            return point, self._stats
        else:
            self._target.point, self._state.z = point, self._parameters.position(point)
        transition = update(self._target, self._state, self._warm_up if self.tune else 0, self.rng)
        self._iteration += 1
        stats = transition.point.logp, *transition[1:4], self._state.step_size
        self._stats = [dict(zip(STATS, stats, strict=True))]
        return self._target.point, self._stats


STEP_METHODS.extend([ImputationStep, JointStep])
