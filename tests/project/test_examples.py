"""The examples of the default model. Sydney runs in full, and the other real data in part."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pymc_spate as ps

FOLDER = Path(__file__).parents[2] / "examples"
FILES = {
    "knmi": ["knmi_radar_rain.nc"],
    "sst": ["pacific_sst_anomaly.nc"],
    "noaa": ["noaa_tmax_1993_long.csv"],
    "parana": ["parana_rain_2011_timewide.csv"],
}


@pytest.fixture
def run(data_dir, tmp_path, monkeypatch):
    def run(name, files, *flags):
        monkeypatch.syspath_prepend(FOLDER)
        main = runpy.run_path(str(FOLDER / f"{name}.py"))["main"]
        result = main([*(str(data_dir / f) for f in files), *flags, f"--out={tmp_path}/plot.png"])
        assert plt.imread(tmp_path / "plot.png").std() > 0.05
        return result

    return run


def test_quickstart_covers_its_truth():
    names = runpy.run_path(str(FOLDER / "quickstart.py"))
    for name, value in names["truth"].items():
        row = names["summary"].loc[name]
        assert abs(row["mean"] - value) < 3.5 * row["sd"]


def test_the_paper_example_reaches_the_papers_numbers(tmp_path, capsys):
    runpy.run_path(str(FOLDER / "paper.py"))["main"](["--quick", f"--out={tmp_path}"])
    printed = capsys.readouterr().out
    assert "from w 7861.001 and from wFT 7861.001" in printed
    assert "Maximum log-likelihood 5045.151" in printed
    assert len(list(tmp_path.glob("figure*.png"))) == 6


def test_sydney_drift_without_padding(data_dir):
    radar = xr.load_dataarray(data_dir / "sydney_radar.nc")
    table = ps.fit(radar, padding=0, draws=3000, random_seed=1, progressbar=False).summary()
    assert np.hypot(table.loc["mu_x", "mean"] - 1.9, table.loc["mu_y", "mean"] - 5.5) < 0.7
    assert table["r_hat"].max() < 1.01


@pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning")
@pytest.mark.slow
def test_sydney_forecast_from_defaults_and_its_drift_in_other_units(run):
    fit, scores = run("sydney", ["sydney_radar.nc"])
    assert (scores.loc["model", "rmse"] < [5.0, 6.3]).all()
    assert scores.loc["model", "coverage"].between(0.85, 0.95).all()
    radar = fit.data[:, ::-1].T * 0.01 + 1e6
    radar = radar.assign_coords(x=1000 * radar.x.values + 1e6, y=1000 * radar.y.values)
    other = ps.fit(radar, draws=300, chains=1, random_seed=1, progressbar=False).summary()
    for name in ("mu_x", "mu_y"):
        old, new = fit.summary().loc[name], other.loc[name]
        error = old["sd"] * np.sqrt(1 / old["ess_bulk"] + 1 / new["ess_bulk"])
        assert abs(new["mean"] / 1000 - old["mean"]) < 4 * error


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_irish_weather_moves_east(run):
    fit = run("irish", ["irish_wind_spacewide.csv", "irish_wind_stations.csv"], "--quick")
    assert (fit.idata.posterior["mu_x"] > 0).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FILES)
def test_a_small_part_runs(run, name):
    result = run(name, FILES[name], "--quick")
    fit = result[0] if isinstance(result, tuple) else result
    assert np.isfinite(fit.summary()["mean"]).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["gamma", "hurdle_gamma"])
def test_parana_under_other_families(run, family):
    summary = run("parana", FILES["parana"], "--quick", f"--family={family}").summary()
    assert np.isfinite(summary["mean"]).all()
    assert "shape" in summary.index


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_cod_index_is_near_the_mean_density(run, data_dir):
    path = data_dir.parent / "scoreboard" / "cod.csv"
    if not path.exists():
        pytest.skip("the cod survey is not beside the folder of real data")
    fit, index = run("survey", [path], "--quick", "--columns", "time", "x", "y", "value", "depth")
    assert index.sizes["year"] == 9
    assert 0.5 < (index / index["area"]).median() / fit.data.mean() < 2
