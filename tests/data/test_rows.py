"""Tables whose rows each have their own place and time."""

import numpy as np
import pandas as pd
import plane
import pytest
from samples import data_warnings, specified

import pymc_spate as ps
from pymc_spate._data.observations import observe

HAULS = pd.DataFrame(
    {
        "Date": ["02/03/2021", "31/01/2021", "31/01/2021", "01/02/2021"],
        "lon": [4.0, 5, 5, 6],
        "lat": [46.0, 48, 48, 47],
        "catch": [1.5, 2.0, 2.5, None],
        "depth": [30, 45, 45, 80],
    },
    [7, 3, 9, 1],
)
NAMES = {"time": "Date", "x": "lon", "y": "lat", "value": "catch"}


def test_rows_keep_their_order_labels_repeats_and_gaps(tmp_path):
    data = ps.from_points(HAULS, **NAMES, covariates="depth")
    assert (data.dims, data.name, data.row.values.tolist()) == (("row",), "catch", [7, 3, 9, 1])
    np.testing.assert_array_equal(data, HAULS.catch)
    np.testing.assert_array_equal(data.depth, HAULS.depth)
    assert data.Date.dt.month.values.tolist() == [3, 1, 1, 2]
    assert observe(data).length_unit == "km"
    HAULS.to_csv(tmp_path / "hauls.csv", sep=";", decimal=",", index=False)
    again = ps.from_points(tmp_path / "hauls.csv", **NAMES, covariates="depth")
    assert again.identical(data.assign_coords(row=range(4)))


@pytest.mark.parametrize(
    ("table", "names", "message"),
    [
        (HAULS.assign(lon=[4, None, 5, 6]), {}, "x='lon' is missing in row 3"),
        (HAULS.assign(Date=[None, *HAULS.Date[1:]]), {}, "row 7"),
        (HAULS.assign(catch=["1", "x", "2", "3"]), {}, "row 3"),
        (HAULS, {"x": "lat", "y": "lon"}, "swapped"),
        (HAULS, {"covariates": "Date"}, "same name as the time"),
        (HAULS, {"value": "weight"}, "value='weight' is not a column"),
    ],
)
def test_faults_are_named(table, names, message):
    with pytest.raises(ValueError, match=message):
        ps.from_points(table, **NAMES | names)


def test_the_station_readers_point_to_it():
    with pytest.raises(ValueError, match="from_points"):
        ps.from_long(HAULS, **NAMES)


@pytest.mark.parametrize(
    ("scattered", "hours", "step"),
    [
        (True, lambda rows, rng: 24 * rows.time, "day"),
        (False, lambda rows, rng: 24 * rows.time + rng.integers(3, size=1000) / 3600, "day"),
        (False, lambda rows, rng: 6 * rows.time + rng.random(len(rows)), "6 h"),
        (True, lambda rows, rng: pd.Series(rng.uniform(0, 240, len(rows))), "day"),
    ],
)
def test_the_step_suits_how_the_rows_share_their_times(scattered, hours, step):
    rows = plane.layout(50, 20, scattered=scattered).assign(value=0.0)
    since = pd.to_timedelta(hours(rows, np.random.default_rng(0)), "h").dt.round("s")
    data = ps.from_points(rows.assign(time=pd.Timestamp("2020") + since), **plane.COLUMNS)
    assert observe(data).clock.describe() == step


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("value", 30, "30, at row 5"), ("x", 9000, "Row 5 at"), ("time", 2020, "time 2020")],
)
def test_screening_names_the_row(column, value, message):
    rows = plane.layout(10, 8).assign(value=np.random.default_rng(0).normal(size=80))
    assert not data_warnings(ps.from_points(rows, **plane.COLUMNS))
    rows.loc[5, column] = value
    (found,) = data_warnings(ps.from_points(rows, **plane.COLUMNS))
    assert message in found


def test_a_few_copied_rows_count_once_and_replicates_twice():
    rows = plane.layout(10, 8).assign(value=np.random.default_rng(0).normal(size=80))
    again = pd.concat([rows, rows[:5]], ignore_index=True)
    with pytest.warns(ps.DataWarning, match="Row 80, 81.*count as gaps"):
        spec = specified(ps.from_points(again, **plane.COLUMNS))
    assert spec.observations.seen.tolist() == [True] * 80 + [False] * 5
    assert not data_warnings(
        ps.from_points(again.assign(value=again.value + again.index / 99), **plane.COLUMNS)
    )
