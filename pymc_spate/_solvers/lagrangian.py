"""Locations on the map, for a field that lies in a Lagrangian frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from .._core.jit import Array, Indices
from .._core.velocity.resampling import cells_of, spline_at, spline_gain, traced
from .._data.lagrangian import LagrangianFrame
from .kalman import KalmanLocations


@dataclass(frozen=True, eq=False)
class LagrangianLocations(KalmanLocations):
    """The field is read by a cubic spline. Each draw of a forecast draws its velocity field too."""

    @property
    def _frame(self) -> LagrangianFrame:
        assert self.solver.observations.lagrangian is not None
        return self.solver.observations.lagrangian

    @cached_property
    def _lags(self) -> Array:
        """The steps until its anchor of each distinct time, in ascending order of time."""
        first = self._frame.ages(self.solver.observations.clock.times[:1])
        return self._frame.velocity_field.lags(first - np.unique(self.steps))

    @cached_property
    def _time_of(self) -> Indices:
        """Which of the distinct times each of the steps is."""
        return np.unique(self.steps, return_inverse=True)[1]

    @cached_property
    def _cells(self) -> Array:
        """The places on the map in cells, shape (2, n), with y first."""
        if self.positions is None:
            return cells_of(self.places)
        return np.array(self.positions[::-1]) / np.array(self.solver.domain.spacing)[:, None]

    def _cells_at(self, time: int) -> Array:
        """Return the places of one of the distinct times."""
        return self._cells.compress(self._time_of == time, axis=1) if self.paired else self._cells

    @cached_property
    def _gains(self) -> Array:
        basis = self.solver.basis
        radians = basis.waves[1::-1] * np.array(basis.spacing)[:, None]
        return spline_gain(radians).prod(axis=0)[basis.mode_of]

    @cached_property
    def _past(self) -> list[Array]:
        """Where the places are in the frame, at each distinct time up to the last data."""
        to_frame = self._frame.velocity_field.to_frame
        return [to_frame(self._cells_at(i), lag) for i, lag in enumerate(self._lags) if lag >= 0]

    def _ahead(self, velocity: Array) -> Iterator[Array]:
        """Yield the same for later times. The velocity is steady, so each path goes on."""
        ends, done = self._cells, 0.0
        for time in range(len(self._past), len(self._lags)):
            lag = self._lags[time]
            if self.paired:
                ends, done = self._cells_at(time), 0.0
            ends, done = traced(velocity, ends, lag - done), lag
            yield ends - lag * self._frame.velocity_field.mean[:, None]

    def _evaluate(self, coefs: Array, rng: np.random.Generator) -> Array:
        wanted, values = np.unique(self._wanted), np.empty(self.shape)
        velocity = self._frame.velocity_field.draw(rng)
        shape = -1 if self.paired else self.places
        for time, positions in enumerate(chain(self._past, self._ahead(velocity))):
            weights = self.solver.basis.synthesise(coefs[wanted[time], None] / self._gains)[0]
            values[self._time_of == time] = spline_at(weights, positions).reshape(shape)
        return values
