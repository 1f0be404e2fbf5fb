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
    year, route = np.nonzero(counts.notnull().values)
    domain = ps.Domain.from_points(counts.lon, counts.lat, cells=7, lonlat=True)

    with pm.Model():
        process = ps.natural_parameters(
            range=pm.LogNormal("range", np.log(300), 0.5),  # km
            sd=pm.HalfNormal("sd", 1),
            memory=pm.LogNormal("memory", np.log(5), 0.7),  # years
            shape=domain.shape,
            spacing=domain.spacing,
        )
        field = ps.SPDEAdvectionDiffusion(
            "log_rate",
            **process,
            mean=pm.Normal("intercept", 1.5, 1),
            noise_hint=2,
            shape=(len(counts), *domain.shape),
        )
        habitat = pm.Normal("route", 0, pm.HalfNormal("sd_route", 0.5), shape=counts.shape[1])
        log_mean = (domain.at(field, counts.lon, counts.lat) + habitat)[year, route]
        pm.NegativeBinomial(
            "count",
            mu=pm.math.exp(log_mean),
            alpha=pm.LogNormal("alpha", np.log(10), 1),
            observed=counts.values[year, route].astype(int),
        )
        idata = common.sample(args)
        ahead = ps.forecast_field(idata, "log_rate", 3, random_seed=1)

    rate = np.exp(domain.crop(idata.posterior["log_rate"].values))
    both = np.concatenate([rate, np.exp(domain.crop(ahead.values))], axis=2).mean(axis=(-2, -1))
    low, median, high = np.quantile(both, [0.05, 0.5, 0.95], axis=(0, 1))
    years = counts.time.values[0] + np.arange(len(median))
    panels = {f"Wrens a route, {years[t]}": np.median(rate[:, :, t], axis=(0, 1)) for t in (7, 12)}
    figure, axes = common.maps(domain, panels, shared=2, columns=3)
    axes[0].plot(counts.lon, counts.lat, "w.", markersize=3)
    axes[2].fill_between(years, low, high, alpha=0.3)
    axes[2].plot(years, median)
    axes[2].axvline(counts.time.values[-1], color="grey", linestyle=":")
    axes[2].set(title="Map mean and forecast (90%)", xticks=years[::5])
    common.save(figure, args)
    return common.report(idata, ["range", "sd", "memory", "intercept", "sd_route", "alpha"])


if __name__ == "__main__":
    main()
