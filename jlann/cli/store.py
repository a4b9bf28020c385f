"""The one place where commands open, lock and save an index."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any

import click

import jlann
from jlann.cli.common import note
from jlann.storage.lock import locked

if TYPE_CHECKING:
    from jlann.index import Index

ALWAYS_VERIFY_BYTES = 1 << 24  # checking this much is quick beside loading Numba

index_argument = click.argument("index_path", metavar="INDEX", type=click.Path())
verify_option = click.option(
    "--verify", is_flag=True, help="Read the whole index and check it against its checksums."
)


def open_index(path: str, *, verify: bool) -> "Index":
    """Map the index, or load it and check every byte if it is small or `verify` is set."""
    if os.path.isdir(path):
        raise ValueError(
            f"{path} is a folder, but this command needs an index file; "
            "only build, search, info, add, remove and compact take a folder of shards"
        )
    is_small = os.path.getsize(path) <= ALWAYS_VERIFY_BYTES
    return jlann.load(path, mmap=not (verify or is_small))


def writing(path: str) -> AbstractContextManager[None]:
    return locked(path, on_wait=lambda: note(f"Waiting for another command that writes {path}"))


def bind(path: str) -> "Index":
    os.stat(path)  # only `build` makes an index
    return jlann.open(path)


@contextmanager
def updating(index: Any, path: str) -> Iterator[None]:
    """Keep other writers out of a file or folder. A file takes all of the writes, or none."""
    if os.path.isdir(path):
        from jlann.integrations.dask.manifest import MANIFEST

        with writing(os.path.join(path, MANIFEST)):
            yield
    else:
        with writing(path), index.transaction():
            yield


def check_output(output: str, *inputs: str | None) -> None:
    """Refuse, before any work is done, an output that would destroy an input."""
    for path in inputs:
        if path and os.path.exists(path) and os.path.exists(output):  # noqa: SIM102
            if os.path.samefile(path, output):
                raise ValueError(f"the output {output} would overwrite the input {path}")
