"""A latent field without a hint fits its transform to the likelihood above it."""

import dense
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from dense import PARAMS
from graphs import interpreted  # noqa: F401
from numpy.testing import assert_allclose

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion
SHAPE, LATENT = (3, 3, 4), PARAMS | {"tau2": 0}
TRUE = 0.5 * np.random.default_rng(0).normal(size=SHAPE)
RNG = np.random.default_rng
LIKELIHOODS = {
    "poisson": lambda f: pm.Poisson("y", pt.exp(5 + f), observed=RNG(1).poisson(np.exp(5 + TRUE))),
    "binomial": lambda f: pm.Binomial(
        "y", 300, logit_p=f, observed=RNG(1).binomial(300, 0.5, SHAPE)
    ),
    "bernoulli": lambda f: pm.Bernoulli("y", logit_p=f, observed=TRUE > 0),
    "negative binomial": lambda f: pm.NegativeBinomial(
        "y", mu=pt.exp(5 + f), alpha=50, observed=RNG(1).poisson(np.exp(5 + TRUE))
    ),
    "gamma": lambda f: pm.Gamma("y", 80, 80 * pt.exp(-f), observed=np.exp(TRUE)),
    "student": lambda f: pm.StudentT("y", 8, mu=f, sigma=0.1, observed=TRUE),
    "potential": lambda f: pm.Potential("y", -40 * ((f - TRUE) ** 2).sum()),
}


def hessian(model, point, name="field_whitened__"):
    """Return the gradient in the sampled field at zero, and minus the Hessian there."""
    gradient, shape = model.compile_dlogp([model["field"]]), model.initial_point()[name].shape
    steps = 1e-5 * np.eye(np.prod(shape)).reshape(-1, *shape)
    slopes = np.array([gradient(point | {name: step}) for step in (np.zeros(shape), *steps)])
    return slopes[0], (slopes[0] - slopes[1:]) / 1e-5


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_sampled_variable_is_nearly_standard_normal(name):
    with pm.Model() as model:
        LIKELIHOODS[name](Field("field", **LATENT, shape=SHAPE))
    slope, curvature = hessian(model, {})
    assert np.abs(slope).max() < 0.2
    assert np.abs(np.log(np.linalg.eigvalsh(curvature))).max() < np.log(4)


def test_under_gaussian_data_it_is_exactly_so_whatever_the_parameters():
    noise = np.reshape([0.05, 2.0], (2, 1, 1, 1))
    with pm.Model() as model:
        params = LATENT | {"zeta": pm.LogNormal("zeta")}
        field = Field("field", **params, mean=pm.Normal("level"), shape=(2, *SHAPE))
        pm.Normal("y", 2 * field + 100, noise, observed=100 + np.stack([TRUE, -TRUE]))
    slope, curvature = hessian(model, {"zeta_log__": 1.3, "level": -2.0})
    assert_allclose(slope, 0, atol=1e-5)
    assert_allclose(curvature, np.eye(72), atol=1e-5)


@pytest.mark.parametrize("changes", [{}, {"tau2": 0.3}, {"n_modes": 5}])
def test_the_density_is_the_natural_one_times_the_jacobian(changes):
    with pm.Model() as model:
        params = LATENT | changes | {"zeta": pm.Flat("zeta")}
        field = Field("field", **params, mean=pm.Flat("b") * TRUE, shape=SHAPE, initval=TRUE * 0)
        pm.Poisson("y", pt.exp(field), observed=np.arange(36).reshape(SHAPE) % 5)
    model.set_initval(model["zeta"], 0.3)
    outputs = [*model.replace_rvs_by_values([field]), model.logp([field])]
    function = pm.compile(model.value_vars, outputs)
    z = RNG(1).normal(size=model.initial_point()["field_whitened__"].shape)
    value, logp = function(0.6, 1.5, z)
    assert np.abs(function(0.6, 0.0, 0 * z)[0]).max() > 0.3, "it was not tuned"
    units = np.eye(z.size).reshape(-1, *z.shape)
    jacobian = np.array([(function(0.6, 1.5, z + unit)[0] - value).ravel() for unit in units]).T
    options = {"n_modes": changes.get("n_modes")}
    cov = dense.covariance(LATENT | changes | {"zeta": 0.6}, SHAPE, **options)
    span, triangle = np.linalg.qr(jacobian)
    natural = dense.logp((value - 1.5 * TRUE).ravel() @ span, span.T @ cov @ span)
    assert_allclose(logp, natural + np.linalg.slogdet(triangle)[1], rtol=1e-9)


def test_a_likelihood_that_cannot_guide_it_leaves_the_plain_transform():
    logps = []
    for hint in (None, 1):
        with pm.Model() as model:
            field = Field("field", **LATENT, noise_hint=hint, shape=SHAPE)
            pm.Potential("far", pt.switch(field.min() > 50, 0, -np.inf))
        logps.append(model.compile_logp([field])({"field_whitened__": TRUE.reshape(3, 12)}))
    assert logps[0] == logps[1]
