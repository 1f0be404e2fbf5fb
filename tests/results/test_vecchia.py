"""Fits under the Vecchia solver: their model, predictions, checks, plots and files."""

import dense
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import plane
import pytest
import samples
import xarray as xr
from plane import COLUMNS, MOVING, QUICK, STATIC, kriged

import pymc_spate as ps

pytestmark = pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning")
FEW = plane.simulated(plane.layout(6, 4))
MANY = plane.simulated(plane.layout(14, 10))
STATIONS = ps.from_long(MANY, **COLUMNS)
FAST = QUICK | {"method": "laplace", "draws": 50, "chains": 2}


@pytest.fixture(scope="module", params=["rows", "stations", "rain"])
def fit(request):
    rows = MANY.assign(value=MANY.value.clip(0) ** 2) if request.param == "rain" else MANY
    rows = rows.assign(value=rows.value.mask(rows.index % 11 == 3), height=rows.x % 7)
    read = ps.from_points if request.param == "rows" else ps.from_long
    family = "tobit" if request.param == "rain" else "normal"
    return ps.fit(read(rows, **COLUMNS, covariates="height"), ["height"], family=family, **FAST)


@pytest.mark.parametrize(
    ("data", "options", "static", "is_vecchia"),
    [
        (STATIONS, {}, ("field", "stations"), True),
        (STATIONS[:2], {}, ("field", "stations"), True),
        (STATIONS[:1], {}, (), True),
        (STATIONS[:4], {"static": True}, ("field", "stations"), True),
        (STATIONS[:, :4], {}, ("stations",), True),
        (STATIONS, {"static": False}, (), True),
        (
            ps.from_points(plane.layout(9, 9, scattered=True).assign(value=range(81)), **COLUMNS),
            {},
            ("field",),
            True,
        ),
        (STATIONS, {"fixed": MOVING | STATIC}, ("field", "stations"), True),
        (ps.from_points(MANY, **COLUMNS), {"fixed": MOVING}, (), True),
        (STATIONS, {"fixed": MOVING}, (), True),
        (STATIONS, {"n_modes": 9}, (), False),
        (STATIONS, {"priors": "spate"}, (), False),
        (STATIONS, {"padding": 0}, (), False),
        (STATIONS, {"init": "spate"}, (), False),
    ],
)
def test_which_model_a_call_gets(data, options, static, is_vecchia):
    spec = samples.specified(data, **options)
    assert (spec.field.static, spec.field.solver == "vecchia") == (static, is_vecchia)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (STATIONS, {"static": True, "n_modes": 9}, "static=True cannot go with n_modes"),
        (samples.weather(), {"neighbours": 9}, "a grid.*Drop neighbours"),
        (ps.from_points(MANY, **COLUMNS), {"padding": 0}, "from_points cannot go with padding=0"),
        (STATIONS, {"static": "yes"}, "static must be"),
        (STATIONS, {"nu": "smooth"}, "nu must be"),
        (STATIONS, {"neighbours": 0}, "neighbours must be"),
        (STATIONS, {"method": "vi"}, "method must be"),
        (STATIONS[:, :1], {}, "one position"),
        (ps.from_points(MANY[::14], **COLUMNS), {}, "one position"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        ps.fit(data, **options)


@pytest.mark.parametrize("read", [ps.from_points, ps.from_long])
@pytest.mark.parametrize("kind", ["observation", "latent"])
def test_predictions_are_the_dense_conditional_with_a_stations_own_effect(read, kind):
    known = FEW.iloc[2]
    wanted = pd.DataFrame(
        {"time": [9, 1.5, 2, 2], "x": [known.x, 30, 30, 130], "y": known.y}, [*"abcd"]
    )
    draws = kriged(read(FEW, **COLUMNS)).predict(rows=wanted, kind=kind, draws=3000, random_seed=0)
    assert draws.dims == ("draw", "row")
    xr.testing.assert_equal(
        draws.coords.to_dataset(), wanted.rename_axis("row").to_xarray().set_coords([*wanted])
    )
    both = pd.concat([FEW, wanted])
    mean, cov = dense.conditional(both.value, plane.covariance(plane.ALL, both, False), 0.05)
    fresh = 0.3**2 * np.equal.outer(*[wanted.x.to_numpy()] * 2) * (wanted.x != known.x).to_numpy()
    dense.assert_moments(
        draws.values, mean[-4:], cov[-4:, -4:] + (0.05 * np.eye(4) if kind != "latent" else -fresh)
    )


@pytest.mark.parametrize("nu", [1, 4])
def test_dense_maps_of_a_smooth_field_keep_its_spread(nu):
    fit = kriged(FEW, MOVING | {"rho0": 40, "mu_x": 1.3}, nu=nu)
    grid = dict.fromkeys("xy", np.linspace(40, 60, 14))
    maps = fit.predict(times=np.arange(40, 52), grid=grid, kind="latent", draws=100, random_seed=0)
    ratio = maps.std("draw", ddof=1) / fit.summary().loc["field_sd", "mean"]
    assert abs(ratio - 1).max() < 4.5 / np.sqrt(200)


def test_scores_refuse_other_rows_under_the_same_labels():
    draws = kriged(FEW).predict(rows=FEW[:6], draws=5)
    assert ps.checks.score(draws, ps.from_points(FEW, **COLUMNS))["rmse"] < 1
    with pytest.raises(ValueError, match="another 'time'"):
        ps.checks.score(draws, ps.from_points(FEW[6:].reset_index(), **COLUMNS))


def test_rows_serve_a_grid_too():
    fit = samples.kriged(samples.weather((4, 6, 6)))
    rows = pd.DataFrame(
        {"time": ["2021-03-29", "2021-03-26"], "lon": [-2.2, -1], "lat": [46, 45.1]}
    )
    paired = fit.predict(rows=rows, draws=3, kind="latent", random_seed=0)
    every = fit.predict(times=rows.time, points=rows, draws=3, kind="latent", random_seed=0)
    np.testing.assert_allclose(paired, every.values[:, [0, 1], [0, 1]])


def test_rows_are_read_as_the_fitted_ones_were(tmp_path):
    def spelled(rows):
        dates = (pd.Timestamp("2021-02-01") + pd.to_timedelta(rows.time, "D")).dt.strftime(
            "%d/%m/%Y"
        )
        return rows.drop(columns="time").assign(Day=dates, depth=rows.x)

    names = COLUMNS | {"time": "Day", "time_format": "%d/%m/%Y", "covariates": "depth"}
    fit = kriged(ps.from_points(spelled(FEW), **names), MOVING | {"beta": 1}, covariates="depth")
    fit.save(tmp_path / "fit.nc")
    spelled(FEW[6:9]).assign(depth=500).to_csv(tmp_path / "rows.csv")
    draws = ps.load(tmp_path / "fit.nc").predict(
        rows=tmp_path / "rows.csv", kind="latent", draws=50
    )
    assert samples.stamps(draws.Day) == ["2021-02-02"] * 3
    base = fit.predict(kind="latent", draws=50, random_seed=0)[:, 6:9].mean("draw")
    np.testing.assert_allclose(draws.mean("draw") - base.values, 500 - FEW.x[6:9], atol=0.5)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"steps": 1}, "Add points= or grid="),
        ({"rows": FEW, "steps": 1}, "rows says both"),
        ({"rows": FEW.drop(columns="time")}, "needs the data's time"),
        ({"rows": FEW.drop(columns="x")}, "needs the data's coordinate 'x'"),
        ({"rows": FEW}, "Add a column 'depth' to rows"),
        ({"rows": FEW.assign(depth=np.nan)}, "missing at some"),
        ({"rows": FEW.assign(depth=1, x=1000 * FEW.x)}, "far outside"),
        ({"data": STATIONS}, "must be rows"),
        ({"data": ps.from_points(FEW, **COLUMNS)}, "lacks the covariate 'depth'"),
    ],
)
def test_bad_requests(request_, message):
    data = ps.from_points(FEW.assign(depth=FEW.x), **COLUMNS, covariates="depth")
    with pytest.raises(ValueError, match=message):
        kriged(data, MOVING | {"beta": 1}, covariates="depth").predict(**request_)


