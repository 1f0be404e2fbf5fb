"""Each example of a custom model runs, with a few draws, and draws its plot."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from graphs import interpreted  # noqa: F401

FOLDER = Path(__file__).parents[2] / "examples" / "custom"
FILES = {"radar": "sydney_radar.nc", "wren": "carolina_wren_long.csv"}
NAMES = sorted(path.stem for path in FOLDER.glob("*.py") if path.stem != "common")
BOTH = {"radar", "points", "storms"}  # which CI runs under both versions of PyMC


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.versions if name in BOTH else ()) for name in NAMES],
)
def test_example_runs(name, request, tmp_path, monkeypatch):
    data = [str(request.getfixturevalue("data_dir") / FILES[name])] if name in FILES else []
    monkeypatch.syspath_prepend(FOLDER)
    main = runpy.run_path(str(FOLDER / f"{name}.py"))["main"]
    table = main([*data, "--quick", "--out", str(tmp_path / "plot.png")])
    assert len(table) >= 5
    assert np.isfinite(table["median"]).all()
    assert plt.imread(tmp_path / "plot.png").std() > 0.05
