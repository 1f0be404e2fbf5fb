"""Each part of PyMC's workflow works with a field, or fails by naming what to use."""

import warnings

import arviz as az
import dense
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from dense import assert_moments
from graphs import interpreted  # noqa: F401
from labelled import (
    KM,
    QUICK,
    SPACING,
    STEPS,
    grid,
    grid_covariance,
    posterior,
    shuffled,
    stations,
)
from numpy.testing import assert_allclose
from scipy import stats

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion
pytestmark.append(pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"))
DATA, COVARIATE = shuffled(grid()), shuffled(grid(1, gaps=False)).values
COUNTS = np.arange(DATA.size).reshape(DATA.shape) % 4
SEEN = DATA.notnull().values
SHORT = {
    "tune": 3,
    "random_seed": 1,
    "nuts": {"max_treedepth": 2, "early_max_treedepth": 2},
    **QUICK,
}


def build(kind):
    """Return a model in which "seen" is observed, and "w" or "seen" is the field."""
    with pm.Model() as model:
        params = KM | {"zeta": pm.LogNormal("zeta", -1, 0.3)}
        mean = pm.Normal("b", 1, 0.1) * pm.Data("covariate", COVARIATE)
        if kind == "latent":
            field = Field("w", **params, mean=mean, like=DATA, padding=0.5, noise_hint=1)
            pm.Poisson("seen", pt.exp(field), observed=COUNTS, dims=DATA.dims)
        elif kind == "complete":
            Field("seen", **params, mean=mean, observed=DATA.fillna(0), padding=0)
        else:
            Field("seen", **params, mean=mean, observed=DATA, padding=0.5)
    return model


def predictive(idata, **options):
    # Without var_names, PyMC 5 lists the observed variables of any model twice afterward.
    options |= {"var_names": ["seen"], "progressbar": False, "random_seed": 1}
    return pm.sample_posterior_predictive(idata, **options).posterior_predictive["seen"]


def in_order(draws):
    return draws.sortby("y").values[0].transpose(0, 3, 2, 1)


def test_prior_and_posterior_predictive_draws_are_the_dense_gaussian_on_the_users_cells():
    with build("gaps") as model:
        after = predictive(posterior(600, zeta=0.3, b=2.0))
    with pm.do(model, {"zeta": 0.3, "b": 2.0}):
        before = pm.sample_prior_predictive(600, random_seed=1).prior_predictive["seen"]
    for draws in (before, after):
        assert draws.shape[2:] == DATA.shape
        assert_moments(in_order(draws), 2 * grid(1, gaps=False).values.ravel(), grid_covariance())


@pytest.mark.parametrize("kind", ["complete", "gaps"])
def test_set_data_changes_values_and_names_predict_for_other_shapes(kind):
    idata = posterior(3, zeta=0.3, b=2.0)
    with build(kind):
        before = predictive(idata)
        pm.set_data({"covariate": COVARIATE + 5})
        assert_allclose(predictive(idata) - before, 10)
        pm.set_data({"covariate": COVARIATE[..., :2]})
        with pytest.raises(ValueError, match=r"use ps\.predict"):
            predictive(idata)


def test_observed_data_can_be_swapped():
    first, second = grid(0), grid(2)
    with pm.Model() as model:
        Field("w", **KM, observed=pm.Data("data", first.fillna(0).values), like=first, padding=0.5)
    with pm.Model() as fresh:
        Field("w", **KM, observed=second, padding=0.5)
    logp, point = model.compile_logp(), model.initial_point()
    expected = fresh.compile_logp()(point)
    assert not np.isclose(logp(point), expected)
    pm.set_data({"data": second.fillna(0).values}, model)
    assert_allclose(logp(point), expected)
    assert_allclose(
        pm.observe(fresh, {"w": first.values}).compile_logp()(point), logp_of(first, point)
    )


def logp_of(data, point):
    with pm.Model() as model:
        Field("w", **KM, observed=data, padding=0.5)
    return model.compile_logp()(point)


@pytest.mark.parametrize("kind", ["complete", "gaps", "latent"])
@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_a_parameter_can_be_set_and_the_model_sampled_and_predicted(kind, change):
    with change(build(kind), {"zeta": 50.0}):
        idata = pm.sample(3, **SHORT)
        name = "w" if kind == "latent" else "seen"
        ahead = ps.predict(idata, name, 1, mean=0, kind="latent", draws=9, random_seed=1)
    assert not {"zeta", "seen_unobserved"} & set(idata.posterior.data_vars)
    assert abs(ahead).max() < 5 * np.sqrt(KM["sigma2"] / 100)


def test_default_parameters_allow_do_and_a_field_can_be_observed_later():
    data = grid(gaps=False)
    with pm.Model() as model:
        Field("w", **ps.default_parameters(data, rho1=0), like=data)
    fixed = pm.do(model, {name: KM[name] for name in KM if name not in ("rho1", "gamma", "alpha")})
    cov = dense.covariance(KM | {"rho1": 0}, data.shape, SPACING, dt=np.diff(STEPS))
    assert_allclose(pm.observe(fixed, {"w": data.values}).compile_logp()({}), dense.logp(data, cov))


@pytest.mark.parametrize(
    ("kind", "change", "name", "message"),
    [
        ("latent", pm.observe, "w", "with the data as observed="),
        ("gaps", pm.observe, "seen", "with the new data as observed="),
        ("gaps", pm.do, "seen", r"or use ps\.predict"),
    ],
)
def test_a_padded_field_cannot_be_given_other_cells(kind, change, name, message):
    with pytest.raises(ValueError, match=message):
        change(build(kind), {name: COVARIATE}).logp()


def test_find_map_and_advi_find_the_dense_mode():
    data, levels = grid(gaps=False), np.ones(24)
    weights = np.linalg.solve(dense.covariance(KM, data.shape, SPACING, dt=np.diff(STEPS)), levels)
    variance = 1 / (weights @ levels + 1)
    with pm.Model():
        Field("w", **KM, mean=pm.Normal("level"), observed=shuffled(data + 3), padding=0)
        mode = pm.find_MAP(progressbar=False)["level"]
        climb = pm.adagrad(learning_rate=0.5)
        mean = pm.fit(400, obj_optimizer=climb, random_seed=1, progressbar=False).mean.eval()
    assert_allclose(mode, variance * weights @ (data.values.ravel() + 3), rtol=1e-4)
    assert abs(mean - mode) < 0.5 * np.sqrt(variance)


@pytest.mark.parametrize("kind", ["gaps", "latent"])
def test_optimisers_run_and_warn_only_of_imputed_cells(kind):
    with build(kind), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mode = pm.find_MAP(progressbar=False, maxeval=10)
        draws = pm.fit(3, random_seed=1, progressbar=False).sample(2).posterior
    assert np.isfinite([mode["zeta"], draws["zeta"].mean()]).all()
    told = [one for one in caught if "Use pm.sample(), or ps.fit_mle" in str(one.message)]
    assert len(told) >= 2 if kind == "gaps" else not told


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_works_above_a_latent_field():
    with build("latent"):
        idata = pm.compute_log_likelihood(pm.sample(100, **SHORT), progressbar=False)
    expected = stats.poisson.logpmf(COUNTS, np.exp(idata.posterior["w"]))
    assert_allclose(idata.log_likelihood["seen"], expected)
    assert az.loo(idata, pointwise=True).pareto_k.shape == DATA.shape


def test_an_observed_field_names_the_likelihood_to_use():
    idata, advice = (
        posterior(2, zeta=0.3, b=1.0),
        r"ps\.checks\.log_likelihood\(idata, name='seen'\)",
    )
    with build("gaps"), pytest.raises(ValueError, match=advice):
        pm.compute_log_likelihood(idata, progressbar=False)
    with build("complete"), pytest.warns(UserWarning, match=advice):
        whole = pm.compute_log_likelihood(idata, progressbar=False).log_likelihood["seen"]
        assert_allclose(ps.checks.log_likelihood(idata, name="seen").sum("time"), whole)


def test_other_data_beside_a_field_with_gaps_has_its_terms():
    with build("gaps") as model:
        pm.Normal("other", model["b"], observed=[0.0, 1.0])
        options = {"var_names": ["other"], "progressbar": False}
        with pytest.raises(
            ValueError, match=r"\['seen_unobserved'\]\. Sample with those in var_names"
        ):
            pm.compute_log_likelihood(pm.sample(2, **SHORT), **options)
        idata = pm.sample(2, var_names=["zeta", "b", "seen_unobserved"], **SHORT)
        terms = pm.compute_log_likelihood(idata, **options).log_likelihood["other"]
    assert_allclose(terms, stats.norm.logpdf([0, 1], idata.posterior["b"].values[..., None]))


@pytest.mark.parametrize(
    ("kind", "edges"),
    [
        ("complete", ["zeta -> seen", "covariate -> seen"]),
        ("gaps", ["zeta -> seen", "covariate -> seen"]),
        ("latent", ["zeta -> w_padded", "w_padded -> w", "w -> seen"]),
    ],
)
def test_the_graph_is_drawn(kind, edges):
    pytest.importorskip("graphviz")
    lines = pm.model_to_graphviz(build(kind)).source.splitlines()
    assert set(edges) <= {line.strip() for line in lines}


def test_two_fields_in_one_model_keep_their_own_parameters_and_labels():
    rain, ozone = grid(), stations()
    with pm.Model():
        Field("rain", **ps.default_parameters(rain), observed=rain, padding=0.5)
        with pm.Model("air"):
            theta = ps.default_parameters(ozone, rho1=0)
            Field("ozone", **theta, observed=ozone, padding=0.5)
        idata = pm.sample(3, tune=3, random_seed=1, **QUICK)
        ahead = [ps.predict(idata, name, 1, draws=2) for name in ("rain", "air::ozone")]
    assert {"zeta", "air::zeta"} <= set(idata.posterior.data_vars)
    assert [one.dims[1:] for one in ahead] == [rain.dims, ozone.dims]
    assert all(np.isfinite(one).all() for one in ahead)
