"""Expected values and their totals, against dense Gaussians and the mean of observations."""

import tracemalloc

import dense
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import plane
import pytest
import samples
import xarray as xr
from dense import PARAMS
from numpy.testing import assert_allclose

import pymc_spate as ps
from pymc_spate._core import memory
from pymc_spate._results.prediction import Predictor

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_spate.DomainWarning", "ignore::pymc_spate.ConvergenceWarning"
)
HAULS = plane.simulated(plane.layout(6, 3))
CELLS = pd.DataFrame({"x": [20.0, 40, 70], "y": [30.0, 35, 80], "km2": [1.0, 4, 2]}, [*"abc"])
SEEDED = {"draws": 4, "random_seed": 3}


@pytest.fixture(scope="module")
def survey():
    data = ps.from_points(HAULS.assign(depth=HAULS.x % 7), **plane.COLUMNS, covariates="depth")
    fixed = plane.MOVING | plane.STATIC | {"beta": [0.5]}
    return plane.kriged(data.assign_attrs(units="kg km-2"), fixed, covariates=["depth"])


@pytest.fixture(scope="module")
def sea():
    """Degrees with north first, and a corner of land."""
    data = samples.weather((4, 6, 7))
    data[:, :2, :3] = np.nan
    return samples.kriged(data)


def test_a_survey_grid_is_summed_at_each_time_as_the_dense_gaussian():
    total = plane.kriged(HAULS).total(rows=CELLS, area="km2", draws=1500, random_seed=0)
    wanted = pd.DataFrame({"time": range(3)}).merge(CELLS, "cross")
    both = pd.concat([HAULS, wanted], ignore_index=True)
    mean, cov = dense.conditional(both.value, plane.covariance(plane.ALL, both, False), 0.05)
    of_stations = plane.STATIC["station_sd"] ** 2 * np.kron(np.ones((3, 3)), np.eye(3))
    sums = np.kron(np.eye(3), CELLS.km2)
    assert total.dims == ("draw", "time") and total.time.values.tolist() == [0, 1, 2]
    dense.assert_moments(
        total.values, sums @ mean[-9:], sums @ (cov[-9:, -9:] - of_stations) @ sums.T
    )


def test_a_grids_own_cells_are_summed_and_forecast_as_the_dense_gaussian():
    data = ps.simulate(PARAMS, (3, 4, 5), random_seed=1)["w"]
    data[:, 0, :2] = data[1, 2, 2] = np.nan
    fit = samples.kriged(data, fixed=PARAMS, padding=0)
    values = np.concatenate([data, np.full((1, 4, 5), np.nan)])
    cov = dense.covariance(PARAMS, values.shape, noise=False)
    mean, cov = dense.conditional(values, cov, PARAMS["tau2"])
    sums = np.kron(np.eye(4), 0.04 * (np.arange(20) >= 2))
    total = fit.total(times=range(4), draws=600, random_seed=0)
    dense.assert_moments(total.values, sums @ mean, sums @ cov @ sums.T)
    assert fit.total(steps=2, **SEEDED).time.values.tolist() == [3, 4]


def test_under_tobit_the_mean_is_that_of_observations_at_new_and_known_stations():
    fixed = plane.MOVING | plane.STATIC | {"lam": 2.0, "tau2": 0.5, "station_sd": 1.0}
    fit = plane.kriged(HAULS.assign(value=HAULS.value.clip(0) ** 2), fixed, family="tobit")
    rows = pd.concat([CELLS[:2].assign(time=1), HAULS[:2].assign(km2=3.0)], ignore_index=True)
    seen, mean = (
        fit.predict(rows=rows, kind=kind, draws=2500, random_seed=0)
        for kind in ("observation", "mean")
    )
    errors = seen - mean
    assert (np.abs(errors.mean("draw")) < 4 * errors.std("draw") / np.sqrt(2500)).all()
    assert (mean > 0).all() and (mean.std("draw") < 0.8 * seen.std("draw")).all()
    total = fit.total(rows, "km2", draws=2, random_seed=1)
    mean = fit.predict(rows=rows, kind="mean", draws=2, random_seed=1)
    summed = (mean * rows.km2.values).groupby("time").sum()
    assert_allclose(total, summed)
    assert_allclose(total.area, [6, 5])


