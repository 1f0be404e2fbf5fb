"""Sites on the map, for a field that lives in the frame of a current."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.currents.resampling import cells_of, spline_at, spline_gain, traced
from ..._core.jit import Array, Indices
from ..._data.following import Following
from .base import Offsets, Sites
from .spectral import Grid, SpectralSites


class FollowingGrid(Grid):
    """A grid whose frames have been moved into the frame of a current."""

    @property
    def approximation(self) -> dict[str, float]:
        assert self.observations.following is not None
        whole = float(self.observations.steps[-1]) + 1
        return {"run_length": min(self.observations.following.current.span, whole)}

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"is_moved": True}

    def sites(self, steps: Array, shape: tuple[int, ...], offsets: Offsets, paired: bool) -> Sites:
        return FollowingSites(self, steps, shape, offsets, paired)


@dataclass(frozen=True, eq=False)
class FollowingSites(SpectralSites):
    """The field is read by a cubic spline. Each draw of a forecast has a flow of its own."""

    @property
    def _following(self) -> Following:
        assert self.support.observations.following is not None
        return self.support.observations.following

    @cached_property
    def _lags(self) -> Array:
        """Those of the distinct times, which ascend."""
        first = self._following.ages(self.support.observations.clock.times[:1])
        return self._following.current.lags(first - np.unique(self.steps))

    @cached_property
    def _cells(self) -> Array:
        if self.offsets is None:
            return cells_of(self.shape)
        return np.array(self.offsets[::-1]) / np.array(self.support.domain.spacing)[:, None]

    @cached_property
    def _gains(self) -> Array:
        basis = self.support.basis
        radians = basis.waves[1::-1] * np.array(basis.spacing)[:, None]
        return spline_gain(radians).prod(axis=0)[basis.mode_of]

    def _positions(self, which: Indices, flow: Array) -> Iterator[Array]:
        """Yield where each distinct time's sites are in the current's frame."""
        current, ends, done = self._following.current, self._cells, 0.0
        for i, lag in enumerate(self._lags):
            if self.paired:
                ends, done = np.ascontiguousarray(self._cells[:, which == i]), 0.0
            if lag >= 0:
                yield current.to_frame(ends, lag)
            else:  # the flow is steady, so each path back goes on from the last
                ends, done = traced(flow, ends, lag - done), lag
                yield ends - lag * current.mean[:, None]

    def evaluate(self, coefs: Array, rng: np.random.Generator | None = None) -> Array:
        wanted, which = np.unique(self.merged[2], return_inverse=True)
        current, values = self._following.current, np.empty(self.whole)
        flow = current.velocity if rng is None else current.draw(rng)
        weights = self.support.basis.synthesise(coefs[wanted] / self._gains)
        for i, positions in enumerate(self._positions(which, flow)):
            values[which == i] = spline_at(weights[i], positions).reshape(
                -1 if self.paired else self.shape
            )
        return values
