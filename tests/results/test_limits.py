"""Requests that are too large are refused before anything of their size is made."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import gauges, kriged, weather

import pymc_spate as ps
from pymc_spate._core import limits

GRID = weather((4, 5, 6))
AXES = {"lon": np.linspace(-2, -1, 60_000), "lat": np.linspace(45, 46, 60_000)}


@pytest.fixture(scope="module")
def fit():
    return kriged(GRID)


def scattered():
    x, y, v = np.random.default_rng(0).uniform(size=(3, 40_000))
    table = pd.DataFrame({"t": np.arange(40_000) / 7, "x": x, "y": y, "v": v})
    return ps.from_long(table, time="t", x="x", y="y", value="v")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda fit: fit.predict(10**9), "steps is 1,000,000,000, past the limit of 100,000"),
        (lambda fit: fit.predict(10**30), "steps is"),
        (lambda fit: fit.predict(draws=10**12), "draws is"),
        (lambda fit: fit.predict(10**5, draws=10**6), "needs about .* GB.*lazy=True"),
        (lambda fit: fit.predict(times=["2924-01-01"]), "2924-01-01.* steps from the data"),
        (lambda fit: fit.predict(1, grid=AXES, lazy=True), "1 x 60,000 x 60,000 .*fewer"),
        (lambda fit: fit.extend(10**12), "draws is"),
        (lambda fit: ps.fit(GRID, draws=10**7), "draws times chains is 40,000,000"),
        (lambda fit: ps.fit(GRID, chains=10**9), "chains is"),
        (lambda fit: ps.fit(GRID, tune=10**12), "tune is"),
        (lambda fit: ps.fit(np.broadcast_to(0.0, (10**4,) * 3)), "10,000 x 10,000 .*coarsen"),
        (lambda fit: ps.checks.posterior_predictive(fit, draws=10**12), "draws is"),
        (lambda fit: ps.simulate({}, (10**30, 4, 4)), "Simulating"),
        (lambda fit: fit.predict(times=range(10**12)), "times has 1,000,000,000,000"),
        (lambda fit: kriged(gauges(GRID), n_modes=10**9, padding=1), "n_modes=.* would fit"),
        (lambda fit: ps.SPDEAdvectionDiffusion.dist(1, 1, 1, shape=(9, 10**5, 10**5)), "The field"),
        (lambda fit: scattered(), "40,000 rows at 40,000 times and 40,000 places.*from_points"),
    ],
)
def test_refused_without_allocating(fit, action, message):
    tracemalloc.start()
    try:
        with pytest.raises(ps.SizeError, match=message):
            action(fit)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_too_many_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_ROWS", 5)
    table = pd.DataFrame({"t": range(9), "x": 0, "y": 0, "v": 1})
    table.to_csv(tmp_path / "t.csv")
    for source in (table, tmp_path / "t.csv"):
        with pytest.raises(ps.SizeError, match="rows, past the limit of 5"):
            ps.from_long(source, time="t", x="x", y="y", value="v")


def test_dates_past_the_reach_of_nanoseconds():
    years = kriged(GRID.assign_coords(time=pd.date_range("2000", periods=4, freq="YS", unit="ns")))
    assert str(years.predict(400, draws=1)["time"].values[-1]).startswith("2403-01-01")
    assert np.isfinite(years.predict(times=["2924-01-01"], draws=1)).all()
    with pytest.raises(ps.SizeError, match="years"):
        years.predict(50_000)


def test_the_docs_state_the_limits():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
    stated = {int(number.replace(",", "")) for number in re.findall(r"\d[\d,]+\d", page)}
    assert {limits.MOST_VALUES, limits.MOST_ROWS, limits.MOST_STEPS, limits.MOST_DRAWS} <= stated
