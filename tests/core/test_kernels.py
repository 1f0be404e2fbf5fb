"""The array kernels against a dense Gaussian, R's numbers and finite differences."""

import dense
import numba
import numpy as np
import pytest
from dense import NINE, PAPER, PARAMS, assert_moments, finite_difference
from grids import THETA, gaussian, grid, value_and_gradient
from numpy.testing import assert_allclose
from scipy import stats

from pymc_spate._core import jit, kalman, noise, smoother
from pymc_spate._core.basis import make_basis
from pymc_spate._core.likelihood import LowRankLikelihood
from pymc_spate._core.spectrum import INITS, SPDE, step_rows

pytestmark = pytest.mark.once
SHAPES = [(4, 4, 4), (3, 5, 5), (4, 4, 6), (3, 5, 4), (3, 6, 3), (5, 1, 6), (4, 7, 1), (1, 4, 5)]


def loglik(likelihood, values, theta=THETA):
    spde = likelihood.spde
    data, dynamics = likelihood.to_data(values), spde.dynamics(theta)
    return kalman.loglik(data, np.zeros(1), dynamics, spde.rows, theta[8], likelihood.seen)


def test_elementary_functions_match_numpy():
    @numba.njit
    def evaluate(x):
        return [(*jit.exp_expm1(v), *jit.cos_sin(40 * v), jit.log(abs(v))) for v in x]

    rng = np.random.default_rng(0)
    x = rng.normal(size=3000) * 10 ** rng.uniform(-9, 2, 3000)
    exp, expm1, cos, sin, log = np.transpose(evaluate(x))
    assert_allclose([exp, expm1, log], [np.exp(x), np.expm1(x), np.log(abs(x))], rtol=1e-14)
    assert_allclose([cos, sin], [np.cos(40 * x), np.sin(40 * x)], rtol=0, atol=2e-12)


def test_fast_normals_are_independent_and_normal_into_the_tails():
    z = noise.fill_normal(np.random.default_rng(0), np.empty(2**21 + 1))
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert stats.binomtest(int((abs(z) > 4).sum()), len(z), 2 * stats.norm.sf(4)).pvalue > 0.01
    first, second = z[:-1].reshape(-1, 2, 2**14).transpose(1, 0, 2).reshape(2, -1)
    for power in (1, 2):
        assert stats.pearsonr(first**power, second**power).pvalue > 0.01


@pytest.mark.parametrize("shape", SHAPES)
def test_basis_is_orthonormal_and_the_fft_applies_it(shape):
    basis = make_basis(shape[1:], (0.3, 0.2))
    y, x = np.indices(shape[1:]).reshape(2, -1)
    functions = basis.at(0.2 * x, 0.3 * y)
    field = np.random.default_rng(0).normal(size=shape)
    assert_allclose(functions.T @ functions, np.eye(basis.n_cells), atol=1e-13)
    assert_allclose(basis.analyse(field), field.reshape(shape[0], -1) @ functions, atol=1e-13)
    assert_allclose(basis.synthesise(basis.analyse(field)), field, atol=1e-13)


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("shape", SHAPES)
def test_density_matches_dense_for_random_settings(shape, init):
    rng = np.random.default_rng([*shape, len(init)])
    for n_modes in (None, 5):
        theta = THETA * rng.lognormal(0, 0.6, 9)
        options = {
            "spacing": tuple(rng.uniform(0.1, 0.3, 2)),
            "nu": rng.uniform(0.4, 2.5),
            "dt": rng.uniform(0.3, 2, max(shape[0] - 1, 1)) if shape[0] > 1 else 0.7,
            "n_modes": n_modes,
            "init": init,
        }
        values = rng.normal(size=shape)
        cov = dense.covariance(dict(zip(NINE, theta, strict=True)), shape, **options)
        assert_allclose(
            loglik(grid(shape, **options), values, theta), dense.logp(values, cov), 1e-10
        )


