"""A static field and a free nu on a grid, against a dense Gaussian."""

import dense
import numpy as np
import pytest
from dense import NINE, assert_moments, finite_difference
from grids import THETA, gaussian, grid, value_and_gradient
from numpy.testing import assert_allclose

pytestmark = pytest.mark.once
WHOLE, SLOTS = np.append(THETA, [1.7, 0.8, 0.3]), {"nu_at": 9, "static_at": 10}


def covariance(theta, shape, dt=1, noise=True):
    moving = dense.covariance(
        dict(zip(NINE, theta, strict=False)), shape, nu=theta[9], dt=dt, noise=noise
    )
    return moving + dense.static_covariance(*theta[10:], shape)


@pytest.mark.parametrize("shape", [(4, 4, 4), (4, 3, 5), (4, 1, 6)])
def test_the_likelihood_and_its_gradients(shape):
    dt, seen = np.array([1.0, 0.5, 1.0]), np.array([True, True, False, True])
    values = np.random.default_rng(0).normal(size=shape)
    gappy = np.where(seen[:, None, None], values, np.nan)
    value, d_theta, d_values, d_level = value_and_gradient(
        grid(shape, dt=dt, seen=seen, **SLOTS), values, WHOLE, 0.4
    )

    def exact(point):
        return dense.logp(gappy - point[-1], covariance(point[:-1], shape, dt))

    point = np.append(WHOLE, 0.4)
    assert value == pytest.approx(exact(point), rel=1e-11)
    assert_allclose([*d_theta, d_level], finite_difference(exact, point), rtol=1e-6, atol=1e-7)
    known = ~np.isnan(gappy).ravel()
    cov = covariance(WHOLE, shape, dt)[np.ix_(known, known)]
    assert_allclose(d_values.ravel()[known], -np.linalg.solve(cov, values.ravel()[known] - 0.4))


def test_one_step_errors_give_each_frames_density_given_those_before():
    shape = (5, 4, 3)
    values, cov = np.random.default_rng(1).normal(size=shape), covariance(WHOLE, shape)
    terms = gaussian(grid(shape, **SLOTS), WHOLE).innovations(values)[1]
    exact = [dense.logp(values[:t], cov[: 12 * t, : 12 * t]) for t in range(1, 6)]
    assert_allclose(terms.cumsum(), exact)


def test_draws_of_the_fields_have_the_dense_conditional():
    shape, rng = (4, 4, 3), np.random.default_rng(2)
    likelihood, values = grid(shape, seen=np.arange(4) < 3, **SLOTS), rng.normal(size=shape)
    past = np.where(likelihood.seen[:, None, None], values, np.nan)
    mean, cov = dense.conditional(past, covariance(WHOLE, shape, noise=False), WHOLE[8])
    model = gaussian(likelihood, WHOLE)
    draws = [np.add(*model.fields(values, z, rng)) for z in rng.normal(size=(3000, 4, 12))]
    assert_moments([*map(likelihood.to_values, draws)], mean, cov)
