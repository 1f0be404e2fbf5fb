"""Second-order dynamics against a dense Gaussian."""

import dense
import numpy as np
import pytest
from dense import NINE, assert_moments, finite_difference
from grids import THETA, gaussian, grid, value_and_gradient
from numpy.testing import assert_allclose

from pymc_spate._core.gaps import impute
from pymc_spate._core.gaps.products import GridProducts
from pymc_spate._core.second_order import kalman

pytestmark = pytest.mark.once
WHOLE = np.append(THETA, [0.7, 0.8, 0.3])
DT, SEEN = np.array([1.0, 0.5, 1.0, 2.5]), np.array([True, True, False, True, True])


def covariance(theta, shape, static=False, **options):
    p = dict(zip((*NINE, "inertia"), theta, strict=False))
    moving = dense.covariance(p, shape, **options)
    return moving + (dense.static_covariance(*theta[10:12], shape) if static else 0)


def second(shape, static=False, **options):
    return grid(shape, inertia_at=9, static_at=10 if static else None, **options)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("shape", [(5, 4, 4), (5, 3, 5), (5, 1, 6)])
def test_the_likelihood_and_its_gradients(shape, static):
    values = np.random.default_rng(0).normal(size=shape)
    gappy = np.where(SEEN[:, None, None], values, np.nan)
    likelihood = second(shape, static, dt=DT, seen=SEEN)
    value, d_theta, d_values, d_level = value_and_gradient(likelihood, values, WHOLE, 0.4)

    def exact(point):
        return dense.logp(gappy - point[-1], covariance(point, shape, static, dt=DT))

    point = np.append(WHOLE, 0.4)
    assert value == pytest.approx(exact(point), rel=1e-11)
    assert_allclose([*d_theta, d_level], finite_difference(exact, point), rtol=1e-6, atol=1e-7)
    known = ~np.isnan(gappy).ravel()
    cov = covariance(WHOLE, shape, static, dt=DT)[np.ix_(known, known)]
    assert_allclose(d_values.ravel()[known], -np.linalg.solve(cov, values.ravel()[known] - 0.4))
    assert gaussian(likelihood, WHOLE).innovations(values - 0.4)[1].sum() == pytest.approx(value)


@pytest.mark.parametrize("options", [{}, {"n_modes": 9}])
def test_several_blocks_of_modes(options):
    shape = (3, 24, 22)
    values, likelihood = np.random.default_rng(1).normal(size=shape), second(shape, **options)
    cov, spde = covariance(WHOLE, shape, **options), likelihood.spde
    value, _, d_values, _ = value_and_gradient(likelihood, values, WHOLE)
    assert value == pytest.approx(dense.logp(values, cov), rel=1e-11)
    assert_allclose(d_values.ravel(), -np.linalg.solve(cov, values.ravel()), atol=1e-9)
    given = likelihood.to_data(values), np.zeros(1), spde.dynamics(WHOLE), spde.rows
    assert kalman.loglik(*given, WHOLE[8], likelihood.seen) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(("inertia", "within"), [(0.0, 1e-12), (1e-9, 1e-6)])
def test_no_inertia_is_the_first_order(inertia, within):
    shape = (5, 20, 18)
    values = np.random.default_rng(2).normal(size=shape)
    found = value_and_gradient(second(shape, dt=DT, seen=SEEN), values, np.append(THETA, inertia))
    first = value_and_gradient(grid(shape, dt=DT, seen=SEEN), values, THETA)
    assert found[0] == pytest.approx(first[0], rel=within)
    assert_allclose(found[1][:9], first[1], rtol=100 * within)


@pytest.mark.parametrize("change", [{9: -0.1}, {9: np.nan}, {8: -1.0}, {0: -1.0}, {2: 0.0}])
def test_invalid_parameters_have_no_density(change):
    theta = WHOLE.copy()
    theta[[*change]] = [*change.values()]
    assert not np.isfinite(value_and_gradient(second((3, 4, 4)), np.ones((3, 4, 4)), theta)[0])


@pytest.mark.parametrize("static", [False, True])
def test_the_smoother_and_the_sampler(static):
    shape, rng = (5, 2, 3), np.random.default_rng(3)
    values, likelihood = rng.normal(size=shape), second(shape, static, dt=DT, seen=SEEN)
    model, field = gaussian(likelihood, WHOLE), covariance(WHOLE, shape, static, dt=DT, noise=False)
    mean, cov = dense.conditional(np.where(SEEN[:, None, None], values, np.nan), field, WHOLE[8])
    if not static:
        rest = model.dynamics, likelihood.spde.rows, WHOLE[8], SEEN
        smoothed = likelihood.to_values(kalman.smooth(likelihood.to_data(values), *rest))
        assert_allclose(smoothed.ravel(), mean, atol=1e-12)
    draws = [np.add(*model.fields(values, rng.normal(size=(5, 6)), rng)) for _ in range(3000)]
    assert_moments([likelihood.to_values(draw) for draw in draws], mean, cov)


@pytest.mark.parametrize("static", [False, True])
def test_the_products_and_prior_draws(static):
    shape, rng = (5, 3, 2), np.random.default_rng(4)
    model = gaussian(second(shape, static, dt=DT), WHOLE)
    cov, products = covariance(WHOLE, shape, static, dt=DT), GridProducts(model, shape)
    values = rng.normal(size=shape)
    inner, flat = products.inward(values), values.ravel()
    score = products.outward(products.score(inner)) / model.floor
    assert_allclose(score.ravel(), -np.linalg.solve(cov, flat), atol=1e-4)
    product = products.outward(products.covariance(inner)) * model.floor
    assert_allclose(product.ravel(), cov @ flat, atol=1e-4)
    assert_moments([model.draw(rng) for _ in range(3000)], 0, cov)
    draws = [products.outward(products.smooth(rng)) for _ in range(3000)]
    assert_moments(draws, 0, cov - model.floor * np.eye(30))


def test_the_floor_is_under_every_eigenvalue():
    shape, rng = (14, 1, 2), np.random.default_rng(5)
    for _ in range(200):
        theta = WHOLE * np.exp(rng.normal(size=12) * 1.2)
        dt = rng.choice(np.exp(rng.normal(size=rng.integers(1, 5))), 13)
        least = np.linalg.eigvalsh(covariance(theta, shape, dt=dt))[0]
        assert theta[8] <= gaussian(second(shape, dt=dt), theta).floor <= least


@pytest.mark.parametrize("same_cells", [False, True])
def test_gaps_are_kriged_exactly(same_cells):
    shape, rng = (5, 6, 5), np.random.default_rng(6)
    model = gaussian(second(shape, dt=DT), WHOLE)
    missing = np.broadcast_to(rng.random(shape[same_cells:]) < 0.4, shape)
    values = model.draw(rng)
    mean = dense.conditional(np.where(missing, np.nan, values), covariance(WHOLE, shape, dt=DT), 0)
    helper = impute.bands.Bands.of(model, missing) if same_cells else None
    filled, iterations = impute.krige(model, values * ~missing, missing, helper, 1e-5)
    assert_allclose(filled.ravel(), mean[0], atol=1e-5)
    assert iterations < 40
