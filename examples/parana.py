"""A month of daily rain at 616 gauges in Paraná, Brazil, and a map of the chance of heavy rain.

The data is from Brazil's National Water Agency, and comes with R-INLA as `PRprec`. Give it as a CSV
file with the columns Longitude, Latitude, Altitude and d0101 to d1231.
"""

import reporting

import pymc_spate as ps


def main(argv=None):
    parser = reporting.parser(__doc__, "parana")
    parser.add_argument("--month", default="2011-01")
    args = parser.parse_args(argv)
    rain = ps.from_time_wide(
        args.path,
        x="Longitude",
        y="Latitude",
        value="rain",
        ignore=["Altitude"],
        time_format="d%m%d",
        first_year=2011,
    )
    rain = rain.sel(time=args.month).assign_attrs(units="mm")
    if args.quick:
        rain = rain.isel(time=slice(8), station=slice(None, None, 25))

    fit = reporting.timed_fit(rain, args, family="tobit")

    day = rain.isel(time=int(rain.mean("station").argmax("time")))
    draws = 10 if args.quick else 200
    maps = fit.predict(times=[day["time"].values], grid=True, draws=draws, random_seed=1)
    reporting.draw_maps(maps, day, args.out, threshold=20, size=(4.6, 3.2))
    return fit


if __name__ == "__main__":
    main()
