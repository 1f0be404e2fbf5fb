"""Values as files store them: packed into integers, with codes for gaps and for no echo."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from .._core.jit import Array, Mask
from .notices import warn
from .units import decibel_relation, unit_of

# The CF names come first. The others are those of GDAL, GRIB and ODIM radar files.
_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals", "fill_value", "GRIB_missingValue")
_SCALE = ("scale_factor", "scales", "gain")
_OFFSET = ("add_offset", "offsets", "offset")
PACKING = (*_SCALE, *_OFFSET)
_RANGE = ("valid_range", "valid_min", "valid_max")
_UNDETECT = ("undetect", "_Undetect")
_CODING = {*_FILLS, *PACKING, *_RANGE, *_UNDETECT, "_Unsigned"}
_ODIM_UNITS = {"RATE": "mm/h", "ACRR": "mm"} | dict.fromkeys(("TH", "TV", "DBZH", "DBZV"), "dBZ")
_FEW = 5  # more distinct values than this are measurements, and not codes
HUGE = 1e19  # a number beyond this is a code, such as 1e20 or 9.97e36
NO_ECHO = -32.0  # decibels


def _numbers(attrs: Mapping[str, object], *keys: str) -> Array:
    """Return the finite numbers under some attributes, which may be written as text."""
    numbers: list[float] = []
    for key in keys:
        for entry in np.ravel(np.array(attrs.get(key, []), dtype=object)):
            if isinstance(entry, bool):
                continue
            try:
                numbers.append(float(entry))
            except (TypeError, ValueError):
                continue
    return np.array(numbers)[np.isfinite(numbers)]


def packing_of(attrs: Mapping[str, object]) -> tuple[float, float]:
    """Return the scale and the offset that some attributes state."""
    count = 3 if "gain" in attrs and "offset" in attrs else 2  # alone, either may mean anything
    scales = _numbers(attrs, *_SCALE[:count])
    offsets = _numbers(attrs, *_OFFSET[:count])
    scale = float(scales[0]) if scales.any() else 1.0
    offset = float(offsets[0]) if offsets.size else 0.0
    return scale, offset


def equals(numbers: Array, code: float | Array) -> Mask:
    """Equality that survives storage in single precision, and a huge code's rounding."""
    return np.isclose(numbers, code, rtol=np.where(np.abs(code) > HUGE, 1e-5, 1e-7), atol=0)


def unpacked(data: xr.DataArray, what: str) -> xr.DataArray:
    """Return the values that some stored ones stand for, with NaN in the declared gaps.

    The attributes that were acted on are dropped, so a second call changes nothing.
    """
    quantity = np.asarray(data.attrs.get("quantity")).astype(str)  # which h5py gives as bytes
    unit = _ODIM_UNITS.get(str(quantity))
    if unit and "units" not in data.attrs:
        data = data.assign_attrs(units=unit)
    if _CODING & {*data.attrs} or packing_of(data.encoding)[1]:
        data = _without_coding(data.compute(), what)
    return data.where(data != -np.inf, NO_ECHO) if decibel_relation(data) else data


