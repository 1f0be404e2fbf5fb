"""The likelihood at points, against the dense Gaussian."""

import dense
import numpy as np
import pandas as pd
import plane
import pytest
from scipy import stats

from pymc_spate._core.vecchia import censored
from pymc_spate._core.vecchia.covariance import Covariance, Points, of_pairs
from pymc_spate._core.vecchia.divergence import divergence
from pymc_spate._core.vecchia.likelihood import Neighbourhood, VecchiaLikelihood, span
from pymc_spate._core.vecchia.posterior_factor import SAFE_DAMPING, VecchiaPosteriorFactor
from pymc_spate._core.vecchia.prediction import VecchiaPredictor
from pymc_spate._core.vecchia.search import nearest_before
from pymc_spate._core.vecchia.table import NAMES, unit_variance

pytestmark = pytest.mark.once
# Uneven times, a gap, and a row that repeats another's place and time.
FEW = plane.layout(6, 4).assign(time=lambda rows: rows.time.map({0: 0, 1: 1, 2: 1.3, 3: 4})).drop(8)
FEW = plane.simulated(pd.concat([FEW, FEW[3:4]], ignore_index=True))


def vector(p):
    return np.array([p[name] for name in NAMES], dtype=float)


def likelihood_of(rows, count, apart, p=plane.ALL):
    where, rule = rows[["x", "y", "time"]].to_numpy(float).T, Neighbourhood(count, vector(p), apart)
    return VecchiaLikelihood.of(where, np.ones(len(rows), bool), rule)


def matrix(p, x, y, t):
    """Return the kernels' covariance of the moving field."""
    count = len(x)
    points, out = Points(x, y, t, span(0, count), 0, 0), np.empty(count**2)
    terms = Covariance(vector(plane.ALL | p), static=False).terms
    of_pairs(terms, points, *np.divmod(span(0, count**2), np.int32(count)), out)
    return out.reshape(count, count)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"rho1": 0, "nu": 2.5},
        {"rho0": 2, "zeta": 0.03, "rho1": 30},
        {"nu": 0.5, "gamma": 0.3},
        {"nu": 9},
    ],
)
def test_the_covariance_is_the_integral_of_the_whole_spectrum(change):
    p, (x, y) = plane.ALL | change, np.random.default_rng(0).uniform(0, 40, (2, 7))
    x[1], y[1], t = x[0] + 0.1, y[0], np.array([0, 0, 0, 0.01, 1, 2.3, 7])
    exact = plane.moving(p, x, y, t, rings=3000, spokes=128)
    least_noise = 1e-4 * exact[0, 0] * np.eye(7)
    np.testing.assert_allclose(matrix(p, x, y, t), exact + least_noise, atol=2e-4 * exact[0, 0])
    shape = (p[name] for name in ("rho0", "zeta", "rho1", "gamma", "nu"))
    assert p["sigma2"] * unit_variance(*shape) == pytest.approx(exact[0, 0], rel=1e-4)


def test_it_is_the_limit_of_a_large_fine_grid():
    x, y = np.random.default_rng(0).uniform(0, 0.3, (2, 3))
    p = dense.PARAMS | {"rho0": 0.1, "nu": 2}
    grid = dense.covariance(p, (2, 61, 61), (0.03, 0.03), 2, points=(x, y), noise=False)
    ours = matrix(p, np.tile(x, 2), np.tile(y, 2), np.repeat([0.0, 1.0], 3))
    half = 2 * np.pi * 2 * (0.1 / (61 * 0.03)) ** 2  # of the constant mode, which a grid leaves out
    ours = (ours - half * 0.7 / 0.6 * np.exp(-0.3 * np.kron(1 - np.eye(2), np.ones((3, 3))))) / (
        1 - half
    )
    np.testing.assert_allclose(ours, grid, atol=5e-4 * grid[0, 0])


@pytest.mark.parametrize("apart", [True, False])
def test_with_every_neighbour_the_likelihood_is_the_dense_one(apart):
    likelihood, values = likelihood_of(FEW, 30, apart), FEW.value.to_numpy()
    cov, order = plane.covariance(plane.ALL, FEW), likelihood.cells
    value, d_data, _ = likelihood.evaluate(values[order], vector(plane.ALL))
    assert value == pytest.approx(dense.logp(values, cov), abs=5e-3)
    np.testing.assert_allclose(d_data, -np.linalg.solve(cov, values)[order], atol=1e-2)
    errors, terms = likelihood.at(vector(plane.ALL)).innovations(values)
    root = np.linalg.cholesky(cov[np.ix_(order, order)])
    np.testing.assert_allclose(errors[order], np.linalg.solve(root, values[order]), atol=3e-3)
    assert terms.sum() == pytest.approx(value)


@pytest.mark.parametrize("scattered", [False, True])
def test_the_stated_divergence_is_near_the_true_one_and_falls_with_the_neighbours(scattered):
    rows = plane.layout(30, 8, scattered=scattered)
    exact = np.linalg.slogdet(2 * np.pi * plane.covariance(plane.ALL, rows))[1] / 2
    true, theta = [], vector(plane.ALL)
    for count in (4, 10, 24):
        likelihood = likelihood_of(rows, count, not scattered)
        true.append(-(likelihood.evaluate(np.zeros(len(rows)), theta)[0] + exact) / len(rows))
        assert divergence(likelihood, theta) == pytest.approx(true[-1], rel=0.5, abs=3e-4)
    assert true[0] > 2 * true[1] > 4 * true[2]
    assert true[2] < 0.005


