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


@pytest.fixture
def third_family(monkeypatch):
    """Add the family that docs/layers.md gives as an example, under the name "sinh"."""
    from pymc_spate._model.likelihoods import FAMILIES

    page = (Path(__file__).parents[1] / "docs" / "layers.md").read_text("utf-8")
    namespace = {}
    exec(page.split("```python\n")[1].split("```")[0], namespace)
    monkeypatch.setitem(FAMILIES, "sinh", namespace["Sinh"])
