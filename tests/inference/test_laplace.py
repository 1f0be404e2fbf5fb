"""Both methods under the Vecchia solver, against quadrature of the dense Gaussian."""

from dataclasses import replace
from itertools import cycle

import dense
import numpy as np
import plane
import pytest
from plane import COLUMNS, MOVING, QUICK, STATIC
from scipy import stats

import pymc_spate as ps
from pymc_spate._inference import pooled
from pymc_spate._inference.importance import weighed

ROWS = plane.simulated(plane.layout(6, 4))
KNOWN, COV = MOVING | STATIC, plane.covariance(plane.ALL, ROWS)


def test_a_gaussian_posterior_is_found_exactly_and_passes_the_check():
    fit = ps.fit(ps.from_points(ROWS, **COLUMNS), fixed=KNOWN, method="laplace", **QUICK)
    weights, prior_variance = np.linalg.solve(COV, np.ones(24)), 4 * ROWS.value.var(ddof=0)
    variance = 1 / (weights.sum() + 1 / prior_variance)
    mean = variance * (weights @ ROWS.value + ROWS.value.mean() / prior_variance)
    dense.assert_moments(
        fit.idata.posterior["intercept"].values.ravel(), mean, np.array([[variance]])
    )
    assert fit.approximation["efficiency"] > 0.99


def test_mcmc_draws_a_static_term_as_quadrature_does():
    fixed = {name: value for name, value in KNOWN.items() if name != "station_sd"}
    options = {"intercept": False, "draws": 400, "chains": 2, "tune": 60}
    fit = ps.fit(ps.from_points(ROWS, **COLUMNS), fixed=fixed, **QUICK | options)
    grid, same = np.linspace(0, 3, 600)[1::2], np.equal.outer(*[ROWS.x.to_numpy()] * 2)
    logp = np.array([dense.logp(ROWS.value, COV + (sd**2 - 0.09) * same) for sd in grid])
    logp += stats.halfnorm.logpdf(grid, scale=ROWS.value.std(ddof=0) / 2)
    draws = fit.idata.posterior["station_sd"].values
    dense.assert_matches_quadrature(draws, np.r_[0, grid], np.r_[-np.inf, logp])


@pytest.mark.parametrize("method", [pytest.param("mcmc", marks=pytest.mark.slow), "laplace"])
def test_censored_values_are_integrated_out(method):
    level = ROWS.value.nsmallest(4).iloc[-1] + 0.01
    rain, fixed = ROWS.assign(value=(ROWS.value - level).clip(0)), KNOWN | {"lam": 1}
    options = {"family": "tobit", "method": method, "draws": 400, "chains": 2, "tune": 60}
    fit = ps.fit(ps.from_points(rain, **COLUMNS), fixed=fixed, **QUICK | options)
    dry, prior, grid = (
        (rain.value == 0).to_numpy(),
        fit._runs[0].model.priors.each[10],
        np.linspace(-2, 4, 41),
    )
    logp = stats.norm.logpdf(grid, prior.a, prior.b)
    for i, intercept in enumerate(grid):
        wet = rain.value.mask(dry) - intercept
        mean, cov = dense.conditional(wet, COV, 0.0)
        below = stats.multivariate_normal(mean[dry] + intercept, cov[np.ix_(dry, dry)], seed=0)
        logp[i] += dense.logp(wet, COV) + np.log(below.cdf(np.zeros(4)))
    dense.assert_matches_quadrature(fit.idata.posterior["intercept"].values, grid, logp)


@pytest.mark.filterwarnings("error::pymc_spate.ConvergenceWarning")
@pytest.mark.parametrize("most", [0.0, 0.999])
def test_a_skewed_posterior_is_mended_to_that_of_quadrature(most, monkeypatch):
    """Two variances trade off along a curved ridge. With ``most``, it is resampled too."""
    monkeypatch.setattr("pymc_spate._inference.importance.FAIR_EFFICIENCY", most)
    fixed = {name: x for name, x in KNOWN.items() if name not in ("station_sd", "static_sd")}
    fit = ps.fit(
        ps.from_points(ROWS, **COLUMNS), None, False, fixed=fixed, method="laplace", **QUICK
    )
    assert ("resampled" in fit.approximation) == bool(most)
    rest, station, static = (
        plane.covariance(plane.ALL | {"station_sd": a, "static_sd": b}, ROWS)
        for a, b in ((0, 0), (1, 0), (0, 1))
    )
    grid, prior = (
        np.linspace(0, 3, 121)[1::2],
        stats.halfnorm(scale=np.sqrt(np.mean(ROWS.value**2)) / 2),
    )
    covs = [[rest + a**2 * (station - rest) + b**2 * (static - rest) for b in grid] for a in grid]
    joint = np.exp([[dense.logp(ROWS.value, cov) for cov in row] for row in covs])
    joint *= np.outer(prior.pdf(grid), prior.pdf(grid))
    for name, marginal in (("station_sd", joint.sum(axis=1)), ("static_sd", joint.sum(axis=0))):
        draws = fit.idata.posterior[name].values.ravel()
        below = [np.mean(draws < edge) for edge in grid + grid[0]]
        error = 0.1 if not most else 1.63 * fit.approximation["mc_error"]  # Kolmogorov's, at 1%
        assert np.abs(below - marginal.cumsum() / marginal.sum()).max() < error


