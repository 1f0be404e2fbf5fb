"""Cached kernels follow a change to anything that they were compiled from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from pymc_spate._core import jit

CALLEE = "from .jit import kernel\n@kernel\ndef inner():\n    return {}\n"
CALLER = """
from pymc_spate._core.callee import inner
from pymc_spate._core.jit import kernel, source_digest

@kernel
def outer():
    return inner()

print(outer(), len(outer.stats.cache_hits), source_digest("_core"))
"""


def test_a_change_to_a_callee_in_another_file_takes_effect(tmp_path):
    """The file keeps its size and its date, as it may in an upgrade."""
    core = tmp_path / "pymc_spate" / "_core"
    core.mkdir(parents=True)
    shutil.copy(Path(jit.__file__), core)
    for folder in (core, core.parent):
        (folder / "__init__.py").touch()
    (core.parent / "caller.py").write_text(CALLER)

    def run(value):
        (core / "callee.py").write_text(CALLEE.format(value))
        os.utime(core / "callee.py", (1e9, 1e9))
        command = [sys.executable, "-B", "-c", "import pymc_spate.caller"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    first, again, changed = run(1), run(1), run(2)
    assert [first[:2], again[:2], changed[:2]] == [["1", "0"], ["1", "1"], ["2", "0"]]
    assert first[2] == again[2] != changed[2]  # which is the key of PyTensor's cache too
