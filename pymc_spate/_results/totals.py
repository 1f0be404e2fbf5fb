"""The expected value, summed over an area for each time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from .._core.jit import Array, Indices
from .._data import units
from .._data.aliases import Times
from .._model.specification import Specification
from .areas import Areas
from .groups import data_name


@dataclass(frozen=True, eq=False)
class Summation:
    """The sum of one draw over some areas, for each time."""

    areas: Areas

    @cached_property
    def _distinct(self) -> tuple[Times, Indices]:
        return np.unique(self.areas.times, return_inverse=True)

    @property
    def times(self) -> Times:
        """Those of the sums."""
        return self._distinct[0] if self.areas.places.paired else self.areas.times

    def __call__(self, values: Array) -> Array:
        """Return the sums, shape (time,)."""
        weights = self.areas.weights
        parts = np.where(weights > 0, values, 0.0) * weights
        if (gaps := np.isnan(parts)).any():
            raise ValueError(
                f"Nothing can be predicted in {self.areas.name(gaps)}, where a covariate is "
                "missing. Pass covariates= with values there, or give it an area of zero."
            )
        if self.areas.places.paired:
            return np.bincount(self._distinct[1], parts).astype(float)
        return parts.reshape(len(parts), -1).sum(axis=1)

    def label(self, totals: Array, spec: Specification, whole: tuple[int, ...]) -> xr.DataArray:
        """Label sums of shape (draw, time), of draws that have the shape ``whole``."""
        data = spec.observations
        time, area = data.labels.time, self.areas.unit
        covered = xr.Variable(time, self(np.ones(whole)), {"units": area} if area else {})
        unit = _product(data.value_unit, area)
        if spec.observed.predictors.offset is not None:
            unit = ""  # a value is then for one unit of effort, which is unknown
        coords = {time: data.time_axis(self.times), "area": covered}
        name = f"total_{data_name(data.source)}"
        attrs = {"units": unit} if unit else {}
        return xr.DataArray(totals, coords, ("draw", time), name, attrs)


def _product(value: str, area: str) -> str:
    """Return the unit of a value times an area."""
    if not (value and area):
        return value
    if value.endswith(f"/{area}"):
        return units.written(value.removesuffix(f"/{area}"))
    return f"{value} · {area}"
