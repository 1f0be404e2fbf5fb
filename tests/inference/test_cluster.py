"""Batches, lazy predictions, and a real cluster of two worker processes on this machine."""

import os
import signal
import sys
import threading
import weakref

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import PARAMS
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_spate as ps
from pymc_spate._core import parallel
from pymc_spate._results import prediction
from pymc_spate._versions import groups_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"),
]
QUICK = {"draws": 10, "tune": 12, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
QUICK |= {"padding": 0.3}


def field(seed=0):
    return ps.simulate(PARAMS, (6, 6, 7), seed)["w"]


def assert_same(a, b):
    for name in ("posterior", "sample_stats"):
        xr.testing.assert_identical(groups_of(a.idata)[name], groups_of(b.idata)[name])


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        yield client


@pytest.fixture(scope="module")
def rain():
    return ps.fit(field().clip(min=0), family="tobit", **QUICK)


def test_chains_on_a_cluster_equal_local_ones(client, rain, tmp_path):
    options = QUICK | {"family": "tobit", "client": client, "checkpoint": tmp_path / "fit.nc"}
    remote = ps.fit(rain.data, **options)
    assert_same(remote, rain)
    assert_same(ps.load(tmp_path / "fit.nc"), rain)
    assert_same(*(rain.extend(3, progressbar=False, client=c) for c in (client, None)))


def test_one_failed_fit_loses_none_of_the_others(client):
    datasets = {"a": field(1), "empty": field() * np.nan, "b": field(2).chunk(time=2)}
    results = []
    for where in (None, client):
        with pytest.warns(UserWarning, match="Fit '") as caught:
            results.append(ps.fit_many(datasets, client=where, **QUICK))
        assert any("Fit 'empty' failed" in str(warning.message) for warning in caught)
        assert list(results[-1]) == list(datasets)
        assert isinstance(results[-1]["empty"], ValueError)
    for key in "ab":
        assert_same(results[0][key], results[1][key])
    a, b = (result["b"].predict(steps=1, draws=2, random_seed=0) for result in results)
    xr.testing.assert_identical(a, b)


def test_validation_on_a_cluster_equals_the_local_one(client):
    options = QUICK | {"refit": True, "samples": 5}
    a, b = (ps.checks.rolling_origin(field(), 2, client=c, **options) for c in (client, None))
    pd.testing.assert_frame_equal(a, b, check_exact=True)


def test_a_lazy_prediction_on_a_cluster_equals_the_eager_one(client, rain, tmp_path):
    pytest.importorskip("zarr")
    request = {"steps": 2, "draws": 60, "random_seed": 0}
    lazy = rain.predict(lazy=True, **request)
    assert len(lazy.chunksizes["draw"]) > 1
    lazy.to_zarr(tmp_path / "draws.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "draws.zarr", consolidated=False)["w"]
    xr.testing.assert_identical(stored.compute(), rain.predict(**request))


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
@pytest.mark.parametrize("task", ["advance", "_attempt"])
@pytest.mark.long
def test_a_killed_worker_changes_nothing(client, task):
    def work(where):
        options = QUICK | {"draws": 150, "client": where}
        if task == "advance":
            return [ps.fit(field(), **options)]
        return ps.fit_many([field(1), field(2), field(3)], **options).values()

    client.wait_for_workers(2, timeout=120)
    pids, killed, done = client.run(os.getpid), [], threading.Event()

    def kill_a_busy_worker():
        while not killed and not done.wait(0.005):
            for address, keys in client.processing().items():
                if not killed and any(task in str(key) for key in keys):
                    os.kill(pids[address], signal.SIGKILL)
                    killed.append(address)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    try:
        remote = work(client)
    finally:
        done.set()
        killer.join()
    assert killed
    assert killed[0] not in client.nthreads()
    for a, b in zip(remote, work(None), strict=True):
        assert_same(a, b)


def test_a_lazy_prediction_holds_one_chunk_per_thread(tmp_path, monkeypatch):
    dask = pytest.importorskip("dask")
    pytest.importorskip("zarr")
    monkeypatch.setattr(prediction, "_BLOCK_BYTES", 2e4)
    data = ps.simulate(PARAMS, (3, 12, 12), 0)["w"].isel(y=slice(None, None, -1))
    fit = ps.fit(data, fixed=PARAMS, intercept=False, **QUICK | {"padding": 0})
    request = {"steps": 5, "draws": 61, "random_seed": 0}
    eager = fit.predict(cores=1, **request)
    block, made, alive = prediction.Predictor.block, [], []

    def watched(predictor, draws):
        result = block(predictor, draws)
        made.append(weakref.ref(result))
        alive.append(sum(chunk() is not None for chunk in made))
        return result

    monkeypatch.setattr(prediction.Predictor, "block", watched)
    lazy = fit.predict(lazy=True, **request)
    assert not made
    with dask.config.set(scheduler="synchronous"):
        lazy.to_zarr(tmp_path / "draws.zarr", consolidated=False)
    assert alive == [1] * 21
    stored = xr.open_zarr(tmp_path / "draws.zarr", consolidated=False, chunks=None)["w"]
    xr.testing.assert_identical(stored, eager)


def test_blas_stays_serial_until_the_last_task_ends():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), parallel.serial_blas(), parallel.serial_blas()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() <= {1}
        assert threads() == before


def test_a_batch_resumes_each_fit_from_its_own_checkpoint(tmp_path):
    data = {"north": field(), "south/east": 2 * field()}
    options = {"padding": 0, "chains": 1, "tune": 5, "random_seed": 0}
    ps.fit_many(data, draws=2, checkpoint=tmp_path, **options)
    assert [ps.load(path).idata.posterior.sizes["draw"] for path in tmp_path.iterdir()] == [2, 2]
    resumed = ps.fit_many(data, draws=4, checkpoint=tmp_path, **options)
    for name, whole in ps.fit_many(data, draws=4, **options).items():
        xr.testing.assert_allclose(resumed[name].idata.posterior, whole.idata.posterior)


def test_bad_input(rain, monkeypatch):
    with pytest.raises(TypeError, match="dict or a list"):
        ps.fit_many(field())
    with pytest.raises(TypeError, match="drawz"):
        ps.fit_many([field()], drawz=3)
    with pytest.raises(NotADirectoryError, match="checkpoint must be a folder"):
        ps.fit_many([field()], checkpoint="fit.nc")
    with pytest.raises((TypeError, ImportError), match="dask"):
        ps.fit(field(), client="a cluster")
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(ImportError, match="'dask' extra"):
        rain.predict(lazy=True)
