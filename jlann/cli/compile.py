"""`jlann compile`: pay for compiling once, ahead of any other command."""

import os

import click

from jlann.cli.common import note, progress_bars
from jlann.progress import report


@click.command("compile")
def compile_kernels() -> None:
    """Compile every kernel now, so that no later command waits for that.

    Run it while building a container image. The result suits CPUs of this kind, and may be
    read-only when it is used. NUMBA_CACHE_DIR chooses its folder.
    """
    from jlann.kernels.machine.jit import every_kernel

    kernels, folders = every_kernel(), set()
    with progress_bars():
        for done, kernel in enumerate(kernels):
            report("Compiling", done, len(kernels))
            if (folder := kernel.compile()) is None:
                raise OSError(
                    "the compiled kernels cannot be kept: set NUMBA_CACHE_DIR to a writable "
                    "folder with free space, and leave NUMBA_DISABLE_JIT unset"
                )
            folders.add(os.path.abspath(folder))
    note(f"{len(kernels)} kernels are compiled, and kept under {os.path.commonpath(list(folders))}")
