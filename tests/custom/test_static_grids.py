"""A static field and a free nu on a grid, in a user's own model."""

import dense
import numpy as np
import pymc as pm
import pytest
from dense import PARAMS
from graphs import interpreted  # noqa: F401
from labelled import posterior
from samples import MOVING

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
SHAPE, STATIC = (3, 4, 3), {"static_sd": 0.8, "static_range": 0.3}
VALUES = np.random.default_rng(0).normal(size=(2, *SHAPE))


def covariance(sd=0.8, reach=0.3, shape=SHAPE, noise=True, **change):
    moving = dense.covariance(PARAMS | change, shape, noise=noise)
    return moving + dense.static_covariance(sd, reach, shape)


def test_the_density_of_replicates_and_its_gradient_are_the_dense_ones():
    point = {"static_sd": 0.8, "static_range": 0.3, "mu_x": 0.1, "tau2": 0.07, "mean": 0.4}
    with pm.Model() as model:
        free = {name: pm.Flat(name) for name in point}
        free["static_sd"] *= np.array([1, 2])
        ps.SPDEAdvectionDiffusion("w", **PARAMS | free, observed=VALUES)

    def exact(x):
        each = (covariance(k * x[0], x[1], mu_x=x[2], tau2=x[3]) for k in (1, 2))
        return sum(map(dense.logp, VALUES - x[4], each))

    function = model.compile_fn([model.logp(), model.dlogp()])
    logp, gradient = function(point)
    assert logp == pytest.approx(exact([*point.values()]), rel=1e-11)
    np.testing.assert_allclose(gradient, dense.finite_difference(exact, [*point.values()]), 1e-6)
    assert function(point | {"static_sd": -0.1})[0] == -np.inf


def test_prior_draws_have_the_dense_covariance():
    field = ps.SPDEAdvectionDiffusion.dist(**PARAMS, **STATIC, shape=(1500, *SHAPE))
    dense.assert_moments(pm.draw(field, random_seed=0), 0, covariance())


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_forecasts_from_gappy_data_are_the_dense_conditional():
    gappy = np.where(VALUES[1] > 1, np.nan, VALUES[0])
    idata = posterior(400, unused=0.0)
    with pm.Model():
        ps.SPDEAdvectionDiffusion("w", **PARAMS, **STATIC, observed=gappy, padding=0)
        labelled = ps.predict(idata, "w", steps=1, kind="latent", draws=400, random_seed=0)
        plain = ps.forecast_field(idata, "w", 1, random_seed=0)[0]
    whole, cov = np.append(gappy, np.full(12, np.nan)), covariance(shape=(4, 4, 3), noise=False)
    mean, cov = dense.conditional(whole, cov, PARAMS["tau2"])
    for draws in (labelled, plain):
        dense.assert_moments(draws.values, mean[-12:], cov[-12:, -12:])


@pytest.mark.long
def test_default_parameters_sample_the_drift_beside_a_standing_pattern():
    data = ps.simulate(MOVING, (10, 12, 12), random_seed=0)["w"]
    data += 3 * np.random.default_rng(0).normal(size=(12, 12))
    data[:, 1:3, 2:5] = np.nan
    with pm.Model():
        theta = ps.default_parameters(data, static=True, nu="free", gamma=1, rho1=0.02)
        ps.SPDEAdvectionDiffusion("w", **theta, observed=data, padding=0)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        posterior = pm.sample(40, tune=30, random_seed=0, **options).posterior
    for name, truth in (("mu_x", MOVING["mu_x"]), ("static_sd", 3), ("nu", 1)):
        assert abs(posterior[name].mean() - truth) < 4 * posterior[name].std()


def test_replicated_data_sets_have_the_static_field():
    with pm.Model():
        ps.SPDEAdvectionDiffusion("w", **PARAMS, **STATIC, observed=VALUES[0], padding=0)
        draws = ps.checks.posterior_predictive(posterior(1, unused=0.0), 600, 0, name="w")
    dense.assert_moments(draws.values, 0, covariance())