def test_the_log_likelihood_is_the_dense_one_by_time():
    terms, cov = ps.checks.log_likelihood(kriged(FEW)), plane.covariance(plane.ALL, FEW)
    exact = [dense.logp(FEW.value.where(FEW.time <= time), cov) for time in range(4)]
    np.testing.assert_allclose(terms[0, 0].cumsum(), exact, atol=5e-3)
    assert kriged(FEW).approximation == {}


def test_too_few_neighbours_warn():
    with pytest.warns(ps.DomainWarning, match="neighbours=2"):
        assert kriged(MANY, neighbours=1).approximation["divergence"] > 0.05


@pytest.mark.versions
def test_the_result_says_what_is_approximate_and_survives_a_file(fit, tmp_path):
    assert fit.method == "laplace"
    figures = {*fit.approximation} - {"resampled", "mc_error"}
    assert figures == {"neighbours", "divergence", "pareto_k", "efficiency"}
    assert "approximate: the posterior is a Gaussian" in repr(fit)
    assert "24 neighbours" in fit.idata.posterior.attrs["approximate"]
    assert {"static_sd", "static_range", "station_sd", "field_sd"} <= {*fit.summary().index}
    fit.save(tmp_path / "fit.nc")
    loaded, points = ps.load(tmp_path / "fit.nc"), {"x": [50], "y": [50], "height": [1]}
    assert repr(loaded) == repr(fit)
    pairs = (fit, 1), (loaded, 2)
    xr.testing.assert_identical(
        *(f.predict(2, points=points, draws=60, random_seed=0, cores=n) for f, n in pairs)
    )
    longer = (each.extend(5, progressbar=False).idata.posterior["zeta"] for each in (fit, loaded))
    xr.testing.assert_identical(*longer)