@pytest.mark.parametrize(
    ("family", "of_family"),
    [
        ("poisson", {}),
        ("hurdle_gamma", {"shape": 2.0, "presence_level": 0.3, "presence_slope": 1.5}),
    ],
)
def test_a_non_gaussian_total_is_the_mean_of_observations_with_an_offset(family, of_family):
    table = HAULS.assign(value=np.exp(HAULS.value).round(), effort=HAULS.x % 1)
    data = ps.from_points(table, **plane.COLUMNS, covariates="effort")
    fixed = (
        plane.MOVING | plane.STATIC | of_family | {"tau2": 0.3, "station_sd": 0.7, "sigma2": 0.1}
    )
    fit = plane.kriged(data, fixed, family=family, offset="effort", intercept=True, tune=50)
    cells, options = pd.DataFrame({"x": np.arange(60.0), "y": 30, "effort": 1.0}), {"draws": 900}
    total = fit.total(cells, 2, times=[1], random_seed=0, **options)
    seen = 2 * fit.predict(points=cells, times=[1], random_seed=0, **options).sum("point")
    errors = seen - total
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(900) < 0.15 * total.mean()


def test_every_way_to_give_rows_and_areas_agrees(survey, tmp_path):
    cells = CELLS.assign(depth=[1.0, 2, 3])
    cells.assign(name="shelf").to_csv(tmp_path / "cells.csv", index=False)
    total = survey.total(cells, "km2", **SEEDED)
    mean = survey.predict(points=cells, kind="mean", **SEEDED)
    assert_allclose(total, mean.values @ cells.km2.values)
    for rows, area in (
        (cells, [1, 4, 2]),
        (cells, cells.km2[::-1]),
        (tmp_path / "cells.csv", "km2"),
        (cells.to_dict("list"), "km2"),
        (cells.to_xarray(), "km2"),
        (pd.DataFrame({"time": [2, 0, 1]}).merge(cells, "cross"), "km2"),
    ):
        assert_allclose(survey.total(rows, area, cores=2, **SEEDED), total)
    assert_allclose(survey.total(cells, 2.5, **SEEDED), 2.5 * survey.total(cells, **SEEDED))
    assert survey.total(cells, times=[7, 0.5], **SEEDED).time.values.tolist() == [7, 0.5]
    in_km2 = xr.DataArray(cells.km2.values, attrs={"units": "km2"})
    assert survey.total(cells, in_km2, **SEEDED).attrs == {"units": "kg"}
    assert total.attrs == {"units": "kg"}
    assert survey.total(cells, "depth", **SEEDED).attrs == {"units": "kg/km² · unit of depth"}


def test_cells_in_degrees_have_their_true_size_and_maps_are_matched_by_label(sea):
    mean, water = sea.predict(kind="mean", **SEEDED), sea.data.notnull().any("time")
    sizes = (6371.0088 * np.radians(0.5)) ** 2 * np.cos(np.radians(mean.lat)) * water
    basin = water & (mean.lon > -2) & (mean.lat > 45)
    for area, weights in (
        (None, sizes),
        (3, 3 * water),
        (basin.T[::-1], sizes * basin),
        (sizes.where(water), sizes),
        (sizes.values, sizes),
    ):
        total = sea.total(area=area, **SEEDED)
        assert_allclose(total, (mean * weights).sum(["lat", "lon"]))
        assert_allclose(total.area, float(weights.sum()))
    assert sea.total(**SEEDED).attrs == {"units": "mm · km²"}
    with pytest.warns(ps.DataWarning, match="covers 6 cells where the data has no value"):
        sea.total(area=xr.ones_like(sizes), **SEEDED)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"depth": [1, np.nan, 2]}, {}, "'depth' is missing in row b of `rows`"),
        ({"x": [1, 2, np.nan]}, {}, "'x' is missing in row c"),
        ({"km2": [1, np.nan, 2]}, {}, "area is nan in row b"),
        ({"km2": [1, 1, -2]}, {}, "area is -2 in row c"),
        ({"km2": 0}, {}, "zero everywhere"),
        ({}, {"area": "size"}, "area='size' is not a column"),
        ({}, {"area": [1, 2]}, "each of the 3 rows"),
        ({"time": 1}, {"steps": 2}, "rows has its own time"),
        ({}, {"rows": None}, "Pass rows="),
        ({}, {"draws": 0}, "draws must be"),
    ],
)
def test_faults_in_rows_are_named(survey, change, options, message):
    with pytest.raises(ValueError, match=message):
        survey.total(**{"rows": CELLS.assign(depth=1.0).assign(**change), "area": "km2"} | options)


