"""`jlann compile`: pay for compiling once, ahead of any other command."""

import click

from jlann.cli.common import note, progress_bars


@click.command("compile")
def compile_kernels() -> None:
    """Compile every kernel now, so that no later command waits for that.

    Run it while building a container image. The result suits CPUs of this kind, and may be
    read-only when it is used. NUMBA_CACHE_DIR chooses its folder.
    """
    from jlann.kernels.machine.ahead import compile_all

    with progress_bars():
        count, folder = compile_all()
    note(f"{count} kernels are compiled, and kept under {folder}")
