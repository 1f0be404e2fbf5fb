"""Evaluate a field of a user's own model at the draws of its posterior."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pymc.model.core import Model, modelcontext
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from .._core.gaps import impute
from .._core.jit import Array
from .._core.likelihood import (
    KalmanGaussian,
    LowRankLikelihood,
    SpectralGaussian,
    SpectralLikelihood,
)
from .._core.spectrum import SPDE
from .._versions import groups_of
from .layout import RANKS, Inputs, Layout, interpret
from .variable import FieldRV
from .vecchia import VecchiaRV
from .views import SeenRV, gaps_of, own_cells, view_of

Index = tuple[int, ...]


def likelihood_of(layout: Layout, seen: Any = None) -> SpectralLikelihood | LowRankLikelihood:
    """Return the Gaussian likelihood of a variable. Its dynamics come from the graph."""
    spde = SPDE(layout.basis, np.ones(1), layout.rows, 1.0, layout.init)
    if layout.functions is None:
        return SpectralLikelihood(spde, np.ones(len(layout.rows), dtype=bool))
    return LowRankLikelihood.of(spde, layout.functions, seen)


def member(array: Any, batch: Index, index: Index, rank: int) -> Array:
    """Return one replicate's share of an array whose last ``rank`` axes are not replicates."""
    shape = np.shape(array)
    return np.array(np.broadcast_to(array, batch + shape[len(shape) - rank :])[index], order="C")


def members(inputs: Inputs, batch: Index, rank: int) -> Iterator[tuple[Index, Inputs]]:
    """Yield the index and the numerical inputs of each field in a batch."""
    for index in np.ndindex(batch):
        pairs = zip(inputs, (rank, *RANKS), strict=True)
        yield index, Inputs(*(member(x, batch, index, core) for x, core in pairs))


def dynamics_of(layout: Layout, inputs: Inputs) -> Array:
    """Return the dynamics of numerical inputs."""
    return layout.dynamics(inputs, lambda op, *arrays: op.implementation()(*arrays))


def _find(model: Any, name: str) -> tuple[Any, Any] | None:
    """Return the field that a name stands for, and the variable that holds its values."""
    variable = model.named_vars.get(f"{name}_observed", model.named_vars.get(name))
    if variable is None or variable.owner is None:
        return None
    if view := view_of(variable):
        variable = view.inputs[1]
    if variable.owner is None:
        return None
    is_split = gaps_of(variable) or isinstance(variable.owner.op, SeenRV)
    field = variable.owner.inputs[0] if is_split else variable
    return (field, variable) if isinstance(field.owner.op, FieldRV | VecchiaRV) else None


class Posterior:
    """A field of a model, and the posterior to evaluate it at.

    ``rv`` is the field on all its cells, and ``view`` its `View` if it has one.
    """

    def __init__(self, idata: Any, name: str, model: Any) -> None:
        if model is None and Model.get_context(error_if_none=False) is None:
            raise TypeError(
                "There is no enclosing model. Pass model=, or call this in `with model:`."
            )
        self.model = model = modelcontext(model)
        if isinstance(name, str) and model.name_for(name) in model.named_vars:
            name = model.name_for(name)
        if not isinstance(name, str) or (found := _find(model, name)) is None:
            hidden = ("_observed", "_unobserved", "_padded")
            fields = [n for n in model.named_vars if _find(model, n) and not n.endswith(hidden)]
            raise ValueError(f"name must be that of a field in the model, {fields}, not {name!r}.")
        groups = groups_of(idata) if hasattr(idata, "groups") else {}
        if "posterior" not in groups:
            raise TypeError("idata must be what pm.sample returned, with its posterior.")
        self.name, self.posterior, (self.rv, self._variable) = name, groups["posterior"], found
        self.view, self.is_observed = view_of(model[name]), self._variable in model.observed_RVs
        self.sample_shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"])
        self._known = [v for v in model.free_RVs + model.deterministics if v.name in self.posterior]

    @property
    def on_plane(self) -> bool:
        """Whether the field has no basis."""
        return isinstance(self.rv.owner.op, VecchiaRV)

    def function(self, outputs: Sequence[Any]) -> Any:
        """Return a function from a draw's (chain, draw) to the values of some expressions."""
        model, known, lock = self.model, self._known, threading.Lock()
        used = set(ancestors(outputs, blockers=known + model.basic_RVs))
        if absent := [v.name for v in model.free_RVs if v in used and v not in known]:
            raise ValueError(
                f"idata lacks {absent}, which {self.name!r} needs. Keep them in var_names."
            )
        sources = [v for v in known if v in used]
        arguments = [v.type() for v in sources]
        swap = dict(zip(sources, arguments, strict=True))
        swap |= {v: model.rvs_to_values[v] for v in model.observed_RVs if v in used}
        function = interpret(arguments, clone_replace([v.copy() for v in outputs], swap))
        arrays = [self.posterior[v.name].transpose("chain", "draw", ...).values for v in sources]

        def at(draw: Index) -> list[Array]:
            with lock:
                return function(*(array[draw] for array in arrays))

        return at


