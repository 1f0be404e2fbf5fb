"""A hurdle model of daily rain in Paraná, in which one field drives both chance and amount.

The data is from Brazil's National Water Agency, as PRprec in R-INLA. Every third gauge is used.
"""

import common
import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_spate as ps

COLUMNS = {"x": "Longitude", "y": "Latitude", "value": "rain", "ignore": "Altitude"}


def main(argv=None):
    args = common.options(argv, __doc__, "hurdle_rain", "CSV with a column a day, d0101 to d1231")
    rain = ps.from_time_wide(args.path, **COLUMNS, time_format="d%m%d", first_year=2011)[:8, ::3]
    seen, wet = np.nonzero(rain.notnull().values), np.nonzero(rain.values > 0)
    lon, lat = rain.Longitude.values, rain.Latitude.values
    domain = ps.Domain.from_points(lon, lat, cells=10, padding=0.4, lonlat=True)

    with pm.Model():
        process = ps.natural_parameters(
            range=pm.LogNormal("range", np.log(250), 0.5),  # km
            sd=pm.HalfNormal("sd", 2),
            memory=pm.LogNormal("memory", 0, 0.7),  # days
            shape=domain.shape,
            spacing=domain.spacing,
        )
        intercept = pm.Normal("intercept", 0, 1.5)
        field = ps.SPDEAdvectionDiffusion(
            "logit", **process, mean=intercept, noise_hint=4, shape=(len(rain), *domain.shape)
        )
        logit = domain.at(field, lon, lat)
        pm.Bernoulli("wet", logit_p=logit[seen], observed=rain.values[seen] > 0)
        log_mean = pm.Normal("log_amount", 2, 1) + pm.Normal("link", 0, 0.5) * logit[wet]
        shape = pm.LogNormal("shape", 0, 1)
        pm.Gamma("amount", shape, shape * pm.math.exp(-log_mean), observed=rain.values[wet])
        idata = common.sample(args)

    draws, day = idata.posterior, 3
    logit = domain.crop(draws["logit"][:, :, day])
    amount = expit(logit) * np.exp(draws["log_amount"] + draws["link"] * logit)
    panels = {
        "Chance of rain on 4 January": expit(logit).mean(("chain", "draw")),
        "Expected rain (mm)": amount.mean(("chain", "draw")),
    }
    figure, axes = common.maps(domain, panels)
    today = rain.values[day]
    axes[0].plot(lon[today == 0], lat[today == 0], "rx", markersize=3, label="dry")
    axes[0].plot(lon[today > 0], lat[today > 0], "w.", markersize=3, label="wet")
    figure.legend(loc="outside lower left", ncols=2, facecolor="lightgrey")
    common.save(figure, args)
    names = ["range", "sd", "memory", "intercept", "log_amount", "link", "shape"]
    return common.report(idata, names)


if __name__ == "__main__":
    main()
