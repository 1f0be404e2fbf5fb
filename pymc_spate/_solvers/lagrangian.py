"""Sites on the map, for a field that lives in the frame of a current."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from .._core.jit import Array, Indices
from .._core.velocity.resampling import cells_of, spline_at, spline_gain, traced
from .._data.lagrangian import LagrangianFrame
from .base import Locations, Offsets
from .spectral import Grid, KalmanLocations


class LagrangianSolver(Grid):
    """A grid whose frames have been moved into the frame of a current."""

    @property
    def approximation(self) -> dict[str, float]:
        assert self.observations.lagrangian is not None
        whole = float(self.observations.steps[-1]) + 1
        return {"run_length": min(self.observations.lagrangian.velocity_field.span, whole)}

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"is_moved": True}

    def sites(
        self, steps: Array, shape: tuple[int, ...], offsets: Offsets, paired: bool
    ) -> Locations:
        return LagrangianLocations(self, steps, shape, offsets, paired)


@dataclass(frozen=True, eq=False)
class LagrangianLocations(KalmanLocations):
    """The field is read by a cubic spline. Each draw of a forecast has a flow of its own."""

    @property
    def _following(self) -> LagrangianFrame:
        assert self.solver.observations.lagrangian is not None
        return self.solver.observations.lagrangian

    @cached_property
    def _lags(self) -> Array:
        """Those of the distinct times, which ascend."""
        first = self._following.ages(self.solver.observations.clock.times[:1])
        return self._following.velocity_field.lags(first - np.unique(self.steps))

    @cached_property
    def _cells(self) -> Array:
        if self.offsets is None:
            return cells_of(self.shape)
        return np.array(self.offsets[::-1]) / np.array(self.solver.domain.spacing)[:, None]

    @cached_property
    def _gains(self) -> Array:
        basis = self.solver.basis
        radians = basis.waves[1::-1] * np.array(basis.spacing)[:, None]
        return spline_gain(radians).prod(axis=0)[basis.mode_of]

    def _sites_at(self, which: int) -> Array:
        """Return those of one of the distinct times."""
        return self._cells.compress(self._which == which, axis=1) if self.paired else self._cells

    @cached_property
    def _which(self) -> Indices:
        return np.unique(self.steps, return_inverse=True)[1]

    @cached_property
    def _past(self) -> list[Array]:
        """Where the sites are in the current's frame, at each distinct time up to the last data."""
        to_frame = self._following.velocity_field.to_frame
        return [to_frame(self._sites_at(i), lag) for i, lag in enumerate(self._lags) if lag >= 0]

    def _ahead(self, flow: Array) -> Iterator[Array]:
        """Yield the same for the later times. In a steady flow, each path goes on from the last."""
        ends, done = self._cells, 0.0
        for i, lag in [*enumerate(self._lags)][len(self._past) :]:
            if self.paired:
                ends, done = self._sites_at(i), 0.0
            ends, done = traced(flow, ends, lag - done), lag
            yield ends - lag * self._following.velocity_field.mean[:, None]

    def evaluate(self, coefs: Array, rng: np.random.Generator | None = None) -> Array:
        wanted, which = np.unique(self.merged[2]), self._which
        velocity_field, values = self._following.velocity_field, np.empty(self.whole)
        flow = velocity_field.velocity if rng is None else velocity_field.draw(rng)
        shape = -1 if self.paired else self.shape
        for i, positions in enumerate(chain(self._past, self._ahead(flow))):
            weights = self.solver.basis.synthesise(coefs[wanted[i], None] / self._gains)[0]
            values[which == i] = spline_at(weights, positions).reshape(shape)
        return values
