"""A sampled field of a user's own model that lies on the plane."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.jit import Array
from ..._core.spectrum import TAU2
from ..._core.vecchia.divergence import divergence
from ..._core.vecchia.table import NAMES, NU
from ..._data.embedding import Embedding
from ..._data.padding import DomainWarning
from ..._pymc.replay import Index
from ..._pymc.vecchia import PointLayout
from ..._solvers import VecchiaSolver
from .sampled import Sampled


class OwnPoints(Sampled):
    """As `OwnField`. A draw's inputs are its mean, in working order, and the values of `NAMES`."""

    batch: Index = ()

    def __init__(self, idata: Any, name: str, model: Any) -> None:
        super().__init__(idata, name, model)
        layout: PointLayout = self.rv.owner.op.layout
        self._evaluate = self.function([self.rv, *self.rv.owner.inputs[2:4]])
        seen = ~np.isnan(first := self._evaluate((0, 0))[0])
        seen &= self.embedding.outward(layout.seen)  # the gaps of a pm.Data
        data = self.embedding.data.with_values(lambda _: np.where(seen, first, np.nan))
        self.solver = VecchiaSolver(data, self.embedding.domain, NAMES, layout.neighbourhood)

    @property
    def embedding(self) -> Embedding:
        return self.rv.owner.op.layout.embedding

    def members(self, draw: Index) -> Iterator[tuple[Index, Any, Array]]:
        """Yield the one replicate's index, its inputs and its residuals from the mean."""
        values, mean, theta = self._evaluate(draw)
        values, mean = (self.embedding.inward(np.array(own)) for own in (values, mean))
        yield (), (mean, np.array(theta)), values - mean

    def around(self, draw: Index, index: Index, inputs: Any) -> tuple[Array, float]:
        """Return the mean on the data's places, and ``tau2``."""
        (mean, theta), blank = inputs, self.embedding.blank
        return mean if blank is None else np.where(blank, np.nan, mean), float(theta[TAU2])

    def parameters(self, draws: list[Index]) -> tuple[Array, float]:
        """Return the values of `NAMES`, shape (draw, 13), and a typical ``nu``."""
        thetas = np.array([np.array(self._evaluate(draw)[2]) for draw in draws])
        return thetas, float(np.median(thetas[:, NU]))

    def shortfalls(self, theta: Array, nu: float) -> Iterator[DomainWarning]:
        """Yield a warning if the neighbours are too few for some parameters."""
        return self.solver.too_few(divergence(self.solver.likelihood, theta))
