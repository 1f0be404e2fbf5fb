"""Seconds from a fresh process to the first result, with empty caches and with full ones."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import show

SETUP = """
import time, warnings
warnings.simplefilter("ignore")
import pymc_spate as ps
from likelihood import PAPER, compiled, spectral_model

for seed in (1, 2):
    data = ps.simulate(PAPER, (20, 20, 20), seed)["w"].values
    {}
    print(time.time())
"""
WORK = {
    "ps.fit, to the first draw": "ps.fit(data, padding=0, draws=1, progressbar=False)",
    "a model's logp and gradient": "compiled(spectral_model(data), True)()",
}


def launch(work, cache):
    caches = {"NUMBA_CACHE_DIR": f"{cache}/numba", "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    command, began = [sys.executable, "-c", SETUP.format(work)], time.time()
    out = subprocess.check_output(command, env=os.environ | caches, cwd=Path(__file__).parent)
    first, second = map(float, out.split())
    return first - began, second - first


def main():
    rows = {}
    for name, work in WORK.items():
        with tempfile.TemporaryDirectory() as cache:
            (cold, _), (cached, again) = launch(work, cache), launch(work, cache)
        rows[name] = {"cold": cold, "cached": cached, "again in that process": again}
    show(f"{__doc__} Imports are included. Aim: 10 s, cached.", rows)
