"""Where a field of a user's own model lies: its labels, its order of axes and its padding."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr

from .._core.jit import Array, Indices, Mask
from .aliases import Column, Times
from .conventions import is_axis
from .covariates import select, standardised
from .domain import Domain, embed
from .labels import find_labels, is_rows
from .lagrangian import LagrangianFrame
from .matching import on_axes, positions
from .observations import Observations, arrange, as_labelled, as_slice
from .screening import check_codes


@dataclass(frozen=True, eq=False)
class Embedding:
    """Data in the user's order, with any replicates on its leading axes, and a domain around it.

    The *cells* are in working order: the whole padded grid, or the stations. Under a drift that
    varies, they lie in its Lagrangian frame, and ``data`` stays on the map. The methods take arrays
    and tensors alike, and only reorder and crop them.
    """

    source: xr.DataArray
    data: Observations  # the first replicate
    domain: Domain
    padding: float | str
    blank: Mask | None = None  # in working order, where the mean is not known
    lagrangian: LagrangianFrame | None = None
    is_by_position: bool = False  # whether the labels were made up for a plain array or a shape

    def with_values(self, values: Array) -> Embedding:
        """Return the embedding of other values, which are in the user's order."""
        first = values[(0,) * len(self.batch)]
        data = self.data.with_values(lambda _: first)
        return replace(self, source=self.source.copy(data=values), data=data)

    @property
    def rank(self) -> int:
        """Number of axes of one replicate."""
        return self.data.source.ndim

    @property
    def batch(self) -> tuple[int, ...]:
        """Shape of the replicates."""
        return self.source.shape[: -self.rank]

    @property
    def is_padded(self) -> bool:
        """Whether a grid has more cells than the data."""
        return self.data.on_grid and self.domain.shape != self.domain.inner

    @cached_property
    def in_order(self) -> bool:
        """Whether the user's order is the working one."""
        return self.data.source.dims == self.data.ordered.dims and not self._reordered

    @property
    def _anchored(self) -> Array:
        """The values on the map. A latent field has some wherever its frame expects them."""
        return np.nan_to_num(self.data.values)

    @cached_property
    def moved(self) -> Observations:
        """The data as the field sees it: in any Lagrangian frame."""
        if (lagrangian := self.lagrangian) is None:
            return self.data
        return self.data.in_frame(lagrangian, lagrangian.inward(self._anchored))

    @cached_property
    def values(self) -> Array:
        """The data on the cells, with NaN in the gaps and the padding."""
        values = self.moved.values if self.lagrangian else self.inward(self.source.values)
        return embed(self.domain, values) if self.data.on_grid else values

    @cached_property
    def _reordered(self) -> dict[int, Indices]:
        """The user's order along each working axis where it differs, by negative position."""
        data = self.data
        return {
            axis: data.user_order(str(dim))
            for axis, dim in enumerate(data.ordered.dims, -self.rank)
            if not data.ordered.indexes[dim].equals(data.source.indexes[dim])
        }

    def inward(self, x: Any) -> Any:
        """Go from the user's order to the working one. An axis may have length one."""
        x = _transposed(x, self.data.source.dims, self.data.ordered.dims)
        for axis, order in self._reordered.items():
            if getattr(x, "type", x).shape[axis] != 1:
                x = _take(x, np.argsort(order), axis)
        return x

    def crop(self, x: Any) -> Any:
        """Cut the padding from values on the cells."""
        return x[..., : self.domain.inner[0], : self.domain.inner[1]] if self.is_padded else x

    def outward(self, x: Any) -> Any:
        """Go from the cells to the data's places, in the user's order."""
        x = self.crop(x)
        for axis, order in self._reordered.items():
            x = _take(x, order, axis)
        return _transposed(x, self.data.ordered.dims, self.data.source.dims)

    def with_batch(self, flat: xr.DataArray) -> xr.DataArray:
        """Split a first axis that runs over draws and, within those, over the replicates."""
        first, *rest = flat.dims
        dims = self.source.dims[: -self.rank]
        coords = {name: c for name, c in self.source.coords.items() if {*c.dims} <= {*dims}}
        coords.pop(first, None)
        values = flat.values.reshape(-1, *self.batch, *flat.shape[1:])
        return xr.DataArray(values, {**coords, **flat.coords}, (first, *dims, *rest))


