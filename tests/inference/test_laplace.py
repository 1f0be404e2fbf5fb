"""Both methods on the plane, against quadrature of the dense Gaussian."""

import dense
import numpy as np
import plane
import pytest
from plane import COLUMNS, MOVING, QUICK, STATIC
from scipy import stats

import pymc_spate as ps

ROWS = plane.simulated(plane.layout(6, 4))
KNOWN, COV = MOVING | STATIC, plane.covariance(plane.ALL, ROWS)


def test_a_gaussian_posterior_is_found_exactly_and_passes_the_check():
    fit = ps.fit(ps.from_points(ROWS, **COLUMNS), fixed=KNOWN, method="laplace", **QUICK)
    prior, weights = fit._model.priors.each[9], np.linalg.solve(COV, np.ones(24))
    variance = 1 / (weights.sum() + prior.b**-2)
    mean = variance * (weights @ ROWS.value + prior.a / prior.b**2)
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
        fit._model.priors.each[10],
        np.linspace(-2, 4, 41),
    )
    logp = stats.norm.logpdf(grid, prior.a, prior.b)
    for i, intercept in enumerate(grid):
        wet = rain.value.mask(dry) - intercept
        mean, cov = dense.conditional(wet, COV, 0.0)
        below = stats.multivariate_normal(mean[dry] + intercept, cov[np.ix_(dry, dry)], seed=0)
        logp[i] += dense.logp(wet, COV) + np.log(below.cdf(np.zeros(4)))
    dense.assert_matches_quadrature(fit.idata.posterior["intercept"].values, grid, logp)


def test_too_little_data_names_the_exact_method():
    with pytest.warns(ps.ConvergenceWarning, match="Pareto k.*method='mcmc'"):
        ps.fit(ps.from_points(ROWS[:12], **COLUMNS), method="laplace", static=True, **QUICK)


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
