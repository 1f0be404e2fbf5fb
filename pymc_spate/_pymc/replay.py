"""Evaluate a field of a user's own model at the draws of its posterior."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._core.jit import Array, Mask
from .._core.spectrum import TAU2
from .._data.embedding import Embedding
from .._data.observations import Observations
from .._solvers import Solver
from .._solvers.spectral import SpectralSolver
from .._versions import groups_of
from .graph_values import Index, replicate_of, replicates
from .layout import Inputs, Layout, interpret
from .modal import ModalDynamics
from .variable import FieldRV
from .vecchia import VecchiaRV
from .views import SeenRV, gaps_of, to_cells, view_of

# The powers of length and of time in the unit of each parameter that has either.
_DIMENSIONS = {
    "rho0": (1, 0),
    "sigma2": (0, -1),
    "zeta": (0, -1),
    "rho1": (1, -0.5),
    "mu_x": (1, -1),
    "mu_y": (1, -1),
    "static_range": (1, 0),
    "inertia": (0, 1),
}


class FieldDraw(NamedTuple):
    """One replicate of a field at one draw of the posterior. Arrays are in working order."""

    theta: Array  # in the units of the labels, and NaN for a spectrum of the user's
    residuals: Array  # on the variable's cells, and NaN where they are not known
    mean: Array  # at the data's places, or what broadcasts to them; NaN where it is not known
    tau2: float  # of a new observation there
    modes: ModalDynamics | None = None  # on a basis: what ``theta`` may not tell in full


def replay(idata: object, name: str, model: pm.Model | None) -> "Replay":
    """Return a model's field of some name, with its posterior."""
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("There is no enclosing model. Pass model=, or call this in `with model:`.")
    model = pm.modelcontext(model)
    if isinstance(name, str) and model.name_for(name) in model.named_vars:
        name = model.name_for(name)
    if not isinstance(name, str) or (found := _find(model, name)) is None:
        hidden = ("_observed", "_unobserved", "_padded")
        fields = [n for n in model.named_vars if _find(model, n) and not n.endswith(hidden)]
        raise ValueError(f"name must be that of a field in the model, {fields}, not {name!r}.")
    groups = groups_of(idata) if hasattr(idata, "groups") else {}
    if "posterior" not in groups:
        raise TypeError("idata must be what pm.sample returned, with its posterior.")
    kind = _VecchiaReplay if isinstance(found[0].owner.op, VecchiaRV) else _KalmanReplay
    return kind(model, name, groups["posterior"], *found)


def _find(model: pm.Model, name: str) -> tuple[TensorVariable, TensorVariable] | None:
    """Return the field that a name stands for, and the variable that holds its values."""
    variable = model.named_vars.get(f"{name}_observed", model.named_vars.get(name))
    if variable is None or variable.owner is None:
        return None
    if view := view_of(variable):
        variable = view.inputs[1]
    if variable.owner is None:
        return None
    is_split = gaps_of(variable) is not None or isinstance(variable.owner.op, SeenRV)
    field = variable.owner.inputs[0] if is_split else variable
    return (field, variable) if isinstance(field.owner.op, FieldRV | VecchiaRV) else None


class Replay(ABC):
    """A field on all its cells, ``rv``, and the posterior. Draws are numbered chain by chain."""

    def __init__(
        self,
        model: pm.Model,
        name: str,
        posterior: xr.Dataset,
        rv: TensorVariable,
        variable: TensorVariable,
    ) -> None:
        self.model, self.name, self.posterior = model, name, posterior
        self.rv, self._variable = rv, variable
        self.is_observed = variable in model.observed_RVs
        self.sample_shape = posterior.sizes["chain"], posterior.sizes["draw"]
        self._stored = [v for v in model.free_RVs + model.deterministics if v.name in posterior]

    def function(self, outputs: Sequence[TensorVariable]) -> Callable[[int], list[Array]]:
        """Return a function from a draw to the values of some expressions."""
        model, stored = self.model, self._stored
        lock = threading.Lock()
        used = set(ancestors(outputs, blockers=stored + model.basic_RVs))
        if absent := [v.name for v in model.free_RVs if v in used and v not in stored]:
            raise ValueError(
                f"idata lacks {absent}, which {self.name!r} needs. Keep them in var_names."
            )
        sources = [v for v in stored if v in used]
        arguments = [v.type() for v in sources]
        swap = dict(zip(sources, arguments, strict=True))
        swap |= {v: model.rvs_to_values[v] for v in model.observed_RVs if v in used}
        function = interpret(arguments, clone_replace([v.copy() for v in outputs], swap))
        arrays = [self.posterior[v.name].transpose("chain", "draw", ...).values for v in sources]

        def at(draw: int) -> list[Array]:
            position = divmod(int(draw), self.sample_shape[1])
            with lock:
                return function(*(array[position] for array in arrays))

        return at

    @property
    @abstractmethod
    def embedding(self) -> Embedding:
        """The labels and the domain, with the values that the field is observed to have."""

    @abstractmethod
    def solver(self, replicate: Index) -> Solver:
        """Return the solver of what is known of one replicate, in the units of the labels."""

    @abstractmethod
    def at(self, draw: int) -> dict[Index, FieldDraw]:
        """Return each replicate at a draw."""

    def _data_of(self, values: Array) -> Observations:
        """Return the data with one replicate's values, which are in working order."""
        data = self.embedding.moved
        return replace(data, ordered=data.ordered.copy(data=values))


