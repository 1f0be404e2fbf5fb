"""Gamma rainfall with a covariate: monthly means at gauges in Paraná, January to April 2011.

The data is from Brazil's National Water Agency, as PRprec in R-INLA. Every third gauge is used.
"""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

COLUMNS = {"x": "Longitude", "y": "Latitude", "value": "rain", "covariates": "Altitude"}


def main(argv=None):
    args = common.options(argv, __doc__, "gamma_rain", "CSV with a column a day, d0101 to d1231")
    daily = ps.from_time_wide(args.path, **COLUMNS, time_format="d%m%d", first_year=2011)
    rain = daily[:, ::3].resample(time="MS").mean(skipna=False)[:4]
    rain = rain.where((rain > 0) & rain.Altitude.notnull())  # a Gamma variable is never zero
    seen, height = rain.notnull().values, (rain.Altitude - rain.Altitude.mean()).values / 1000

    with pm.Model():
        theta = ps.default_parameters(np.log(rain), rho1=0, mu_x=0, mu_y=0, tau2=0)
        level = pm.Normal("month", np.log(5), 1, shape=(4, 1))
        trend = level + pm.Normal("altitude") * height
        field = ps.SPDEAdvectionDiffusion("xi", **theta, mean=trend, like=rain, padding="auto")
        shape = pm.LogNormal("shape", np.log(10), 1)
        pm.Gamma("rain", shape, shape / pm.math.exp(field[seen]), observed=rain.values[seen])
        idata = common.sample(args)
        maps = ps.predict(idata, "xi", grid=True, mean=level[..., None], random_seed=1)

    expected = np.exp(maps).mean("draw").rename("rain at the mean altitude [mm a day]")
    ps.explore.plot_maps(expected)
    common.save(args)
    return common.report(idata, ["rho0", "sigma2", "zeta", "altitude", "shape"])


if __name__ == "__main__":
    main()
