"""Plots of fits, predictions and checks show the right numbers, with their units."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import PARAMS
from matplotlib.colors import PowerNorm
from matplotlib.text import Text

import pymc_spate as ps
from pymc_spate import checks, explore, plots

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"),
]
QUICK = {"draws": 40, "tune": 30, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
KNOWN = QUICK | {"fixed": PARAMS, "intercept": False, "draws": 1, "tune": 0, "padding": 0}


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    data = ps.simulate(PARAMS, (8, 8, 10), 0)["w"].rename("rain").assign_attrs(units="mm")
    data[3, 2:4, 2:5] = np.nan
    return data.assign_coords(time=pd.date_range("2020-01-01", periods=8))


@pytest.fixture(scope="module")
def fit(data):
    return ps.fit(data.isel(y=slice(None, None, -1)), padding=0, **QUICK)


@pytest.fixture(scope="module")
def draws(fit):
    return fit.predict(steps=2, draws=30, random_seed=0, cores=1)


@pytest.mark.parametrize(
    ("statistic", "expected", "label"),
    [
        ("mean", lambda x: x.mean(0), "mean rain [mm]"),
        ("sd", lambda x: x.std(0, ddof=1), "sd of rain [mm]"),
        ("exceedance", lambda x: (x > 0.5).mean(0), "P(rain > 0.5 mm)"),
    ],
)
def test_field_maps(draws, statistic, expected, label):
    ax, threshold = plt.subplots()[1], 0.5 if statistic == "exceedance" else None
    assert plots.plot_field(draws.isel(time=1), statistic, threshold, ax) is ax
    mesh = ax.collections[-1]
    np.testing.assert_allclose(mesh.get_array(), expected(draws.values[:, 1, ::-1]))
    assert (mesh.colorbar.ax.get_ylabel(), ax.get_title()) == (label, "2020-01-10")
    assert statistic != "exceedance" or mesh.get_clim() == (0, 1)


def test_field_at_points_keeps_gaps_and_takes_a_norm(fit):
    points = {"x": [0.1, 0.4, 0.7], "y": [0.2, 0.6, 0.3]}
    draws = fit.predict(steps=1, points=points, draws=5, random_seed=0, cores=1)
    ax = plots.plot_field(draws.where(draws.x < 0.5), "exceedance", -99, norm=PowerNorm(2, 0, 1))
    crosses, dots = ax.collections
    assert crosses.get_offsets().tolist() == [[0.7, 0.3]]
    assert dots.get_array().tolist() == [1, 1]


def test_forecast_fan(draws, data):
    here = draws.isel(x=2, y=1)
    ax = plots.plot_forecast(here, data)
    median, dots = ax.lines
    np.testing.assert_allclose(median.get_ydata(), here.median("draw"))
    np.testing.assert_array_equal(median.get_xdata(), here["time"])
    np.testing.assert_array_equal(dots.get_ydata(), data.values[:, -2, 2])
    for band, level in zip(ax.collections, (0.95, 0.75), strict=True):
        top = band.get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx(here.quantile(level, "draw").max())
    assert ax.get_ylabel() == "rain [mm]"
    months = xr.date_range("2001-01", periods=1, calendar="360_day")
    ax = plots.plot_forecast(here[:, :1].assign_coords(time=months))
    assert ax.get_xticklabels()[0].get_text() == "2001-01-01"


def test_drift_arrow_and_diffusion_ellipse(data):
    ax = plots.plot_drift(ps.fit(data, **KNOWN), time="2020-01-04", steps=2)
    tail, tip = np.array(ax.patches[0]._posA_posB)
    np.testing.assert_allclose(tip - tail, [2 * PARAMS["mu_x"], 2 * PARAMS["mu_y"]])
    ring = (ax.lines[0].get_xydata() - tip) @ [1, 1j] * np.exp(-1j * PARAMS["alpha"])
    radius = np.sqrt(2 * 2) * PARAMS["rho1"]  # heat spreads with variance 2 D t
    np.testing.assert_allclose(np.hypot(ring.real, ring.imag * PARAMS["gamma"]), radius)
    assert ax.get_title() == "2020-01-04"


def test_drift_in_degrees_across_the_date_line(data):
    data = data.rename(x="lon", y="lat").assign_coords(lat=np.linspace(59, 61, 8))
    data["lon"] = (np.arange(176, 186) + 180) % 360 - 180
    fixed = PARAMS | {"rho0": 90, "rho1": 20, "mu_x": 55.6, "mu_y": -55.6}
    ax = plots.plot_drift(ps.fit(data, **KNOWN | {"fixed": fixed}), steps=1)
    tail, tip = np.array(ax.patches[0]._posA_posB)
    np.testing.assert_allclose(tip - tail, [1, -0.5], rtol=1e-3)
    assert tail[0] == pytest.approx(ax.collections[0].get_coordinates()[..., 0].mean())


def test_the_model_covariance_follows_the_data_only_if_it_is_right():
    truth = PARAMS | {"rho0": 0.05, "rho1": 0.02, "zeta": 0.5, "mu_y": 0}
    data, misses = ps.simulate(truth, (60, 16, 16), 0)["w"], []
    empirical = explore.covariogram(data, max_lag=1, direction=0)["covariance"]
    for drift in (truth["mu_x"], -truth["mu_x"]):
        fit = ps.fit(data, **KNOWN | {"fixed": truth | {"mu_x": drift}})
        ax = plots.plot_covariance(fit, draws=8, random_seed=0, max_lag=1, direction=0)
        np.testing.assert_allclose(ax.lines[1].get_ydata(), empirical[1])
        misses.append(abs(ax.lines[3].get_ydata() - empirical[1]).max() / empirical[1].max())
    assert misses[0] < 0.2 < 0.5 < misses[1]


def test_residual_panels(fit):
    residuals = checks.residuals(fit, 0)
    normal, by_time, by_wavenumber = plots.plot_residuals(residuals)
    values = residuals["residual"]
    assert normal.lines[1].get_ydata()[[0, -1]].tolist() == [values.min(), values.max()]
    assert normal.texts[0].get_text().startswith("1% ")
    np.testing.assert_allclose(by_time.lines[1].get_ydata(), (values**2).mean(("x", "y")))
    np.testing.assert_allclose([line.get_ydata() for line in by_wavenumber.lines], residuals["z"])


def test_predictive_panels(fit, data):
    replicates = checks.posterior_predictive(fit, 10, 0)
    axes = plots.plot_predictive(replicates + 100, data)
    before = xr.corr(data, data.shift(time=1))
    expected = [data.mean(), data.std(), data.max(), before]
    np.testing.assert_allclose([ax.lines[0].get_xdata()[0] for ax in axes[1:5]], expected)
    assert axes[5].lines[0].get_xdata()[0] == pytest.approx(
        xr.corr(data, data.shift(x=1)).item(), abs=0.02
    )
    assert (axes[1].get_title(), axes[1].get_xlabel()) == ("100% above the data", "mean [mm]")


@pytest.mark.versions
def test_arviz_plots_the_posterior(fit):
    names = ["plot_trace", "plot_forest", "plot_pair", "plot_rank"]
    for name in [*names, "plot_posterior" if hasattr(az, "plot_posterior") else "plot_dist"]:
        getattr(az, name)(fit.idata, var_names=["mu_x", "zeta"])
        assert any(ax.has_data() for ax in plt.gcf().axes), name
        plt.close("all")


def test_bad_input(fit, draws, data):
    for call, error, message in [
        (lambda: plots.plot_field(draws), ValueError, r"isel\(time=-1\)"),
        (lambda: plots.plot_field(data), TypeError, "plot_maps"),
        (lambda: plots.plot_field(draws[:, 0], "median"), ValueError, "statistic"),
        (lambda: plots.plot_field(draws[:, 0], "exceedance"), ValueError, "threshold"),
        (lambda: plots.plot_field(draws[:, 0], threshold=1), ValueError, "exceedance"),
        (lambda: plots.plot_forecast(draws), ValueError, "many places"),
        (lambda: plots.plot_forecast(draws[..., 0, 0], data[:, :2]), ValueError, "no series"),
        (lambda: plots.plot_drift(data), TypeError, "fit must be"),
        (lambda: plots.plot_drift(fit, "2021-01-01"), ValueError, "time must be"),
        (lambda: plots.plot_covariance(fit, "pairs"), ValueError, "quantity"),
        (lambda: plots.plot_residuals(fit), TypeError, "checks.residuals"),
        (lambda: plots.plot_predictive(draws, data), ValueError, "cover"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not plt.get_fignums()


def test_users_text_stays_text(data):
    odd = "$_{a$"  # which is no valid maths, so drawing it as that raises
    data = data.rename(odd).assign_attrs(units=odd).assign_coords({odd + "s": odd})
    axes = {axis + odd: data[axis].assign_attrs(axis=axis.upper(), units=odd) for axis in "xy"}
    data = data.assign_coords(x=axes["x" + odd], y=axes["y" + odd], time=range(8))
    data = data.assign_coords(time=data.time.assign_attrs(axis="T", units=odd))
    data = data.rename({dim: dim + odd for dim in data.dims})
    east, north = (data[axis + odd] for axis in "xy")
    covariates = {odd + "1": east, odd + "2": xr.where(north > 0.3, odd, "b")}
    options = KNOWN | {"draws": 4, "fixed": PARAMS | {"beta": [1, 1, 1]}}
    fit = ps.fit(data, covariates, formula=f"~ `{odd}1` + C(`{odd}2`)", **options)
    draws = fit.predict(draws=4, random_seed=0)
    plots.plot_field(draws[:, -1], "exceedance", 0)
    plots.plot_forecast(draws[..., 0, 0], data)
    plots.plot_total(fit.total(draws=4))
    plots.plot_drift(fit)
    plots.plot_flow(fit)
    plots.plot_covariance(fit, draws=2)
    plots.plot_residuals(checks.residuals(fit))
    plots.plot_predictive(draws, data)
    for name in covariates:
        plots.plot_effect(fit, name)
    explore.plot_maps(
        data[:2].assign_coords({"time" + odd: ("time" + odd, [odd, "b"], {"axis": "T"})})
    )
    explore.plot_hovmoller(data)
    movie = explore.animate(data[:2])
    assert movie.to_jshtml()
    for figure in map(plt.figure, plt.get_fignums()):
        figure.draw_without_rendering()
        texts = [text for text in figure.findobj(Text) if odd in text.get_text()]
        assert texts
        assert not any(text.get_parse_math() for text in texts)
