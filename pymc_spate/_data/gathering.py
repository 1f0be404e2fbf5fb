"""Rows gathered into a (time, station) array, for the plots and summaries that need frames."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._core.jit import Array, Indices
from .observations import Observations

_MOST_PLACES, _MOST_FRAMES = 2500, 2000


@dataclass(frozen=True, eq=False)
class Gathering:
    """Rows by their frame and their place. Too many places are merged into squares."""

    data: Observations

    @cached_property
    def _frames(self) -> tuple[Indices, Any]:
        """Each row's frame, and the frames' times."""
        data, clock = self.data, self.data.clock
        stride = max(math.ceil(data.steps[-1] / _MOST_FRAMES), 1)
        frames = clock.frames if stride == 1 else np.rint(clock.frames / stride) * stride
        steps, frame = np.unique(frames, return_inverse=True)
        if len(steps) == len(clock.times) and np.abs(steps - data.steps).max() < 0.2:
            return data.frame, clock.times
        since = steps * clock.step
        if clock.times.dtype.kind not in "iuf":
            since = np.rint(since * 1e6).astype("m8[us]")
            since = since.astype(object) if clock.times.dtype.kind == "O" else since
        return frame[data.frame], clock.times[0] + since

    @cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """Each row's place, and a row at each."""
        data, place = self.data, self.data.site
        if data.n_sites > _MOST_PLACES:
            side = max(np.ptp(data.x), np.ptp(data.y)) / (math.sqrt(_MOST_PLACES) - 1)
            place = pd.factorize(data.x // side + 1j * (data.y // side))[0]
        return place, np.unique(place, return_index=True)[1]

    def totals(self, values: Array) -> tuple[Array, Array]:
        """Return the sum and the count of the values that are not NaN, shape (time, station)."""
        (frame, times), (place, first), seen = self._frames, self._places, ~np.isnan(values)
        slots, shape = (frame * len(first) + place)[seen], (len(times), len(first))
        sums, counts = (np.bincount(slots, x, math.prod(shape)) for x in (values[seen], None))
        return sums.reshape(shape).astype(float), counts.reshape(shape).astype(float)

    def label(self, values: Array) -> xr.DataArray:
        """Label an array of shape (time, station)."""
        source, labels, first = self.data.source, self.data.labels, self._places[1]
        coords: dict[str, Any] = {labels.time: self.data.time_axis(self._frames[1])}
        coords[labels.time].attrs["axis"] = "T"
        coords |= {
            n: ("station", source[n].values[first], source[n].attrs) for n in (labels.x, labels.y)
        }
        return xr.DataArray(values, coords, (labels.time, "station"), source.name, source.attrs)

    def means(self, values: Array | None = None) -> xr.DataArray:
        """Return the mean of the rows' values, or of others, in each frame and place."""
        sums, counts = self.totals(self.data.values if values is None else values)
        return self.label(sums / np.where(counts > 0, counts, np.nan))
