"""Grids and stations as files hold them: packed, wrapped, and with axes under any name."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import (
    KNOWN,
    LONG,
    SEEDED,
    assert_read_alike,
    data_warnings,
    gauges,
    kriged,
    rows,
    stamps,
    weather,
)

import pymc_spate as ps
from pymc_spate._data.observations import observe

pytestmark = pytest.mark.filterwarnings("error::pymc_spate.DataWarning")
GRID = weather((5, 6, 7))
LAT, LON, DAYS = (GRID[name].values for name in ("lat", "lon", "time"))
NONE, ODIM = [np.nan] * 2, {"gain": 0.5, "offset": -32, "nodata": 255, "undetect": 254}
HOURS = pd.to_timedelta(24 * np.arange(5), "h")


def bare(dims=("time", "y", "x"), **coords):
    coords = {"time": DAYS, "lat": (dims[1], LAT), "lon": (dims[2], LON)} | coords
    return xr.DataArray(GRID.values, coords, dims)


def marked(y, x):
    return GRID.rename(lat="row", lon="column").assign_coords(
        row=("row", LAT, y), column=("column", LON, x)
    )


def mapped(**attrs):
    return GRID.rename(lat="y", lon="x").assign_coords(crs=((), 0, attrs))


def forecast_run(**coords):
    data = GRID.rename(time="step").assign_coords(step=HOURS, time=DAYS[0])
    return data.assign_coords(coords)


def with_extras():
    dataset = mapped(grid_mapping_name="latitude_longitude").to_dataset().reset_coords("crs")
    return dataset.assign(time_bnds=(("time", "nv"), np.c_[DAYS, DAYS]))


MESH = dict(zip(("lon", "lat"), ((("y", "x"), a) for a in np.meshgrid(LON, LAT)), strict=True))
HELD = {
    "degrees on bare dimensions": bare(),
    "degrees beside counted cells": bare(y=np.arange(6), x=np.arange(1, 8)),
    "degrees on dimensions of any name": bare(("time", "south_north", "west_east")),
    "degrees beside cells cut from a larger grid": bare(y=np.arange(6) + 90, x=np.arange(7) + 50),
    "degrees repeated at every time": bare().assign_coords(
        {n: (("time", *dims), [values] * 5) for n, (dims, values) in MESH.items()}
    ),
    "radians": GRID.assign_coords(
        {n: (n, np.radians(GRID[n].values), {"units": "radian"}) for n in MESH}
    ),
    "degrees west and south": GRID.assign_coords(
        lon=("lon", -LON, {"units": "degrees_west"}), lat=("lat", -LAT, {"units": "degree_S"})
    ),
    "west by its unit alone": GRID.rename(lon="column").assign_coords(
        column=("column", -LON, {"units": "degrees_W"})
    ),
    "packed axes": GRID.assign_coords(lat=("lat", np.int16(2 * LAT), {"scale_factor": 0.5})),
    "a mapping of the Dataset": GRID.rename(lat="y", lon="x").to_dataset().assign_attrs(crs=4326),
    "hours of a forecast": forecast_run(valid_time=("step", DAYS), step=24 * np.arange(5)),
    "one run with valid times": forecast_run(valid_time=("step", DAYS)).expand_dims("time"),
    "digits with a unit": GRID.assign_coords(
        time=("time", 20210325 + np.arange(5), {"units": "YYYYMMDD"})
    ),
    "degrees as maps": bare(**MESH),
    "units": marked({"units": "degree_N"}, {"units": "degrees_east"}),
    "standard names": marked({"standard_name": "latitude"}, {"standard_name": "longitude"}),
    "axis": marked({"axis": "Y", "units": "degrees"}, {"axis": "X", "units": "degrees"}),
    "names with more words": GRID.rename(lat="nav_lat", lon="lon_0"),
    "x that is the latitude": marked({"units": "degrees_N"}, {"units": "degrees_E"}).rename(
        row="x", column="y"
    ),
    "grid mapping": mapped(grid_mapping_name="latitude_longitude"),
    "well-known text": mapped(spatial_ref=pyproj.CRS(4326).to_wkt()),
    "crs attribute": GRID.rename(lat="y", lon="x").assign_attrs(crs="EPSG:4326"),
    "a level": GRID.expand_dims(level=[850], axis=1),
    "a band and a member": GRID.expand_dims(band=[1], number=[0]),
    "a Dataset": GRID.to_dataset(),
    "a Dataset with bounds and a mapping": with_extras(),
    "steps of a forecast": forecast_run(),
    "valid times": forecast_run(valid_time=("step", DAYS)),
    "one run": forecast_run().expand_dims("time"),
    "one lead": GRID.expand_dims(step=HOURS[:1], axis=1),
    "times beside a bare dimension": GRID.drop_vars("time").assign_coords(XTIME=("time", DAYS)),
    "zone": GRID.assign_coords(time=pd.DatetimeIndex(DAYS, tz="UTC").tz_convert("Asia/Tokyo")),
    "text in UTC": GRID.assign_coords(time=[f"{day}T00:00:00Z" for day in stamps(DAYS)]),
    "bytes": GRID.assign_coords(time=[f"{day}_00:00:00".encode() for day in stamps(DAYS)]),
    "dates": GRID.assign_coords(time=pd.DatetimeIndex(DAYS).date),
    "periods": GRID.assign_coords(time=pd.DatetimeIndex(DAYS).to_period("D")),
    "digits": GRID.assign_coords(time=20210325 + np.arange(5)),
    "digits with hours": GRID.assign_coords(time=2021032424.0 + 100 * np.arange(5)),
    "year and day": GRID.assign_coords(time=2021084 + np.arange(5)),
    "CDO's dates": GRID.assign_coords(
        time=("time", 20210325.0 + np.arange(5), {"units": "day as %Y%m%d.%f"})
    ),
}


@pytest.mark.parametrize("name", HELD)
def test_any_way_to_hold_a_grid_reads_alike(name):
    assert_read_alike(HELD[name], GRID)
    assert_array_equal(observe(HELD[name]).clock.times, DAYS)


@pytest.mark.parametrize("name", ["degrees on bare dimensions", "degrees beside counted cells"])
def test_predictions_keep_the_dimensions_and_take_degrees(name, tmp_path):
    data, slope = HELD[name], GRID.lat * GRID.lon / 100
    ours, plain = kriged(data, {"slope": slope[::-1]}), kriged(GRID, {"slope": slope})
    ours.save(tmp_path / "fit.nc")
    for fit in (ours, ps.load(tmp_path / "fit.nc")):
        assert (fit.predict(**SEEDED) - data).shape == (3, *data.shape)
        for request in ({}, {"points": {"lon": [-1.2], "lat": [45.6]}}, {"data": GRID[2:]}):
            assert_allclose(*(f.predict(**request, **SEEDED) for f in (fit, plain)))


def test_projected_axes_win_over_degrees_beside_them():
    metres = {"y": ("y", 1e3 * np.arange(6), {"units": "m"}), "x": ("x", 1e3 * np.arange(7))}
    data = bare(**metres).assign_coords(crs=((), 0, pyproj.CRS(3857).to_cf()))
    assert (observe(data).spacing, observe(data).length_unit) == ((1000, 1000), "m")
    data["x"].attrs["units"] = "metre"
    assert observe(data).length_unit == "m"


def test_a_curvilinear_grid_says_so():
    curved = bare(**MESH)
    curved = curved.assign_coords(lat=curved.lat + 0.1 * curved.lon)
    assert "curvilinear" in data_warnings(curved)[0]
    with pytest.raises(ValueError, match="curvilinear"):
        observe(curved.rename(y="j", x="i"))


def test_a_lost_grid_mapping_says_so():
    assert (
        "decode_coords"
        in data_warnings(GRID.rename(lat="y", lon="x").assign_attrs(grid_mapping="crs"))[0]
    )


def test_several_runs_are_joined_unless_they_overlap():
    def runs(hours):
        coords = {"time": DAYS[[0, 2]], "step": pd.to_timedelta(hours, "h"), "lat": LAT, "lon": LON}
        return xr.DataArray(GRID.values[:4].reshape(2, 2, 6, 7), coords)

    assert_read_alike(runs([0, 24]), GRID[:4])
    with pytest.raises(ValueError, match="overlap"):
        observe(runs([0, 48]))


def test_stations_known_by_attributes():
    sites = gauges(GRID)
    named = sites.rename(lat="a", lon="b").expand_dims(height=[2.0], axis=1)
    named["a"].attrs["standard_name"], named["b"].attrs["units"] = "latitude", "degrees_east"
    assert_read_alike(named, sites)


@pytest.mark.parametrize("cells_per_degree", [3, 12, 24])
def test_axes_rounded_to_two_decimals(cells_per_degree):
    exact = weather((3, 4, 30)).assign_coords(lon=0.013 + np.arange(30) / cells_per_degree)
    rounded = observe(exact.assign_coords(lon=exact.lon.round(2)))
    assert_allclose(rounded.spacing, observe(exact).spacing, rtol=0.005)


def test_gaussian_latitudes_are_even_but_a_stretched_axis_is_not():
    latitudes = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0]))
    data = weather((3, 16, 4))
    assert observe(data.assign_coords(lat=latitudes)).spacing[0] == pytest.approx(1211, rel=0.01)
    for uneven in (np.arange(16) ** 1.1, np.delete(np.arange(17.0), 1)):
        with pytest.raises(ValueError, match="evenly spaced along 'lat'"):
            observe(data.assign_coords(lat=uneven))


def test_undecoded_values_read_as_xarray_decodes_them(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32767}
    GRID.where(GRID < 1).to_netcdf(tmp_path / "w.nc", encoding={"w": packing}, engine="h5netcdf")
    raw = xr.load_dataarray(tmp_path / "w.nc", mask_and_scale=False)
    assert_read_alike(raw, xr.load_dataarray(tmp_path / "w.nc"))
    assert_read_alike(observe(raw).source, GRID.where(GRID < 1), atol=0.006)
    assert raw.attrs["scale_factor"] == 0.01


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.float32([1, -999.9, 2]), {"missing_value": np.float32(-999.9)}, [1, np.nan, 2]),
        (np.float32([1, 9.96921e36, 2]), {"_FillValue": 9.969209968386869e36}, [1, np.nan, 2]),
        ([-1, -2, 3], {"missing_value": [-1, -2]}, [np.nan, np.nan, 3]),
        ([1, -9999, 2], {"nodata": "-9999"}, [1, np.nan, 2]),
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "_FillValue": -1}, [1, 200, np.nan]),
        ([0, 64, 255], {"gain": 0.5, "offset": -32, "nodata": 255}, [-32, 0, np.nan]),
        ([1, 5, 250], {"scale_factor": 2.0, "valid_range": [0, 200]}, [2, 10, np.nan]),
        ([1.5, -3, 2], {"valid_min": 0.0}, [1.5, np.nan, 2]),
        (np.uint8([7, 101, 254]), {"scale_factor": 0.1, "valid_max": np.uint8(100)}, [0.7, *NONE]),
        (np.int8([9, -56, -2]), {"_Unsigned": "true", "valid_max": np.int8(-56)}, [9, 200, np.nan]),
        ([254, 100, 255], ODIM | {"quantity": "DBZH"}, [-32, 18, np.nan]),
        ([254, 100, 255], ODIM | {"quantity": "RATE", "offset": 0}, [0, 50, np.nan]),
        ([254, 100, 255], ODIM | {"quantity": np.bytes_(b"DBZH")}, [-32, 18, np.nan]),
        ([254, 100, 255], ODIM | {"quantity": "ZDR"}, [np.nan, 18, np.nan]),
        ([254, 10, 255], ODIM | {"quantity": "VRADH"}, [np.nan, -27, np.nan]),
        ([-8888000.0, 1.5, -9999000], {"undetect": -8888000, "nodata": -9999000}, [0, 1.5, np.nan]),
        ([-100, 0, 50], {"scale_factor": 0.1, "add_offset": 10.02}, [0, 10.02, 15.02]),
    ],
)
def test_declared_gaps_and_packing(stored, attrs, expected):
    data = xr.DataArray(np.reshape(stored, (1, 1, 3)), dims=("time", "y", "x"), attrs=attrs)
    assert_allclose(observe(data).values.ravel(), expected)
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        by_xarray = xr.decode_cf(data.to_dataset(name="v"))
    assert_allclose(observe(by_xarray).values.ravel(), expected)


def test_a_code_in_double_precision_marks_values_in_single():
    data = xr.DataArray(np.float32([[[1, -999.9]]]), dims=("time", "y", "x"))
    assert observe(data.assign_attrs(missing_value=-999.9)).seen.tolist() == [[[True, False]]]


def test_a_range_from_before_a_change_of_unit_masks_nothing():
    percent = (25 * (GRID + 1).round().clip(0, 4)).assign_attrs(valid_range=[0.0, 1.0])
    anomaly = GRID.assign_attrs(valid_min=0.0)
    anomaly.encoding = {"source": "rain.nc"}
    for data in (percent, anomaly):
        with pytest.warns(ps.DataWarning, match="valid_range"):
            assert observe(data).seen.all()
    assert observe(GRID.assign_attrs(valid_range=[7500, 65535])).seen.all()


def test_a_mapping_from_before_a_projection_is_ignored():
    data = mapped(grid_mapping_name="latitude_longitude").assign_coords(y=1e5 * LAT, x=1e5 * LON)
    assert observe(data).spacing == (5e4, 5e4)


def test_what_may_be_misread_says_so():
    with pytest.warns(ps.DataWarning, match="may be dates"):
        observe(GRID.assign_coords(time=210325 + np.arange(5)))
    with pytest.warns(ps.DataWarning, match="unpacked as 0.5"):
        observe(GRID.round().assign_attrs(scale_factor=0.5))
    dates = ("time", DAYS + np.array([0, 0, 0, 5, 5], "m8[D]"))
    assert "swap_dims" in data_warnings(GRID.assign_coords(time=np.arange(5), date=dates))[0]
    with pytest.raises(ValueError, match="one meridian at both ends"):
        observe(GRID.assign_coords(lon=np.linspace(0, 360, 7)))


@pytest.mark.parametrize("attrs", [{"scale_factor": 0.01}, {"valid_range": [-0.1, 0.1]}])
def test_attributes_that_may_be_out_of_date_change_nothing(attrs):
    with pytest.warns(ps.DataWarning, match=next(iter(attrs))):
        assert_read_alike(GRID.assign_attrs(attrs), GRID)


@pytest.mark.parametrize("zero", [1.7e-18, -3.5e-18, 2e-9, -1e-7])
def test_zeros_moved_by_packing_are_dry(zero):
    rain = GRID.clip(min=0)
    options = {"family": "tobit", "fixed": {"lam": 2}, "draws": 1, "tune": 0}
    fit = kriged(rain.where(rain > 0, zero), **options)
    assert_array_equal(fit.data, rain)


def test_small_amounts_are_not_taken_for_zeros():
    for rain in (weather().clip(min=0) ** 3, (weather().clip(min=0) ** 4).round(3)):
        assert_array_equal(kriged(rain, family="tobit", fixed={"lam": 3}, draws=1).data, rain)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([20210325, 20210326, 20210372, 20210328, 20210329], "20210372"),
        ([f"0{day}/02/2021" for day in range(1, 6)], "to_datetime"),
    ],
)
def test_doubtful_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        observe(GRID.assign_coords(time=times))


def test_exploring_and_scoring_read_data_as_a_fit_does():
    packed = (
        HELD["a level"]
        .copy(data=(100 * HELD["a level"]).round().astype(int))
        .assign_attrs(scale_factor=0.01)
    )
    xr.testing.assert_allclose(
        *(ps.explore.covariogram(data, max_lag=1) for data in (packed, GRID.round(2)))
    )
    assert ps.checks.score((GRID.round(2) / 10).assign_attrs(units="cm"), packed)["rmse"] < 1e-12
    for name in ("valid times", "a Dataset", "zone"):
        scores = ps.checks.score(GRID.expand_dims(draw=2) + GRID.lon**2, HELD[name])
        assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(LON**4)))
    other = GRID.assign_coords(lon=GRID.lon % 360)
    assert ps.checks.score(GRID + GRID.lon**2, other)["rmse"] == pytest.approx(
        np.sqrt(np.mean(LON**4))
    )


def test_every_function_of_rain_reads_stored_values():
    levels = (20 * weather((4, 12, 12)).clip(min=0) ** 2).round().clip(max=254)
    levels[:, 0, 0] = 255
    clean = (levels.where(levels < 255) / 8).assign_attrs(units="mm/h")
    stored = levels.astype("u1").astype("i1")
    stored.attrs = {"units": "mm/h", "scale_factor": 1 / 8, "_Unsigned": "true", "_FillValue": -1}

    def observed(data):
        with pm.Model() as model:
            ps.SPDEAdvectionDiffusion("w", **KNOWN, observed=data[:, 1:])
        return model.rvs_to_values[model["w"]].eval()

    for action in (
        lambda data: ps.nowcast(data, 1, 2, random_seed=0, cores=1),
        lambda data: ps.accumulate(data, 2),
        lambda data: ps.accumulate(clean, catchment=data[0].drop_vars("time")),
        lambda data: ps.exceedance(data.rename(time="draw"), [0.5, 20]),
        lambda data: ps.checks.score(data.expand_dims(draw=2), clean + 1),
        lambda data: ps.plots.plot_field(data.rename(time="draw")).collections[0].get_array(),
        observed,
    ):
        assert_allclose(action(stored), action(clean))


def test_files_that_each_have_their_own_packing_keep_their_extremes():
    levels = (32000 * GRID / abs(GRID).max()).astype("i2").to_dataset()
    levels["w"].attrs["valid_range"] = np.int16([-32000, 32000])
    first, second = (
        xr.decode_cf(levels.assign(w=levels["w"].assign_attrs(scale_factor=scale)))["w"]
        for scale in (0.001, 0.00103)
    )
    second["time"] = DAYS + np.timedelta64(5, "D")
    assert observe(xr.concat([first, second], "time")).seen.all()


def test_an_undetect_whose_scale_is_lost_is_refused():
    decibels = (GRID + 20).where(GRID > 0, 95).assign_attrs(units="dBZ", undetect=254)
    with pytest.raises(ValueError, match="many values of 95"):
        ps.accumulate(decibels)


def test_a_range_whose_scale_is_lost_masks_nothing():
    decibels = (10 * GRID).round() / 2 + 20
    decibels = decibels.where(GRID > 0, -32).assign_attrs(valid_range=np.uint8([2, 255]))
    with pytest.warns(ps.DataWarning, match="valid_range"):
        assert observe(decibels).seen.all()


def test_a_table_whose_header_says_west():
    table = rows([1, 2, 3])
    west = ps.from_long(table.rename(columns={"lon": "lon (°W)"}), **LONG | {"x": "lon (°W)"})
    assert_read_alike(west, ps.from_long(table.assign(lon=-table.lon), **LONG))
