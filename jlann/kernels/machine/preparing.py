"""Loads units, and shares out among processes those that have to be compiled.

Numba compiles under one lock, so threads would not help. Each process takes the next unit that no
other has claimed, and leaves it in the disk cache. Whatever a helper fails to leave there is
compiled here, so any error from the compiler is raised here too.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from jlann import kernels, progress
from jlann.threads import thread_count

if TYPE_CHECKING:
    from jlann.kernels.machine.jit import Unit

PACKAGE = f"{kernels.__name__}."
_WORTH_A_PROCESS = 10_000  # bytes of byte code, which take about twice as long as starting one
_MOST_HELPERS = 7


def claimed(names: list[str], folder: str) -> Iterator[int]:
    for number in range(len(names)):
        with suppress(FileExistsError):
            os.mkdir(os.path.join(folder, str(number)))
            yield number


def _start_helper(names: list[str], folder: str, stack: ExitStack) -> subprocess.Popen[bytes]:
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    command = [sys.executable, "-P", "-m", f"{__package__}.ahead", folder, *names]
    helper = stack.enter_context(subprocess.Popen(command, env=settings, **streams))  # type: ignore
    stack.callback(helper.kill)
    return helper


def _compile_together(missing: list["Unit"]) -> None:
    count = min(thread_count(None) - 1, sum(unit.size for unit in missing) // _WORTH_A_PROCESS)
    # In a program that embeds Python, the executable is that program.
    if not count or not os.path.basename(sys.executable or "").lower().startswith("python"):
        return
    missing.sort(key=lambda unit: -unit.size)  # so that the processes end together
    names, helpers = [unit.name for unit in missing], []
    with ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="jlann-"))
            for _ in range(min(count, _MOST_HELPERS)):
                helpers.append(_start_helper(names, folder, stack))
        except OSError:
            return
        for number in claimed(names, folder):
            progress.report("Compiling", number, len(names))
            missing[number].load()
        for helper in helpers:
            helper.wait()
        progress.report("Compiling", 1, 1)


def load(units: list["Unit"]) -> None:
    ours = (unit for unit in units if unit.name.startswith(PACKAGE))
    _compile_together([unit for unit in ours if unit.cache and not unit.cache.is_filled()])
    for unit in reversed(units):  # a kernel comes after what it calls, since it is then in use
        unit.load()
