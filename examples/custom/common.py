"""The options, sampling and reporting that the examples in this folder share."""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr


def options(argv, doc, name, data=None):
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if data:
        parser.add_argument("path", type=Path, help=data)
    parser.add_argument("--quick", action="store_true", help="a few draws, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path(f"{name}.png"), help="the plot's file")
    parser.add_argument("--cores", type=int, help="number of chains to run at once")
    return parser.parse_args(argv)


def sample(args):
    """Call pm.sample in the enclosing model."""
    if args.quick:
        step = pm.NUTS(max_treedepth=2, early_max_treedepth=2)
        return pm.sample(5, tune=5, chains=2, cores=1, random_seed=1, step=step, progressbar=False)
    return pm.sample(chains=2, cores=args.cores, random_seed=1)


def report(idata, names):
    """Print and return a summary. ``names`` is a list, or a dict of true values."""
    rows = {}
    for name in names:
        draws = idata.posterior[name].values
        low, median, high = np.quantile(draws, [0.005, 0.5, 0.995])
        rows[name] = {"0.5%": low, "median": median, "99.5%": high}
        rows[name] |= {"ess": float(az.ess(draws)), "r_hat": float(az.rhat(draws))}
    table = pd.DataFrame(rows).T
    if isinstance(names, dict):
        table.insert(0, "truth", pd.Series(names))
    print(table.round(3))
    stats = idata.sample_stats
    divergences, steps = int(stats.diverging.sum()), float(stats.n_steps.mean())
    print(f"{divergences} divergences; {steps:.0f} gradients a draw")
    return table


def stations(rng, count, n_times):
    """Return labelled zeros, at stations that are scattered over a square of 100 km."""
    places = {name: ("station", rng.uniform(0, 100, count), {"units": "km"}) for name in "xy"}
    return xr.DataArray(np.zeros((n_times, count)), places, ("time", "station"))


def simulate(dist, like, seed):
    """Draw labelled data."""
    return like.copy(data=pm.draw(dist, random_seed=seed, mode="FAST_COMPILE"))


def panels(count):
    return plt.subplots(1, count, figsize=(4.4 * count, 3.6), layout="constrained")[1]


def save(args):
    plt.savefig(args.out, dpi=110)
    plt.close()
    print("Wrote", args.out)
