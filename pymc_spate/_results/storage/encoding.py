"""Put any labelled arrays in a form that NetCDF and Zarr both hold, and take them out unchanged.

What is plain is written as it is, so that other tools can read it. The rest goes into JSON.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_TIME_TYPE, _JSON_TYPE = "pymc_spate_time_type", "pymc_spate_json_type"
_ATTRS, _NAMES = "pymc_spate_attrs", "pymc_spate_names"
# Safe in a path, and unlike a substitute. A coordinate also has no space, since those divide them.
_PLAIN_NAME = re.compile(r"(?!.*(__\d|%2F|json$))[^\W_][^/\\]{0,58}(?<![ .])")
# Not one that xarray acts on. Those of HDF5 and NetCDF do not start with a small letter.
_PLAIN_KEY = re.compile(r"(?!pymc_spate|dtype|coordinates|missing_|scale_|add_|bounds)[a-z]\w*")
_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}
_UNITS |= {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


def to_json(value: Any) -> str:
    """Return JSON, with NumPy's numbers as plain ones and anything else as text."""

    def plain(x: Any) -> Any:
        is_simple = isinstance(x, np.ndarray | np.generic) and x.dtype.char in "?bhilqBHILQefdU"
        return x.tolist() if is_simple else str(x)

    return json.dumps(value, default=plain, skipkeys=True)


def from_json(value: Any) -> Any:
    """Return a name or a label that came through JSON, where a tuple becomes a list."""
    return tuple(map(from_json, value)) if isinstance(value, list) else value


def encode(group: xr.Dataset) -> xr.Dataset:
    """Return a group that a file can hold."""
    indexes = [group.indexes.get(dim) for dim in group.dims]
    levels = [index.names for index in indexes if isinstance(index, pd.MultiIndex)]
    group = group.reset_index([name for own in levels for name in own])
    names = {}
    for i, name in enumerate({**group.sizes, **group.variables}):
        plain = isinstance(name, str) and name.isprintable() and _PLAIN_NAME.fullmatch(name)
        spaced = name in group.coords and " " in str(name)
        names[name] = name if plain and not spaced else f"name__{i}"
    variables = {}
    for name, own in group.variables.items():
        variables[names[name]] = [names[dim] for dim in own.dims], *_encode_values(own)
    note = to_json([[(new, old) for old, new in names.items() if new != old], levels])
    encoded = xr.Dataset(variables, attrs=_encode_attrs(group.attrs) | {_NAMES: note})
    return encoded.set_coords([names[name] for name in group.coords])


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and not re.search("[\0\ud800-\udfff]", value)


def _encode_attrs(attrs: Mapping[Any, Any], taken: tuple[str, ...] = ()) -> dict[str, Any]:
    plain, rest = {}, {}
    for key, value in attrs.items():
        x = np.asarray(value if isinstance(value, int | float | np.number | np.ndarray) else "")
        short = x.dtype.kind in "iuf" and (x.ndim == 0 or 1 < len(x) == x.size < 1000)
        fits = _is_text(value) or (short and np.isfinite(x).all())
        if fits and _PLAIN_KEY.fullmatch(str(key)) and key not in taken:
            plain[str(key)] = json.loads(to_json(value))
        else:
            rest[str(key)] = value
    return plain | ({_ATTRS: to_json(rest)} if rest else {})


def _encode_values(variable: xr.Variable) -> tuple[Any, dict[str, Any]]:
    values, attrs = np.asarray(variable.values), _encode_attrs(variable.attrs)
    kind, time_attrs = values.dtype.kind, _encode_attrs(variable.attrs, ("units", "calendar"))
    if kind in "Mm":
        unit = {short: word for word, short in _UNITS.items()}[np.datetime_data(values.dtype)[0]]
        since = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        time_attrs |= since if kind == "M" else {"units": unit}
        return values.astype(np.int64), time_attrs | {_TIME_TYPE: str(values.dtype)}
    if kind in "biuS" or values.dtype.char in "fd" or all(map(_is_text, values.flat)):
        return values.astype(object) if kind == "T" else values, attrs
    calendars = {getattr(value, "calendar", None) for value in values.flat}
    if len(calendars) == 1 and all(calendars):
        return values, time_attrs | {_TIME_TYPE: "cftime"}
    texts = np.array([to_json(value) for value in values.flat], object).reshape(values.shape)
    return texts, attrs | {_JSON_TYPE: values.dtype.str if kind in "fcU" else "O"}


def decode(stored: xr.Dataset, known: Mapping[str, str]) -> xr.Dataset:
    """Undo `encode`, on a group as the file has it.

    Format 1 has no list of names. It wrote "/" as "%2F", which only the ``known`` ones keep.
    """
    hidden = {}  # from xarray, since format 1 wrote a user's attributes of these names as they were
    for name, own in stored.variables.items():
        own.attrs.pop("_FillValue", None)
        hidden[name] = {k: own.attrs.pop(k) for k in ("dtype", "_Encoding") if k in own.attrs}
    stored = xr.decode_cf(stored, mask_and_scale=False, decode_times=False, decode_timedelta=False)
    keys: set[Any] = {*stored.dims, *stored.variables}
    names = {key: known.get(key, key.replace("%2F", "/")) for key in keys}
    changed, levels = from_json(json.loads(stored.attrs.pop(_NAMES, "[[], []]")))
    names |= dict(changed)
    variables = {}
    for name, own in stored.variables.items():
        variables[names[name]] = [names[d] for d in own.dims], *_decode_values(own, hidden[name])
    group = xr.Dataset(variables, attrs=_decode_attrs(stored.attrs))
    group = group.set_coords([names[name] for name in stored.coords])
    for own in levels:
        group = group.set_xindex(list(own))
    return group


def _decode_attrs(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {key: attrs[key] for key in attrs if key != _ATTRS} | json.loads(attrs.get(_ATTRS, "{}"))


def _decode_values(variable: xr.Variable, hidden: dict[str, Any]) -> tuple[Any, dict[Any, Any]]:
    values, attrs = variable.values, variable.attrs | hidden
    time_type, json_type = attrs.pop(_TIME_TYPE, None), attrs.pop(_JSON_TYPE, None)
    if time_type == "cftime":
        values = xr.coders.CFDatetimeCoder(use_cftime=True).decode(variable).values
    elif time_type:
        unit, _, origin = attrs["units"].partition(" since ")
        values = values.astype(f"m8[{_UNITS[unit]}]")
        values = (np.datetime64(origin) + values if origin else values).astype(time_type)
    elif json_type:
        parse = np.frompyfunc(lambda text: from_json(json.loads(text)), 1, 1)
        values = parse(values.astype(object), out=np.empty(values.shape, object)).astype(json_type)
    elif str(attrs.get("dtype")) == "bool" and values.dtype == np.int8 and not (values >> 1).any():
        values = values.astype(attrs.pop("dtype"))
    for key in ("units", "calendar", "dtype") if time_type else ():
        attrs.pop(key, None)
    return values, _decode_attrs(attrs)
