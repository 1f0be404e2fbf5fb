"""Read a user's winds as a velocity field, and label a fitted velocity field."""

import re

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._core.jit import Array
from .._core.velocity.field import VelocityField
from .._core.velocity.resampling import filled
from . import units
from .conventions import decoded
from .covariates import timeless
from .labels import is_rotated
from .mapping import cross, ground_steps, is_mapped, with_mapping_of
from .matching import on_axes
from .notices import warn
from .observations import Observations

_NAMES = ("mu_x", "mu_y"), ("u", "v"), ("u10", "v10"), ("uo", "vo"), ("ua", "va"), ("uwnd", "vwnd")
_DIRECTIONS = {"grid_eastward": "x", "grid_northward": "y"}
_DIRECTIONS |= {"zonal": "eastward", "meridional": "northward"}
_ADVICE = "a pair (u, v) along x and y, or a Dataset that has 'u' and 'v'"


def speed_unit(data: Observations) -> str:
    """Return the unit of a drift."""
    return units.per(data.length_unit, data.clock.describe())


def is_constant(drift: object) -> bool:
    """Say whether a ``drift`` argument asks for one drift over the whole map."""
    return isinstance(drift, str) and drift == "constant"


def read_drift(drift: object, data: Observations) -> tuple[str, VelocityField | None]:
    """Return "constant", "varying" or "given", and the velocity field of any given winds."""
    if isinstance(drift, str) and drift not in ("constant", "varying"):
        raise ValueError(
            f"drift must be 'constant', 'varying', or winds: {_ADVICE}. It is {drift!r}."
        )
    if is_constant(drift):
        return "constant", None
    if not data.on_grid or min(data.values.shape[1:]) < 4:
        raise ValueError(
            "A drift that varies needs a grid with at least 4 cells along each side. Use "
            "drift='constant', and give a known one as fixed={'mu_x': ..., 'mu_y': ...}."
        )
    if isinstance(drift, str):
        return drift, None
    u, v = labelled_winds(drift, data)
    east, north = _component(u, "drift's u", data), _component(v, "drift's v", data)
    if _direction(u) in ("northward", "y"):
        raise ValueError("drift has its northward or y component first. Give (u, v) in that order.")
    along_grid = u.attrs.get("GRIB_uvRelativeToGrid")  # which CF's names do not always follow
    if along_grid is not None or _direction(u) is not None:
        is_eastward = _direction(u) == "eastward" if along_grid is None else not along_grid
        east, north = _on_map(east, north, is_eastward, data)
    velocity = np.array([north, east]) / np.array(data.spacing)[:, None, None]
    if (np.abs(velocity).max(axis=(1, 2)) > velocity.shape[1:]).any():
        raise ValueError(
            f"drift reaches {np.hypot(east, north).max():.3g} {speed_unit(data)}, which crosses "
            "the whole map in a step. Check its units, and mask any fill values."
        )
    return "given", VelocityField.of(velocity, np.where(data.seen.any(axis=0), 1.0, 1e-300))


def check_beside_varying_drift(has_static: bool, init: str) -> None:
    """Refuse the options that cannot be combined with a velocity field."""
    if has_static or init != "stationary":
        clash = "A static field" if has_static else f"init={init!r}"
        raise ValueError(f"{clash} cannot go with a drift that varies over the map. Drop one.")


def labelled_winds(drift: object, data: Observations) -> tuple[xr.DataArray, ...]:
    """Return the two components. A plain array is laid out as a frame of the user's data."""
    frame = data.source.isel({data.labels.time: 0}, drop=True)
    winds = []
    for wind in _pair(drift):
        if not isinstance(wind, xr.DataArray):
            if np.shape(wind) not in ((), frame.shape):
                raise ValueError(f"drift must be labelled, or have a frame's shape {frame.shape}.")
            wind = xr.DataArray(np.broadcast_to(wind, frame.shape), frame.coords, frame.dims)
        winds.append(wind)
    return tuple(winds)


def _pair(drift: object) -> tuple[ArrayLike, ArrayLike]:
    """Find the components u and v in a ``drift`` argument."""
    if isinstance(drift, xr.DataArray):  # a nowcast, whose coordinates hold its velocity field
        drift = drift.coords.to_dataset().reset_coords()
    if isinstance(drift, xr.Dataset):
        by_name = {str(name).lower(): drift[name] for name in drift.data_vars}
        for u, v in _NAMES:
            if u in by_name and v in by_name:
                return by_name[u], by_name[v]
        by_direction = {_direction(wind): wind for wind in reversed(by_name.values())}
        for u, v in (("eastward", "northward"), ("x", "y")):
            if u in by_direction and v in by_direction:
                return by_direction[u], by_direction[v]
    elif isinstance(drift, tuple | list) and len(drift) == 2:
        return drift[0], drift[1]
    raise ValueError(f"drift must be 'constant', 'varying', or winds: {_ADVICE}.")