def test_checks_and_plots(fit):
    residuals = ps.checks.residuals(fit, random_seed=0)
    assert residuals["residual"].count() == residuals["time_count"].sum() == fit.data.count()
    assert abs(float((residuals["residual"] ** 2).mean()) - 1) < 4 * np.sqrt(2 / 127)
    assert len(ps.plots.plot_residuals(residuals)) == 3
    replicates = ps.checks.posterior_predictive(fit, 10, random_seed=0)
    assert (replicates.isnull() == fit.data.isnull()).all()
    assert "above the data" in ps.plots.plot_predictive(replicates, fit.data)[1].get_title()
    assert ps.plots.plot_drift(fit).patches
    assert ps.plots.plot_covariance(fit, draws=4, random_seed=0).collections
    draws = fit.predict(rows=MANY.assign(height=MANY.x % 7), draws=20, random_seed=0)
    assert len(ps.plots.plot_field(draws[:, draws.time == 2]).collections[-1].get_offsets()) == 14
    data = ps.from_points(MANY, **COLUMNS)
    dots = ps.plots.plot_forecast(draws[:, draws.x == MANY.x[0]], data).lines[-1]
    np.testing.assert_array_equal(dots.get_ydata(), MANY.value[::14])
    with pytest.raises(ValueError, match="several times at one place"):
        ps.plots.plot_field(draws)
    plt.close("all")


def test_validation_treats_rows_at_stations_as_it_does_stations():
    options = {
        "fixed": MOVING | STATIC,
        "intercept": False,
        "draws": 2,
        "chains": 1,
        "random_seed": 0,
    }
    rows, first = ps.from_points(MANY, **COLUMNS), STATIONS.x[:5]
    ahead = [ps.checks.rolling_origin(data, 2, 2, **options) for data in (rows, STATIONS)]
    folds = [rows.row[rows.x.isin(first)].values], [first.station.values]
    held = [
        ps.checks.held_out_stations(*pair, **options)
        for pair in zip((rows, STATIONS), folds, strict=True)
    ]
    for ours, theirs in (ahead, held):
        is_rule = ours.index.get_level_values("forecast") != "model"
        pd.testing.assert_frame_equal(ours[is_rule], theirs[is_rule])
        pd.testing.assert_frame_equal(ours, theirs, atol=0.1)
    scattered = ps.from_points(plane.simulated(plane.layout(9, 5, scattered=True)), **COLUMNS)
    table = ps.checks.held_out_stations(scattered, 2, **options | {"fixed": MOVING})
    assert table["count"].to_dict() == {"model": 45, "nearest": 45}


def test_a_checkpoint_keeps_its_method(tmp_path):
    options = QUICK | {
        "fixed": {**MOVING, **STATIC},
        "chains": 1,
        "checkpoint": tmp_path / "run.nc",
    }
    data = ps.from_points(FEW, **COLUMNS)
    ps.fit(data, draws=3, method="laplace", **options)
    resumed = ps.fit(data, draws=6, method="laplace", **options)
    whole = ps.fit(data, draws=6, method="laplace", **options | {"checkpoint": None})
    np.testing.assert_array_equal(*(each.idata.posterior["intercept"] for each in (resumed, whole)))
    with pytest.raises(ValueError, match="another method"):
        ps.fit(data, draws=6, **options)


@pytest.mark.parametrize("case", ["line", "close", "two"])
def test_degenerate_networks_give_a_sound_fit(case):
    rows = plane.layout(2 if case == "two" else 10, 12)
    if case == "line":
        rows["y"] = 5.0
    if case == "close":  # pairs a metre apart, in kilometres
        rows.loc[1::2, ["x", "y"]] = rows[["x", "y"]].values[::2] + np.array([0.001, 0])
    rows = plane.simulated(rows)
    held = rows.index % 5 == 2
    fit = ps.fit(ps.from_points(rows[~held], **COLUMNS), **FAST)
    draws, truth = fit.predict(rows=rows[held], random_seed=0), rows.value[held].to_numpy()
    assert np.isfinite(fit.summary()[["mean", "sd"]]).all(axis=None)
    assert np.abs((draws.mean("draw") - truth) / draws.std("draw")).max() < 4
    assert draws.std("draw").mean() < 1.5 * rows.value.std()
