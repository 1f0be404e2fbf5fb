"""Simulation-based calibration of ps.fit, with gaps and under the Tobit family.

python benchmarks/calibrate.py [--repeats 200]

Each repeat draws parameters from the prior and data from the model, and fits them. If the sampler
is right, the truth's rank among the draws is uniform.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_spate as ps

SHAPE = (6, 8, 8)
LOG_NORMAL = {
    "rho0": (0.12, 0.4),
    "sigma2": (0.5, 0.5),
    "zeta": (0.4, 0.5),
    "rho1": (0.06, 0.4),
    "tau2": (0.05, 0.5),
    "lam": (1.7, 0.2),
}
NORMAL = {"mu_x": (0.0, 0.08), "mu_y": (0.0, 0.08), "intercept": (0.1, 0.2)}


def priors_of(names):
    every = {name: pm.LogNormal.dist(np.log(m), sd) for name, (m, sd) in LOG_NORMAL.items()}
    every |= {name: pm.Normal.dist(m, sd) for name, (m, sd) in NORMAL.items()}
    return {name: every[name] for name in names}


def quantiles(family, seed, priors):
    """Return where each true value falls among one fit's draws, as a number between 0 and 1."""
    rng = np.random.default_rng([seed, family == "tobit"])
    free = {name: float(name in priors) for name in LOG_NORMAL | NORMAL}
    truth = {n: rng.lognormal(np.log(m), sd * free[n]) for n, (m, sd) in LOG_NORMAL.items()}
    truth |= {n: rng.normal(m, sd * free[n]) for n, (m, sd) in NORMAL.items()}
    truth |= {"gamma": 1.5, "alpha": 0.5}
    if family != "tobit":
        del truth["lam"]
    field = {name: value for name, value in truth.items() if name not in ("lam", "intercept")}
    data = ps.simulate(field, SHAPE, random_seed=rng)["w"] + truth["intercept"]
    if family == "tobit":
        data = data.clip(min=0) ** truth["lam"]
    data.values[rng.random(SHAPE) < 0.15] = np.nan
    data[:, 2:5, 3:6] = data[3] = np.nan
    fixed = {name: value for name, value in truth.items() if name not in priors}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.ConvergenceWarning)  # one short chain
        options = {"draws": 150, "tune": 60, "chains": 1, "progressbar": False, "random_seed": rng}
        fit = ps.fit(data, family=family, padding=0, priors=priors, fixed=fixed, **options)
    draws = {name: fit.idata.posterior[name].values[0, ::5] for name in priors}
    return {n: ((x < truth[n]).sum() + rng.random()) / (len(x) + 1) for n, x in draws.items()}


def calibrate(family, repeats, names):
    """Return p-values of the ranks' uniformity, and of their mean and spread as normal scores."""
    priors = priors_of(names)
    ranks = pd.DataFrame([quantiles(family, seed, priors) for seed in range(repeats)])
    scores = stats.norm.ppf(ranks)
    spread = stats.chi2(repeats).cdf((scores**2).sum(axis=0))
    tests = {
        "uniform": stats.kstest(ranks.to_numpy(), "uniform").pvalue,
        "centre": 2 * stats.norm.sf(np.abs(scores.sum(axis=0)) / repeats**0.5),
        "spread": 2 * np.minimum(spread, 1 - spread),
    }
    return pd.DataFrame(tests, index=ranks.columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    repeats = parser.parse_args().repeats
    for family in ("normal", "tobit"):
        names = [name for name in LOG_NORMAL | NORMAL if name != "lam" or family == "tobit"]
        table = calibrate(family, repeats, names)
        passed = table.min(axis=None) > 0.01 / table.size
        print(f"{family}, with gaps: {'passed' if passed else 'FAILED'} at 1% over all tests")
        print(table.round(3), flush=True)
