"""Projected and rotated grids, against pyproj's own geodesy."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import KNOWN, SEEDED, kriged, weather

import pymc_spate as ps
from pymc_spate._data.observations import observe
from pymc_spate._data.winds import read_drift

GEOD = pyproj.Geod(ellps="WGS84")
POLE = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
ROTATED = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude"} | POLE)
MAPS = {"Mercator": (3857, 20, 60), "polar": (3413, 45, 65), "UTM": (32633, 19, 62)}


def to_map(crs):
    return pyproj.Transformer.from_crs(4326, crs, always_xy=True)


def projected(code, lon, lat):
    """Return hourly frames in cells of 10 km on some map, whose first cell is at a place."""
    x, y = to_map(code).transform(lon, lat)
    coords = {"x": ("x", x / 1e3 + 10 * np.arange(6), {"units": "km"})}
    coords |= {"y": ("y", y / 1e3 + 10 * np.arange(5), {"units": "km"})}
    coords |= {"time": pd.date_range("2020", periods=3, freq="h")}
    coords |= {"crs": ((), 0, pyproj.CRS(code).to_cf())}
    data = weather((3, 5, 6)).rename(lat="y", lon="x").assign_coords(coords)
    return data.assign_attrs(grid_mapping="crs")


def rotated():
    data = weather((3, 5, 6)).rename(lat="y", lon="x")
    axes = {"x": -20 + 0.1 * np.arange(6), "y": 10 + 0.1 * np.arange(5)}
    return data.assign_coords(axes | {"pole": ((), 0, ROTATED.to_cf())})


def winds(data, east, north, names=("eastward_wind", "northward_wind")):
    calm = xr.zeros_like(data[0].drop_vars("time"))
    pairs = zip("ab", (east, north), names, strict=True)
    return xr.Dataset(
        {k: (calm + x).assign_attrs(units="m/s", standard_name=n) for k, x, n in pairs}
    )


@pytest.mark.parametrize("name", MAPS)
def test_a_wind_moves_features_as_it_moves_the_air(name):
    code, lon, lat = MAPS[name]
    data = projected(*MAPS[name])
    moved = GEOD.fwd(lon, lat, np.degrees(np.arctan2(3, 4)), 5)[:2]  # in one second
    expected = 3.6 * np.subtract(to_map(code).transform(*moved), to_map(code).transform(lon, lat))
    for wind in (winds(data, 3, 4), tuple(winds(data, 3, 4).values())):
        velocity = 10 * read_drift(wind, observe(data))[1].velocity[::-1, 0, 0]
        assert_allclose(velocity, expected, atol=0.003 * np.hypot(*expected))
    along_x = read_drift(winds(data, 5, 0, ("x_wind", "y_wind")), observe(data))[1].velocity
    assert_allclose(10 * along_x[:, 0, 0], [0, np.hypot(*expected)], rtol=0.005, atol=1e-6)
    with pytest.raises(ValueError, match="northward or y component first"):
        read_drift(tuple(winds(data, 3, 4).values())[::-1], observe(data))
    with pytest.raises(ValueError, match="where east is"):
        read_drift(winds(data, 3, 4), observe(data.drop_vars("crs")))


def test_a_wind_is_turned_onto_a_rotated_grid():
    lon, lat = to_map(ROTATED).transform(-20, 10, direction="INVERSE")
    x, y = np.subtract(to_map(ROTATED).transform(lon + 1e-4, lat), (-20, 10))
    north, east = read_drift(winds(rotated(), 0.1, 0), observe(rotated()))[1].velocity[:, 0, 0]
    assert north / east == pytest.approx(y / x, rel=0.01)


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("known_by", ["mapping", "degrees"])
def test_a_total_is_over_true_areas(name, known_by):
    data, back = projected(*MAPS[name]), {"direction": "INVERSE"}
    x, y = (1e3 * (data[axis].values[[0, -1]] + [-5, 5]) for axis in "xy")
    corners = to_map(MAPS[name][0]).transform(x[[0, 1, 1, 0]], y[[0, 0, 1, 1]], **back)
    if known_by == "degrees":
        lon, lat = to_map(MAPS[name][0]).transform(*np.meshgrid(1e3 * data.x, 1e3 * data.y), **back)
        data = data.drop_vars("crs").assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    area = kriged(data).total(**SEEDED)["area"]
    assert area.attrs["units"] == "km²"
    assert_allclose(area, GEOD.polygon_area_perimeter(*corners)[0] / 1e6, rtol=1e-3)


@pytest.mark.parametrize(
    "crs",
    [
        ((), 0, pyproj.CRS("EPSG:3857+5773").to_cf()),
        ((), 0, {"epsg_code": "EPSG:3857"}),
        "EPSG:3857",
    ],
)
def test_other_ways_to_state_a_mapping(crs):
    data = projected(*MAPS["Mercator"])
    areas = [kriged(given).total(**SEEDED)["area"] for given in (data, data.assign_coords(crs=crs))]
    assert_allclose(*areas)


def test_a_total_needs_its_areas_once_the_mapping_is_lost():
    fit = kriged(projected(*MAPS["Mercator"]).drop_vars("crs"))
    with pytest.raises(ValueError, match=r"true areas are unknown\. Give them as area="):
        fit.total(**SEEDED)
    assert_allclose(fit.total(area=25, **SEEDED)["area"], 25 * 30)


def test_a_catchment_weighs_its_cells_by_their_true_areas():
    data = projected(3857, 20, 0).assign_coords(y=("y", 8e3 + 200 * np.arange(5), {"units": "km"}))
    area = np.cosh(data.y / 6378.137) ** -2.0
    mean = ps.accumulate(
        (0 * data + data.y).assign_attrs(units="mm"), catchment=xr.ones_like(data[0])
    )
    assert mean.item() == pytest.approx(3 * data.y.weighted(area).mean().item(), rel=5e-4)


@pytest.mark.parametrize("opened_with", ["attribute", "encoding"])
def test_results_keep_the_grid_mapping(opened_with):
    data = projected(*MAPS["UTM"])
    if opened_with == "encoding":
        data.encoding["grid_mapping"] = data.attrs.pop("grid_mapping")
    fit, axes = kriged(data), {"x": data.x.values[:2] + 1, "y": data.y.values[:2]}
    draws = fit.predict(1, **SEEDED)
    for result in (
        draws,
        fit.predict(1, grid=axes, **SEEDED),
        fit.predict(1, points=axes, **SEEDED),
        fit.drift["mu_x"],
        ps.exceedance(draws, 0),
        ps.accumulate(draws),
        ps.nowcast(0 * data, 1, 2),
        ps.checks.posterior_predictive(fit, 1),
    ):
        assert pyproj.CRS.from_cf(result[result.attrs["grid_mapping"]].attrs).to_epsg() == 32633


def test_positions_in_another_system_are_refused():
    fit, true = kriged(rotated()), rotated().drop_vars("pole").rename(x="lon", y="lat")
    with pytest.raises(ValueError, match="in rotated degrees"):
        fit.predict(points={"lon": [-19.9], "lat": [10.1]})
    assert fit.predict(points={"rlon": [-19.9], "rlat": [10.1]}, **SEEDED).shape == (3, 3, 1)
    zone, other = projected(*MAPS["UTM"]), ((), 0, pyproj.CRS(32634).to_cf())
    for action in (
        lambda: fit.predict(data=true),
        lambda: kriged(rotated(), {"height": true[0] ** 2}),
        lambda: kriged(true, {"height": rotated()[0] ** 2}),
        lambda: kriged(zone, {"height": zone[0].assign_coords(crs=other)}),
    ):
        with pytest.raises(ValueError, match="another coordinate system"):
            action()
    same = zone[0].drop_vars("crs").assign_attrs(crs="+proj=utm +zone=33 +ellps=GRS80")
    assert kriged(zone, {"height": same}).summary()["mean"]["rho0"] == KNOWN["rho0"]
