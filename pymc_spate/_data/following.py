"""Frames as they are seen from a `Current`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.currents.current import Current
from .._core.currents.resampling import Surface, cells_of
from .._core.jit import Array

if TYPE_CHECKING:
    from .observations import Observations

_FOREVER = 1e9  # steps: the time between two runs, after which the field has forgotten all


@dataclass(frozen=True, eq=False)
class Following:
    """A ``current``, and the ``data`` on the map. Its last frame that has values is the anchor."""

    current: Current
    data: Observations

    def ages(self, times: Any) -> Array:
        """Return how many steps some labels are before the anchor."""
        data = self.data
        return data.steps[data.seen.any(axis=(1, 2))][-1] - data.clock.steps(times)

    def paths(self, move: Callable[[Array, float], Array]) -> Array:
        """Return where a move takes the cells at each of the data's times; shape (T, 2, ny nx)."""
        cells, ages = cells_of(self.data.values.shape[1:]), self.ages(self.data.times)
        return np.array([move(cells, lag) for lag in self.current.lags(ages)])

    @cached_property
    def overhang(self) -> Array:
        """By how many cells ``(y, x)`` the map grows, at most, in the current's frame."""
        extents = np.ptp(self.paths(self.current.to_frame), axis=2).max(axis=0)
        return np.maximum(extents + 1 - self.data.values.shape[1:], 0)

    def inward(self, values: Array, times: Any = None) -> Array:
        """Move frames at the data's times, or some of them, from the map into the current's frame.

        Whatever they hold where the data is not seen is left out, since it may be a fill value.
        """
        times, cells = self.data.times if times is None else times, cells_of(values.shape[1:])
        moved = np.where(self.data.seen[np.searchsorted(self.data.times, times)], values, np.nan)
        for frame, lag in zip(moved, self.current.lags(self.ages(times)), strict=True):
            if lag:
                frame.flat = Surface(frame).at(self.current.to_map(cells, lag))
        return moved

    def moved(self, values: Array) -> Observations:
        """Return the data with the values that it has in the current's frame."""
        return replace(self.data, ordered=self.data.ordered.copy(data=values), following=self)

    def lengths(self, steps: Array, first: Any) -> Array:
        """Return the times between steps that count from a label, as the field feels them."""
        ages = self.ages(np.array([first])) - steps
        anchors = ages - self.current.lags(ages)
        return np.where(np.abs(np.diff(anchors)) > 0.5, _FOREVER, np.diff(steps).round(12))
