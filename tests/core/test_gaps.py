"""The fast products against a dense Gaussian, and the imputation that is made of them."""

import threading

import dense
import numpy as np
import pytest
from dense import PARAMS, assert_moments
from grids import THETA, gaussian, grid
from numpy.testing import assert_allclose

from pymc_spate._core import parallel
from pymc_spate._core.gaps import impute, panels
from pymc_spate._core.gaps.products import GridProducts

pytestmark = pytest.mark.once
SMOOTH = PARAMS | {"rho0": 0.5, "rho1": 0.2, "tau2": 1e-9, "mu_x": 0.01, "mu_y": 0}


def applied(products, name, values):
    result = products.outward(getattr(products, name)(products.inward(values)))
    return result * products.sd ** (2 if name == "covariance" else -2)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("shape", [(3, 4, 3), (4, 1, 17), (2, 7, 1), (4, 6, 5), (1, 2, 2)])
def test_products_match_dense(shape, static):
    dt = np.resize([1.0, 0.4, 2.0], max(shape[0] - 1, 1))
    likelihood = grid(
        shape, dt=dt[: shape[0] - 1] if shape[0] > 1 else 1, static_at=9 if static else None
    )
    model = gaussian(likelihood, np.append(THETA, [0.8, 0.3]))
    cov = dense.covariance(PARAMS, shape, dt=dt) + static * dense.static_covariance(0.8, 0.3, shape)
    values, products = np.random.default_rng(6).normal(size=shape), GridProducts(model, shape)
    assert products.dtype == np.float32
    assert THETA[8] < model.floor < np.linalg.eigvalsh(cov)[0]
    score = -np.linalg.solve(cov, values.ravel())
    assert_allclose(model.score(values).ravel(), score, atol=1e-11)
    for name, exact in (("score", score), ("covariance", cov @ values.ravel())):
        assert_allclose(
            applied(products, name, values).ravel(), exact, atol=2e-6 * abs(exact).max()
        )


@pytest.mark.parametrize("options", [{}, {"static_at": 9}, {"n_modes": 5}])
def test_draws_match_dense(options):
    shape, rng = (3, 4, 3), np.random.default_rng(6)
    model = gaussian(grid(shape, **options), np.append(THETA, [0.8, 0.3]))
    cov = dense.covariance(PARAMS, shape, n_modes=options.get("n_modes"))
    cov += ("static_at" in options) * dense.static_covariance(0.8, 0.3, shape)
    assert_moments([model.draw(rng) for _ in range(3000)], 0, cov)
    products = GridProducts(model, shape)
    draws = [products.outward(products.smooth(rng)) for _ in range(3000)]
    assert_moments(draws, 0, cov - model.floor * np.eye(36))


@pytest.mark.parametrize("sides", [(48, 50), (75, 32), (22, 49), (53, 18), (16, 121)])
def test_the_score_is_the_filters_for_sides_of_any_factors(sides):
    shape = (9, *sides)
    model = gaussian(grid(shape, seen=np.arange(9) != 4))
    values = model.draw(np.random.default_rng(6))
    exact = model.score(values)
    assert_allclose(
        applied(GridProducts(model, shape), "score", values), exact, atol=1e-5 * abs(exact).max()
    )


def test_a_very_smooth_field_takes_double_precision():
    shape = (4, 24, 20)
    model = gaussian(grid(shape, nu=3), np.array(list(SMOOTH.values())))
    values, products = model.draw(np.random.default_rng(6)), GridProducts(model, shape)
    assert products.dtype == np.float64
    exact = model.score(values)
    assert_allclose(applied(products, "score", values), exact, atol=1e-9 * abs(exact).max())


def test_threads_within_a_sweep_change_no_bit(monkeypatch):
    monkeypatch.setattr(parallel, "_LEAST_PART", 10)
    shape = (7, 40, 36)
    model = gaussian(grid(shape, static_at=9), np.append(THETA, [0.8, 0.3]))
    values = model.draw(np.random.default_rng(0))
    upper, results = np.where(values > 0, -np.inf, 0.0), []
    for cores in (1, 3):
        with parallel.using(cores):
            assert parallel.count_parts(values.size) == cores
            results.append(impute.sweep(model, values, upper, [3, 2], np.random.default_rng(1)))
    assert np.array_equal(*results)