def _transposed(x: Any, old: tuple, new: tuple) -> Any:
    lead = x.ndim - len(old)
    return x if old == new else x.transpose(*range(lead), *(lead + old.index(dim) for dim in new))


def _take(x: Any, order: Indices, axis: int) -> Any:
    return x[(..., as_slice(order), *[slice(None)] * (-1 - axis))]


@contextmanager
def naming(argument: str) -> Iterator[None]:
    """Make errors about ``data`` name the argument that it came in."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(re.sub(r"^data\b", argument, str(error))) from None


def replicate_dims(data: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the leading dimensions, before those of one grid or one set of stations."""
    if is_rows(data):
        return ()
    errors = []
    for rank in (3, 2):
        dims = data.dims[:-rank]
        try:
            find_labels(data.isel(dict.fromkeys(dims, 0), drop=True))
        except ValueError as error:
            errors.append(error)
        else:
            return dims
    if data.ndim > 3:
        raise ValueError(
            f"data has dimensions {data.dims}. Any replicates must come first, and then time, y "
            "and x in any order. Use .transpose() or .rename()."
        )
    raise errors[0]


def _leading(data: xr.DataArray) -> list[Hashable]:
    """Return the dimensions before the first that is time or space."""
    dims = data.dims if isinstance(data, xr.DataArray) else ()
    return list(takewhile(lambda dim: not is_axis(data, dim), dims))


def read(data: xr.DataArray) -> tuple[xr.DataArray, Observations]:
    """Check labelled data that may have replicates. Return it with indexes, and the first one."""
    source = as_labelled(data, keep=_leading(data))
    first = arrange(source.isel(dict.fromkeys(replicate_dims(source), 0), drop=True))
    return source.assign_coords({dim: first.source[dim] for dim in first.source.dims}), first


def unlabelled(
    values: object, spacing: tuple[float, float] | None, times: Times | None
) -> xr.DataArray:
    """Label a plain array of shape (..., T, ny, nx) by its spacing and times."""
    values = np.ma.filled(np.ma.asarray(values, dtype=float, order="K"), np.nan)
    if values.ndim < 3:
        raise ValueError(f"data must end in (time, y, x), but has shape {values.shape}.")
    dims = (*(f"replicate_{i}" for i in range(values.ndim - 3)), "time", "y", "x")
    coords = {} if times is None else {"time": times}
    if spacing is not None:
        (ny, nx), (dy, dx) = values.shape[-2:], spacing
        coords |= {"y": dy * np.arange(ny), "x": dx * np.arange(nx)}
    return xr.DataArray(values, coords, dims)


def as_covariate(what: str, array: xr.DataArray, data: Observations, at_data: bool) -> xr.DataArray:
    """Read an array as `fit` reads a covariate. With ``at_data``, it is for the data's places."""
    source, labels = data.source, data.labels
    keep = [dim for dim in array.dims if dim in ("chain", "draw", "point", *source.dims)]
    array = on_axes(standardised(array, what, keep, source[labels.time]), source, labels, what)
    for dim, place in zip(labels.space, labels.places, strict=True):
        if at_data and dim != place and place in array.dims:
            array = select(what, array, {place: source[place].values})
            array = array.swap_dims({place: dim})
    return check_codes(array, what, repeats=True)


def matched(what: str, array: xr.DataArray, like: xr.DataArray) -> Column:
    """Return an array's values at the labels of another, in its order, to broadcast against it."""
    if foreign := [dim for dim in array.dims if dim not in like.dims]:
        raise ValueError(f"{what} has dimensions {foreign}. Rename them to match {like.dims}.")
    for dim in array.dims:
        if dim not in array.indexes or dim not in like.indexes:
            if array.sizes[dim] != like.sizes[dim]:
                raise ValueError(
                    f"{what} has {array.sizes[dim]} entries along {dim!r}, and needs "
                    f"{like.sizes[dim]}. Give it coordinates to match by."
                )
            continue
        if array.indexes[dim].has_duplicates:
            raise ValueError(f"{what} repeats labels along {dim!r}. Keep one of each.")
        wanted = like[dim].values
        if ((found := positions(array.indexes[dim], wanted)) < 0).any():
            raise ValueError(
                f"{what} lacks {(found < 0).sum()} of the labels needed along {dim!r}, the first "
                f"being {wanted[found < 0][0]}. Give it values there."
            )
        array = array.isel({dim: found})
    return array.variable.set_dims(like.dims).values
