"""The default model's posterior, against R's, against quadrature, and under changes of unit."""

import runpy
import warnings
from pathlib import Path

import arviz as az
import dense
import numpy as np
import pymc as pm
import pytest
from dense import NINE, PAPER, PARAMS
from samples import start_of
from scipy import stats

import pymc_spate as ps
from pymc_spate._inference import hmc
from pymc_spate._inference.latent import LatentUpdates
from pymc_spate._inference.start import on_basis
from pymc_spate._solvers.imputation import Schedule

pytestmark = pytest.mark.once
QUIET = {"progressbar": False, "random_seed": 1}
SPATE = {"init": "spate", "padding": 0, "intercept": False}
converges = pytest.mark.filterwarnings("error::pymc_spate.ConvergenceWarning")


def but(*free):
    return {name: value for name, value in PARAMS.items() if name not in free}


@pytest.mark.parametrize("name", ["paper", "gaps", "half", "tobit"])
@converges
def test_posterior_matches_r(name):
    family = "tobit" if name == "tobit" else "normal"
    options = SPATE | QUIET | {"draws": 3000 if name == "half" else 1000}  # for gamma's tail
    fit = ps.fit(dense.reference_data(name), family=family, priors="spate", **options)
    reference, ours = dense.reference_json(name), fit.summary()
    median, sd = (np.array(list(reference[key].values())) for key in ("median", "sd"))
    ours = ours.loc[[*NINE, "lam"][: len(sd)]]
    assert (np.abs(ours["median"] - median) < 0.3 * sd).all()
    ratio = ours["sd"] / sd
    if name == "half":
        # The likelihood levels off as gamma grows, and spate's prior runs to 100. That thin tail
        # sets gamma's sd, and R's run never entered it. Compare the 95% intervals' widths.
        ratio["gamma"] = ours.loc["gamma", "q97.5"] - ours.loc["gamma", "q2.5"]
        ratio["gamma"] /= reference["q975"]["gamma"] - reference["q025"]["gamma"]
    assert ratio.between(0.8, 1.25).all()


@pytest.mark.parametrize("seed", range(4))
def test_start_under_a_wide_mask_does_not_follow_spates_priors_to_no_memory(seed):
    found = start_of(dense.reference_data("half"), seed, priors="spate", **SPATE)
    assert found.theta[NINE.index("zeta")] < 2 * dense.reference_json("half")["q975"]["zeta"]


def test_maximum_likelihood_reaches_r_and_has_the_posterior_spread():
    mle = ps.fit_mle(dense.reference_data("paper"), **SPATE)
    assert mle.exact
    assert 5045.150588 <= mle.loglik < 5045.151
    sd = dict(zip(NINE, dense.reference_json("paper")["sd"].values(), strict=True))
    for name in ("mu_x", "mu_y", "tau2"):
        assert mle.standard_errors[name] == pytest.approx(sd[name], rel=0.2)


def test_maximum_likelihood_with_gaps_is_within_its_monte_carlo_error():
    data = ps.simulate(PARAMS, (5, 6, 6), random_seed=2)["w"]
    data.values[np.random.default_rng(0).random(data.shape) < 0.3] = np.nan
    mle = ps.fit_mle(data, intercept=False, padding=0, fixed=but("sigma2"), random_seed=1)
    unit = dense.covariance(PARAMS | {"sigma2": 1}, data.shape, noise=False)
    grid = np.linspace(0.3, 1.5, 241)
    logp = [dense.logp(data, s * unit + PARAMS["tau2"] * np.eye(len(unit))) for s in grid]
    assert not mle.exact
    error = abs(mle.estimates["sigma2"] - grid[np.argmax(logp)])
    assert error < 4 * mle.monte_carlo_errors["sigma2"] + 0.005


