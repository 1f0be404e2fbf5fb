"""Each non-Gaussian family from data to predictions, checks, plots and files, against the truth."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import pymc_spate as ps
from pymc_spate import checks, plots
from pymc_spate._inference.laplace import GaussianSampler
from pymc_spate._model.likelihoods.tempered import bent

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAPE, TRIALS = (5, 7, 7), 6
FIELD = {"rho0": 0.15, "sigma2": 1.5, "zeta": 0.3, "rho1": 0.05, "gamma": 1.0, "alpha": 0.0}
FIELD |= {"mu_x": 0.1, "mu_y": 0.0}
BOTH = FIELD | {f"presence_{name}": value for name, value in FIELD.items()}
SEPARATE = {"family": "hurdle_gamma", "hurdle": "separate"}
QUICK = {"draws": 30, "chains": 1, "tune": 30, "progressbar": False, "cores": 1, "static": False}


def gamma(rng, w):
    return rng.gamma(4.0, np.exp(w) / 4.0)


def tweedie(rng, w):
    """Draw with the power 1.5 and the dispersion 1."""
    root = np.exp(w / 2)
    return rng.gamma(rng.poisson(2 * root), root / 2)


def is_count(y):
    return (y >= 0).all() and (y % 1 == 0).all() and y.max() > 1


def has_zeros(y):
    return y.min() == 0 and (y[y > 0] % 1 > 0).all()


# How to draw data from the latent values w and, for a second field, v; its mean; and its support.
FAMILIES = {
    "student_t": (
        lambda rng, w, v: w + 0.4 * rng.standard_t(5, w.shape),
        lambda w, v: w,
        lambda y: y.min() < 0 and len(np.unique(y)) == y.size,
    ),
    "gamma": (lambda rng, w, v: gamma(rng, w), lambda w, v: np.exp(w), lambda y: y.min() > 0),
    "hurdle_gamma": (
        lambda rng, w, v: gamma(rng, w) * rng.binomial(1, expit(w)),
        lambda w, v: expit(w) * np.exp(w),
        has_zeros,
    ),
    "separate": (
        lambda rng, w, v: gamma(rng, w) * rng.binomial(1, expit(v)),
        lambda w, v: expit(v) * np.exp(w),
        has_zeros,
    ),
    "tweedie": (lambda rng, w, v: tweedie(rng, w), lambda w, v: np.exp(w), has_zeros),
    "poisson": (lambda rng, w, v: rng.poisson(np.exp(w)), lambda w, v: np.exp(w), is_count),
    "negative_binomial": (
        lambda rng, w, v: rng.poisson(gamma(rng, w)),
        lambda w, v: np.exp(w),
        is_count,
    ),
    "binomial": (
        lambda rng, w, v: rng.binomial(TRIALS, expit(w)),
        lambda w, v: TRIALS * expit(w),
        lambda y: is_count(y) and y.max() == TRIALS,
    ),
}
CASES = [
    (name, solver, ("mcmc", "laplace")[(i + j) % 2])
    for i, name in enumerate(FAMILIES)
    for j, solver in enumerate(("grid", "rows"))
]
each_case = pytest.mark.parametrize("case", CASES, ids="-".join)


def as_rows(grid):
    table = grid.rename("value").to_dataframe().reset_index()
    others = [name for name in grid.coords if name not in grid.dims]
    table = table.dropna(subset="value")
    return ps.from_points(table, time="time", x="x", y="y", value="value", covariates=others)


@cache
def simulated(name, solver):
    """Return data with a fifth of the cells missing, and the truth at all of them."""
    rng, (draw, mean, _) = np.random.default_rng(1), FAMILIES[name]
    w, v = (ps.simulate(FIELD, SHAPE, rng)["xi"] for _ in range(2))
    depth = xr.DataArray(rng.normal(size=SHAPE[1:]), dims=("y", "x"))
    w, v = (field - field.mean() + 0.6 + slope * depth for field, slope in ((w, 0.5), (v, -0.3)))
    whole = w.copy(data=draw(rng, w.values, v.values) * 1.0).assign_coords(depth=depth)
    whole = whole.rename("catch").assign_attrs(units="kg")
    truth = xr.Dataset(
        {"value": whole, "mean": mean(w, v), "held": w.copy(data=rng.random(SHAPE) < 0.2)}
    )
    data = whole.where(~truth["held"]).rename("catch")
    return (data if solver == "grid" else as_rows(data)), truth


def options(name, solver, method="laplace"):
    model = SEPARATE | {"fixed": BOTH} if name == "separate" else {"family": name, "fixed": FIELD}
    model |= {"trials": TRIALS} if name == "binomial" else {}
    return QUICK | model | {"method": method} | ({"padding": 0} if solver == "grid" else {})


@cache
def fitted(name, solver, method):
    data = simulated(name, solver)[0]
    return ps.fit(data, ["depth"], **options(name, solver, method), random_seed=0)


@cache
def predicted(case, kind):
    """Return draws at every cell, shape (draw, cell), and the truth there as a table."""
    truth = simulated(*case[:2])[1].to_dataframe(("time", "y", "x")).reset_index()
    where = {"rows": truth[["time", "x", "y", "depth"]]} if case[1] == "rows" else {}
    draws = fitted(*case).predict(**where, kind=kind, draws=75, random_seed=1, cores=1)
    return draws.values.reshape(75, -1), truth


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    plt.close("all")


@each_case
def test_new_observations_lie_in_the_support_and_cover_the_gaps(case):
    draws, truth = predicted(case, "observation")
    assert FAMILIES[case[0]][2](draws)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    assert truth["value"].between(low, high)[truth["held"]].mean() > 0.75


@each_case
def test_the_mean_follows_the_truth_and_is_that_of_the_observations(case):
    (means, truth), (draws, _) = predicted(case, "mean"), predicted(case, "observation")
    assert stats.spearmanr(means.mean(axis=0), truth["mean"])[0] > 0.8
    assert means.mean() == pytest.approx(truth["mean"].mean(), rel=0.2)
    assert means.mean() == pytest.approx(draws.mean(), rel=0.06)
    assert means.std(axis=0).mean() < 0.9 * draws.std(axis=0).mean()


@each_case
def test_the_forecast_scores_better_than_the_spread_of_the_data(case):
    draws = predicted(case, "observation")[0]
    data, whole = simulated(*case[:2])
    actual = whole["value"].where(whole["held"])
    ours = actual.expand_dims(draw=len(draws)).copy(data=draws.reshape(-1, *SHAPE))
    pooled = np.random.default_rng(0).choice(data.values[data.notnull().values], ours.shape)
    assert checks.score(ours, actual)["crps"] < checks.score(ours.copy(data=pooled), actual)["crps"]


@each_case
def test_residuals_are_standard_normal(case):
    fit = fitted(*case)
    residuals = checks.residuals(fit, random_seed=0)["residual"]
    assert_array_equal(residuals.isnull(), fit.data.isnull())
    assert stats.kstest(residuals.values[fit.data.notnull().values], "norm").pvalue > 0.01


@each_case
def test_replicates_have_the_gaps_the_support_and_the_middle_of_the_data(case):
    fit = fitted(*case)
    replicates, seen = (
        checks.posterior_predictive(fit, 30, random_seed=0),
        fit.data.notnull().values,
    )
    assert (replicates.notnull().values == seen).all()
    values = replicates.values[:, seen]
    assert FAMILIES[case[0]][2](values)
    assert values.mean(axis=1).min() < fit.data.mean() < values.mean(axis=1).max()


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=pytest.mark.versions if case[0] == "separate" else ())
        for case in CASES
    ],
    ids="-".join,
)
def test_a_loaded_fit_predicts_the_same(case, tmp_path):
    fit = fitted(*case)
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(each.predict(draws=2, random_seed=0) for each in (fit, loaded)))
    xr.testing.assert_identical(loaded.data, fit.data)
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize("case", [CASES[2 * i + i // 2 % 2] for i in range(8)], ids="-".join)
def test_the_plots_show_the_effect_the_residuals_and_the_replicates(case):
    fit = fitted(*case)
    depth, effect = plots.plot_effect(fit, "depth").lines[0].get_data()
    effect = effect if case[0] in ("student_t", "binomial") else np.log(effect)
    slope, error = 0.5, 0.2
    if case[0] == "separate":  # whose presences say too little to hold it to the truth
        p, error = fit.summary()["median"], 0.05
        amount = bent(p["beta[depth]"] * (depth - float(fit.data["depth"].mean())), p["bend"])[0]
        slope = np.polyfit(depth, amount, 1)[0]
        slope += p["presence_beta[depth]"] * expit(-p["presence_intercept"])
    assert np.polyfit(depth, effect, 1)[0] == pytest.approx(slope, abs=error)
    normal, residuals = plots.plot_residuals(checks.residuals(fit, 0))[0].lines[1].get_data()
    assert np.abs(residuals - normal).mean() < 0.3
    shares = plots.plot_predictive(checks.posterior_predictive(fit, 20, 0), fit.data)[1]
    assert 0 < int(shares.get_title().partition("%")[0]) < 100


def test_residuals_tell_poisson_from_overdispersed_counts():
    rng = np.random.default_rng(0)
    time, x, y = np.indices((3, 3, 3)).reshape(3, -1).repeat(6, axis=1) / 3
    table = {"time": 3 * time, "x": x, "y": y, "n": rng.poisson(rng.gamma(1.0, 20.0, len(x)))}
    data = ps.from_points(pd.DataFrame(table), time="time", x="x", y="y", value="n")
    spread = {}
    for family in ("poisson", "negative_binomial"):
        fit = ps.fit(data, **options(family, "rows"), random_seed=0)
        spread[family] = checks.residuals(fit, 0)["residual"].std()
    assert spread["poisson"] > 2 and spread["negative_binomial"] == pytest.approx(1, abs=0.2)


def test_the_binomial_follows_new_trials():
    fit, cell = fitted("binomial", "rows", "mcmc"), {"time": 2, "x": 0.5, "y": 0.5, "depth": 0.0}
    rows = cell | {"trials": [1, 100]}
    one, many = fit.predict(rows=rows, kind="mean", draws=4, random_seed=0).values.T
    assert_allclose(many, 100 * one, rtol=1e-3)
    one, many = fit.predict(rows=rows, draws=20, random_seed=0).values.T
    assert one.max() <= 1 and TRIALS < many.max() <= 100


def likeliest(data, **arguments):
    return ps.fit_mle(data, ["depth"], static=False, **arguments)


def test_maximum_likelihood_agrees_with_the_truth_and_the_posterior():
    data = simulated("poisson", "rows")[0]
    found = likeliest(data, family="poisson", fixed=FIELD, random_seed=0).summary()
    estimate, error = found.loc["beta[depth]", ["estimate", "se"]]
    posterior = (
        fitted("poisson", "rows", "mcmc")
        .extend(300, progressbar=False)
        .summary()
        .loc["beta[depth]"]
    )
    assert abs(estimate - 0.5) < 3 * error and abs(estimate - posterior["mean"]) < error
    assert error == pytest.approx(posterior["sd"], rel=0.5)


# The hurdle with a field for each part


def halves(data):
    return (data > 0).where(data.notnull()), data.where(data > 0)


@cache
def surveyed():
    """Return a fit with an offset, and with a vessel that catches nothing."""
    data, rng = simulated("separate", "rows")[0], np.random.default_rng(0)
    vessel = np.where(
        (data == 0) & (rng.random(data.size) < 0.2), "idle", rng.choice([*"abc"], data.size)
    )
    data = data.assign_coords(effort=("row", rng.normal(0, 0.3, data.size)), vessel=("row", vessel))
    terms = {"formula": "~ depth + (1 | vessel)", "offset": "effort"}
    return ps.fit(data, **terms, **options("separate", "rows"), random_seed=0)


@pytest.mark.versions
@pytest.mark.parametrize("case", [case for case in CASES if case[0] == "separate"], ids="-".join)
def test_separate_parts_are_the_two_fits_made_by_hand(case):
    fit, rng = fitted(*case), np.random.default_rng(0)
    presence, amount = (
        ps.fit(half, ["depth"], **options(family, *case[1:]) | {"trials": None}, random_seed=rng)
        for half, family in zip(halves(fit.data), ("binomial", "gamma"), strict=True)
    )
    for prefix, part, by_hand in (("presence_", fit.presence, presence), ("", fit.amount, amount)):
        for name, draws in by_hand.idata.posterior.data_vars.items():
            assert_array_equal(fit.idata.posterior[prefix + name], draws)
        table = by_hand.summary()
        pd.testing.assert_frame_equal(
            fit.summary().loc[prefix + table.index].set_axis(table.index), table
        )
        assert repr(part) == repr(by_hand)
        assert by_hand.approximation.items() <= {
            (name.removeprefix(prefix), x) for name, x in fit.approximation.items()
        }
    how = {"draws": 75, "random_seed": 3}
    size, chance = (part.predict(kind="mean", **how).mean("draw") for part in (amount, presence))
    assert (
        np.abs(np.log(fit.predict(kind="mean", **how).mean("draw") / (size * chance))).mean() < 0.1
    )
    how = {"kind": "latent", "draws": 2, "random_seed": 3}
    xr.testing.assert_identical(fit.predict(**how), amount.predict(**how))


def test_separate_totals_and_lazy_draws_are_those_of_the_prediction():
    fit, how = fitted("separate", "grid", "laplace"), {"steps": 2, "draws": 3, "random_seed": 0}
    means = fit.predict(kind="mean", **how)
    assert_allclose(fit.total(area=2.0, **how), 2 * means.sum(["y", "x"]))
    pytest.importorskip("dask")
    xr.testing.assert_identical(fit.predict(kind="mean", lazy=True, **how).compute(), means)


@pytest.mark.parametrize("case", [case for case in CASES if case[0] == "separate"], ids="-".join)
def test_separate_parts_both_follow_new_data(case):
    fit, how = fitted(*case), {"draws": 25, "random_seed": 0}
    usual, larger = (fit.predict(data=given, **how).values for given in (fit.data, 5 * fit.data))
    dry = fit.predict(data=0 * fit.data, **how).values
    assert larger.mean() > 3 * usual.mean() and (dry > 0).mean() < (usual > 0).mean() / 2
    assert np.isfinite(fit.predict(data=0 * fit.data, kind="mean", draws=2)).all()
    one = fit.predict(data=fit.data.where(fit.data == fit.data.max(), 0 * fit.data), **how).values
    assert 0 < one.mean() < usual.mean()
    with pytest.raises(ValueError, match=r"negative value.*hurdle_gamma"):
        fit.predict(data=-fit.data)


def test_the_offset_is_the_amounts_alone():
    fit, how = surveyed(), {"kind": "mean", "draws": 3, "random_seed": 0}
    assert (
        "beta_offset" in fit.idata.posterior and "presence_beta_offset" not in fit.idata.posterior
    )
    rows = {"time": 2, "x": 0.5, "y": 0.5, "depth": 0.0, "vessel": "idle"}
    one = fit.predict(rows=rows | {"effort": 0.0}, **how)
    assert_allclose(fit.predict(rows=rows, covariates={"effort": np.log(2)}, **how), 2 * one)


@pytest.mark.versions
def test_a_group_with_only_zeros_is_plotted_saved_and_extended(tmp_path):
    fit = surveyed()
    ax = plots.plot_effect(fit, "vessel")
    assert ax.get_xticklabels()[ax.lines[0].get_ydata().argmin()].get_text() == "idle"
    fit.save(tmp_path / "fit.nc")
    longer = ps.load(tmp_path / "fit.nc").extend(4, progressbar=False)
    assert longer.idata.posterior["presence_effect_vessel"].shape == (1, 34, 4)
    for extended, part in ((longer.presence, fit.presence), (longer.amount, fit.amount)):
        pd.testing.assert_frame_equal(
            extended.summary(), part.extend(4, progressbar=False).summary()
        )


def test_separate_parts_end_with_equal_draws_and_name_themselves_in_warnings():
    data, arguments = simulated("separate", "grid")[0], options("separate", "grid", "mcmc")
    with pytest.warns(ps.ConvergenceWarning) as caught:
        ps.fit(data, **arguments | {"draws": 8, "tune": 5}, random_seed=0)
    said = {str(one.message).split()[2] for one in caught if one.category is ps.ConvergenceWarning}
    assert said == {"presence", "amount"}
    arguments |= {"draws": 1000, "ess": 20, "method": "laplace", "chains": 2}
    for fit in ps.fit_many([data, data], **arguments, random_seed=0).values():
        assert fit.idata.posterior.sizes["draw"] < 1000
        assert fit.summary().loc[["presence_intercept", "intercept"], "ess_bulk"].min() >= 20


@pytest.mark.parametrize("family", ["binomial", "gamma"])
def test_ctrl_c_in_either_part_keeps_equal_draws(family, monkeypatch):
    fit, advance = fitted("separate", "grid", "laplace"), GaussianSampler.advance

    def interrupted(self, state, count):
        if self.model.spec.observed.family == family and state.iteration > QUICK["draws"]:
            raise KeyboardInterrupt
        return advance(self, state, count)

    monkeypatch.setattr(GaussianSampler, "advance", interrupted)
    longer = fit.extend(50, progressbar=False)
    assert longer.idata.posterior.sizes["draw"] == QUICK["draws"] + 1
    assert longer.summary()["mean"].notna().all()


def test_separate_parts_are_validated_and_simulated_from_their_priors():
    data, arguments = simulated("separate", "rows")[0], options("separate", "rows")
    arguments |= {"covariates": ["depth"], "offset": 0.5, "random_seed": 0}
    tables = (
        checks.rolling_origin(data, 2, samples=25, **arguments).loc[1],
        checks.held_out_stations(data, 2, samples=25, **arguments),
    )
    for table in tables:
        assert table["crps"].idxmin() == "model" and table.loc["model", "coverage"] > 0.7
    prior = checks.prior_predictive(fitted("separate", "grid", "laplace"), 40, 0)
    zeros = (prior == 0).sum(["time", "y", "x"]) / prior.count(["time", "y", "x"])
    assert prior.min() == 0 and zeros.min() < 0.2 and zeros.max() > 0.8


def test_separate_estimates_are_those_of_the_two_parts():
    data, rng = simulated("separate", "rows")[0], np.random.default_rng(0)
    both = likeliest(data, **SEPARATE, fixed=BOTH, random_seed=0)
    for prefix, half, family in zip(
        ("presence_", ""), halves(data), ("binomial", "gamma"), strict=True
    ):
        alone = likeliest(half, family=family, fixed=FIELD, random_seed=rng)
        names = prefix + alone.estimates.index
        assert_allclose(both.estimates[names], alone.estimates)
        assert_allclose(both.covariance.loc[names, names], alone.covariance)
    assert both.covariance.loc["presence_intercept", "intercept"] == 0


def test_what_needs_one_field_says_so(tmp_path):
    fit = fitted("separate", "grid", "laplace")
    for call in (lambda: plots.plot_drift(fit), lambda: plots.plot_flow(fit)):
        with pytest.raises(ValueError, match=r"fit\.presence or fit\.amount"):
            call()
    with pytest.raises(ValueError, match=r"hurdle_gamma.*no closed form"):
        checks.log_likelihood(fit)
    fit.save(path := tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="made with hurdle='separate'"):
        ps.fit(fit.amount.data, ["depth"], **options("gamma", "grid"), checkpoint=path)


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (lambda y: y, {"family": "gamma"}, "goes with family='hurdle_gamma', not 'gamma'"),
        (lambda y: y, {"hurdle": True}, "hurdle must be one of"),
        (lambda y: y - 1, {}, "negative value.*family='hurdle_gamma' cannot produce"),
        (lambda y: y + 1, {}, "no zeros, so family='hurdle_gamma'"),
        (lambda y: y * 0, {}, "all zeros"),
        (lambda y: y, {"trials": 2}, "not 'hurdle_gamma'"),
        (lambda y: y, {"fixed": {"presence_shape": 1}}, r"presence part.*unknown names \['shape"),
        (lambda y: y * (y.time != 1), {"formula": "~ C(time)"}, "level '1' has only zeros"),
    ],
)
def test_separate_parts_refuse_bad_input(change, arguments, words):
    with pytest.raises(ValueError, match=words):
        ps.fit(change(simulated("separate", "grid")[0]), **SEPARATE | QUICK | arguments)
