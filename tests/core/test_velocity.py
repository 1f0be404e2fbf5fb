"""Paths, interpolation, and the estimate of a flow."""

import numpy as np
import pytest
from flows import FLOWS, as_rain, carried
from numpy.testing import assert_allclose
from scipy import ndimage

from pymc_spate._core.velocity.estimate import estimate
from pymc_spate._core.velocity.field import VelocityField
from pymc_spate._core.velocity.resampling import Surface, cells_of, spline_at, traced

pytestmark = pytest.mark.once


def in_cells(flow):
    return np.array([flow["mu_y"], flow["mu_x"]]) / 2


def test_the_spline_is_scipys():
    rng = np.random.default_rng(0)
    weights, positions = rng.normal(size=(7, 9)), rng.uniform(-20, 20, (2, 300))
    exact = ndimage.map_coordinates(weights, positions, mode="grid-wrap", prefilter=False)
    assert_allclose(spline_at(weights, positions), exact, atol=1e-12)


def test_a_surface_keeps_its_values_gaps_and_edges():
    frame = np.random.default_rng(0).normal(size=(6, 8))
    frame[2, 3] = np.nan
    surface = Surface(frame)
    assert_allclose(surface.at(cells_of(frame.shape)), frame.ravel(), atol=1e-9)
    beside = np.array([[-0.6, -0.4, 5.4, 5.6, 2.4, 2.6], [0, 0, 7, 7, 3, 3]])
    assert np.isnan(surface.at(beside)).tolist() == [True, False, False, True, True, False]


@pytest.mark.parametrize("name", FLOWS)
def test_paths_follow_the_flow_and_are_undone(name):
    velocity, origin = FLOWS[name]
    y, x = np.indices((41, 41)) - 20.0
    flow = np.array(velocity(x, y)[::-1])
    start = np.random.default_rng(0).uniform(-9, 9, (2, 50))
    exact = np.array(origin(*start[::-1], 4.5)[::-1])
    assert_allclose(traced(flow, start + 20, -4.5) - 20, exact, atol=2e-3)
    current = VelocityField.of(flow, np.ones((41, 41)))
    assert_allclose(current.to_frame(current.to_map(start + 20, 3.0), 3.0), start + 20, atol=1e-3)


@pytest.mark.parametrize("kind", ["plain", "rain", "gaps"])
@pytest.mark.parametrize("name", ["rotation", "shear"])
def test_a_rotation_and_a_shear_are_recovered(name, kind):
    data, flow = carried(name)
    values, steps = data.values, np.arange(10.0)
    if kind == "rain":
        values = np.sqrt(as_rain(data).values)
    if kind == "gaps":
        values[:, 10:18, 30:40] = values[4] = np.nan
        values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
        values, steps = np.delete(values, 7, axis=0), np.delete(steps, 7)
    truth, current = in_cells(flow), estimate(values, steps)
    variation = truth - truth.mean(axis=(1, 2), keepdims=True)
    assert np.linalg.norm(current.velocity - truth) < 0.15 * np.linalg.norm(variation)


def test_a_uniform_flow_is_shrunk_to_a_constant():
    data, flow = carried("uniform")
    current = estimate(data.values, np.arange(10.0))
    assert np.abs(current.velocity - in_cells(flow)).max() < 0.05
    assert current.velocity.std(axis=(1, 2)).max() < 0.01


@pytest.mark.parametrize("name", ["shear", "uniform"])
def test_the_stated_errors_are_the_size_of_the_true_ones(name):
    squares = []
    for seed in range(12):
        data, flow = carried(name, seed=seed)
        current = estimate(data.values, np.arange(10.0))
        squares.append(np.mean(((current.velocity - in_cells(flow)) / current.sd) ** 2))
    assert 0.5 < np.sqrt(np.mean(squares)) < 1.5


def test_drawn_flows_have_the_stated_spread():
    current, rng = estimate(carried("shear")[0].values, np.arange(10.0)), np.random.default_rng(0)
    spread = np.std([current.draw(rng) for _ in range(1000)], axis=0)
    assert np.abs(spread / current.sd - 1).max() < 5 / np.sqrt(2 * 1000)
