"""HDF5 files, and the layout that ann-benchmarks gives them."""

import os
from typing import Any, NamedTuple

import numpy as np

from jlann.errors import require

SUFFIXES = (".hdf5", ".h5", ".hdf")
METRICS = {"euclidean": "l2", "angular": "cosine", "dot": "ip"}


class Benchmark(NamedTuple):
    vectors: Any
    queries: Any
    metric: str
    neighbors: np.ndarray | None  # for each query, the rows of its nearest vectors in order


def is_benchmark(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is HDF5 that holds both `train` and `test` vectors."""
    if not os.fspath(path).lower().endswith(SUFFIXES):
        return False
    with require("h5py", "hdf5").File(path, "r") as file:
        return "train" in file and "test" in file


def read_benchmark(path: str | os.PathLike[str]) -> Benchmark:
    """Read an ann-benchmarks file; the metric comes back under its jlann name."""
    with require("h5py", "hdf5").File(path, "r") as file:
        neighbors = file["neighbors"][:] if "neighbors" in file else None
        metric = METRICS[file.attrs["distance"]]
        return Benchmark(file["train"][:], file["test"][:], metric, neighbors)