@converges
def test_own_prior_and_padding_match_quadrature():
    data = ps.simulate(PARAMS, (4, 4, 5), random_seed=3)["w"]
    prior = {"sigma2": pm.Gamma.dist(3, 4)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.DomainWarning)
        fit = ps.fit(data, intercept=False, padding=0.5, fixed=but("sigma2"), priors=prior, **QUIET)
    padded = np.full((4, *fit.domain.shape), np.nan)
    padded[:, :4, :5] = data
    unit = dense.covariance(PARAMS | {"sigma2": 1}, padded.shape, (0.2, 0.2), noise=False)
    grid = np.linspace(0.05, 3, 150)
    logp = [dense.logp(padded, s * unit + PARAMS["tau2"] * np.eye(len(unit))) for s in grid]
    logp += stats.gamma(3, scale=1 / 4).logpdf(grid)
    dense.assert_matches_quadrature(fit.idata.posterior["sigma2"].values, grid, logp)


@converges
def test_rare_imputations_stay_exact_and_renew_the_spread(monkeypatch):
    """Large masked grids solve for their gaps at only some updates. Mirroring alone would stall."""
    monkeypatch.setattr(
        on_basis, "planned", lambda *_: LatentUpdates(Schedule(solve=True, every=6))
    )
    data = ps.simulate(PARAMS, (6, 6, 6), random_seed=2)["w"]
    data[:, :4] = np.nan
    fit = ps.fit(data, padding=0, priors="spate", fixed=PARAMS, **QUIET)
    cov, grid = dense.covariance(PARAMS, data.shape), np.linspace(-3, 3, 241)
    draws = fit.idata.posterior["intercept"].values
    dense.assert_matches_quadrature(
        draws, grid, np.array([dense.logp(data - m, cov) for m in grid])
    )
    assert az.ess((draws - draws.mean()) ** 2) > 150


def test_second_tries_keep_a_funnel_exact():
    def funnel(z):
        precision = np.exp(-2 * z[0])
        gradient = [-z[0] - 1 + z[1] ** 2 * precision, -z[1] * precision]
        return -0.5 * z[0] ** 2 - z[0] - 0.5 * z[1] ** 2 * precision, np.array(gradient)

    rng, ends, retried = np.random.default_rng(1), [], 0
    for first, second in rng.standard_normal((6000, 2)):  # exact draws must stay exact
        z = np.array([first, second * np.exp(first)])
        point = hmc.Point(z, *funnel(z))
        for _ in range(5):
            point, _, n_steps, *_ = hmc.transition(funnel, point, np.eye(2), 0.8, 1.5, rng)
            retried += n_steps > 2
        ends.append([point.z[0], point.z[1] * np.exp(-point.z[0])])
    assert retried > 3000
    dense.assert_moments(np.array(ends), np.zeros(2), np.eye(2), limit=4)


@converges
def test_coefficients_with_gaps_match_generalised_least_squares():
    rng = np.random.default_rng(4)
    data = ps.simulate(PARAMS, (5, 5, 6), random_seed=rng)["w"]
    height = (data[0].drop_vars("time") * 0 + rng.normal(3, 1, (5, 6))).rename("height")
    data = data + 2 + 0.5 * height + 0.2 * data["time"]
    data.values[rng.random(data.shape) < 0.3] = np.nan
    covariates = {"height": height.T[::-1], "trend": data["time"]}
    fit = ps.fit(data, covariates, padding=0, priors="spate", fixed=PARAMS, **QUIET)
    seen = data.notnull().values.ravel()
    columns = [(c + data * 0).transpose(*data.dims).values.ravel() for c in (1, height, data.time)]
    design = np.array(columns).T[seen]
    weighted = np.linalg.solve(dense.covariance(PARAMS, data.shape)[np.ix_(seen, seen)], design)
    cov = np.linalg.inv(design.T @ weighted)
    posterior = fit.idata.posterior
    assert posterior["covariate"].values.tolist() == ["height", "trend"]
    draws = np.concatenate([posterior["intercept"].values[..., None], posterior["beta"]], axis=-1)
    effective = min(float(az.ess(draws[..., i], method="sd")) for i in range(3))
    mean = cov @ weighted.T @ data.values.ravel()[seen]
    dense.assert_moments(draws.reshape(-1, 3), mean, cov, effective, limit=4)


