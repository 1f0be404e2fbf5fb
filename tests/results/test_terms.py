"""Fits with a formula, groups, an offset or trials: their posteriors, predictions and files."""

import json

import dense
import h5netcdf
import matplotlib.pyplot as plt
import numpy as np
import plane
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from plane import COLUMNS, MOVING, QUICK
from samples import specified
from scipy import optimize

import pymc_spate as ps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG, N = np.random.default_rng(0), 120
NOISY = MOVING | {"tau2": 0.3}
ROWS = plane.simulated(plane.layout(20, 6, scattered=True), NOISY).assign(
    depth=RNG.uniform(1, 9, N),
    gear=RNG.choice(["pot", "seine", "trawl"], N),
    vessel=np.arange(N) % 6,
    effort=RNG.normal(size=N),
)
ROWS["value"] += np.sin(ROWS.depth) + RNG.normal(0, 0.7, 6)[ROWS.vessel]
KNOWN = QUICK | {"fixed": NOISY, "static": False, "method": "laplace", "draws": 300, "chains": 1}
LATENT = {"kind": "latent", "draws": 4, "random_seed": 0}
FORMULA = "~ bs(depth, df=4) + scale(x) + gear + (1 | vessel)"


def read(table):
    return ps.from_points(table, **COLUMNS, covariates=[n for n in table if n not in COLUMNS])


@pytest.fixture(scope="module")
def fit():
    return ps.fit(read(ROWS), formula=FORMULA, offset="effort", **KNOWN)


def test_a_formula_gives_the_draws_of_columns_built_by_hand():
    table = ROWS.assign(a=ROWS.depth**2, b=1.0 * (ROWS.gear == "seine"), c=1.0 * (ROWS.gear > "t"))
    ways = {"formula": "~ I(depth**2) + gear"}, {"covariates": ["a", "b", "c"]}
    fits = [ps.fit(read(table), **way, **KNOWN) for way in ways]
    assert_array_equal(*(each.idata.posterior["beta"] for each in fits))
    assert_array_equal(*(each.predict(rows=table[:2], **LATENT) for each in fits))
    assert "beta[gear[seine]]" in fits[0].summary().index


def test_an_offset_is_the_same_as_taking_it_from_the_data():
    new = ROWS[:3].assign(effort=[0.0, 2.0, -1.0])
    fit = ps.fit(read(ROWS.assign(value=ROWS.value + ROWS.effort)), offset="effort", **KNOWN)
    plain = ps.fit(read(ROWS), **KNOWN)
    assert_allclose(*(each.idata.posterior["intercept"] for each in (fit, plain)), atol=1e-5)
    gap = fit.predict(rows=new, **LATENT) - plain.predict(rows=new, **LATENT)
    assert_allclose(gap, np.tile(new.effort, (4, 1)), atol=1e-5)
    with pytest.raises(ValueError, match="Add a column 'effort' to rows, with zero"):
        fit.predict(rows=new.drop(columns="effort"))


def test_trials_reach_the_family_and_only_observations_need_them():
    table = ROWS.assign(value=np.arange(N) % 3, n=2 + np.arange(N) % 5)
    fit = ps.fit(read(table), family="binomial", trials="n", **KNOWN | {"draws": 4})
    how = {"kind": "mean", "draws": 4, "random_seed": 0}
    each, all_of_them = (fit.predict(rows=table[:2].assign(n=n), **how) for n in (1, [7, 9]))
    assert_allclose(all_of_them, each * [7, 9])
    for rows, message in ((ROWS, "Add a column 'n'"), (table.assign(n=1.5), "1.5 at row 0")):
        assert fit.predict(rows=rows[:2], **LATENT).notnull().all()
        with pytest.raises(ValueError, match=message):
            fit.predict(rows=rows[:2], draws=2)


