"""Faults in whole frames and whole stations."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._core.jit import Array, Indices, Mask
from ..notices import listing, selection
from ..observations import Observations
from .copies import of_stations, repeated_frames
from .static import harmful_share
from .strays import beyond, spelled
from .values import SURE, find_codes, is_showery, of_wild, place_of, verdict

_LEEWAY = 8.0  # a value or a frame may lie this many times further out under a long-tailed family


def is_frozen(values: Array) -> bool:
    """Say whether every place that is seen more than once keeps one value, and most are."""
    is_repeated = (~np.isnan(values)).sum(axis=0) > 1
    is_still = np.fmin.reduce(values) == np.fmax.reduce(values)
    return bool(is_repeated.sum() > is_still.sum() / 2 and is_still[is_repeated].all())


def of_frames(
    data: Observations,
    residuals: Callable[[], Array] | None = None,
    scattered: bool = False,
    censored: Mask | None = None,
) -> Iterator[str]:
    """Yield what may be wrong with the values and the frames, and refuse what surely is.

    ``residuals`` gives the data less its fixed effects, to be searched for a static field.
    Data is ``scattered`` if its family has long tails or ties, as counts and catches have. Values
    that are ``censored`` may lie as far below the rest as they like.
    """
    leeway = _LEEWAY if scattered else 1.0
    array = data.ordered
    messages, coded = find_codes(array, "data")
    flagged = coded.copy()
    outliers = [*of_wild(array, flagged, leeway)]
    if censored is not None and (flagged & censored).any():
        outliers = [(message, False) for message, _ in outliers]
    is_wild = _wholly(flagged & ~coded, data.seen & ~coded)
    is_far = is_wild.any() and any(is_certain for _, is_certain in outliers)
    if is_wild.any():  # whole frames are reported below
        flagged = coded
        outliers = []
    messages += [verdict(message, array, is_certain) for message, is_certain in outliers]
    yield from messages
    if data.labels.rows:  # which have no frames
        return
    if not data.on_grid:
        yield from of_stations(data)
    frames = np.where(flagged, np.nan, data.values).reshape(len(data.values), -1)
    kept = np.flatnonzero((~np.isnan(frames)).sum(axis=1) >= 4)
    if len(kept) < 3:
        return
    frames = frames[kept]
    times = data.clock.times[kept]
    time = data.labels.time
    blank = _blank(frames, data.on_grid)
    wild = (is_wild[kept] if is_wild.any() else _wild(frames, leeway) | _apart(frames)) & ~blank
    repeats, is_copied = repeated_frames(frames)
    is_outage = blank.any() and (is_far or _is_outage(frames, blank))
    is_other_unit = wild.any() and (is_far or (not scattered and _is_other_unit(frames, wild)))
    for bad, is_certain, problem in (
        (blank, is_outage, "has one value everywhere, unlike the others, as after an outage"),
        (wild, is_other_unit, "is wildly unlike the others, as if in another unit"),
        (repeats, is_copied, "repeats an earlier one, which makes the field seem to stand still"),
    ):
        if bad.any():
            when = listing([*map(spelled, times[bad])], 3)
            message = (
                f"The frame of data at {time} {when} {problem}. Drop it with "
                f"data.drop_isel({time}={selection(data.user_frames[kept[bad]])}), or set it to "
                "NaN: a gap is fitted exactly."
            )
            yield verdict(message, array, bool(is_certain))
    if not data.on_grid:
        stuck = _stuck(frames)
        if stuck.any():
            names = [spelled(name) for name in data.ordered[data.labels.station].values[stuck]]
            yield f"Station {listing(names, 3)} of data is stuck at one value. Drop it."
    if residuals is not None and not messages:
        yield from _of_static_field(data, residuals(), kept[~(blank | wild | repeats)])


def _of_static_field(data: Observations, residuals: Array, usable: Indices) -> Iterator[str]:
    """Yield a warning if the ``usable`` frames share a static field that would bias the drift."""
    share = harmful_share(residuals[usable]) if usable.size else None
    if not share:
        return
    time = data.labels.time
    mean = data.ordered.copy(data=residuals).mean(time)
    where = place_of(mean, int(np.nanargmax(np.abs(mean.values))))
    yield (
        f"data has a standing pattern: {share:.0%} of its variance over space stays put, "
        f"most strongly at {where}. That pulls the drift toward zero. Subtract "
        f"data.mean({time!r}), give that map as a covariate, or fit one drift with "
        "static=True."
    )


def _wholly(wild: Mask, usable: Mask) -> Mask:
    """Say which frames are all wild, if those hold every wild value."""
    wild_count, count = (mask.reshape(len(mask), -1).sum(axis=1) for mask in (wild, usable))
    is_whole = (wild_count == count) & (count >= 4)
    return is_whole & (len(count) > 4 and (is_whole | (wild_count == 0)).all())


def _is_outage(frames: Array, blank: Mask) -> bool:
    """Say whether a blank frame is at a level amid the other values, and so at no floor or ceiling.

    A first frame may be a state of rest that the field starts from.
    """
    levels = np.nanmin(frames, axis=1)
    low, high = np.nanquantile(frames[~blank], [0.05, 0.95])
    is_large = np.isfinite(frames).sum(axis=1) >= 10
    return bool((blank & is_large & (low < levels) & (levels < high))[1:].any())


def _is_other_unit(frames: Array, wild: Mask) -> bool:
    return bool((_wild(frames, SURE) | _apart(frames, SURE / 2))[wild].any())


def _blank(frames: Array, on_grid: bool) -> Mask:
    """Say which frames are constant, where that is not just a dry spell."""
    level = np.nanmin(frames, axis=1)
    counts = (~np.isnan(frames)).sum(axis=1)
    is_flat = level == np.nanmax(frames, axis=1)
    if is_flat.all() or not is_flat.any():
        return np.zeros(len(frames), dtype=bool)
    varied = frames[~is_flat]
    usual = np.flatnonzero(~is_flat)
    # Coarse values at a few stations may agree by chance.
    ties = (np.diff(np.sort(varied, axis=1)) == 0).sum() / (counts[usual] - 1).sum()
    is_blank = is_flat & (ties ** (counts - 1) * len(frames) < 1e-3)
    floor = np.nanmin(frames)
    wet = (varied > floor).sum(axis=1) / counts[usual]
    if wet.mean() < 0.98:  # a dry frame is blank only if rain is widespread in all the others
        beside = np.interp(np.arange(len(frames)), usual, wet, 0, 0)
        is_odd = on_grid & (np.quantile(wet, 0.1) > 0.2) & (beside > 0.3)
        is_blank = np.where(level == floor, is_flat & is_odd, is_blank)
    at_floor = is_flat & (level == floor)
    spells = np.count_nonzero(np.diff(at_floor.astype(int), prepend=0) > 0)
    if spells > 1 and at_floor.mean() > 0.25:  # as the nights are, in sunshine
        is_blank &= ~at_floor
    # The field may come to a floor or a ceiling by degrees, as at dusk or as the sea freezes.
    means = np.nanmean(varied, axis=1)
    for bound in (floor, np.nanmax(frames)):
        distance = np.abs(means - bound)
        beside = np.interp(np.arange(len(frames)), usual, distance)
        is_blank &= (level != bound) | (beside > np.median(distance) / 2)
    return is_blank


def _wild(frames: Array, leeway: float) -> Mask:
    """Say which frames differ from both of their neighbours far more than any other does."""
    squares = np.diff(frames, axis=0) ** 2
    counts = (~np.isnan(squares)).sum(axis=1)
    jumps = np.sqrt(np.nansum(squares, axis=1) / np.maximum(counts, 1)) * (counts >= 4)
    scores = np.minimum(np.r_[jumps[0], jumps], np.r_[jumps, jumps[-1]])
    # A first or last frame has one neighbour, which may itself be the wild one.
    scores[[0, -1]] *= scores[[1, -2]] < scores[[0, -1]] / 2
    most = max(2 if len(frames) > 7 else 1, len(frames) // 20)
    ascending = np.r_[np.zeros(2 * most + 1), np.sort(scores)]
    factor = leeway * (12.0 if is_showery(frames) else 3.5)
    count = beyond(ascending, factor, most) if len(frames) > 4 else 0
    is_wild = scores >= (ascending[-count] if count else np.inf)
    # Rain that comes in or goes out changes its area. In another unit, it would keep it.
    wet = (frames > np.nanmin(frames)).sum(axis=1)
    is_usual = np.sort(wet[~is_wild])[-3:].min(initial=wet.max()) > wet / 2
    return is_wild & (is_usual | (not is_showery(frames)))


def _apart(frames: Array, leeway: float = 1.0) -> Mask:
    """Say which frames are the smaller of two groups that are far apart in level or in spread."""
    apart = np.zeros(len(frames), dtype=bool)
    spread = np.nanstd(frames, axis=1)
    showery = is_showery(frames)
    wet = (frames > np.nanmin(frames)).sum(axis=1)
    # Among frames of rain, only those with much the same wet area can be compared.
    least_wet = max(wet.max() / 2, 50) if showery else 0
    varied = np.flatnonzero((spread > 0) & (wet >= least_wet))
    if len(varied) < (3 if showery else 4):
        return apart
    levels = np.nanmean(frames, axis=1)[varied]
    by_spread = np.log(spread[varied]), np.log((15 if showery else 30) * leeway)
    by_level = levels, np.inf if showery else 10 * leeway * np.median(spread)
    for measure, least in (by_spread, by_level):
        ascending = np.sort(measure)
        split = int(np.diff(ascending).argmax())
        gap = ascending[split + 1] - ascending[split]
        if gap > max(least, (1 + leeway) * (np.ptp(ascending) - gap)):
            is_high = measure > ascending[split]
            apart[varied] |= is_high if is_high.mean() <= 0.5 else ~is_high
    return apart


def _stuck(frames: Array) -> Mask:
    """Say which stations never change, where the others seldom repeat a value."""
    changes = np.diff(frames, axis=0)
    counts = (~np.isnan(frames)).sum(axis=0)
    is_still = (np.fmin.reduce(frames) == np.fmax.reduce(frames)) & (counts >= 10)
    if not is_still.any() or is_still.all() or is_showery(frames[:, ~is_still]):
        return np.zeros_like(is_still)
    others = changes[:, ~is_still]
    return is_still & ((others == 0).sum() < 0.2 * np.isfinite(others).sum())
