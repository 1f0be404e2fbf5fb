"""The sampler under a non-Gaussian likelihood, against dense Gaussians and importance sampling."""

import runpy
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import plane
import pymc as pm
import pytest
import samples
import xarray as xr
from scipy import stats
from scipy.special import expit

import pymc_spate as ps
from pymc_spate._core.spectrum import PARAMETERS
from pymc_spate._pymc.export import to_pymc
from pymc_spate._pymc.layout import INTERPRETED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
SHAPE, FIELD = (4, 3, 4), dense.PARAMS | {"sigma2": 1.5, "tau2": 0.0}
LATENT = ps.simulate(FIELD, SHAPE, 1)["xi"] + 1
COUNTS = LATENT.copy(data=RNG.poisson(np.exp(LATENT)) * 1.0)
COUNTS[2] = COUNTS[0, 1, :2] = np.nan
ROWS = plane.simulated(plane.layout(6, 4))
ROWS = ROWS.assign(value=RNG.poisson(3 * np.exp(ROWS.value)) * 1.0, depth=RNG.normal(size=24))
ROWS = ROWS.sample(frac=1, random_state=0).assign(effort=RNG.normal(size=24) / 3)
ROWS.iloc[5, ROWS.columns.get_loc("value")] = np.nan
POINTS = ps.from_points(ROWS, **plane.COLUMNS, covariates=["depth", "effort"])
NOISE = {"priors": {"tau2": pm.HalfNormal.dist(0.2)}}
CASES = {
    "grid": (COUNTS, {"covariates": "x", "padding": 0, "static": True, **NOISE}),
    "points": (POINTS, {"covariates": "depth", "offset": "effort", "static": True}),
}


def start_of(data, **options):
    return samples.start_of(data, 1, **options)


def mean_of(case, w, bend):
    """Return the mean under the tempered link, by the formula in the manual."""
    y, offset = CASES[case][0].values.ravel(), ROWS.effort.to_numpy() if case == "points" else 0 * w
    centre = offset + np.log(np.nansum(y) / np.exp(offset[~np.isnan(y)]).sum())
    k = expit(1) / np.logaddexp(0, 1)
    ratio = np.logaddexp(0, 1 + bend * (w - centre) / k) / np.logaddexp(0, 1)
    return np.exp(centre) * ratio ** (1 / bend)


def dense_parts(case, p):
    """Return the mean and the covariance of the latent values, over all of the data's cells."""
    if case == "points":
        mean = p["intercept"] + p["beta"][0] * ROWS.depth + ROWS.effort
        moving = plane.moving(p, *np.zeros((3, 1))).item()  # of which the plane keeps some as noise
        return mean.to_numpy(), plane.covariance(p, ROWS) + 1e-4 * moving * np.eye(len(ROWS))
    mean = (p["intercept"] + p["beta"][0] * COUNTS["x"]).broadcast_like(COUNTS)
    static = dense.static_covariance(p["static_sd"], p["static_range"], SHAPE)
    return mean.values.ravel(), dense.covariance({n: p[n] for n in PARAMETERS}, SHAPE) + static


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_the_dense_one_after_the_change_of_variables(case):
    data, options = CASES[case]
    start = start_of(data, family="negative_binomial", **options)
    model, y, differences = start.model, data.values.ravel(), []
    cells, seen = model.imputed.ravel(), ~np.isnan(y)
    for z in start.z + 0.2 * RNG.standard_normal((4, len(start.z))):
        natural, theta = model.coordinates.values(z)
        p, field = dict(model.spec.named(natural)), model.field_whitening.at(theta)
        whitened = RNG.standard_normal(cells.sum())
        residuals = field.residuals(whitened)
        np.testing.assert_allclose(field.whiten(residuals), whitened, atol=1e-9)
        moved = [field.residuals(whitened + step) - residuals for step in np.eye(len(whitened))]
        volume = np.linalg.slogdet(np.reshape(moved, (len(moved), -1))[:, cells])[1]
        w, (mean, covariance) = (model.mean(theta) + residuals).ravel(), dense_parts(case, p)
        mean = np.where(seen, mean, w - residuals.ravel())  # which is free in a gap
        chance = p["shape"] / (p["shape"] + mean_of(case, w, p["bend"])[seen])
        expected = stats.nbinom(p["shape"], chance).logpmf(y[seen]).sum() + volume
        expected += dense.logp(np.where(cells, w - mean, np.nan), covariance)
        differences.append(field.log_prob(whitened) - expected)
    assert np.abs(differences).max() < (1e-8 if case == "grid" else 0.05)  # the table's error


