"""Rows, stations and frames that are in the data twice, so that the noise seems to vanish."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._core.jit import Array, Indices
from ..notices import listing, warn
from ..observations import Observations
from .strays import spelled
from .values import verdict


def counted_once(data: Observations, may_tie: bool) -> Observations:
    """Make gaps of rows that repeat a value as well as a place and time, beyond chance.

    Three of them can take the noise to zero. A pasted block is refused, since it may stand in the
    place of other data.
    """
    if not (data.labels.rows and data.seen.any()):
        return data
    telling = np.flatnonzero(data.values > np.nanmin(data.values))  # a floor, such as dry, ties
    rows = pd.DataFrame({"site": data.site, "frame": data.frame, "value": data.values})
    rows = rows.iloc[telling]
    is_copy, tie = rows.duplicated(), rows["value"].value_counts(normalize=True).max()
    if not is_copy.any():
        return data
    is_doubled = rows.duplicated(keep=False).groupby(rows["frame"]).transform("all")
    in_a_frame = (is_copy & is_doubled).groupby(rows["frame"]).sum().max()
    block = max(in_a_frame, is_copy.groupby((~is_copy).cumsum()).sum().max())
    is_pasted = block >= 10 and tie**block < 1e-9
    is_usual = is_copy.sum() > 0.8 * rows.duplicated(["site", "frame"]).sum()
    if not (is_pasted or (is_usual and not (may_tie and tie ** is_copy.sum() > 1e-4))):
        return data
    labels = data.places[data.labels.space[0]][telling[is_copy]]
    columns = [data.labels.time, data.labels.x, data.labels.y, data.source.name]
    message = (
        f"Row {listing([*map(spelled, labels)], 3)} of data repeats the place, time and value of "
        "an earlier one, which makes the noise seem to vanish. Drop such rows, as with "
        f"table.drop_duplicates({columns})."
    )
    if data.source.attrs.get("screening") == "warn" or is_pasted:
        warn(verdict(message, data.source, is_pasted))
        return data
    warn(f"{message} Here they count as gaps.")
    is_gap = np.isin(np.arange(len(data.values)), telling[is_copy])
    return data.with_values(lambda values: np.where(is_gap, np.nan, values))


def of_stations(data: Observations) -> Iterator[str]:
    """Look for a station whose series is that of another at the same position."""
    order = np.argsort(data.site, kind="stable")
    twins = np.flatnonzero(np.diff(data.site[order]) == 0)
    floor, names = np.nanmin(data.values), data.places[data.labels.space[0]]
    for first, second in zip(order[twins], order[twins + 1], strict=True):
        one, other = data.values[:, first], data.values[:, second]
        shared = one[(np.fmax(one, other) > floor) & ~np.isnan(one + other)]
        is_copy = shared.size > 1 and not (np.abs(one - other) > 0).any()
        if is_copy and pd.Series(shared).value_counts(normalize=True).max() ** shared.size < 1e-4:
            message = (
                f"Station {spelled(names[second])} of data repeats the position and the values of "
                f"{spelled(names[first])}, which makes the noise seem to vanish. Drop it with "
                f"data.drop_isel({data.labels.station}=[{second}])."
            )
            yield verdict(message, data.ordered, np.unique(shared).size >= 8)


def repeated_frames(frames: Array) -> Array:
    """Return the chance that any frame would equal an earlier one as each does; else infinity."""
    telling = frames > np.nanmin(frames)
    first: dict[int, int] = {}
    earlier: Indices = np.array(
        [first.setdefault(hash(x.tobytes()), i) for i, x in enumerate(frames)]
    )
    is_copy = earlier < np.arange(len(frames))
    # The frame before may have other gaps, or have been stored in single precision.
    both, differs = ~np.isnan(frames[1:] + frames[:-1]), np.abs(np.diff(frames, axis=0))
    is_close = ~(differs > 2e-7 * np.abs(frames[1:])).any(axis=1)
    is_copy[1:] |= is_close & (2 * (both & telling[1:]).sum(axis=1) > telling[1:].sum(axis=1))
    is_copy &= np.nanmin(frames, axis=1) < np.nanmax(frames, axis=1)
    if not is_copy.any():
        return np.full(len(frames), np.inf)
    others = np.flatnonzero(~is_copy[1:]) + 1
    same = ((frames[others] == frames[others - 1]) & telling[others]).sum()
    chance = (same + 1) / (telling[others].sum() + 2)
    return np.where(is_copy, chance ** telling.sum(axis=1) * len(frames) ** 2, np.inf)
