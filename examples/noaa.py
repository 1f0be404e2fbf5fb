"""Daily maximum temperature in the central United States: a month at stations, and a map.

A fifth of the stations is held out, to compare with inverse-distance weighting. The data is from
NOAA's National Climatic Data Center, and comes with the R package STRbook as `NOAA_df_1990`. Give
it as a CSV file with the columns date, station, lon, lat and tmax_degF.
"""

import numpy as np
import pandas as pd
import reporting

import pymc_spate as ps


def inverse_distance(known, wanted):
    east = (known["lon"] - wanted["lon"]) * np.cos(np.radians(float(known["lat"].mean())))
    weights = 1 / (east**2 + (known["lat"] - wanted["lat"]) ** 2)
    return known.weighted(weights.reset_coords(drop=True)).mean("station")


def main(argv=None):
    parser = reporting.parser(__doc__, "noaa")
    parser.add_argument("--month", default="1993-07")
    args = parser.parse_args(argv)
    data = ps.from_long(
        args.path, time="date", x="lon", y="lat", value="tmax_degF", station="station"
    )
    data = data.sel(time=args.month).dropna("station", how="all").assign_attrs(units="°F")
    if args.quick:
        data = data.isel(time=slice(6), station=slice(None, None, 5))
    held = np.random.default_rng(1).permutation(data.sizes["station"]) % 5 == 0
    train, test = data.isel(station=~held), data.isel(station=held)

    fit = reporting.timed_fit(train, args)
    points = test.coords.to_dataset()[["lon", "lat"]].to_dataframe()
    draws = fit.predict(points=points, draws=20 if args.quick else 400, random_seed=1)

    simple = inverse_distance(train, test.rename(station="point").drop_vars("point"))
    simple = simple.rename(point="station").assign_coords(test.coords)
    scores = {"model": draws, "inverse distance": simple}
    scores = pd.DataFrame({name: ps.checks.score(one, test) for name, one in scores.items()}).T
    reporting.show(scores)
    day = data.isel(time=len(data) // 2)
    maps = fit.predict(times=[day["time"].values], grid=True, kind="latent", random_seed=1)
    reporting.draw_maps(maps, day, args.out)
    return fit, scores


if __name__ == "__main__":
    main()
