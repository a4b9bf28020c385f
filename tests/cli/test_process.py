"""What only a real process shows: imports, signals, pipes, terminals and limits."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import jlann
from jlann.cli import main, store
from jlann.storage.lock import locked

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits and devices")


def start(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.Popen([sys.executable, "-m", "jlann", *arguments], text=True, **options)


def finish(process):
    """Return the exit status, and the lines on standard error but the note on compiling."""
    errors = process.communicate(timeout=300)[1]
    return process.returncode, [line for line in errors.splitlines() if "compiling" not in line]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, images):
    monkeypatch.chdir(tmp_path)
    np.save("v.npy", images[:200, 400:432])
    index = jlann.Index()
    index.add(images[:200, 400:432])
    index.save("i.jlann")


def test_help_loads_neither_numba_nor_scipy():
    script = (
        "import atexit, sys; from jlann.cli import main;"
        "atexit.register(lambda: print({'numba', 'scipy'} & set(sys.modules))); main(['--help'])"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "recommend" in output and output.endswith("set()\n")


def test_writers_take_turns_and_all_take_effect():
    with locked("i.jlann", on_wait=pytest.fail):
        writers = [start("add", "i.jlann", "v.npy"), start("remove", "i.jlann", "1", "2")]
        for writer in writers:
            assert "Waiting" in writer.stderr.readline()
    assert [finish(writer)[0] for writer in writers] == [0, 0]
    assert len(jlann.load("i.jlann")) == 398


def test_a_killed_writer_leaves_no_lock_in_force():
    script = (
        "from jlann.storage.lock import locked\n"
        "with locked('i.jlann', print): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as holder:
        holder.stdout.readline()
        holder.kill()
    with locked("i.jlann", on_wait=lambda: pytest.fail("the lock is stuck")):
        pass
    assert sorted(os.listdir()) == ["i.jlann", "v.npy"]


def test_ctrl_c_while_build_waits_its_turn():
    with locked("i.jlann", on_wait=pytest.fail):
        restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
        process = start("build", "v.npy", "-o", "i.jlann", preexec_fn=restore)
        assert "Waiting" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert finish(process) == (130, ["Error: interrupted"])


def test_a_closed_pipe_is_quiet():
    process = start("search", "i.jlann", "v.npy", "-k", "200", "--format", "csv")
    assert process.stdout.readline() == "query,rank,id,distance\n"
    process.stdout.close()
    assert finish(process) == (141, [])


def test_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        process = start("info", "i.jlann", stdout=full)
    assert finish(process) == (1, ["Error: No space left on device"])


def test_a_terminal_shows_progress():
    screen, terminal = os.openpty()
    flags = "-o", "p.npy", "--n-components", "8"
    process = start(
        "project", "v.npy", *flags, stderr=terminal, env={**os.environ, "TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    while b"Wrote p.npy" not in shown:
        shown += os.read(screen, 4096)
    process.communicate()
    os.close(screen)
    assert b"projecting" in shown


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (MemoryError(), "Error: out of memory\n"),
        (ImportError("this needs\nh5py"), "Error: this needs h5py\n"),
        (RuntimeError("odd"), "Error: unexpected RuntimeError: odd (set JLANN_DEBUG=1 "),
    ],
)
def test_no_failure_is_a_traceback(monkeypatch, error, line):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(store, "open_index", fail)
    result = CliRunner().invoke(main, ["info", "i.jlann"])
    assert result.exit_code == 1 and result.output.startswith(line)
