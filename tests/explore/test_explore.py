"""Summaries against direct computations, and what the plots draw."""

import itertools

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_spate import explore


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def grid(shape=(6, 3, 4), gaps=0.0, seed=0):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(shape) < gaps, np.nan, 5 + rng.normal(size=shape))
    coords = {
        "time": pd.date_range("2011-01-01", periods=shape[0], freq="MS"),
        "y": ("y", -1.5 * np.arange(shape[1]), {"units": "km"}),
        "x": ("x", 1.0 * np.arange(shape[2]), {"units": "km"}),
    }
    return xr.DataArray(values, coords, ("time", "y", "x"), name="rain", attrs={"units": "mm"})


def stations(field):
    return field.stack(station=("y", "x")).reset_index("station")


def pair_by_pair(field, edges, direction):
    rows = field.to_dataframe().reset_index().dropna()
    cells = np.c_[rows["time"].dt.month, rows["x"], rows["y"], rows["rain"] - rows["rain"].mean()]
    pairs = []
    for (t, x, y, a), (u, v, w, b) in itertools.product(cells, repeat=2):
        distance, sign = np.hypot(v - x, w - y), 1
        if direction is not None and distance:
            turn = (np.degrees(np.arctan2(w - y, v - x)) - direction) % 360
            sign = 1 if min(turn, 360 - turn) < 22.5 else -1 if abs(turn - 180) < 22.5 else 0
        if 0 <= u - t <= 2 and distance <= edges[-1] and sign:
            ring = sign * sum(distance > edges)
            pairs.append((u - t, ring, sign * distance, a * b, (a - b) ** 2 / 2))
    return pd.DataFrame(pairs, columns=["lag", "ring", "distance", "covariance", "semivariance"])


@pytest.mark.parametrize("direction", [None, 50])
@pytest.mark.parametrize("layout", ["grid", "uneven", "stations"])
def test_covariogram_matches_a_loop_over_pairs(layout, direction, monkeypatch):
    monkeypatch.setattr("pymc_spate.explore._covariogram._BLOCK", 80)
    field = grid(gaps=0.2).drop_isel(time=2)
    if layout == "uneven":
        field = field.assign_coords(x=[0, 1, 2.5, 2.9])
    edges = np.array([0, 1, 2, 3.7])
    data = stations(field) if layout == "stations" else field
    result = explore.covariogram(data[::-1].T, max_lag=2, bins=edges, direction=direction)
    pairs = pair_by_pair(field, edges, direction)
    groups = pairs.groupby(["lag", "ring"])
    assert_array_equal(result["pairs"], groups.size().unstack())
    assert_allclose(result["distance"], pairs.groupby("ring")["distance"].mean())
    for name in ("covariance", "semivariance"):
        assert_allclose(result[name], groups[name].mean().unstack(), atol=1e-12)


def test_longitude_and_latitude_give_kilometres_across_the_date_line():
    coords = {"lon": ("site", [179.5, -179.5]), "lat": ("site", [60.0, 60.0])}
    data = xr.DataArray([[1.0, 2], [4, 3]], coords, ("time", "site"))
    distance = explore.covariogram(data, max_lag=1, max_distance=100)["distance"]
    assert_allclose(distance, [0, 55.6], atol=0.01)
    assert distance.attrs["units"] == "km"
    dots = explore.plot_maps(data[0])[0].collections[-1].get_offsets()
    assert np.ptp(dots[:, 0]) == 1


def test_sydney_covariance_peaks_downwind(data_dir):
    radar = xr.load_dataset(data_dir / "sydney_radar.nc")["reflectivity"]
    peaks = explore.covariogram(radar, direction=75)["covariance"].idxmax("distance")
    assert_allclose(peaks, 5.8 * np.arange(4), atol=2)


def test_eofs_are_the_covariance_matrix_eigenvectors():
    field = grid((30, 3, 4))
    field[:, 0, 0] = np.nan
    values = field.values.reshape(30, -1)[:, 1:]
    variances, vectors = (part[..., ::-1] for part in np.linalg.eigh(np.cov(values.T)))
    result = explore.eof(field, 11)
    patterns = result["pattern"].values.reshape(11, -1)
    assert_allclose(result["variance_fraction"], variances / variances.sum())
    assert_allclose(np.abs(patterns[:, 1:]), np.abs(vectors * np.sqrt(variances)).T, atol=1e-10)
    rebuilt = (result["score"] * result["pattern"]).sum("mode", skipna=False)
    assert_allclose(rebuilt, field - field.mean("time"), atol=1e-10)
    assert_allclose(explore.eof(stations(field), 11)["pattern"], patterns, atol=1e-10)


def test_eofs_weight_by_area_and_fill_gaps_on_request():
    field = grid((20, 3, 4), gaps=0.1).assign_coords(y=[0.0, 40, 80])
    weighted = field.fillna(field.mean("time")) * np.sqrt(np.cos(np.radians(field["y"])))
    result = explore.eof(field.rename(x="lon", y="lat"), fill_gaps=True)
    assert_allclose(result["variance_fraction"], explore.eof(weighted)["variance_fraction"])


