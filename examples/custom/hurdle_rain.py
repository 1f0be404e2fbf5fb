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
    seen, wet = rain.notnull().values, rain.values > 0

    with pm.Model():
        theta = ps.natural_parameters(
            range=pm.LogNormal("range", np.log(250), 0.5),  # km
            sd=pm.HalfNormal("sd", 2),
            memory=pm.LogNormal("memory", 0, 0.7),  # days
        )
        mean = pm.Normal("intercept", 0, 1.5)
        logit = ps.SPDEAdvectionDiffusion("logit", **theta, mean=mean, like=rain, padding="auto")
        pm.Bernoulli("wet", logit_p=logit[seen], observed=wet[seen])
        log_mean = pm.Normal("log_amount", 2, 1) + pm.Normal("link", 0, 0.5) * logit[wet]
        shape = pm.LogNormal("shape", 0, 1)
        pm.Gamma("amount", shape, shape * pm.math.exp(-log_mean), observed=rain.values[wet])
        idata = common.sample(args)
        day = ps.predict(idata, "logit", times="2011-01-04", grid=True, random_seed=1)

    paired = idata.posterior.sel(chain=day.from_chain, draw=day.from_draw)
    amount = expit(day) * np.exp(paired["log_amount"] + paired["link"] * day)
    left, right = common.panels(2)
    ps.plots.plot_field(expit(day).rename("chance of rain"), ax=left)
    ps.plots.plot_field(amount.rename("rain [mm]"), ax=right)
    common.save(args)
    return common.report(idata, ["range", "sd", "memory", "log_amount", "link", "shape"])


if __name__ == "__main__":
    main()
