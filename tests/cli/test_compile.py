import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import jlann
from jlann.cli import main
from jlann.kernels.machine.ahead import every_unit
from jlann.kernels.machine.jit import Kernel

# Numba tests a folder by making a temporary file in it. Permissions would not stop root.
READ_ONLY = """
import tempfile
def refuse(*_, **__):
    raise OSError(30, "Read-only file system")
tempfile.TemporaryFile = refuse
"""


def every_kernel():
    return [unit for unit in every_unit() if isinstance(unit, Kernel)]


def run_python(script, **options):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)


def test_every_kernel_in_the_source_is_found():
    sources = Path(jlann.__file__).parent.rglob("*.py")
    marks = sum(len(re.findall("^@Kernel$", path.read_text("utf-8"), re.M)) for path in sources)
    assert len(every_kernel()) >= marks > 0


def test_afterwards_no_command_compiles_even_if_nothing_can_be_written(tmp_path, images):
    result = CliRunner().invoke(main, ["compile"])
    assert result.exit_code == 0, result.output
    assert f"{len(every_kernel())} kernels are compiled" in result.output
    np.savetxt(tmp_path / "v.csv", images[:300, 400:432], delimiter=",")
    script = """
from numba.core import event
from jlann.cli import main
with event.install_recorder("numba:compile") as recorder:
    for command in (
        "build v.csv -o i", "add i v.csv", "remove i 3", "search i v.csv", "similar i 5",
        "project v.csv -o p.npy --n-components 8 --projection hadamard", "compile",
    ):
        try:
            main(command.split())
        except SystemExit as exit:
            assert exit.code == 0, command
assert not recorder.buffer
"""
    run = run_python(READ_ONLY + script, cwd=tmp_path)
    assert run.returncode == 0, run.stderr


def test_it_fails_if_nothing_is_kept():
    script = "from jlann.cli import main; main(['compile'])"
    run = run_python(script, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert run.returncode == 1 and "NUMBA_CACHE_DIR" in run.stderr
