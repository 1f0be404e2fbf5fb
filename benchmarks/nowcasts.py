"""Nowcasts of real radar, beside pysteps' STEPS where that is installed.

python benchmarks/nowcasts.py FILE... [--origins 12 24] [--pictures FOLDER] [--growth]

Each file has rain over (time, y, x) as its first such variable, in mm/h or in mm a step, with x and
y in km. Public ones are in the pysteps-data repository. STEPS needs `pip install pysteps
opencv-python-headless`. A nowcast starts after each origin's number of frames.
"""

import argparse
import contextlib
import importlib.util
import io
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from measure import in_new_process, peak_gigabytes, show
from scipy import fft
from threadpoolctl import threadpool_limits

import pymc_spate as ps

LEADS, MEMBERS, WET = np.array([1, 3, 6, 12]), 24, 0.1
BANDS = {"over 16 cells": (0, 1 / 16), "4 to 16": (1 / 16, 1 / 4), "under 4": (1 / 4, 1)}


def minutes(rain):
    return float(np.median(np.diff(rain["time"])) / np.timedelta64(1, "m"))


def read(path):
    rain = next(x for x in xr.load_dataset(path).values() if x.dims == ("time", "y", "x"))
    rain = rain * (60 / minutes(rain) if rain.attrs.get("units") == "mm" else 1)
    return rain.where(~(rain < WET * 0.999), 0.0).assign_attrs(units="mm/h")


def ours(past, **options):
    return ps.nowcast(past, LEADS[-1], MEMBERS, random_seed=1, cores=1, **options)


