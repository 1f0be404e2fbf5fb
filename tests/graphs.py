"""Ways to run PyTensor graphs in tests without waiting for a compiler."""

import pytensor
import pytest
from pytensor.compile.mode import Mode

from pymc_spate._ops.base import core_op

# Every rewrite that shapes a compiled graph, but run by Python.
REWRITTEN = Mode("py", "fast_run").excluding("fusion")


@pytest.fixture(scope="module")
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def op_names(function):
    return [type(core_op(node)).__name__ for node in function.maker.fgraph.apply_nodes]
