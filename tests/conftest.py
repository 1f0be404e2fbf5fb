import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which are not part of the project."""
    folder = os.environ.get("PYMC_SPATE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PYMC_SPATE_DATA does not name the folder of real data")
    return Path(folder)