def test_a_grid_that_repeats_its_places_with_no_time_is_doubted(survey):
    twice = pd.concat([CELLS.assign(depth=1.0)] * 2, ignore_index=True)
    with pytest.warns(ps.DataWarning, match="position of rows 3, 4, 5.*name that column 'time'"):
        survey.total(twice, **SEEDED)


def test_faults_in_a_grids_cells_are_named(sea):
    ones = xr.ones_like(sea.data[0].drop_vars("time"))
    for area, message in (
        (ones.where(ones.lat > 44.6), "area is nan in the cell at lat 44.5, lon -3"),
        (ones[1:], "area lacks 1 of the labels"),
        ("size", "not among the data's coordinates"),
    ):
        with pytest.raises(ValueError, match=message):
            sea.total(area=area)
    depth = (ones * ones.lon).where(sea.data[0].notnull())
    fit = samples.kriged(sea.data, {"depth": depth})
    assert np.isfinite(fit.total(**SEEDED)).all()
    with pytest.warns(ps.DataWarning), pytest.raises(ValueError, match="lon -3, where a covariate"):
        fit.total(area=ones)


def test_only_the_sums_are_held(monkeypatch):
    monkeypatch.setattr(memory, "keep_freed_pages", lambda: None)  # which takes 32 MB
    fit = samples.kriged(samples.weather((4, 40, 40)), padding=0)
    fit.total(**SEEDED)
    tracemalloc.start()
    fit.total(draws=300, cores=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * fit.data.nbytes / 5


def test_few_draws_under_vecchia_share_their_parameters(monkeypatch):
    fit = plane.kriged(HAULS, intercept=True, draws=200, method="laplace")
    compute, used = Predictor.compute, []
    monkeypatch.setattr(
        Predictor, "compute", lambda self, cores: (used.append(self.draws), compute(self, 1))[1]
    )
    fit.total(CELLS, draws=200)
    assert len(np.unique(used[0])) >= 50


@pytest.mark.parametrize("count", [1, 5, 40])
def test_the_plot_shows_the_quantiles_in_order_of_time(count):
    values = np.arange(101.0)[:, None] * np.arange(count, 0, -1)
    total = xr.DataArray(values, {"year": np.arange(count)[::-1]}, ("draw", "year"), "total_cod")
    ax = ps.plots.plot_total(total.assign_attrs(units="kg").T)
    assert_allclose(ax.lines[0].get_xydata(), [(i, 50 * (i + 1)) for i in range(count)])
    heights = np.vstack([path.vertices for path in ax.collections[0].get_paths()])[:, 1]
    assert_allclose([heights.min(), heights.max()], [5, 95 * count])
    assert ax.get_ylabel() == "total_cod [kg]" and ax.get_ylim()[0] == 0
    plt.close(ax.figure)
    with pytest.raises(TypeError, match=r"fit\.total"):
        ps.plots.plot_total(total[0])


def test_a_sum_over_many_times_keeps_to_the_data_with_the_static_terms_in_the_blocks(monkeypatch):
    monkeypatch.setattr("pymc_spate._solvers.vecchia.keeps_apart", lambda *_: False)
    p = plane.MOVING | {"rho0": 4, "rho1": 1, "mu_x": 25, "static_sd": 1.5, "static_range": 40}
    hauls = plane.simulated(plane.layout(25, 6, scattered=True), p)
    cells = pd.DataFrame(np.mgrid[5:100:10, 5:100:10].reshape(2, -1).T, columns=["x", "y"])
    total = plane.kriged(hauls, p).total(rows=cells, draws=1000, random_seed=0)
    both = pd.concat([hauls, pd.DataFrame({"time": range(6)}).merge(cells, "cross")])
    mean, cov = dense.conditional(both.value, plane.covariance(p, both, False), p["tau2"])
    sums = np.kron(np.eye(6), np.ones(100))
    dense.assert_moments(total.values, sums @ mean[150:], sums @ cov[150:, 150:] @ sums.T)
