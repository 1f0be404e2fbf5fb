"""What the benchmarks share: R spate as a peer, timers, and fresh processes."""

import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import timeit
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
# The example of the spate paper.
PAPER = {"rho0": 0.1, "sigma2": 0.2, "zeta": 0.5, "rho1": 0.1, "gamma": 2.0, "alpha": np.pi / 4}
PAPER |= {"mu_x": 0.2, "mu_y": -0.2, "tau2": 0.01}


@cache
def has_spate():
    command = ["Rscript", "-e", "library(spate)"]
    found = shutil.which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0
    if not found:
        print("R spate is not installed, so its figures and the ratios to it are NaN.")
    return bool(found)


def in_r(code):
    """Run R code on one core, and return the numbers that it leaves in `result`."""
    script = f"suppressMessages(library(spate)); {code}; cat('RESULT', sprintf('%.17g', result))"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        ["Rscript", "-e", script], stdout=subprocess.PIPE, text=True, check=True, env=environment
    )
    return np.array(done.stdout.split("RESULT")[-1].split(), dtype=float)


def seconds(work, repeat=9):
    """Return the median time of a call, over batches of about 50 ms."""
    work()
    number = max(1, int(0.05 / timeit.timeit(work, number=1)))
    return float(np.median(timeit.repeat(work, number=number, repeat=repeat))) / number


def peak_gigabytes():
    """Return the most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this leaves out what the parent held
        return float(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def show(title, rows):
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)
