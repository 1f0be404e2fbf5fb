"""Ten storms as replicates. They share their structure, and their drifts are partly pooled."""

import common
import numpy as np
import pymc as pm
import xarray as xr

import pymc_spate as ps

TRUTH = {"rho0": 4.0, "sigma2": 0.4, "zeta": 0.2, "mu_x": 2.0, "tau2": 0.1}


def main(argv=None):
    args = common.options(argv, __doc__, "storms")
    drifts, km = np.random.default_rng(1).normal(2, 0.7, 10), 2.0 * np.arange(12)
    like = xr.DataArray(np.zeros((10, 8, 12, 12)), {"y": km, "x": km}, ("storm", "time", "y", "x"))
    true = ps.SPDEAdvectionDiffusion.dist(**TRUTH | {"mu_x": drifts}, like=like)
    storms = common.simulate(true, like, 1)

    with pm.Model():
        theta = ps.default_parameters(storms, rho1=0, mu_y=0)
        theta["mu_x"] = pm.Normal("drift", theta["mu_x"], pm.HalfNormal("spread"), shape=10)
        ps.SPDEAdvectionDiffusion("w", **theta, observed=storms, padding=0)
        idata = common.sample(args)

    found = idata.posterior["drift"]
    axis = common.panels(1)
    axis.errorbar(drifts, found.mean(("chain", "draw")), 2 * found.std(("chain", "draw")), fmt="o")
    axis.axline((2, 2), slope=1, color="grey")
    axis.set(xlabel="True drift (km a step)", ylabel="Posterior mean, and two sd")
    common.save(args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
