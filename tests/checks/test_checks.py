"""Residuals, likelihood terms, predictive checks and scores, against the dense Gaussian."""

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from dense import PAPER, PARAMS
from scipy import stats

import pymc_spate as ps
from pymc_spate import checks
from pymc_spate.checks import _validation

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"),
]
QUICK = {"draws": 30, "tune": 40, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
KNOWN = QUICK | {"fixed": PARAMS | {"intercept": 0.5}, "draws": 2, "tune": 0}
STEPS = [1, 1, 2, 1]


def at_stations(grid, count, seed=0):
    rng = np.random.default_rng(seed)
    y, x = np.divmod(rng.choice(grid[0].size, count, replace=False), grid.sizes["x"])
    stations = grid.isel(x=("station", x), y=("station", y))
    return stations.assign_coords(station=[f"s{i}" for i in range(count)])


def with_gaps(data, share, seed=0):
    return data.where(np.random.default_rng(seed).random(data.shape) > share)


def small_fit(name):
    data = ps.simulate(PARAMS, (5, 4, 5), 0, dt=STEPS)["w"] + 0.5
    data[1] = np.nan
    if name == "whole":
        return ps.fit(data, padding=0, **KNOWN)
    if name == "stations":
        return ps.fit(with_gaps(at_stations(data, 12), 0.2), n_modes=9, padding=0.3, **KNOWN)
    return ps.fit(with_gaps(data, 0.2), padding=0.4, n_modes=21 if name == "few" else None, **KNOWN)


def dense_covariance(fit):
    data, domain = fit.data, fit.domain
    y, x = (
        c.values.ravel() - o
        for c, o in zip(xr.broadcast(data.y, data.x), domain.origin, strict=True)
    )
    shape = (len(data), *domain.shape)
    return dense.covariance(PARAMS, shape, domain.spacing, 1, STEPS, fit.n_modes, points=(x, y))


@pytest.mark.parametrize("name", ["whole", "padded", "few", "stations"])
def test_likelihood_terms_are_the_dense_conditionals(name):
    fit = small_fit(name)
    values, cov = fit.data - 0.5, dense_covariance(fit)
    so_far = [dense.logp(values.where(values.time <= t), cov) for t in values.time]
    terms = checks.log_likelihood(fit)
    assert terms.sizes == {"chain": 1, "draw": 2, "time": 5}
    np.testing.assert_allclose(terms[0, 1], np.diff(so_far, prepend=0), atol=1e-8)


@pytest.mark.parametrize("padding", [0, 0.5])
def test_likelihood_terms_integrate_out_a_static_field(padding):
    data, static = ps.simulate(PARAMS, (4, 4, 4), 0)["w"], {"static_sd": 0.8, "static_range": 0.3}
    fit = ps.fit(data, padding=padding, **QUICK, intercept=False, fixed=PARAMS | static)
    values, where = fit.domain.pad(data), ((4, *fit.domain.shape), (0.25, 0.25))
    cov = dense.covariance(PARAMS, *where) + dense.static_covariance(0.8, 0.3, *where)
    times = np.arange(4)[:, None, None]
    so_far = [dense.logp(np.where(times <= t, values, np.nan), cov) for t in range(4)]
    np.testing.assert_allclose(checks.log_likelihood(fit)[0, 0], np.diff(so_far, prepend=0))


def test_likelihood_terms_follow_each_draw_with_covariates_and_the_power():
    data = (ps.simulate(PARAMS, (4, 4, 4), 0)["w"] + 6) ** 1.5
    fit = ps.fit(data, ["x"], family="tobit", padding=0, static=False, **QUICK | {"chains": 2})
    terms = checks.log_likelihood(fit, draws=3).isel(chain=1, draw=1)
    p = fit.idata.posterior.sel(chain=1, draw=terms["draw"].item())
    p = {name: p[name].item() for name in p.data_vars}
    layer = data ** (1 / p["lam"])
    expected = dense.logp(
        layer - p["intercept"] - p["beta"] * data.x, dense.covariance(p, data.shape)
    )
    assert terms.sum() == pytest.approx(expected + np.log(layer / data / p["lam"]).sum().item())


def test_likelihood_terms_are_refused_and_never_approximated(monkeypatch):
    data = ps.simulate(PARAMS, (4, 4, 4), 0)["w"].clip(min=0)
    with pytest.raises(ValueError, match=r"censored.*rolling_origin"):
        checks.log_likelihood(ps.fit(data, family="tobit", padding=0, **KNOWN))
    monkeypatch.setattr("pymc_spate._solvers.by_time._MOST_WORK", 1e3)
    with pytest.raises(ValueError, match="draws=1"):
        checks.log_likelihood(small_fit("padded"))
    assert checks.log_likelihood(small_fit("padded"), draws=1).sizes["draw"] == 1
    with pytest.raises(TypeError, match="fit must be"):
        checks.log_likelihood(data)


@pytest.mark.parametrize("name", ["whole", "stations"])
def test_residuals_are_the_whitened_dense_forecast_errors(name):
    fit = small_fit(name)
    values, cov = fit.data.values.ravel() - 0.5, dense_covariance(fit)
    time, expected = np.repeat(range(5), len(values) // 5), np.full(len(values), np.nan)
    for t in (0, 2, 3, 4):
        mean, spread = dense.conditional(np.where(time < t, values, np.nan), cov, 0.0)
        now = (time == t) & ~np.isnan(values)
        sizes, axes = np.linalg.eigh(spread[np.ix_(now, now)])
        expected[now] = axes / np.sqrt(sizes) @ axes.T @ (values - mean)[now]
    result = checks.residuals(fit)
    np.testing.assert_allclose(result["residual"].values.ravel(), expected, atol=1e-8)
    assert result.attrs["imputed_share"] == 0


@pytest.mark.parametrize("name", ["whole", "padded", "tobit", "stations"])
def test_residuals_are_standard_normal_under_the_model(name):
    """Each data set is a new draw of the fitted model, so that the z-scores can be pooled."""
    grid = ps.simulate(PARAMS, (12, 8, 8), 0)["w"]
    data = {"whole": grid, "stations": with_gaps(at_stations(grid, 25), 0.3)}.get(name)
    data = with_gaps(grid, 0.2) if data is None else data
    options = KNOWN | {"padding": 0 if name == "whole" else 0.5}
    if name == "tobit":
        data = data.clip(min=0)
        options |= {"family": "tobit", "fixed": options["fixed"] | {"lam": 1.7}}
    results = [
        checks.residuals(ps.fit(one.drop_vars("draw", errors="ignore"), **options), seed)
        for seed, one in enumerate(checks.posterior_predictive(ps.fit(data, **options), 12, 0))
    ]
    values = np.concatenate([r["residual"].values[data.notnull()] for r in results])
    assert stats.kstest(values, "norm").pvalue > 0.001
    assert abs(values.var() - 1) < 4 * np.sqrt(2 / len(values))
    for z in xr.concat([r["z"] for r in results], "set").transpose("statistic", ...).values:
        # At stations the rings overlap, so count half of them.
        assert abs(z.mean()) < 4 / np.sqrt(z.size / 2)
        assert abs(z.std() - 1) < 4 / np.sqrt(z.size)
    assert (results[0].attrs["imputed_share"] > 0.6) == (name in ("padded", "tobit"))


@pytest.mark.parametrize("name", ["whole", "padded", "stations"])
def test_residuals_expose_a_drift_that_is_fixed_at_zero(name):
    truth = PAPER | {"mu_x": 0.07, "mu_y": -0.05, "zeta": 0.2, "rho1": 0.03}
    data, options = ps.simulate(truth, (48, 14, 14), 2)["w"], QUICK | {"padding": 0}
    if name == "padded":
        data, options = with_gaps(data[:, :10, :10], 0.1), QUICK
    elif name == "stations":
        data, options = (
            at_stations(data[:, :10, :10], 50),
            QUICK | {"n_modes": 45, "draws": 5, "tune": 20},
        )
    right, wrong = (
        checks.residuals(ps.fit(data, fixed=fixed, **options), 0)["z"]
        for fixed in (None, {"mu_x": 0, "mu_y": 0})
    )
    assert abs(right).max() < 4
    assert wrong.sel(statistic="drift_x").max() > 4
    assert wrong.sel(statistic="drift_y").min() < -4


def test_comparison_prefers_drift_on_the_sydney_radar(data_dir):
    radar = xr.load_dataarray(data_dir / "sydney_radar.nc")
    models = [QUICK | {"fixed": fixed} for fixed in (None, {"mu_x": 0, "mu_y": 0})]
    moving, still = (checks.log_likelihood(ps.fit(radar, padding=0, **m)) for m in models)
    gain = (moving - still).mean(("chain", "draw"))
    assert gain.sum() > 4 * gain.std(ddof=1) * np.sqrt(gain.size)
    moving, still = (
        checks.rolling_origin(radar, 3, samples=20, **m).loc[1, "crps"] for m in models
    )
    assert moving["model"] < min(still["model"], moving["persistence"])


@pytest.mark.parametrize("name", ["few", "stations"])
def test_replicates_have_the_dense_covariance_and_the_gaps(name):
    fit = small_fit(name)
    replicates, seen = checks.posterior_predictive(fit, 3000, 0), fit.data.notnull().values
    assert (replicates.notnull().values == seen).all()
    cov = dense_covariance(fit)[np.ix_(seen.ravel(), seen.ravel())]
    dense.assert_moments(replicates.values[:, seen], 0.5, cov)


def test_prior_draws_are_those_of_the_pymc_model():
    data = ps.simulate(PARAMS, (4, 4, 4), 0)["w"] + 3
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        options = {"covariates": ["x"], "padding": 0, "priors": {"zeta": pm.Gamma.dist(2, 4)}}
        model, fit = (
            ps.build_model(data, **options),
            ps.fit(data, **options, **QUICK | {"draws": 1, "tune": 0}),
        )
        ours = fit._runs[0].model
        names = [name for name in ours.spec.slots if name != "alpha"]
        expected = pm.draw([model[name] for name in names], 1500, random_seed=0)
        drawn = ours.spec.named(ours.coordinates.draw(1500, np.random.default_rng(1)).T)
    for name, values in zip(names, expected, strict=True):
        assert stats.ks_2samp(values.ravel(), drawn[name].ravel()).pvalue > 1e-3


def test_prior_predictive_follows_the_priors():
    data = with_gaps(ps.simulate(PARAMS, (4, 4, 4), 0)["w"], 0.2)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        draws = checks.prior_predictive(
            data, 400, 0, fixed=PARAMS, priors={"intercept": pm.Normal.dist(100, 20)}, padding=0
        )
    assert (draws.isnull() == data.isnull()).all()
    assert stats.kstest(draws.mean(("time", "y", "x")), stats.norm(100, 20).cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match="improper"):
        checks.prior_predictive(data, priors="spate", padding=0)


def test_scores_match_the_closed_forms_even_with_few_draws():
    rng, count = np.random.default_rng(0), 40_000
    truth = xr.DataArray(rng.normal(size=count), dims="time")
    result = checks.score(xr.DataArray(rng.normal(size=(19, count)), dims=("draw", "time")), truth)
    expected = {"rmse": np.sqrt(1 + 1 / 19), "crps": 1 / np.sqrt(np.pi), "coverage": 0.9}
    assert result.to_dict() == pytest.approx(expected, rel=0.015)


def test_scores_match_by_label_and_skip_gaps():
    truth = with_gaps(ps.simulate(PARAMS, (4, 3, 5), 0)["w"], 0.2)
    draws = truth.fillna(9) + xr.DataArray([1.0, 3.0], dims="draw")
    expected = pytest.approx({"rmse": 2, "crps": 1, "coverage": 0})
    assert checks.score(draws[1:, ::-1].transpose(), truth[:3]).to_dict() == expected
    assert checks.score(draws, truth[2]).to_dict() == expected
    assert checks.score(draws[2], truth).to_dict() == expected
    points = at_stations(draws.transpose("time", ...)[..., 0], 6)["station"]
    points = draws.sel(x=points.x, y=points.y).drop_vars("station").rename(station="point")
    assert checks.score(points, at_stations(truth, 6)[:, :1:-1]).to_dict() == expected

    with pytest.warns(UserWarning, match="left out"):
        result = checks.score(truth[0], truth[1:])
    errors = truth[1:] - truth[0].drop_vars("time")
    assert result["rmse"] == pytest.approx(np.sqrt((errors**2).mean()))
    assert result["crps"] == pytest.approx(abs(errors).mean())
    assert np.isnan(result["coverage"])
    for arguments, message in [
        ((draws[:2], truth[2:]), "no label along 'time'"),
        ((truth, draws), "order"),
        ((draws.rename(x="east"), truth), "east"),
        ((draws, truth * np.nan), "no value"),
    ]:
        with pytest.raises(ValueError, match=message):
            checks.score(*arguments)


@pytest.mark.parametrize("refit", [False, True])
def test_rolling_origin_is_calibrated_and_sees_no_future(refit, monkeypatch):
    field = ps.simulate(PARAMS, (9, 10, 10), 3)["w"]
    wave = 3 * np.cos(field["time"])
    data = with_gaps(field + wave, 0.1).assign_coords(wave=wave)
    fit_many, predict, fitted, leads = _validation.fit_many, ps.Fit.predict, [], []

    def watched_fits(datasets, **options):
        fitted.extend(one["time"].max().item() for one in datasets.values())
        return fit_many(datasets, **options)

    def watched_predict(fit, times, data, **options):
        leads.append(list(times - (fit.data if data is None else data)["time"].max().item()))
        return predict(fit, times=times, data=data, **options)

    monkeypatch.setattr(_validation, "fit_many", watched_fits)
    monkeypatch.setattr(ps.Fit, "predict", watched_predict)
    options = KNOWN | {"covariates": ["wave"], "fixed": PARAMS | {"beta": 1, "intercept": 0}}
    table = checks.rolling_origin(data, 4, 2, refit=refit, samples=40, padding=0, **options)
    assert fitted == ([3, 4, 5, 6] if refit else [3])
    assert leads == [[1, 2]] * 4
    latest = pd.DataFrame(data.values.reshape(9, -1)).ffill().to_numpy()
    errors = data.values[5:].reshape(4, -1) - latest[3:7]
    assert table.loc[(2, "persistence"), "rmse"] == pytest.approx(np.sqrt(np.nanmean(errors**2)))
    assert table.loc[(2, "model"), "count"] == np.isfinite(errors).sum()
    model = table.xs("model", level="forecast")
    assert (model["rmse"] < 0.5 * table.xs("persistence", level="forecast")["rmse"]).all()
    assert (abs(model["coverage"] - 0.9) < 4 * np.sqrt(0.09 / 30)).all()  # 30 independent patches


def test_held_out_stations_are_scored_as_the_dense_conditional():
    data = at_stations(ps.simulate(PARAMS, (5, 4, 5), 0, dt=STEPS)["w"] + 0.5, 10)
    data = data.assign_coords(x=data.x + 0.001 * np.arange(10))  # no two are equally near
    options = KNOWN | {"n_modes": 9, "padding": 0.3}
    table = checks.held_out_stations(data, [["s2", "s7"]], samples=2000, **options)
    held = data["station"].isin(["s2", "s7"]).values
    cov = dense_covariance(ps.fit(data, **options))
    mean, _ = dense.conditional(np.where(held, np.nan, data - 0.5), cov, 0.0)
    distance = np.hypot(
        *(np.subtract.outer(c[held], c[~held]) for c in (data.x.values, data.y.values))
    )
    values = data.values
    forecasts = {
        "model": (mean.reshape(5, 10) + 0.5)[1:, held],
        "nearest": values[1:, ~held][:, distance.argmin(axis=1)],
        "persistence": values[:-1, held],
    }
    for name, forecast in forecasts.items():
        rmse = np.sqrt(np.mean((forecast - values[1:, held]) ** 2))
        assert table.loc[name, "rmse"] == pytest.approx(rmse, abs=0.02 if name == "model" else 1e-9)
    assert (checks.held_out_stations(data, 3, samples=5, **options)["count"] == 40).all()


def test_validation_refuses_bad_input():
    grid = ps.simulate(PARAMS, (5, 4, 5), 0)["w"]
    stations = at_stations(grid, 4)
    for call, message in [
        (lambda: checks.rolling_origin(grid, 4), "fewer origins"),
        (lambda: checks.rolling_origin(grid, [4]), "fewer origins"),
        (lambda: checks.rolling_origin(grid, [2.5]), "times that the data has"),
        (lambda: checks.held_out_stations(grid), "grid"),
        (lambda: checks.held_out_stations(stations, 5), "at most the 4"),
        (lambda: checks.held_out_stations(stations, ["s0"]), "lists of station labels"),
        (lambda: checks.held_out_stations(stations, [["s9"]]), "s9"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="has seen"):
        checks.rolling_origin(small_fit("whole"))
    with pytest.raises(ValueError, match="family"), pytest.warns(UserWarning, match="failed"):
        checks.rolling_origin(grid, 2, family="gamma")
