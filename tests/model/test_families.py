"""A family that is one class and one entry in the table can do all that the others can."""

import dense
import numpy as np
import pytest
import xarray as xr
from dense import PARAMS
from scipy import stats

import pymc_spate as ps

pytestmark = [
    pytest.mark.versions,
    pytest.mark.usefixtures("third_family"),
    pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning"),
]
TAIL = 1.5
LATENT = ps.simulate(PARAMS, (5, 6, 6), 0)["w"]
DATA = np.sinh(TAIL * LATENT) / TAIL
GAPS = DATA.where(np.random.default_rng(0).random(DATA.shape) > 0.2)
MODEL = {"family": "sinh", "fixed": PARAMS, "intercept": False, "padding": 0}
QUIET = {"random_seed": 1, "progressbar": False}


def loglik(data, tail):
    latent = np.arcsinh(tail * data) / tail
    jacobian = -float(np.log(np.cosh(tail * latent)).sum())
    return dense.logp(latent, dense.covariance(PARAMS, data.shape)) + jacobian


def test_its_posterior_matches_quadrature_and_survives_saving(tmp_path):
    fit, grid = (
        ps.fit(GAPS.assign_attrs(units="mm"), draws=400, **MODEL, **QUIET),
        np.linspace(0.8, 2.6, 91),
    )
    logp = [loglik(GAPS, tail) for tail in grid] + stats.lognorm(1).logpdf(grid)
    dense.assert_matches_quadrature(fit.idata.posterior["tail"].values, grid, logp)
    assert fit.summary().loc["tail", "unit"] == "per mm"
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(f.predict(2, draws=3, random_seed=0) for f in (fit, loaded)))
    a, b = (f.extend(2, progressbar=False).idata.posterior["tail"] for f in (fit, loaded))
    xr.testing.assert_identical(a, b)


def test_its_maximum_likelihood_is_the_dense_one():
    mle = ps.fit_mle(DATA, **MODEL)
    tail = mle.estimates["tail"]
    assert mle.loglik == pytest.approx(loglik(DATA, tail), abs=1e-8)
    assert mle.loglik > max(loglik(DATA, tail + step) for step in (-0.01, 0.01))


def test_its_checks_and_draws_go_through_its_link():
    fit = ps.fit(GAPS, draws=1, chains=1, **MODEL | {"fixed": PARAMS | {"tail": TAIL}}, **QUIET)
    assert float(ps.checks.log_likelihood(fit).sum()) == pytest.approx(loglik(GAPS, TAIL))
    assert (
        stats.kstest(ps.checks.residuals(fit, 0)["residual"].values[GAPS.notnull()], "norm")[1]
        > 1e-3
    )
    seen, replicates = GAPS.notnull().values, ps.checks.posterior_predictive(fit, 2000, 0).values
    cov = dense.covariance(PARAMS, DATA.shape)[np.ix_(seen.ravel(), seen.ravel())]
    dense.assert_moments(np.arcsinh(TAIL * replicates[:, seen][:, :20]) / TAIL, 0.0, cov[:20, :20])


def test_its_parameter_is_checked_like_any_other():
    with pytest.raises(ValueError, match=r"fixed\['tail'\] must be positive"):
        ps.fit(DATA, family="sinh", fixed={"tail": -1})
    with pytest.raises(ValueError, match=r"unknown names \['tail'\]"):
        ps.fit(DATA, fixed={"tail": 1})