@pytest.mark.parametrize("family", ["tweedie", "student_t", "hurdle_gamma"])
@pytest.mark.parametrize(
    ("case", "more"),
    [
        ("points", {"neighbours": 5}),
        ("points", {"neighbours": 5, "formula": "~ depth + (1 | time)"}),
        ("grid", {"padding": 0.4}),
        ("grid", {"padding": 0.4, "order": 2, "formula": "~ x + (1 | y)"}),
    ],
    ids=["points", "groups", "grid", "second order and groups"],
)
def test_gradients(case, more, family):
    data, options = CASES[case]
    start = start_of(data, family=family, **options | more)
    target, z, field = start.density(), start.z + 0.05, start.model.field_whitening.at(start.theta)
    slopes = dense.finite_difference(target.logp, z, 1e-5)
    np.testing.assert_allclose(target(z)[1], slopes, rtol=1e-4, atol=1e-4)
    slopes = dense.finite_difference(lambda x: field(x)[0], target.whitened)
    np.testing.assert_allclose(field(target.whitened)[1], slopes, atol=1e-6)


@pytest.mark.versions
@pytest.mark.parametrize("case", CASES)
def test_the_pymc_model_has_the_dense_density_in_the_latent_values(case):
    data, options = CASES[case]
    start = start_of(data, family="poisson", **options)
    graph, y = to_pymc([start]), data.values.ravel()
    p, seen = dict(start.model.spec.named(start.model.coordinates.values(start.z)[0])), ~np.isnan(y)
    point = graph.initial_point()
    (field,) = graph.replace_rvs_by_values([graph["w"]])
    outputs = [field, graph.logp(graph["y"]), graph.logp(graph["w"], jacobian=False)]
    w, data_logp, field_logp = graph.compile_fn(
        outputs, inputs=graph.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )(point)
    w, (mean, covariance) = w.ravel(), dense_parts(case, p)
    assert data_logp == pytest.approx(
        stats.poisson(mean_of(case, w, p["bend"])[seen]).logpmf(y[seen]).sum()
    )
    mean = np.where(seen, mean, np.broadcast_to(start.model.mean(start.theta), data.shape).ravel())
    assert field_logp == pytest.approx(dense.logp(w - mean, covariance), abs=0.05)


def weighted(data, covariance, logpmf, count=400_000):
    """Return prior draws of the latent values and the intercept, and their posterior weights."""
    y, rng = data.values.ravel(), np.random.default_rng(2)
    level = rng.normal(0, 0.7, count)
    w = level[:, None] + rng.multivariate_normal(np.zeros(len(y)), covariance, count, method="eigh")
    weights = np.exp(logpmf(y[~np.isnan(y)], w[:, ~np.isnan(y)]).sum(axis=1))
    return np.column_stack([w, level]), weights / weights.sum()


@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.once
def test_binary_data_has_the_posterior_that_importance_sampling_gives(on_grid):
    if on_grid:
        data, fixed, options = (
            (COUNTS > 2).where(COUNTS.notnull() & (COUNTS["x"] < 0.6)),
            FIELD,
            {"padding": 0},
        )
        covariance = dense.covariance(FIELD, SHAPE)
    else:
        data, options = (POINTS > 2).where(POINTS.notnull()), {}
        fixed = plane.ALL | {"tau2": 0.0}
        covariance = plane.covariance(fixed, ROWS)
    draws, weights = weighted(data, covariance, lambda y, w: y * w - np.logaddexp(0, w))
    mean, exact = weights @ draws, np.cov(draws.T, aweights=weights)
    assert 1 / (weights @ weights) > 1000
    options |= {"priors": {"intercept": pm.Normal.dist(0, 0.7)}, "draws": 600, "chains": 1}
    fit = ps.fit(data, family="binomial", fixed=fixed, tune=30, **options, **plane.QUICK)
    latent = fit.predict(kind="latent", draws=600, random_seed=1).values.reshape(600, -1)
    dense.assert_moments(latent, mean[:-1], exact[:-1, :-1], effective=300)
    level = fit.idata.posterior["intercept"].values.reshape(-1, 1)
    dense.assert_moments(level, mean[-1:], exact[-1:, -1:], effective=300)