@pytest.mark.parametrize("apart", [True, False])
def test_the_gradient_is_that_of_the_value(apart):
    rows, theta = plane.layout(12, 5), vector(plane.ALL | {"nu": 1.3})
    likelihood, data = likelihood_of(rows, 8, apart), np.random.default_rng(0).normal(size=60)
    _, d_data, d_theta = likelihood.evaluate(data, theta)
    slopes = dense.finite_difference(lambda x: likelihood.evaluate(data, x)[0], theta, 1e-5)
    np.testing.assert_allclose(d_theta, slopes, rtol=1e-5)
    slopes = dense.finite_difference(lambda x: likelihood.evaluate(x, theta, False)[0], data)
    np.testing.assert_allclose(d_data, slopes, atol=1e-6)


@pytest.mark.parametrize("change", [{"zeta": 0}, {"tau2": -1}, {"rho0": np.nan}, {"sigma2": 1e300}])
def test_invalid_parameters_give_nan(change):
    assert np.isnan(
        likelihood_of(FEW, 5, True).evaluate(np.ones(24), vector(plane.ALL | change))[0]
    )


def test_fixed_stations_share_their_work_over_time():
    short, long = (likelihood_of(plane.layout(40, times), 24, True).blocks for times in (40, 160))
    assert len(long.counts) < 1.3 * len(short.counts) < 1.3 * 40 * 15
    assert len(long.first) < 1.3 * len(short.first)


def test_the_search_finds_the_nearest_earlier_points():
    where, rows = np.random.default_rng(0).random((3, 300)), span(0, 300)
    where[2] = np.sort(where[2]).round(1)
    found = nearest_before(where, rows[::2].copy(), rows, 7)
    for row in rows:
        earlier = rows[:row:2]
        best = earlier[np.argsort(np.square(where.T[earlier] - where[:, row]).sum(axis=1))[:7]]
        assert found[row].tolist() == [*best, *[-1] * (7 - len(best))]


@pytest.mark.parametrize("apart", [True, False])
@pytest.mark.parametrize("given", [True, False])
def test_joint_draws_have_the_dense_distribution(apart, given):
    known = FEW.iloc[0]
    wanted = pd.DataFrame(
        {"time": [1, 1, 5, 0.5, 5, -1, 1], "x": 50.0, "y": [50, 52, 50, 9, 0, 0, 50.0]}
    )
    wanted.loc[[4, 5], ["x", "y"]] = known.x, known.y
    likelihood, rng = likelihood_of(FEW, 30, apart), np.random.default_rng(0)
    theta, data = vector(plane.ALL), likelihood.to_data(FEW.value.to_numpy())
    targets = VecchiaPredictor(
        likelihood, wanted[["x", "y", "time"]].to_numpy().T, theta, data if given else None
    )
    gaussian = likelihood.at(theta)
    draws = np.vstack([targets.draw(gaussian, [data] * 8, True, rng.spawn(8)) for _ in range(500)])
    both = pd.concat([FEW[: 24 * given], wanted])
    mean, cov = dense.conditional(both.value, plane.covariance(plane.ALL, both, False), 0.05)
    dense.assert_moments(draws, mean[-7:], cov[-7:, -7:])
    np.testing.assert_array_equal(draws[:, 0], draws[:, 6])


@pytest.mark.parametrize(("apart", "smooth"), [(True, True), (False, False)])
def test_sweeps_draw_the_truncated_conditional(apart, smooth):
    values, dry, rng = FEW.value.to_numpy().copy(), [0, 1, 6, 3, 23], np.random.default_rng(0)
    upper = np.full(24, -np.inf)
    upper[dry] = values[dry] + 0.1
    holed = np.where(upper > -np.inf, np.nan, values)
    mean, cov = dense.conditional(holed, plane.covariance(plane.ALL, FEW), 0.0)
    exact = stats.multivariate_normal(mean[dry], cov[np.ix_(dry, dry)], seed=0).rvs(1_000_000)
    exact = exact[(exact <= upper[dry]).all(axis=1)]
    gaussian, draws = likelihood_of(FEW, 30, apart).at(vector(plane.ALL)), []
    for _ in range(2000):
        values = censored.sweep(gaussian, values, upper, 6, smooth, rng)
        draws.append(values[dry])
    assert (np.array(draws) <= upper[dry]).all()
    dense.assert_moments(draws, exact.mean(axis=0), np.cov(exact.T), min(1000, len(exact) / 2))


@pytest.mark.parametrize("precision", [0.0, 5.0])
def test_the_change_of_variables_has_its_inverse_determinant_and_gradient(precision):
    likelihood, theta = likelihood_of(FEW, 6, False), vector(plane.ALL | {"nu": 1.3})
    normals, weights = np.random.default_rng(0).normal(size=(2, 24))

    def factor_at(theta):
        return VecchiaPosteriorFactor(likelihood.at(theta), np.full(24, precision), SAFE_DAMPING)

    def total(normals, theta):
        factor = factor_at(theta)
        return factor.colour(normals) @ weights + 0.7 * factor.log_det

    factor = factor_at(theta)
    np.testing.assert_allclose(factor.whiten(factor.colour(normals)), normals)
    matrix = [factor.colour(unit) for unit in np.eye(24)]
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    slopes = dense.finite_difference(lambda x: total(normals, x), theta, 1e-5)
    np.testing.assert_allclose(factor.colour_vjp(normals, weights, 0.7), slopes, rtol=1e-5)
    slopes = dense.finite_difference(lambda x: total(x, theta), normals)
    np.testing.assert_allclose(factor.colour_back(weights), slopes)
