"""An index of abundance from a trawl survey: Pacific cod in Queen Charlotte Sound, 2003 to 2017.

The data is from Fisheries and Oceans Canada (DFO), and comes with the R package sdmTMB as `pcod`.
Give it as a CSV file with the columns year, X and Y (km), density (kg/km²) and depth, or name
others with --columns. The survey's cells are `qcs_grid` in the same package. Without them, the
index is over the cells near a haul.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import reporting
from matplotlib.colors import LogNorm
from scipy.spatial import KDTree

import pymc_spate as ps


def cells_near(hauls, side, reach=5.0):
    """Return the square cells within ``reach`` of a haul, each with the nearest one's depth."""
    axes = [np.arange(hauls[axis].min(), hauls[axis].max() + side, side) for axis in "xy"]
    cells = pd.MultiIndex.from_product(axes, names=["x", "y"]).to_frame(index=False)
    distance, nearest = KDTree(hauls[["x", "y"]]).query(cells)
    return cells.assign(depth=hauls["depth"].to_numpy()[nearest])[distance < reach]


def draw(fit, index, density, path):
    """Save the index, the effect of depth, a map of one year, and the residuals."""
    figure, (top, bottom) = plt.subplots(2, 3, figsize=(14, 7.5), layout="constrained")
    ps.plots.plot_total(index.rename("biomass"), ax=top[0])
    ps.plots.plot_effect(fit, "depth", ax=top[1])
    most = float(density.mean("draw").max())
    ps.plots.plot_field(density, ax=top[2], norm=LogNorm(most / 1000, most))
    ps.plots.plot_residuals(ps.checks.residuals(fit, random_seed=1), ax=bottom)
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print("Wrote", path)


def main(argv=None):
    parser = reporting.parser(__doc__, "survey")
    ours, theirs = ["year", "x", "y", "density", "depth"], ["year", "X", "Y", "density", "depth"]
    parser.add_argument("--columns", nargs=5, default=theirs, metavar=tuple(theirs))
    parser.add_argument("--cells", help="a CSV file of square cells, with X, Y and depth")
    parser.add_argument("--side", type=float, default=2.0, help="a cell's side, in km")
    args = parser.parse_args(argv)
    names = dict(zip(args.columns, ours, strict=True))
    hauls = pd.read_csv(args.path)[args.columns].rename(columns=names)
    if args.quick:
        hauls, args.side = hauls[::12], 10.0
    data = ps.from_points(hauls, time="year", x="x", y="y", value="density", covariates="depth")
    data = data.assign_attrs(units="kg/km²")
    data["x"].attrs["units"] = data["y"].attrs["units"] = "km"

    formula = "~ 0 + C(year) + cr(depth, df=4)"
    fit = reporting.timed_fit(data, args, family="tweedie", formula=formula)

    if args.cells:
        cells = pd.read_csv(args.cells).rename(columns=names)[["x", "y", "depth"]]
    else:
        cells = cells_near(hauls, args.side)
    few = {"draws": 10 if args.quick else 200, "random_seed": 1}
    index = fit.total(rows=cells.assign(cell_km2=args.side**2), area="cell_km2", **few)
    reporting.show(index.quantile([0.05, 0.5, 0.95], "draw").T.to_pandas())
    density = fit.predict(points=cells, times=[hauls["year"].max()], kind="mean", **few)
    draw(fit, index, density.isel(year=0), args.out)
    return fit, index


if __name__ == "__main__":
    main()
