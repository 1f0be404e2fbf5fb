"""Predictions on grids and at stations, against the dense conditional."""

import dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import PARAMS

import pymc_spate as ps

pytestmark = pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning")
QUIET = {"progressbar": False, "random_seed": 1}
KRIGING = {"fixed": PARAMS, "intercept": False, "padding": 0, "draws": 5, "chains": 1, **QUIET}
DRAWS = 1500


@pytest.fixture(scope="module")
def holey():
    rng = np.random.default_rng(1)
    data = ps.simulate(PARAMS, (5, 4, 5), random_seed=rng)["w"]
    data.values[rng.random(data.shape) < 0.2] = np.nan
    data[:, 1:3, 2:4] = data[2] = np.nan
    return data


def exact(data, ahead=0, **options):
    values = np.concatenate([data, np.full((ahead, *data.shape[1:]), np.nan)])
    cov = dense.covariance(PARAMS, values.shape, noise=False, **options)
    return dense.conditional(values, cov, PARAMS["tau2"])


@pytest.mark.parametrize("kind", ["latent", "observation"])
def test_gaps_a_hole_a_missing_frame_and_a_forecast(holey, kind):
    draws = ps.fit(holey, **KRIGING).predict(times=range(7), kind=kind, draws=DRAWS, random_seed=2)
    mean, cov = exact(holey, 2)
    noise = (kind == "observation") * PARAMS["tau2"] * np.eye(len(cov))
    assert draws.dims == ("draw", "time", "y", "x")
    dense.assert_moments(draws.values, mean, cov + noise)


def test_covariates_padding_and_a_flipped_axis(holey):
    rng = np.random.default_rng(2)
    coords = {"time": np.arange(7), "y": holey.y, "x": holey.x}
    wind = xr.DataArray(rng.normal(size=(7, 4, 5)), coords)
    options = KRIGING | {"intercept": True, "padding": 0.4}
    options["fixed"] = PARAMS | {"intercept": 3.0, "beta": {"wind": 0.7}}
    data = (holey + 3 + 0.7 * wind)[:, ::-1]
    fit = ps.fit(data, {"wind": wind[[3, 0, 4, 1, 2]].T}, **options)
    with pytest.raises(ValueError, match=r"covariates\['wind'\] lacks"):
        fit.predict(steps=2)
    draws = fit.predict(2, covariates={"wind": wind[5:]}, kind="latent", draws=DRAWS, random_seed=3)
    padded = np.full((5, *fit.domain.shape), np.nan)
    padded[:, :4, :5] = holey
    mean, cov = exact(padded, 2, spacing=(0.2, 0.2))
    cells = np.arange(len(mean)).reshape(7, *fit.domain.shape)[5:, :4, :5].ravel()
    np.testing.assert_array_equal(draws["y"], data["y"])
    mean = mean[cells] + 3 + 0.7 * wind[5:].values.ravel()
    dense.assert_moments(draws.sortby("y").values, mean, cov[np.ix_(cells, cells)])


def test_points_between_cells_and_times_between_frames():
    data = ps.simulate(PARAMS, (3, 3, 5), random_seed=3, dt=[1, 1])["w"]
    fit, points = ps.fit(data, **KRIGING), pd.DataFrame({"x": [0.13, 0.71], "y": [0.33, 0.05]})
    draws = fit.predict(times=[0.5, 2], points=points, kind="latent", draws=DRAWS, random_seed=4)
    x, y = (np.r_[c.values.ravel(), points[c.name]] for c in xr.broadcast(data.y, data.x)[::-1])
    cov = dense.covariance(PARAMS, (4, 3, 5), dt=[0.5, 0.5, 1], points=(x, y), noise=False)
    values = np.full((4, 17), np.nan)
    values[[0, 2, 3], :15] = data.values.reshape(3, 15)
    mean, cov = dense.conditional(values, cov, PARAMS["tau2"])
    wanted = [17 + 15, 17 + 16, 51 + 15, 51 + 16]
    assert draws.dims == ("draw", "time", "point")
    dense.assert_moments(draws.values, mean[wanted], cov[np.ix_(wanted, wanted)])