class Replay(Posterior):
    """A field that has a basis."""

    def __init__(self, idata: Any, name: str, model: Any) -> None:
        super().__init__(idata, name, model)
        if self.on_plane:
            raise ValueError(
                f"name must be a field with a basis, but {self.name!r} is on the plane. Use "
                "ps.predict, or build it with n_modes."
            )
        self.layout: Layout = self.rv.owner.op.layout
        if self.layout.is_moved:
            raise ValueError(
                f"{self.name!r} is from build_model with drift=, so it lies in the flow's frame, "
                "not on the map. Use ps.fit, or give SPDEAdvectionDiffusion the data and drift=."
            )
        self._evaluate = self.function([self._cells(self._variable), *self.rv.owner.inputs[2:]])
        first = self.cells((0, 0))
        self.rank = len(self.layout.shape)
        self.batch: Index = first.shape[: -self.rank]
        self.likelihoods: dict[Index, SpectralLikelihood | LowRankLikelihood] = {}
        self._preconditioners: dict[bytes, impute.Preconditioner | None] = {}
        for index, inputs, residuals in self.members((0, 0)):
            missing = np.isnan(residuals)
            self.likelihoods[index] = likelihood_of(self.layout, ~missing)
            is_new = missing.any() and missing.tobytes() not in self._preconditioners
            if is_new and isinstance(gaussian := self.gaussian(index, inputs), SpectralGaussian):
                self._preconditioners[missing.tobytes()] = impute.choose(gaussian, missing)

    def _cells(self, variable: Any) -> Any:
        """Return the value on all the cells, with NaN in those that were imputed and not kept."""
        gaps, value = gaps_of(variable), self.model.rvs_to_values[variable]
        if gaps is None:
            op = variable.owner.op
            return own_cells(value, op.embedding) if isinstance(op, SeenRV) else variable
        if gaps.free in self._known:
            return gaps.cells(value, gaps.free)
        whole = self.model[self.name]
        return whole if whole in self._known else gaps.cells(value, np.nan)

    def cells(self, draw: Index) -> Array:
        """Return the variable on all its cells, with NaN in those that are not known."""
        return self._evaluate(draw)[0]

    def members(self, draw: Index) -> Iterator[tuple[Index, Inputs, Array]]:
        """Yield each replicate's index, inputs and residuals from the mean: NaN where unseen."""
        cells, *params = self._evaluate(draw)
        for index, inputs in members(Inputs(*params), self.batch, self.rank):
            yield index, inputs, cells[index] - inputs.mean

    def gaussian(self, index: Index, inputs: Inputs) -> KalmanGaussian:
        """Return the distribution of a replicate's residuals."""
        dynamics, static = dynamics_of(self.layout, inputs), self.layout.static(inputs)
        return self.likelihoods[index].at(dynamics, float(inputs.tau2), static)

    def completed(
        self, index: Index, inputs: Inputs, residuals: Array, rng: np.random.Generator
    ) -> Array:
        """Draw a grid's unseen residuals, exactly. Those at stations are not needed."""
        missing = np.isnan(residuals)
        residuals = np.where(missing, 0.0, residuals)
        if self.layout.functions is not None or not missing.any():
            return residuals
        gaussian = self.gaussian(index, inputs)
        assert isinstance(gaussian, SpectralGaussian)
        preconditioner = self._preconditioners[missing.tobytes()]
        return impute.redraw(gaussian, residuals, missing, rng, preconditioner)[0]