def test_other_threads_give_up_after_an_interrupt():
    rng, model, values, _ = gappy(9)
    began, ended = threading.Event(), threading.Event()

    def work(is_interrupted):
        if is_interrupted:
            began.wait()
            raise KeyboardInterrupt
        try:
            began.set()
            impute.sweep(model, values, np.full(values.shape, np.inf), [10**7], rng)
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        parallel.in_threads(work, [True, False], 2)
    assert ended.wait(30)


def gappy(seed, shape=(3, 3, 4)):
    rng = np.random.default_rng(seed)
    model = gaussian(grid(shape))
    return rng, model, model.draw(rng), dense.covariance(PARAMS, shape)


@pytest.mark.parametrize("method", ["redraw", "sweep"])
def test_imputation_has_the_dense_conditional(method):
    rng, model, values, cov = gappy(10)
    missing = rng.random(values.shape) < 0.4
    mean, spread = dense.conditional(np.where(missing, np.nan, values), cov, 0.0)
    upper, draws = np.where(missing, np.inf, -np.inf), []
    for i in range(3000):
        if method == "redraw":
            values = impute.redraw(model, values, missing, rng)[0]
        else:
            for _ in range(3):
                values = impute.sweep(model, values, upper, [i % 7, 1], rng)
        draws.append(values[missing])
    inside = missing.ravel()
    assert_moments(draws, mean[inside], spread[np.ix_(inside, inside)], effective=2000)


def test_sweeps_of_censored_cells_match_rejection_sampling():
    rng, model, values, cov = gappy(11)
    upper = np.full(values.size, -np.inf)
    upper[[5, 6, 17, 18]], upper[[9, 21]] = values.ravel()[[5, 6, 17, 18]] + 0.1, np.inf
    unseen = upper > -np.inf
    mean, spread = dense.conditional(np.where(unseen, np.nan, values.ravel()), cov, 0.0)
    exact = rng.multivariate_normal(mean[unseen], spread[np.ix_(unseen, unseen)], 1_000_000)
    exact = exact[(exact <= upper[unseen]).all(axis=1)]
    draws = []
    for i in range(8000):
        values = impute.sweep(model, values, upper.reshape(values.shape), [i % 6, i % 3], rng)
        draws.append(values.ravel()[unseen])
    assert_moments(draws, exact.mean(axis=0), np.cov(exact.T), effective=2500)


def test_band_preconditioner_gives_the_same_solution_sooner():
    shape, rng = (12, 10, 12), np.random.default_rng(12)
    model = gaussian(grid(shape), np.array(list(SMOOTH.values())))
    missing = np.broadcast_to(np.arange(12) >= 7, shape)
    values = np.where(missing, 0.0, model.draw(rng))
    mean, spread = dense.conditional(
        np.where(missing, np.nan, values), dense.covariance(SMOOTH, shape), 0.0
    )
    plain, slow = impute.krige(model, values, missing)
    banded, fast = impute.krige(model, values, missing, impute.choose(model, missing))
    assert fast < slow / 3
    for solution in (plain, banded):
        error = (solution.ravel() - mean)[missing.ravel()]
        assert np.abs(error / np.sqrt(np.diag(spread)[missing.ravel()])).max() < 0.01


def test_a_solver_that_does_not_converge_raises(monkeypatch):
    rng, model, values, _ = gappy(13)
    monkeypatch.setattr(impute, "MAX_ITERATIONS", 2)
    with pytest.raises(impute.SolverError, match="did not converge"):
        impute.redraw(model, values, rng.random(values.shape) < 0.5, rng)


@pytest.mark.parametrize("number", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 5), (6, 32), (14, 70)])
def test_panels_multiply_as_numpy_does(shape, number):
    rng, (count, size) = np.random.default_rng(0), shape
    rows, matrix = (rng.normal(size=(n, size)).astype(number) for n in shape)
    out, packed = np.zeros((count, panels.whole_panels(size)), number), panels.packed(matrix)
    panels.multiply(rows, packed, out, None, 0, len(packed))
    assert_allclose(out[:, :size], rows @ matrix, atol=200 * np.finfo(number).eps)
