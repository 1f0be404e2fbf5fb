"""The default model with second-order dynamics, a drift that varies, or the user's winds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from flows import as_rain, carried
from numpy.testing import assert_allclose, assert_array_equal
from samples import gauges, weather

import pymc_spate as ps
from pymc_spate._data.observations import observe
from pymc_spate._data.winds import read_drift

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"),
]
FAST = {"method": "laplace", "draws": 100, "random_seed": 1, "progressbar": False, "nu": 1}
KNOWN = {"rho0": 3.0, "sigma2": 0.04, "zeta": 0.01, "rho1": 0.5, "gamma": 1, "tau2": 0.0025}


def error(draws, truth):
    return float(np.sqrt(((draws.mean("draw") - truth) ** 2).mean()))


def kriged(data, drift, covariates=None, fixed=KNOWN, **options):
    usual = {"intercept": False, "padding": 0.3, "draws": 4, "chains": 1, "progressbar": False}
    usual["random_seed"] = 0
    return ps.fit(data, covariates, fixed=fixed, drift=drift, **usual | options)


@pytest.fixture(scope="module")
def turning():
    data, flow = carried("rotation", (11, 40, 44))
    data = data.isel(y=slice(None, None, -1))
    return data, flow, ps.fit(data[:8], drift="varying", padding=0.25, **FAST)


def test_the_second_order_is_recovered_and_saved(tmp_path):
    truth = {"rho0": 0.05, "sigma2": 1, "zeta": 0.2, "rho1": 0.02, "mu_x": 0.1, "tau2": 0.02}
    truth["inertia"] = 1.5
    data = ps.simulate(truth, (20, 20, 20), 1)["w"].drop_isel(time=7)
    data[3, 4:9, 2:8] = np.nan
    fit = ps.fit(data, order=2, padding=0, **FAST)
    table = fit.summary().loc[[*truth]]
    assert (np.abs(table["mean"] - [*truth.values()]) < 4 * table["sd"]).all()
    assert table.loc["inertia", "sd"] < 0.3
    fit.save(tmp_path / "fit.nc")
    request = {"steps": 2, "draws": 3, "random_seed": 0}
    assert_array_equal(ps.load(tmp_path / "fit.nc").predict(**request), fit.predict(**request))


def test_a_fit_holds_its_flow_and_says_what_is_approximate(turning):
    data, flow, fit = turning
    drift = fit.drift
    assert_array_equal(drift["y"], data["y"])
    for name in ("mu_x", "mu_y"):
        assert drift[name].attrs["units"] == "km per 5 min"
        assert (drift[name] - flow[name]).std() < 0.2 * flow[name].std()
        assert (np.abs(drift[name] - flow[name]) < 3 * drift[f"{name}_sd"]).mean() > 0.9
    assert "interpolated along the velocity field" in repr(fit)
    xr.testing.assert_identical(fit.data, data[:8])


def test_it_forecasts_a_rotation_better_than_one_drift(turning):
    data, _, fit = turning
    plain = ps.fit(data[:8], padding=0.25, static=False, **FAST)
    varying, other = (one.predict(steps=3, draws=30, random_seed=0) for one in (fit, plain))
    assert error(varying, data[8:]) < 0.8 * error(other, data[8:])
    covered = np.abs(varying.mean("draw") - data) < 1.645 * varying.std("draw")
    assert 0.8 < float(covered.mean()) < 0.97


def test_the_past_is_put_back_on_the_map_and_points_agree_with_cells(turning):
    data, _, fit = turning
    request = {"kind": "latent", "draws": 4, "random_seed": 0}
    whole = fit.predict(times=data["time"].values, **request)
    assert error(whole[:, :8, 6:-6, 6:-6], data) < 0.1 * float(data.std())
    at = {"x": data["x"].values[[3, 20, 9]], "y": data["y"].values[[5, 7, 30]]}
    cells = whole.sel(
        {name: xr.DataArray(positions, dims="point") for name, positions in at.items()}
    )
    assert_allclose(fit.predict(times=data["time"].values, points=at, **request), cells, atol=1e-9)
    rows = pd.DataFrame(at | {"time": data["time"].values[[10, 2, 8]]})
    same = fit.predict(times=np.sort(rows["time"].values), points=at, **request)
    assert_allclose(
        fit.predict(rows=rows, **request), same.values[:, [2, 0, 1], [0, 1, 2]], atol=1e-9
    )


@pytest.mark.filterwarnings("error::pymc_spate.DomainWarning")
def test_a_forecast_is_widened_for_the_fastest_part_of_a_rotation(turning):
    (run,) = turning[2]._runs
    wide = run.model.solver.for_forecast(np.vstack(list(run.draws)), np.array([40.0])).domain
    assert np.greater(wide.shape, turning[2].domain.shape).all()
    assert np.isfinite(turning[2].predict(steps=20, draws=1)).all()


def test_new_frames_follow_the_same_flow(turning):
    data, _, fit = turning
    ahead = fit.predict(steps=1, data=data[7:10], draws=20, random_seed=0)
    assert error(ahead, data[10]) < 0.7 * error(data[9].expand_dims("draw"), data[10])


@pytest.mark.versions
def test_the_flow_is_saved_and_resumed(tmp_path):
    data, path = as_rain(carried("shear", (6, 16, 18))[0]), tmp_path / "run.nc"
    options = {"family": "tobit", "order": 2, "drift": "varying", "padding": 0.3, "tune": 2}
    options |= {"chains": 1, "random_seed": 0, "progressbar": False, "checkpoint": path, "nu": 1}
    fit = ps.fit(data, draws=3, **options)
    loaded, request = ps.load(path), {"steps": 2, "draws": 2, "random_seed": 0}
    xr.testing.assert_identical(loaded.drift, fit.drift)
    xr.testing.assert_identical(loaded.predict(**request), fit.predict(**request))
    longer = fit.extend(2, progressbar=False).idata.posterior["rho0"]
    assert_array_equal(ps.fit(data, draws=5, **options).idata.posterior["rho0"], longer)
    with pytest.raises(ValueError, match="was made with other"):
        ps.fit(data, draws=5, **options | {"drift": "constant"})


def test_uniform_winds_are_a_constant_drift():
    data, flow = carried("uniform", (5, 12, 14))
    request = {"times": data["time"].values + np.timedelta64(5, "m"), "draws": 3}
    request |= {"kind": "latent", "random_seed": 0}
    given = kriged(data, flow).predict(**request)
    constant = kriged(data, "constant", fixed=KNOWN | {"mu_x": 2.6, "mu_y": -1.2}, static=False)
    assert_allclose(given, constant.predict(**request), atol=1e-3)


def test_a_long_record_is_cut_into_runs_and_covariates_stay_put():
    data, flow = carried("shear", (30, 24, 28))
    hills = np.sin(data["x"] / 4) * np.cos(data["y"] / 5)
    is_sea = (data["x"] < 24) | (data["y"] < 18)
    data, coded = data.where(is_sea), hills.where(is_sea, -9999.0)
    fit = kriged(data + 2 * hills, flow, {"hills": coded}, **FAST | {"draws": 50})
    assert 5 <= fit.approximation["run_length"] < 15
    beta = fit.summary().loc["beta[hills]"]
    assert abs(beta["mean"] - 2) < 4 * beta["sd"] < 0.2
    past = fit.predict(kind="latent", draws=4, random_seed=0)[..., 6:-6]
    assert error(past, data + 2 * hills) < 0.1 * float(data.std())


def test_checks_run_or_say_why_not(turning):
    fit = turning[2]
    assert 0.8 < float(ps.checks.residuals(fit, 0)["residual"].std()) < 1.2
    assert ps.checks.posterior_predictive(fit, 2, 0).notnull().all()
    with pytest.raises(ValueError, match="interpolated"):
        ps.checks.log_likelihood(fit)
    ax = ps.plots.plot_flow(fit)
    arrows = ax.collections[-1]
    assert np.corrcoef(arrows.U, -arrows.Y)[0, 1] > 0.95 < np.corrcoef(arrows.V, arrows.X)[0, 1]


def test_winds_are_converted_interpolated_and_matched_by_label():
    data, flow = carried("rotation", (3, 12, 14))
    wanted = np.array([flow["mu_y"], flow["mu_x"]]) / 2
    coarse = flow.isel(x=[0, 6, 13], y=[11, 4, 0]).transpose("x", "y") * 1000 / 300
    coarse = coarse.assign_coords(x=("x", coarse["x"].values * 1000, {"units": "m"}))
    u, v = (component.assign_attrs(units="m s-1") for component in coarse.values())
    named = {"a": v.assign_attrs(standard_name="northward_wind")}
    named["b"] = u.assign_attrs(standard_name="eastward_wind").expand_dims(time=data["time"][:1])
    for winds in (flow, (u, v), xr.Dataset({"U": u, "V": v}), xr.Dataset(named)):
        assert_allclose(read_drift(winds, observe(data))[1].velocity, wanted, atol=1e-9)
    flipped = data.isel(y=slice(None, None, -1))
    with pytest.warns(ps.DataWarning, match="taken as km per 5 min"):
        current = read_drift((flow["mu_x"].values[::-1], 1.0), observe(flipped))[1]
    assert_allclose(current.velocity, [0 * wanted[0] + 0.5, wanted[1]])


def test_global_winds_reach_across_the_meridian():
    data, lon = weather(), np.arange(0, 360, 4.0)
    u = xr.DataArray(10 + np.sin(np.radians(lon)), {"lon": lon}, attrs={"units": "km/day"})
    current = read_drift((u, 0 * u), observed := observe(data))[1]
    wanted = 10 + np.sin(np.radians(data["lon"].values))
    assert_allclose(current.velocity[1, 0] * observed.spacing[1], wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda flow: {"drift": "smooth"}, "drift must be 'constant', 'varying'"),
        (lambda flow: {"drift": flow["mu_x"]}, r"a pair \(u, v\)"),
        (lambda flow: {"drift": flow.isel(x=slice(4))}, "over the whole map"),
        (lambda flow: {"drift": flow.where(flow["x"] < 3)}, "missing in"),
        (lambda flow: {"drift": flow.expand_dims(level=[1, 2])}, "average along a time or a level"),
        (lambda flow: {"drift": [x.assign_attrs(units="K") for x in flow.values()]}, "converted"),
        (lambda flow: {"drift": [x.assign_attrs(units="km/s") for x in flow.values()]}, "crosses"),
        (lambda flow: {"drift": "varying", "static": True}, "static field cannot go"),
        (lambda flow: {"drift": "varying", "init": "spate"}, "init='spate' cannot go"),
        (lambda flow: {"order": 3}, "order must be 1 or 2"),
        (lambda flow: {"order": 2, "init": "spate"}, "Drop init"),
    ],
)
def test_bad_arguments(change, message):
    data, flow = carried("shear", (3, 12, 14))
    with pytest.raises(ValueError, match=message):
        ps.fit(data, **change(flow))


@pytest.mark.parametrize("options", [{"order": 2}, {"drift": "varying"}])
def test_stations_are_refused(options):
    with pytest.raises(ValueError, match="needs a grid"):
        ps.fit(gauges(weather()), **options)
