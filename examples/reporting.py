"""The options and the reporting that the real-data examples share."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pymc_spate as ps


def parser(doc, name, method="laplace"):
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path, help="the data's file")
    parser.add_argument("--quick", action="store_true", help="a small part, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path(f"{name}.png"), help="the plot's file")
    parser.add_argument("--method", default=method, choices=["laplace", "mcmc"])
    return parser


def show(table):
    print(table.to_string(float_format="{:.4g}".format))


def timed_fit(data, args, **options):
    """Call ps.fit, and print its summary and how long it took."""
    few = {"draws": 10, "tune": 10, "chains": 1} if args.quick else {}
    began = time.monotonic()
    fit = ps.fit(data, method=args.method, random_seed=1, **options, **few)
    show(fit.summary())
    print(f"The fit took {time.monotonic() - began:.0f} s.")
    return fit


def forecast_scores(forecast, truth, last, damped=None):
    """Return the scores at each lead, beside those of the last frame and of ``damped(lead)``."""
    rows = {}
    for lead, when in enumerate(forecast["time"].values, start=1):
        then = truth.sel(time=[when])
        rows["model", lead] = ps.checks.score(forecast.sel(time=[when]), then)
        rows["persistence", lead] = ps.checks.score(last.drop_vars("time"), then)
        if damped is not None:
            rows["damped", lead] = ps.checks.score(damped(lead).drop_vars("time"), then)
    return pd.DataFrame(rows).T.sort_index().rename_axis(["forecast", "lead"])


def draw_maps(draws, observed, path, threshold=None, size=(4.2, 3.8), columns=3):
    """Save maps of one time: the data, the predicted mean, and the sd or an exceedance."""
    rows = 3 // columns
    figure, axes = plt.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained"
    )
    low, high = float(observed.quantile(0.005)), float(observed.quantile(0.995))
    scale = {"vmin": low, "vmax": high}
    if low < 0 < high and -low > high / 3:
        scale = {"vmin": -max(-low, high), "vmax": max(-low, high), "cmap": "RdBu_r"}
    else:
        scale["cmap"] = "viridis"
    ps.plots.plot_field(observed.expand_dims("draw"), ax=axes[0], **scale).set_title("Observed")
    ps.plots.plot_field(draws, ax=axes[1], **scale)
    ps.plots.plot_field(draws, "sd" if threshold is None else "exceedance", threshold, ax=axes[2])
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print("Wrote", path)