def _without_coding(data: xr.DataArray, what: str) -> xr.DataArray:
    is_packed = _is_still_packed(data, what)
    scale, offset = packing_of(data.attrs if is_packed else data.encoding)
    coding: dict[str, object] = {"scale_factor": scale, "add_offset": offset} if is_packed else {}
    if data.dtype.kind in "iu" and "_Unsigned" in data.attrs:
        coding["_Unsigned"] = str(data.attrs["_Unsigned"]).lower()
    stored = xr.Dataset({"values": (data.dims, data.values, coding)})
    values = xr.decode_cf(stored)["values"].values.astype(np.float64)

    # Attributes state packed values, also where xarray has unpacked the data already.
    packed = (values - offset) / scale
    rounding = 1.2e-7 if data.dtype == np.float32 else 0.0
    slack = 0.1 + np.abs(values) * rounding / abs(scale)
    is_whole = not (np.abs(packed - np.rint(packed)) > slack).any()
    is_exact = is_whole and (is_packed or _stored_type(data).kind in "iu")
    packed = np.rint(packed) if is_exact else packed

    def marked(*keys: str) -> Mask:
        codes = _as_stored(_numbers(data.attrs, *keys), data)
        if is_exact and _stored_type(data).kind in "iu":
            return np.isin(packed, codes) | np.isin(values, codes[codes <= -999])
        comparable = data.values if is_packed else values
        return np.asarray(equals(comparable[..., None], codes).any(axis=-1))

    is_gap = marked(*_FILLS)
    is_undetected = marked(*_UNDETECT) & ~is_gap
    levels = values[is_undetected]
    if not (is_exact or levels.size) and (_numbers(data.attrs, *_UNDETECT) >= 254).any():
        _check_top(values, what)
    values[is_gap | is_undetected] = np.nan
    used = {*_FILLS, *_UNDETECT, "_Unsigned", *(PACKING if is_packed else ())}
    invalid = _invalid(data, values, packed, is_exact, what)
    if invalid is not None:
        values[invalid] = np.nan
        used |= {*_RANGE}
    if offset and abs(np.fmin.reduce(values, None)) < abs(scale) / 2:
        values[np.abs(values) < abs(scale) / 2] = 0.0  # the level that stands for zero
    if levels.size:
        values[is_undetected] = _no_echo(data, values, levels[0])
    result = data.copy(data=values)
    result.attrs = {key: value for key, value in data.attrs.items() if key not in used}
    result.encoding = {}
    return result


def _is_still_packed(data: xr.DataArray, what: str) -> bool:
    """Say whether a scale and an offset are yet to be applied.

    Their attributes alone do not tell, because they often survive the unpacking.
    """
    scale, offset = packing_of(data.attrs)
    if (scale, offset) == (1, 0):
        return False
    fractions = np.unique(data.values[data.values % 1 > 0])
    if not equals(fractions[:, None], _numbers(data.attrs, *_FILLS, *_UNDETECT)).any(axis=1).all():
        warn(
            f"{what} has scale_factor={scale:g} and add_offset={offset:g} among its attributes, "
            "but does not hold whole numbers, so it is taken as unpacked already. Delete those "
            "attributes if it is, or else decode it with xarray.decode_cf."
        )
        return False
    if data.dtype.kind == "f" or scale >= 1000:
        warn(
            f"{what} is unpacked as {scale:g} * value + {offset:g}, as its attributes say. Delete "
            "scale_factor and add_offset if it was unpacked already, or is meant to be divided."
        )
    return True


def _stored_type(data: xr.DataArray) -> np.dtype[np.generic]:
    return np.dtype(data.encoding.get("dtype", data.dtype))


def _as_stored(numbers: Array, data: xr.DataArray) -> Array:
    """Return an attribute's numbers, which wrap round as the values do under ``_Unsigned``."""
    is_unsigned = str((data.encoding | data.attrs).get("_Unsigned")).lower() == "true"
    wraps = is_unsigned & (numbers < 0) & (_stored_type(data).kind in "iu")
    return numbers + wraps * 256.0 ** _stored_type(data).itemsize


def _no_echo(data: xr.DataArray, others: Array, undetect: float) -> float:
    """Return the value for ODIM's ``undetect``: dry for rain, and a gap for other quantities."""
    least = np.fmin.reduce(others, None, initial=np.inf)
    unit = unit_of(data)
    if decibel_relation(data) or (least < 0 and not unit and "quantity" not in data.attrs):
        return undetect if NO_ECHO <= undetect <= min(least, 0) else min(least, NO_ECHO)
    is_rain = re.match("mm|kg|m$", unit, re.I) if unit else "quantity" not in data.attrs
    return 0.0 if is_rain else np.nan


def _check_top(values: Array, what: str) -> None:
    """Refuse a high ``undetect`` that seems to be in the values, though its packing is lost."""
    top = np.fmax.reduce(values, None)
    if (values == top).mean() > 0.05 and top > 0:
        raise ValueError(
            f"{what} has many values of {top:g}, which may be its undetect, but it has lost the "
            "packing that would tell. Set those to dry, or delete that attribute."
        )