@pytest.mark.parametrize("method", ["mcmc", "laplace"])
@pytest.mark.parametrize("family", ["normal", pytest.param("tobit", marks=pytest.mark.slow)])
@pytest.mark.long
@pytest.mark.once
def test_simulation_based_calibration(family, method):
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "calibrate.py"))
    names = ["sigma2", "intercept", "lam" if family == "tobit" else "mu_x"]
    table = script["calibrate"](family, 30, names, method)
    assert table.min(axis=None) > 0.01 / table.size


@pytest.fixture(scope="module")
def field():
    return ps.simulate(PAPER, (12, 16, 12), random_seed=5)["w"]


@pytest.fixture(scope="module")
def plain(field):
    return ps.fit(field, padding=0, draws=400, **QUIET)


@converges
def test_defaults_recover_the_truth_and_the_summary_explains_it(plain):
    table = plain.summary()
    for name, value in PAPER.items():
        assert abs(table.loc[name, "median"] - value) < 3.5 * table.loc[name, "sd"]
    sd = np.sqrt(dense.covariance(PAPER, (1, 16, 12), noise=False)[0, 0])
    derived = {"field_sd": sd, "drift_speed": 0.08**0.5, "drift_direction": 135, "memory_time": 2}
    for name, value in derived.items():
        assert table.loc[name, "q2.5"] * 0.9 < value < table.loc[name, "q97.5"] * 1.1
    assert table.loc["mu_x", "unit"].startswith("side/step")


CHANGES = {
    "tiny values": (lambda w: w * 1e-6, 1, 1e-6),
    "huge values and an offset": (lambda w: w * 1e6 + 1e9, 1, 1e6),
    "metres, far from the origin": (
        lambda w: w.assign_coords(x=w.x * 1000 + 1e6, y=w.y * 1000 - 1e6),
        1000,
        1,
    ),
    "flipped": (lambda w: w[::-1, ::-1, ::-1], 1, 1),
    "transposed and renamed": (lambda w: w.T.rename(x="X", y="Northing", time="T"), 1, 1),
    "float32": (lambda w: w.astype("f4").assign_coords(x=w.x.astype("f4") + 100), 1, 1),
}


@pytest.mark.parametrize("change", CHANGES)
@converges
@pytest.mark.long
def test_units_and_layout_do_not_change_the_fit(field, plain, change):
    convert, length, size = CHANGES[change]
    data = convert(field)
    fit = ps.fit(data, padding=0, draws=400, **QUIET)
    old, new = plain.summary(), fit.summary()
    factors = {"mu_x": length, "mu_y": length, "rho0": length, "zeta": 1, "sigma2": size**2}
    for name, factor in factors.items():
        error = old.loc[name, "sd"] * np.sqrt(2 / old.loc[name, "ess_bulk"])
        # Medians, because sigma2 has a long tail, whose effect on a mean the bulk ESS misses.
        assert abs(new.loc[name, "median"] / factor - old.loc[name, "median"]) < 4 * error
    draws = fit.predict(draws=2, random_seed=1)
    for dim in set(draws.dims) - {"draw", "time", "T"}:
        np.testing.assert_array_equal(draws[dim], data[dim])


@converges
def test_chains_agree_on_a_fast_drift_among_many_peaks():
    truth = PAPER | {"rho0": 0.03, "rho1": 0.005, "zeta": 0.1, "mu_x": 0.37, "mu_y": -0.29}
    fit = ps.fit(ps.simulate(truth, (8, 24, 24), random_seed=6)["w"], padding=0, **QUIET)
    for name in ("mu_x", "mu_y"):
        assert np.abs(fit.idata.posterior[name] - truth[name]).max() < 0.01


@converges
def test_a_single_row_fits():
    truth = PARAMS | {"gamma": 1, "mu_y": 0, "rho0": 0.05, "rho1": 0.02}
    table = ps.fit(
        ps.simulate(truth, (30, 1, 31), random_seed=7)["w"], padding=0, **QUIET
    ).summary()
    assert abs(table.loc["mu_x", "mean"] - truth["mu_x"]) < 4 * table.loc["mu_x", "sd"] < 0.05


