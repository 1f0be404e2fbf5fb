"""The sampler's coordinates of a grid's static field, whose size is tied to its range."""

import dense
import numpy as np
import pytest
from samples import specified
from scipy import stats

import pymc_spate as ps
from pymc_spate._model.coordinates import Coordinates
from pymc_spate._model.joint_prior import joint_prior

GRID = ps.simulate(dense.PARAMS, (4, 6, 6), 1)["w"]


def coordinates_of(**options):
    spec = specified(GRID, padding=0, static=True, **options)
    return Coordinates(spec, joint_prior(spec))


@pytest.mark.parametrize("fixed", [{}, {"static_range": 0.4}, {"static_sd": 0.4}])
def test_values_and_slopes_agree_with_the_coordinates(fixed):
    coordinates = coordinates_of(fixed=fixed)
    z = np.random.default_rng(0).uniform(0.2, 0.9, len(coordinates.free))
    values, slopes, _, d_logp = coordinates.evaluate(z)
    np.testing.assert_allclose(coordinates.encode(values[1]), z)
    for i, step in enumerate(1e-5 * np.eye(len(z))):
        up, dcoordinates = coordinates.evaluate(z + step), coordinates.evaluate(z - step)
        np.testing.assert_allclose(slopes[:, i], (up[0] - dcoordinates[0]) / 2e-5, atol=1e-6)
        assert d_logp[i] == pytest.approx((up[2] - dcoordinates[2]) / 2e-5, abs=1e-6)


def test_prior_draws_of_the_size_do_not_follow_the_range():
    coordinates = coordinates_of()
    slot = coordinates.spec.slots["static_sd"]
    size, reach = coordinates.draw(2000, np.random.default_rng(0))[:, slot : slot + 2].T
    assert (
        stats.kstest(size, stats.halfnorm(scale=coordinates.priors.each[slot].b).cdf).pvalue > 0.001
    )
    assert stats.spearmanr(size, reach).pvalue > 0.001
