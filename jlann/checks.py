"""Turns what callers pass into what kernels can trust, or says what is wrong with it."""

import math
import numbers
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

Matrix: TypeAlias = Any  # a 2-D NumPy array, or a SciPy CSR array

MAX_DENSE_DIM = 65_536
MAX_SPARSE_DIM = 2**31
MAX_COUNT = 2**31 - 1  # of vectors, and so of k
MAX_ID_BYTES = 65_536
CHUNK_BYTES = 1 << 20  # small enough to stay in the cache between passes


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is limited to {most:,}; got {int(value):,}")
    return int(value)


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a float") from None
    if math.isnan(number):
        raise ValueError(f"{name} must be a number; got NaN")
    return number


def check_fraction(name: str, value: Any) -> float:
    if not 0 < check_number(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value}")
    return float(value)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if isinstance(value, str | numbers.Integral | None) and not isinstance(value, bool):
        for choice in choices:
            if value == choice:
                return choice
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def is_sparse(matrix: Any) -> bool:
    # Whoever holds a sparse matrix has imported SciPy, so nobody else need wait for it.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def _untensored(values: Any) -> Any:
    if hasattr(values, "detach"):  # a tensor, which may track gradients or hold bfloat16
        values = values.detach()
        return values.float() if "bfloat" in str(values.dtype) else values
    return values


def _is_row(item: Any) -> bool:
    return isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0


def _stacked(rows: Sequence[Any] | np.ndarray, name: str) -> np.ndarray:
    """Make one array of separate rows, and name the first that is missing or of another width."""
    rows = list(map(_untensored, rows))
    with suppress(ValueError):
        return np.asarray(rows)
    widths = [len(row) if _is_row(row) else None for row in rows]
    usual = Counter(width for width in widths if width is not None).most_common(1)[0][0]
    for row, width in enumerate(widths):
        if width is None:
            raise ValueError(f"row {row} of {name} is {rows[row]!r:.60}, not a vector")
        if width != usual:
            raise ValueError(
                f"the rows of {name} must all have the same width, "
                f"but row {row} has width {width} where others have {usual}"
            )
    raise ValueError(f"the rows of {name} must hold numbers, and no further lists")


def _as_real_array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values) if "numpy.ma" in sys.modules else False:
        raise ValueError(f"{name} has masked values; fill them first")
    if isinstance(values, list | tuple):
        array = _stacked(values, name)
    else:
        array = np.asarray(_untensored(values))
    is_column = array.dtype == object and array.ndim and array.shape[1:] in ((), (1,))
    if is_column and any(map(_is_row, array.flat)):
        array = _stacked(array.ravel(), name)  # a column of vectors, or a data frame of just that
    if array.dtype.kind == "V" and "float" in array.dtype.name:  # bfloat16 and its kin
        array = array.astype(np.float32)
    if array.dtype == object and array.ndim:
        for place, item in np.ndenumerate(array):
            if not isinstance(item, numbers.Real | np.bool_):
                row = place[0] if array.ndim > 1 else 0
                raise TypeError(f"{name} must hold real numbers; row {row} has {item!r:.60}")
        try:
            array = array.astype(np.float64)
        except OverflowError:
            raise ValueError(f"{name} holds an integer too large for float32") from None
    if array.dtype.kind not in "fiub":
        held = type(values).__name__ if array.ndim == 0 else array.dtype
        raise TypeError(f"{name} must be an array of real numbers; got {held}")
    return array


