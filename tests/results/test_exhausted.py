"""A full disk and a limit on memory, as the system itself imposes them."""

import subprocess
import sys

import pytest
from samples import kriged, weather

import pymc_spate as ps

resource = pytest.importorskip("resource")
# A crash would end the whole test run, so this has a process of its own.
FULL_DISK = """
import gc, os, resource, sys, warnings
import numpy as np
import pymc_spate as ps

truth = dict(rho0=0.1, sigma2=0.5, zeta=0.3, rho1=0, gamma=1, alpha=0, mu_x=0, mu_y=0, tau2=0.05)
data = ps.simulate(truth, (10, 32, 32), 0)["w"]
fixed = {name: value for name, value in truth.items() if name != "zeta"}
options = dict(fixed=fixed, static=False, padding=0, tune=5, chains=1, progressbar=False)
fit = ps.fit(data, draws=5, random_seed=0, **options)
for name in sys.argv[1:]:
    fit.save(name)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, resource.RLIM_INFINITY))
    try:
        fit.save(name)
    except OSError:
        print("raised")
    gc.collect()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        longer = ps.fit(data, draws=9, random_seed=0, checkpoint=name, **options)
    print(any("could not be written" in str(each.message) for each in caught))
    resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    print(ps.load(name).idata.posterior.sizes["draw"])
    longer.save(name)
    print(ps.load(name).idata.posterior.sizes["draw"])
print(*sorted(os.listdir()))
"""


def test_a_full_disk_loses_neither_the_fit_nor_the_old_file(tmp_path):
    pytest.importorskip("zarr")
    command = [sys.executable, "-c", FULL_DISK, "fit.nc", "fit.zarr"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    assert run.stdout.split() == ["raised", "True", "5", "9"] * 2 + ["fit.nc", "fit.zarr"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_the_memory_check_respects_ulimit():
    fit, before = kriged(weather((4, 20, 20))), resource.getrlimit(resource.RLIMIT_AS)
    with open("/proc/self/statm") as file:
        mapped = int(file.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9, before[1]))
    try:
        with pytest.raises(ps.SizeError, match=r"needs about 1\.28 GB, and this process may use"):
            fit.predict(draws=100_000)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
