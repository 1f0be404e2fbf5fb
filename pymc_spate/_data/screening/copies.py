"""Rows, stations and frames that are in the data twice, so that the noise seems to vanish."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..._core.jit import Array, Indices, Mask
from ..aliases import Column
from ..notices import listing, selection, warn
from ..observations import Observations
from .strays import spelled
from .values import verdict


def _single(values: Array) -> Column:
    """Round to single precision, as a copy may have been, unless that would merge the values."""
    is_enough = 1e-5 * np.nanmax(np.abs(values)) < np.nanstd(values) < 1e30
    return values.astype(np.float32) if is_enough and np.nanstd(values) > 1e-30 else values


def counted_once(data: Observations, may_tie: bool) -> Observations:
    """Make gaps of rows that repeat a value as well as a place and time, beyond chance.

    Three of them can take the noise to zero. A pasted block is refused, since it may stand in the
    place of other data.
    """
    if not (data.labels.rows and data.seen.any()):
        return data
    x, y = (data.ordered[name].values for name in (data.labels.x, data.labels.y))
    rows = pd.DataFrame({"x": _single(x), "y": _single(y), "value": _single(data.values)})
    # Values at a floor, such as dry, tie by nature.
    informative = np.flatnonzero(rows["value"] > rows["value"].min())
    rows = rows.assign(frame=data.frame).iloc[informative]
    is_copy = rows.duplicated()
    tie = rows["value"].value_counts(normalize=True).max()
    if not is_copy.any():
        return data
    is_doubled = rows.duplicated(keep=False).groupby(rows["frame"]).transform("all")
    in_a_frame = (is_copy & is_doubled).groupby(rows["frame"]).sum().max()
    block = max(in_a_frame, is_copy.groupby((~is_copy).cumsum()).sum().max())
    is_pasted = block >= 10 and tie**block < 1e-9
    share = is_copy.sum() / rows.duplicated(["x", "y", "frame"]).sum()
    if not (is_pasted or (share > 0.8 and not (may_tie and tie ** is_copy.sum() > 1e-4))):
        return data
    labels = data.places[data.labels.space[0]][informative[is_copy]]
    columns = [data.labels.time, data.labels.x, data.labels.y, data.source.name]
    message = (
        f"Row {listing([*map(spelled, labels)], 3)} of data repeats the place, time and value of "
        "an earlier one, which makes the noise seem to vanish. Drop such rows, as with "
        f"table.drop_duplicates({columns})."
    )
    # Replicates that differ keep the noise from zero, and may agree only by their rounding.
    if data.source.attrs.get("screening") == "warn" or is_pasted or share < 1:
        warn(verdict(message, data.source, is_pasted))
        return data
    warn(f"{message} Here they count as gaps.")
    is_gap = np.isin(np.arange(len(data.values)), informative[is_copy])
    return data.with_values(lambda values: np.where(is_gap, np.nan, values))


def of_stations(data: Observations) -> Iterator[str]:
    """Look for stations whose series is that of another at nearly the same position."""
    places = np.column_stack([data.x, data.y])
    values = _single(data.values)
    floor = np.nanmin(values)
    copies = {}
    for first, second in sorted(KDTree(places).query_pairs(1e-4 * np.ptp(places, axis=0).max())):
        one, other = values[:, first], values[:, second]
        shared = one[(np.fmax(one, other) > floor) & ~np.isnan(one + other)]
        if not (np.abs(one - other) > 0).any() and np.unique(shared).size >= 6:
            copies[second] = first
    if copies:
        names = data.places[data.labels.space[0]]
        twins = listing([spelled(names[i]) for i in copies], 3)
        originals = listing([spelled(names[i]) for i in copies.values()], 3)
        message = (
            f"Station {twins} of data repeats the position and the values of {originals}, which "
            "makes the noise seem to vanish. Drop it with "
            f"data.drop_isel({data.labels.station}={selection([*copies])})."
        )
        yield verdict(message, data.ordered, True)


def repeated_frames(frames: Array) -> tuple[Mask, bool]:
    """Say which frames equal an earlier one beyond chance, and whether that surely wrecks a fit."""
    informative = frames > np.nanmin(frames)
    first: dict[int, int] = {}
    earlier: Indices = np.array(
        [first.setdefault(hash(x.tobytes()), i) for i, x in enumerate(frames)]
    )
    is_copy = earlier < np.arange(len(frames))
    # The frame before may have other gaps, or have been stored in single precision.
    both = ~np.isnan(frames[1:] + frames[:-1])
    differs = np.abs(np.diff(frames, axis=0))
    is_close = ~(differs > 2e-7 * np.abs(frames[1:])).any(axis=1)
    overlap = (both & informative[1:]).sum(axis=1)
    is_copy[1:] |= is_close & (2 * overlap > informative[1:].sum(axis=1))
    is_copy &= np.nanmin(frames, axis=1) < np.nanmax(frames, axis=1)
    if not is_copy.any():
        return is_copy, False
    others = np.flatnonzero(~is_copy[1:]) + 1
    same = ((frames[others] == frames[others - 1]) & informative[others]).sum()
    chance = (same + 1) / (informative[others].sum() + 2)
    chances = np.where(is_copy, chance ** informative.sum(axis=1) * len(frames) ** 2, np.inf)
    # One among hundreds does no harm, unless it follows its original.
    matters = (chances < 1e-3).mean() >= 0.01 or (is_copy[1:] & is_close).any()
    return (chances < 1e-3) & matters, bool((chances < 1e-9).mean() >= 0.02)
