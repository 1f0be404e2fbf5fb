"""The priors and start values of the bundled model, in a user's own."""

import dense
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from graphs import interpreted  # noqa: F401
from numpy.testing import assert_allclose
from scipy import stats

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion
TRUTH = {"rho0": 0.06, "sigma2": 0.5, "zeta": 0.1, "mu_x": 0.27, "mu_y": -0.19, "tau2": 0.02}
MOVING = ps.simulate(TRUTH, (8, 16, 16), random_seed=1)["w"]
MOVING = MOVING.assign_coords(
    {dim: (dim, 100 * MOVING[dim].values, {"units": "km"}) for dim in "xy"}
)


def starts(model, theta):
    outputs = model.replace_rvs_by_values([pt.as_tensor(x) for x in theta.values()])
    function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    return dict(zip(theta, function(model.initial_point()), strict=True))


def test_the_priors_are_those_of_fit():
    prior = {"zeta": pm.Exponential.dist(2)}
    bundled = ps.build_model(MOVING, padding=0, priors=prior, fixed={"mu_y": 1}, static=False)
    with pm.Model() as model:
        theta = ps.default_parameters(MOVING, **prior, mu_y=1)
        Field("w", **theta, mean=pm.Flat("intercept"), observed=MOVING)
    assert tuple(theta) == dense.NINE
    rng = np.random.default_rng(0)
    point = {name: x + rng.normal(0, 0.3, x.shape) for name, x in bundled.initial_point().items()}
    ours, theirs = (graph.point_logps(point, 9) | {"intercept": 0} for graph in (model, bundled))
    assert ours == pytest.approx(theirs)


@pytest.mark.parametrize(
    "data",
    [MOVING, xr.concat([MOVING[:4], MOVING[4:].assign_coords(time=MOVING.time[:4])], "storm")],
)
def test_the_drift_starts_on_the_right_peak(data):
    with pm.Model() as model:
        found = starts(model, ps.default_parameters(data))
    assert_allclose([found["mu_x"], found["mu_y"]], [27, -19], atol=0.5)


def test_each_can_be_a_distribution_a_constant_or_an_expression():
    with pm.Model() as model:
        speed = pm.HalfNormal("speed", 30)
        given = {
            "zeta": pm.Gamma.dist(2, 10),
            "rho1": 0,
            "mu_x": 2 * speed,
            "mu_y": pm.Normal.dist(-speed, 3),
        }
        theta = ps.default_parameters(MOVING, **given, tau2=pm.HalfNormal("tau2"))
    names = {rv.name for rv in model.free_RVs}
    assert names == {"speed", "rho0", "sigma2", "zeta", "mu_y", "tau2"}
    assert theta["mu_x"] is given["mu_x"]
    assert (theta["rho1"], theta["gamma"]) == (0, 1)
    assert_allclose(pm.logp(theta["zeta"], 0.3).eval(), stats.gamma.logpdf(0.3, 2, scale=0.1), 1e-6)
    assert starts(model, theta)["mu_y"] == -starts(model, theta)["mu_x"] / 2


def test_bad_input_names_the_fix():
    with pm.Model():
        with pytest.raises(TypeError, match=r"has no \['range'\]"):
            ps.default_parameters(MOVING, range=3)
        with pytest.raises(TypeError, match="zeta must be a distribution"):
            ps.default_parameters(MOVING, zeta="fast")
        theta = ps.default_parameters(MOVING)
        with pytest.raises(ValueError, match=r"with pm\.Model\('second'\)"):
            ps.default_parameters(MOVING)
        with pytest.raises(ValueError, match="length unit 'km', but the field's is 'side'"):
            Field("w", **theta, observed=MOVING.values)
