"""A user's prior is sampled whole, and is written down without pickle."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from dense import PARAMS
from graphs import interpreted  # noqa: F401
from pymc.distributions import continuous
from samples import specified
from scipy.integrate import cumulative_trapezoid

import pymc_spate as ps
from pymc_spate._model.coordinates import Coordinates
from pymc_spate._model.joint_prior import joint_prior
from pymc_spate._pymc.priors import rebuild

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
DATA = ps.simulate(PARAMS, (4, 4, 4), 0)["w"]
# With gamma at 1 the data says nothing of alpha, so its posterior is its prior.
ALPHA_ALONE = {"fixed": {k: v for k, v in PARAMS.items() if k != "alpha"} | {"gamma": 1}}
ALPHA_ALONE |= {"intercept": False, "padding": 0}
QUIET = {"random_seed": 1, "progressbar": False}
# The numbers have no short binary form, or PyMC 5 would work in single precision.
ARGUMENTS = {
    "AsymmetricLaplace": {"kappa": 2.1, "mu": 0.3, "b": 1.1},
    "Beta": {"alpha": 2.1, "beta": 3.1},
    "Cauchy": {"alpha": 0.3, "beta": 1.1},
    "ChiSquared": {"nu": 4.1},
    "ExGaussian": {"mu": 0.3, "sigma": 1.1, "nu": 2.1},
    "Exponential": {"lam": 3.1},
    "Gamma": {"alpha": 2.1, "beta": 3.1},
    "Gumbel": {"mu": 0.3, "beta": 1.1},
    "HalfCauchy": {"beta": 1.1},
    "HalfNormal": {"sigma": 1.1},
    "HalfStudentT": {"nu": 4.1, "sigma": 2.1},
    "Interpolated": {"x_points": np.array([900.1, 901, 903]), "pdf_points": np.array([0, 1, 0.1])},
    "InverseGamma": {"mu": 1.1, "sigma": 0.6},
    "Kumaraswamy": {"a": 2.1, "b": 3.1},
    "Laplace": {"mu": -800.1, "b": 1.1},
    "LogNormal": {"mu": 0.3, "sigma": 1.1},
    "Logistic": {"mu": 0.3, "s": 1.1},
    "LogitNormal": {"mu": 0.3, "sigma": 1.1},
    "Moyal": {"mu": 0.3, "sigma": 1.1},
    "Normal": {"mu": 1000.1, "sigma": 2.1},
    "Pareto": {"alpha": 3.1, "m": 800.1},
    "Rice": {"nu": 2.1, "sigma": 1.1},
    "SkewNormal": {"alpha": 3.1, "mu": 0.3, "sigma": 1.1},
    "SkewStudentT": {"a": 3.1, "b": 5.1, "mu": 0.3, "sigma": 1.1},
    "StudentT": {"nu": 4.1, "mu": 0.3, "sigma": 1.1},
    "Triangular": {"lower": -0.9, "c": 0.3, "upper": 2.1},
    "TruncatedNormal": {"mu": 1000.1, "sigma": 10.1},
    "Uniform": {"lower": -1000.1, "upper": 2000.1},
    "VonMises": {"mu": np.pi, "kappa": 20.1},
    "Wald": {"mu": 1.1, "lam": 2.1, "alpha": 0.3},
    "Weibull": {"alpha": 2.1, "beta": 0.6},
}
PRIORS = {name: lambda name=name: getattr(pm, name).dist(**ARGUMENTS[name]) for name in ARGUMENTS}
PRIORS |= {
    "above": lambda: pm.TruncatedNormal.dist(1000.1, 10.1, lower=995.1),
    "below": lambda: pm.TruncatedNormal.dist(-1000.1, 10.1, upper=-995.1),
    "Truncated": lambda: pm.Truncated.dist(pm.Gamma.dist(2.1, 3.1), upper=2.1),
    "Mixture": lambda: pm.NormalMixture.dist([0.3, 0.7], [-1.1, 1.1], 0.9),
}


def test_no_continuous_distribution_is_left_out():
    """The flat ones have no draws, PolyaGamma needs another package, and Lognormal is an alias."""
    assert set(continuous.__all__) - set(PRIORS) <= {"Flat", "HalfFlat", "PolyaGamma", "Lognormal"}


@pytest.mark.parametrize("name", PRIORS)
def test_the_samplers_coordinate_carries_the_whole_prior(name):
    dist = PRIORS[name]()
    spec = specified(DATA, priors={"alpha": dist}, **ALPHA_ALONE)
    coordinates, slot = Coordinates(spec, joint_prior(spec)), spec.slots["alpha"]
    # Each draw has a coordinate that leads back to it.
    draws = np.sort(pm.draw(dist, 120, random_seed=1))
    z = np.array([coordinates.unconstrain(slot, value) for value in draws])
    results = [coordinates.evaluate(one) for one in z[:, None]]
    values, slopes = (
        np.array([result[i][0].T[slot] for result in results]).ravel() for i in (0, 1)
    )
    np.testing.assert_allclose(values, draws, rtol=1e-9)
    # And the density there is PyMC's, times the Jacobian.
    expected = pm.logp(dist, draws).eval() + np.log(np.abs(slopes))
    assert np.ptp([result[2] for result in results] - expected) < 1e-4


@pytest.mark.parametrize("name", sorted(PRIORS.keys() - {"Mixture", "Interpolated", "LogitNormal"}))
def test_a_prior_is_written_down_without_pickle(name):
    """The others are made of several distributions, and a file only describes them."""
    dist = PRIORS[name]()
    density = specified(DATA, priors={"alpha": dist}).priors.user["alpha"].logp
    rebuilt, x = rebuild(json.loads(json.dumps(density.recipe))), pm.draw(dist, 3, random_seed=1)
    rtol = 1e-7 if name == "ChiSquared" else 1e-12  # whose rate of 0.5 does have a short form
    np.testing.assert_allclose(pm.logp(rebuilt, x).eval(), pm.logp(dist, x).eval(), rtol)


def test_a_joint_prior_of_the_coefficients_is_written_down_too():
    dist, x = pm.MvNormal.dist([0, 1], [[1, 0.5], [0.5, 2]]), np.array([0.3, 0.8])
    prior = specified(DATA, ["x", "y"], priors={"beta": dist}).priors.user["beta"]
    rebuilt = rebuild(json.loads(json.dumps(prior.logp.recipe)))
    assert pm.logp(rebuilt, x).eval() == pytest.approx(pm.logp(dist, x).eval(), rel=1e-12)


QUICK = ("VonMises", "TruncatedNormal")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in PRIORS]
)
@pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning")
def test_draws_follow_the_priors_own_density(name):
    dist = PRIORS[name]()
    with pytensor.config.change_flags(mode="NUMBA" if name not in QUICK else "FAST_COMPILE"):
        fit = ps.fit(DATA, priors={"alpha": dist}, draws=400, chains=2, **ALPHA_ALONE, **QUIET)
    draws = fit.idata.posterior["alpha"].values
    for level in (0.1, 0.5, 0.9):
        grid = np.linspace(*np.quantile(draws, [level - 0.099, level + 0.099]), 4001)
        mass = cumulative_trapezoid(np.exp(pm.logp(dist, grid).eval()), grid)[-1]
        inside = ((grid[0] < draws) & (draws < grid[-1])).astype(float)
        error = inside.std() / np.sqrt(float(az.ess(inside, method="mean")))
        assert abs(inside.mean() - mass) < 4.5 * error


def test_an_angle_across_the_cut_is_summarised_as_one():
    priors = {"alpha": pm.VonMises.dist(np.pi, 20)}
    fit = ps.fit(DATA, priors=priors, draws=150, chains=2, **ALPHA_ALONE, **QUIET)
    row = fit.summary().loc["alpha"]
    assert abs(abs(row["mean"]) - np.pi) < 4 * row["sd"] / np.sqrt(row["ess_bulk"]) < 0.1


@pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning")
def test_a_drift_far_from_the_datas_follows_its_prior():
    priors = {"mu_x": pm.TruncatedNormal.dist(1000, 10)}
    fit = ps.fit(DATA, priors=priors, padding=0, draws=10, tune=10, chains=1, **QUIET)
    assert (abs(fit.idata.posterior["mu_x"] - 1000) < 50).all()


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("mu_x", lambda: pm.Censored.dist(pm.Normal.dist(), lower=0, upper=None)),
        ("mu_x", lambda: pm.DiracDelta.dist(0.1)),
        ("zeta", lambda: pm.HurdleGamma.dist(0.5, 2, 2)),
        ("beta", lambda: pm.Dirichlet.dist(np.ones(2))),
        ("beta", lambda: pm.ZeroSumNormal.dist(shape=2)),
    ],
)
def test_a_prior_without_a_density_is_refused(name, make):
    with pytest.raises(ValueError, match=f"priors..{name}.. has mass on a point or a surface"):
        ps.fit(DATA, ["x", "y"], priors={name: make()})
