"""Values as files store them: packed into integers, with codes for gaps."""

from typing import Any

import numpy as np
import xarray as xr

from .._core.jit import Array, Mask
from .notices import warn

# The CF names come first. The others are those of GDAL, GRIB and ODIM radar files.
_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals", "fill_value", "GRIB_missingValue")
_SCALE, _OFFSET = ("scale_factor", "scales", "gain"), ("add_offset", "offsets", "offset")
PACKING = (*_SCALE, *_OFFSET)
_RANGE = ("valid_range", "valid_min", "valid_max")
_FEW = 5
HUGE = 1e19  # a number beyond this is a code, such as 1e20 or 9.97e36


def _numbers(attrs: dict[Any, Any], *keys: str) -> Array:
    """Return the finite numbers under some attributes, which may be written as text."""
    found: list[float] = []
    for key in keys:
        for entry in np.ravel(np.array(attrs.get(key, []), dtype=object)):
            try:
                found += [] if isinstance(entry, bool) else [float(entry)]
            except (TypeError, ValueError):
                continue
    return np.array(found)[np.isfinite(found)]


def packing_of(attrs: dict[Any, Any]) -> tuple[float, float]:
    """Return the scale and the offset that some attributes state."""
    count = 3 if "gain" in attrs and "offset" in attrs else 2  # alone, either may mean anything
    scale, offset = (_numbers(attrs, *names[:count]) for names in (_SCALE, _OFFSET))
    return float(scale[0]) if scale.any() else 1.0, float(offset[0]) if offset.size else 0.0


def equals(numbers: Array, code: Any) -> Mask:
    """Equality that survives storage in single precision, and a huge code's rounding."""
    return np.isclose(numbers, code, rtol=np.where(np.abs(code) > HUGE, 1e-5, 1e-7), atol=0)


def unpacked(data: xr.DataArray, what: str) -> xr.DataArray:
    """Return a float64 copy, unpacked and with NaN in the declared gaps.

    The attributes that were acted on are dropped, so a second call changes nothing.
    """
    attrs, stored, values = dict(data.attrs), data.dtype, data.values.astype(np.float64)
    codes, ends = _numbers(attrs, *_FILLS), _valid_range(attrs)
    if stored.kind == "i" and str(attrs.pop("_Unsigned", "")).lower() == "true":
        values, codes = values % 256.0**stored.itemsize, codes % 256.0**stored.itemsize
    if ends[1] < ends[0] and "_Unsigned" in {*data.attrs, *data.encoding}:
        ends[1] += 256.0 ** np.dtype(data.encoding.get("dtype", stored)).itemsize
    for code in codes:
        values[values == code if stored.kind in "iu" else equals(values, code)] = np.nan
    used: tuple[str, ...] = _FILLS if codes.size else ()

    scale, offset = packing_of(attrs)
    is_packed = (scale, offset) != (1, 0)
    if is_packed and (values % 1 > 0).any():
        warn(
            f"{what} has scale_factor={scale:g} and add_offset={offset:g} among its attributes, "
            "but does not hold whole numbers, so it is taken as unpacked already. Delete those "
            "attributes if it is, or else decode it with xarray.decode_cf."
        )
        is_packed, scale, offset = False, 1.0, 0.0
    if is_packed and (stored.kind == "f" or scale >= 1000):
        warn(
            f"{what} is unpacked as {scale:g} * value + {offset:g}, as its attributes say. Delete "
            "scale_factor and add_offset if it was unpacked already, or is meant to be divided."
        )
    if is_packed:
        values, used = values * scale + offset, (*used, *PACKING)
    else:
        scale, offset = packing_of(data.encoding)
    is_fresh = is_packed or bool(data.encoding)
    # CF states the range in packed values, and some files do not.
    if _mask_invalid(values, [np.sort(ends * scale + offset), ends], is_fresh, what):
        used = (*used, *_RANGE)
    if offset and abs(np.fmin.reduce(values, None)) < abs(scale) / 2:
        values[np.abs(values) < abs(scale) / 2] = 0.0  # the level that stands for zero
    result = data.copy(data=values)
    result.attrs, result.encoding = {k: v for k, v in attrs.items() if k not in used}, {}
    return result


def _valid_range(attrs: dict[Any, Any]) -> Array:
    if (ends := _numbers(attrs, "valid_range")).size == 2:
        return ends
    low, high = _numbers(attrs, "valid_min"), _numbers(attrs, "valid_max")
    return np.array([low[0] if low.size else -np.inf, high[0] if high.size else np.inf])


def _mask_invalid(values: Array, ranges: list[Array], is_fresh: bool, what: str) -> bool:
    """Make gaps of values outside the likelier of some ranges. Return whether one was applied.

    Attributes outlive a change of unit. So a range is trusted only if what lies outside it is a few
    codes, or a small share of data that is straight from a file.
    """
    if np.isinf(ranges).all():
        return False
    masks = [(values < a - 1e-6 * abs(a)) | (values > b + 1e-6 * abs(b)) for a, b in ranges]
    best = int(np.argmin([mask.sum() for mask in masks]))
    (low, high), outside = ranges[best], masks[best]
    inside = values[~outside & ~np.isnan(values)]
    if not inside.size:  # the range is of values that are gone
        return False
    codes = np.unique(values[outside]).size
    is_coded = codes <= _FEW and 2 * codes <= np.unique(inside).size
    if is_coded or (is_fresh and outside.sum() <= inside.size / 50):
        values[outside] = np.nan
        return True
    warn(
        f"{what} has {outside.sum()} values outside its valid_range of {low:g} to {high:g}, which "
        "may be out of date, so they are kept. Mask them with .where(), or delete that attribute."
    )
    return False


def without_dust(amounts: Array) -> Array:
    """Return amounts in which zeros that packing or rounding has moved are zero again.

    Those are far smaller than the rest, and negative, or too many to be the tail of the rest.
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
