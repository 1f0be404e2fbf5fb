"""The three layouts, their errors and the real tables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pymc_spate import from_long, from_space_wide, from_time_wide

DAYS = pd.to_datetime(["2011-01-01", "2011-01-02", "2011-01-13"]).as_unit("ns")
VALUES = np.array([[1.5, 2.0, 3.0], [4.0, np.nan, 6.0], [7.0, 8.0, 9.25]])
SITES = pd.DataFrame(
    {"id": ["A", "B", "C"], "lon": [-7.0, -8.5, -6.0], "lat": [51.0, 53.0, 52.5], "alt": [5, 9, 2]}
)
PLACE = {"x": "lon", "y": "lat", "station": "id", "value": "rain"}
EXPECTED = xr.DataArray(
    VALUES,
    {
        "time": DAYS,
        "station": ["A", "B", "C"],
        "lon": ("station", SITES["lon"].to_numpy(), {"axis": "X", "units": "degrees_east"}),
        "lat": ("station", SITES["lat"].to_numpy(), {"axis": "Y", "units": "degrees_north"}),
        "alt": ("station", [5.0, 9.0, 2.0]),
    },
    ("time", "station"),
    name="rain",
)


@pytest.fixture
def long():
    rows = SITES.merge(pd.DataFrame({"day": DAYS}), how="cross").assign(rain=VALUES.T.ravel())
    return rows.dropna().reset_index(drop=True)


@pytest.fixture
def time_wide():
    return SITES.join(pd.DataFrame(VALUES.T, columns=DAYS.strftime("%Y-%m-%d")))


@pytest.fixture
def space_wide():
    return pd.DataFrame(VALUES, columns=["A", "B", "C"]).assign(day=DAYS)


def shuffled(frame, seed=0):
    return frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)


@pytest.mark.parametrize("as_file", [False, True])
def test_layouts_agree_in_any_order(long, time_wide, space_wide, as_file, tmp_path):
    def given(frame, name, seed=0):
        shuffled(frame, seed).to_csv(tmp_path / name)
        return tmp_path / name if as_file else shuffled(frame, seed)

    options = PLACE | {"covariates": "alt"}
    for data in (
        from_long(given(long, "long.csv"), time="day", **options),
        from_time_wide(given(time_wide, "time.csv"), **options),
        from_space_wide(
            given(space_wide, "space.csv"), given(SITES, "sites.csv", 3), time="day", **options
        ),
    ):
        xr.testing.assert_identical(data, EXPECTED)
        assert data.dtype == np.float64


def test_index_levels_and_timestamp_headers_count_as_columns(long):
    wide = long.pivot(index=["id", "lon", "lat"], columns="day", values="rain")
    xr.testing.assert_identical(from_time_wide(wide, **PLACE), EXPECTED.drop_vars("alt"))


def test_unnamed_stations_are_positions_in_a_long_table(long):
    data = from_long(shuffled(long), time="day", x="lon", y="lat", value="rain")
    assert_array_equal(data["lon"], [-8.5, -7, -6])
    assert_array_equal(data, VALUES[:, [1, 0, 2]])


def test_rows_at_one_position_are_two_stations_in_a_wide_table(time_wide):
    twins = time_wide.assign(lon=1.0, lat=2.0)
    data = from_time_wide(twins, x="lon", y="lat")
    assert_array_equal(data, VALUES)
    xr.testing.assert_identical(data, from_time_wide(twins[::-1], x="lon", y="lat"))


def test_covariates_take_the_dimensions_they_vary_over(long, space_wide):
    long = long.assign(tide=long["day"].dt.day, wind=2 * long["rain"])
    data = from_long(long, time="day", covariates=["alt", "tide", "wind"], **PLACE)
    assert [data[name].dims for name in ("alt", "tide")] == [("station",), ("time",)]
    assert_array_equal(data["tide"], [1, 2, 13])
    assert_array_equal(data["wind"], 2 * VALUES)
    wide = space_wide.assign(tide=[1, 2, 13])[::-1]
    data = from_space_wide(wide, SITES, time="day", covariates=["tide"], **PLACE)
    assert_array_equal(data["tide"], [1, 2, 13])


def test_grid_with_rounded_coordinates_and_an_absent_column():
    values = np.random.default_rng(0).normal(size=(2, 3, 5))
    coords = {"t": [1, 2], "north": [0.0, 2, 4], "east": np.round(np.arange(5) / 3, 3)}
    rows = xr.DataArray(values, coords, name="z").to_dataframe().reset_index()
    rows = shuffled(rows[rows["east"] != 1].assign(height=lambda r: 10 * r["north"]))
    data = from_long(rows, time="t", x="east", y="north", value="z", covariates="height", grid=True)
    values[..., 3] = np.nan
    assert data.dims == ("time", "north", "east")
    assert (data["east"].attrs, data["north"].attrs) == ({"axis": "X"}, {"axis": "Y"})
    assert_array_equal(data, values)
    assert_array_equal(data["height"][:, 0], [0, 20, 40])
    np.testing.assert_allclose(data["east"], coords["east"], atol=1e-3)


def test_an_exact_repeat_of_a_row_changes_nothing(long):
    data = from_long(pd.concat([long, long[:2]]), time="day", covariates="alt", **PLACE)
    xr.testing.assert_identical(data, EXPECTED)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("day", DAYS[0], "Conflicting duplicates: rows 0, 1 "),
        ("day", None, "row 1 .* is empty"),
        ("lon", -7.1, "Station 'A' moves.* rows 0, 1 "),
        ("lon", None, "no coordinates: x='lon' is missing in row 1 "),
        ("lon", -9999, "no coordinates"),
        ("lat", 91, "latitude beyond 90.* row 1 "),
        ("rain", "trace", "'trace' in column 'rain' .row 1 .* missing="),
        ("rain", "10²", "not a number"),
        ("rain", np.inf, "row 1 "),
        ("rain", -9999, "row 1 .*missing=-9999"),
        ("id", "*A*", "nearly a name"),
        ("id", "Total", "totals in row 1 "),
        ("id", None, "names no station in row 1 "),
        ("id", "a", "'A' and 'a' .rows 0, 1 "),
    ],
)
def test_a_bad_cell_is_named(long, column, cell, message):
    long = long.astype({column: object})
    long.loc[1, column] = cell
    with pytest.raises(ValueError, match=message):
        from_long(long, time="day", **PLACE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "snow"}, "value='snow' is not a column.*'rain'"),
        ({"covariates": ["rain"]}, "same name as value="),
        ({"covariates": ["time"]}, "same name as the time dimension"),
        ({"x": "lat", "y": "lon"}, "swapped"),
        ({"grid": True}, "evenly spaced.*x='lon'"),
        ({"decimal": ";"}, "decimal must be"),
    ],
)
def test_a_bad_argument_is_named(long, options, message):
    with pytest.raises(ValueError, match=message):
        from_long(long, time="day", **PLACE | options)


def test_wide_tables_lose_no_column_silently(time_wide, space_wide):
    with pytest.raises(ValueError, match=r"No coordinates for 'C'.*ignore="):
        from_space_wide(space_wide, SITES[:2], time="day", **PLACE)
    kept = from_space_wide(space_wide, SITES[:2], time="day", ignore="C", **PLACE)
    assert_array_equal(kept, VALUES[:, :2])
    with pytest.raises(ValueError, match="one to one"):
        from_space_wide(space_wide.assign(a=1), SITES, time="day", **PLACE)
    with pytest.raises(ValueError, match="Conflicting duplicates: rows 0, 1, 2 "):
        from_space_wide(space_wide.assign(day=DAYS[0]), SITES, time="day", **PLACE)
    with pytest.raises(ValueError, match=r"'2011-02-30'.*ignore="):
        from_time_wide(time_wide.assign(**{"2011-02-30": 1}), **PLACE)
    with pytest.raises(ValueError, match="are one time"):
        from_time_wide(time_wide.assign(**{"2011/01/02": 1}), **PLACE)


def test_noaa(data_dir):
    path = data_dir / "noaa_tmax_1993_long.csv"
    data = from_long(path, time="date", x="lon", y="lat", value="tmax_degF", station="station")
    assert_array_equal(data, pd.read_csv(path).pivot(index="date", columns="station")["tmax_degF"])


def test_wren_routes_never_seen_are_kept(data_dir):
    path = data_dir / "carolina_wren_long.csv"
    data = from_long(path, time="year", x="lon", y="lat", value="cnt", station="loc.ID")
    assert_array_equal(data["time"], np.arange(1994, 2015))
    assert (data.sizes["station"], data.isnull().all("time").sum()) == (75, 7)


def test_parana(data_dir):
    path = data_dir / "parana_rain_2011_timewide.csv"
    place = {"x": "Longitude", "y": "Latitude", "covariates": "Altitude"}
    data = from_time_wide(path, time_format="d%m%d", first_year=2011, **place)
    assert (data.shape, data["Altitude"].isnull().sum()) == ((365, 616), 7)
    assert_array_equal(np.sort(data.sel(time="2011-03-02")), np.sort(pd.read_csv(path)["d0302"]))


def test_irish_wind(data_dir):
    paths = data_dir / "irish_wind_spacewide.csv", data_dir / "irish_wind_stations.csv"
    data = from_space_wide(
        *paths, time=["year", "month", "day"], first_year=1961, station="Code", x="lon", y="lat"
    )
    assert_array_equal(data["time"], pd.date_range("1961", "1978-12-31"))
    assert_array_equal(data.sel(station="VAL"), pd.read_csv(paths[0])["VAL"])
    assert data["lon"].sel(station="VAL") == -10.25
