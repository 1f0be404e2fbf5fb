"""Covariates and new frames that come from another source than the fitted data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import SEEDED, gauges, kriged, stamps, weather

import pymc_spate as ps

pytestmark = pytest.mark.filterwarnings("error::pymc_spate.DataWarning")
GRID = weather((5, 6, 8))
HEIGHT = (GRID.lat * GRID.lon**2 / 100).assign_attrs(units="m")
WIND = weather((7, 6, 8), seed=4).assign_attrs(units="m s-1")


def on_plane(data, unit="km", scale=1):
    y, x = (("y", 50 * scale * data.lat.values), ("x", 50 * scale * data.lon.values))
    data = data.rename(lat="y", lon="x")
    return data.assign_coords(y=(*y, {"units": unit}), x=(*x, {"units": unit}))


def counted(data, unit, values):
    return data.assign_coords(time=("time", values, {"units": unit}))


def assert_same_fit(first, second):
    assert_allclose(*(fit.predict(1, **SEEDED) for fit in (first, second)), atol=1e-9)


@pytest.mark.parametrize(
    ("given", "clean"),
    [
        (HEIGHT.assign_coords(lon=HEIGHT.lon % 360).sortby("lon"), HEIGHT),
        (HEIGHT.rename(lat="latitude", lon="longitude"), HEIGHT),
        (HEIGHT.assign_coords(lon=HEIGHT.lon + 0.004), HEIGHT),
        (HEIGHT.expand_dims(time=pd.to_datetime(["1979-01-01"]), band=[1]), HEIGHT),
        (HEIGHT.expand_dims("time"), HEIGHT),
        (HEIGHT.swap_dims(lat="y", lon="x")[::-1], HEIGHT),
        (HEIGHT.round().astype("i2").assign_attrs(scale_factor=0.5), HEIGHT.round() / 2),
        (
            HEIGHT.expand_dims(time=[0.5]).assign_coords(
                time=("time", [0.5], {"units": "months since 1960-01-01"})
            ),
            HEIGHT,
        ),
        (WIND.rename(time="valid_time"), WIND),
        (WIND.assign_coords(time=WIND.indexes["time"].tz_localize("UTC")), WIND),
        (WIND.convert_calendar("noleap"), WIND),
        (counted(WIND, "hours since 2021-03-24", 24 * np.arange(1, 8)), WIND),
    ],
)
def test_a_covariate_is_matched(given, clean):
    assert_same_fit(kriged(GRID, {"c": given}), kriged(GRID, {"c": clean}))


def test_a_global_map_with_both_ends_of_the_circle():
    world = xr.DataArray(np.cos(np.radians(lon := np.arange(0, 360.5, 0.5))), {"lon": lon})
    assert_same_fit(*(kriged(GRID, {"c": c}) for c in (world, np.cos(np.radians(GRID.lon)))))


@pytest.mark.parametrize(("unit", "scale"), [("kilometre", 1), ("m", 1000)])
def test_positions_in_another_unit(unit, scale):
    plain = kriged(on_plane(GRID), {"c": on_plane(HEIGHT)})
    assert_same_fit(kriged(on_plane(GRID), {"c": on_plane(HEIGHT, unit, scale)}), plain)
    nowcast = plain.predict(1, data=on_plane(GRID, unit, scale), **SEEDED)
    assert_allclose(nowcast, plain.predict(1, **SEEDED))


def test_a_covariate_on_other_cells_is_refused():
    with pytest.raises(ValueError, match="lacks 8 of the labels needed along 'lon'"):
        kriged(GRID, {"c": HEIGHT.assign_coords(lon=HEIGHT.lon + 0.25)})


def test_a_covariate_at_scattered_places_is_no_map():
    fit, scattered = kriged(GRID, {"c": HEIGHT}), gauges(GRID)[0].drop_vars("station")
    with pytest.raises(ValueError, match=r"dimensions \['station'\]"):
        fit.predict(points={"lon": [-1], "lat": [46]}, covariates={"c": scattered})


def test_a_later_covariate_is_converted():
    fit = kriged(GRID, {"wind": WIND[:5]})
    later = (WIND[5:6], (3.6 * WIND[5:6]).assign_attrs(units="km/h"))
    assert_allclose(*(fit.predict(1, covariates={"wind": w}, **SEEDED) for w in later))


@pytest.fixture(scope="module")
def fit():
    return kriged(GRID, {"height": HEIGHT})


@pytest.mark.parametrize(
    "frames",
    [
        (GRID / 1000).assign_attrs(units="m"),
        GRID.assign_attrs(units="kg m-2"),
        GRID.assign_attrs(units="millimetres"),
        GRID.rename(time="valid_time", lat="latitude", lon="longitude"),
        GRID.assign_coords(lon=GRID.lon % 360),
        GRID.swap_dims(lat="y", lon="x"),
        GRID.expand_dims(level=[2]).to_dataset().assign(other=0 * GRID),
        GRID.values,
        GRID.values[:, None],
        xr.DataArray(GRID.values, dims=GRID.dims),
    ],
)
def test_new_frames_are_converted(fit, frames):
    assert_allclose(fit.predict(1, data=frames, **SEEDED), fit.predict(1, **SEEDED), atol=1e-9)


@pytest.mark.parametrize(
    ("fitted", "new", "change"),
    [
        ("degC", "K", lambda x: x + 273.15),
        ("degC", "K", lambda x: x),  # anomalies
        ("1", "(0 - 1)", lambda x: x),
        ("hPa", "mb", lambda x: x),
        ("dBZ", "dBz", lambda x: x),
        ("m/s", "ms-1", lambda x: x),
        ("ppb", "ppm", lambda x: x / 1000),
        ("mm", "mm/day", lambda x: x),
        ("mm", "m of water equivalent", lambda x: x / 1000),
        ("deg C", "degF", lambda x: 1.8 * x + 32),
        ("mm/h", "mm/5min", lambda x: x / 12),
        ("mm day-1", "kg m-2 s-1", lambda x: x / 86400),
        ("ug/m3", "mg m**-3", lambda x: x / 1000),
        ("1", "%", lambda x: 100 * x),
    ],
)
def test_units(fitted, new, change):
    fit = kriged(GRID.assign_attrs(units=fitted))
    nowcast = fit.predict(1, data=change(GRID).assign_attrs(units=new), **SEEDED)
    assert_allclose(nowcast, fit.predict(1, **SEEDED), atol=1e-9)
    assert nowcast.attrs["units"] == fitted


def test_frames_that_cannot_be_converted_say_so(fit):
    with pytest.raises(ValueError, match=r"units 'mm/h'.*'mm'.*something else"):
        fit.predict(1, data=GRID.assign_attrs(units="mm/h"))
    with pytest.warns(ps.DataWarning, match="units 'dBZ'.*No conversion"):
        fit.predict(1, data=GRID.assign_attrs(units="dBZ"), **SEEDED)
    with pytest.raises(ValueError, match=r"each of shape \(6, 8\)"):
        fit.predict(1, data=GRID.values[:, 1:])
    with pytest.raises(ValueError, match="-9999"):
        fit.predict(1, data=GRID.where(GRID < 1, -9999), **SEEDED)


@pytest.mark.parametrize("frames", [GRID + 273, GRID[-1] * 0 - 9999])
def test_frames_far_from_the_fitted_ones_are_refused(fit, frames):
    with pytest.raises(ValueError, match="where the fitted data ran from"):
        fit.predict(1, data=frames.assign_attrs(units="mm"), **SEEDED)


@pytest.mark.parametrize("frames", [GRID * 1000, GRID / 1000, GRID + 15])
def test_frames_on_another_scale_say_so(fit, frames):
    with pytest.warns(ps.DataWarning, match="where the fitted data ran from"):
        fit.predict(1, data=frames.assign_attrs(units="mm"), **SEEDED)


def test_gaps_in_covariates_are_not_values(fit):
    masked = np.ma.masked_array(HEIGHT.values, HEIGHT.values > 1)
    with pytest.raises(ValueError, match="is missing at"):
        kriged(GRID, {"height": masked})
    with pytest.raises(ValueError, match=r"covariates\['height'\] has -9999"):
        fit.predict(1, covariates={"height": HEIGHT.where(HEIGHT < 1, -9999)}, **SEEDED)


def test_packed_frames_are_unpacked_for_a_fit_of_whole_numbers():
    whole = (10 * GRID).round()
    fit, packed = kriged(whole), (4 * whole).astype("i2").assign_attrs(scale_factor=0.25)
    assert_allclose(fit.predict(1, data=packed, **SEEDED), fit.predict(1, **SEEDED))


def test_one_frame(fit):
    expected = fit.predict(1, data=GRID[-1:], **SEEDED)
    xr.testing.assert_identical(fit.predict(1, data=GRID[-1], **SEEDED), expected)
    of_a_run = GRID[-1].assign_coords(time=GRID.time[0], valid_time=GRID.time.values[-1])
    assert_array_equal(fit.predict(1, data=of_a_run, **SEEDED)["time"], expected["time"])
    unlabelled = fit.predict(1, data=GRID.values[-1], **SEEDED)
    assert_allclose(unlabelled, expected)
    assert unlabelled["time"].values[0] == np.timedelta64(1, "D")


def test_stations_under_other_names():
    sites = gauges(GRID)
    fit, new = kriged(sites), sites.rename(station="site", lon="longitude", lat="latitude")
    assert_allclose(fit.predict(1, data=new, **SEEDED), fit.predict(1, **SEEDED))
    for points in (new.to_dataset(), new.coords):
        assert_allclose(fit.predict(1, points=points, **SEEDED), fit.predict(1, **SEEDED))


def test_points_as_a_dataset_of_two_indexes(fit):
    points = {"lon": [-1.0, -2.0], "lat": [46.0, 45.0]}
    assert_allclose(*(fit.predict(1, points=p, **SEEDED) for p in (xr.Dataset(points), points)))


def test_times_that_count_from_a_date_stay_numbers():
    fit = kriged(counted(GRID, "days since 2021-03-25", np.arange(5)), {"wind": WIND})
    assert_same_fit(fit, kriged(GRID, {"wind": WIND}))
    for frames in (GRID, counted(GRID, "hours since 2021-03-24", 24 * np.arange(1, 6))):
        forecast = fit.predict(1, data=frames, **SEEDED)
        assert_array_equal(forecast["time"], [5])
    assert stamps(xr.decode_cf(forecast.to_dataset())["time"]) == ["2021-03-30"]


def test_times_to_predict_may_have_a_zone_or_be_digits(fit):
    for time in ("2021-03-30T02:00+02:00", pd.Timestamp("2021-03-30", tz="UTC"), 20210330):
        assert stamps(fit.predict(times=[time], **SEEDED)["time"]) == ["2021-03-30"]
