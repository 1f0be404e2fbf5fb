"""One quick look at data before it is fitted, for whatever would wreck the fit."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from .._core.jit import Array, Mask
from . import projection, strays
from .codes import HUGE, gap_codes
from .labels import REGRID, curvilinear, is_bare
from .notices import listing
from .observations import Observations
from .packing import equals
from .standing import harmful_share
from .strays import beyond, spelled
from .units import unit_of, written


def of_layout(data: Observations, with_map: bool = True) -> Iterator[str]:
    """Yield what is wrong with the times and the places, and with the map that they are on."""
    labels, times, ordered = data.labels, data.clock.times, data.ordered
    if (which := strays.among_times(times)).size:
        yield strays.of_times(times, which, "data")
    x, y = (ordered[name].values.astype(float) for name in (labels.x, labels.y))
    if not data.on_grid and (which := strays.among_places(x, y, labels.geographic)).size:
        yield strays.of_places(ordered[labels.station].values, x, y, which, "data")
        return
    if not with_map:
        return
    if data.projection is not None and (doubt := projection.doubt(data.projection, x, y)):
        yield doubt
    if labels.geographic and (unit := written(unit_of(ordered[labels.y]))) in ("m", "km"):
        yield (
            f"data has {labels.x!r} and {labels.y!r}, which are taken as degrees, but their unit "
            f"is {unit}. Rename them x and y if they are lengths, or else correct the unit."
        )
    is_counted = data.length_unit == "side" or all(is_bare(data.source, d) for d in labels.space)
    if data.on_grid and is_counted and (maps := curvilinear(ordered)):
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


def of_covariate(covariate: xr.DataArray, name: str) -> list[str]:
    """Return a warning for each fill code. A covariate may well have a few far values."""
    return _codes(covariate, f"covariates[{name!r}]")[0]


def is_frozen(values: Array) -> bool:
    """Say whether every place that is seen more than once keeps one value, and most are."""
    is_repeated = (~np.isnan(values)).sum(axis=0) > 1
    is_still = np.fmin.reduce(values) == np.fmax.reduce(values)
    return bool(is_repeated.sum() > is_still.sum() / 2 and is_still[is_repeated].all())


def of_frames(data: Observations, residuals: Callable[[], Array] | None = None) -> Iterator[str]:
    """Yield what is wrong with the values and the frames.

    ``residuals`` gives the data less its trend, if that is to be searched for a standing pattern.
    """
    found, flagged = _codes(data.ordered, "data")
    found += _wild_values(data.ordered, flagged)
    yield from found
    frames = np.where(flagged, np.nan, data.values).reshape(len(data.values), -1)
    kept = np.flatnonzero((~np.isnan(frames)).sum(axis=1) >= 4)
    if len(kept) < 3:
        return
    frames, times, time = frames[kept], data.clock.times[kept], data.labels.time
    blank = _blank(frames, data.on_grid)
    wild, repeats = _wild(frames) & ~blank, _repeats(frames)
    drop = f"Drop it with data.drop_sel({time}=...), or set it to NaN: a gap is fitted exactly."
    for bad, problem in (
        (blank, "has one value everywhere, unlike the others, as after an outage"),
        (wild, "is wildly unlike those beside it, as if in another unit"),
        (repeats, "repeats an earlier one exactly, which makes the field seem to stand still"),
    ):
        if bad.any():
            when = listing([spelled(label) for label in times[bad]], 3)
            yield f"The frame of data at {time} {when} {problem}. {drop}"
    if residuals is not None and not found:
        usable, left = kept[~(blank | wild | repeats)], residuals()
        if usable.size and (share := harmful_share(left[usable])):
            mean = data.ordered.copy(data=left).mean(time)
            where = _place(mean, int(np.nanargmax(np.abs(mean.values))))
            yield (
                f"data has a standing pattern: {share:.0%} of its variance over space stays put, "
                f"most strongly at {where}. That pulls the drift toward zero. Subtract "
                f"data.mean({time!r}), or give that map as a covariate."
            )


def _place(array: xr.DataArray, flat: int) -> str:
    """Name a value by its labels."""
    index = np.unravel_index(flat, array.shape)
    pairs = zip(array.dims, index, strict=True)
    return ", ".join(f"{dim} {spelled(array[dim].values[i])}" for dim, i in pairs)


def _codes(array: xr.DataArray, what: str) -> tuple[list[str], Mask]:
    """Return the warnings on fill codes, and where those are. Raise for one that would overflow."""
    values, found = array.values, []
    flagged = np.zeros(values.shape, dtype=bool)
    for code in gap_codes(values):
        flagged |= (where := equals(values, code))
        message = (
            f"{what} has {code:g} at {_count(array, where)}, which looks like a fill value for "
            f"missing data. Mask it with .where(~np.isclose({what}, {code:g}))."
        )
        if abs(code) > HUGE:
            raise ValueError(message)
        found.append(message)
    return found, flagged


def _wild_values(array: xr.DataArray, flagged: Mask) -> Iterator[str]:
    """Yield the warnings on values that are not yet ``flagged``, and flag those."""
    values = array.values
    ascending = np.sort(values[~flagged & ~np.isnan(values)])
    for sign, side in ((1, ascending), (-1, -ascending[::-1])):
        if count := _outliers(side):
            flagged |= (where := ~flagged & (sign * values >= side[-count]))
            edge, word = sign * side[-count - 1], "above" if sign > 0 else "below"
            between = sign * side[-count - 1 :][:2].mean()
            yield (
                f"data has wild values, such as {values[where][0]:g}, at {_count(array, where)}. "
                f"No other is {word} {edge:g}. Correct such outliers, or mask them as missing or "
                f"fill values with .where(data {'<' if sign > 0 else '>'} {between:g})."
            )


def _count(array: xr.DataArray, where: Mask) -> str:
    more = int(where.sum()) - 1
    return _place(array, int(where.argmax())) + f" and {more:,} more places" * (more > 0)


def _outliers(ascending: Array) -> int:
    """Count the greatest values that are wild: a few, or one value that fills many cells."""
    if len(ascending) < 12:
        return 0
    tied = len(ascending) - int(np.searchsorted(ascending, ascending[-1]))
    most = max(len(ascending) // 100, 2)
    if most < tied < 0.8 * len(ascending):
        rest = ascending[:-tied]
        is_varied = np.count_nonzero(np.diff(rest)) >= 10
        # Zero is a measurement of rain, but not of the sea's temperature in kelvin.
        return tied if is_varied and ascending[-1] - rest[-1] > 2 * np.ptp(rest) else 0
    low, middle, high = ascending[(len(ascending) * np.array([0.02, 0.5, 0.98])).astype(int)]
    is_skewed = high - middle > 3 * (middle - low) or high == low
    factor = (6.0 if is_skewed else 1.0) * (1 if len(ascending) >= 100 else 3)
    count = beyond(ascending, factor, most)
    # Among a few wet values, one may well dwarf the others.
    return count if np.count_nonzero(ascending > middle) >= min(20, len(ascending) // 3) else 0


def _blank(frames: Array, on_grid: bool) -> Mask:
    """Say which frames are constant, where that is not just a dry spell."""
    level, counts = np.nanmin(frames, axis=1), (~np.isnan(frames)).sum(axis=1)
    is_flat = level == np.nanmax(frames, axis=1)
    if is_flat.all() or not is_flat.any():
        return np.zeros(len(frames), dtype=bool)
    varied, usual = frames[~is_flat], np.flatnonzero(~is_flat)
    # Coarse values at a few stations may agree by chance.
    ties = (np.diff(np.sort(varied, axis=1)) == 0).sum() / (counts[usual] - 1).sum()
    is_blank = is_flat & (ties ** (counts - 1) * len(frames) < 1e-3)
    floor = np.nanmin(frames)
    wet = (varied > floor).sum(axis=1) / counts[usual]
    if wet.mean() < 0.98:  # a dry frame is blank only if rain is widespread in all the others
        beside = np.interp(np.arange(len(frames)), usual, wet, 0, 0)
        is_odd = on_grid & (np.quantile(wet, 0.1) > 0.2) & (beside > 0.3)
        is_blank = np.where(level == floor, is_flat & is_odd, is_blank)
    return is_blank


def _wild(frames: Array) -> Mask:
    """Say which frames differ from both of their neighbours far more than any other does."""
    squares = np.diff(frames, axis=0) ** 2
    counts = (~np.isnan(squares)).sum(axis=1)
    jumps = np.sqrt(np.nansum(squares, axis=1) / np.maximum(counts, 1)) * (counts >= 4)
    scores = np.minimum(np.r_[jumps[0], jumps], np.r_[jumps, jumps[-1]])
    # A first or last frame has one neighbour, which may itself be the wild one.
    scores[[0, -1]] *= scores[[1, -2]] < scores[[0, -1]] / 2
    floor = np.nanmin(frames)
    is_showery = (frames == floor).sum() > 0.05 * np.isfinite(frames).sum()
    most = max(2 if len(frames) > 7 else 1, len(frames) // 20)
    ascending = np.r_[np.zeros(2 * most + 1), np.sort(scores)]
    count = beyond(ascending, 12.0 if is_showery else 3.5, most) if len(frames) > 4 else 0
    return scores >= ascending[-count] if count else np.zeros(len(frames), dtype=bool)


def _repeats(frames: Array) -> Mask:
    """Say which frames equal an earlier one, where chance could not do that."""
    telling = frames > np.nanmin(frames)
    first: dict[int, int] = {}
    earlier = np.array(
        [first.setdefault(hash(frame.tobytes()), i) for i, frame in enumerate(frames)]
    )
    is_copy = earlier < np.arange(len(frames))
    is_copy &= np.nanmin(frames, axis=1) < np.nanmax(frames, axis=1)
    if not is_copy.any():
        return is_copy
    others = np.flatnonzero(~is_copy[1:]) + 1
    same = ((frames[others] == frames[others - 1]) & telling[others]).sum()
    chance = (same + 1) / (telling[others].sum() + 2)
    return is_copy & (chance ** telling.sum(axis=1) * len(frames) ** 2 < 1e-3)
