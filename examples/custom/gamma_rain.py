"""Gamma rainfall with covariates: monthly means at gauges in Paraná, January to April 2011.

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
    daily = daily.isel(station=np.flatnonzero(daily.Altitude.notnull())[::3])
    rain = daily.resample(time="MS").mean(skipna=False)[:4]
    month, gauge = np.nonzero(rain.values > 0)  # complete months; a Gamma variable is never zero
    lon, lat, altitude = rain.Longitude.values, rain.Latitude.values, rain.Altitude.values / 1000
    domain = ps.Domain.from_points(lon, lat, cells=10, padding=0.4, lonlat=True)
    # A covariate that is known on the grid goes in the field's mean. The sea is to the east.
    east = np.arange(domain.shape[1]) / (domain.inner[1] - 1) - 0.5
    east = np.interp(east, [-0.5, 0.5, 2 * east[-1] - east[-2]], [-0.5, 0.5, -0.5])  # periodic

    with pm.Model():
        process = ps.natural_parameters(
            range=pm.LogNormal("range", np.log(200), 0.5),  # km
            sd=pm.HalfNormal("sd", 0.5),
            memory=pm.LogNormal("memory", 0, 0.7),  # months
            shape=domain.shape,
            spacing=domain.spacing,
        )
        level = pm.Normal("month", np.log(5), 1, shape=len(rain))
        field = ps.SPDEAdvectionDiffusion(
            "field",
            **process,
            mean=level[:, None, None] + pm.Normal("east", 0, 1) * east,
            noise_hint=0.06,
            shape=(len(rain), *domain.shape),
        )
        uplift = pm.Normal("altitude", 0, 1) * (altitude - altitude.mean())
        mean = pm.math.exp(domain.at(field, lon, lat) + uplift)[month, gauge]
        shape = pm.LogNormal("shape", np.log(10), 1)
        pm.Gamma("rain", shape, shape / mean, observed=rain.values[month, gauge])
        idata = common.sample(args)

    expected = np.exp(domain.crop(idata.posterior["field"].values)).mean(axis=(0, 1))
    titles = [f"{name}, mm a day" for name in rain.time.dt.strftime("%B").values]
    figure, axes = common.maps(domain, dict(zip(titles, expected, strict=True)), shared=4)
    for axis, seen in zip(axes, rain.values, strict=True):
        axis.scatter(lon, lat, 9, seen, vmin=expected.min(), vmax=expected.max(), ec="w", lw=0.3)
    common.save(figure, args)
    return common.report(idata, ["range", "sd", "memory", "east", "altitude", "shape"])


if __name__ == "__main__":
    main()