def test_a_point_does_not_depend_on_the_others_and_never_wraps(holey):
    fit, options = ps.fit(holey, **KRIGING), {"kind": "latent", "draws": 3, "random_seed": 5}
    alone = fit.predict(points={"x": [0.3], "y": [0.2]}, **options)
    both = fit.predict(points={"x": [0.3, 0.8], "y": [0.2, 0.0]}, **options)
    np.testing.assert_allclose(alone[..., 0], both[..., 0], rtol=1e-12)
    with pytest.raises(ValueError, match="outside"):
        fit.predict(points={"x": [300.0], "y": [200.0]})


def test_an_absent_time_is_an_all_nan_one(holey):
    fit = ps.fit(holey.drop_isel(time=2), **KRIGING)
    draws = fit.predict(times=range(6), kind="latent", draws=DRAWS, random_seed=6)
    dense.assert_moments(draws.values, *exact(holey, 1))


def test_a_nowcast_conditions_on_new_frames_without_a_refit(holey):
    new = ps.simulate(PARAMS, (2, 4, 5), random_seed=7)["w"].assign_coords(time=[40, 41])
    new[1, 0] = np.nan
    draws = ps.fit(holey, **KRIGING).predict(1, data=new, kind="latent", draws=DRAWS, random_seed=8)
    mean, cov = exact(new, 1)
    assert draws["time"].values.tolist() == [42]
    dense.assert_moments(draws.values, mean[40:], cov[40:, 40:])


def test_predictions_carry_the_parameters_uncertainty(holey):
    options = KRIGING | {"intercept": True, "priors": "spate", "draws": 1000, "chains": 4}
    draws = ps.fit(holey, **options).predict(1, kind="latent", draws=4000, random_seed=9)
    values = np.concatenate([holey, np.full((1, 4, 5), np.nan)])
    flat_prior = dense.covariance(PARAMS, values.shape, noise=False) + 1e4
    mean, cov = dense.conditional(values, flat_prior, PARAMS["tau2"])
    dense.assert_moments(draws.values, mean[100:], cov[100:, 100:], effective=3000)


def test_zeros_are_censored_in_a_tobit_prediction():
    layer = np.array([[[0.5, -1, 0.2]], [[-1, np.nan, -1]]])
    options = KRIGING | {"family": "tobit", "fixed": PARAMS | {"lam": 2}}
    fit = ps.fit(layer.clip(min=0) ** 2, **options)
    draws = fit.predict(times=[0, 1, 2], kind="latent", draws=DRAWS, random_seed=10)
    # Rejection sampling from the field and the noisy layer, given the wet cells.
    field = dense.covariance(PARAMS, (3, 1, 3), noise=False)
    joint = np.block([[field + PARAMS["tau2"] * np.eye(9), field], [field, field]])
    wet = np.r_[np.where(layer > 0, layer, np.nan).ravel(), [np.nan] * 12]
    pool = np.random.default_rng(0).multivariate_normal(*dense.conditional(wet, joint, 0), 10**6)
    pool = pool[(pool[:, [1, 3, 5]] < 0).all(axis=1), 9:]
    dense.assert_moments(draws.values, pool.mean(axis=0), np.cov(pool.T), effective=DRAWS / 1.5)


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (pd.date_range("2020-10-01", periods=5, freq="MS"), ["2021-03-01", "2021-04-01"]),
        (pd.date_range("2019-09-30", periods=5, freq="ME"), ["2020-02-29", "2020-03-31"]),
        (
            pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-07", "2020-01-08"]),
            ["2020-01-09", "2020-01-10"],
        ),
        (
            xr.date_range("2001-02-25", periods=5, calendar="360_day", use_cftime=True),
            ["2001-02-30", "2001-03-01"],
        ),
    ],
)
def test_dates_continue(holey, times, following):
    fit = ps.fit(holey.assign_coords(time=np.array(times)), **KRIGING)
    assert fit.predict(2, draws=1)["time"].dt.strftime("%Y-%m-%d").values.tolist() == following


def test_longitude_may_cross_the_date_line(holey):
    options = KRIGING | {"fixed": PARAMS | {"rho0": 200, "rho1": 70, "mu_x": 130, "mu_y": -80}}
    data = holey.rename(x="Longitude", y="lat").assign_coords(lat=[0.0, 2, 4, 6])
    results = [
        ps.fit(data.assign_coords(Longitude=lon), **options).predict(1, draws=2, random_seed=11)
        for lon in ([6.0, 8, 10, 12, 14], [176.0, 178, 180, -178, -176])
    ]
    np.testing.assert_allclose(*results, atol=1e-6)
    assert results[1]["Longitude"].values.tolist() == [176, 178, 180, -178, -176]


