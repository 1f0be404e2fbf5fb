"""Faults in the times, the places and the map."""

from collections.abc import Iterator

import numpy as np

from .. import projection
from ..labels import REGRID, along, curvilinear, is_bare, is_dated
from ..observations import Observations
from ..times.clock import elapsed
from ..units import unit_of, written
from . import strays


def of_layout(data: Observations, with_map: bool = True) -> Iterator[str]:
    """Yield what is wrong with the times and the places, and with the map that they are on."""
    labels = data.labels
    times = data.clock.times
    ordered = data.ordered
    which = strays.among_times(times)
    if which.size:
        yield strays.of_times(times, which, "data")
    if times.dtype.kind in "iuf" and len(times) > 2 and is_bare(ordered, labels.time):
        for name in along(ordered, [labels.time]):
            dates = ordered[name].values
            gaps = np.diff(elapsed(dates, dates[0])) if is_dated(ordered[name]) else np.ones(1)
            if gaps.max() > 1.5 * gaps.min() > 0:
                yield (
                    f"data counts its frames as even steps, but its {name!r} is uneven. To fit at "
                    f"those times, use data.swap_dims({{{labels.time!r}: {name!r}}})."
                )
    x, y = (ordered[name].values.astype(float) for name in (labels.x, labels.y))
    if not data.on_grid:
        first = np.unique(data.site, return_index=True)[1] if labels.rows else slice(None)
        x = x[first]
        y = y[first]
        names = ordered[labels.station].values[first]
        which = strays.among_places(x, y, labels.geographic)
        if which.size:
            yield strays.of_places(names, x, y, which, "data", "Row" if labels.rows else "Station")
            return
    if not with_map:
        return
    if data.projection is not None:
        distortion = projection.distortion_warning(data.projection, x, y)
        if distortion:
            yield distortion
    unit = written(unit_of(ordered[labels.y]))
    if labels.geographic and unit in ("m", "km"):
        yield (
            f"data has {labels.x!r} and {labels.y!r}, which are taken as degrees, but their unit "
            f"is {unit}. Rename them x and y if they are lengths, or else correct the unit."
        )
    is_counted = data.length_unit == "side" or all(is_bare(data.source, d) for d in labels.space)
    maps = curvilinear(ordered) if data.on_grid and is_counted else []
    if maps:
        yield (
            f"data is on a curvilinear grid: its {maps} vary along both dimensions. It is fitted "
            f"as square cells, so lengths are not in km, and drift is not east and north. {REGRID}"
        )
    mapping = data.source.attrs.get("grid_mapping")
    is_lost = isinstance(mapping, str) and mapping not in data.source.coords
    if is_lost and data.length_unit == "length" and np.abs(y).max() <= 90 and not is_counted:
        yield (
            f"data names the grid mapping {mapping!r} but does not carry it, so {labels.x} and "
            f"{labels.y} are not taken as degrees. Open the file with decode_coords='all', or give "
            "them a units attribute."
        )
