"""Both methods on a real grid, and the default fit of an earlier release.

python benchmarks/grids.py FILE --frames 24 [--family tobit] [--released OTHER/bin/python]

The first frames are fitted, and the next three are forecast from the last six.
"""

import argparse
import subprocess
import time
import warnings

import numpy as np
import xarray as xr
from measure import show

import pymc_spate as ps

RELEASED = """
import sys, time, warnings, xarray as xr, pymc_spate as ps
warnings.simplefilter("ignore")
data = next(iter(xr.load_dataset(sys.argv[1]).data_vars.values()))[: int(sys.argv[2])]
options = {"family": sys.argv[3], "random_seed": 1, "progressbar": False}
ps.fit(data[:5, ::7, ::7], draws=2, tune=2, **options)
began = time.perf_counter()
ps.fit(data, **options)
print(time.perf_counter() - began)
"""
METHODS = {"laplace": {"method": "laplace"}, "exact": {"ess": 400}}


def released_seconds(args):
    if args.released is None:
        print("No earlier release was given, so the ratios to it are NaN.")
        return np.nan
    command = [args.released, "-P", "-c", RELEASED, args.path, str(args.frames), args.family]
    return float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def measure(data, frames, **options):
    began = time.perf_counter()
    fit = ps.fit(data[:frames], **options)
    seconds, truth = time.perf_counter() - began, data[frames : frames + 3]
    forecast = fit.predict(steps=3, data=data[frames - 6 : frames], draws=1000, random_seed=1)
    table = fit.summary().loc[[*fit.idata.posterior]]
    row = {"seconds": seconds, "CRPS": ps.checks.score(forecast, truth)["crps"]}
    row |= {"draws": fit.idata.posterior.sizes["draw"], "least ESS": table["ess_bulk"].min()}
    print(fit, row, sep="\n", flush=True)
    return row, table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--frames", type=int, required=True)
    parser.add_argument("--family", default="normal")
    parser.add_argument("--released", help="a Python that has the earlier release")
    args = parser.parse_args()
    data = next(iter(xr.load_dataset(args.path).data_vars.values()))
    options = {"family": args.family, "random_seed": 1, "progressbar": False}
    options["static"] = False  # the model of the earlier release
    with warnings.catch_warnings():  # compile first
        warnings.simplefilter("ignore")
        ps.fit(data[: args.frames], draws=12, tune=2, chains=1, **options)
    before, rows, tables = released_seconds(args), {}, {}
    for name, of_method in METHODS.items():
        rows[name], tables[name] = measure(data, args.frames, **options, **of_method)
        rows[name]["times faster"] = before / rows[name]["seconds"]
    show("Targets: 20 and 4 times faster, with the same CRPS to 1%.", rows)
    fast, exact = tables.values()
    gap = (fast["median"] - exact["median"]).abs()
    columns = {"exact": exact["median"], "ESS": exact["ess_bulk"], "gap in sds": gap / exact["sd"]}
    columns |= {"in %": 100 * gap / exact["median"].abs(), "ratio of sds": fast["sd"] / exact["sd"]}
    rows = {name: {key: column[name] for key, column in columns.items()} for name in exact.index}
    show("Laplace against exact. Targets: 0.5 sd or 2%, and 0.7 to 1.4.", rows)


if __name__ == "__main__":
    main()
