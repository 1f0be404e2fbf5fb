"""Single trajectories, on densities that are known."""

import math

import numpy as np
import pytest
from scipy import stats

from pymc_spate._inference import hmc, mixing

pytestmark = pytest.mark.once


def test_the_leapfrog_turns_a_unit_gaussian_exactly_about_any_centre():
    def target(z):
        return -0.5 * float((z - 7) @ (z - 7)), 7 - z

    start, rng = np.array([9.0, 4.0]), np.random.default_rng(0)
    result = hmc.transition(target, hmc.Point(start, *target(start)), np.eye(2), 1.6, math.pi, rng)
    assert (result.n_steps, result.acceptance_rate) == (2, pytest.approx(1))
    np.testing.assert_allclose(result.point.z, [5, 10])


def test_a_chain_crosses_a_support_that_every_whole_trajectory_leaves():
    def target(z):
        return (-0.5 * float(z @ z) if 0.5 < z[0] < 1.5 else -math.inf), -z

    point, rng, draws = hmc.Point(np.ones(1), *target(np.ones(1))), np.random.default_rng(0), []
    for _ in range(6000):
        point = hmc.transition(target, point, np.eye(1), 0.5, 2.5, rng).point
        draws.append(point.z[0])
    exact, count = stats.truncnorm(0.5, 1.5), mixing.mixing(np.array([draws]))[0]
    assert count > 1000
    assert abs(np.mean(draws) - exact.mean()) < 4 * exact.std() / count**0.5
    assert abs(np.std(draws) / exact.std() - 1) < 4 * (0.3 / count) ** 0.5
