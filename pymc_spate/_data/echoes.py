"""Radar's values as amounts of rain with exact zeros, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._core.jit import Array
from .packing import equals, without_dust
from .units import unit_of

# ``a`` and ``b`` in ``10 log10(a R ** b)``, for R in mm/h. Those of dBZ are Marshall and Palmer's.
_DECIBELS = {"dbz": (200.0, 1.6), "dbr": (1.0, 1.0)}
_LEAST_RATE = 0.1  # mm/h: a weaker echo is not rain
_NO_ECHO = -32.0  # decibels
_JUST_UNDER = 0.9


def _relation(array: xr.DataArray) -> tuple[float, float] | None:
    return _DECIBELS.get((unit_of(array) or "").lower())


def with_finite_floor(frames: Any) -> Any:
    """Replace the minus infinity that is no rain in decibels."""
    if isinstance(frames, xr.DataArray) and _relation(frames):
        return frames.where(frames != -np.inf, _NO_ECHO)
    return frames


def as_rates(array: xr.DataArray) -> xr.DataArray:
    """Return decibels in mm/h, and anything else as it is."""
    if (relation := _relation(array)) is None:
        return array
    rates = (10 ** (array / 10) / relation[0]) ** (1 / relation[1])
    return rates.where(~(rates < _LEAST_RATE * (1 - 1e-6)), 0.0).assign_attrs(units="mm/h")


@dataclass(frozen=True)
class Echoes:
    """How some frames' values become amounts. At or under the ``floor``, a value is ``dry``."""

    floor: float
    dry: float
    relation: tuple[float, float] | None

    @classmethod
    def of(cls, frames: xr.DataArray, threshold: float | None) -> "Echoes":
        """Read frames, with the user's threshold in their unit.

        Products are cut off at some least amount, so by default the floor lies just under that.
        """
        relation, values = _relation(frames), frames.values[np.isfinite(frames.values)]
        if relation is None and threshold is None and (without_dust(values) < 0).any():
            raise ValueError(
                f"frames has negative values, down to {values.min():g}. If it is reflectivity, set "
                "its attribute units='dBZ'. Mask any fill values, or give threshold=."
            )
        own = cls(0.0, 0.0, relation)
        amounts = without_dust(own._linear(values))
        if threshold is not None:
            floor = float(own._linear(np.array(threshold)))
        elif relation is not None:
            floor = _JUST_UNDER * _LEAST_RATE
        else:
            floor = (
                _JUST_UNDER * amounts[amounts > 0].min()
                if 0 == amounts.min() < amounts.max()
                else 0.0
            )
        dry, counts = np.unique(
            values[(amounts <= floor) | equals(amounts, floor)], return_counts=True
        )
        usual = _NO_ECHO if relation else min(floor, 0.0)
        return cls(floor, float(dry[counts.argmax()]) if len(dry) else usual, relation)

    def _linear(self, values: Array) -> Array:
        if self.relation is None:
            return values
        return (10 ** (np.minimum(values, 1000.0) / 10) / self.relation[0]) ** (
            1 / self.relation[1]
        )

    def to_amounts(self, values: Array) -> Array:
        """Return what the Tobit family takes, with the floor as its threshold."""
        return np.maximum(self._linear(values), self.floor)

    def from_amounts(self, amounts: Array) -> Array:
        """Undo `to_amounts`, in place."""
        is_dry = amounts <= self.floor
        if self.relation is not None:
            amounts[:] = 10 * np.log10(self.relation[0] * amounts ** self.relation[1])
        amounts[is_dry] = self.dry
        return amounts
