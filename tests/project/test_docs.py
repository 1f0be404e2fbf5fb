"""The code of the README and of each page runs as written, with short chains."""

import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest
from graphs import interpreted  # noqa: F401

import pymc_spate as ps

ROOT = Path(__file__).parents[2]
PAGES = {
    page.stem: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


def lanes(page):
    """A page runs under both versions if it calls PyMC or ArviZ, or reads their results."""
    uses_either = re.search(r"\b(pm|az)\.|idata|build_model", "".join(PAGES[page]))
    return pytest.mark.versions if uses_either else pytest.mark.once


def short_sample(sample, draws=None, step=None, var_names=None, random_seed=0, **lengths):
    few = {"tune": 2, "chains": 1, "cores": 1, "progressbar": False}
    step = step or pm.NUTS(max_treedepth=2, early_max_treedepth=2)
    return sample(3, step=step, var_names=var_names, random_seed=random_seed, **few)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", [pytest.param(page, marks=lanes(page)) for page in PAGES])
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ps, "fit", partial(ps.fit, draws=10, tune=10, chains=2))
    monkeypatch.setattr(pm, "sample", partial(short_sample, pm.sample))
    namespace = {}
    for number, block in enumerate(PAGES[page], start=1):
        exec(compile(block, f"{page}.md, block {number}", "exec"), namespace)
    plt.close("all")


def test_links_lead_to_files():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text("utf-8")
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for script in re.findall(r"(?:examples|benchmarks)/[\w/]+\.py", text):
            assert (ROOT / script).exists(), f"{page.name} names {script}"
