import pickle

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import pdist

from jlann import Projection, min_dim
from tests.brute_force import KINDS, blobs, distances, documents

each_kind = pytest.mark.parametrize("kind", KINDS)


def squares(rows):
    return (rows.astype(np.float64) ** 2).sum(axis=-1)


def matrix_of(projection):
    return projection.transform(np.eye(projection.dim)).astype(np.float64)


@each_kind
def test_the_lemmas_dimension_keeps_every_distance_between_images(images, kind):
    rows, eps = images[:100], 0.5
    projected = Projection(784, min_dim(100, eps), kind=kind).transform(rows)
    ratios = pdist(projected, "sqeuclidean") / pdist(rows, "sqeuclidean")
    assert np.abs(ratios - 1).max() < eps


@each_kind
@pytest.mark.parametrize(("dim", "size"), [(100, 24), (37, 5), (7, 40)])
def test_squared_lengths_are_kept_on_average(kind, dim, size):
    rows = np.vstack([np.eye(dim)[[0, -1]], np.ones(dim), blobs(1, dim)])
    ratios = [
        squares(Projection(dim, size, kind=kind, seed=seed).transform(rows)) / squares(rows)
        for seed in range(150)
    ]
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=4 * np.sqrt(2 / size / 150))


@each_kind
@pytest.mark.parametrize("dim", [512, 513, 1023])
def test_spiky_input_keeps_its_length(kind, dim):
    spikes = np.eye(dim)
    rows = np.vstack([spikes, spikes + np.roll(spikes, 1, axis=1), np.ones(dim)])
    ratios = squares(Projection(dim, 256, kind=kind).transform(rows)) / squares(rows)
    assert np.abs(ratios - 1).max() < 0.45


def test_a_gaussian_projections_error_follows_the_chi_squared_law():
    vector = np.full(25, 0.2)
    lengths = [
        squares(Projection(25, 8, kind="gaussian", seed=seed).transform(vector))
        for seed in range(1000)
    ]
    assert stats.kstest(8 * np.array(lengths), stats.chi2(8).cdf).pvalue > 0.001


def test_an_orthogonal_projection_favours_no_direction():
    firsts = [
        Projection(3, 3, kind="orthogonal", seed=seed).transform([1, 0, 0])[0]
        for seed in range(200)
    ]
    assert stats.kstest(firsts, stats.uniform(-1, 2).cdf).pvalue > 0.001


@pytest.mark.parametrize("kind", ["orthogonal", "hadamard"])
@pytest.mark.parametrize(("dim", "size"), [(1, 1), (2, 2), (3, 3), (64, 64), (97, 97), (20, 50)])
def test_a_rotation_loses_nothing(kind, dim, size):
    matrix = matrix_of(Projection(dim, size, kind=kind))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(dim), atol=1e-5)


def test_each_kind_has_the_entries_that_it_is_named_for():
    signs, thirds, hashed = (
        matrix_of(Projection(300, 100, kind=kind))
        for kind in ("rademacher", "achlioptas", "sparse")
    )
    np.testing.assert_allclose(np.abs(signs), 0.1, rtol=1e-6)
    assert (thirds == 0).mean() == pytest.approx(2 / 3, abs=0.02)
    assert (hashed != 0).sum(axis=1).max() <= 8
    np.testing.assert_allclose(squares(hashed), 1, rtol=1e-6)


@each_kind
@pytest.mark.parametrize(("dim", "size"), [(1, 1), (1, 9), (131, 1), (131, 17), (45, 70)])
def test_a_row_has_one_image_whatever_its_batch_or_form(kind, dim, size):
    projection = Projection(dim, size, kind=kind)
    rows = blobs(50, dim) * (blobs(50, dim, seed=1) > 0)
    expected = rows.astype(np.float64) @ matrix_of(projection)
    one_by_one = np.array([projection.transform(row) for row in rows])
    forms = [rows, rows.astype(np.float64), np.asfortranarray(rows), rows.tolist()]
    forms += [sparse.csr_array(rows), sparse.csc_matrix(rows), sparse.coo_array(rows)]
    for result in [one_by_one, *map(projection.transform, forms)]:
        assert result.dtype == np.float32
        np.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("size", [8, 100, 4096, 5000])
def test_hashing_many_sparse_rows_agrees_with_hashing_dense_ones(images, size):
    rows = images[:400] * (np.arange(400) % 7 > 1)[:, None]  # some are empty, and some long
    projection = Projection(784, size, kind="sparse")
    found, expected = (projection.transform(form(rows)) for form in (sparse.csr_array, np.asarray))
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_the_sparse_kind_takes_two_billion_columns():
    rows = documents(60, 2**31)
    projected = Projection(2**31, 2048).transform(rows)
    true = distances("l2", rows, rows)[np.triu_indices(60, 1)]
    assert np.abs(pdist(projected) / true - 1).max() < 0.15


@each_kind
def test_the_seed_fixes_the_map_and_pickling_keeps_it(kind):
    first, again, other = (Projection(40, 16, kind=kind, seed=seed) for seed in (5, 5, 6))
    copy = pickle.loads(pickle.dumps(first))
    assert (copy.dim, copy.n_components, copy.kind, copy.seed) == (40, 16, kind, 5)
    assert np.array_equal(matrix_of(first), matrix_of(again))
    assert np.array_equal(matrix_of(first), matrix_of(copy))
    assert not np.allclose(matrix_of(first), matrix_of(other))


@each_kind
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e39])
@pytest.mark.parametrize("form", [np.float64, np.float32, sparse.csr_array])
def test_a_value_that_is_not_finite_is_refused_by_row(kind, bad, form):
    rows = np.ones((9, 20))
    rows[6, 13] = bad
    with np.errstate(over="ignore"):
        rows = form(rows)
    with pytest.raises(ValueError, match="row 6"):
        Projection(20, 8, kind=kind).transform(rows)


@each_kind
def test_no_rows_give_no_rows(kind):
    assert Projection(20, 8, kind=kind).transform(np.zeros((0, 20))).shape == (0, 8)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Projection(0, 4), ValueError, "dim"),
        (lambda: Projection(2**31 + 1, 4), ValueError, "dim"),
        (lambda: Projection(4, 0), ValueError, "n_components"),
        (lambda: Projection(4, 2.0), TypeError, "n_components"),
        (lambda: Projection(4, 2, kind="pca"), ValueError, "pca"),
        (lambda: Projection(4, 2, seed=-1), ValueError, "seed"),
        (lambda: Projection(2**31, 64, kind="gaussian"), ValueError, "sparse"),
        (lambda: Projection(2**31, 64, kind="hadamard"), ValueError, "sparse"),
        (lambda: Projection(4, 2).transform(np.ones(5)), ValueError, "4.*5"),
        (lambda: Projection(4, 2).transform(list("abcd")), TypeError, "real numbers"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
