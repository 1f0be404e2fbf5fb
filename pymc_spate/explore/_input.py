"""Check the arguments that the exploring functions share, and put data in working order."""

from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._data.conventions import decoded, only_variable, with_times
from .._data.embedding import naming
from .._data.gathering import Gathering
from .._data.labels import Labels, find_labels, is_rows
from .._data.observations import observe
from .._data.screening import check_codes
from .._data.times.clock import year_length


def prepare(data: xr.DataArray, argument: str = "data") -> tuple[xr.DataArray, Labels]:
    """Float64 data over (time, y, x) or (time, station), in time order. Rows are gathered."""
    if isinstance(data, xr.Dataset):
        data = only_variable(data, argument)
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"{argument} must be an xarray.DataArray, not {type(data).__name__}. Pick one "
            "variable of a Dataset, or wrap an array: xr.DataArray(a, dims=('time', 'y', 'x'))."
        )
    if is_rows(data):
        with naming(argument):
            data = Gathering(observe(data)).means()
    data = decoded(data, argument)
    with suppress(ValueError):  # any labels will do for panels and patterns
        data = with_times(data, argument)
    labels = find_labels(data)
    data = data.transpose(labels.time, *labels.space)
    if np.isinf(data).any():
        raise ValueError(f"{argument} holds infinite values. Use NaN for gaps.")
    if data.isnull().all():
        raise ValueError(f"{argument} holds no values: it is empty or all NaN.")
    for name in (labels.time, labels.x, labels.y):
        if data[name].isnull().any():
            raise ValueError(f"{argument} has gaps in its coordinate {name!r}. Fill or drop them.")
    if labels.time in data.indexes:
        if not data.indexes[labels.time].is_unique:
            raise ValueError(f"{argument} repeats a {labels.time}. Use drop_duplicates.")
        data = data.sortby(labels.time)
    return check_codes(data, argument), labels


def step_numbers(time: xr.DataArray) -> NDArray[np.intp]:
    """Each sorted time's count of steps from the first. Months count as equal steps."""
    gaps = np.diff(time.values)
    if not gaps.size:
        return np.zeros(1, np.intp)
    if gaps.dtype.kind in "mO":
        gaps = pd.to_timedelta(gaps).total_seconds().to_numpy()
    usual = np.quantile(gaps, 0.5, method="lower")
    if gaps.min() > 0.9 * year_length(time.values):
        usual = gaps.min()
    steps = gaps / gaps[np.abs(gaps / usual - 1) < 0.15].mean()
    uneven = (np.abs(steps - np.rint(steps)) > 0.2) | (steps < 0.5)
    if uneven.any():
        raise ValueError(
            f"Lags need times that are whole steps apart, but the gap after "
            f"{time.values[uneven.argmax()]} is {steps[uneven.argmax()]:.2f} steps. "
            "Put the data on even times first, with resample or reindex."
        )
    return np.r_[0, np.cumsum(np.rint(steps))].astype(np.intp)


def lagged(steps: NDArray[np.intp], lag: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The positions of the earlier and the later time of each pair that is `lag` steps apart."""
    _, earlier, later = np.intersect1d(steps + lag, steps, return_indices=True)
    return earlier, later


def units_of(data: xr.DataArray, power: int = 1) -> dict[str, str]:
    """The attributes of a quantity in a power of the data's units."""
    units = data.attrs.get("units")
    if not units:
        return {}
    if power == 1:
        return {"units": units}
    return {"units": f"{units}^{power}" if str(units).isalpha() else f"({units})^{power}"}
