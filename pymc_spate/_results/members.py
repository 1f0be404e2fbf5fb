"""A nowcast's members as labelled data, which also hold what the next nowcast starts from."""

from __future__ import annotations

import xarray as xr

from .._core.jit import Array
from .._data.aliases import Times
from .._data.echoes import Echoes
from .._data.observations import Observations
from .._data.units import is_same, unit_of
from .._model.specification import Specification
from .groups import drift_of, like_data


def labelled_members(
    values: Array,
    data: Observations,
    times: Times,
    echoes: Echoes | None,
    spec: Specification | None = None,
    theta: Array | None = None,
) -> xr.DataArray:
    """Label members, shape (draw, time, ny, nx), with the model behind them unless it is dry."""
    values = values if echoes is None else echoes.from_amounts(values)
    members = like_data(data.label(values, times), data.source)
    members.attrs |= {"step": data.clock.step} | ({"dry": echoes.dry} if echoes else {})
    if spec is None or theta is None:
        return members.assign_attrs(approximate="the frames are dry, so no model was fitted")
    drift = drift_of(spec.field.velocity_field, theta[None], data)
    words = "the parameters are point estimates"
    if spec.field.velocity_field is not None:
        words += ", and the frames are interpolated along the velocity field"
    estimates = {name: float(x) for name, x in zip(spec.labels, theta, strict=True)}
    members = members.assign_coords({name: drift[name].variable for name in drift.data_vars})
    return members.assign_attrs(approximate=words, family=spec.observed.family, **estimates)


def estimates_of(previous: object, data: Observations, family: str) -> dict[str, float]:
    """Return the parameters of an earlier nowcast, if it has any that suit some new frames."""
    if previous is None:
        return {}
    if not isinstance(previous, xr.DataArray) or not {"step", "approximate"} <= {*previous.attrs}:
        raise ValueError("previous must be a result of nowcast(), with its attributes, or None.")
    places, source = data.labels.places, data.source
    is_there = all(
        name in previous.coords and previous[name].variable.equals(source[name].variable)
        for name in places
    )
    if not (is_there and is_same(unit_of(previous), unit_of(source))):
        raise ValueError("previous is on another grid than frames, or in another unit. Drop it.")
    suits = (
        previous.attrs.get("family") == family
        and abs(previous.attrs["step"] / data.clock.step - 1) < 0.2
    )
    if not suits:
        return {}
    return {name: x for name, x in previous.attrs.items() if isinstance(x, float)}
