"""Monthly sea surface temperature anomalies in the tropical Pacific, with a land mask.

The data is from NOAA's Climate Prediction Center, and comes with the R package STRbook as
`SSTdata`. Give it as a NetCDF file with the variable `sst_anomaly` over (time, lat, lon), and NaN
on land.
"""

from functools import partial

import reporting
import xarray as xr


def faded(past, last, lead):
    """Return damped persistence: the last frame, shrunk by the past's own slope at that lead."""
    level = past.mean()
    before, after = (past - level).shift(time=lead), past - level
    return level + (before * after).sum() / (before**2).sum() * (last - level)


def main(argv=None):
    args = reporting.parser(__doc__, "sst").parse_args(argv)
    sst = xr.load_dataset(args.path)["sst_anomaly"]
    if args.quick:
        sst = sst.isel(time=slice(-60, None), lat=slice(None, None, 4), lon=slice(None, None, 5))

    # The last three years are kept back, to forecast from every third month of them.
    past = sst.isel(time=slice(-36))
    fit = reporting.timed_fit(past, args)
    origins = range(len(sst) - 36, len(sst) - 2, 18 if args.quick else 3)
    tables = []
    for origin in origins:
        latest = sst.isel(time=slice(origin - 12, origin))
        forecast = fit.predict(steps=3, data=latest, draws=5 if args.quick else 400, random_seed=1)
        last = latest.isel(time=-1)
        tables.append(reporting.forecast_scores(forecast, sst, last, partial(faded, past, last)))

    scores = sum(tables) / len(tables)
    reporting.show(scores)
    last = forecast.isel(time=0).where(sst.notnull().any("time"))
    reporting.draw_maps(last, sst.isel(time=origin), args.out, size=(8, 2.9), columns=1)
    return fit, scores


if __name__ == "__main__":
    main()
