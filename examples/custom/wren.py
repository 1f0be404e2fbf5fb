"""Negative binomial counts: Carolina wrens on survey routes in Missouri, 1994 to 2014.

The counts are from the USGS Breeding Bird Survey, as carolinawren_long in the R package STRbook.
"""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps


def main(argv=None):
    args = common.options(argv, __doc__, "wren", "CSV with loc.ID, year, lon, lat and cnt")
    counts = ps.from_long(args.path, time="year", x="lon", y="lat", value="cnt", station="loc.ID")
    counts = counts.dropna("station", how="all")
    seen = counts.notnull().values

    with pm.Model():
        theta = ps.default_parameters(np.log(counts + 0.5), rho1=0, mu_x=0, mu_y=0, tau2=0)
        mean = pm.Normal("intercept", 1.5, 1)
        field = ps.SPDEAdvectionDiffusion("xi", **theta, mean=mean, like=counts, padding="auto")
        rate = pm.math.exp(field + pm.Normal("route", 0, pm.HalfNormal("sd_route"), dims="station"))
        alpha = pm.LogNormal("alpha", np.log(10), 1)
        pm.NegativeBinomial("count", mu=rate[seen], alpha=alpha, observed=counts.values[seen])
        idata = common.sample(args)
        where = {"times": range(1994, 2018), "grid": True}
        rates = np.exp(ps.predict(idata, "xi", **where, random_seed=1))

    rates, (left, right) = rates.rename("wrens a route"), common.panels(2)
    ps.plots.plot_field(rates.sel(time=2006), ax=left).plot(counts.lon, counts.lat, "w.")
    ps.plots.plot_forecast(rates.mean(("lon", "lat")), ax=right)
    common.save(args)
    return common.report(idata, ["rho0", "sigma2", "zeta", "intercept", "sd_route", "alpha"])


if __name__ == "__main__":
    main()