def test_cca_matches_the_principal_angles():
    first, second = grid((40, 2, 2)), stations(grid((40, 2, 2), seed=1))
    a, b = first.values[:-3].reshape(-1, 4), second.values[3:]
    expected = np.cos(scipy.linalg.subspace_angles(a - a.mean(0), b - b.mean(0)))[::-1]
    early, late = explore.cca(first, second, lag=3, n_eofs=4)
    assert_allclose(early["correlation"], expected)
    cross = np.cov(early["score"].T, late["score"].T)[:4]
    assert_allclose(cross, np.c_[np.eye(4), np.diag(expected)], atol=1e-10)
    assert_allclose(late["score"].values @ late["pattern"].values, b - b.mean(0), atol=1e-10)
    assert_array_equal(late["time"], second["time"][3:])


def test_sst_canonical_correlations_match_the_published_ones(data_dir):
    # Wikle, Zammit-Mangion and Cressie (2019), Lab 2.3. Their EOFs use all 396 months at once.
    sst = xr.load_dataset(data_dir / "pacific_sst_anomaly.nc")["sst_anomaly"][:396]
    early, _ = explore.cca(sst, lag=7, n_eofs=10, area_weights=False)
    assert_allclose(early["correlation"][:5], [0.843, 0.758, 0.649, 0.584, 0.463], atol=0.015)


def test_station_maps_show_each_value_at_its_place():
    data = stations(grid(gaps=0.2))[:4]
    axes = explore.plot_maps(data)
    crosses, dots = axes[3].collections
    seen = data[3].dropna("station")
    assert_array_equal(dots.get_array(), seen)
    assert_array_equal(dots.get_offsets(), np.c_[seen["x"], seen["y"]])
    assert len(crosses.get_offsets()) == data[3].isnull().sum()
    assert (axes[3].get_title(), axes[3].get_xlabel()) == ("2011-04-01", "x [km]")
    assert dots.colorbar.ax.get_ylabel() == "rain [mm]"
    assert dots.norm is axes[0].collections[1].norm


def test_grid_maps_use_the_given_axes_and_suitable_colours():
    field, (_, given) = grid(), plt.subplots(1, 3)
    assert explore.plot_maps(field[1], ax=given[0])[0] is given[0]
    explore.plot_maps(explore.eof(field, 2)["pattern"], over="mode", ax=given[1:])
    plain, signed = (ax.collections[0] for ax in given[:2])
    assert_array_equal(plain.get_array(), field[1].sortby("y"))
    assert [ax.get_title() for ax in given] == ["2011-02-01", "mode 1", "mode 2"]
    assert (plain.cmap.name, signed.cmap.name) == ("viridis", "RdBu_r")
    assert signed.norm.vmin == -signed.norm.vmax


@pytest.mark.parametrize("layout", [stations, xr.DataArray.copy])
def test_hovmoller_averages_the_other_axis_and_leaves_absent_times_blank(layout):
    field = grid(gaps=0.2)
    ax = explore.plot_hovmoller(layout(field.drop_isel(time=2)), "x", bins=4)
    expected = field.mean("y").values
    expected[2] = np.nan
    assert_allclose(ax.collections[0].get_array().filled(np.nan), expected)
    assert ax.get_ylim()[0] > mdates.date2num(field["time"].values[-1]) > ax.get_ylim()[1]


def test_other_calendars():
    time = xr.date_range("2011-02-28", periods=6, calendar="360_day", use_cftime=True)
    field = grid().assign_coords(time=time)
    xr.testing.assert_identical(explore.covariogram(field), explore.covariogram(grid()))
    assert explore.plot_hovmoller(field).get_yticklabels()[2].get_text() == "2011-02-30"


def test_animation_ends_on_the_last_map(tmp_path):
    data, (_, ax) = stations(grid((3, 3, 4), gaps=0.2)), plt.subplots(figsize=(3, 2))
    explore.animate(data, ax=ax).save(tmp_path / "field.gif", writer="pillow")
    assert (ax.get_title(), len(ax.collections)) == ("2011-03-01", 2)
    assert_array_equal(ax.collections[1].get_array(), data[2].dropna("station"))


def test_covariogram_plot_has_a_line_per_lag():
    estimate = explore.covariogram(grid(), max_distance=3)
    ax = explore.plot_covariogram(estimate, "semivariance")
    assert_array_equal([line.get_ydata() for line in ax.lines], estimate["semivariance"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("distance [km]", "semivariance [mm²]")


@pytest.mark.parametrize(
    ("name", "data", "options", "message"),
    [
        ("covariogram", grid().values, {}, "must be an xarray.DataArray"),
        ("covariogram", grid(gaps=1), {}, "no values"),
        ("covariogram", grid(), {"max_lag": 6}, "max_lag=6.* 5 or less"),
        ("covariogram", grid(), {"bins": [2, 1]}, "bins must be"),
        ("covariogram", grid().assign_coords(time=[0, 1, 2, 3, 4, 5.5]), {}, "whole steps"),
        ("covariogram", grid()[[0, 0, 1]], {}, "repeats a time"),
        ("eof", grid(gaps=0.1), {}, "fill_gaps=True"),
        ("eof", grid(), {"n_modes": 6}, "only 5 independent"),
        ("cca", grid(), {}, "second=, or lag="),
        ("cca", grid(), {"lag": 1}, "more than 10 pairs"),
        ("cca", grid(), {"second": grid()[1:]}, "same times"),
        ("plot_maps", grid((40, 2, 2)), {}, "40 maps"),
        ("plot_maps", grid().rename(time="mode").drop_vars("mode"), {}, "over="),
        ("plot_hovmoller", grid(), {"along": "z"}, "along must be"),
    ],
)
def test_bad_input_is_explained(name, data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(explore, name)(data, **options)
