"""Stations and scattered points beside GPBoost: accuracy, time and growth, on one core.

    python benchmarks/points.py TABLE.csv ... [--family tobit] [--method mcmc]
    python benchmarks/points.py --rows 100000 1000000 [--scattered] [--alone]
    python benchmarks/points.py --repeats 200 [--scattered] [--method mcmc]

A table has the columns time, x, y and value. Rows whose ``split`` is "test" are held out; without
that column, a fifth of the places are. GPBoost runs where it is installed.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import pymc_spate as ps

COLUMNS = {name: name for name in ("time", "x", "y", "value")}
DRAWS, DRIFT = 400, {"mu_x": 30, "mu_y": -15}


def ours(train, test, family, method):
    quiet = {"random_seed": 1, "cores": 1}
    data = ps.from_points(train, **COLUMNS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.ConvergenceWarning)
        fit = ps.fit(data, family=family, method=method, progressbar=False, **quiet)
    return fit.predict(rows=test, draws=DRAWS, **quiet).values


def gpboost(train, test, family, method):
    """A space-time exponential covariance, Vecchia's approximation and an intercept."""
    from gpboost import GPModel

    known, wanted = (rows[["time", "x", "y"]].to_numpy(float) for rows in (train, test))
    options = {"cov_function": "matern_space_time", "cov_fct_shape": 0.5, "gp_approx": "vecchia"}
    model = GPModel(gp_coords=known, num_parallel_threads=1, **options)
    model.fit(train["value"].to_numpy(), X=np.ones((len(train), 1)))
    at = model.predict(gp_coords_pred=wanted, X_pred=np.ones((len(test), 1)), predict_var=True)
    draws = np.random.default_rng(1).normal(at["mu"], np.sqrt(at["var"]), (DRAWS, len(test)))
    return draws.clip(0) if family == "tobit" else draws


def simulate(count, scattered, steps=100, seed=0):
    """Return rows of a field of 2,000 random waves, with a static one and station effects."""
    rng, places = np.random.default_rng(seed), count if scattered else count // steps
    x, y = rng.uniform(0, 1000, (2, places))
    step = rng.integers(steps, size=count) if scattered else np.repeat(np.arange(steps), places)
    site = np.arange(count) % places
    length = np.sqrt(1 / rng.random(2000) - 1) / 60  # a Matérn spectrum, with rho0 = 60
    k = length * np.exp(2j * np.pi * rng.random(2000))
    rate, value = 0.3 + (20 * length) ** 2, rng.normal(0, 0.3, count)
    size, turn = (
        np.sqrt(0.3 / rate / 2000),
        np.exp(-rate - 1j * (DRIFT["mu_x"] * k.real + DRIFT["mu_y"] * k.imag)),
    )
    state = rng.normal(size=(2000, 2)) @ [1, 1j]
    for now in range(steps):
        state = turn * state + np.sqrt(1 - np.abs(turn) ** 2) * (
            rng.normal(size=(2000, 2)) @ [1, 1j]
        )
        here = site[step == now]
        if scattered or not now:
            phase = (np.outer(x[here], k.real) + np.outer(y[here], k.imag)).astype(np.float32)
            cos, sin = np.cos(phase), np.sin(phase)
        value[step == now] += cos @ np.float32(size * state.real) - sin @ np.float32(
            size * state.imag
        )
    static = 0.5 * np.sin(x / 130) * np.cos(y / 170) + rng.normal(0, 0.2, places)
    return pd.DataFrame({"time": step, "x": x[site], "y": y[site], "value": value + static[site]})


def split(rows, share=0.2):
    if not pd.api.types.is_numeric_dtype(rows["time"]):
        dates = pd.to_datetime(rows["time"])
        rows = rows.assign(time=(dates - dates.min()) / pd.Timedelta(days=1))
    place = rows.groupby(["x", "y"]).ngroup().to_numpy()
    held = np.random.default_rng(0).permutation(place.max() + 1)[place] < share * place.max()
    held = rows["split"].eq("test").to_numpy() if "split" in rows else held
    return rows[~held], rows[held]


def scores(draws, test):
    truth = test["value"].to_numpy()
    errors = ps.checks.score(
        xr.DataArray(draws, dims=("draw", "row")), xr.DataArray(truth, dims="row")
    )
    # Ties, such as dry days, are split at random.
    ranks = (draws < truth).sum(0) + np.random.default_rng(0).random(len(truth)) * (
        (draws == truth).sum(0) + 1
    )
    coverage = np.mean(np.abs(ranks / (DRAWS + 1) - 0.5) < 0.45)
    return {**errors, "coverage": coverage}


def measure(tool, train, test, family, method):
    """Return the scores, the processor seconds and the process's peak GB, after a warm-up."""
    with threadpool_limits(1):
        small = split(simulate(160, False, steps=8))
        tool(*(part.assign(value=part["value"].clip(0)) for part in small), family, "laplace")
        start = time.process_time()
        draws = tool(train, test, family, method)
        seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {**scores(draws, test), "seconds": seconds, "GB": peak}


def compare(label, rows, args):
    tools = [ours] + [gpboost] * bool(find_spec("gpboost") and not args.alone)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = [pool.apply(measure, (tool, *rows, args.family, args.method)) for tool in tools]
    table = pd.DataFrame(results, [tool.__name__ for tool in tools])
    if len(tools) > 1:
        table.loc["ratio"] = (table.iloc[0] / table.iloc[1]).drop("coverage")
    print(f"\n{label}: {len(rows[0]):,} rows fitted, {len(rows[1]):,} held out")
    print(table.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)


def cover_drift(args):
    """Print how often the central 90% interval of each axis of the drift holds the truth."""
    hits, warned = [], 0
    for seed in range(args.repeats):
        data = ps.from_points(simulate(1800, args.scattered, 30, seed), **COLUMNS)
        with warnings.catch_warnings(record=True) as caught:
            options = {"draws": 400, "chains": 1, "progressbar": False, "random_seed": seed}
            posterior = ps.fit(data, method=args.method, **options).idata.posterior
        hits += [abs((posterior[name] < true).mean() - 0.5) < 0.45 for name, true in DRIFT.items()]
        warned += bool(caught)
    error = np.sqrt(0.09 / len(hits))
    print(f"The drift is covered in {np.mean(hits):.1%} ± {error:.1%}. {warned} fits warned.")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--rows", nargs="*", type=int, default=[], help="sizes to simulate")
    parser.add_argument("--scattered", action="store_true", help="give each row its own place")
    parser.add_argument("--alone", action="store_true", help="leave GPBoost out")
    parser.add_argument("--repeats", type=int, help="simulations in which to cover the drift")
    parser.add_argument("--family", default="normal")
    parser.add_argument("--method", default="laplace")
    args = parser.parse_args(argv)
    if args.repeats:
        return cover_drift(args)
    if not find_spec("gpboost"):
        print("GPBoost is not installed, so there is nothing to compare with: pip install gpboost")
    for path in args.tables:
        compare(path.stem, split(pd.read_csv(path)), args)
    for count in args.rows or [10_000] * (not args.tables):
        compare("simulated", split(simulate(count * 51 // 50, args.scattered), 1 / 51), args)


if __name__ == "__main__":
    main()
