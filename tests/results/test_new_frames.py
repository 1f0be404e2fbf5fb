"""Covariates and times of predictions at other places, and from other frames than the fitted ones.

Two fits with known parameters and one seed must differ by exactly the covariates' effect.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import PARAMS

import pymc_spate as ps

pytestmark = pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning")
SEEDED = {"draws": 3, "random_seed": 1}
POINTS = {"x": [0.31, 0.52], "y": [0.25, 0.44]}
AXES = {"x": np.array([0.2, 0.35, 0.5]), "y": np.array([0.5, 0.3])}


def known(data, covariates=None):
    """Fit with nothing free, and a coefficient of 2 for the one covariate."""
    fixed = PARAMS | ({"beta": [2.0]} if covariates else {})
    options = {"intercept": False, "padding": 0, "draws": 3, "chains": 1, "progressbar": False}
    return ps.fit(data, covariates, fixed=fixed, random_seed=0, **options)


def assert_effect(with_it, without, covariate):
    xr.testing.assert_allclose(
        (with_it - without).reset_coords(drop=True),
        (0 * without + 2 * covariate).reset_coords(drop=True),
        atol=1e-8,
    )


@pytest.fixture(scope="module")
def grid():
    return ps.simulate(PARAMS, (7, 5, 6), random_seed=1)["w"]


@pytest.fixture(scope="module")
def gauges(grid):
    y, x = np.divmod([0, 5, 8, 15, 24, 29], 6)
    return grid.isel(x=("station", x), y=("station", y)).assign_coords(station=list("abcdef"))


def slope(place):
    return 1 + 3 * place["x"] - 2 * place["y"]


@pytest.mark.parametrize("where", [{"points": POINTS}, {"grid": AXES}])
def test_a_covariate_on_the_grid_is_interpolated(grid, where):
    fit = known(grid + 2 * slope(grid), {"slope": slope(grid)[::-1]})
    plain = known(grid).predict(1, **where, **SEEDED)
    assert_effect(fit.predict(1, **where, **SEEDED), plain, slope(plain))


def test_a_nowcast_map_takes_a_covariate_map(grid, gauges):
    data = (gauges + 2 * slope(gauges)).assign_coords(slope=slope(gauges))
    options = {"grid": AXES, **SEEDED}
    ours = known(data[:4], ["slope"]).predict(
        1, data=data[4:], covariates={"slope": slope(grid)}, **options
    )
    plain = known(gauges[:4]).predict(1, data=gauges[4:], **options)
    assert_effect(ours, plain, slope(plain))


@pytest.mark.parametrize("where", [{"points": POINTS}, {"grid": AXES}])
def test_a_position_as_a_covariate_is_known_everywhere(gauges, where):
    plain = known(gauges).predict(1, **where, **SEEDED)
    ours = known(gauges + 2 * gauges.y, ["y"]).predict(1, **where, **SEEDED)
    assert_effect(ours, plain, plain.y)


def test_a_covariate_is_not_replaced_by_the_coordinate_it_was_made_from(grid):
    fit = known(grid[:4] + 2 * (grid.y - 5), {"y": grid.y - 5})
    for options in ({"points": POINTS}, {}):
        plain = known(grid[:4]).predict(1, data=grid[4:], **options, **SEEDED)
        ours = fit.predict(1, data=grid[4:] + 2 * (grid.y - 5), **options, **SEEDED)
        assert_effect(ours, plain, plain.y - 5)


def test_a_nowcast_at_other_stations_reads_its_own_covariate_and_the_future_one(gauges):
    wind = np.cos(gauges.time + 9 * gauges.x).reset_coords(drop=True)
    data = (gauges + 2 * wind).assign_coords(wind=wind)
    old, new = (slice(4), [0, 1, 2, 4, 5]), (slice(4, 6), [0, 1, 3, 4, 5])
    future = {"wind": wind[6:, new[1]]}
    ours = known(data[old], ["wind"]).predict(1, data=data[new], covariates=future, **SEEDED)
    assert_effect(ours, known(gauges[old]).predict(1, data=gauges[new], **SEEDED), wind)


def test_frames_without_times_are_one_step_apart_or_refused(grid):
    data = grid.assign_coords(time=5 * grid.time)
    fit = known(data[:4])
    np.testing.assert_allclose(*(fit.predict(1, data=d, **SEEDED) for d in (data, data.values)))
    with pytest.raises(ValueError, match="labels to match the covariates"):
        known(data[:4], ["time"]).predict(1, data=data.values)


def test_a_single_monthly_frame_continues_by_months(grid):
    data = grid.assign_coords(time=pd.date_range("2020-08-01", periods=7, freq="MS"))
    times = known(data[:6]).predict(2, data=data[6:], draws=1)["time"]
    assert times.dt.strftime("%Y-%m-%d").values.tolist() == ["2021-03-01", "2021-04-01"]


def test_times_that_differ_by_rounding_are_the_same(grid):
    fit = known(grid[:5].assign_coords(time=[0, 0.3, 0.5, 0.7, 0.9]))
    times = np.arange(0, 1, 0.1)
    draws = [fit.predict(times=t, **SEEDED) for t in (times, times.round(1))]
    np.testing.assert_allclose(*draws, equal_nan=False)


def test_a_gap_without_its_covariate_is_reported(gauges):
    data = gauges.where(gauges > -0.5)
    with pytest.warns(UserWarning, match="prediction is NaN there"):
        draws = known(data, {"wind": np.cos(data)}).predict(**SEEDED)
    np.testing.assert_array_equal(draws[0].isnull(), data.isnull())


def test_a_fit_keeps_its_own_copy_of_the_data(grid):
    data = grid.copy().assign_coords(draw=0)
    fit = known(data)
    data[:] = np.nan
    np.testing.assert_array_equal(fit.predict(1, **SEEDED), known(grid).predict(1, **SEEDED))


def test_degrees_are_projected_under_a_longer_header():
    table = pd.DataFrame({"t": 0, "Lon (deg)": [0, 2, 1], "lat_dd": [59, 59, 61], "z": [1, 2, 4]})
    domain = known(ps.from_long(table, time="t", x="Lon (deg)", y="lat_dd", value="z")).domain
    assert domain.spacing[0] == pytest.approx(2 * 111.2 / 48, rel=1e-3)
