"""Daily wind speed at twelve Irish stations, where the weather moves from west to east.

The data is that of Haslett and Raftery (1989), and comes with the R package gstat as `wind` and
`wind.loc`. Give two CSV files: year, month, day and one column per station; and the stations'
Code, lon and lat.
"""

import numpy as np
import reporting

import pymc_spate as ps


def main(argv=None):
    parser = reporting.parser(__doc__, "irish")
    parser.add_argument("stations", help="the stations' file")
    args = parser.parse_args(argv)
    wind = ps.from_space_wide(
        args.path,
        args.stations,
        time=["year", "month", "day"],
        first_year=1961,
        station="Code",
        x="lon",
        y="lat",
        value="wind",
    )
    # Square roots are nearly Gaussian. A station's exposure and the seasons do not drift, and would
    # pull the fitted drift to zero, so each station's mean for the month is taken out.
    months = np.sqrt(wind).groupby("time.month")
    anomaly = (months - months.mean()).drop_vars("month").rename("anomaly")
    anomaly = anomaly.isel(time=slice(2000 if args.quick else None)).assign_attrs(units="√knots")

    # Each station also has spells of its own, which last for days and do not move. Under the
    # Vecchia approximation they hold the drift near zero. The low-rank solver, on a few long waves,
    # leaves them to the nugget.
    fit = reporting.timed_fit(anomaly, args, n_modes=13)

    day = anomaly.isel(time=-1)
    maps = fit.predict(
        data=anomaly.isel(time=slice(-30, None)),
        times=[day["time"].values],
        grid=True,
        kind="latent",
        random_seed=1,
    )
    reporting.draw_maps(maps, day, args.out)
    return fit


if __name__ == "__main__":
    main()
