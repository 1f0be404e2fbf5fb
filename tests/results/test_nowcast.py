"""Nowcasts in one call, and what is taken from them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from flows import as_rain, carried
from numpy.testing import assert_allclose, assert_array_equal

import pymc_spate as ps
from pymc_spate import _nowcast

FEW = {"steps": 2, "draws": 3, "random_seed": 1}


def crps(draws, truth):
    return float(ps.checks.score(draws, truth)["crps"])


@pytest.fixture(scope="module")
def storm():
    field, flow = carried("shear", (14, 40, 48), seed=2, inertia=2.0)
    rain = as_rain(field).isel(y=slice(None, None, -1))
    return rain, flow, ps.nowcast(rain[:8], steps=6, random_seed=1)


@pytest.fixture(scope="module")
def small(storm):
    frames = storm[0][3:8, 8:32, 10:38]
    return frames, ps.nowcast(frames, **FEW)


def test_members_are_labelled_sharp_and_calibrated(storm):
    rain, flow, members = storm
    assert members.dims == ("draw", "time", "y", "x") and members.sizes["draw"] == 24
    xr.testing.assert_identical(members["y"].variable, rain["y"].variable)
    assert_array_equal(members["time"], rain["time"][8:])
    assert (members.name, members.attrs["units"]) == ("rain", "mm/h")
    assert "point estimates" in members.attrs["approximate"]
    assert (members["mu_x"] - flow["mu_x"]).std() < 0.2 * flow["mu_x"].std()
    assert crps(members, rain) < 0.4 * float(np.abs(rain[8:] - rain[7].values).mean())
    assert float((members > 0).mean()) == pytest.approx(float((rain[8:] > 0).mean()), abs=0.05)
    low, high = members.quantile([0.05, 0.95], "draw", method="weibull")
    assert 0.85 < float(((low <= rain) & (rain <= high)).where(high > 0).mean()) < 0.99


def test_nothing_wraps_round():
    field = carried("uniform", (6, 32, 40), zeta=0.002)[0]
    band = 6 * np.exp(-(((field["x"] - 22 - 2.6 * xr.DataArray(range(6), dims="time")) / 5) ** 2))
    members = ps.nowcast(field + band, steps=12, family="normal", draws=40, random_seed=1)
    inflow = members.mean("draw").sel(x=slice(None, -25))
    assert float(inflow.mean("y").max()) < float(field.mean()) + 2.5


def test_what_enters_has_an_honest_spread():
    field = carried("uniform", (12, 96, 32), inertia=3.0)[0]
    last = ps.nowcast(field[:6], steps=6, family="normal", random_seed=1)[:, -1]
    spread = last.std("draw", ddof=1)
    errors = (field[-1] - last.mean("draw")) / spread
    assert spread[:, :5].mean() > 1.3 * spread[:-8, 12:].mean()
    assert 0.7 < float(np.sqrt((errors[:, :5] ** 2).mean())) < 1.3


def test_members_differ_in_drift():
    field = 0.05 * carried("uniform", (6, 40, 56))[0]
    steps = xr.DataArray(range(6), dims="time")
    spot = np.exp(
        -(np.hypot(field["x"] + 36 - 2.6 * steps, field["y"] - 16 + 1.2 * steps) ** 2) / 40
    )
    last = ps.nowcast(field + 5 * spot, family="normal", draws=40, random_seed=1)[:, -1]
    centres = last["x"].weighted((last - 1).clip(min=0)).mean(("x", "y"))
    spread = 12 * 0.15 * np.hypot(2.6, 1.2)
    assert float(centres.mean()) == pytest.approx(-36 + 17 * 2.6, abs=4 * spread / np.sqrt(40))
    assert float(centres.std()) == pytest.approx(spread, rel=4 / np.sqrt(80))


def test_order_layout_and_cores_change_nothing(small):
    frames, members = small
    xr.testing.assert_identical(ps.nowcast(frames[[3, 0, 4, 2, 1]], cores=2, **FEW), members)
    turned = ps.nowcast(frames.transpose("x", "time", "y"), **FEW)
    assert turned.dims == ("draw", "time", "x", "y")
    assert_array_equal(turned.transpose(*members.dims), members)


def test_decibels_give_decibels(small):
    frames, members = small
    with np.errstate(divide="ignore"):
        echoes = (10 * np.log10(200 * frames**1.6)).assign_attrs(units="dBZ")
    in_dbz = ps.nowcast(echoes, **FEW)
    assert in_dbz.attrs["units"] == "dBZ"
    assert in_dbz.min() == -32 and in_dbz.where(in_dbz > -32).min() > 6
    assert in_dbz.attrs["lam"] == pytest.approx(members.attrs["lam"], rel=0.05)
    totals = [float(ps.accumulate(one).mean()) for one in (in_dbz, members)]
    assert totals[0] == pytest.approx(totals[1], rel=0.1)


def test_winds_from_a_nowcast_or_as_plain_arrays(small):
    frames, members = small
    with pytest.warns(ps.DataWarning, match="no units"):
        plain = ps.nowcast(frames, drift=(members["mu_x"].values, members["mu_y"].values), **FEW)
    for other in (plain, ps.nowcast(frames, drift=members, **FEW)):
        assert_allclose(other["mu_x"], members["mu_x"])
    beside = plain.assign_coords(lon=plain["x"] + 0 * plain["y"], lat=plain["y"] + 0 * plain["x"])
    assert ps.plots.plot_flow(beside).collections[-1].U.mean() > 1


def test_a_products_own_floor_in_decibels_is_dry(small):
    frames = small[0].where(small[0] > 0.3, 0.0)
    echoes = (10 * np.log10(200 * frames.clip(min=1e-3) ** 1.6)).clip(min=10)
    members = ps.nowcast(echoes.assign_attrs(units="dBZ"), **FEW)
    assert float((members == 10).mean()) == pytest.approx(float((frames[-1] == 0).mean()), abs=0.1)
    assert (ps.accumulate(members) == 0).mean() > 0.2


@pytest.mark.parametrize("kept", [[0, 1, 2, 3, 4, 5, 6], [0, 1, 2, 3, 5, 7], [6, 7]])
def test_masks_and_missing_frames(storm, kept):
    rain = storm[0]
    frames = rain[:8].where(np.hypot(rain["x"], rain["y"]) < 44)
    frames = frames.where(frames["time"].isin(rain["time"][kept]))
    members = ps.nowcast(frames, steps=1, draws=8, random_seed=1)
    assert members.notnull().all() and members["time"] == rain["time"][8]
    inner = {"x": slice(12, -12), "y": slice(10, -10)}
    still = float(np.abs(rain[8] - rain[kept[-1]]).isel(inner).mean())
    assert crps(members.isel(inner), rain) < 0.4 * still


@pytest.mark.parametrize("options", [{"order": 1, "drift": "constant"}, {"drift": "winds"}])
def test_other_dynamics(storm, options):
    rain, flow, _ = storm
    drift = {"winds": flow}.get(options["drift"], options["drift"])
    members = ps.nowcast(rain[:8], steps=1, draws=8, random_seed=1, **options | {"drift": drift})
    assert crps(members, rain) < 0.7 * float(np.abs(rain[8] - rain[7]).mean())
    assert ("inertia" in members.attrs) == ("order" not in options)
    if drift is flow:
        assert np.abs(members["mu_x"] - flow["mu_x"]).max() < 1e-9


def test_the_next_call_starts_from_a_saved_result(storm, tmp_path, monkeypatch):
    rain, _, members = storm
    members.to_netcdf(tmp_path / "last.nc", engine="h5netcdf")
    cold = ps.nowcast(rain[:9], steps=3, random_seed=1)
    monkeypatch.delattr(_nowcast, "pilot")
    warm = ps.nowcast(rain[:9], 3, random_seed=1, previous=xr.load_dataarray(tmp_path / "last.nc"))
    assert crps(warm, rain) == pytest.approx(crps(cold, rain), rel=0.1)
    with pytest.raises(ValueError, match="another grid"):
        ps.nowcast(rain[:9, 1:], previous=members)
    with pytest.raises(ValueError, match="previous must be a result"):
        ps.nowcast(rain[:9], previous=rain)


def test_a_dry_history_gives_a_dry_nowcast(small):
    frames = small[0] * 0
    dry = ps.nowcast(frames.where(frames["x"] > -20), **FEW)
    assert dry.shape == (3, 2, 24, 28) and (dry == 0).all()
    assert (ps.nowcast((frames - 20).assign_attrs(units="dBZ"), **FEW) == -20).all()
    assert ps.nowcast(small[0], previous=dry, **FEW).equals(small[1])
    frames[-1, 3, 4:7] = 0.5
    with pytest.warns(ps.DataWarning, match="only 3 wet values"):
        assert (ps.nowcast(frames, **FEW) == 0).all()


@pytest.mark.filterwarnings("ignore:data has wild values")
@pytest.mark.parametrize("frame", [1, 4])
def test_a_shower_in_one_frame_has_no_known_drift(small, frame):
    frames = small[0] * 0
    frames[frame, 8:14, 8:14] = np.random.default_rng(0).gamma(2, 1, (6, 6))
    members = ps.nowcast(frames, **FEW)
    assert (members["mu_x"] == 0).all() and (members["mu_x_sd"] == 2).all()
    assert members.notnull().all() and members.max() < 5 * frames.max()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x[:1], {}, "at least two frames"),
        (lambda x: x[0], {}, "at least two frames"),
        (lambda x: x.values[0], {}, "at least two frames"),
        (lambda x: x * np.nan, {}, "at least two frames"),
        (lambda x: x[[0, 1, 1]], {}, "repeat|twice|more than once"),
        (lambda x: x - 5, {}, "units='dBZ'"),
        (lambda x: x, {"steps": 0}, "steps must be"),
        (lambda x: x, {"draws": 10**7, "steps": 10**4}, "fewer draws or steps"),
        (lambda x: x, {"family": "rain"}, "family must be"),
        (lambda x: x * 0, {"order": 3}, "order must be"),
    ],
)
def test_bad_input(storm, change, options, message):
    with pytest.raises(ValueError, match=message):
        ps.nowcast(change(storm[0]), **options)


def test_real_radar(data_dir):
    rain = xr.load_dataarray(data_dir / "knmi_radar_rain.nc")[50:64, 20:84, 20:84]
    members = ps.nowcast(rain[:8], steps=6, draws=48, random_seed=1)
    assert crps(members, rain) < 0.45 * float(np.abs(rain[8:] - rain[7].values).mean())
    assert 0.75 < float(ps.accumulate(members).mean() / rain[8:].sum("time").mean()) < 1.25


def known_rain():
    coords = {"time": pd.date_range("2024-06-01 00:10", periods=4, freq="10min"), "y": [1.0, 0.0]}
    values = 6.0 * np.arange(48).reshape(2, 4, 2, 3)
    dims = "draw", "time", "y", "x"
    return xr.DataArray(values, coords | {"x": [0.0, 1, 2]}, dims, attrs={"units": "mm/h"})


def test_accumulations_over_periods_and_catchments():
    rain = known_rain()
    depths = rain.values / 6
    assert_allclose(ps.accumulate(rain), depths.sum(axis=1))
    assert_allclose(ps.accumulate(rain.assign_attrs(units="mm")), rain.sum("time"))
    assert_allclose(
        ps.accumulate((rain / 3600).assign_attrs(units="kg m-2 s-1")), depths.sum(axis=1)
    )
    for period in (2, "20min"):
        halves = ps.accumulate(rain, period)
        assert_allclose(halves, depths[:, ::2] + depths[:, 1::2])
        assert_array_equal(halves["time"], rain["time"][1::2])
    rain[0, 0, 0, 0] = np.nan
    basins = xr.concat([(rain["x"] > 0) & (rain["y"] > 0.5), rain["x"] + rain["y"] >= 0], "basin")
    means = ps.accumulate(rain, catchment=basins.sortby("y")).transpose("draw", "basin")
    assert_allclose(means[:, 0], depths[:, :, 0, 1:].sum(axis=1).mean(axis=1))
    assert_allclose(means[:, 1], [np.nan, depths[1].sum() / 6])


def test_exceedance():
    rain = known_rain()
    chance = ps.exceedance(rain, [0, 150])
    assert_allclose(chance, (rain.values > np.reshape([0, 150], (2, 1, 1, 1, 1))).mean(axis=1))
    levels = (rain[1, 0].drop_vars("time") / 60).assign_attrs(units="mm/min").sortby("y") + 1e-9
    assert_allclose(ps.exceedance(rain, levels).mean(("x", "y")), [0, 0.5, 0.5, 0.5])
    assert ps.exceedance(rain, levels).dims == ("time", "y", "x")
    assert ps.exceedance(rain.where(rain > 0), 1).isnull().sum() == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ps.accumulate(x, 3), "divides the 4"),
        (lambda x: ps.accumulate(x, "15min"), "period must be"),
        (lambda x: ps.accumulate(x[:, [0, 1, 3]]), "every step"),
        (lambda x: ps.accumulate(x.assign_attrs(units="K")), "not of rain"),
        (lambda x: ps.accumulate(x.assign_coords(time=range(4))), "how long a step is"),
        (lambda x: ps.accumulate(x, catchment=x[0, 0] < 0), "at least one"),
        (lambda x: ps.accumulate(x, catchment=x[0, 0].assign_coords(x=[1, 2, 3])), "grid"),
        (lambda x: ps.exceedance(x, x[0, 0].rename(x="easting", y="northing")), "own names"),
        (lambda x: ps.exceedance(x, x[0, 0, :, :2]), "own names"),
        (lambda x: ps.exceedance(x, "heavy"), "threshold must be"),
    ],
)
def test_bad_products(call, message):
    with pytest.raises(ValueError, match=message):
        call(known_rain())
