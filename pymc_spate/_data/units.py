"""Convert between units as CF files spell them, and write them as a person would."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .aliases import Column
from .notices import warn

if TYPE_CHECKING:
    import pint

_SPELLINGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    "º": "°",
    r"(?i)^(°|deg(ree)?s?\.?)[ _]?c(elsius)?$|^celsius$|^C$|^℃$": "°C",
    r"(?i)^(°|deg(ree)?s?\.?)[ _]?f(ahrenheit)?$|^fahrenheit$|^F$": "°F",
    r"(?i)^(°|deg(ree)?s?\.?)[ _]?k(elvin)?$|^kelvins?$|^k$": "K",
    r"(?i)^pascals?$": "Pa",
    r"^mb$|^millibars?$": "hPa",
    r"^(m|kg|W|J)(s-1|m-[23])$": r"\1 \2",
    r"(?i)\b(kilomet(er|re)s?|km)\b": "km",
    r"(?i)\b(millimet(er|re)s?)\b": "mm",
    r"(?i)\bmet(er|re)s?\b": "m",
    r"\b[uμ]g\b": "µg",
    r"(?i)\bhr\b": "h",
    r"\b(MM|Kg|KG)\b": lambda match: match[0].lower(),
    r"\bmon?\b": "month",
    r"^(1|-|none|unitless|dimensionless|\(?0 ?- ?1\)?)$": "",
}
# What pint knows by another name.
_FOR_PINT = {r"^gpm$|^m of water.*": "m", r"\bppmv\b": "ppm", r"\bppbv?\b": "(0.001*ppm)"}
_FOR_PINT |= {r"(?<=g)(?=[CNP]\b)": " ", r"US[ _]survey[ _]": "survey_"}
_FACTOR = r"([^\W\d]+|%)(?:\^|\*\*)?(-?\d)?"
_RAISED = str.maketrans("23456789", "²³⁴⁵⁶⁷⁸⁹", "1")
_WATER = "1000 kg/m**3"  # models give rain in kg/m², and gauges in mm
_OF_WATER = r"pr[eé]cip|prectot|(?<![a-z])rain|snowfall|lwe_|water.equiv|evapo|runoff|^(pr|tp|rr)$"
_OF_WATER += r"|niederschlag|neerslag|pluie|lluvia|chuva|pioggia"
_DECIBELS = {"dbz": (200.0, 1.6), "dbr": (1.0, 1.0)}  # those of dBZ are Marshall and Palmer's


def unit_of(array: xr.DataArray) -> str | None:
    """Return an array's unit as its attribute has it, if that is text."""
    unit = array.attrs.get("units")
    return unit.strip() or None if isinstance(unit, str) else None


def decibel_relation(array: xr.DataArray) -> tuple[float, float] | None:
    """Return ``(a, b)`` if an array holds ``10 log10(a R ** b)`` for a rain rate R in mm/h."""
    return _DECIBELS.get((unit_of(array) or "").lower())


def written(unit: object) -> str:
    """Return a unit as a person would write it: ``kg m-2 s-1`` is ``kg/(m² s)``."""
    text = "" if unit is None else str(unit).strip()
    for pattern, plain in _SPELLINGS.items():
        text = re.sub(pattern, plain, text)
    if square := re.fullmatch(r"\((.+)\)\^2", text):
        return squared(written(square[1]))
    text = re.sub(r"(?<=[a-zCFK])(?:\^|\*\*)([23])\b", lambda m: m[1].translate(_RAISED), text)
    text = re.sub(r"\b([ck]?m)([23])\b", lambda m: m[1] + m[2].translate(_RAISED), text)
    factors = [re.fullmatch(_FACTOR, factor) for factor in re.split(r"[ .]+", text)]
    powers = [(factor[1], int(factor[2] or 1)) for factor in factors if factor]
    if len(powers) < len(factors) or all(power > 0 for _, power in powers):
        return text
    above, below = (
        " ".join(name + str(abs(n)).translate(_RAISED) for name, n in powers if n * sign > 0)
        for sign in (1, -1)
    )
    return f"{above or 1}/({below})" if " " in below else f"{above or 1}/{below}"


def grouped(unit: str) -> str:
    """Put brackets round a unit of several terms."""
    return f"({unit})" if re.search(r"[ /^²³]", unit) else unit


def squared(unit: str) -> str:
    """Return the square of a written unit."""
    if unit.count("^(1/") == 1:
        return unit.replace("^(1/", "^(2/")
    return f"{grouped(unit)}²" if unit else ""


def per(above: str, below: str) -> str:
    """Return the ratio of two written units, of which either may be empty."""
    if not below:
        return above
    if above and not re.search("[ /]", above + below):
        return f"{above}/{below}"
    return f"{above} per {grouped(below) if '/' in below else below}".strip()


def counted(step: str) -> str:
    """Return the unit of a number of steps, given one step in words."""
    if step[0].isdigit():
        return f"steps of {step}"
    return step if len(step) <= 2 or step == "min" else re.sub(r"^[\w-]+", r"\g<0>s", step)


def titled(name: Hashable, unit: object) -> str:
    """Return the label of a plot's axis."""
    return f"{name} [{written(unit)}]" if written(unit) else str(name)