def test_resampling_finds_a_density_that_is_off_centre_and_wider():
    target = stats.multivariate_normal([1.5, -1, 0, 0, 0, 0], np.diag([1, 3, 1, 1, 0.5, 1]))
    rng = np.random.default_rng(0)
    scores, figures = weighed(target.logpdf, 6, 60, 2400, rng)
    draws = scores.draw(rng.standard_normal((4000, 7)))
    dense.assert_moments(draws, target.mean, target.cov, figures["mc_error"] ** -2, limit=3.5)
    assert weighed(stats.multivariate_normal(np.zeros(6)).logpdf, 6, 60, 2400, rng)[0] is None


def test_it_warns_where_the_data_is_too_dear_to_mend_a_poor_gaussian(monkeypatch):
    monkeypatch.setattr("pymc_spate._inference.laplace._MOST_VALUES", 0)
    monkeypatch.setattr("pymc_spate._inference.laplace._CHECKS", {})
    with pytest.warns(ps.ConvergenceWarning, match="too far from a Gaussian.*method='mcmc'"):
        ps.fit(ps.from_points(ROWS[:12], **COLUMNS), method="laplace", **QUICK)


@pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning")
@pytest.mark.parametrize("scattered", [False, True])
def test_a_fast_drift_and_the_smoothness_are_recovered_beside_static_parts(scattered):
    truth = plane.ALL | {"rho0": 5, "rho1": 2, "nu": 2, "zeta": 0.15, "mu_x": -30, "mu_y": 17}
    rows = plane.simulated(plane.layout(70, 8, scattered=scattered), truth)
    table = ps.fit(ps.from_points(rows, **COLUMNS), nu="free", method="laplace", **QUICK).summary()
    for name in ("mu_x", "mu_y", "nu", "static_sd"):
        assert abs(table.loc[name, "median"] - truth[name]) < 3.5 * table.loc[name, "sd"]
    assert table.loc[["mu_x", "mu_y"], "sd"].max() < 2


def test_maximum_likelihood_is_of_the_same_model():
    result = ps.fit_mle(ps.from_points(ROWS, **COLUMNS), fixed=KNOWN)
    weights = np.linalg.solve(COV, np.ones(24))
    level = weights @ ROWS.value / weights.sum()
    assert result.estimates["intercept"] == pytest.approx(level, abs=1e-3)
    assert result.loglik == pytest.approx(dense.logp(ROWS.value - level, COV), abs=5e-3)


def test_a_whole_grid_has_the_posterior_of_the_exact_method():
    data = ps.simulate(dense.PARAMS, (30, 12, 12), random_seed=0)["w"]
    options = QUICK | {"padding": 0, "draws": 500, "chains": 2}
    fast, exact = (
        ps.fit(data, method=name, **options).summary()[:9] for name in ("laplace", "mcmc")
    )
    assert (abs(fast["median"] - exact["median"]) < 0.3 * exact["sd"]).all()
    np.testing.assert_allclose(fast["sd"], exact["sd"], rtol=0.15)


@pytest.mark.filterwarnings("error::pymc_spate.ConvergenceWarning")
def test_imputations_on_either_side_of_zero_are_pooled_as_one(monkeypatch):
    """``tau2`` is the square of its coordinate, so a chain may settle on either sign."""
    data = ps.simulate(dense.PARAMS, (8, 8, 8), random_seed=0)["w"]
    data[:, 2:5, 3:6] = np.nan
    fixed = {name: value for name, value in dense.PARAMS.items() if name != "tau2"}
    options = QUICK | {"padding": 0, "fixed": fixed, "draws": 500, "chains": 2}
    exact = ps.fit(data, **options).summary().loc["tau2"]
    run, signs = pooled._run, cycle([1, -1])

    def on_each_side(start, sampler, count, state):
        z = state.z.copy()
        folded = sampler.model.coordinates.folded
        z[folded] = np.abs(z[folded]) * next(signs)
        return run(start, sampler, count, replace(state, z=z))

    monkeypatch.setattr(pooled, "_run", on_each_side)
    fast = ps.fit(data, method="laplace", **options).summary().loc["tau2"]
    assert abs(fast["median"] - exact["median"]) < 0.4 * exact["sd"]
    assert fast["sd"] == pytest.approx(exact["sd"], rel=0.2)
