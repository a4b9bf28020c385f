"""Runs the jlann command in this process."""

from types import SimpleNamespace

from click.testing import CliRunner

from jlann.cli import main


def invoke(arguments, **options):
    """The result, with `stdout` and `stderr` apart and both in `output`, as from click 8.2."""
    if not hasattr(CliRunner(), "mix_stderr"):
        return CliRunner().invoke(main, arguments, **options)
    result = CliRunner(mix_stderr=False).invoke(main, arguments, **options)
    streams = {"stdout": result.stdout, "stderr": result.stderr}
    return SimpleNamespace(**vars(result), **streams, output=result.stderr + result.stdout)
