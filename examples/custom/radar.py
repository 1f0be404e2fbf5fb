"""Radar over Sydney, with a prior of your own on the damping, and a forecast of two frames.

The data is from the WWRP Sydney 2000 Forecast Demonstration Project, and comes with the R package
STRbook as radar_STIDF.
"""

import common
import pymc as pm
import xarray as xr

import pymc_spate as ps


def main(argv=None):
    args = common.options(argv, __doc__, "radar", "NetCDF file with one variable over time, y, x")
    radar = xr.load_dataarray(args.path)
    past = radar[:10, ::3, ::3] if args.quick else radar[:10]

    with pm.Model():
        theta = ps.default_parameters(past, zeta=pm.Exponential.dist(2))
        mean = pm.Normal("intercept", 0, 20)
        ps.SPDEAdvectionDiffusion("w", **theta, mean=mean, observed=past, padding="auto")
        idata = common.sample(args)
        forecast = ps.predict(idata, "w", steps=2, random_seed=1)
        left, middle, right = common.panels(3)
        ps.plots.plot_drift(idata, name="w", ax=left)

    ps.plots.plot_field(forecast[:, 0], ax=middle)
    ps.plots.plot_field(forecast[:, 0], "exceedance", 20, ax=right)
    common.save(args)
    print(ps.checks.score(forecast, radar))
    return common.report(idata, ["rho0", "sigma2", "zeta", "mu_x", "mu_y", "tau2"])


if __name__ == "__main__":
    main()
