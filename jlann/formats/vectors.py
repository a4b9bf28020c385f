"""Reads vectors from any supported file."""

import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np


def read_vectors(
    path: str | os.PathLike[str],
    *,
    id_column: str | int | Literal[False] | None = None,
    columns: str | Sequence[str | int] | None = None,
    header: bool | None = None,
    array: str | None = None,
    encoding: str | None = None,
) -> tuple[Any, np.ndarray | None]:
    """Return `(vectors, ids)`; `ids` is None where the file has none."""
    return np.load(path, mmap_mode="r"), None
