"""A real process, killed at each moment of writing a checkpoint."""

import subprocess
import sys

import pytest
import xarray as xr
from dense import PARAMS

import pymc_spate as ps
from pymc_spate._inference.sampler import Sampler

pytestmark = pytest.mark.once
OPTIONS = {"padding": 0.3, "tune": 12, "chains": 2, "cores": 1, "random_seed": 1}
OPTIONS |= {"progressbar": False}
# Each fork continues a copy of the checkpoint, and is killed at one more call to the file system
# than the last. A file that is about to be synced is first cut short, as if still being written.
CHILD = """
import itertools, os, pathlib, shutil, signal, sys
import xarray as xr
import pymc_spate as ps
from pymc_spate._results.storage import files

first = pathlib.Path(sys.argv[1])
data, write = ps.load(first).data, files.write
ps.load(first).extend(1, progressbar=False, cores=1)

def doomed(*arguments):
    calls = itertools.count()

    def hook(event, given):
        is_ours = event.startswith(("open", "os.", "shutil.")) and str(folder) in str(given[:1])
        if is_ours and next(calls) == moment:
            if event == "open" and given[2] & os.O_RDWR and os.path.isfile(given[0]):
                os.truncate(given[0], os.path.getsize(given[0]) // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)
    write(*arguments)
    os._exit(0)

for moment in itertools.count(0, {stride}):
    (folder := first.parent / str(moment)).mkdir()
    (shutil.copytree if first.is_dir() else shutil.copy)(first, folder / first.name)
    if not os.fork():
        files.write = doomed
        ps.fit(data, draws=5, checkpoint=folder / first.name, **{options})
    if (code := os.waitstatus_to_exitcode(os.wait()[1])) != -signal.SIGKILL:
        sys.exit(code)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "stride"), [("fit.nc", 1), pytest.param("fit.zarr", 23, marks=pytest.mark.slow)]
)
def test_a_killed_fit_resumes_to_the_same_draws(name, stride, tmp_path, monkeypatch):
    data = ps.simulate(PARAMS, (6, 6, 7), 0)["w"]
    ps.fit(data, draws=3, checkpoint=tmp_path / name, **OPTIONS)
    code = CHILD.format(options=OPTIONS, stride=stride)
    subprocess.run([sys.executable, "-W", "ignore", "-c", code, tmp_path / name], check=True)
    whole, starts, advance = ps.fit(data, draws=7, **OPTIONS).idata.posterior, [], Sampler.advance

    def watched(sampler, state, count):
        starts[-1].append(state.iteration)
        return advance(sampler, state, count)

    monkeypatch.setattr(Sampler, "advance", watched)
    assert [*tmp_path.glob("*/.*.partial")]
    for folder in tmp_path.glob("[0-9]*"):
        starts.append([])
        resumed = ps.fit(data, draws=7, checkpoint=folder / name, **OPTIONS).idata.posterior
        xr.testing.assert_equal(resumed, whole)
        assert [file.name for file in folder.iterdir()] == [name]
    assert {start[0] for start in starts} == {12 + 3, 12 + 5}
