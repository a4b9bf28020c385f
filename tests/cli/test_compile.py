import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from scipy import sparse

import jlann
from jlann.cli import main
from jlann.kernels.machine.ahead import every_unit
from jlann.kernels.machine.jit import Kernel
from tests.brute_force import documents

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
    table = pd.DataFrame(images[:2200, 400:432]).add_prefix("v")
    table.assign(body=[f"item w{row % 7}" for row in range(2200)]).to_csv(tmp_path / "t.csv")
    np.savetxt(tmp_path / "v.csv", images[-20:, 400:432], delimiter=",")
    sparse.save_npz(tmp_path / "s.npz", documents(2200, 5000))
    script = """
from numba.core import event
from jlann.cli import main
commands = [
    "build v.csv -o small", "search small v.csv", "search small v.csv --no-rerank",
    "build s.npz -o sparse", "similar sparse 5", "similar sparse 5 --probes 2",
    "project v.csv -o p.npy --n-components 8 --projection hadamard", "compile",
]
for metric, store in [("ip", "float32"), ("l2", "float16"), ("ip", "int8"), ("cosine", "int4")]:
    commands += [each.replace("@", store) for each in (
        f"build t.csv -o @ --metric {metric} --store @ --metadata body --text body",
        "add @ t.csv --replace", "remove @ 3", "search @ v.csv", "search @ v.csv --delta 0",
        "search @ v.csv --delta 0.01 --where body=w1", "search @ --text w3", "info @",
        "similar @ 5 --group-by body --diversity 0.3", "recommend @ 5 6", "compact @",
    )]
commands += ["duplicates int4 --radius 0.001", "duplicates float16 --radius 1"]
with event.install_recorder("numba:compile") as recorder:
    for command in commands:
        try:
            main(command.split())
        except SystemExit as exit:
            assert exit.code == 0, command
        assert not recorder.buffer, command
"""
    run = run_python(READ_ONLY + script, cwd=tmp_path)
    assert run.returncode == 0, run.stderr


def test_it_fails_if_nothing_is_kept():
    script = "from jlann.cli import main; main(['compile'])"
    run = run_python(script, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert run.returncode == 1 and "NUMBA_CACHE_DIR" in run.stderr