def stations(seed, n_times, count, params=PARAMS):
    """Return noisy values at random places, of which two coincide, with gaps."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, count))
    x[1], y[1] = x[0], y[0]
    cov = dense.covariance(params, (n_times, 21, 21), (0.08, 0.08), n_modes=45, points=(x, y))
    values = (np.linalg.cholesky(cov) @ rng.standard_normal(len(cov))).reshape(n_times, count)
    values[rng.random(values.shape) < 0.15] = np.nan
    coords = {"time": np.arange(n_times), "x": ("station", x), "y": ("station", y)}
    return xr.DataArray(values, coords, ("time", "station"))


def test_stations_match_the_dense_conditional_at_new_points_and_ahead():
    data = stations(12, 4, 7)
    fit = ps.fit(data, **KRIGING | {"padding": 0.5, "n_modes": 13})
    points = pd.DataFrame({"y": [0.5, float(data.y[0])], "x": [0.4, float(data.x[0])]})
    assert fit.predict(points=points, draws=2).sizes == {"draw": 2, "time": 4, "point": 2}
    draws = fit.predict(times=range(6), points=points, kind="latent", draws=DRAWS, random_seed=13)
    where, domain = (np.r_[data.x, points.x], np.r_[data.y, points.y]), fit.domain
    cov = dense.covariance(
        PARAMS, (6, *domain.shape), domain.spacing, n_modes=13, points=where, noise=False
    )
    values = np.full((6, 9), np.nan)
    values[:4, :7] = data
    mean, cov = dense.conditional(values, cov, PARAMS["tau2"])
    wanted = np.arange(54).reshape(6, 9)[:, 7:].ravel()
    dense.assert_moments(draws.values, mean[wanted], cov[np.ix_(wanted, wanted)])
    maps = fit.predict(1, grid=True, draws=2)
    assert maps.dims == ("draw", "time", "y", "x")
    assert maps.x.min() < data.x.min() < data.x.max() < maps.x.max()


@pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning")
@pytest.mark.parametrize("family", ["normal", "tobit"])
@pytest.mark.slow
def test_a_station_fit_finds_the_drift_and_a_coefficient(family):
    data = stations(14, 60, 30)
    height = xr.DataArray(np.random.default_rng(15).normal(size=30), dims="station")
    data = data.assign_coords(height=height) + 0.5 * height
    if family == "tobit":
        data = data.clip(min=0) ** 1.5
    options = {"padding": 0.5, "n_modes": 45, "draws": 120, "tune": 60, "chains": 1, **QUIET}
    fit = ps.fit(data, ["height"], family=family, **options)
    assert f"n_modes: {fit.n_modes}" in repr(fit)
    table = fit.summary()
    for name, truth in {"mu_x": 0.13, "mu_y": -0.08, "beta[height]": 0.5}.items():
        assert abs(table.loc[name, "mean"] - truth) < 4 * table.loc[name, "sd"] < 0.15


def test_a_basis_too_coarse_warns_and_one_too_large_is_refused(monkeypatch):
    data = stations(16, 4, 7)
    with pytest.warns(ps.DomainWarning, match="too coarse"):
        ps.fit(data, **KRIGING | {"n_modes": 5, "fixed": PARAMS | {"rho0": 0.02}})
    monkeypatch.setattr("pymc_spate._core.memory.available_bytes", lambda: 1e7)
    with pytest.raises(MemoryError, match=r"n_modes=\d+ would fit"):
        ps.fit(data, n_modes=1000, **QUIET)


def test_a_coordinate_that_changes_with_time_does_not_label_a_forecast():
    data = ps.simulate(PARAMS, (4, 3, 3), 0)["w"]
    data.coords["quality"] = data.dims, np.arange(data.size).reshape(data.shape)
    data.coords["height"] = ("y", "x"), np.ones((3, 3))
    forecast = ps.fit(data, **KRIGING).predict(steps=1, draws=2)
    assert "height" in forecast.coords
    assert "quality" not in forecast.coords