def is_same(first: str | None, second: str | None, water: bool = False) -> bool:
    """Say whether two spellings are one unit. One that is not stated agrees with any."""
    if first is None or second is None or written(first) == written(second):
        return True
    probe = np.array([0.0, 1.0])
    with suppress(ValueError):
        converted = convert(probe, first, second, water)
        if converted is not None:
            return np.allclose(converted, probe, 1e-12, 0)
    # Case tells milli from mega, but means nothing in a word, or in a file that is all capitals.
    if first.isupper() or second.isupper():
        return written(first).lower() == written(second).lower()
    words = r"(?i:\bdb\w)|\b(?![MP]g)[A-Za-z]{4,}"
    return len({re.sub(words, lambda x: x[0].lower(), written(x)) for x in (first, second)}) == 1


def is_precipitation(*arrays: xr.DataArray) -> bool:
    """Say whether arrays are of water: by their names or, if they state none, by their units."""

    def says(key: str) -> list[bool]:
        # GRIB's readers write "unknown" for a name that is absent.
        names = [str(array.attrs.get(key, "unknown")) for array in arrays]
        return [bool(re.search(_OF_WATER, name, re.I)) for name in names if name != "unknown"]

    if says("standard_name"):
        return all(says("standard_name"))
    if any(says("long_name")) or any(re.search(_OF_WATER, str(x.name), re.I) for x in arrays):
        return True
    usual = (re.match(r"kg/\(?m²|[cm]m|in", written(unit_of(array))) for array in arrays)
    return not says("long_name") and all(usual)


@cache
def _registry() -> pint.UnitRegistry:
    import pint  # slow to load, and needed only where two units differ

    return pint.UnitRegistry()


def _parse(unit: str) -> pint.Quantity | None:
    """Return a quantity of one unit, or None if the unit is not known."""
    text = re.sub(r"/ ?(\d+) ?([a-z]+)$", r"/(\1*\2)", written(unit))  # as in mm/5min
    # pint would work out any sum or power, and a bare number may mean anything.
    if len(text) > 40 or re.search(r"\*\*|[-+^]|^[\d.](?![\d.]* [a-z])", text.removeprefix("1/")):
        return None
    for pattern, known in _FOR_PINT.items():
        text = re.sub(pattern, known, text)
    try:
        parsed = _registry().Quantity(1.0, text) if "°" in text else _registry()(text or "count")
    except Exception:  # pint's parser raises errors of many kinds
        return None
    return parsed if hasattr(parsed, "units") else None


def convert(values: Column, old: str, new: str, water: bool = False) -> Column | None:
    """Return values in another unit, or None if either unit is unknown.

    Raise ValueError if they measure different things. A mass of ``water`` on an area is a depth.
    """
    source, target = _parse(old), _parse(new)
    if source is None or target is None:
        return None
    quantity = _registry().Quantity(values * float(source.magnitude), source.units)
    is_mixed = source.dimensionless and _mixes_shares(old, new)
    if quantity.is_compatible_with(target) and not is_mixed:
        return quantity.to(target.units).magnitude / target.magnitude
    if water:
        for mass, depth, power in ((source, target, -1), (target, source, 1)):
            is_depth = depth.check("[length]") or depth.check("[length] / [time]")
            if is_depth and (mass / _registry()(_WATER)).is_compatible_with(depth):
                converted = quantity * _registry()(_WATER) ** power
                return converted.to(target.units).magnitude / target.magnitude
    raise ValueError(f"{old!r} cannot be converted to {new!r}")


def _mixes_shares(first: str, second: str) -> bool:
    """Say whether one unit is a share by mass and the other by volume. Neither has a dimension."""
    both = f"{written(first)}; {written(second)};"
    by_volume = "pp[mb]v|ppb|mol|m³|kg/kg.*ppm|ppm.*kg/kg"
    return bool(re.search("g/.?g;", both) and re.search(by_volume, both))


def size_in(old: str | None, new: str, water: bool = False) -> float:
    """Return the size of the unit ``old`` in the unit ``new``, or NaN if there is none."""
    if not old:
        return np.nan
    with suppress(ValueError):
        size = convert(np.ones(1), old, new, water)
        if size is not None:
            return float(size[0])
    return np.nan


def power_of(name: str, unit: str | None) -> float:
    """Return the power of a unit such as "month" within another."""
    parsed = _parse(unit or "")
    return 0 if parsed is None else dict(parsed.unit_items()).get(name, 0)


def in_unit_of(
    like: xr.DataArray, array: xr.DataArray, what: str, step: float | None = None
) -> xr.DataArray:
    """Return an array in the unit of another, where both state one.

    With a ``step`` in seconds, an amount and the rate that gives it in a step are one unit.
    """
    old, new = unit_of(array), unit_of(like)
    if old is None or new is None or is_same(old, new):
        return array
    water = is_precipitation(like, array)
    pairs = ((written(old), new), (written(new), old))
    if step and any(is_same(f"{amount}/{step:.0f}s", rate, water) for amount, rate in pairs):
        return array.assign_attrs(units=new)
    problem = f"{what} has units {old!r}, where {new!r} are expected"
    fix = f"Convert it, and set its attribute units={new!r}."
    try:
        values = convert(array.values.astype(float), old, new, water)
    except ValueError:
        raise ValueError(f"{problem}, which measure something else. {fix}") from None
    in_kelvin = [side.values for side in (array, like) if written(unit_of(side)) == "K"]
    if values is not None and in_kelvin and np.nanmedian(in_kelvin[0]) < 100:
        values -= convert(np.zeros(1), old, new)  # anomalies, which have no zero to move
    if values is None:
        warn(f"{problem}. No conversion is known, so the numbers are used as they are. {fix}")
        return array
    return xr.DataArray(values, array.coords, array.dims, array.name, array.attrs | {"units": new})
