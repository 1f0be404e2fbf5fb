"""Daily wind speed at twelve Irish stations, where the weather moves from west to east.

The data is that of Haslett and Raftery (1989), and comes with the R package gstat as `wind` and
`wind.loc`. Give two CSV files: year, month, day and one column per station; and the stations'
Code, lon and lat.
"""

import numpy as np
import reporting

import pymc_spate as ps


def main(argv=None):
    parser = reporting.station_parser(__doc__, "irish")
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
    # Square roots are nearly Gaussian. A station's exposure goes to the static parts, and the
    # seasons to two covariates, so that neither pulls the drift to zero.
    root = np.sqrt(wind[: 700 if args.quick else None]).assign_attrs(units="√knots")
    angle = 2 * np.pi * root["time"].dt.dayofyear / 365.25
    seasons = {"cos": np.cos(angle), "sin": np.sin(angle)}

    fit = reporting.timed_fit(root, args.quick, covariates=seasons, method=args.method)

    day, draws = root.isel(time=-1), 10 if args.quick else 200
    maps = fit.predict(
        times=[day["time"].values], grid=True, kind="latent", draws=draws, random_seed=1
    )
    reporting.draw_maps(maps, day, args.out)
    return fit


if __name__ == "__main__":
    main()
