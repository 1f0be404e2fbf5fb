"""The length of a step, and the times that come next."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import LONG, SEEDED, kriged, rows, stamps

import pymc_spate as ps
from pymc_spate._data.times.clock import Clock

MONTHS = pd.date_range("2019-10-01", periods=9, freq="MS")
DEKADS = pd.DatetimeIndex([month + pd.Timedelta(days=d) for month in MONTHS for d in (0, 10, 20)])
HALVES = pd.DatetimeIndex([month + pd.Timedelta(days=d) for month in MONTHS for d in (0, 15)])


def middles(edges):
    return edges[:-1] + (edges[1:] - edges[:-1]) / 2


@pytest.mark.parametrize(
    ("series", "known", "step"),
    [
        (MONTHS, 4, "month"),
        (MONTHS - pd.Timedelta(days=1), 4, "month"),
        (MONTHS + pd.Timedelta(days=14), 4, "month"),
        (middles(MONTHS), 4, "month"),
        (middles(MONTHS).floor("D"), 5, "month"),
        (DEKADS, 7, "dekad"),
        (DEKADS - pd.Timedelta(days=1), 7, "dekad"),
        (DEKADS + pd.Timedelta(days=4), 7, "dekad"),
        (middles(DEKADS), 7, "dekad"),
        (HALVES, 5, "half-month"),
        (pd.date_range("2019-01-01", periods=9, freq="QS"), 4, "3 months"),
        (pd.date_range("2019-01-01", periods=9, freq="YE"), 4, "year"),
        (pd.date_range("2019-01-03", periods=30, freq="10D"), 9, "10 days"),
        (pd.date_range("2019-03-20", periods=30, freq="30D"), 3, "30 days"),
        (pd.date_range("2019-01-01", periods=9, freq="90min"), 4, "90 min"),
    ],
)
def test_a_series_goes_on_as_it_began(series, known, step):
    clock = Clock.of(series[:known].to_numpy())
    assert stamps(clock.ahead(len(series) - known)) == stamps(series[known:])
    assert clock.describe() == step


def test_mid_month_in_a_model_calendar():
    edges = xr.date_range("0001-01-01", periods=16, freq="MS", calendar="noleap", use_cftime=True)
    series = np.array([a + (b - a) / 2 for a, b in pairwise(edges)])
    assert list(Clock.of(series[:5]).ahead(10)) == list(series[5:])


@pytest.mark.parametrize("as_dates", [False, True])
def test_surveys_in_some_years_step_by_a_year(as_dates):
    years = [2003, 2004, 2005, 2007, 2009]
    data = ps.from_long(rows([f"{year}-07-01" for year in years] if as_dates else years), **LONG)
    ahead = kriged(data).predict(1, **SEEDED)["time"].values
    assert stamps(ahead) == ["2010-07-01" if as_dates else "2010"]


def test_times_on_no_lattice_keep_their_median():
    assert Clock.of(np.array([0, 1, 2.5, 3, 5])).step == 1.25


def jittered(count):
    seconds = np.random.default_rng(0).integers(-9, 10, count)
    return pd.to_timedelta(seconds, "s")


def test_frames_with_jitter_step_by_a_round_time():
    times = pd.date_range("2020-01-01", periods=11, freq="5min") + jittered(11)
    assert Clock.of(times.to_numpy()).step == 300


def test_stations_whose_clocks_differ():
    exact = rows(pd.date_range("2020-01-01", periods=12, freq="h"))
    table = exact.assign(date=exact["date"] + jittered(len(exact)))
    with pytest.warns(ps.DataWarning, match="moved by up to 9 s, to 12 shared"):
        xr.testing.assert_identical(ps.from_long(table, **LONG), ps.from_long(exact, **LONG))
    wide = table.pivot(index="date", columns=["lon", "lat"], values="v")
    places = {name: ("station", wide.columns.get_level_values(name)) for name in ("lon", "lat")}
    data = xr.DataArray(wide.values, {"time": wide.index.values, **places}, ("time", "station"))
    assert "step: 1 h" in repr(kriged(data))


def test_visits_hours_apart_keep_their_times():
    table = rows(pd.date_range("2020-01-01 06:30", periods=5, freq="8D"))
    table.loc[9, "date"] -= pd.Timedelta(hours=6)
    assert set(ps.from_long(table, **LONG).indexes["time"]) == set(table["date"])


def test_bursts_of_readings_are_not_jitter():
    days = pd.date_range("2020-01-01", periods=4)
    times = [day + pd.Timedelta(minutes=minute) for day in days for minute in range(3)]
    assert ps.from_long(rows(times), **LONG).sizes["time"] == 12


def test_small_integers_do_not_wrap_round():
    assert Clock.of(np.int8([120, 125])).ahead(2).tolist() == [130, 135]
