"""Stream a 4 GB prediction to Zarr, and run eight fits on one worker and on two.

Needs the dask extra, two idle cores, and 4 GB free in the temporary folder.
"""

import argparse
import json
import math
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from distributed import LocalCluster
from measure import in_new_process, peak_gigabytes

import pymc_spate as ps

TRUTH = {"rho0": 0.05, "sigma2": 1.0, "zeta": 0.3, "rho1": 0.02, "mu_x": 0.03, "tau2": 0.05}


def stream(gigabytes):
    """Run in a process of its own, whose peak memory then includes the imports and the fit."""
    warnings.simplefilter("ignore")
    data, steps = ps.simulate(TRUTH, (10, 128, 128), 0)["w"], 20
    fit = ps.fit(data, padding=0, draws=100, chains=2, random_seed=0, progressbar=False)
    count, before = math.ceil(gigabytes * 1e9 / (steps * data[0].nbytes)), peak_gigabytes()
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=2):
        began, path = time.perf_counter(), Path(folder) / "forecast.zarr"
        draws = fit.predict(steps=steps, draws=count, random_seed=0, lazy=True)
        draws.to_zarr(path, consolidated=False)
        seconds, peak = time.perf_counter() - began, peak_gigabytes()
        with xr.open_zarr(path, consolidated=False) as stored:
            np.testing.assert_array_equal(stored["w"][-1], draws[-1])
    return {
        "size_gb": draws.nbytes / 1e9,
        "peak_memory_gb": peak,
        "memory_before_gb": before,
        "seconds": seconds,
    }


def scale(draws):
    """Time the same fits twice. Starting the workers and loading their kernels is not timed."""
    datasets = [ps.simulate(TRUTH, (20, 48, 48), seed)["w"] for seed in range(8)]
    options = {"padding": 0, "chains": 2, "random_seed": 0, "progressbar": False}
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    seconds, means = {}, {}
    with LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        client.run(warm_up)
        for workers in (2, 1):
            cluster.scale(workers)
            while len(client.nthreads()) != workers:
                time.sleep(0.1)
            began = time.perf_counter()
            fits = ps.fit_many(datasets, client=client, draws=draws, **options)
            seconds[workers] = time.perf_counter() - began
            means[workers] = [fit.idata.posterior["mu_x"].values for fit in fits.values()]
    np.testing.assert_array_equal(means[1], means[2])
    return {
        "one_worker_seconds": seconds[1],
        "two_workers_seconds": seconds[2],
        "speed_up": seconds[1] / seconds[2],
    }


def warm_up():
    warnings.simplefilter("ignore")
    data = ps.simulate(TRUTH, (5, 8, 8), 0)["w"]
    ps.fit(data, padding=0, draws=10, chains=1, random_seed=0, progressbar=False)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the script")
    parser.add_argument("--out", type=Path, help="write the figures to this JSON file")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    streamed = in_new_process(stream, 0.3 if args.quick else 4.0)
    print(
        "Streamed {size_gb:.2f} GB in {seconds:.1f} s. Peak memory {peak_memory_gb:.2f} GB, and "
        "{memory_before_gb:.2f} GB before predicting. Target: under 1 GB.".format(**streamed)
    )
    scaled = scale(20 if args.quick else 2000)
    print(
        "Eight fits: {one_worker_seconds:.1f} s on one worker, {two_workers_seconds:.1f} s on "
        "two, {speed_up:.2f} times faster. Target: 1.6.".format(**scaled)
    )
    if args.out:
        args.out.write_text(json.dumps({"stream": streamed, "scale": scaled}, indent=2) + "\n")


if __name__ == "__main__":
    main()