def steps(past):
    """Run STEPS as its own examples do. It is NaN where rain would come from beyond the map."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        from pysteps import motion, nowcasts
        from pysteps.utils.transformation import dB_transform

        decibels = dB_transform(past.values[-3:].astype(float), threshold=WET, zerovalue=-15.0)[0]
        decibels[np.isnan(decibels)] = -15.0
        options = {"n_cascade_levels": 6, "precip_thr": -10.0, "seed": 1, "num_workers": 1}
        options |= {"kmperpixel": abs(float(past["x"][1] - past["x"][0]))}
        options |= {"timestep": minutes(past), "noise_method": "nonparametric"}
        options |= {"vel_pert_method": "bps", "mask_method": "incremental"}
        velocity = motion.get_method("LK")(decibels)
        members = nowcasts.get_method("steps")(decibels, velocity, 12, MEMBERS, **options)
        return np.where(np.isnan(members), np.nan, 10 ** (members / 10) * (members >= -10))


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def fair_crps(draws, truth):
    n = len(draws)
    spread = (2 * np.arange(1, n + 1) - n - 1) @ np.sort(draws, axis=0) / (n * (n - 1))
    return (np.abs(draws - truth).mean(axis=0) - spread).mean()


def coverage(draws, truth):
    """Return the share inside the central 90%, with ties split at random."""
    ties = np.random.default_rng(0).random(truth.shape) * ((draws == truth).sum(axis=0) + 1)
    return (np.abs(((draws < truth).sum(axis=0) + ties) / (len(draws) + 1) - 0.5) < 0.45).mean()


def power(frames, cells):
    """Return the mean power of the square root of rain, in each band of wavelengths."""
    squares = np.abs(fft.rfft2(np.sqrt(np.where(cells, frames, 0.0)))) ** 2
    cycles = np.hypot(fft.fftfreq(cells.shape[1])[:, None], fft.rfftfreq(cells.shape[2]))
    return np.array([squares[..., (a < cycles) & (cycles <= b)].mean() for a, b in BANDS.values()])


def scores(members, truth, cells):
    forecast, true = members[:, cells], truth[cells]
    crps = [fair_crps(members[:, i, at], truth[i, at]) for i, at in enumerate(cells)]
    looks = (
        (forecast >= WET).mean() / (true >= WET).mean(),
        *power(members, cells) / power(truth, cells),
    )
    return [*crps, coverage(forecast, true), forecast.mean() / true.mean(), *looks]


def draw(path, truth, forecasts):
    rows = {"truth": truth} | {name: members[0] for name, members in forecasts.items()}
    size = 3.2 * len(LEADS), 3.2 * len(rows)
    axes = plt.subplots(len(rows), len(LEADS), figsize=size, layout="constrained")[1]
    for row, (name, frames) in zip(axes, rows.items(), strict=True):
        for ax, lead, frame in zip(row, LEADS, frames + 0 * truth, strict=True):
            ax.imshow(frame + 0.01, norm=LogNorm(0.05, 60), cmap="turbo")
            ax.set(title=f"{name}, {lead} ahead", xticks=[], yticks=[])
    plt.savefig(path, dpi=70)
    plt.close()


def compare(rain, origin, has_peer, picture):
    """Return the scores and seconds of each method, on the cells that both forecast."""
    past, truth = rain[:origin], rain.values[origin - 1 + LEADS]
    runs = {"ours": timed(ours, past)} | ({"STEPS": timed(steps, past)} if has_peer else {})
    runs["warm"] = timed(ours, past, previous=ours(past[:-1]))
    forecasts = {name: np.asarray(members)[:, LEADS - 1] for name, (members, _) in runs.items()}
    cells = np.isfinite(truth + sum(members.sum(axis=0) for members in forecasts.values()))
    if picture:
        draw(picture, truth, {name: x for name, x in forecasts.items() if name != "warm"})
    return {name: [*scores(forecasts[name], truth, cells), runs[name][1]] for name in runs}


def cost(path, tiles):
    """Return the least seconds and the added gigabytes, for so many copies along each side."""
    past = read(path)[:12]
    ours(past[:, ::4, ::4])
    cell, values = abs(float(past["x"][1] - past["x"][0])), np.tile(past, (1, tiles, tiles))
    axes = {name: cell * np.arange(n) for name, n in zip("yx", values.shape[1:], strict=True)}
    before, large = peak_gigabytes(), xr.DataArray(values, {"time": past["time"]} | axes)
    with threadpool_limits(1):
        seconds = min(timed(ours, large)[1] for _ in range(3))
    return {"cells": values[0].size, "seconds": seconds, "GB": peak_gigabytes() - before}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--origins", nargs="+", type=int, default=[12, 24])
    parser.add_argument("--pictures", type=Path, help="a folder for members beside the truth")
    parser.add_argument("--growth", action="store_true", help="time larger maps instead")
    args = parser.parse_args()
    if args.growth:
        rows = {tiles: in_new_process(cost, args.paths[0], tiles) for tiles in (1, 2, 4)}
        return show("Target: four times the cells take at most five times as much.", rows)
    if not (has_peer := importlib.util.find_spec("pysteps") is not None):
        print("pysteps is not installed, so CRPS is in mm/h and not a ratio to STEPS'.")
    warm_up, rows = read(args.paths[0])[:12, ::2, ::2], {}
    for method in (ours, steps)[: 1 + has_peer]:
        method(warm_up)
    names = [*(f"CRPS {n}" for n in LEADS), "coverage", "rain", "wet area", *BANDS, "seconds"]
    for path in args.paths:
        pictures = (args.pictures and args.pictures / f"{path.stem}_{n}" for n in args.origins)
        pairs = zip(args.origins, pictures, strict=True)
        found = [compare(read(path), origin, has_peer, picture) for origin, picture in pairs]
        means = {
            name: np.mean([at_origin[name] for at_origin in found], axis=0) for name in found[0]
        }
        unit = np.ones(len(names))
        unit[: len(LEADS)] = means.get("STEPS", unit)[: len(LEADS)]
        for name, mean in means.items():
            rows[path.stem, name] = dict(zip(names, mean / unit, strict=True))
    title = "CRPS against STEPS'. Rain, wet area and power by wavelength against the truth's."
    return show(title, rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