class _VecchiaReplay(Replay):
    @cached_property
    def _evaluate(self) -> Callable[[int], list[Array]]:
        return self.function([self.rv, *self.rv.owner.inputs[2:4]])

    @cached_property
    def embedding(self) -> Embedding:
        layout = self.rv.owner.op.layout
        if not self.is_observed:
            return layout.embedding
        seen = layout.embedding.outward(layout.seen)  # which has the gaps of a pm.Data
        return layout.embedding.with_values(np.where(seen, self._evaluate(0)[0], np.nan))

    def solver(self, replicate: Index) -> Solver:
        solver = self.rv.owner.op.layout.solver
        if self.is_observed and not np.array_equal(
            self.embedding.data.seen, solver.observations.seen
        ):
            solver = replace(solver, observations=self.embedding.data)
        return solver

    def at(self, draw: int) -> dict[Index, FieldDraw]:
        values, mean, theta = map(np.array, self._evaluate(draw))
        values, mean = self.embedding.inward(values), self.embedding.inward(mean)
        blank = self.embedding.blank
        known_mean = mean if blank is None else np.where(blank, np.nan, mean)
        return {(): FieldDraw(theta, values - mean, known_mean, float(theta[TAU2]))}


class _KalmanReplay(Replay):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.layout: Layout = self.rv.owner.op.layout
        if self.layout.solver.observations.lagrangian and not self.layout.embedding.lagrangian:
            raise ValueError(
                f"{self.name!r} is from build_model with drift=, so it lies in a Lagrangian frame, "
                "not on the map. Use ps.fit, or give SPDEAdvectionDiffusion the data and drift=."
            )
        outputs = [self._cells(with_imputed=True), *self._at_data(), *self.rv.owner.inputs[2:]]
        self._evaluate = self.function(outputs)
        self._first_cells = self._evaluate(0)[0]

    def _cells(self, with_imputed: bool) -> TensorVariable:
        """Return the value on all the cells, with NaN in imputed ones that are not stored."""
        variable = self._variable
        gaps, value = gaps_of(variable), self.model.rvs_to_values[variable]
        if gaps is None:
            op = variable.owner.op
            return to_cells(value, op.embedding) if isinstance(op, SeenRV) else variable
        if with_imputed and gaps.free in self._stored:
            return gaps.cells(value, gaps.free)
        if with_imputed and self.model[self.name] in self._stored:
            return self.model[self.name]
        return gaps.cells(value, np.nan)

    def _at_data(self) -> list[TensorVariable]:
        """Return the mean and ``tau2`` at the data's places, which need not be the cells."""
        inputs, view = Inputs.of(self.rv), view_of(self.model[self.name])
        is_in_frame = self.layout.embedding.lagrangian is not None
        if view and len(view.inputs) > 2:
            rest, tau2 = view.inputs[2:4]
            return [rest + (inputs.mean if is_in_frame else inputs.mean[..., 0]), tau2]
        return [self._variable.owner.inputs[2] if is_in_frame else inputs.mean, inputs.tau2]

    @cached_property
    def embedding(self) -> Embedding:
        embedding = self.layout.embedding
        if embedding.lagrangian or not (self.is_observed or embedding.is_by_position):
            return embedding
        (cells,) = self.function([self._cells(with_imputed=False)])(0)
        return embedding.with_values(embedding.outward(cells))

    def solver(self, replicate: Index) -> Solver:
        embedding, solver = self.embedding, self.layout.solver
        values = embedding.crop(embedding.values)[replicate]
        data = self._data_of(values if self.is_observed else np.zeros(values.shape))
        basis = replace(solver.basis, spacing=self._spacing)
        solver = replace(solver, observations=data, domain=embedding.domain, other_basis=basis)
        if not isinstance(solver, SpectralSolver):
            return solver
        known = ~np.isnan(self._first_cells[replicate])
        return replace(solver, known=known) if _knows_more(known, data) else solver

    @cached_property
    def _spacing(self) -> tuple[float, float]:
        """That of the basis, in the unit of the labels."""
        domain = self.embedding.domain
        dy, dx = np.multiply(domain.shape, domain.spacing) / self.layout.basis.shape
        return float(dy), float(dx)

    def at(self, draw: int) -> dict[Index, FieldDraw]:
        embedding, layout = self.embedding, self.layout
        cells, means, tau2s, *inputs = self._evaluate(draw)
        batch, stretch = embedding.batch, np.divide(self._spacing, layout.basis.spacing)
        powers = np.array([_DIMENSIONS.get(name, (0, 0)) for name in layout.solver.names])
        each = {}
        for index, values in replicates(Inputs(*inputs), batch, len(layout.shape)):
            has_same_cells = math.isclose(*stretch, rel_tol=1e-6)
            modes = ModalDynamics(layout, values, embedding.moved, has_same_cells)
            theta = values.theta * stretch[1] ** powers[:, 0] / modes.paces.mean() ** powers[:, 1]
            mean = embedding.crop(replicate_of(means, batch, index, embedding.rank))
            if embedding.blank is not None:
                mean = np.where(embedding.blank[index], np.nan, mean)
            tau2 = float(replicate_of(tau2s, batch, index, 0))
            each[index] = FieldDraw(theta, cells[index] - values.mean, mean, tau2, modes)
        return each


def _knows_more(known: Mask, data: Observations) -> bool:
    """Say whether a variable has values in cells where its data has none."""
    return not data.on_grid or bool(known.sum() > data.seen.sum())
