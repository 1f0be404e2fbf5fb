"""How whole fits grow with the data. Each runs in a process of its own, on one core."""

import time
import warnings

import numpy as np
import xarray as xr
from measure import PAPER, in_new_process, peak_gigabytes, seconds, show
from scipy import fft

import pymc_spate as ps

TRUTH = PAPER | {"rho0": 0.03, "rho1": 0.01, "mu_x": 0.02, "mu_y": -0.01}
SHORT = {"draws": 100, "tune": 50, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}


def grid(n_times, side, gaps=0.0, same_field=False):
    """A larger grid has more area in cells of the same size, or else resolves the same field."""
    scale = 1 if same_field else 64 / side
    truth = TRUTH | {name: scale * TRUTH[name] for name in ("rho0", "rho1", "mu_x", "mu_y")}
    data = ps.simulate(truth, (n_times, side, side), random_seed=1)["w"]
    for frame, rng in zip(data.values, np.random.default_rng(1).spawn(n_times), strict=True):
        frame[rng.random(frame.shape) < gaps] = np.nan
    return data, {"padding": 0, "static": False}  # so that every size has the same model


def radar(n_times, side):
    """A disc, fitted by the Laplace method with its default padding."""
    data, _ = grid(n_times, side)
    disc = data.where(np.hypot(data.x - 0.5, data.y - 0.5) < 0.5)
    return disc, {"method": "laplace", "static": False}


def stations(n_times, count):
    """A tenth of the values are missing, so the filter never settles."""
    rng = np.random.default_rng(1)
    y, x = (xr.Variable("station", i) for i in np.divmod(rng.choice(1600, count, False), 40))
    data = ps.simulate(PAPER, (n_times, 40, 40), random_seed=1)["w"].isel(y=y, x=x)
    return data.where(rng.random(data.shape) > 0.1), {"padding": 0, "n_modes": 29}


def one_fit(make, *size):
    warnings.simplefilter("ignore")
    data, options = make(5, 30, *size[2:])
    ps.fit(data, **options, **SHORT)  # loads the kernels
    before = peak_gigabytes()
    data, options = make(*size)
    began = time.perf_counter()
    ps.fit(data, **options, **SHORT)
    took, peak = time.perf_counter() - began, peak_gigabytes()
    frames = np.nan_to_num(data.values)
    in_ffts = took / seconds(lambda: fft.rfft2(frames), 3) if data.ndim == 3 else np.nan
    return {"seconds": took, "FFTs": in_ffts, "peak GB": peak, "for the data": peak - before}


CASES = {
    "complete, 100 x 64 x 64": (grid, 100, 64),
    "  ten times the cells": (grid, 100, 200),
    "  ten times the steps": (grid, 1000, 64),
    "complete, 100 x 512 x 512": (grid, 100, 512),
    "20% gaps, 25 x 64 x 64": (grid, 25, 64, 0.2),
    "  ten times the cells ": (grid, 25, 200, 0.2),
    "  the same, by finer cells": (grid, 25, 200, 0.2, True),
    "  ten times the steps ": (grid, 250, 64, 0.2),
    "  a hundred times the steps": (grid, 2500, 64, 0.2),
    "a disc, 48 x 512 x 512, Laplace": (radar, 48, 512),
    "100 stations, 100 steps": (stations, 100, 100),
    "  ten times the stations": (stations, 100, 1000),
    "  ten times the steps  ": (stations, 1000, 100),
}


def main():
    rows = {name: in_new_process(one_fit, *case) for name, case in CASES.items()}
    show(
        "Fits of 50 + 100 updates. Targets: 12 and 130 times the time, and 512 x 512 in 4 GB.", rows
    )