def test_short_chains_are_reported_in_plain_words(field):
    with pytest.warns(ps.ConvergenceWarning, match="have not converged.*extend"):
        ps.fit(field, padding=0, draws=10, tune=10, **QUIET)


def test_padding_follows_the_field_and_warns_when_it_is_short():
    truth = PAPER | {"rho0": 0.04, "rho1": 0.02, "mu_x": 0.08, "mu_y": 0.0}
    data = ps.simulate(truth, (8, 40, 40), random_seed=8)["w"][:, :16, :16]
    few = {"draws": 30, "tune": 30, "chains": 1, **QUIET}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ps.DomainWarning)
        fit = ps.fit(data, **few)
        fit.predict(steps=2, draws=2)
    (ny, nx), cells_per_step = fit.domain.shape, 0.08 * 40
    assert nx > ny > 16
    assert nx >= 16 + 3 * cells_per_step
    with pytest.warns(ps.DomainWarning, match="travels"):
        ps.fit(data, padding=0, **few).predict(steps=20, draws=2)
    with pytest.warns(ps.DomainWarning, match="Refit with padding"):
        ps.fit(data, padding=0.05, **few)


def test_a_dry_frame_works_and_imputed_cells_are_not_kept(field):
    rain = field.clip(min=0) ** 2
    rain[3], rain[:, :2, :2] = 0.0, np.nan
    fit = ps.fit(rain, family="tobit", fixed={"lam": 2}, padding=0, draws=30, tune=30, **QUIET)
    assert all(draws.shape == (4, 30) for draws in fit.idata.posterior.data_vars.values())
    assert (fit.idata.posterior["lam"] == 2).all()
    draws = fit.predict(draws=30, random_seed=1)
    assert (draws >= 0).all()
    assert (draws[:, 3] == 0).mean() > (draws == 0).mean() + 0.2


BAD = {
    "three dimensions": lambda w: {"data": w.values[0]},
    "infinities": lambda w: {"data": w.where(w < 0.3, np.inf)},
    "constant": lambda w: {"data": w * 0 + 1},
    "all NaN": lambda w: {"data": w * np.nan},
    "all dry": lambda w: {"data": w * 0, "family": "tobit"},
    "negative values": lambda w: {"family": "tobit"},
    "evenly spaced along 'x'": lambda w: {"data": w.assign_coords(x=w.x**2)},
    "repeated times": lambda w: {"data": w.isel(time=[0, 1, 1, 2])},
    "single time": lambda w: {"data": w[:1], "order": 2},
    "fixed.*sigma2": lambda w: {"fixed": {"sigma2": -1}},
    "fixed has unknown names": lambda w: {"fixed": {"rho": 1}},
    "priors has unknown names": lambda w: {"priors": {"lam": pm.HalfNormal.dist()}},
    "priors must be": lambda w: {"priors": "flat"},
    "family": lambda w: {"family": "poisson"},
    "padding": lambda w: {"padding": -1},
    "draws": lambda w: {"draws": 0},
    "collinear": lambda w: {"covariates": {"a": w.x, "b": 2 * w.x + 1}},
    "lacks.*labels": lambda w: {"covariates": {"a": w[0].assign_coords(x=w.x + 0.01)}},
    "missing at.*seen": lambda w: {"covariates": {"a": w.where(w > 0)}},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_before_sampling(field, message, monkeypatch):
    monkeypatch.setattr("pymc_spate._api.MCMC.begin", lambda *_: pytest.fail("it began"))
    with pytest.raises(ValueError, match=message):
        ps.fit(**{"data": field} | BAD[message](field))


def test_a_request_beyond_memory_is_refused_with_a_way_out(field, plain, monkeypatch):
    monkeypatch.setattr("pymc_spate._core.memory.available_bytes", lambda: 5e7)
    with pytest.raises(MemoryError, match=r"needs about .* GB.*less padding"):
        ps.fit(field, padding=10, **QUIET)
    with pytest.raises(MemoryError, match=r"needs about .* GB.*lazy=True"):
        plain.predict(steps=100_000, draws=100_000)
