"""Rain over the Netherlands: two hours of radar with a mask and dry areas, and a nowcast.

The data is KNMI's five-minute product RAD_NL25_RAP for 26 August 2010, from the pysteps-data
repository. Give it as a NetCDF file with one variable, in mm, averaged to 4 km cells, over
(time, y, x) with x and y in kilometres and NaN outside the radars' range.
"""

import reporting
import xarray as xr


def main(argv=None):
    args = reporting.parser(__doc__, "knmi").parse_args(argv)
    rain = xr.load_dataarray(args.path)
    if args.quick:
        rain = rain.coarsen(x=7, y=7, boundary="trim").mean()
    past = rain.isel(time=slice(24))

    fit = reporting.timed_fit(past, args, family="tobit")
    # The last few frames say nearly all that a forecast needs, and are quicker to condition on.
    latest = past.isel(time=slice(-6, None))
    forecast = fit.predict(steps=3, data=latest, draws=5 if args.quick else 100, random_seed=1)

    scores = reporting.forecast_scores(forecast, rain, past.isel(time=-1))
    reporting.show(scores)
    reporting.draw_maps(forecast.isel(time=2), rain.isel(time=26), args.out, threshold=0.1)
    return fit, scores


if __name__ == "__main__":
    main()
