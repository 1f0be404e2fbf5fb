"""The sampler's coordinates of a grid's static field, whose size is tied to its range."""

import dense
import numpy as np
import pytest
from scipy import stats

import pymc_spate as ps
from pymc_spate._data.observations import observe
from pymc_spate._model.choices import specify
from pymc_spate._model.coordinates import Coordinates

GRID = ps.simulate(dense.PARAMS, (4, 6, 6), 1)["w"]


def coordinates_of(**options):
    spec = specify(observe(GRID), padding=0, static=True, **options)
    return Coordinates(spec, spec.priors())


@pytest.mark.parametrize("fixed", [{}, {"static_range": 0.4}, {"static_sd": 0.4}])
def test_values_and_slopes_agree_with_the_coordinates(fixed):
    own = coordinates_of(fixed=fixed)
    z = np.random.default_rng(0).uniform(0.2, 0.9, len(own.free))
    values, slopes, _, d_logp = own.evaluate(z)
    np.testing.assert_allclose(own.encode(values[1]), z)
    for i, step in enumerate(1e-5 * np.eye(len(z))):
        up, down = own.evaluate(z + step), own.evaluate(z - step)
        np.testing.assert_allclose(slopes[:, i], (up[0] - down[0]) / 2e-5, atol=1e-6)
        assert d_logp[i] == pytest.approx((up[2] - down[2]) / 2e-5, abs=1e-6)


def test_prior_draws_of_the_size_do_not_follow_the_range():
    own = coordinates_of()
    slot = own.spec.slots["static_sd"]
    size, reach = own.draw(2000, np.random.default_rng(0))[:, slot : slot + 2].T
    assert stats.kstest(size, stats.halfnorm(scale=own.priors.each[slot].b).cdf).pvalue > 0.001
    assert stats.spearmanr(size, reach).pvalue > 0.001
