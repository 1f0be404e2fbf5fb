"""What a term must say."""

from abc import ABC, abstractmethod
from typing import Protocol, Self

import numpy as np

from ..._core.jit import Array, Indices
from ..._core.velocity.resampling import filled
from ..._data.formulas import Variables
from ..._data.observations import Observations
from ..._data.times.clock import Times
from ..._solvers import Solver
from ..parameters import Parameter, Values
from ..predictors import Predictors


class Term(ABC):
    """A term of the linear predictor."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Its parameters, with their units, priors and start values."""

    @property
    def effects(self) -> tuple[Parameter, ...]:
        """Its latent coefficients, which are reported beside the parameters."""
        return ()

    def implied(self, fixed: Values) -> dict[str, float]:
        """Return neutral values for the parameters that cannot affect the model."""
        return {}

    def derived(self, draws: Values, solver: Solver) -> dict[str, tuple[Array, str]]:
        """Return quantities that are easier to judge than the draws, with their units."""
        return {}


class Design(Protocol):
    """A design matrix, whose rows are laid out in the shape of some data."""

    def dot(self, coefficients: Array) -> Array:
        """Multiply by some coefficients, which may be a PyTensor variable."""

    def transpose_dot(self, values: Array) -> Array | float:
        """Multiply values, one for each row, by the transpose."""

    def take(self, rows: Indices) -> Self:
        """Return some rows, by their flat positions, laid out as those positions are."""


class LinearTerm(Term):
    """A design matrix times the coefficients that are called ``name``."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of the coefficients."""

    @abstractmethod
    def design(
        self, predictors: Predictors, values: Variables, times: Times, shape: tuple[int, ...]
    ) -> Design:
        """Return the design where the variables have some values, at times along the first axis."""

    def at_data(self, design: Design, data: Observations) -> Design:
        """Check the design at data on the map, and move it into any Lagrangian frame."""
        if data.lagrangian is None:
            return design
        rows = np.arange(data.seen.size, dtype=float).reshape(data.seen.shape)
        return design.take(data.lagrangian.inward(rows, data.times, nearest=True).astype(np.int64))

    def on_cells(self, design: Design, solver: Solver) -> Design:
        """Put the design at the data on a solver's cells.

        Any row will do in a missing cell. It takes that of the nearest seen one, so that its
        imputed value follows its neighbours when the coefficients move.
        """
        seen = solver.observations.seen
        rows = solver.embed(np.where(seen, np.arange(seen.size).reshape(seen.shape), np.nan))
        if solver.missing.any():
            rows = filled(rows)
        return design.take(np.nan_to_num(rows, nan=int(seen.argmax())).astype(np.int64))

    def draw(self, p: Values, design: Design, rng: np.random.Generator) -> Array:
        """Return the term in a prediction."""
        return design.dot(p[self.name])
