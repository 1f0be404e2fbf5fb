"""A grid's frames in the Lagrangian frame of reference, which moves with a velocity field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.jit import Array, Mask
from .._core.velocity.field import VelocityField
from .._core.velocity.resampling import Surface, cells_of, filled
from .times.clock import Clock, Times

_FOREVER = 1e9  # steps: the time between two runs, after which the field has forgotten all


@dataclass(frozen=True, eq=False)
class LagrangianFrame:
    """The frame for data that is ``seen`` on the map at the times of a ``clock``.

    It coincides with the map at its *anchor*, which is the last time that has values.
    """

    velocity_field: VelocityField
    clock: Clock
    seen: Mask

    def ages(self, times: Times) -> Array:
        """Return how many steps some times are before the anchor."""
        anchor = self.clock.steps(self.clock.times)[self.seen.any(axis=(1, 2))][-1]
        return anchor - self.clock.steps(times)

    def paths(self, move: Callable[[Array, float], Array]) -> Array:
        """Return where a move takes the cells at each of the data's times; shape (T, 2, ny nx)."""
        cells, ages = cells_of(self.seen.shape[1:]), self.ages(self.clock.times)
        return np.array([move(cells, lag) for lag in self.velocity_field.lags(ages)])

    @cached_property
    def overhang(self) -> Array:
        """By how many cells ``(y, x)`` the map grows, at most, in this frame."""
        extents = np.ptp(self.paths(self.velocity_field.to_frame), axis=2).max(axis=0)
        return np.maximum(extents + 1 - self.seen.shape[1:], 0)

    def inward(self, values: Array, times: Times | None = None, nearest: bool = False) -> Array:
        """Move frames at the data's times, or some of them, from the map into this frame.

        They are interpolated by a cubic spline, or take the ``nearest`` value. Whatever they hold
        where the data is not seen is left out, since it may be a fill value.
        """
        times, cells = self.clock.times if times is None else times, cells_of(values.shape[1:])
        moved = np.where(self.seen[np.searchsorted(self.clock.times, times)], values, np.nan)
        for frame, lag in zip(moved, self.velocity_field.lags(self.ages(times)), strict=True):
            if lag:
                origins = self.velocity_field.to_map(cells, lag)
                frame.flat = _nearest(frame, origins) if nearest else Surface(frame).at(origins)
        return moved

    def lengths(self, steps: Array, first: Times) -> Array:
        """Return the times between steps that count from a label, as the field feels them."""
        ages = self.ages(np.array([first])) - steps
        anchors = ages - self.velocity_field.lags(ages)
        return np.where(np.abs(np.diff(anchors)) > 0.5, _FOREVER, np.diff(steps).round(12))


def _nearest(frame: Array, positions: Array) -> Array:
    """Return the value of the nearest cell that has one, for positions of shape (2, n)."""
    row, column = np.rint(positions).astype(int).clip(0, np.array(frame.shape)[:, None] - 1)
    return filled(frame[None])[0, row, column]
