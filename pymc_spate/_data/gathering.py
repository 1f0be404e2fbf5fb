"""Rows gathered into a (time, station) array, for the plots and summaries that need frames."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from .._core.jit import Array, Indices
from .aliases import Times
from .observations import Observations

_MOST_PLACES = 2500
_MOST_FRAMES = 2000


@dataclass(frozen=True, eq=False)
class Gathering:
    """Rows by their frame and their place. Too many places are merged into squares."""

    data: Observations

    @cached_property
    def _frames(self) -> tuple[Indices, Times]:
        """Each row's frame, and the frames' times."""
        data = self.data
        clock = self.data.clock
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
        data = self.data
        place = self.data.site
        if data.n_sites > _MOST_PLACES:
            side = max(np.ptp(data.x), np.ptp(data.y)) / (math.sqrt(_MOST_PLACES) - 1)
            place = pd.factorize(data.x // side + 1j * (data.y // side))[0]
        return place, np.unique(place, return_index=True)[1]

    def totals(self, values: Array) -> tuple[Array, Array]:
        """Return the sum and the count of the values that are not NaN, shape (time, station)."""
        frame, times = self._frames
        place, first = self._places
        seen = ~np.isnan(values)
        slots = (frame * len(first) + place)[seen]
        shape = (len(times), len(first))
        sums = np.bincount(slots, values[seen], math.prod(shape))
        counts = np.bincount(slots, minlength=math.prod(shape))
        return sums.reshape(shape).astype(float), counts.reshape(shape).astype(float)

    def label(self, values: Array) -> xr.DataArray:
        """Label an array of shape (time, station)."""
        source = self.data.source
        labels = self.data.labels
        first = self._places[1]
        time = self.data.time_axis(self._frames[1])
        time.attrs["axis"] = "T"
        coords = {labels.time: time}
        for name in (labels.x, labels.y):
            coords[name] = xr.Variable("station", source[name].values[first], source[name].attrs)
        return xr.DataArray(values, coords, (labels.time, "station"), source.name, source.attrs)

    def means(self, values: Array | None = None) -> xr.DataArray:
        """Return the mean of the rows' values, or of others, in each frame and place."""
        sums, counts = self.totals(self.data.values if values is None else values)
        return self.label(sums / np.where(counts > 0, counts, np.nan))
