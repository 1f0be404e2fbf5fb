"""Distances on the map, against those on the sphere."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import SEEDED, data_warnings, kriged

import pymc_spate as ps
from pymc_spate._data.observations import observe


def network(west, east, south, north, count=25):
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform([west, south], [east, north], (count, 2)).T
    coords = {"lon": ("station", (lon + 180) % 360 - 180), "lat": ("station", lat)}
    return xr.DataArray(rng.normal(size=(4, count)), coords, ("time", "station"))


def great_circles(data):
    lon, lat = np.radians([data.lon, data.lat])
    ends = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return 6371.0088 * np.arccos((ends.T @ ends).clip(-1, 1))


@pytest.mark.parametrize("box", [(-10, 30, 36, 71), (160, 220, 45, 72), (0, 360, -89, -66)])
def test_a_wide_network_keeps_its_distances(box):
    data = observe(network(*box))
    distances = np.hypot(*(np.subtract.outer(axis, axis) for axis in (data.x, data.y)))
    assert_allclose(distances, great_circles(data.source), rtol=0.03, atol=1e-3)
    assert not data_warnings(data.source)


def test_a_small_network_stays_on_the_flat_map():
    data = observe(network(-100, -80, 32, 46))
    assert_allclose(data.y - data.y[0], 111.195 * (data.source.lat - data.source.lat[0]), 1e-5)


def test_no_map_holds_the_globe():
    assert "distorts distances by up to" in data_warnings(network(0, 360, -70, 70, 60))[0]
    with pytest.warns(ps.DataWarning, match="distorts"):
        ps.Domain.from_points([0, 20], [20, 70], lonlat=True)


def test_a_wide_network_maps_and_saves(tmp_path):
    data = network(160, 220, 45, 72)
    fit = kriged(data, fixed={"rho0": 800})
    fit.save(tmp_path / "fit.nc")
    maps = [f.predict(1, grid=True, **SEEDED) for f in (fit, ps.load(tmp_path / "fit.nc"))]
    xr.testing.assert_identical(*maps)
    assert_allclose(maps[0].lat[[0, -1]], [data.lat.min(), data.lat.max()])
    points = {"lon": data.lon.values % 360, "lat": data.lat.values}
    at_stations = [
        fit.predict(kind="latent", **where, **SEEDED) for where in ({}, {"points": points})
    ]
    assert_allclose(*at_stations, atol=1e-8)
