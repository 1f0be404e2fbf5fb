"""Reading a long table of a million rows, against pandas.read_csv of the same file.

python benchmarks/tables.py
"""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_spate as ps

COLUMNS = {"time": "date", "x": "lon", "y": "lat", "value": "v", "station": "site"}


def main():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.uniform([0, 50], [5, 55], (500, 2)).round(4), columns=["lon", "lat"])
    days = pd.DataFrame({"date": pd.date_range("2015-01-01", periods=2000)})
    table = days.merge(sites.assign(site=[f"S{i}" for i in sites.index]), "cross")
    table["v"] = rng.normal(10, 3, len(table)).round(2)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "long.csv", index=False)
        work = {
            "pandas.read_csv": partial(pd.read_csv, path),
            "from_long, the file": partial(ps.from_long, path, **COLUMNS),
            "from_long, a DataFrame": partial(ps.from_long, table, **COLUMNS),
        }
        seconds = {
            name: min(timeit.repeat(job, "gc.enable()", number=1)) for name, job in work.items()
        }
    for name, taken in seconds.items():
        print(f"{name:24} {taken:5.2f} s {taken / seconds['pandas.read_csv']:5.1f} times")


if __name__ == "__main__":
    main()