@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_student_t_with_many_degrees_has_the_gaussian_posterior(method):
    shape, rng = (5, 6, 6), np.random.default_rng(3)
    data = ps.simulate(FIELD | {"tau2": 0.25}, shape, 4)["w"].where(rng.random(shape) > 0.2)
    fixed = {name: x for name, x in FIELD.items() if name != "sigma2"} | {"scale": 0.5, "df": 1e7}
    options = {"priors": {"sigma2": pm.LogNormal.dist(0, 1)}, "fixed": fixed, "padding": 0}
    options |= {"intercept": False, "draws": 300, "chains": 2, "tune": 30, "method": method}
    logs = np.log(ps.fit(data, family="student_t", **options, **plane.QUICK).idata.posterior.sigma2)
    unit, grid = dense.covariance(FIELD | {"sigma2": 1}, shape), np.linspace(-1, 2, 60)
    noise = 0.25 * np.eye(data.size)
    logp = [dense.logp(data.values, np.exp(x) * unit + noise) - x**2 / 2 for x in grid]
    if method == "mcmc":
        dense.assert_matches_quadrature(logs.values, grid, np.array(logp))
    else:
        weights = np.exp(logp - np.max(logp))
        sd = np.sqrt(np.cov(grid, aweights=weights, ddof=0))
        assert abs(logs.mean() - np.average(grid, weights=weights)) < 0.4 * sd
        assert 0.8 < logs.std() / sd < 1.25


@pytest.mark.parametrize("method", ["mcmc", "laplace"])
@pytest.mark.parametrize(
    ("family", "repeats"),
    [
        ("poisson", 12),
        pytest.param("tweedie", 20, marks=pytest.mark.slow),
        pytest.param("binomial", 20, marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
@pytest.mark.once
def test_simulation_based_calibration(family, repeats, method, monkeypatch):
    monkeypatch.syspath_prepend(folder := Path(__file__).parents[2] / "benchmarks")
    script = runpy.run_path(str(folder / "families.py"))
    table = script["p_values"](script["calibrate"](family, repeats, method)[0])
    assert table.min(axis=None) > 0.01 / table.size


def test_the_factor_stays_close_at_stations_with_a_smooth_field_and_long_memory():
    rows = plane.layout(40, 20)
    p = (
        plane.MOVING
        | plane.STATIC
        | {"rho0": 30, "zeta": 0.05, "rho1": 2, "mu_x": 1, "mu_y": 0, "tau2": 0}
    )
    data = ps.from_points(rows.assign(value=RNG.poisson(1, 800)), **plane.COLUMNS)
    start = start_of(data, family="poisson", fixed=p | {"intercept": 0}, nu=2)
    whitened = np.random.default_rng(0).standard_normal(800)
    # The gradient of a unit Gaussian is minus the whitened.
    assert np.std(start.model.field_whitening.at(start.theta)(whitened)[1] + whitened) < 0.5


@pytest.mark.parametrize("case", CASES)
def test_a_chain_goes_on_from_a_file_as_if_it_had_not_stopped(case, tmp_path):
    data, options = CASES[case]
    options = options | plane.QUICK | {"family": "poisson", "chains": 2, "tune": 10}
    options |= {"padding": 0.4} if case == "grid" else {}
    whole, first = (ps.fit(data, draws=draws, **options) for draws in (8, 3))
    first.save(tmp_path / "fit.nc")
    resumed = ps.load(tmp_path / "fit.nc").extend(5, progressbar=False)
    xr.testing.assert_equal(resumed.idata.posterior, whole.idata.posterior)
    xr.testing.assert_identical(
        resumed.predict(draws=30, random_seed=1, cores=2),
        whole.predict(draws=30, random_seed=1, cores=1),
    )


def test_a_static_field_alone_is_the_dense_one():
    rows = plane.layout(20, 1)
    p = plane.ALL | {"sigma2": 0.0, "station_sd": 0.0}
    rows, wanted = plane.simulated(rows, p), plane.layout(5, 1, seed=1)
    fixed = {name: p[name] for name in ("sigma2", "tau2", "static_sd", "static_range")}
    draws = plane.kriged(rows, fixed).predict(rows=wanted, kind="latent", draws=2000, random_seed=1)
    both = plane.covariance(p, pd.concat([rows, wanted]), noise=False)
    mean, covariance = dense.conditional(np.r_[rows.value, [np.nan] * 5], both, p["tau2"])
    dense.assert_moments(draws.values, mean[20:], covariance[20:, 20:])


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (COUNTS, {"n_modes": 5}, "n_modes goes with family='normal' or 'tobit'"),
        (COUNTS, {"drift": "varying"}, "a drift that varies goes with"),
        (COUNTS, {"priors": "spate"}, "priors='spate' goes with"),
        (COUNTS, {"fixed": {"sigma2": 0}}, "give a grid's cells as rows"),
        (POINTS, {"fixed": {"sigma2": 0}, "static": False}, "pass static=True"),
    ],
)
def test_options_that_need_the_latent_values_are_refused(data, options, words):
    with pytest.raises(ValueError, match=words):
        ps.fit(data, family="poisson", **options)
