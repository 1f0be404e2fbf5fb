"""The places of a prediction, with their covariates and their labels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core import limits, memory
from .._core.jit import Array, Mask
from .._data.covariates import at_data, at_times, is_missing, is_text, select
from .._data.notices import warn
from .._data.observations import name_first
from .._data.screening import check_codes
from .._data.screening.codes import gap_codes
from .._model.shifts import ShiftedSites, reads_of
from .._model.specification import Specification
from .._solvers import Locations, Solver, Spectral
from .new_data import check_covariates, overlaid

_WORKING_COPIES = 4  # of the field at the wanted times, while a draw is made


def warn_of_gaps(words: str) -> None:
    """Say that a prediction cannot fill some gaps."""
    warn(
        f"{words} of the data's gaps, so the prediction is NaN there. Pass covariates= with values "
        "there.",
        UserWarning,
    )


@dataclass(frozen=True, eq=False)
class LabelledLocations:
    """Positions, in the data's coordinates and from the domain's first cell, with their labels.

    ``x`` and ``y`` broadcast to the result's space dimensions. They are None for the data's own.
    Places that are ``paired`` each have one of the times, and not all of them.
    """

    solver: Solver
    x: xr.DataArray | None = None
    y: xr.DataArray | None = None
    table: pd.DataFrame | None = None
    paired: bool = False
    summed: bool = False  # whether they are the cells of a total
    # By covariate: its range over all the data, and over a hurdle's positive values.
    ranges: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    @property
    def dims(self) -> tuple[Any, ...]:
        """The space dimensions, in working order."""
        if self.x is None or self.y is None:
            return self.solver.observations.labels.space
        return (self.y + self.x).dims

    @property
    def _shape(self) -> tuple[int, ...]:
        if self.x is None or self.y is None:
            return self.solver.observations.values.shape[-len(self.dims) :]
        return tuple({**self.y.sizes, **self.x.sizes}.values())

    def check_size(self, times: NDArray[Any], held: int, advice: str) -> None:
        """Refuse a prediction that is too large, with so many draws ``held`` at once."""
        solver, shape = self.solver, self._shape if self.paired else (len(times), *self._shape)
        frames = len(np.unique(times)) * solver.size if isinstance(solver, Spectral) else 0
        limits.check_values(
            "One draw of the prediction", shape, "Ask for fewer times or places at once."
        )
        needed = 8.0 * held * math.prod(shape) + 8.0 * _WORKING_COPIES * frames
        memory.require(needed, f"A prediction of shape {(held, *shape)}", advice)

    def bare(self, times: NDArray[Any]) -> Locations:
        """Return the places at some times, with no covariates."""
        solver, offsets = self.solver, self.solver.offsets
        if self.x is not None and self.y is not None:
            y, x = xr.broadcast(self.y, self.x)
            offsets = solver.locate(x.values.ravel(), y.values.ravel())
        steps = solver.observations.clock.steps(times)
        return solver.sites(steps, self._shape, offsets, self.paired)

    def sites(self, spec: Specification, given: Any, times: NDArray[Any]) -> Locations:
        """Return the places at some times, with the fitted covariates or the ``given`` ones."""
        data, sites, own = spec.observations.on_map, self.bare(times), self.x is None
        if spec.is_spatial and not np.isin(times, data.seen_times).all():
            raise ValueError(
                "The fit is to a single time, which says nothing of any other. Predict at that "
                "time, or fit two times or more."
            )
        new = check_covariates(spec, given, data, not own)
        covariates, terms = overlaid(spec.covariates, new, data.labels.time), spec.terms
        # Where the data is never seen, such as on land, a covariate need not exist.
        known = data.seen if data.labels.rows else data.seen.any(axis=0)
        needed = np.broadcast_to(known if own else self.table is not None, sites.whole)
        future = ~np.isin(sites.steps, data.steps) if own else np.ones(len(times), bool)
        asked = needed & future.reshape(-1, *[1] * (needed.ndim - 1))

        def where(cells: Mask) -> str:
            labelled = self.label(cells[None], times)[0]
            return name_first(labelled.values, labelled)

        def read(name: str) -> NDArray[Any]:
            values, called = self._read(spec, name, covariates[name], times), terms.called(name)
            if ((lost := is_missing(values)) & asked).any():
                raise ValueError(
                    f"{called} is missing at some of the times or places asked for: "
                    f"{where(lost & asked)}. Fill it in, or pass covariates= with values there."
                )
            is_new = name in new and name in terms.measured(covariates)
            if is_new and gap_codes(np.where(needed, values, np.nan) if own else values):
                check_codes(new[name], called, repeats=True)
            if gaps := int((lost & needed).sum()):
                warn_of_gaps(f"{called} is missing in {gaps}")
            return values

        values = {name: read(name) for name in terms.of_mean(covariates)}
        for name, (whole, fitted) in self.ranges.items():
            values[name] = values[name] - values[name].clip(*whole) + values[name].clip(*fitted)
        counts: Any = None
        if terms.trials is not None:
            try:
                terms.check_trials(counts := np.array(read(terms.trials), float), where)
            except ValueError as error:
                counts = str(error)
        strict = asked if own else np.ones(sites.whole, bool)
        design = terms.design(values, times, asked, strict, where)
        lost = reduce(np.logical_or, map(is_missing, values.values()), ~needed)
        if gaps := int((np.isnan(design).any(axis=0) & ~lost).sum()):
            warn_of_gaps(f"The formula has a new level, or no value, in {gaps}")
        reads = reads_of(terms, values, times, sites.whole)
        shifts = [(shift, reads[shift.name]) for shift in spec.shifts]
        return ShiftedSites.of(replace(sites, design=design, counts=counts), shifts, spec.slots)

    def label(self, draws: Any, times: NDArray[Any]) -> xr.DataArray:
        """Label an array of shape (draw, time, *shape), or (draw, row) if paired."""
        data = self.solver.observations
        if self.x is None or self.y is None:
            return data.label(draws, times)
        labels = data.labels
        time = data.time_axis(times)
        coords: dict[Any, Any] = {labels.time: ("row", times, time.attrs) if self.paired else time}
        for name, axis in ((labels.x, self.x), (labels.y, self.y)):
            coords[name] = (axis.dims, axis.values, data.source[name].attrs)
        if self.table is not None:
            coords[self.dims[0]] = self.table.index.to_flat_index().to_numpy()
        dims = self.dims if self.paired else (labels.time, *self.dims)
        return xr.DataArray(draws, coords, ("draw", *dims))

    def _read(
        self, spec: Specification, name: str, covariate: xr.DataArray, times: NDArray[Any]
    ) -> NDArray[Any]:
        """Return a covariate here, shape (time, *shape), or (row,) if paired."""
        data, called = self.solver.observations, spec.terms.called(name)
        if self.x is None or self.y is None:
            return at_data({name: covariate}, data, times)[name]
        labels = data.labels
        sizes = dict(zip(self.dims, self._shape, strict=True))
        sizes, dim = sizes if self.paired else {labels.time: len(times)} | sizes, self.dims[0]
        if name in (labels.x, labels.y):
            if spec.is_coordinate(name):
                return (self.x if name == labels.x else self.y).variable.set_dims(sizes).values
        elif self.table is not None and name in self.table:
            column = self.table[name].to_numpy(dtype=object if is_text(covariate) else float)
            return np.broadcast_to(column, tuple(sizes.values()))
        if labels.station in covariate.dims:
            table = "rows" if self.paired or self.summed else "points"
            zero = ", with zero for one unit of effort" * (name == spec.terms.offset)
            raise ValueError(
                f"{called} is known only at the {labels.station}s. Add a column {name!r} to "
                f"{table}{zero}, or pass covariates= with a map of "
                f"it over {labels.y} and {labels.x}."
            )
        if covariate.sizes.get("point", sizes.get("point")) != sizes.get("point"):
            raise ValueError(f"{called} must have one entry for each point.")
        covariate = select(name, covariate, {labels.time: np.unique(times)})
        covariate = self.interpolated(
            called, covariate, name in spec.terms.levelled(spec.covariates)
        )
        along = dim if self.paired else None
        return at_times(name, covariate, labels.time, times, along).set_dims(sizes).values

    def interpolated(
        self, what: str, covariate: xr.DataArray, nearest: bool = False
    ) -> xr.DataArray:
        """Interpolate along whichever of x and y a covariate has: linearly, or the ``nearest``."""
        labels = self.solver.observations.labels
        projection = self.solver.domain.projection
        where = {}
        for dim, wanted in ((labels.x, self.x), (labels.y, self.y)):
            if dim not in covariate.dims or wanted is None:
                continue
            known, values = covariate[dim].values.astype(float), wanted.values
            if dim == labels.x and projection is not None:
                known, values = projection.offset(known), projection.offset(values)
            margin = 0.501 * np.ptp(known) / max(len(known) - 1, 1)
            if values.min() < known.min() - margin or values.max() > known.max() + margin:
                raise ValueError(f"{what} does not cover the places along {dim!r}.")
            covariate = covariate.assign_coords({dim: known}).sortby(dim)
            if len(known) == 1:
                covariate = covariate.isel({dim: 0}, drop=True)
            else:
                where[dim] = xr.DataArray(values.clip(known.min(), known.max()), dims=wanted.dims)
        if nearest:
            return covariate.sel(where, method="nearest")
        return covariate.interp(where) if where else covariate