def test_density_matches_r():
    paper = dense.reference_data("paper_n50")
    theta = np.array(list(PAPER.values()))
    assert loglik(grid(paper.shape, init="spate"), paper, theta) == pytest.approx(
        7861.0006794, 1e-11
    )
    for case in dense.reference_json("values")["model"]:
        w = np.reshape(case["w"], (case["T"], case["n"], case["n"]))
        likelihood = grid(w.shape, nu=case["nu"], dt=float(case["dt"]), init="spate")
        assert_allclose(loglik(likelihood, w, np.array(case["par"])), case["loglike"], rtol=1e-9)


def test_settled_variances_and_unseen_frames_stay_exact():
    shape, seen = (90, 2, 3), np.arange(90) % 40 != 35
    dt = np.where(np.arange(89) == 60, 2.5, 1.0)
    values = np.random.default_rng(1).normal(size=shape)
    likelihood = grid(shape, dt=dt, seen=seen)
    expected = dense.logp(
        np.where(seen[:, None, None], values, np.nan), dense.covariance(PARAMS, shape, dt=dt)
    )
    assert_allclose(loglik(likelihood, values), expected, rtol=1e-11)
    assert_allclose(gaussian(likelihood).innovations(values)[1].sum(), expected, rtol=1e-11)
    slope = finite_difference(lambda theta: loglik(likelihood, values, theta), THETA)
    assert_allclose(value_and_gradient(likelihood, values, THETA)[1], slope, rtol=1e-6)


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("shape", [(4, 4, 5), (3, 26, 24)])
def test_gradient_matches_finite_differences(shape, init):
    rng = np.random.default_rng(2)
    likelihood = grid(shape, nu=1.3, dt=rng.uniform(0.5, 2, shape[0] - 1), init=init)
    values, direction = rng.normal(size=(2, *shape))
    _, d_theta, d_values, d_level = value_and_gradient(likelihood, values, THETA, 0.4)
    slope = finite_difference(lambda theta: loglik(likelihood, values - 0.4, theta), THETA, 1e-3)
    assert_allclose(d_theta, slope, rtol=1e-6)
    moved = finite_difference(
        lambda s: loglik(likelihood, values - s[0] + s[1] * direction), [0.4, 0], 1
    )
    assert_allclose([d_level, (d_values * direction).sum()], moved, rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [{"mu_x": 0, "mu_y": 0}, {"rho1": 0}, {"gamma": 1}, {"zeta": 0, "rho1": 0}, {"tau2": 0}],
)
def test_gradient_is_finite_at_the_special_points(change):
    theta = np.array([(PARAMS | change)[name] for name in NINE], dtype=float)
    values = np.random.default_rng(3).normal(size=(4, 4, 4))
    value, d_theta, _, _ = value_and_gradient(grid(values.shape, init="spate"), values, theta)
    assert np.isfinite([value, *d_theta]).all()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_long_series_at_extreme_scales(scale):
    shape, rng = (10_000, 3, 4), np.random.default_rng(4)
    likelihood = grid(shape, dt=rng.choice([1.0, 2.0], 9999))
    values = gaussian(likelihood).draw(rng)
    scaled = THETA * np.where(np.isin(NINE, ("sigma2", "tau2")), scale**2, 1)
    value, d_theta, _, _ = value_and_gradient(likelihood, scale * values, scaled)
    expected = gaussian(likelihood).innovations(values)[1].sum() - values.size * np.log(scale)
    assert_allclose(value, expected, rtol=1e-11)
    assert_allclose(
        d_theta * scaled, value_and_gradient(likelihood, values, THETA)[1] * THETA, 1e-7
    )


