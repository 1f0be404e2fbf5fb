"""Months, calendars and time bounds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import SEEDED, kriged, weather

import pymc_spate as ps
from pymc_spate._data.covariates import collect
from pymc_spate._data.observations import observe

GRID = weather((6, 3, 4))
EDGES = pd.date_range("2019-12-01", periods=13, freq="MS")
DAYS = np.diff(EDGES) / np.timedelta64(1, "D")
STAMPS = {"start": EDGES[:-1], "middle": EDGES[:-1] + np.diff(EDGES) / 2, "end": EDGES[1:]}


def ones(times, unit):
    return xr.ones_like(GRID).assign_coords(time=times).assign_attrs(units=unit)


def bounded(array, edges=EDGES):
    bounds = np.column_stack([edges[:-1], edges[1:]])[: array.sizes["time"]]
    dataset = array.to_dataset().assign(limits=(("time", "two"), bounds))
    return dataset.assign_coords(time=dataset.time.assign_attrs(bounds="limits"))


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (EDGES[:6], DAYS[:6]),
        (STAMPS["middle"][:6], DAYS[:6]),
        (EDGES[1:7] - pd.Timedelta(days=1), DAYS[:6]),
        (("time", np.arange(6) + 0.5, {"units": "months since 2019-12-01"}), DAYS[:6]),
        (xr.date_range("2019-12", periods=6, freq="MS", calendar="360_day"), [30] * 6),
        (pd.date_range("2019", periods=6, freq="YE"), [365, 366, 365, 365, 365, 366]),
        (pd.date_range("2019-12", periods=6, freq="QS-DEC"), [91, 92, 92, 91, 90, 92]),
    ],
)
def test_a_frame_is_as_long_as_the_calendar_says(times, days):
    assert_allclose(ps.accumulate(ones(times, "mm/day"), 1)[:, 0, 0], days)
    months = np.rint(np.divide(days, 30.4))
    assert_allclose(ps.accumulate(ones(times, "mm/month"), 1)[:, 0, 0], months)


def test_bounds_say_how_long_a_frame_is():
    by_end = bounded(ones(STAMPS["end"][:6], "mm/day"))
    assert_allclose(ps.accumulate(by_end, 1)[:, 0, 0], DAYS[:6])
    edges = EDGES[0] + pd.to_timedelta([0, 1, 2, 3, 6, 9, 15], "h")
    uneven = bounded(ones(edges[1:], "mm/h"), edges)
    assert_allclose(ps.accumulate(uneven, 2)[:, 0, 0], [2, 4, 9])
    for gappy in (uneven.isel(time=[0, 1, 3]), ones(EDGES[:6], "mm/day")[[0, 1, 2, 4]]):
        with pytest.raises(ValueError, match="a frame at every step"):
            ps.accumulate(gappy)


def test_a_rate_by_the_month_is_converted_by_that_month():
    daily = GRID.assign_coords(time=EDGES[:6]).assign_attrs(units="mm/day")
    monthly = (daily * DAYS[:6, None, None]).assign_attrs(units="mm/month")
    fit = kriged(daily)
    assert_allclose(*(fit.predict(1, data=given, **SEEDED) for given in (monthly, daily)))
    assert ps.checks.score(monthly, daily)["rmse"] < 1e-12


def matched(data, covariate):
    """Return a covariate at the data's times and the two after them."""
    data = observe(data)
    times = np.append(data.clock.times, data.clock.ahead(2))
    return collect({"c": covariate}, data)["c"].sel(time=times)


@pytest.mark.parametrize(
    ("ours", "theirs", "has_bounds"),
    [
        ("start", "middle", "covariate"),
        ("middle", "end", "covariate"),
        ("end", "middle", "data"),
        ("middle", "start", "data"),
        ("end", "start", "data and covariate"),
        ("start", "end", "data and covariate"),
    ],
)
def test_bounds_match_a_covariate_that_is_stamped_otherwise(ours, theirs, has_bounds):
    data = GRID.assign_coords(time=STAMPS[ours][:6])
    month = xr.DataArray(np.arange(12), {"time": STAMPS[theirs]}, name="month")
    data = bounded(data) if "data" in has_bounds else data
    assert_allclose(matched(data, bounded(month) if "cov" in has_bounds else month), range(8))


def test_equal_stamps_give_way_to_bounds_unless_they_are_of_one_file():
    by_end = bounded(xr.DataArray(np.arange(12), {"time": STAMPS["end"]}, name="month"))
    assert_allclose(matched(GRID.assign_coords(time=EDGES[1:7]), by_end), range(1, 9))
    assert_allclose(matched(GRID.assign_coords(time=by_end.time[:6]), by_end), range(8))


def test_predictions_keep_the_spans_of_their_frames():
    fit = kriged(bounded(GRID.assign_coords(time=STAMPS["end"][:6]).assign_attrs(units="mm/day")))
    for steps, days in ((None, DAYS[:6]), (3, DAYS[6:9])):
        draws = fit.predict(steps, **SEEDED)
        assert_allclose((ps.accumulate(draws, 1) / draws)[0, :, 0, 0], days)


def test_an_upper_bound_may_be_a_spans_last_day():
    months = bounded(ones(EDGES[:6], "mm/day"))
    months["limits"] = months["limits"] - np.array([0, 1], "m8[D]")
    assert_allclose(ps.accumulate(months, 1)[:, 0, 0], DAYS[:6])


def test_a_monthly_covariate_with_bounds_serves_daily_data():
    month = bounded(xr.DataArray(np.arange(12), {"time": STAMPS["middle"]}, name="month"))
    days = GRID.assign_coords(time=pd.date_range("2020-01-28", periods=6))
    assert_allclose(matched(days, month), [1, 1, 1, 1, 2, 2, 2, 2])


@pytest.mark.parametrize("calendar", ["noleap", "365_day"])
def test_times_in_one_unit_are_matched_by_date_across_calendars(calendar):
    since = "days since 2000-01-01"
    data = GRID.assign_coords(time=("time", np.arange(56, 62), {"units": since}))
    data.time.attrs["calendar"] = calendar
    dates = pd.date_range("2000-01-01", periods=90)
    day = xr.DataArray(dates.day, {"time": ("time", np.arange(90), {"units": since})})
    assert_allclose(matched(data, day), [26, 27, 28, 1, 2, 3, 4, 5])
