"""The steps that a plain pm.sample() assigns, and the posterior that they give."""

import warnings

import arviz as az
import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from dense import assert_matches_quadrature, assert_moments
from graphs import interpreted  # noqa: F401
from labelled import (
    KM,
    QUICK,
    SPACING,
    STEPS,
    grid,
    grid_covariance,
    shuffled,
)
from numpy.testing import assert_allclose
from scipy import stats

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion
DATA = grid()
LOG_ZETA = np.linspace(-6, 4, 81)


def build(data=DATA, **options):
    with pm.Model() as model:
        params = KM | {"zeta": pm.LogNormal("zeta", -1, 1)}
        Field("w", **params, observed=data, **{"padding": 0.5} | options)
    return model


def assert_exact(idata, covariance=grid_covariance, data=DATA):
    logp = [dense.logp(data, covariance(KM | {"zeta": np.exp(x)})) for x in LOG_ZETA]
    logp = logp + stats.norm.logpdf(LOG_ZETA, -1)
    assert_matches_quadrature(np.log(idata.posterior["zeta"].values), LOG_ZETA, logp)


@pytest.mark.parametrize(
    ("options", "stat"), [({}, "n_steps"), ({"target_accept": 0.7}, "imputed")]
)
def test_the_posterior_is_the_dense_one_and_no_cell_is_stored(options, stat):
    with build(shuffled(DATA)):
        idata = pm.sample(500, tune=100, random_seed=1, **QUICK, **options)
    assert list(idata.posterior.data_vars) == ["zeta"]
    assert stat in idata.sample_stats
    assert ("tree_depth" in idata.sample_stats) == bool(options)
    assert_exact(idata)


def test_imputed_cells_are_stored_when_asked_for_and_are_the_dense_conditional():
    data = xr.concat([DATA, grid(1, gaps=False)], "storm")
    with pm.Model():
        pm.Deterministic("filled", Field("w", **KM, observed=data, padding=0.5))
        idata = pm.sample(600, tune=5, random_seed=1, var_names=["filled", "w_unobserved"], **QUICK)
    filled, gaps = idata.posterior["filled"].values[0, :, 0], DATA.isnull().values
    assert idata.posterior["w_unobserved"].shape[-1] == 2 * 4 * 9 + gaps.sum()
    assert_allclose(filled[0][~gaps], DATA.values[~gaps])
    mean, cov = dense.conditional(DATA, grid_covariance(), 0)
    effective = min(float(az.ess(cell[None], method="sd")) for cell in filled[:, gaps].T)
    gaps = gaps.ravel()
    assert_moments(
        filled.reshape(600, -1)[:, gaps], mean[gaps], cov[np.ix_(gaps, gaps)], min(effective, 600)
    )


def test_gaps_in_a_plain_array_get_the_step_too():
    with build(DATA.values, padding=None, spacing=SPACING):
        idata = pm.sample(400, tune=100, random_seed=1, **QUICK)
    assert "tree_depth" not in idata.sample_stats
    assert_exact(idata, lambda params: dense.covariance(params, DATA.shape, SPACING))


def test_complete_data_with_default_parameters_is_sampled_as_by_fit():
    data, fixed = grid(gaps=False), {name: KM[name] for name in KM if name != "zeta"}
    with pm.Model():
        theta = ps.default_parameters(data, **fixed, zeta=pm.LogNormal.dist(-1, 1))
        Field("w", **theta, observed=data)
        idata = pm.sample(400, random_seed=1, **QUICK)
        by_nuts = pm.sample(2, tune=2, random_seed=1, target_accept=0.9, **QUICK)
    assert "tree_depth" not in idata.sample_stats
    assert "tree_depth" in by_nuts.sample_stats
    assert_exact(idata, lambda p: dense.covariance(p, data.shape, SPACING, dt=np.diff(STEPS)), data)


def test_cells_that_something_else_depends_on_are_left_to_nuts():
    with pm.Model():
        filled = Field("w", **KM, observed=DATA, padding=0.5)
        pm.Normal("total", filled[3, 1].sum(), 0.01, observed=9.0)
        pm.Deterministic("sum", filled[3, 1].sum())
        idata = pm.sample(10, tune=40, random_seed=1, nuts={"max_treedepth": 5}, **QUICK)
    assert "imputed" not in idata.sample_stats
    assert_allclose(idata.posterior["sum"], 9, atol=0.5)


def test_pooled_parameters_are_left_to_nuts_beside_the_exact_step():
    with pm.Model():
        east = pm.Normal("east", pm.Normal("usual"), 1, shape=2)
        Field("w", **KM | {"mu_x": east}, observed=xr.concat([DATA, DATA], "storm"), padding=0.5)
        idata = pm.sample(3, tune=3, random_seed=1, **QUICK)
    assert {"imputed", "tree_depth"} <= set(idata.sample_stats.data_vars)


def test_chains_repeat_with_their_seed_in_any_process():
    with build():
        runs = [
            pm.sample(5, tune=12, random_seed=1, **QUICK | {"chains": 2} | how).posterior["zeta"]
            for how in ({}, {"cores": 2, "mp_ctx": "spawn"})
        ]
    assert_allclose(*runs, rtol=1e-6)
    assert not np.allclose(*runs[0])


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_a_large_model_under_another_sampler_says_what_it_costs(sampler):
    pytest.importorskip(sampler)
    with pm.Model(), warnings.catch_warnings():
        warnings.filterwarnings("error", "NUTS will sample")
        Field("w", pm.HalfNormal("rho0"), 1, 1, observed=np.ones((4, 16, 16)), padding=1)
        with pytest.raises(UserWarning, match=r"3072 imputed cells.*plain pm\.sample"):
            pm.sample(nuts_sampler=sampler, **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_another_sampler_gives_the_dense_posterior(sampler):
    with build(shuffled(DATA)), pytensor.config.change_flags(mode="NUMBA"):
        idata = pm.sample(2000, nuts_sampler=sampler, random_seed=1, **QUICK)
    assert_exact(idata)
