"""The places of a prediction, with their covariates and their labels."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core import limits, memory
from .._core.jit import Array
from .._data.covariates import Covariates, at_times, design, select
from .._data.screening import mention_codes
from .._data.screening.codes import gap_codes
from .._model.specification import Specification
from .._model.supports import Sites, Spectral, Support
from .new_data import check_covariates, overlaid

_WORKING_COPIES = 4  # of the field at the wanted times, while a draw is made


@dataclass(frozen=True, eq=False)
class Places:
    """Positions, in the data's coordinates and from the domain's first cell, with their labels.

    ``x`` and ``y`` broadcast to the result's space dimensions. They are None for the data's own.
    Places that are ``paired`` each have one of the times, and not all of them.
    """

    support: Support
    x: xr.DataArray | None = None
    y: xr.DataArray | None = None
    table: pd.DataFrame | None = None
    paired: bool = False

    @property
    def dims(self) -> tuple[Any, ...]:
        """The space dimensions, in working order."""
        if self.x is None or self.y is None:
            return self.support.observations.labels.space
        return (self.y + self.x).dims

    @property
    def _shape(self) -> tuple[int, ...]:
        if self.x is None or self.y is None:
            return self.support.observations.values.shape[-len(self.dims) :]
        return tuple({**self.y.sizes, **self.x.sizes}.values())

    def check_size(self, times: NDArray[Any], held: int, advice: str) -> None:
        """Refuse a prediction that is too large, with so many draws ``held`` at once."""
        support, shape = self.support, self._shape if self.paired else (len(times), *self._shape)
        frames = len(np.unique(times)) * support.size if isinstance(support, Spectral) else 0
        limits.check_values(
            "One draw of the prediction", shape, "Ask for fewer times or places at once."
        )
        needed = 8.0 * held * math.prod(shape) + 8.0 * _WORKING_COPIES * frames
        memory.require(needed, f"A prediction of shape {(held, *shape)}", advice)

    def bare(self, times: NDArray[Any]) -> Sites:
        """Return the places at some times, with no covariates."""
        support, offsets = self.support, self.support.offsets
        if self.x is not None and self.y is not None:
            y, x = xr.broadcast(self.y, self.x)
            offsets = support.locate(x.values.ravel(), y.values.ravel())
        return support.sites(
            support.observations.clock.steps(times), self._shape, offsets, self.paired
        )

    def sites(self, spec: Specification, given: Any, times: NDArray[Any]) -> Sites:
        """Return the places at some times, with the fitted covariates or the ``given`` ones."""
        data, sites, own = spec.observations.unmoved, self.bare(times), self.x is None
        new = check_covariates(spec, given, data, not own)
        stack = self._design(spec, overlaid(spec.covariates, new, data.labels.time), times)
        # Where the data is never seen, such as on land, a covariate need not exist.
        known = data.seen if data.labels.rows else data.seen.any(axis=0)
        needed = known if own else self.table is not None
        future = ~np.isin(sites.steps, data.steps) if own else np.ones(len(times), bool)
        for name, covariate in zip(spec.covariates, stack, strict=True):
            if (~np.isfinite(covariate) & needed)[future].any():
                raise ValueError(
                    f"covariates[{name!r}] is missing at some of the times or places asked for. "
                    "Pass covariates= with values there."
                )
            if name in new and gap_codes(np.where(needed, covariate, np.nan) if own else covariate):
                mention_codes(new[name], f"covariates[{name!r}]")
            if gaps := int((~np.isfinite(covariate) & needed).sum()):
                warnings.warn(
                    f"covariates[{name!r}] is missing in {gaps} of the data's gaps, so the "
                    "prediction is NaN there. Pass covariates= with values there.",
                    stacklevel=3,
                )
        return replace(sites, design=stack)

    def label(self, draws: Any, times: NDArray[Any]) -> xr.DataArray:
        """Label an array of shape (draw, time, *shape), or (draw, row) if paired."""
        data = self.support.observations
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

    def _design(self, spec: Specification, covariates: Covariates, times: NDArray[Any]) -> Array:
        """Return the covariates here, shape (p, time, *shape)."""
        data = self.support.observations
        if self.x is None or self.y is None:
            return design(covariates, data, times)
        labels = data.labels
        sizes = dict(zip(self.dims, self._shape, strict=True))
        sizes, dim = sizes if self.paired else {labels.time: len(times)} | sizes, self.dims[0]
        stack = np.empty((len(covariates), *sizes.values()))
        for row, (name, covariate) in zip(stack, covariates.items(), strict=True):
            if name in (labels.x, labels.y):
                if spec.is_coordinate(name):
                    covariate = self.x if name == labels.x else self.y
                    row[...] = covariate.variable.set_dims(sizes).values
                    continue
            elif self.table is not None and name in self.table:
                row[...] = self.table[name].to_numpy(dtype=float)
                continue
            if labels.station in covariate.dims:
                raise ValueError(
                    f"covariates[{name!r}] is known only at the {labels.station}s. Add a column "
                    f"{name!r} to {'rows' if self.paired else 'points'}, or pass covariates= with "
                    f"a map of it over {labels.y} and {labels.x}."
                )
            if covariate.sizes.get("point", sizes.get("point")) != sizes.get("point"):
                raise ValueError(f"covariates[{name!r}] must have one entry for each point.")
            covariate = select(name, covariate, {labels.time: np.unique(times)})
            covariate = self.interpolated(f"covariates[{name!r}]", covariate)
            along = dim if self.paired else None
            row[...] = at_times(name, covariate, labels.time, times, along).set_dims(sizes).values
        return stack

    def interpolated(self, what: str, covariate: xr.DataArray) -> xr.DataArray:
        """Interpolate a covariate linearly along whichever of x and y it has."""
        labels = self.support.observations.labels
        projection = self.support.domain.projection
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
        return covariate.interp(where) if where else covariate
