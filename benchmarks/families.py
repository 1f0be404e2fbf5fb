"""Simulation-based calibration of each non-Gaussian family, and the Laplace method's coverage.

    python benchmarks/families.py [--repeats 60] [--only poisson] [--method laplace]

Repeats take turns between a grid with gaps and scattered points. The data is weak on purpose:
counts near one, and a single trial. Beside the parameters, one predicted latent value is ranked.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from calibrate import p_values, rank
from scipy.special import expit

import pymc_spate as ps

FIXED = {"rho1": 0.05, "gamma": 1.0, "alpha": 0.0, "mu_y": 0.0}
# The median and the spread of each prior, which is log-normal unless the name is in SIGNED.
FIELD = {"rho0": (0.1, 0.4), "sigma2": (1.0, 0.5), "zeta": (0.4, 0.5)}
FIELD |= {"mu_x": (0.0, 0.05), "intercept": (0.2, 0.4)}
SIGNED = ("mu_x", "intercept", "presence_level", "presence_slope")


def gamma(mean, shape, rng):
    return rng.gamma(shape, mean / shape)


def hurdle(w, presence_level, presence_slope, shape, rng):
    is_wet = rng.random(w.shape) < expit(presence_level + presence_slope * w)
    return gamma(np.exp(w), shape, rng) * is_wet


def tweedie(w, phi, power, rng):
    events = rng.poisson(np.exp((2 - power) * w) / (phi * (2 - power)))
    return rng.gamma(
        events * (2 - power) / (power - 1), phi * (power - 1) * np.exp((power - 1) * w)
    )


FAMILIES = {
    "student_t": (
        {"scale": (0.4, 0.3), "df": (5.0, 0.3)},
        lambda w, scale, df, rng: w + scale * rng.standard_t(df, w.shape),
    ),
    "gamma": ({"shape": (2.0, 0.4)}, lambda w, shape, rng: gamma(np.exp(w), shape, rng)),
    "hurdle_gamma": (
        {"presence_level": (0.0, 0.4), "presence_slope": (1.0, 0.3), "shape": (2.0, 0.4)},
        hurdle,
    ),
    "tweedie": ({"phi": (1.5, 0.3), "power": (1.5, 0.05)}, tweedie),
    "poisson": ({}, lambda w, rng: rng.poisson(np.exp(w))),
    "negative_binomial": (
        {"shape": (2.0, 0.4)},
        lambda w, shape, rng: rng.poisson(gamma(np.exp(w), shape, rng)),
    ),
    "binomial": ({}, lambda w, rng: rng.random(w.shape) < expit(w)),
}


def prior(name, median, spread):
    if name == "power":
        return pm.TruncatedNormal.dist(median, spread, lower=1.05, upper=1.95)
    return (
        pm.Normal.dist(median, spread)
        if name in SIGNED
        else pm.LogNormal.dist(np.log(median), spread)
    )


def true_value(name, median, spread, rng):
    normal = spread * rng.standard_normal()
    return median + normal if name in (*SIGNED, "power") else median * np.exp(normal)


def latent_values(truth, on_grid, rng):
    """Return the sum of the parts, in which the first value is to be predicted."""
    field = {name: truth[name] for name in FIELD if name != "intercept"} | FIXED
    if on_grid:
        return ps.simulate(field, (5, 8, 8), rng)["xi"] + truth["intercept"]
    whole = ps.simulate(field, (5, 256, 256), rng, spacing=(0.01, 0.01))["xi"]
    cells = np.unravel_index(rng.choice(5 * 50 * 50, 200, replace=False), (5, 50, 50))
    rows = {dim: whole[dim].values[at] for dim, at in zip(whole.dims, cells, strict=True)}
    rows["value"] = whole.values[cells] + truth["intercept"]
    return ps.from_points(pd.DataFrame(rows), time="time", x="x", y="y", value="value")


def quantiles(family, seed, priors, method):
    """Return where each true value falls among one fit's draws, and whether the fit warned."""
    (of_family, sample), on_grid = FAMILIES[family], seed % 2 == 0
    rng = np.random.default_rng([seed, [*FAMILIES].index(family)])
    truth = {name: true_value(name, *law, rng) for name, law in (FIELD | of_family).items()}
    w = latent_values(truth, on_grid, rng)
    data = w.copy(data=1.0 * sample(w.values, *(truth[name] for name in of_family), rng))
    data.values[rng.random(w.shape) < 0.15] = data.values.flat[0] = np.nan
    options = {"draws": 150, "tune": 40, "chains": 1, "cores": 1, "random_seed": rng}
    options |= {"padding": 0} if on_grid else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = {"family": family, "priors": priors, "fixed": FIXED, "static": False, "nu": 1}
        model |= {} if family in ("student_t", "binomial") else {"link": "log"}  # as simulated
        fit = ps.fit(data, method=method, progressbar=False, **model, **options)
    draws = {n: fit.idata.posterior[n].values[0, :: 5 if method == "mcmc" else 1] for n in priors}
    ranks = {name: rank(draws[name], truth[name], rng) for name in priors}
    latent = fit.predict(kind="latent", draws=19, random_seed=rng, cores=1).values.reshape(19, -1)
    warned = any(issubclass(warning.category, ps.ConvergenceWarning) for warning in caught)
    return ranks | {"latent": rank(latent[:, 0], w.values.flat[0], rng)}, warned


def calibrate(family, repeats, method):
    """Return the ranks of every repeat, and the share of fits that warned."""
    priors = {name: prior(name, *law) for name, law in (FIELD | FAMILIES[family][0]).items()}
    each = (quantiles(family, seed, priors, method) for seed in range(repeats))
    ranks, warned = zip(*each, strict=True)
    return pd.DataFrame(ranks), np.mean(warned)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=60)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--method", choices=["mcmc", "laplace"], default="mcmc")
    args = parser.parse_args()
    for family in args.only:
        ranks, warned = calibrate(family, args.repeats, args.method)
        table, covered = p_values(ranks), (ranks - 0.5).abs() < 0.45
        passed = table.min(axis=None) > 0.01 / table.size
        print(f"\n{family}: {'passed' if passed else 'FAILED'} at 1% over all tests")
        on_grid, at_points = (covered[first::2].mean(axis=None) for first in (0, 1))
        print(f"90% intervals cover {on_grid:.1%} on the grid and {at_points:.1%} at points")
        print(f"{warned:.0%} of the fits warned" if args.method == "laplace" else "", end="")
        print("", table.assign(coverage=covered.mean()).round(3), sep="\n", flush=True)
