"""Simulation-based calibration of ps.fit with gaps, normal and Tobit, and of a latent field.

python benchmarks/calibrate.py [--repeats 200] [--only poisson] [--method laplace]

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


def quantiles(family, seed, priors, method):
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
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ps.ConvergenceWarning)  # as one short chain may give
        options = {"draws": 150, "tune": 60, "chains": 1, "progressbar": False, "random_seed": rng}
        fit = ps.fit(
            data, family=family, padding=0, priors=priors, fixed=fixed, method=method, **options
        )
    draws = {n: fit.idata.posterior[n].values[0, :: 5 if method == "mcmc" else 1] for n in priors}
    return {n: rank(draws[n], truth[n], rng) for n in priors}, bool(caught)


def rank(draws, truth, rng):
    return ((draws < truth).sum() + rng.random()) / (len(draws) + 1)


def calibrate(family, repeats, names, method="mcmc"):
    priors = priors_of(names)
    rows, warned = zip(
        *(quantiles(family, seed, priors, method) for seed in range(repeats)), strict=True
    )
    covered = (pd.DataFrame(rows) - 0.5).abs() < 0.45
    print(f"{family}: 90% intervals cover {covered.mean().round(3).to_dict()}")
    print(f"{covered.mean(axis=None):.1%} in all, and {np.mean(warned):.0%} of the fits warned")
    return p_values(rows)


def calibrate_poisson(repeats):
    """Calibrate a latent field under counts, sampled by nutpie through the default transform."""
    import nutpie

    laws = {name: law for name, law in (LOG_NORMAL | NORMAL).items() if name not in ("tau2", "lam")}
    laws["intercept"] = (np.log(5), 0.2)

    def constrain(name, z):
        centre, sd = laws[name]
        return centre * np.exp(sd * z) if name in LOG_NORMAL else centre + sd * z

    with pm.Model() as model:
        values = {name: constrain(name, pm.Normal(name)) for name in laws}
        mean = values.pop("intercept")
        field = ps.SPDEAdvectionDiffusion("field", **values, mean=mean, noise_hint=0.2, shape=SHAPE)
        pm.Poisson("y", pm.math.exp(field), observed=pm.Data("counts", np.ones(SHAPE, dtype=int)))
    compiled, rows = nutpie.compile_pymc_model(model), []
    for seed in range(repeats):
        rng = np.random.default_rng([seed, 2])
        z = dict(zip(laws, rng.standard_normal(len(laws)), strict=True))
        truth = {name: constrain(name, z[name]) for name in laws}
        field = truth.pop("intercept") + ps.simulate(truth, SHAPE, rng)["xi"].values
        options = {"draws": 300, "tune": 200, "chains": 1, "seed": seed, "progress_bar": False}
        idata = nutpie.sample(compiled.with_data(counts=rng.poisson(np.exp(field))), **options)
        draws = {name: idata.posterior[name].values[0, ::10] for name in (*laws, "field")}
        row = {name: rank(draws[name], z[name], rng) for name in laws}
        rows.append(row | {"one cell": rank(draws["field"][:, 2, 3, 4], field[2, 3, 4], rng)})
    return p_values(rows)


def p_values(rows):
    """Test the ranks' uniformity, and their mean and spread as normal scores."""
    ranks, repeats = pd.DataFrame(rows), len(rows)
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
    families = ["normal", "tobit", "poisson"]
    parser.add_argument("--only", nargs="+", choices=families, default=families)
    parser.add_argument("--method", choices=["mcmc", "laplace"], default="mcmc")
    args = parser.parse_args()
    for family in args.only:
        names = [name for name in LOG_NORMAL | NORMAL if name != "lam" or family == "tobit"]
        if family == "poisson":
            table = calibrate_poisson(args.repeats)
        else:
            table = calibrate(family, args.repeats, names, args.method)
        passed = table.min(axis=None) > 0.01 / table.size
        print(f"{family}: {'passed' if passed else 'FAILED'} at 1% over all tests")
        print(table.round(3), flush=True)
