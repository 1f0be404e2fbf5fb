"""Fits of grids: the Laplace method, the stopping rule, and what the default model adds."""

import logging
import math

import dense
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from dense import PARAMS
from samples import MOVING, specified
from scipy import stats

import pymc_spate as ps
from pymc_spate._inference import mixing, notice
from pymc_spate._inference.start import find_start, pilot_on_basis

pytestmark = pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning")
QUIET = {"progressbar": False, "random_seed": 1, "cores": 1}
FAST = QUIET | {"method": "laplace", "draws": 500, "chains": 2}
NAMES = ("rho0", "sigma2", "zeta", "intercept")
lenient = pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning")


def masked(shape, params=PARAMS, **options):
    data = ps.simulate(params, shape, random_seed=0, **options)["w"]
    data[:, 1:3, 2:5] = np.nan
    return data


@lenient
def test_laplace_finds_the_dense_posterior_under_a_mask_and_padding():
    data, fixed = masked((6, 5, 6)), {n: x for n, x in PARAMS.items() if n != "mu_x"}
    slope = data.copy(data=np.random.default_rng(1).normal(size=data.shape))
    options = {"fixed": fixed | {"beta": [0.5]}, "intercept": False, "padding": 0.4}
    prior = {"mu_x": pm.Normal.dist(0.13, 0.05)}
    fit = ps.fit(data + 0.5 * slope, {"slope": slope}, priors=prior, **options, **FAST)
    grid, shape, whole = np.linspace(-0.05, 0.3, 25), (6, *fit.domain.shape), fit.domain.pad(data)
    covariances = (dense.covariance(PARAMS | {"mu_x": x}, shape, (1 / 6, 1 / 6)) for x in grid)
    logp = [dense.logp(whole, cov) for cov in covariances] - 0.5 * ((grid - 0.13) / 0.05) ** 2
    weights, draws = np.exp(logp - logp.max()), fit.idata.posterior["mu_x"].values
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert abs(draws.mean() - mean) < 4 * math.hypot(fit.approximation["mc_error"], 0.032) * sd
    assert 0.8 < draws.std() / sd < 1.25


@lenient
def test_laplace_agrees_with_the_exact_method_on_masked_rain(tmp_path):
    rain = (masked((12, 16, 16), MOVING) + 0.7).clip(0) ** 2
    options = {"family": "tobit", "padding": 0.25, "fixed": {"gamma": 1}}
    fast = ps.fit(rain, **options, **FAST)
    exact = ps.fit(rain, **options, **QUIET, chains=2, draws=400, tune=60).summary()
    free = exact.index[:11][exact["sd"][:11] > 0]
    table, exact = fast.summary().loc[free], exact.loc[free]
    errors = (1.6 / exact["ess_bulk"] + fast.approximation["mc_error"] ** 2) ** 0.5
    assert (abs(table["median"] - exact["median"]) < 4 * errors * exact["sd"]).all()
    assert (table["sd"] / exact["sd"]).between(0.7, 1.4).all()
    fast.save(tmp_path / "fit.nc")
    again, request = ps.load(tmp_path / "fit.nc"), {"steps": 1, "draws": 3, "random_seed": 0}
    assert (again.method, again.approximation) == ("laplace", fast.approximation)
    xr.testing.assert_equal(again.predict(**request), fast.predict(**request))


@lenient
def test_laplace_does_not_depend_on_the_cores(monkeypatch):
    monkeypatch.setattr("pymc_spate._inference.pooled._FEW", 0)
    fits = (ps.fit(masked((6, 8, 8)), **FAST | {"cores": cores}) for cores in (1, 2))
    xr.testing.assert_equal(*(fit.idata.posterior for fit in fits))


@pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning")
@pytest.mark.parametrize(
    ("frames", "change", "options"),
    [
        (3, {}, {}),
        (10, {"tau2": 0}, {}),
        (10, {}, {"priors": {"zeta": pm.Uniform.dist(0, 0.05)}}),
        (8, {"zeta": 6}, {"fixed": {"rho1": 0, "tau2": 0.05, "mu_x": 0, "mu_y": 0}}),
    ],
    ids=["few times", "no noise", "a bound", "a ridge"],
)
def test_laplace_is_near_the_exact_method_where_a_plain_gaussian_is_not(frames, change, options):
    data, options = (
        masked((frames, 12, 12), MOVING | change),
        options | {"padding": 0, "static": False},
    )
    # One such fit has a Monte Carlo error of up to 0.3 standard deviations, so three are pooled.
    each = [ps.fit(data, **FAST | options | {"random_seed": seed}) for seed in (1, 2, 3)]
    fast = {
        name: np.ravel([approximate.idata.posterior[name] for approximate in each])
        for name in NAMES
    }
    exact = ps.fit(data, **FAST | options | {"method": "mcmc", "draws": 500}).idata.posterior
    for name in NAMES:
        for level in (0.1, 0.5, 0.9):
            share = float((exact[name] < np.quantile(fast[name], level)).mean())
            # Half a standard deviation, and twice the exact quantile's own error.
            assert abs(stats.norm.ppf(share) - stats.norm.ppf(level)) < 0.5 + 2 * 0.12


