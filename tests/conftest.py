import gc
import os
from pathlib import Path

import pytest

# Set before anything that reads them is imported. Each worker has one core, and the tests' graphs
# take far longer to compile than to run.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["PYTENSOR_FLAGS"] = f"gcc__cxxflags=-O0 -g0,{os.environ.get('PYTENSOR_FLAGS', '')}"
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(50_000)  # compilers make so many objects that collecting is 7% of the time


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which are not part of the project."""
    folder = os.environ.get("PYMC_SPATE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PYMC_SPATE_DATA does not name the folder of real data")
    return Path(folder)


def example_class(name):
    """Return a class that docs/layers.md gives as an example."""
    page = (Path(__file__).parents[1] / "docs" / "layers.md").read_text("utf-8")
    (block,) = (part for part in page.split("```") if f"class {name}(" in part)
    namespace = {"__name__": __name__}
    exec(block.removeprefix("python"), namespace)
    return namespace[name]


@pytest.fixture
def third_family(monkeypatch):
    """Add the example of a likelihood, under the name "sinh"."""
    from pymc_spate._model.likelihoods import FAMILIES

    monkeypatch.setitem(FAMILIES, "sinh", example_class("Sinh"))


@pytest.fixture
def bumps(monkeypatch):
    """Give every model the example of a term, in its covariate "depth"."""
    term = example_class("Bumps")("depth", ["0", "2", "4", "6", "8", "10"])
    monkeypatch.setattr("pymc_spate._model.observation_set.linear_terms", lambda _: [term])
