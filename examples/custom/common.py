"""The options, sampling and reporting that the examples in this folder share."""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm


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


def sample(args, draws=1000, **more):
    """Call pm.sample in the enclosing model."""
    if args.quick:
        step = pm.NUTS(max_treedepth=2, early_max_treedepth=2)
        more = {"tune": 5, "step": step, "var_names": more.get("var_names")}
        return pm.sample(5, chains=2, cores=1, random_seed=1, progressbar=False, **more)
    return pm.sample(draws, chains=2, cores=args.cores, random_seed=1, **more)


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


def maps(domain, panels, shared=0, columns=None):
    """Draw a map of each (ny, nx) array of a dict. The first ``shared`` have one colour scale."""
    count = columns or len(panels)
    figure, axes = plt.subplots(1, count, figsize=(3.8 * count, 3.2), layout="constrained")
    first = np.array(list(panels.values())[:shared])
    for i, (axis, (title, values)) in enumerate(zip(axes, panels.items(), strict=False)):
        limits = {"vmin": first.min(), "vmax": first.max()} if i < shared else {}
        mesh = axis.pcolormesh(domain.coords["x"], domain.coords["y"], values, **limits)
        figure.colorbar(mesh, ax=axis, shrink=0.8)
        axis.set(title=title, aspect="equal")
    return figure, axes


def save(figure, args):
    figure.savefig(args.out, dpi=110)
    plt.close(figure)
    print("Wrote", args.out)
