"""The projections that are not random: onto the principal axes, or the leading coordinates.

Their matrices have orthonormal columns and are not scaled up, so they never lengthen a vector. A
distance between projected vectors is then a sure lower bound of the true one, for any query.
"""

import numpy as np

from jlann.engine.state.settings import Settings
from jlann.engine.state.stores import SparseStore, Store
from jlann.projection import MAX_MATRIX_ENTRIES, Projection
from jlann.threads import one_blas_thread

_SAMPLE_ROWS, _SAMPLE_VALUES = 16_384, 2**24
_WIDEST_COVARIANCE = 1536  # past this, solving for all the axes takes seconds
_SPARE_AXES, _ROUNDS = 16, 4  # of subspace iteration (Halko, Martinsson and Tropp, 2011)
_LONG = 10  # times the median length; a longer row is drawn in, or it would take an axis for itself


def _sampled(store: Store, count: int, is_cosine: bool, random: np.random.Generator) -> np.ndarray:
    most = min(count, _SAMPLE_ROWS, max(_SAMPLE_VALUES // store.rows.dim, 256))
    rows = store.take(np.sort(random.choice(count, most, replace=False)).astype(np.int32))
    rows = rows.astype(np.float64)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if lengths.any():
        usual = np.median(lengths[lengths > 0])
        rows /= np.maximum(lengths, 1e-300 if is_cosine else _LONG * usual)
    return rows - rows.mean(axis=0)


def _principal_axes(rows: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """Where the rows span too few dimensions, the rest of the axes are any that complete them."""
    dim, basis = rows.shape[1], None
    if dim > _WIDEST_COVARIANCE:
        basis = random.standard_normal((dim, min(size + _SPARE_AXES, dim)))
        for _ in range(_ROUNDS):
            basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
        rows = rows @ basis
    axes = np.linalg.eigh(rows.T @ rows)[1][:, : -size - 1 : -1]
    return axes if basis is None else basis @ axes


def fit_subspace(settings: Settings, store: Store, count: int, size: int) -> Projection:
    """The "pca" or "prefix" projection for the first `count` stored rows."""
    kind, dim = settings.projection, store.rows.dim
    if isinstance(store, SparseStore):
        raise ValueError(f'projection="{kind}" needs dense vectors; for sparse ones use "sparse"')
    if dim * size > MAX_MATRIX_ENTRIES // 16:
        raise ValueError(f"a {kind} projection from {dim:,} to {size:,} is past the size limit")
    if kind == "pca" and settings.store is None and count <= size:
        raise ValueError(
            f"with store=None, PCA is fitted once, to the first add, which needs more than "
            f"n_components={size} vectors; got {count}"
        )
    matrix = np.eye(dim, size, dtype=np.float32)
    if kind == "pca":
        random = np.random.default_rng([5, settings.seed])
        rows = _sampled(store, count, settings.metric == "cosine", random)
        with one_blas_thread():
            matrix = _principal_axes(rows, size, random).astype(np.float32, order="C")
    return Projection._restore(dim, size, kind, settings.seed, {"matrix": matrix})