def _direction(wind: xr.DataArray) -> str | None:
    """Return "eastward", "northward", "x" or "y", if a component's names say which it is."""
    names = " ".join(str(wind.attrs.get(key, "")) for key in ("standard_name", "long_name")).lower()
    names += " " + " ".join(re.findall("eastward|northward", str(wind.name)))
    for word, direction in _DIRECTIONS.items():
        names = names.replace(word, direction)
    match = re.search(r"(?<![a-z])(eastward|northward|x|y)(?![a-z])", names)
    return match[0] if match else None


def _on_map(u: Array, v: Array, is_eastward: bool, data: Observations) -> tuple[Array, Array]:
    """Convert a velocity on the ground to the axes and the scale of a projected or rotated grid."""
    steps = ground_steps(data.ordered, data.labels)
    if steps is None:
        is_placed = data.labels.geographic and not is_rotated(data.source[data.labels.x])
        if is_eastward and not is_placed and (is_mapped(data.source) or data.labels.geographic):
            raise ValueError(
                "drift is eastward and northward, and nothing says where east is on the data's "
                "grid. Open its file with decode_coords='all', to keep the grid mapping."
            )
        return u, v
    along_x, along_y = steps
    ground = u + 1j * v if is_eastward else u * along_x / abs(along_x) + v * along_y / abs(along_y)
    area = cross(along_x, along_y)
    dy, dx = data.spacing
    metres: float | Array = units.size_in(data.length_unit, "m")
    if np.isnan(metres):  # then the winds are in the map's unit of length
        metres = np.sqrt(np.abs(area) / (dx * dy))
    u = cross(ground, along_y) * dx * metres / area
    v = cross(along_x, ground) * dy * metres / area
    return tuple(filled(np.where(np.isfinite([u, v]), [u, v], np.nan)))


def _component(wind: xr.DataArray, what: str, data: Observations) -> Array:
    """Return one component on the data's cells, in its lengths per step."""
    labels = data.labels
    wind = timeless(on_axes(decoded(wind, what), data.source, labels, what), labels.time)
    if others := [dim for dim in wind.dims if dim not in data.places]:
        raise ValueError(
            f"{what} must be one map over {labels.places}, but also runs over {others}. Select or "
            "average along a time or a level, and regrid from another kind of coordinates."
        )
    scale = _scale(units.unit_of(wind), what, data)
    for dim, wanted in data.places.items():
        if dim not in wind.dims:
            wind = wind.expand_dims({dim: wanted})
        wind = _along(wind, dim, wanted, labels.geographic and dim == labels.x, what)
    values = wind.transpose(*data.places).values * scale
    lost = ~np.isfinite(values)
    if lost[data.seen.any(axis=0)].any():
        raise ValueError(f"{what} is missing in {lost.sum()} cells, some with data. Fill it in.")
    return filled(np.where(lost, np.nan, values)[None])[0]


def _along(wind: xr.DataArray, dim: str, wanted: Array, is_circle: bool, what: str) -> xr.DataArray:
    """Interpolate linearly along an axis, whose labels may fall short by a cell."""
    if dim not in wind.indexes:
        raise ValueError(f"{what} has no labels along {dim!r}. Give it the data's own.")
    labels = wind[dim].values
    if np.isin(wanted, labels).all():
        return wind.sel({dim: wanted})
    if is_circle:
        west = float(wanted[len(wanted) // 2]) - 180
        labels, wanted = ((axis - west) % 360 + west for axis in (labels, wanted))
    slack = np.diff(np.sort(labels)).max(initial=0.0)
    low, high = labels.min(), labels.max()
    if wanted.min() < low - slack or wanted.max() > high + slack:
        raise ValueError(
            f"{what} covers {dim} from {low:g} to {high:g}, and the data from "
            f"{wanted.min():g} to {wanted.max():g}. Give winds over the whole map."
        )
    return wind.assign_coords({dim: labels}).interp({dim: wanted.clip(low, high)})


def _scale(unit: str | None, what: str, data: Observations) -> float:
    """Return the factor that converts a unit of speed to the data's lengths per step."""
    wanted = speed_unit(data)
    clock = data.clock
    is_dated = clock.times.dtype.kind not in "iuf"
    if unit is None and is_dated:
        warn(f"{what} has no units, and is taken as {wanted}. State them, such as units='m/s'.")
    if unit is None or unit == wanted:
        return 1.0
    time = "s" if is_dated else (clock.unit or "").partition(" since ")[0].strip()
    factor = units.size_in(unit.replace(" per ", "/"), f"{data.length_unit}/{time}")
    if np.isnan(factor) or not time:
        raise ValueError(
            f"{what} has units {unit!r}, which cannot be converted to {wanted}. Give the data's "
            f"coordinates and times their units, or convert the winds and set units={wanted!r}."
        )
    return factor * clock.step


def labelled_drift(data: Observations, mean: Array, sd: Array) -> xr.Dataset:
    """Label a velocity field's mean and sd, each of shape (2, ny, nx), in lengths per step."""
    maps = data.label(np.concatenate([mean[::-1], sd[::-1]])[:, None], data.clock.times[:1])
    maps = maps.isel({data.labels.time: 0}, drop=True).assign_attrs(units=speed_unit(data))
    maps = with_mapping_of(data.source, maps)
    return xr.Dataset(dict(zip(("mu_x", "mu_y", "mu_x_sd", "mu_y_sd"), maps, strict=True)))
