"""A batch of fields takes one call of each kernel's Op, under each backend."""

import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
from dense import PARAMS, finite_difference
from graphs import REWRITTEN, op_names
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from pytensor.tensor.blockwise import Blockwise

import pymc_spate as ps

Field = ps.SPDEAdvectionDiffusion
pytestmark = pytest.mark.versions
VALUES = np.random.default_rng(0).normal(size=(7, 3, 3, 4))


def gradient_function(count, mode):
    with pm.Model() as model:
        Field("w", **PARAMS | {"mu_x": pm.Flat("east", shape=count)}, observed=VALUES[:count])
    function = model.logp_dlogp_function(ravel_inputs=True, mode=mode)
    function.set_extra_values({})
    return function


def test_the_graph_does_not_grow_with_the_batch():
    few, many = (op_names(gradient_function(n, REWRITTEN)._pytensor_function) for n in (3, 7))
    assert sorted(few) == sorted(many)
    assert (many.count("SpectralGradient"), many.count("SpectralLogLik"), many.count("Scan")) == (
        1,
        0,
        0,
    )


@pytest.mark.skipif(not pytensor.config.cxx, reason="there is no C compiler")
@pytest.mark.once
@pytest.mark.long
def test_the_c_backend_leaves_no_loop_to_python():
    function, east = gradient_function(3, Mode("cvm", "fast_run")), np.array([0.1, -0.2, 0.3])
    nodes = function._pytensor_function.maker.fgraph.apply_nodes
    assert not any(isinstance(node.op, Blockwise) for node in nodes)

    def logp(east):
        covs = (dense.covariance(PARAMS | {"mu_x": drift}, (3, 3, 4)) for drift in east)
        return sum(map(dense.logp, VALUES, covs))

    assert_allclose(function(east)[0], logp(east), rtol=1e-10)
    assert_allclose(function(east)[1], finite_difference(logp, east), rtol=1e-6)
