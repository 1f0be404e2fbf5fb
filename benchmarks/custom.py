"""A model of your own under a plain pm.sample(), against ps.fit, on a grid from a NetCDF file.

python benchmarks/custom.py sydney_radar.nc

Both have no static field, and the default priors but for the damping. Compiling is left out of the
times.
"""

import argparse
import logging
import time
import warnings

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from measure import show

import pymc_spate as ps

NAMES = ["rho0", "sigma2", "zeta", "rho1", "gamma", "mu_x", "mu_y", "tau2", "intercept"]
COLUMNS = ["ps.fit", "custom", "ratio", "R-hat", "drift apart, in sd"]


def bundled(data, padding, **options):
    start = time.perf_counter()
    priors = {"zeta": pm.Exponential.dist(2)}
    fit = ps.fit(data, priors=priors, padding=padding, static=False, **options)
    return fit.idata.posterior, time.perf_counter() - start


def custom(data, padding, **options):
    start = time.perf_counter()
    with pm.Model():
        theta = ps.default_parameters(data, zeta=pm.Exponential.dist(2))
        intercept = pm.Normal("intercept", float(data.mean()), 2 * float(data.std()))
        ps.SPDEAdvectionDiffusion("w", **theta, mean=intercept, observed=data, padding=padding)
        building = time.perf_counter() - start
        idata = pm.sample(**options)
    return idata.posterior, building + idata.posterior.attrs["sampling_time"]


def compare(data, padding, options):
    for run in (bundled, custom):  # fills the caches
        run(data, padding, **options | {"draws": 2, "tune": 2, "chains": 1})
    (theirs, their_time), (ours, our_time) = (
        run(data, padding, **options) for run in (bundled, custom)
    )
    rates = [
        min(float(az.ess(draws[name].values)) for name in NAMES) / seconds
        for draws, seconds in ((theirs, their_time), (ours, our_time))
    ]
    r_hat = max(float(az.rhat(ours[name].values)) for name in NAMES)
    apart = max(
        float(abs(ours[name].mean() - theirs[name].mean()) / theirs[name].std())
        for name in ("mu_x", "mu_y")
    )
    return dict(zip(COLUMNS, (*rates, rates[1] / rates[0], r_hat, apart), strict=True))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="a NetCDF file with one variable over time, y and x")
    parser.add_argument("--cores", type=int, help="for both; by default each chooses")
    args = parser.parse_args(argv)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    data = xr.load_dataarray(args.path)
    gappy = data.where(np.random.default_rng(1).random(data.shape) > 0.2)
    options = {"cores": args.cores, "random_seed": 1, "progressbar": False}
    cases = {"padded": (data, "auto"), "a fifth missing": (gappy, "auto"), "periodic": (data, 0)}
    rows = {label: compare(*case, options) for label, case in cases.items()}
    show("The least effective draws a second. Targets: a ratio of 1/3, 1.01 and 0.5 sd.", rows)


if __name__ == "__main__":
    main()
