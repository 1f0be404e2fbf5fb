"""Each private part of PyMC that `_versions` uses. A failure here means that PyMC has moved it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from dense import PARAMS
from graphs import REWRITTEN, interpreted  # noqa: F401
from pymc.distributions.distribution import support_point

import pymc_spate as ps
from pymc_spate._ops.spectral import Matern
from pymc_spate._versions import called_for, pointwise_call, sampling_call

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
SHAPE = (3, 4, 4)
VALUES = np.random.default_rng(0).standard_normal(SHAPE)


def layered_model():
    with pm.Model() as model:
        field = ps.SPDEAdvectionDiffusion("field", **PARAMS | {"tau2": 0}, mean=2, shape=SHAPE)
        pm.Normal("y", field + pm.Normal("level", shape=2).sum(), observed=VALUES)
    return model


def test_pymc_finds_the_density():
    field = ps.SPDEAdvectionDiffusion.dist(**PARAMS, shape=SHAPE)
    assert np.isfinite(pm.logp(field, VALUES).eval()), "register_logp has no effect"


def test_pymc_finds_the_support_point():
    point = support_point(layered_model()["field"]).eval()
    assert (point == 2).all(), "register_support_point has no effect"


def test_pymc_finds_the_transform():
    assert "field_whitened__" in layered_model().initial_point(), "register_transform has no effect"


def test_pymc_prints_the_name():
    assert "field ~ SPDE(" in layered_model().str_repr(), "PrintedAsSPDE has no effect"


def test_the_call_stack_says_what_was_asked_for():
    heard = []

    def logp(value, level):
        heard.append((called_for(), sampling_call(), pointwise_call()))
        return -((value - level) ** 2)

    with pm.Model() as model:
        level = pm.Normal("level")
        pm.CustomDist("y", level, logp=logp, observed=1.0)
        pm.find_MAP(progressbar=False)
        assert heard[0] == ("optimiser", None, None)
        idata = pm.sample(2, tune=1, chains=1, progressbar=False)
        assert (model, 1, False, False) in [call for _, call, _ in heard]
        pm.compute_log_likelihood(idata, progressbar=False)
        assert [rv.name for rv in heard[-1][2].observed] == ["y"]


@pytest.mark.parametrize("name", ["field", "level"])
def test_a_restored_sampling_state_replays(name):
    with layered_model() as model:
        if name == "field":
            step = ps.FFBSStep([model[name]], rng=1)
        else:  # which learns a new proposal during the replay
            step = ps.compat.AdaptiveRandomWalk([model[name]], NCovEst=8, BurnInCovEst=0, rng=1)

    def walk(point):
        for _ in range(12):
            point = step.step(point)[0]
        return point

    start = walk(model.initial_point())
    state, first = step.sampling_state, walk(start)
    step.sampling_state = state
    key = step.vars[0].name
    assert not np.array_equal(first[key], start[key])
    np.testing.assert_array_equal(walk(start)[key], first[key], "with_state has no effect")


def test_an_ops_shape_is_inferred_without_running_it():
    waves = pt.matrix()
    with pytensor.config.change_flags(on_shape_error="raise", on_opt_error="raise"):
        shape = Matern(4).apply(np.ones(6), 1.0, waves)[0].shape
        function = pytensor.function([waves], shape, mode=REWRITTEN)
    assert function(np.ones((3, 7))).tolist() == [7]
    assert not any(isinstance(node.op, Matern) for node in function.maker.fgraph.apply_nodes)
