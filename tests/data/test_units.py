"""Units as a person would write them, and as UDUNITS converts them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import kriged, weather

from pymc_spate._data.units import in_unit_of, written

GRID = weather((4, 4, 5))


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("m s-1", "m/s"),
        ("m s**-1", "m/s"),
        ("kg m-2 s-1", "kg/(m² s)"),
        ("ug m-3", "µg/m³"),
        ("ug/m3", "µg/m³"),
        ("degrees_Celsius", "°C"),
        ("mm^2", "mm²"),
        ("(mm h-1)^2", "(mm/h)²"),
        ("1", ""),
        ("dBZ", "dBZ"),
        ("birds per route", "birds per route"),
    ],
)
def test_spellings(unit, expected):
    assert written(unit) == expected


@pytest.mark.parametrize(
    ("times", "unit", "expected"),
    [
        (GRID.time, "mm", ["mm²/day", "per day", "km/sqrt(day)", "km/day", "mm²", "days"]),
        (
            pd.date_range("2020", periods=4, freq="5min"),
            "mm h-1",
            ["(mm/h)² per 5 min", "per 5 min", "km per sqrt(5 min)", "km per 5 min"],
        ),
        (pd.date_range("2020", periods=4, freq="MS"), "degC", ["°C²/month", "per month"]),
        (np.arange(4), None, ["per step", "per step", "km/sqrt(step)", "km/step", "", "steps"]),
        (("time", 6 * np.arange(4), {"units": "hours since 2020-01-01"}), "K", ["K² per 6 hours"]),
    ],
)
def test_the_summary(times, unit, expected):
    data = GRID.assign_coords(time=times).assign_attrs(units=unit)
    names = ["sigma2", "zeta", "rho1", "mu_x", "tau2", "memory_time"][: len(expected)]
    assert list(kriged(data).summary()["unit"][names]) == expected


def test_slopes_and_the_tobit_scale():
    wind = GRID[::-1].assign_coords(time=GRID.time).assign_attrs(units="m s-1")
    assert kriged(GRID, {"wind": wind}).summary()["unit"]["beta[wind]"] == "mm per (m/s)"
    units = kriged(GRID.clip(min=0), family="tobit", fixed={"lam": 2}).summary()["unit"]
    assert list(units[["field_sd", "tau2"]]) == ["mm^(1/lam)", "mm^(2/lam)"]


def converted(old, new, **attrs):
    like, array = (xr.DataArray([1.0], attrs={"units": unit}) for unit in (new, old))
    return in_unit_of(like, array.assign_attrs(attrs), "it").item()


@pytest.mark.parametrize(
    ("old", "new", "attrs", "size"),
    [
        ("Mg ha-1", "mg ha-1", {}, 1e9),
        ("MgC/ha", "mgC/ha", {}, 1e9),
        ("0.1 mm", "mm", {}, 0.1),
        ("m", "kg m**-2", {"standard_name": "unknown", "long_name": "Total Precipitation"}, 1000),
        ("mW", "MW", {}, 1e-9),
        ("MM/HR", "mm/hr", {}, 1),
        ("kg m-2 s-1", "mm/h", {}, 3600),
        ("m", "kg m-2", {"long_name": "Total precipitation"}, 1000),
        ("g cm-2", "mm", {"standard_name": "precipitation_amount"}, 10),
    ],
)
def test_conversions(old, new, attrs, size):
    assert converted(old, new, **attrs) == pytest.approx(size)


@pytest.mark.parametrize(
    ("old", "new", "attrs"),
    [
        ("ppb", "ug m-3", {}),
        ("kg m-3", "1", {"long_name": "rain water"}),
        ("g kg-1", "ppmv", {}),
        ("m3 m-3", "kg kg-1", {}),
        ("mM", "mm", {}),
        ("kg m-2", "mm", {"long_name": "grain yield"}),
        ("ppbv", "kg kg-1", {}),
        ("Mg ha-1", "mm", {}),
        ("kg m-2", "m", {"long_name": "biomass"}),
        ("kg m-2", "m", {"standard_name": "surface_snow_amount"}),
    ],
)
def test_waters_density_is_for_precipitation_alone(old, new, attrs):
    with pytest.raises(ValueError, match="measure something else"):
        converted(old, new, **attrs)
