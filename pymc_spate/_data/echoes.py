"""Convert radar values to amounts of rain with exact zeros, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._core.jit import Array
from .packing import NO_ECHO, equals, without_dust
from .units import decibel_relation

_LEAST_RATE = 0.09  # mm/h, or 6.3 dBZ: a weaker echo is not rain
_JUST_UNDER = 0.9  # the floor, as a share of the least wet amount
_TIED = 0.05  # if a larger share of the values equals the least, that value means no echo

Relation = tuple[float, float] | None  # as from `decibel_relation`


def _linear(values: float | Array | xr.DataArray, relation: Relation) -> Any:
    """Convert decibels to mm/h. The result has the type of ``values``."""
    if relation is None:
        return values
    a, b = relation
    return (10 ** (np.minimum(values, 1000.0) / 10) / a) ** (1 / b)


def as_rates(array: xr.DataArray) -> xr.DataArray:
    """Return decibels in mm/h, with zero for the attribute ``dry``, and anything else as it is."""
    relation = decibel_relation(array)
    if relation is None:
        return array
    rates = _linear(array, relation)
    is_dry = (rates <= _LEAST_RATE) | (array <= array.attrs.get("dry", -np.inf))
    return rates.where(~is_dry, 0.0).assign_attrs(array.attrs, units="mm/h")


def _floor_of(amounts: Array, in_decibels: bool) -> float:
    """Return the amount at or under which a cell is dry.

    Radar products are cut off at a least amount, so the floor is just under that.
    """
    dry = _LEAST_RATE if in_decibels else 0.0
    least = amounts.min()
    if in_decibels and (amounts == least).mean() > _TIED:  # the product's value for no echo
        dry = max(dry, least)
    wet = amounts[amounts > dry]
    return float(max(dry, _JUST_UNDER * wet.min()) if 0 < wet.size < amounts.size else dry)


@dataclass(frozen=True)
class Echoes:
    """How some frames' values become amounts. At or under the ``floor``, a value is ``dry``."""

    floor: float
    dry: float
    relation: Relation

    @classmethod
    def of(cls, frames: xr.DataArray, threshold: float | None) -> "Echoes":
        """Find the floor and the dry value of frames. Any threshold is in the frames' unit."""
        relation = decibel_relation(frames)
        values = frames.values[np.isfinite(frames.values)]
        amounts = without_dust(_linear(values, relation))
        if threshold is None and amounts.min() < 0:
            raise ValueError(
                f"frames has negative values, down to {values.min():g}. If it is reflectivity, set "
                "its attribute units='dBZ'. Mask any fill values, or give threshold=."
            )
        if threshold is None:
            floor = _floor_of(amounts, bool(relation))
        else:
            floor = _linear(threshold, relation)
        is_dry = (amounts <= floor) | equals(amounts, floor)
        levels, counts = np.unique(values[is_dry], return_counts=True)
        usual = NO_ECHO if relation else min(floor, 0.0)
        dry = levels[counts.argmax()] if is_dry.any() else usual
        return cls(float(floor), float(dry), relation)

    def to_amounts(self, values: Array) -> Array:
        """Return what the Tobit family takes, with the floor as its threshold."""
        amounts = _linear(values, self.relation)
        return np.where((values == self.dry) | (amounts < self.floor), self.floor, amounts)

    def from_amounts(self, amounts: Array) -> Array:
        """Undo `to_amounts`, in place."""
        is_dry = amounts <= self.floor
        if self.relation is not None:
            amounts[:] = 10 * np.log10(self.relation[0] * amounts ** self.relation[1])
        amounts[is_dry] = self.dry
        return amounts
