"""Validation's predictions do not move when the values that it holds out do."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import KNOWN, LONG, gauges, weather

import pymc_spate as ps

OPTIONS = {"fixed": KNOWN, "intercept": False, "draws": 2, "chains": 1, "cores": 1}
OPTIONS |= {"samples": 3, "random_seed": 0, "neighbours": 8, "static": False}
TIMES = {
    "uneven years": ([2001, 2003, 2005, 2007, 2009, 2011, 2012, 2013, 2015], 6),
    "a time for each row": (np.sort(np.random.default_rng(0).uniform(0, 9, 72)), 40),
    "dates within surveys": (
        pd.to_datetime([f"{2010 + i // 3}-07-1{i % 3}" for i in range(12)]),
        7,
    ),
}


@pytest.fixture
def predictions(monkeypatch):
    made, predict = [], ps.Fit.predict

    def watched(*arguments, **options):
        made.append(predict(*arguments, **options))
        return made[-1]

    monkeypatch.setattr(ps.Fit, "predict", watched)
    return made


@pytest.mark.parametrize("name", TIMES)
def test_a_forecast_sees_nothing_after_its_origin(name, predictions):
    (times, which), rng = TIMES[name], np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(size=(72, 3)), columns=["lon", "lat", "v"])
    table["date"] = np.repeat(times, 72 // len(times))
    for values in (table.v, table.v + (table.date > times[which])):
        data = ps.from_points(table.assign(v=values), **LONG)
        scores = ps.checks.rolling_origin(data, [times[which]], **OPTIONS)
    xr.testing.assert_identical(*predictions)
    assert predictions[0]["date"].min() == times[which + 1]
    assert scores["count"].tolist() == [predictions[0].sizes["row"]] * 2


def test_stations_at_one_position_are_held_out_together(predictions):
    data = gauges(weather((5, 8, 8)), 8)
    data = xr.concat([data, data[:, [3]].assign_coords(station=[8]) + 0.1], "station")
    for values in (data, data + np.isin(data.station, [3, 8])):
        ps.checks.held_out_stations(values, [[3]], **OPTIONS)
    xr.testing.assert_equal(*predictions)


def test_a_fill_code_among_the_scored_values_is_refused():
    data = gauges(weather((5, 8, 8)), 8).copy()
    data[-1, 0] = -9999
    with pytest.raises(ValueError, match="fill value"):
        ps.checks.rolling_origin(data, 1, **OPTIONS)