def as_matrix(
    values: Any, name: str, dim: int | None, in_order: bool = True
) -> tuple[Matrix, bool]:
    """Return `values` as rows, with whether it was one 1-D vector. Large input is not copied.

    Sparse rows get sorted columns with no repeats, unless they need not be `in_order`.
    """
    sparse = is_sparse(values)
    matrix = values if sparse else _as_real_array(values, name)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{name} must be 1-D or 2-D; got shape {matrix.shape}")
    # With no rows, a data frame's one column of vectors does not show their width.
    if matrix.shape in ((0,), (0, 0)) or (matrix.shape == (0, 1) and hasattr(values, "columns")):
        return np.empty((0, dim or 0), np.float32), False
    single = matrix.ndim == 1
    width = matrix.shape[-1]
    if dim is not None and width != dim:
        raise ValueError(f"expected {name} of width {dim}, but got width {width}")
    check_count(f"the width of {name}", width, 1, MAX_SPARSE_DIM if sparse else MAX_DENSE_DIM)
    if single:
        matrix = matrix.reshape(1, width)
    elif matrix.shape[0] > MAX_COUNT:
        check_count(f"the number of {name}", matrix.shape[0], 0, MAX_COUNT)
    return (_as_csr(matrix, name, in_order) if sparse else matrix), single


def _as_csr(matrix: Any, name: str, in_order: bool) -> Matrix:
    from scipy.sparse import csr_array

    if matrix.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be an array of real numbers; got {matrix.dtype}")
    rows = csr_array(matrix, copy=in_order)
    rows.check_format(full_check=True)
    if in_order:
        rows.sum_duplicates()
    return rows


def refuse_row(name: str, row: int, limit: str = "float32") -> ValueError:
    return ValueError(f"row {row} of {name} holds NaN, infinity or a value too large for {limit}")


def is_packed(matrix: Matrix, dtype: type = np.float32) -> bool:
    """Whether a kernel can read an array as it is."""
    is_array = isinstance(matrix, np.ndarray)
    return is_array and matrix.dtype == dtype and matrix.flags.c_contiguous and matrix.flags.aligned


def as_floats(matrix: Matrix, name: str, first: int = 0, dtype: type = np.float32) -> Matrix:
    """Round rows to `dtype`, refusing any that are not finite. `first` numbers the first row."""
    sparse = is_sparse(matrix)
    values = matrix.data if sparse else matrix
    if not is_packed(values, dtype):
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, order="C").astype(dtype, copy=False)
    finite = np.isfinite(values)
    if not finite.all():
        at = int(np.argmin(finite))
        row = np.searchsorted(matrix.indptr, at, "right") - 1 if sparse else at // matrix.shape[1]
        raise refuse_row(name, first + int(row), np.dtype(dtype).name)
    if sparse:
        parts = values.astype(np.float32, copy=False), matrix.indices, matrix.indptr
        return type(matrix)(parts, shape=matrix.shape)
    return values


def chunks(matrix: Matrix, sparse: bool) -> Iterator[tuple[int, Matrix]]:
    """Yield each chunk's first row number and its rows, as sparse or dense as asked."""
    count, width = matrix.shape
    was_sparse = is_sparse(matrix)
    size = max(1, count if sparse and was_sparse else CHUNK_BYTES // (4 * max(width, 1)))
    for start in range(0, count, size):
        chunk = matrix if size >= count else matrix[start : start + size]
        if was_sparse and not sparse:
            chunk = chunk.toarray()
        elif sparse and not was_sparse:
            from scipy.sparse import csr_array

            chunk = csr_array(chunk.astype(np.promote_types(chunk.dtype, np.float32), copy=False))
        yield start, chunk


def as_queries(matrix: Matrix, sparse: bool) -> Matrix:
    """Finite float32 rows, sparse or dense as asked."""
    if is_sparse(matrix) != sparse:
        from scipy.sparse import csr_array

        matrix = csr_array(as_floats(matrix, "queries")) if sparse else matrix.toarray()
    return as_floats(matrix, "queries")


def near_unit(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """Finite rows over powers of two that bring them near unit length, and those exponents.

    Their inner products with stored vectors then fit float32, and keep their order.
    """
    if not is_sparse(matrix):
        powers = np.frexp(np.linalg.norm(matrix.astype(np.float64), axis=1))[1]
        return np.ldexp(matrix, -powers[:, None]), powers
    owners = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    squares = np.bincount(owners, matrix.data.astype(np.float64) ** 2, matrix.shape[0])
    powers = np.frexp(np.sqrt(squares))[1]
    parts = np.ldexp(matrix.data, -powers[owners]), matrix.indices, matrix.indptr
    return type(matrix)(parts, shape=matrix.shape), powers
