"""Random linear maps that keep squared lengths, and so distances, in expectation."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jlann import checks
from jlann.kernels.vectors import project as kernels
from jlann.kernels.vectors.hashing import SIZES, hash_rows, new_run
from jlann.kernels.vectors.rotation import ROUNDS
from jlann.kernels.vectors.rows import SPARSE, Rows, new_vector, rows_of
from jlann.threads import Worker, one_blas_thread, run_slices, thread_count

KINDS = ("gaussian", "rademacher", "achlioptas", "orthogonal", "hadamard", "sparse")
SUBSPACE_KINDS = ("pca", "prefix")  # which are not random, and which only an index makes
MAX_MATRIX_ENTRIES = 2**30
_SMALL_MATRIX = 2**20  # entries, up to which "auto" stores a matrix


def random_signs(width: int, random: np.random.Generator) -> np.ndarray:
    """The signs of one fast rotation of `width` values."""
    return random.choice(np.array([-1, 1], np.float32), (ROUNDS, width))


def _haar(dim: int, size: int, random: np.random.Generator) -> np.ndarray:
    gaussian = random.standard_normal((max(dim, size), min(dim, size)))
    with one_blas_thread():
        basis, triangle = np.linalg.qr(gaussian)
    basis *= np.where(np.diag(triangle) < 0, -1, 1)  # QR alone is not uniform
    return basis * math.sqrt(dim / size) if size <= dim else basis.T


def _draw(kind: str, dim: int, size: int, seed: int) -> dict[str, np.ndarray]:
    # A stream of its own: data made with default_rng(seed) must not line up with the map.
    random = np.random.default_rng([0x4A4C, seed])
    if kind == "sparse":
        return {"key": random.integers(0, 2**62, 1)}
    if kind == "hadamard":
        kept = np.sort(random.permutation(dim)[: size if size < dim else 0])
        return {"signs": random_signs(max(dim, size), random), "kept": kept.astype(np.int32)}
    if kind == "orthogonal":
        return {"matrix": _haar(dim, size, random).astype(np.float32, order="C")}
    if kind == "gaussian":
        matrix = random.standard_normal((dim, size), np.float32)
    else:
        entries = [-1, 1] if kind == "rademacher" else [-(3**0.5), 3**0.5, 0, 0, 0, 0]
        matrix = np.array(entries, np.float32)[random.integers(0, len(entries), (dim, size), "u1")]
    matrix /= math.sqrt(size)
    return {"matrix": matrix}


class Projection:
    """A random map from `dim` to `n_components` dimensions, fixed by its kind and seed.

    Kinds: "gaussian", "rademacher" (±1), "achlioptas" (two thirds zeros), "orthogonal" (Haar),
    "hadamard" (fast, structured) and "sparse" (hashed, with no stored matrix). "auto" is
    orthogonal while its matrix is small, then Hadamard, and sparse past 65,536 input dimensions.
    """

    def __init__(self, dim: int, n_components: int, *, kind: str = "auto", seed: int = 0) -> None:
        dim = checks.check_count("dim", dim, 1, checks.MAX_SPARSE_DIM)
        size = checks.check_count("n_components", n_components, 1, checks.MAX_DENSE_DIM)
        seed = checks.check_count("seed", seed, 0)
        kind = checks.check_choice("kind", kind, ("auto", *KINDS))
        if kind == "auto":
            fast = "hadamard" if dim <= checks.MAX_DENSE_DIM else "sparse"
            kind = "orthogonal" if dim * size <= _SMALL_MATRIX else fast
        entries = {"sparse": 0, "hadamard": 64 * dim}.get(kind, dim * size)
        if entries > MAX_MATRIX_ENTRIES:
            raise ValueError(
                f"a {kind} projection from {dim:,} to {size:,} dimensions is past the size limit; "
                'use the "sparse" kind, which stores no matrix'
            )
        self._hold(dim, size, kind, seed, _draw(kind, dim, size, seed))

    @classmethod
    def _restore(cls, dim: int, size: int, kind: str, seed: int, arrays: dict[str, Any]) -> Self:
        """Rebuild from saved arrays: another NumPy may draw other numbers from the same seed."""
        projection = cls.__new__(cls)
        projection._hold(dim, size, kind, seed, arrays)
        return projection

    def _hold(self, dim: int, size: int, kind: str, seed: int, arrays: dict[str, Any]) -> None:
        self._kind, self._seed, self._arrays = kind, seed, arrays
        method = {"hadamard": kernels.HADAMARD, "sparse": kernels.HASHED}.get(kind, kernels.MATRIX)
        fields = {"key": arrays["key"][0]} if kind == "sparse" else arrays
        self._map = kernels.Map(method=method, dim=dim, size=size, **fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, (self.dim, self.n_components, self.kind, self.seed, self._arrays)

    @property
    def dim(self) -> int:
        return self._map.dim

    @property
    def n_components(self) -> int:
        return self._map.size

    @property
    def kind(self) -> str:
        return self._kind

    @property
    def seed(self) -> int:
        return self._seed

    def __repr__(self) -> str:
        return f"Projection({self.dim}, {self.n_components}, kind={self.kind!r}, seed={self.seed})"

    def transform(self, x: Any) -> np.ndarray:
        """Project one vector, or dense or sparse rows, to float32."""
        matrix, single = checks.as_matrix(x, "x", self.dim, in_order=False)
        sparse = checks.is_sparse(matrix)
        out = (np.zeros if sparse else np.empty)((matrix.shape[0], self.n_components), np.float32)
        if checks.is_packed(matrix.data if sparse else matrix):
            self._transform_floats(matrix, 0, out)
        else:
            for first, chunk in checks.chunks(matrix, sparse):
                floats = checks.as_floats(chunk, "x", first)
                self._transform_floats(floats, first, out[first : first + chunk.shape[0]])
        return out[0] if single else out

    def _transform_floats(self, matrix: checks.Matrix, first: int, out: np.ndarray) -> None:
        if "matrix" in self._arrays and not checks.is_sparse(matrix):
            with np.errstate(over="ignore", invalid="ignore"):
                np.matmul(matrix, self._arrays["matrix"], out=out)
            if not np.isfinite(out[:, 0]).all():  # a bad value spoils its whole row
                checks.as_floats(matrix, "x", first)
            return
        rows = rows_of(matrix)

        def new_worker() -> Worker:
            project = self._new_projector(rows, out)

            def worker(start: int, stop: int) -> None:
                if project(start, stop):
                    checks.as_floats(matrix, "x", first)  # which names the row

            return worker

        run_slices(new_worker, len(out), max(1, 2**20 // out.shape[1]), thread_count(None))

    def _new_projector(self, rows: Rows, out: np.ndarray) -> Callable[[int, int], int]:
        """One thread's kernel for a slice of rows. For sparse rows, `out` must hold zeros."""
        linear = self._map
        if self.kind == "sparse" and rows.form == SPARSE and linear.size in SIZES:
            run = new_run()
            return lambda start, stop: hash_rows(linear, rows, start, stop, run, out[start:stop])
        vector = new_vector(rows)
        work = np.empty(self.dim if len(linear.kept) else 0, np.float32)
        room = vector, np.zeros_like(vector.values), work
        return lambda start, stop: kernels.project_rows(linear, rows, start, stop, *room, out)
