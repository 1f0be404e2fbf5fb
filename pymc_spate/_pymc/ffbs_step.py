"""A Gibbs step for a latent field under a Gaussian layer."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.model.core import Model, modelcontext
from pymc.pytensorf import compile as compile_function
from pymc.step_methods.arraystep import BlockedStep
from pymc.step_methods.compound import StepMethodState
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable

from .._core.arguments import Seed
from .._core.basis import Basis, make_basis
from .._core.gaps import impute
from .._core.jit import Array
from .._versions import with_state
from .graph_values import dynamics_of, grid_filter, replicates
from .layout import Inputs, interpret, is_zero
from .natural_graph import NaturalGraph
from .variable import SpectralRV
from .views import view_of


@with_state(StepMethodState)
class FFBSStep(BlockedStep):
    """Draw a latent field from its full conditional, by forward filtering and backward sampling.

    Pass it as ``pm.sample(step=[FFBSStep([field])])``, and PyMC gives the rest to NUTS. The field
    must enter the rest of the model only as an added term in the mean of normal variables that
    share one standard deviation. Cells that they leave out, such as gaps and padding, are drawn
    exactly too. The step reads that layer from the model, and raises if there is none.

    NUTS holds the field's transformed value still, so give the field a ``noise_hint`` near the
    layer's variance. Where the layer is observed, the integrated form and `sample_field` give the
    same posterior sooner.

    Parameters
    ----------
    vars : list
        One latent `SPDEAdvectionDiffusion` or `SpectralField`, with ``tau2 = 0``.
    model : pm.Model, optional
        By default the enclosing one.
    rng : int or numpy.random.Generator, optional
    """

    name = "ffbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"solver_iterations": (np.int64, [])}

    def __init__(
        self,
        vars: TensorVariable | Sequence[TensorVariable],
        *,
        model: Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        model = modelcontext(model)
        given = list(vars) if isinstance(vars, list | tuple) else [vars]
        field: TensorVariable = model.values_to_rvs.get(given[0], given[0]) if given else None
        _refuse_varying_drift(field)
        if len(given) != 1 or field not in model.free_RVs:
            raise ValueError("vars must be one unobserved field. Give each field its own step.")
        if not isinstance(field.owner.op, SpectralRV):
            raise ValueError(f"vars must be a field on a grid, and {field.name} is not. Use NUTS.")
        if not is_zero(Inputs.of(field).tau2):
            raise ValueError(f"{field.name} must have tau2=0. Put the noise in the layer above it.")
        self.vars, self.rng = [model.rvs_to_values[field]], get_random_generator(rng)
        self.layout = field.owner.op.layout
        transform = model.rvs_to_transforms[field]

        natural = NaturalGraph(model, [field])
        value, others, params = natural.values[field], natural.others, natural.params(field)
        self._names = [v.name for v in others]
        self._score = compile_function(
            [value, *others], natural.likelihood_score(field), on_unused_input="ignore"
        )
        self._inputs = interpret(others, params)
        sampled = transform.forward(value, None, None, *params) if transform else value.copy()
        self._sampled = interpret([value, *others], sampled)

        point = model.initial_point(random_seed=0)
        self._shape = (*point[self.vars[0].name].shape[: field.ndim - 3], *self.layout.shape)
        start = [point[name] for name in self._names]
        trial = np.random.default_rng(0).standard_normal(self._shape)
        self._check(trial, start, *self._layer(start))

    def _layer(self, others: list[Array]) -> tuple[Array, Array]:
        """Return each cell's precision, and that times its datum, from the linear gradient."""
        at_zero = self._score(np.zeros(self._shape), *others).copy()
        probe = 2.0**40  # large, so that the difference keeps its digits in any unit
        return (at_zero - self._score(np.full(self._shape, probe), *others)) / probe, at_zero

    def _check(self, field: Array, others: list[Array], precision: Array, at_zero: Array) -> None:
        """Confirm the layer at a field. Each step does, since it may hold only at the start."""
        with np.errstate(invalid="ignore"):
            error = np.abs(self._score(field, *others) - at_zero + precision * field).max()
            scale = np.abs(at_zero).max() + np.abs(precision * field).max()
        if not (precision.max() > 0 and error <= 1e-7 * scale < np.inf):
            raise ValueError(
                "FFBSStep needs a Gaussian layer, cell by cell, on the field: "
                "pm.Normal(mu=field + ..., sigma=...). For other likelihoods, use NUTS alone."
            )
        for index in np.ndindex(self._shape[:-3]):
            _shared_precision(precision[index])

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, int]]]:
        """Return the point with a new field, and the step's statistics."""
        others = [point[name] for name in self._names]
        precision, at_zero = self._layer(others)
        layout = self.layout
        field, iterations = np.empty(self._shape), 0
        complete = make_basis(layout.basis.shape, layout.basis.spacing)
        for index, inputs in replicates(Inputs(*self._inputs(*others)), self._shape[:-3], 3):
            shared = _shared_precision(precision[index])
            dynamics, static = dynamics_of(layout, inputs), layout.static(inputs)
            missing = precision[index] < shared / 2
            residual = np.where(missing, 0.0, at_zero[index] / shared - inputs.mean)
            if missing.any():
                on_all = _on_all_modes(layout.basis, complete, dynamics)
                static_on_all = (
                    None if static is None else _on_all_modes(layout.basis, complete, static)
                )
                noisy = grid_filter(layout, on_all, 1 / shared, static_on_all, complete)
                residual, count = impute.redraw(noisy, residual, missing, self.rng)
                iterations += count
            z = self.rng.standard_normal((self._shape[-3], layout.basis.size))
            gaussian = grid_filter(layout, dynamics, 1 / shared, static)
            coefs = np.add(*gaussian.fields(residual, z, self.rng))
            field[index] = inputs.mean + layout.basis.synthesise(coefs)
        self._check(field, others, precision, at_zero)
        new = {**point, self.vars[0].name: self._sampled(field, *others)}
        return new, [{"solver_iterations": iterations}]


def _refuse_varying_drift(field: TensorVariable) -> None:
    if getattr(field, "owner", None) is None:
        return
    if view := view_of(field):
        field = view.inputs[1]
    op = field.owner.op
    if isinstance(op, SpectralRV) and op.layout.embedding.lagrangian:
        raise ValueError("FFBSStep cannot go with drift=, which mixes the cells. Use NUTS alone.")


def _shared_precision(precision: Array) -> float:
    shared = float(precision.max())
    if not (np.minimum(np.abs(precision), shared - precision) <= 1e-6 * shared).all():
        raise ValueError(
            "FFBSStep needs the same noise variance in every cell that has data. For unequal "
            "variances, use plain pm.sample()."
        )
    return shared


def _on_all_modes(basis: Basis, complete: Basis, dynamics: Array) -> Array:
    """Give the modes that a reduced field leaves out no variance, so that they can carry noise."""
    kept = np.isin(complete.slots, basis.slots)
    whole = np.zeros((*dynamics.shape[:-1], len(kept)))
    whole[..., kept] = dynamics
    return whole
