"""Random effects: coefficients that are independent normals, with one unknown variance."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.jit import Array, Indices
from ..._data.formulas import Variables
from ..._data.observations import Observations
from ..._data.times.clock import Times
from ..parameters import Parameter, Scales, Values
from ..predictors import Predictors
from ..priors import Prior
from .base import Design, LinearTerm


def _sd_prior(scales: Scales) -> Prior:
    return Prior("half_normal", b=scales.spread, lower=0.0, scale=scales.spread, relative=True)


def _sd_start(scales: Scales) -> float:
    return math.sqrt(scales.variance) / 2


@dataclass(frozen=True, eq=False)
class RandomEffects(LinearTerm):
    """The term ``Z b``, with ``b ~ Normal(0, sd^2 I)``. A subclass gives the design ``Z``.

    Only ``sd`` is a parameter. The effects ``b`` are latent variables, one for each of ``levels``.
    """

    group: str
    levels: list[str]

    @property
    def name(self) -> str:
        return f"effect_{self.group}"

    @property
    def sd(self) -> str:
        """The name of the effects' standard deviation."""
        return f"sd_{self.group}"

    @property
    def dim(self) -> str:
        """The name of the effects' axis."""
        return f"{self.group}_level"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter(self.sd, "$value", _sd_prior, _sd_start, degree=1),)

    @cached_property
    def effects(self) -> tuple[Parameter, ...]:
        prior = Prior("normal", 0.0, math.inf)  # which stands for the one that ``sd`` gives
        return tuple(
            Parameter(self.name, "$value", prior, 0.0, True, 1, self.dim, level)
            for level in self.levels
        )

    @abstractmethod
    def design(
        self, predictors: Predictors, values: Variables, times: Times, shape: tuple[int, ...]
    ) -> Design:
        """As `LinearTerm.design`."""


@dataclass(frozen=True, eq=False)
class Indicators:
    """A design matrix with a single 1 in each row, in the column ``codes``, of ``size`` columns.

    A code is -1 where the group is missing, and runs on past the columns for a new level.
    """

    codes: Indices
    size: int

    def dot(self, coefficients: Array) -> Array:
        """As `Design.dot`."""
        return coefficients[self._known]

    @cached_property
    def _known(self) -> Indices:
        return np.clip(self.codes, 0, self.size - 1)

    def transpose_dot(self, values: Array) -> Array:
        """As `Design.transpose_dot`."""
        return np.bincount(self._known.ravel(), values.ravel(), self.size).astype(float)

    def take(self, rows: Indices) -> "Indicators":
        """As `Design.take`."""
        return Indicators(self.codes.ravel()[rows], self.size)


class RandomIntercepts(RandomEffects):
    """The term ``(1 | group)``: an effect for each level of a group."""

    def design(
        self, predictors: Predictors, values: Variables, times: Times, shape: tuple[int, ...]
    ) -> Indicators:
        assert predictors.formula is not None
        members = predictors.formula.members(predictors.inputs(values, times, shape), shape)
        return Indicators(members[self.group].codes.astype(int).reshape(shape), len(self.levels))

    def at_data(self, design: Design, data: Observations) -> Design:
        assert isinstance(design, Indicators)
        is_new = (design.codes >= design.size) & data.on_map.seen
        if is_new.any():
            raise ValueError(
                f"data has a level of (1 | {self.group}) that the fit never saw, "
                f"{data.on_map.name_first(is_new)}, so its effect is unknown. Fit again with those "
                "values (refit=True in rolling_origin), or leave them out."
            )
        return super().at_data(design, data)

    def draw(self, p: Values, design: Design, rng: np.random.Generator) -> Array:
        """A new level draws its effect from the prior, and a missing one gives NaN."""
        assert isinstance(design, Indicators)
        n_new = max(int(design.codes.max()) + 1 - design.size, 0)
        new = p[self.sd] * rng.standard_normal(n_new)
        return np.concatenate([p[self.name], new, [np.nan]])[design.codes]
