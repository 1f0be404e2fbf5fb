"""The places of a prediction, with their labels."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._core import limits, memory
from .._data.times.clock import Times
from .._solvers import Locations, Solver

_WORKING_COPIES = 4  # of the field at the wanted times, while a draw is made


@dataclass(frozen=True, eq=False)
class LabelledLocations:
    """Positions in the data's coordinates.

    ``x`` and ``y`` broadcast to the result's space dimensions. They are None for the data's own.
    Places that are ``paired`` each have one of the times, and not all of them.
    """

    solver: Solver
    x: xr.DataArray | None = None
    y: xr.DataArray | None = None
    table: pd.DataFrame | None = None  # with a row for each place, and any covariates there
    paired: bool = False
    summed: bool = False  # whether they are the cells of a total

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The space dimensions, in working order."""
        if self.x is None or self.y is None:
            return self.solver.observations.labels.space
        return (self.y + self.x).dims

    @property
    def places(self) -> tuple[int, ...]:
        """Their lengths."""
        if self.x is None or self.y is None:
            return self.solver.observations.values.shape[-len(self.dims) :]
        return tuple({**self.y.sizes, **self.x.sizes}.values())

    def shape(self, times: Times) -> tuple[int, ...]:
        """Return the shape of one prediction."""
        return self.places if self.paired else (len(times), *self.places)

    def check_size(self, times: Times, held: int, advice: str) -> None:
        """Refuse a prediction that is too large, with so many draws ``held`` at once."""
        shape, state = self.shape(times), len(np.unique(times)) * self.solver.state_size
        limits.check_values(
            "One draw of the prediction", shape, "Ask for fewer times or places at once."
        )
        needed = 8.0 * held * math.prod(shape) + 8.0 * _WORKING_COPIES * state
        memory.require(needed, f"A prediction of shape {(held, *shape)}", advice)

    def at(self, times: Times) -> Locations:
        """Return the places at some times, for the solver to draw at."""
        solver = self.solver
        if self.x is None or self.y is None:
            positions = solver.positions
        else:
            y, x = xr.broadcast(self.y, self.x)
            positions = solver.locate(x.values.ravel(), y.values.ravel())
        steps = solver.observations.clock.steps(times)
        return solver.locations(steps, self.places, positions, self.paired)

    def label(self, draws: ArrayLike, times: Times) -> xr.DataArray:
        """Label an array of shape (draw, time, *places), or (draw, row) if paired."""
        data = self.solver.observations
        if self.x is None or self.y is None:
            return data.label(draws, times)
        labels, time = data.labels, data.time_axis(times)
        coords: dict[Hashable, object] = {
            labels.time: ("row", times, time.attrs) if self.paired else time
        }
        for name, axis in ((labels.x, self.x), (labels.y, self.y)):
            coords[name] = (axis.dims, axis.values, data.source[name].attrs)
        if self.table is not None:
            coords[self.dims[0]] = self.table.index.to_flat_index().to_numpy()
        dims = self.dims if self.paired else (labels.time, *self.dims)
        return xr.DataArray(draws, coords, ("draw", *dims))

    def interpolated(self, what: str, array: xr.DataArray, nearest: bool = False) -> xr.DataArray:
        """Interpolate along whichever of x and y an array has: linearly, or the ``nearest``."""
        labels, projection = self.solver.observations.labels, self.solver.domain.projection
        indexers = {}
        for dim, wanted in ((labels.x, self.x), (labels.y, self.y)):
            if dim not in array.dims or wanted is None:
                continue
            known, values = array[dim].values.astype(float), wanted.values
            if dim == labels.x and projection is not None:
                known, values = projection.offset(known), projection.offset(values)
            margin = 0.501 * np.ptp(known) / max(len(known) - 1, 1)
            if values.min() < known.min() - margin or values.max() > known.max() + margin:
                raise ValueError(f"{what} does not cover the places along {dim!r}.")
            array = array.assign_coords({dim: known}).sortby(dim)
            if len(known) == 1:
                array = array.isel({dim: 0}, drop=True)
            else:
                indexers[dim] = xr.DataArray(
                    values.clip(known.min(), known.max()), dims=wanted.dims
                )
        if nearest:
            return array.sel(indexers, method="nearest")
        return array.interp(indexers) if indexers else array
