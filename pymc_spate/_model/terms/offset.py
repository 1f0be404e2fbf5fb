"""A known term, such as the logarithm of the effort."""

from dataclasses import dataclass

import numpy as np

from ..._core.jit import Array, Indices
from ..._data.formulas import Variables
from ..._data.observations import Observations
from ..._data.times.clock import Times
from ..._solvers import Solver
from ..parameters import Parameter
from ..predictors import Predictors
from ..priors import Prior
from .base import Design, LinearTerm


@dataclass(frozen=True, eq=False)
class Column:
    """A design matrix of one column."""

    values: Array

    def dot(self, coefficients: Array) -> Array:
        """As `Design.dot`."""
        return coefficients * self.values

    def transpose_dot(self, values: Array) -> float:
        """As `Design.transpose_dot`."""
        return float(np.vdot(values, self.values))

    def take(self, rows: Indices) -> "Column":
        """As `Design.take`."""
        return Column(self.values.ravel()[rows])


@dataclass(frozen=True)
class Offset(LinearTerm):
    """A ``variable`` times 1. That coefficient is a parameter, to follow the working unit."""

    variable: str

    @property
    def name(self) -> str:
        return "beta_offset"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter(self.name, "ratio", Prior("fixed", 1.0), 1.0, signed=True, degree=1),)

    def design(
        self, predictors: Predictors, values: Variables, times: Times, shape: tuple[int, ...]
    ) -> Column:
        return Column(np.asarray(values[self.variable], dtype=float))

    def at_data(self, design: Design, data: Observations) -> Design:
        """Interpolate it into a Lagrangian frame, as the data is."""
        if data.lagrangian is None:
            return design
        return Column(data.lagrangian.inward(design.dot(np.ones(())), data.times))

    def on_cells(self, design: Design, solver: Solver) -> Design:
        values = np.where(solver.observations.seen, design.dot(np.ones(())), 0.0)
        return Column(np.nan_to_num(solver.embed(values)))
