"""The bare binary formats of the benchmark data sets, which only a suffix tells apart."""

from typing import IO

import numpy as np

from jlann.errors import FormatError
from jlann.readers.reading import BLOCK_BYTES, check_promise, mapped, size_of

# Every vector follows its own length (INRIA's TEXMEX sets).
VECS_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
# The row count and the width come first (big-ann-benchmarks).
BIN_TYPES = {".fbin": "<f4", ".u8bin": "u1", ".i8bin": "i1"}


def read_vecs(name: str, file: IO[bytes], suffix: str) -> np.ndarray:
    dtype, size = np.dtype(VECS_TYPES[suffix]), size_of(file)
    dim = int.from_bytes(file.read(4), "little", signed=True)
    if dim <= 0:
        raise FormatError(f"{name} is not a {suffix} file: it starts with a length of {dim}")
    check_promise(name, (1, dim), dtype.itemsize, size - 4)
    count, extra = divmod(size, 4 + dim * dtype.itemsize)
    records = mapped(file, dtype, 0, (count, 4 // dtype.itemsize + dim))
    lengths = records.view(np.uint8)[:, :4].view("<i4")[:, 0]
    for start in range(0, count, BLOCK_BYTES):
        for row in start + np.flatnonzero(lengths[start : start + BLOCK_BYTES] != dim)[:1]:
            raise FormatError(
                f"{name}, row {row}: a vector of length {lengths[row]}, where the first has {dim}"
            )
    if extra:
        raise FormatError(f"{name} is cut off: it ends {extra:,} bytes into row {count}")
    return records[:, -dim:]


def read_bin(name: str, file: IO[bytes], suffix: str) -> np.ndarray:
    dtype, held = np.dtype(BIN_TYPES[suffix]), size_of(file) - 8
    if held < 0:
        raise FormatError(f"{name} is cut off inside its 8-byte header")
    count, dim = np.frombuffer(file.read(8), "<u4").tolist()
    check_promise(name, (count, dim), dtype.itemsize, held)
    if dim == 0 or count * dim * dtype.itemsize != held:
        raise FormatError(
            f"{name} is not a {suffix} file: its header gives {count} x {dim} {dtype} values, "
            f"but {held:,} bytes follow"
        )
    return mapped(file, dtype, 8, (count, dim))