@pytest.mark.parametrize("levels", [6, 60])
def test_the_groups_spread_has_the_dense_marginal_posterior(levels):
    group = np.arange(N) % levels
    table = plane.simulated(ROWS[["time", "x", "y"]], NOISY).assign(g=group)
    table["value"] += np.random.default_rng(levels).normal(0, 0.8, levels)[group]
    spread, values = table.value.std(ddof=0), (table.value - table.value.mean()).to_numpy()
    rest = plane.covariance(NOISY, table) + 4 * spread**2
    grid = np.linspace(0.001, 4.5 if levels == 6 else 1.6, 120)
    each = [rest + sd**2 * np.equal.outer(group, group) for sd in grid]
    logp = [-(np.linalg.slogdet(c)[1] + values @ np.linalg.solve(c, values)) / 2 for c in each]
    logp = np.array(logp) - (grid / spread) ** 2 / 2
    weights = np.exp(logp - logp.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    fast = ps.fit(read(table), formula="~ (1 | g)", **KNOWN).idata.posterior["sd_g"]
    assert abs(fast.mean() - mean) < 0.5 * sd
    assert 0.7 < fast.std() / sd < 1.3
    exact = ps.fit(
        read(table), formula="~ (1 | g)", **KNOWN | {"method": "mcmc", "tune": 30, "draws": 150}
    )
    dense.assert_matches_quadrature(exact.idata.posterior["sd_g"].values, grid, logp)


def test_a_warning_of_short_chains_names_a_term_once_and_not_each_level():
    short = KNOWN | {"method": "mcmc", "draws": 10, "tune": 5}
    with pytest.warns(ps.ConvergenceWarning, match="for intercept, sd_vessel, effect_vessel: R"):
        ps.fit(read(ROWS), formula="~ (1 | vessel)", **short)
    with pytest.warns(ps.ConvergenceWarning, match="sd_vessel, effect_vessel lack ess=400"):
        ps.fit(read(ROWS), formula="~ (1 | vessel)", ess=400, **short)


def test_a_new_level_has_one_fresh_effect_for_all_its_rows(fit):
    new = ROWS.iloc[[0] * 4].assign(vessel=[0, 77, 77, 78])
    draws = fit.predict(rows=new, kind="latent", draws=300, random_seed=0).values
    assert_allclose(draws[:, 1], draws[:, 2], atol=1e-3)
    variance = 2 * float((fit.idata.posterior["sd_vessel"] ** 2).mean())
    assert np.var(draws[:, 1] - draws[:, 3]) == pytest.approx(variance, rel=0.35)


def test_the_priors_draw_effects_with_their_spread():
    options = {"formula": "~ (1 | vessel)", "fixed": NOISY | {"sd_vessel": 30}, "static": False}
    draws = ps.checks.prior_predictive(read(ROWS), 100, 0, **options).values
    assert np.std(draws[:, 0] - draws[:, 1]) == pytest.approx(30 * 2**0.5, rel=0.25)
    assert np.std(draws[:, 0] - draws[:, 6]) < 3


def test_new_rows_are_coded_as_the_fitted_ones_also_after_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, how = ps.load(tmp_path / "fit.nc"), LATENT | {"draws": 2}
    moved = ROWS[5:7].assign(depth=ROWS.depth[7:9].values, gear=ROWS.gear[7:9].values)
    change = loaded.predict(rows=moved, **how) - loaded.predict(rows=ROWS[5:7], **how)
    # That is the fitted columns' change, times one of the draws of their coefficients.
    columns = specified(read(ROWS), formula=FORMULA).observed.columns
    columns[4] = 0  # the places stay
    expected = fit.idata.posterior["beta"].values[0] @ (columns[:, 7:9] - columns[:, 5:7])
    assert np.abs(change.values[:, None] - expected).sum(axis=2).min(axis=1).max() < 1e-9
    new = ROWS[:3].assign(vessel=[1, 9, 9], depth=[50, ROWS.depth.max(), 3])
    assert_array_equal(loaded.predict(rows=new, **LATENT), fit.predict(rows=new, **LATENT))
    within = new.assign(depth=new.depth.clip(upper=ROWS.depth.max()))
    assert_array_equal(fit.predict(rows=within, **LATENT), fit.predict(rows=new, **LATENT))


def test_new_rows_with_a_new_level_or_a_gap_are_named(fit):
    with pytest.raises(ValueError, match=r"level 'net' at row 11,.*\(1 \| gear\)"):
        fit.predict(rows=ROWS[10:12].assign(gear=["pot", "net"]))
    with pytest.raises(ValueError, match=r"'vessel' is missing.*at row 10"):
        fit.predict(rows=ROWS[10:12].assign(vessel=[np.nan, 1]))
    with pytest.raises(ValueError, match=r"level of \(1 \| vessel\) that the fit never saw"):
        fit.predict(data=read(ROWS.assign(vessel=40)))


def test_a_map_of_categories_is_read_at_the_nearest_cell(fit):
    gear = xr.DataArray(["pot", "trawl"], {"x": [0.0, 100.0]})
    given = {"gear": gear, "vessel": gear.copy(data=[0, 5]), "depth": 3.0, "effort": 0.0}
    where = {"x": [40.0, 60.0], "y": [50.0]}
    mapped = fit.predict(1, grid=where, covariates=given, **LATENT)
    points = where | {"y": [50.0] * 2, "gear": gear.values, "vessel": [0, 5]}
    points |= {"depth": [3.0] * 2, "effort": [0.0] * 2}
    assert_allclose(mapped.values[:, :, 0], fit.predict(1, points=points, **LATENT))


@pytest.mark.parametrize(
    "formula",
    [
        "~ I(open({path!r}, 'w').close())",
        "~ np.save({path!r}, depth)",
        "bs(open({path!r}, 'w')) ~ depth",
        "~ bs(open({path!r}, 'w')) ~ depth",
        "~ (1 | I(open({path!r}, 'w')))",
        "~ (1 | bs(open({path!r})) ~ depth)",
        FORMULA.replace("df=4", "df=4, degree=2"),
    ],
)
def test_a_tampered_file_is_refused_and_runs_nothing(fit, formula, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "r+") as file:
        record = json.loads(file.attrs["model"])
        record["settings"]["formula"] = formula.format(path=str(tmp_path / "ran"))
        file.attrs["model"] = json.dumps(record)
    with pytest.raises(ValueError, match=r"damaged fit.*formula"):
        ps.load(tmp_path / "fit.nc")
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


def test_a_checkpoint_knows_its_groups_and_offset(tmp_path):
    options = KNOWN | {"formula": "~ (1 | vessel)", "offset": "effort", "draws": 5}
    options["checkpoint"] = tmp_path / "run.nc"
    first, again = (ps.fit(read(ROWS), **options) for _ in range(2))
    assert_array_equal(*(each.idata.posterior["sd_vessel"] for each in (first, again)))
    for name in ("vessel", "effort"):
        with pytest.raises(ValueError, match="other data or covariates"):
            ps.fit(read(ROWS.assign(**{name: ROWS[name].to_numpy()[::-1]})), **options)


def test_validation_gains_from_what_the_formula_and_the_offset_know():
    shift = 30 * ROWS.effort
    data = read(ROWS.assign(value=ROWS.value + shift + 30 * (ROWS.gear == "pot")))
    options = KNOWN | {
        "formula": "~ gear + (1 | vessel)",
        "offset": shift.to_numpy(),
        "samples": 20,
        "draws": 20,
    }
    for check in (ps.checks.rolling_origin, ps.checks.held_out_stations):
        assert check(data, 2, **options)["rmse"].iloc[0] < 2


def test_fit_mle_takes_a_formula():
    options = {"fixed": NOISY, "static": False, "neighbours": 60}
    columns = np.column_stack([np.ones(N), np.log(ROWS.depth)])
    weighted = np.linalg.solve(plane.covariance(NOISY, ROWS), columns).T
    exact = np.linalg.solve(weighted @ columns, weighted @ (ROWS.value - ROWS.effort))
    found = ps.fit_mle(read(ROWS), formula="~ log(depth)", offset="effort", **options).estimates
    assert_allclose(found[["intercept", "beta[log(depth)]"]], exact, atol=2e-3)


def test_fit_mle_integrates_out_the_random_effects():
    options = {"fixed": NOISY, "static": False, "neighbours": 60, "random_seed": 0}
    found = ps.fit_mle(read(ROWS), formula="~ (1 | vessel)", **options)
    same, rest = np.equal.outer(*[ROWS.vessel.to_numpy()] * 2), plane.covariance(NOISY, ROWS)
    exact = optimize.minimize(
        lambda x: -dense.logp(ROWS.value - x[0], rest + x[1] ** 2 * same), [0, 1]
    )
    names = ["intercept", "sd_vessel"]
    errors = np.sqrt(np.diag(found.covariance.loc[names, names]))
    assert (np.abs(found.estimates[names] - exact.x) < 0.3 * errors).all()
    assert_allclose(errors, np.sqrt(np.diag(exact.hess_inv)), rtol=0.3)


def test_the_plot_of_an_effect_draws_the_coefficients(fit):
    posterior = fit.idata.posterior
    x, y = ps.plots.plot_effect(fit, "x").lines[0].get_data()
    slope = float(posterior["beta"].sel(covariate="scale(x)").median()) / ROWS.x.std()
    assert_allclose(y, slope * (x - ROWS.x.mean()), atol=1e-9)
    ax = ps.plots.plot_effect(fit, "gear")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["pot", "seine", "trawl"]
    seine, trawl = (posterior["beta"].sel(covariate=f"gear[{n}]") for n in ("seine", "trawl"))
    average = seine * np.mean(ROWS.gear == "seine") + trawl * np.mean(ROWS.gear == "trawl")
    assert ax.lines[0].get_ydata()[2] == pytest.approx(float((trawl - average).median()))
    drawn = ps.plots.plot_effect(fit, "vessel").lines[0].get_ydata()
    assert_allclose(drawn, posterior["effect_vessel"].median(("chain", "draw")))
    with pytest.raises(ValueError, match="has effects of"):
        ps.plots.plot_effect(fit, "effort")
    plt.close("all")
