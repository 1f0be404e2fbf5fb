"""A sampled field of a user's own model, with labels, as predictions and checks need it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..._core.basis import default_spacing
from ..._core.jit import Array
from ..._core.spectrum import MU_X, MU_Y, RHO0, RHO1, SIGMA2, ZETA
from ..._data.domain import grid_domain
from ..._data.embedding import Embedding, read, unlabelled
from ..._data.observations import observe
from ..._data.padding import DomainWarning, coarse_basis, short_padding
from ..._pymc.building import is_ordered
from ..._pymc.layout import Inputs
from ..._pymc.process import matern_arguments
from ..._pymc.replay import Index, Posterior, Replay, member
from ..._solvers import Spectral, spectral_support
from ..fit import Fit
from .on_plane import OwnPoints
from .sampled import Sampled


class OwnField(Replay, Sampled):
    """A field and its posterior. One that was read by position gets what labels the model has."""

    @cached_property
    def embedding(self) -> Embedding:
        if self.layout.embedding is not None:
            return self.layout.embedding
        values, lengths = self.cells((0, 0)), self.lengths(next(self.members((0, 0)))[1])
        times = np.cumsum([0, *lengths]) if (lengths != 1).any() else np.arange(len(lengths) + 1)
        if self.layout.stations is not None:
            return self._at_stations(values, times)
        spacing = self.layout.basis.spacing
        is_default = spacing == default_spacing(values.shape)
        source, data = read(unlabelled(values, None if is_default else spacing, times))
        with suppress(TypeError, ValueError):
            labelled, first = read(self._with_labels(values))
            if first.on_grid and is_ordered(first.source):
                source, data = labelled, first
        return Embedding(source, data, grid_domain(data), 0)

    def _with_labels(self, values: Array) -> xr.DataArray:
        if (observed := getattr(self.model[self.name].tag, "labelled", None)) is not None:
            return observed.copy(data=values)
        dims, known = self.model.named_vars_to_dims.get(self.name), self.model.coords
        coords = {dim: list(known[dim]) for dim in dims or () if known.get(dim)}
        return xr.DataArray(values, coords, dims)

    def _at_stations(self, values: Array, times: Any) -> Embedding:
        assert self.layout.stations is not None
        domain, x, y = self.layout.stations
        names = ("x", "y") if domain.projection is None else ("lon", "lat")
        dims = (*(f"replicate_{i}" for i in range(len(self.batch))), "time", "station")
        coords = {"time": times, "station": np.arange(len(x))}
        source = xr.DataArray(values, coords, dims).assign_coords(
            {name: ("station", axis) for name, axis in zip(names, (x, y), strict=True)}
        )
        first = observe(source[(0,) * len(self.batch)], domain.projection)
        return Embedding(source, first, domain, 0)

    @cached_property
    def solver(self) -> Spectral:
        """The data's places, with the field's basis in the unit of their labels."""
        data, domain, basis = self.embedding.moved, self.embedding.domain, self.layout.basis
        dy, dx = (np.multiply(domain.shape, domain.spacing) / basis.shape).tolist()
        stretched = replace(basis, spacing=(dy, dx))
        return spectral_support(data, domain, None, 1.0, self.layout.init, (), stretched)

    def lengths(self, inputs: Inputs) -> Array:
        """Return the length of each step between the data's times, in the model's unit."""
        return inputs.dt[self.layout.rows[1:] - 1]

    def paces(self, inputs: Inputs) -> Array:
        """Return the model's time for one step of the labels, between each two of their times."""
        steps = self.embedding.data.steps
        return self.lengths(inputs) / self.between(steps) if len(steps) > 1 else inputs.dt[:1]

    def between(self, steps: Array) -> Array:
        """Return the labels' time between some steps. It is endless between a flow's runs."""
        return self.embedding.moved.lengths(steps) if self.layout.has_flow else np.diff(steps)

    @cached_property
    def _beside(self) -> Any:
        """The mean and ``tau2`` on the data's places, where those are not the variable's cells."""
        mean, tau2 = self.rv.owner.inputs[2:4]
        if self.view and len(self.view.inputs) > 2:
            rest, tau2 = self.view.inputs[2:4]
            level = mean if self.layout.has_flow else mean[..., 0]
            return self.function([level + rest, tau2])
        if self.layout.has_flow:
            return self.function([self._variable.owner.inputs[2], tau2])
        return None

    def around(self, draw: Index, index: Index, inputs: Inputs) -> tuple[Array, float]:
        """Return a replicate's mean on the data's places, in working order, and its ``tau2``."""
        embedding, (mean, tau2) = self.embedding, inputs[:2]
        if self._beside is not None:
            mean, tau2 = self._beside(draw)
            mean = member(mean, self.batch, index, embedding.rank)
            tau2 = member(tau2, self.batch, index, 0)
        mean = embedding.crop(mean)
        if embedding.blank is not None:
            mean = np.where(embedding.blank[index], np.nan, mean)
        return mean, float(tau2)

    def parameters(self, draws: list[Index]) -> tuple[Array, float] | None:
        """Return the SPDE's parameters, shape (draw * replicate, 8), and a typical ``nu``.

        They are in the units of the labels, with the drift averaged over time, and ``sigma2`` is
        one. A `SpectralField` has none.
        """
        if self._arguments is None:
            return None
        each = [
            self.parameters_at(draw, index, inputs)
            for draw in draws
            for index, inputs, _ in self.members(draw)
        ]
        thetas, nus = zip(*each, strict=True)
        return np.array(thetas), float(np.median(nus))

    @cached_property
    def _arguments(self) -> Any:
        """What evaluates the six parameters and ``nu`` at a draw, if the field is the SPDE's."""
        arguments = matern_arguments(Inputs(*self.rv.owner.inputs[2:]).rate)
        return None if arguments is None else self.function(arguments)

    def parameters_at(self, draw: Index, index: Index, inputs: Inputs) -> tuple[Array, float]:
        """Return one row of `parameters`, and its ``nu``."""
        (six, nu), basis = self._arguments(draw), self.solver.basis
        drift = np.linalg.lstsq(basis.waves[:2].T, inputs.rotation.mean(axis=0))[0]
        theta, pace = np.append(member(six, self.batch, index, 1), drift), self.paces(inputs).mean()
        theta[[ZETA, MU_X, MU_Y]] *= pace
        theta[[RHO0, RHO1]] *= basis.spacing[1] / self.layout.basis.spacing[1] * np.sqrt([1, pace])
        theta[SIGMA2] = 1.0
        return theta, float(member(nu, self.batch, index, 0))

    def shortfalls(self, theta: Array, nu: float) -> Iterator[DomainWarning]:
        """Yield a warning for padding or a basis that is too small for some parameters."""
        embedding, basis = self.embedding, self.solver.basis
        if embedding.padding != 0:
            yield from short_padding(theta, nu, embedding.data, embedding.domain)
        yield from coarse_basis(theta, nu, basis, embedding.data.length_unit)


def sampled(idata: Any, name: str, model: Any) -> OwnField | OwnPoints:
    """Return a model's field of some name, with its posterior."""
    return (OwnPoints if Posterior(idata, name, model).on_plane else OwnField)(idata, name, model)


def own_field(fit: Any, name: str | None, model: Any) -> OwnField | OwnPoints | None:
    """Return the field that a check or a plot is given; None if it is given a `Fit` instead."""
    if name is None and model is None and not hasattr(fit, "posterior"):
        return None
    if isinstance(fit, Fit):
        raise ValueError("name and model are for a model of your own. Drop them for a Fit.")
    if name is None:
        raise TypeError(
            "fit must be the result of fit() or load(). With the result of pm.sample, also pass "
            "the field's name=."
        )
    return sampled(fit, name, model)
