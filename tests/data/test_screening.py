"""The look at the data before a fit: what it finds, and that clean data raises nothing."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from samples import KNOWN, LONG, data_warnings, gauges, kriged, rows, weather
from scipy.ndimage import gaussian_filter

import pymc_spate as ps

GRID = weather((12, 16, 16))
RAIN = (GRID + 0.3).clip(min=0) ** 2
PATTERN = GRID[0].copy(data=np.random.default_rng(0).normal(size=(16, 16))).drop_vars("time")


def spoiled(data, where, value):
    data = data.copy()
    data[where] = value
    return data


def with_time(data, label):
    return data.assign_coords(
        time=np.r_[data.time.values[:-1].astype("M8[s]"), np.datetime64(label)]
    )


def with_place(data, lon, lat):
    is_other = data.station != 3
    return data.assign_coords(lon=data.lon.where(is_other, lon), lat=data.lat.where(is_other, lat))


def twinned(data):
    return xr.concat([data, data[:, [3]].astype("f4").assign_coords(station=[20])], "station")


SURE = [
    (spoiled(GRID, (4, 2, 3), -9999), r"-9999 at time 2021-03-29, lat 46, lon -1.5, .*fill"),
    (spoiled(RAIN, (..., 0), 255), r"255 at .* 191 more"),
    (spoiled(GRID + 285, (..., slice(5)), 0), r"wild values, such as 0, .*data > 14"),
    (spoiled(GRID, (4, 2, 3), -10272.15), "such as -10272.1, at time 2021-03-29"),
    (spoiled(GRID, 4, 0), "time 2021-03-29 has one value everywhere.*drop_isel"),
    (spoiled(gauges(GRID), 11, 0), "time 2021-04-05 has one value everywhere"),
    (spoiled(GRID, 0, 273 + GRID.values[0]), "time 2021-03-25 is wildly unlike"),
    (spoiled(GRID + 285, slice(6), GRID.values[:6] + 12), "is wildly unlike"),
    (spoiled(GRID, 4, GRID.values[4] / 1000), "time 2021-03-29 is wildly unlike"),
    (spoiled(GRID, 5, GRID[4].where(GRID[4] < 1).values.astype("f4")), "2021-03-30 repeats"),
    (spoiled(GRID, slice(6, 12), GRID.values[:6]), "time 2021-03-31, .* repeats"),
    (spoiled(RAIN, 9, RAIN.values[2]), "time 2021-04-03 repeats"),
    (spoiled(GRID + 285, 0, 0), "time 2021-03-25 has one value everywhere"),
    (spoiled(gauges(GRID), (..., slice(4)), gauges(GRID)[:, :4] + 273.15), "such as 27"),
    (spoiled(RAIN[:4], 3, 1000 * RAIN.values[3]), "time 2021-03-28 is wildly unlike"),
    (spoiled(GRID, 3, 0)[::-1].assign_coords(time=2020 - np.arange(12) / 12), "everywhere"),
    (twinned(gauges(GRID)), "Station 20 of data repeats the position and the values of 3"),
]


@pytest.mark.parametrize(("data", "message"), SURE)
def test_a_sure_fault_is_refused_with_its_place_and_a_line_that_mends_it(data, message):
    with pytest.raises(ValueError, match=message) as caught:
        data_warnings(data, static=False)
    line = re.search(r" with (?:data)?(\.(?:where|drop_i?sel)\(.*?\))[.,] ", str(caught.value))[1]
    assert not data_warnings(eval(f"data{line}", {"np": np, "data": data}))
    (found,) = data_warnings(data.assign_attrs(screening="warn"), static=False)
    assert re.search(message, found), found


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoiled(RAIN, (4, 2, 3), 255), "255 at time 2021-03-29"),
        (spoiled(GRID, (4, 2, 3), 31), r"such as 31, at time 2021-03-29, lat 46, lon -1.5"),
        (spoiled(RAIN, (4, 2, 3), 700), "such as 700"),
        (spoiled(gauges(GRID), (4, 2), -40), "such as -40, at time 2021-03-29, station 2"),
        (spoiled(RAIN, 4, 0), "time 2021-03-29 has one value everywhere"),
        (spoiled(GRID, 0, 0), "time 2021-03-25 has one value everywhere"),
        (spoiled(GRID, 4, 10 * GRID.values[4]), "time 2021-03-29 is wildly unlike"),
        (spoiled(gauges(GRID) + 4, (..., 5), 0), "Station 5 of data is stuck"),
        (GRID + PATTERN, r"standing pattern.* at lat .*data.mean\('time'\)"),
        (gauges(GRID + 5 * PATTERN), "standing pattern.* at station"),
        (with_time(GRID, "1900-01-01"), "time 1900-01-01 in data lies far.*2021-03-25 to"),
        (with_time(GRID, "2924-01-01"), "time 2924-01-01"),
        (with_place(gauges(GRID), 0, 0), r"Station 3 at \(0, 0\)"),
        (with_place(gauges(GRID), 2, -45), r"Station 3 at \(2, -45\)"),
        (GRID.assign_coords(lat=np.linspace(25, 70, 16)), "by up to 49%, at latitude 70"),
    ],
)
def test_each_doubt_gives_one_warning_with_its_place(data, message):
    (found,) = data_warnings(data, static=False)
    assert re.search(message, found), found


@pytest.mark.parametrize("replicates", [1, 3])
def test_a_year_pasted_twice_is_refused_even_among_replicates(replicates):
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(size=(12, 2)), columns=["lon", "lat"])
    table = pd.DataFrame({"date": [*range(2001, 2007)] * replicates}).merge(places, "cross")
    table["v"] = rng.normal(size=len(table))
    assert not data_warnings(ps.from_points(table, **LONG))
    table = pd.concat([table, table.query("date == 2004").astype("f4")], ignore_index=True)
    with pytest.raises(ValueError, match=r"drop_duplicates\(\['date', 'lon', 'lat', 'v'\]\)"):
        data_warnings(ps.from_points(table, **LONG))


def test_the_data_cannot_be_its_own_covariate():
    with pytest.raises(ValueError, match=r"covariates\['w'\] is the data itself"):
        data_warnings(GRID, xr.Dataset({"w": GRID, "height": PATTERN}))


def test_a_code_that_a_table_declares_real_is_fitted():
    table = rows([1, 2, 3, 4])
    table.loc[5, "v"] = 999
    assert "999" in data_warnings(ps.from_long(table, **LONG, missing=[]))[0]


@pytest.mark.parametrize("seed", range(12))
def test_rain_that_comes_in_at_an_edge_raises_nothing(seed):
    rng = np.random.default_rng(seed)
    sheet = gaussian_filter(rng.normal(size=(16, 60)), 2)
    front = np.clip((20 - np.arange(60)) / rng.uniform(1, 10), 0, 1)
    sheet = ((sheet / sheet.std() + 1.5) * front - 0.2).clip(min=0) ** 2
    frames = np.array([sheet[:, 28 - t : 44 - t] for t in range(12)])
    rain = GRID.copy(data=frames * rng.lognormal(0, 0.05, frames.shape))
    assert not data_warnings(rain, family="tobit", static=False)


def test_static_parts_take_a_standing_pattern_at_stations():
    assert not data_warnings(gauges(GRID + 5 * PATTERN))


def test_the_advice_on_a_standing_pattern_works():
    data = GRID + 3 * PATTERN
    assert not data_warnings(data - data.mean("time"))
    assert not data_warnings(data, {"mean": data.mean("time")})
    assert not data_warnings(data, fixed={"mu_x": 0, "mu_y": 0})


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(ValueError, match=r"9.96921e\+36 .*fill value"):
        data_warnings(spoiled(GRID, (0, 0, 0), 9.96921e36))
    with pytest.raises(ValueError, match="identical frames"):
        data_warnings(GRID * 0 + PATTERN)


def test_a_covariate_is_searched_for_codes_only_where_it_is_used():
    height = spoiled(PATTERN, (0, 0), -32768)
    with pytest.raises(ValueError, match=r"covariates\['height'\] has -32768"):
        data_warnings(GRID, {"height": height})
    assert "-32768" in data_warnings(GRID, {"height": height.assign_attrs(screening="warn")})[0]
    assert not data_warnings(spoiled(GRID, (slice(None), 0, 0), np.nan), {"height": height})


def test_a_stations_covariate_may_repeat_what_looks_like_a_code():
    stations = gauges(GRID)
    height = xr.DataArray(np.r_[888, np.arange(19) * 10], {"station": stations.station})
    assert "888" in data_warnings(stations, {"height": height})[0]


def test_dusk_is_no_outage():
    daylight = np.sin(np.pi * np.arange(4, 16) / 12).round(9).clip(0)[:, None, None]
    assert not data_warnings((GRID + 10) * daylight, family="tobit")


def test_one_early_frame_again_among_hundreds_does_no_harm():
    data = gauges(weather((150, 8, 8)))
    assert not data_warnings(spoiled(data, 90, data.values[20]))
    assert "repeats" in data_warnings(spoiled(data, 21, data.values[20]))[0]


def test_a_nowcast_names_a_fault_in_the_users_own_terms():
    decibels = (10 * np.log10(RAIN + 1e-3)).assign_attrs(units="dBZ")
    with pytest.raises(ValueError, match="frames has 9999 at time 2021-04-04"):
        ps.nowcast(spoiled(decibels, (10, 2, 3), 9999))
    with pytest.raises(ValueError, match=r"drop_isel\(time=\[10\]\)"):
        ps.nowcast(spoiled(RAIN, 10, RAIN.values[9]))


def test_nights_are_no_outage():
    assert not data_warnings((GRID + 8) * (np.arange(12) % 6 < 3)[:, None, None])


def test_a_threshold_hides_no_fill_code():
    with pytest.raises(ValueError, match="-9999"):
        data_warnings(spoiled(RAIN, (0, 0, 0), -9999), family="tobit", threshold=0.1)


def test_a_floor_asks_for_a_threshold():
    assert "threshold=5" in data_warnings(RAIN + 5, family="tobit")[0]
    assert not data_warnings(RAIN + 5, family="tobit", threshold=5)


def test_every_way_in_warns_at_the_users_line():
    data = spoiled(GRID[:4, :5, :5], (1, 2, 3), 255)

    def custom(observed, **options):
        with pm.Model():
            ps.SPDEAdvectionDiffusion("w", **KNOWN, observed=observed, **options)

    options = {"fixed": KNOWN, "intercept": False, "padding": 0}
    for action in (
        lambda: kriged(data),
        lambda: ps.build_model(data, **options),
        lambda: ps.fit_many({"a": data}, draws=1, chains=1, **options),
        lambda: custom(data, padding=0),
        lambda: custom(data.values),
        lambda: ps.explore.eof(data, 1),
    ):
        with pytest.warns(ps.DataWarning, match="255") as caught:
            action()
        files = {Path(w.filename).name for w in caught if w.category is ps.DataWarning}
        assert files <= {"test_screening.py", "samples.py"}


@pytest.mark.parametrize("seed", range(8))
def test_clean_simulated_data_raises_nothing(seed):
    grid = weather((10, 12, 12), seed)
    for data in (grid, grid.round(), grid.clip(min=0) ** 2, np.exp(grid), grid.where(grid < 1)):
        assert not data_warnings(data)
        assert not data_warnings(gauges(data))


@pytest.mark.filterwarnings("error::pymc_spate.DataWarning")
def test_real_data_raises_nothing(data_dir):
    lonlat = {"x": "lon", "y": "lat"}
    noaa, wren = data_dir / "noaa_tmax_1993_long.csv", data_dir / "carolina_wren_long.csv"
    irish = data_dir / "irish_wind_spacewide.csv", data_dir / "irish_wind_stations.csv"
    parana = {"x": "Longitude", "y": "Latitude", "time_format": "d%m%d", "first_year": 2011}
    days = {"time": ["year", "month", "day"], "first_year": 1961}
    for data in (
        *map(xr.load_dataset, sorted(data_dir.glob("*.nc"))),
        ps.from_long(noaa, time="date", value="tmax_degF", **lonlat),
        ps.from_long(wren, time="year", value="cnt", station="loc.ID", **lonlat),
        ps.from_time_wide(data_dir / "parana_rain_2011_timewide.csv", **parana),
        ps.from_space_wide(*irish, station="Code", **days, **lonlat),
    ):
        assert not data_warnings(data)


@pytest.mark.parametrize("year", [1900, 2262, 2924])
def test_a_stray_date_in_a_table_is_named_by_its_row(year):
    table = rows(pd.date_range("2020-01-01", periods=6, unit="s"))
    table.loc[7, "date"] = np.datetime64(f"{year}-06-01", "s")
    with pytest.warns(ps.DataWarning, match=f"{year}-06-01 in row 7 "):
        data = ps.from_long(table, **LONG)
    with pytest.warns(ps.DataWarning, match=f"{year}-06-01 in data"):
        assert np.isfinite(kriged(data).predict(1, draws=1)).all()


def test_a_stray_station_in_a_table_is_named_by_its_row():
    table = rows([1, 2, 3])
    table.loc[5, ["lon", "lat"]] = 0
    with pytest.warns(ps.DataWarning, match=r"\(0, 0\) in row 5 "):
        ps.from_long(table, **LONG)