def _valid_range(data: xr.DataArray) -> Array | None:
    """Return the two ends of the valid range, or None if neither is stated."""
    ends = _numbers(data.attrs, "valid_range")
    if ends.size != 2:
        low = _numbers(data.attrs, "valid_min")
        high = _numbers(data.attrs, "valid_max")
        ends = np.array([low[0] if low.size else -np.inf, high[0] if high.size else np.inf])
    return None if np.isinf(ends).all() else _as_stored(ends, data)


def _outside(numbers: Array, ends: Array) -> Mask:
    """Return which numbers lie outside a range by more than rounding."""
    low, high = ends + 1e-6 * np.abs(ends) * [-1, 1]
    return (numbers < low) | (numbers > high)


def _is_scaled(data: xr.DataArray) -> bool:
    """Say whether the values are packed, or were packed in their file."""
    return packing_of(data.attrs) != (1, 0) or packing_of(data.encoding) != (1, 0)


def _looks_like_gaps(data: xr.DataArray, values: Array, outside: Mask) -> bool:
    """Say whether the values ``outside`` a range are a few codes, or a small share of a file."""
    inside = values[~np.isnan(values) & ~outside]
    codes = np.unique(values[outside]).size
    if codes <= _FEW and 2 * codes <= np.unique(inside).size:
        return True
    is_from_file = _is_scaled(data) or bool(data.encoding)
    return is_from_file and bool(outside.sum() <= inside.size / 50)


def _invalid(
    data: xr.DataArray, values: Array, packed: Array, is_exact: bool, what: str
) -> Mask | None:
    """Return which values are outside the valid range, or None if no range can be trusted.

    A range that has the stored integer type applies to the packed values. Any other may apply to
    the packed or the unpacked values, or predate a change of unit. It is trusted only if what it
    excludes `_looks_like_gaps`.
    """
    ends = _valid_range(data)
    if ends is None:
        return None
    is_seen = ~np.isnan(values)
    if_packed = is_seen & _outside(packed, ends)
    if_unpacked = is_seen & _outside(values, ends)
    range_type = np.asarray(next(data.attrs[key] for key in _RANGE if key in data.attrs)).dtype
    is_integer = range_type.kind in "iu"
    is_short = is_integer and range_type.itemsize <= 2

    if is_integer and range_type.itemsize == _stored_type(data).itemsize:
        if is_exact and (_is_scaled(data) or is_short) and (is_seen & ~if_packed).any():
            return if_packed
        if _is_scaled(data) and not is_exact:  # as when files with different packings are joined
            return None

    outside = min(if_packed, if_unpacked, key=np.count_nonzero)
    if not (is_seen & ~outside).any():  # the range describes values that have been replaced
        return None
    has_lost_its_scale = is_short and not (is_exact or data.encoding) and (values % 1 > 0).any()
    readings = [if_packed, if_unpacked] if is_integer else [outside]
    for mask in readings:
        if _looks_like_gaps(data, values, mask) and not (has_lost_its_scale and mask.any()):
            return mask
    warn(
        f"{what} has {outside.sum()} values outside its valid_range of {ends[0]:g} to {ends[1]:g}, "
        "which may be out of date, so they are kept. Mask them with .where(), or delete that "
        "attribute."
    )
    return None


def without_dust(amounts: Array) -> Array:
    """Return amounts in which zeros that packing or rounding has moved are zero again.

    Such values are far smaller than the others, and either negative or too many to be their tail.
    """
    sizes = np.abs(amounts[np.isfinite(amounts)])
    if not ((sizes > 0) & (sizes <= 1e-4 * sizes.max(initial=0))).any():
        return amounts
    levels, counts = np.unique(sizes[sizes > 0], return_counts=True)
    typical = float(np.quantile(levels, 0.9, method="lower"))
    is_apart = (levels[:-1] <= 1e-4 * typical) & (levels[1:] >= 3 * levels[:-1])
    is_many = np.cumsum(counts)[:-1] >= max(3, sizes.size / 100)
    most = levels[:-1][is_apart & is_many].max(initial=1e-15 * typical)
    return np.where((amounts <= most) & (amounts >= -max(most, 1e-4 * typical)), 0.0, amounts)