@pytest.mark.parametrize("n_modes", [None, 5])
def test_smoother_and_ffbs_match_the_dense_conditional(n_modes):
    shape, rng, options = (4, 3, 4), np.random.default_rng(5), {"dt": [1, 0.5, 2.0]}
    seen = np.array([True, False, True, True])
    likelihood = grid(shape, seen=seen, n_modes=n_modes, **options)
    values, model = rng.normal(size=shape), gaussian(likelihood)
    prior = dense.covariance(PARAMS, shape, noise=False, n_modes=n_modes, **options)
    mean, cov = dense.conditional(np.where(seen[:, None, None], values, np.nan), prior, THETA[8])

    def field(z):
        return likelihood.to_values(np.add(*model.fields(values, z.reshape(4, 12), rng))).ravel()

    assert_allclose(field(np.zeros(48)), mean, atol=1e-11)
    root = np.array([field(z) - mean for z in np.eye(48)])
    assert_allclose(root.T @ root, cov, atol=1e-11)
    assert_moments([field(z) for z in rng.normal(size=(4000, 48))], mean, cov)


def test_colour_inverts_and_has_the_right_gradient():
    shape, rng = (40, 2, 3), np.random.default_rng(7)
    spde = grid(shape, dt=np.where(np.arange(39) == 3, 2.0, 1.0)).spde
    z, weights = rng.normal(size=(2, 40, 6))

    def objective(x):
        field, log_det = smoother.colour(z, spde.dynamics(x[:9]), spde.rows, x[8])
        return (field * weights).sum() + 0.7 * log_det

    stages = spde.stages(THETA)
    arguments = (stages[0], spde.rows, THETA[8])
    field = smoother.colour(z, *arguments)[0]
    assert_allclose(smoother.whiten(field, *arguments), z, atol=1e-11)
    d_z, d_dynamics, d_s2 = smoother.colour_vjp(z, field, *arguments, weights, 0.7)
    gradient = [*spde.pull_back(THETA, stages, d_dynamics)[:8], d_s2]
    assert_allclose(gradient, finite_difference(objective, THETA), rtol=1e-6)
    assert_allclose((d_z * z).sum(), (field * weights).sum(), rtol=1e-10)


@pytest.mark.parametrize(("n_stations", "n_times"), [(5, 4), (14, 4), (4, 70)])
def test_station_filter_matches_dense(n_stations, n_times):
    rng = np.random.default_rng(8)
    x, y = rng.uniform(0, 0.9, (2, n_stations))
    x[1], y[1] = x[0], y[0]
    seen = rng.random((n_times, n_stations)) > np.where(np.arange(n_times) < 4, 0.25, 0)[:, None]
    seen[2] = False
    dt = np.where(np.arange(n_times - 1) == 1, 0.4, 1.0)
    basis = make_basis((6, 7), (0.15, 0.15), 9).reduced
    likelihood = LowRankLikelihood.of(
        SPDE(basis, *step_rows(dt), 1.0, "spate"), basis.at(x, y), seen
    )
    values = rng.normal(size=seen.shape)
    options = {"dt": dt, "n_modes": 9, "init": "spate", "points": (x, y)}
    cov = dense.covariance(PARAMS, (n_times, 6, 7), (0.15, 0.15), **options)
    value, d_theta, d_values, _ = value_and_gradient(likelihood, values, THETA)
    assert_allclose(value, dense.logp(np.where(seen, values, np.nan), cov), rtol=1e-10)
    slope = finite_difference(lambda t: value_and_gradient(likelihood, values, t)[0], THETA, 1e-3)
    assert_allclose(d_theta, slope, rtol=1e-6)
    inside = np.ix_(seen.ravel(), seen.ravel())
    assert_allclose(d_values[seen], -np.linalg.solve(cov[inside], values[seen]), atol=1e-9)
    assert_allclose(d_values[~seen], 0, atol=1e-12)


def test_a_station_on_every_cell_equals_the_grid():
    shape = (5, 4, 5)
    on_grid, values = grid(shape), np.random.default_rng(9).normal(size=shape)
    y, x = np.indices(shape[1:]).reshape(2, -1) / 5
    functions = on_grid.spde.basis.at(x, y)
    stations = LowRankLikelihood.of(on_grid.spde, functions, np.ones((5, 20), dtype=bool))
    here = value_and_gradient(stations, values.reshape(5, 20), THETA)
    for a, b in zip(here, value_and_gradient(on_grid, values, THETA), strict=True):
        assert_allclose(np.ravel(a), np.ravel(b), rtol=1e-9)