@pytest.mark.long
def test_ess_stops_at_enough_draws_wherever_the_run_was_paused(tmp_path):
    data, options = masked((10, 10, 10)), QUIET | {"padding": 0, "ess": 300, "tune": 40}
    options |= {"fixed": {name: PARAMS[name] for name in ("rho0", "gamma", "alpha")}}
    fit = ps.fit(data, **options)
    table = fit.summary()[:10].dropna()
    assert table["ess_bulk"].min() >= 300
    assert table["r_hat"].max() < 1.01
    before = mixing.next_look(int(fit.idata.posterior.sizes["draw"] / 1.1), 300, 4)
    with pytest.warns(ps.ConvergenceWarning, match=f"After {before} draws.*ess=300"):
        ps.fit(data, draws=before, checkpoint=tmp_path / "fit.nc", **options)
    resumed = ps.fit(data, checkpoint=tmp_path / "fit.nc", **options)
    xr.testing.assert_equal(resumed.idata.posterior, fit.idata.posterior)
    with pytest.raises(ValueError, match="ess"):
        ps.fit(data, ess=0)


def test_a_long_fit_says_so_before_it_starts(monkeypatch, caplog):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(notice, "_fft_seconds", lambda: 3e-9)
    monkeypatch.setattr("pymc_spate._inference.mcmc.find_start", stop)
    for frames, is_long in ((3, False), (300, True)):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "pymc_spate"), pytest.raises(KeyboardInterrupt):
            ps.fit(np.random.default_rng(0).normal(size=(frames, 30, 30)), **QUIET)
        assert ("min. method='laplace'" in caplog.text) == is_long


@lenient
@pytest.mark.parametrize("size", [0.25, 6])
def test_a_standing_pattern_gets_a_static_field_and_leaves_the_drift(size):
    pattern = size * np.random.default_rng(0).normal(size=(16, 16))
    fit = ps.fit(masked((20, 16, 16), MOVING) + pattern, padding=0, **FAST)
    table = fit.summary()
    for name, truth in (("mu_x", MOVING["mu_x"]), ("static_sd", size)):
        assert abs(table.loc[name, "median"] - truth) < 3.5 * table.loc[name, "sd"]
    assert "a static field" in repr(fit)
    later = fit.predict(times=[100], kind="latent", draws=30, random_seed=0).mean(("draw", "time"))
    assert np.corrcoef(later.values[3:].ravel(), pattern[3:].ravel())[0, 1] > 0.6


@lenient
def test_nu_is_freed_for_a_smooth_field_unless_it_is_given(tmp_path):
    data = masked((10, 16, 16), MOVING | {"tau2": 1e-4, "rho0": 0.04}, nu=4)
    options = FAST | {"padding": 0, "checkpoint": tmp_path / "fit.nc"}
    fit = ps.fit(data, **options)
    row = fit.summary().loc["nu"]
    assert abs(row["median"] - 4) < 3.5 * row["sd"]
    assert "smoothness nu" in repr(fit)
    xr.testing.assert_equal(ps.fit(data, **options).idata.posterior, fit.idata.posterior)
    medians = {name: x.median().item() for name, x in fit.idata.posterior.items()}
    assert ps.fit(data, padding=0, fixed=medians, **FAST).idata.posterior["nu"].std() < 1e-12
    for values, given in ((data, {"nu": 1}), (masked((10, 16, 16), MOVING), {})):
        assert "nu" not in ps.fit(values, padding=0, **given, **FAST).idata.posterior


@lenient
def test_nu_is_freed_beside_a_strong_covariate():
    data = masked((10, 16, 16), MOVING | {"tau2": 1e-4, "rho0": 0.04}, nu=4)
    sun = np.sin(data["time"])
    row = ps.fit(data + 3 * sun, {"sun": sun}, padding=0, **FAST).summary().loc["nu"]
    assert abs(row["median"] - 4) < 3.5 * row["sd"]


@lenient
def test_ess_keeps_to_the_draws_that_are_given():
    known = {name: x for name, x in PARAMS.items() if name != "sigma2"}
    data, options = ps.simulate(PARAMS, (4, 4, 4), 0)["w"], QUIET | {"padding": 0, "chains": 1}
    fit = ps.fit(data, fixed=known, ess=10_000, draws=1000, **options)
    assert fit.idata.posterior.sizes["draw"] == 1000


def test_an_excerpt_has_runs_of_wet_frames_from_all_along(monkeypatch):
    monkeypatch.setattr(pilot_on_basis, "_EXCERPT", 300)
    rain = masked((90, 5, 6)).clip(0)
    rain[:20] = 0
    spec = specified(rain, family="tobit")
    part = pilot_on_basis.excerpt(spec).observations
    assert len(part.times) == 12
    assert 20 <= part.times[0] < 55 < part.times[-1]
    np.testing.assert_array_equal(part.values, spec.observations.values[part.times.astype(int)])
    assert np.median(np.diff(part.steps)) == 1


@pytest.mark.parametrize("seed", [0, 6])
def test_the_start_keeps_its_memory_when_a_third_of_the_map_is_seen(seed):
    data = ps.simulate(MOVING | {"rho0": 0.015, "mu_x": 0.02}, (12, 48, 64), random_seed=seed)["w"]
    data[:, :, 21:] = np.nan
    spec = specified((data + 2).clip(0) ** 2, family="tobit", padding=0)
    found = spec.named(find_start(spec, np.random.default_rng(0)).theta)
    assert found["zeta"] < 3 * MOVING["zeta"]
    assert math.hypot(found["mu_x"] - 0.02, found["mu_y"]) < 0.02
