"""The least bulk effective draws a second, beside `spate.mcmc`. One core each, warm-up included."""

import json
import time
import warnings
from functools import partial

import arviz as az
import numpy as np
from measure import REFERENCE, has_spate, in_r, show

import pymc_spate as ps
from pymc_spate import compat

SPATE = {"priors": "spate", "init": "spate", "padding": 0, "intercept": False}
SEEDS = (1, 2, 3)
R_ARGUMENTS = {
    "tobit": "DataModel = 'SkewTobit',",
    "stations": "Sind = c(read('stations_Sind')), n = 20, DimRed = TRUE, NFour = 29, "
    "IncidenceMat = TRUE,",
}


def read(name):
    return np.genfromtxt(REFERENCE / f"{name}.csv", delimiter=",")


def least_ess(draws):
    """Of (parameter, chain, draw) values."""
    return min(float(az.ess(values)) for values in draws)


def over_seeds(sample):
    """Return the total seconds and the total least ESS of `sample(seed)`."""
    took, ess = 0.0, 0.0
    for seed in SEEDS:
        began = time.perf_counter()
        draws = sample(seed)
        took += time.perf_counter() - began
        ess += least_ess(draws)
    return took, ess


def r_run(name):
    """Return the seconds of a run, its least ESS, and what that is at R's best.

    A run depends on its luck in adapting. The long reference runs show the ESS that it can reach.
    """
    if not has_spate():
        return np.nan, np.nan, np.nan
    count = 4000 if name == "stations" else 10_000  # the latter is spate's default
    result = in_r(
        f"read <- function(name) as.matrix(read.csv(paste0('{REFERENCE}/', name, '.csv'), "
        "header = FALSE, na.strings = c('NA', 'nan', 'NaN')));"
        f"took <- system.time(run <- spate.mcmc(y = read('{name}'), {R_ARGUMENTS.get(name, '')} "
        f"Nmc = {count}, trace = FALSE, plotTrace = FALSE, seed = 1))[3];"
        "result <- c(took, t(run$Post))"
    )
    ess = least_ess(result[1:].reshape(-1, 1, count)[..., 1000:])
    long_run = json.loads((REFERENCE / f"{name}.json").read_text())
    return result[0], ess, max(ess, count * min(long_run["ess"].values()) / long_run["draws"])


def native(name, seed, **more):
    family = "tobit" if name == "tobit" else "normal"
    options = {"cores": 1, "random_seed": seed, "progressbar": False, **SPATE, **more}
    fit = ps.fit(read(name).reshape(-1, 20, 20), family=family, **options)
    return [draws.values for draws in fit.idata.posterior.data_vars.values()]


def ported(name, seed, **more):
    """R's own call. It alone takes the stations as cells of R's grid."""
    if name == "stations":
        places = {"Sind": read("stations_Sind"), "n": 20, "IncidenceMat": True}
        more = {**places, "DimRed": True, "NFour": 29, "Nmc": 2000, "BurnIn": 0, **more}
    run = compat.spate_mcmc(read(name), seed=seed, trace=False, plotTrace=False, **more)
    return run["Post"][:, None, run["BurnIn"] :]


CASES = [
    (native, "paper", 600),
    (ported, "paper", 50),
    (native, "gaps", 200),
    (native, "half", 200),
    (native, "tobit", 200),
    (ported, "stations", 30),
]


def main():
    rows, theirs = {}, {}
    for sampler, name, target in CASES:
        with warnings.catch_warnings():  # compile first
            warnings.simplefilter("ignore")
            sampler(name, 0, **({"draws": 5} if sampler is native else {"Nmc": 9, "BurnIn": 0}))
        r_time, r_ess, r_best = theirs[name] = theirs.get(name) or r_run(name)
        took, ess = over_seeds(partial(sampler, name))
        label = f"{name}, {'fit' if sampler is native else 'spate_mcmc'}"
        print(f"{label}: {ess / took:.0f} effective draws a second", flush=True)
        rows[label] = {
            "R s": r_time,
            "R ESS": r_ess,
            "our s": took / len(SEEDS),
            "our ESS": ess / len(SEEDS),
            "ratio": (ess / took) / (r_ess / r_time),
            "to R's best": (ess / took) / (r_best / r_time),
            "target": target,
        }
    show(__doc__, rows)
