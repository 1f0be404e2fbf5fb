"""Radar reflectivity over Sydney: fit ten frames, and forecast the next two.

The data is from the WWRP Sydney 2000 Forecast Demonstration Project, and comes with the R package
STRbook as `radar_STIDF`. Give it as a NetCDF file with one variable, in dBZ, over (time, y, x) with
x and y in kilometres.
"""

import reporting
import xarray as xr


def main(argv=None):
    parser = reporting.parser(__doc__, "sydney", "mcmc")
    parser.add_argument("--periodic", action="store_true", help="no padding: fast, but edges wrap")
    args = parser.parse_args(argv)
    radar = xr.load_dataarray(args.path)
    past = radar.isel(time=slice(10))

    fit = reporting.timed_fit(past, args, padding=0 if args.periodic else "auto")
    forecast = fit.predict(steps=2, random_seed=1)

    scores = reporting.forecast_scores(forecast, radar, past.isel(time=-1))
    reporting.show(scores)
    reporting.draw_maps(forecast.isel(time=0), radar.isel(time=10), args.out, size=(3.8, 4.2))
    return fit, scores


if __name__ == "__main__":
    main()
