"""The defaults on awkward data: no drift, standing patterns, uneven years, one time, long leads."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plane
import pymc as pm
import pytest
import samples
import xarray as xr
from labelled import as_result
from plane import COLUMNS, QUICK, STILL
from scipy import stats

import pymc_spate as ps
from pymc_spate._data.gathering import Gathering
from pymc_spate._model.joint_prior import joint_prior

FAST = QUICK | {"method": "laplace", "draws": 250}


def assert_covers(fit, name, truth):
    mean, sd = fit.summary().loc[name, ["mean", "sd"]]
    assert abs(mean - truth) < 3 * sd


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_yearly_surveys_with_no_drift_show_none(seed):
    p = STILL | {"rho0": 4, "sigma2": 3.0, "zeta": 3.0, "tau2": 0.3, "static_sd": 0.7}
    rng = np.random.default_rng(seed)
    rows = plane.with_values(p | {"static_range": 40}, plane.design("scattered", 400, 5, rng), rng)
    fit = ps.fit(ps.from_points(rows.eval("time = time + 2015"), **COLUMNS), **FAST)
    assert_covers(fit, "mu_x", 0)
    assert_covers(fit, "mu_y", 0)
    assert "the data shows no fast one" in repr(fit)


def test_a_drift_shows_through_station_offsets_at_three_times():
    p = STILL | {
        "rho0": 10,
        "sigma2": 0.4,
        "zeta": 0.2,
        "mu_y": -12,
        "tau2": 0.03,
        "station_sd": 0.7,
    }
    rng = np.random.default_rng(0)
    rows = plane.with_values(p, plane.design("stations", 390, 3, rng), rng)
    fit = ps.fit(ps.from_points(rows, **COLUMNS), **FAST)
    assert_covers(fit, "mu_y", -12)
    assert fit.summary().loc["mu_y", "q97.5"] < -5
    assert "the data shows no fast one" not in repr(fit)


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_a_grid_keeps_a_static_field_unless_its_data_rules_that_out(share):
    p = {"rho0": 2.0, "sigma2": 0.6, "zeta": 0.3, "rho1": 0.3, "mu_y": 0.8, "tau2": 0.05}
    field = ps.simulate(p, (20, 48, 48), 0, spacing=(1, 1))["w"]
    pattern = ps.simulate(p, (1, 48, 48), 1, spacing=(1, 1))["xi"].values[0]
    fit = ps.fit(field + share * pattern * float(field.std()) / pattern.std(), padding=0, **FAST)
    assert_covers(fit, "mu_y", 0.8)
    assert ("static_sd" in fit.idata.posterior) == bool(share)


MOVING = STILL | {"rho0": 1.5, "sigma2": 0.04, "zeta": 0.02, "mu_x": 2.0, "tau2": 0.02}


def assert_forgets_what_has_left(draws, data):
    """In eight steps all that was seen has left, so the forecast is the stationary field."""
    late = draws.isel(time=slice(8, None))
    assert abs(late.mean("draw")).max() < 0.15 * abs(data).max() + 4.5 / np.sqrt(len(draws))
    assert float(late.std("draw").mean()) == pytest.approx(1.0, abs=0.08)


@pytest.mark.filterwarnings("ignore:The fitted field is still correlated")
@pytest.mark.parametrize("padding", ["auto", 0.5])
def test_a_forecast_does_not_wrap(padding):
    data = ps.simulate(MOVING, (6, 32, 64), 0, spacing=(1, 1))["w"][:, :10, :10]
    fit = ps.fit(data, fixed=MOVING, intercept=False, padding=padding, draws=2, chains=1, **QUICK)
    assert_forgets_what_has_left(fit.predict(14, kind="latent", draws=200, random_seed=0), data)


@pytest.mark.filterwarnings("ignore:The fitted field is still correlated")
def test_a_forecast_of_ones_own_model_does_not_wrap():
    data = ps.simulate(MOVING, (6, 32, 64), 0, spacing=(1, 1))["w"][:, :10, :10]
    posterior = xr.Dataset({"level": (("chain", "draw"), np.zeros((1, 2)))})
    with pm.Model():
        level = pm.Normal("level")
        ps.SPDEAdvectionDiffusion("w", **MOVING, mean=level, observed=data, padding=0.5)
        idata = as_result(posterior.assign_coords(chain=[0], draw=[0, 1]))
        draws = ps.predict(idata, "w", 14, kind="latent", draws=200, random_seed=0)
    assert_forgets_what_has_left(draws, data)
    carried = draws.isel(time=0).mean("draw").values[:, 2:] - data.values[-1, :, :-2]
    assert np.sqrt(np.mean(carried**2)) < 0.2


@pytest.mark.filterwarnings("ignore:The fitted field is still correlated")
def test_a_forecast_of_ones_own_model_keeps_its_static_field_and_does_not_wrap():
    static, times, draws = {"static_sd": 0.8, "static_range": 8.0}, [*range(6), 17], 400
    rows = pd.MultiIndex.from_product([times, range(10), range(10)], names=["time", "y", "x"])
    rows, past = rows.to_frame(index=False), slice(600)
    rows = plane.simulated(rows, MOVING | static)
    data = rows[past].set_index(["time", "y", "x"]).value.to_xarray()
    posterior = xr.Dataset({"level": (("chain", "draw"), [[0.0]])}, {"chain": [0], "draw": [0]})
    with pm.Model():
        options = {"mean": pm.Normal("level"), "observed": data, "padding": 1.2}
        ps.SPDEAdvectionDiffusion("w", **MOVING, **static, **options)
        ours = ps.predict(as_result(posterior), "w", 12, draws=draws, random_seed=0)
    ours, cov = ours.values[:, -1].reshape(draws, -1), plane.covariance(MOVING | static, rows)
    weights = np.linalg.solve(cov[past, past], cov[past, 600:])
    sd = np.sqrt(np.diag(cov[600:, 600:] - cov[600:, past] @ weights))
    errors = (ours.mean(axis=0) - rows.value[past].values @ weights) / sd
    assert np.sqrt(np.mean(errors**2)) < 0.15
    assert np.mean(ours.std(axis=0) / sd) == pytest.approx(1, abs=0.05)


def surveys(years, rng, each=60):
    rows = plane.design("scattered", each * len(years), len(years), rng)
    return rows.assign(time=np.array(years)[rows.time])


def dated(rows, rng):
    days = pd.to_timedelta(rng.integers(0, 50, len(rows)), "D")
    return rows.assign(time=pd.to_datetime(rows.time.astype(str) + "-06-01") + days)


@pytest.mark.parametrize("stamp", ["years", "dates", "decimal years", "fixed stations"])
def test_surveys_have_a_step_of_a_year_and_a_frame_each(stamp):
    rng, years = np.random.default_rng(0), [2006, 2008, 2010, 2012, 2013, 2015, 2017]
    rows = surveys(years, rng).assign(value=1.0)
    if stamp == "fixed stations":
        rows[["x", "y"]] = np.tile(rows[["x", "y"]][:60], (len(years), 1))
    timed = rows if stamp == "years" else dated(rows, rng)
    if stamp == "decimal years":
        timed["time"] = timed.time.dt.year + timed.time.dt.dayofyear / 366
    data = samples.observe(ps.from_points(timed, **COLUMNS))
    assert data.steps[-1] == pytest.approx(11, abs=0.15)
    assert Gathering(data).totals(data.values)[1].sum(axis=1).tolist() == [60] * len(years)


def test_a_winters_survey_is_one_frame():
    rng = np.random.default_rng(0)
    rows = dated(surveys([2010, 2011, 2012], rng).assign(value=1.0), rng)
    data = samples.observe(
        ps.from_points(rows.assign(time=rows.time + pd.Timedelta(190, "D")), **COLUMNS)
    )
    assert Gathering(data).totals(data.values)[1].sum(axis=1).tolist() == [60] * 3


def test_haul_dates_give_the_memory_that_years_do():
    p, rng = STILL | {"rho0": 15, "sigma2": 0.4, "zeta": 0.2, "tau2": 0.1}, np.random.default_rng(0)
    rows = plane.with_values(p, surveys(range(2010, 2018), rng), rng)
    fits = (
        ps.fit(ps.from_points(table, **COLUMNS), static=False, **FAST)
        for table in (rows, dated(rows, rng))
    )
    by_year, by_date = (fit.summary().loc["memory_time"] for fit in fits)
    assert by_date["unit"] == "years"
    assert by_year["q2.5"] < by_date["median"] < by_year["q97.5"]
    assert by_date["q2.5"] < 5 < by_date["q97.5"]


@pytest.mark.parametrize("kind", ["rows", "grid"])
def test_priors_and_starts_do_not_depend_on_the_step(kind):
    rows = surveys([0, 1, 2, 4], np.random.default_rng(0)).eval(
        "value = sin(x / 9) + y / 50 + time"
    )
    slow = samples.specified(
        ps.from_points(rows, **COLUMNS) if kind == "rows" else samples.weather()
    )
    data = slow.observations
    fast = slow.on(replace(data, clock=replace(data.clock, step=data.clock.step / 8)))
    per_step = {"sigma2": 8, "zeta": 8, "rho1": 8**0.5, "mu_x": 8, "mu_y": 8}
    factors = np.array([per_step.get(name, 1) for name in slow.labels])
    np.testing.assert_allclose(fast.guess * factors, slow.guess)
    for one, other, factor in zip(
        joint_prior(slow).each, joint_prior(fast).each, factors, strict=True
    ):
        rngs = np.random.default_rng(0), np.random.default_rng(0)
        np.testing.assert_allclose(other.draw(3, rngs[1]) * factor, one.draw(3, rngs[0]))


def test_the_rough_field_of_one_map_may_be_the_one_of_small_scales():
    p, options = {"sigma2": 1, "zeta": 0.5, "rho1": 0, "tau2": 0.01}, {"spacing": (1, 1)}
    smooth = ps.simulate(p | {"rho0": 8}, (1, 192, 192), 0, nu=3, **options)["w"]
    rough = ps.simulate(p | {"rho0": 2}, (1, 192, 192), 9, nu=0.5, **options)["xi"]
    fit = ps.fit((smooth + rough / 2)[0, :64, :64], **FAST)
    assert_covers(fit, "static_range", 4)
    assert fit.summary().loc["range", "q2.5"] > fit.summary().loc["static_range", "q97.5"]


@pytest.mark.parametrize("kind", ["rows", "stations", "grid", "map", "counts"])
def test_one_time_gives_a_spatial_model(kind):
    rng, rows = np.random.default_rng(0), plane.cells(16).assign(time=2020)
    truth = np.sin(rows.x / 15) + np.cos(rows.y / 20)
    held = rng.random(len(rows)) < 0.3
    rows["value"] = (truth + rng.normal(0, 0.1, len(rows))).mask(held)
    if kind == "counts":
        rows["value"] = pd.Series(rng.poisson(100 * np.exp(truth))).mask(held)
    data = (ps.from_long if kind == "stations" else ps.from_points)(rows, **COLUMNS)
    if kind in ("grid", "map"):
        data = rows.set_index(["time", "y", "x"]).value.to_xarray()
    family = "poisson" if kind == "counts" else "normal"
    fit = ps.fit(data.isel(time=0) if kind == "map" else data, family=family, **FAST)
    draws = fit.predict(rows=rows[held], kind="latent", random_seed=0) - np.log(100) * (
        kind == "counts"
    )
    errors = draws.mean("draw").values - truth[held].values
    assert np.sqrt(np.mean(errors**2)) < 0.12
    assert stats.kstest(errors / draws.std("draw").values, "norm").statistic < 0.3
    assert "memory_time" not in fit.summary().index
    with pytest.raises(ValueError, match="single time"):
        fit.predict(rows=rows[held].assign(time=2021))
