"""Products taken in bulk only choose the rows to measure, so they must never change an answer."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import jlann
from tests.brute_force import (
    AWKWARD,
    METRICS,
    assert_exact,
    assert_same,
    awkward,
    built,
    distances,
    documents,
    recall,
)

each_metric = pytest.mark.parametrize("metric", METRICS)


def one_by_one(index, queries, **options):
    """A lone dense query measures every row, and so does a sparse one that names them all."""
    found = [index.search(query, delta=0, **options) for query in queries]
    return jlann.Neighbors(*map(np.vstack, zip(*found)))


@each_metric
@pytest.mark.parametrize("name", AWKWARD)
def test_a_dense_batch_agrees_with_measuring_every_row(metric, name):
    vectors, queries = np.split(awkward(name, 37), [2500])
    queries[:3] *= np.float32([[0], [1e-30], [1e12]])
    index = built(vectors, metric, store="float16" if name == "few distinct" else "float32")
    index.remove(range(0, 2500, 9))
    assert_same(index.search(queries[:37], delta=0), one_by_one(index, queries[:37]))


@each_metric
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("dim", [16, 37])
def test_a_list_of_rows_gives_what_measuring_each_does(metric, name, dim):
    vectors, queries = np.split(awkward(name, dim)[:1020], [1001])
    queries[:3] *= np.float32([[0], [1e-30], [1e12]])
    index = built(vectors, metric)
    index.remove(range(0, 1001, 9))
    for count in (1001, 77):
        rest = list(range(count, 1001))
        ids, lengths = one_by_one(index, queries, k=1001)
        first = np.isin(ids, rest).argsort(axis=1, kind="stable")[:, :10]
        expected = jlann.Neighbors(*(np.take_along_axis(each, first, 1) for each in (ids, lengths)))
        assert_same(one_by_one(index, queries, only=range(count)), expected)
        assert_same(index.search(queries, only=range(count)), expected)
        assert_same(index.search(queries, only=[range(count)] * len(queries)), expected)


@each_metric
@pytest.mark.parametrize("size", [1, 1e-20, 1e17])
def test_postings_agree_with_measuring_every_row(metric, size):
    rows = documents(3030, 2**31)
    rows.data[::3] *= -1
    rows.data[rows.indptr[40] : rows.indptr[60]] *= np.float32(size)
    lone = sparse.csr_array(([1.0, 2.0], ([0, 1], [7, rows.indices[-1]])), (3, 2**31))
    queries, index = sparse.vstack([rows[3000:], lone], "csr"), built(rows[:2900], metric)
    for more in (rows[2900:2900], rows[2900:2905], rows[2905:3000]):
        index.add(more)
        index.remove(len(index) // 2 + more.shape[0])
        expected = one_by_one(index, [queries[[at]] for at in range(33)], only=range(10**4))
        assert_same(index.search(queries), expected)
    assert index.info()["cells"] == 1
    assert_same(pickle.loads(pickle.dumps(index)).search(queries), expected)


def test_a_radius_takes_in_the_rows_that_share_no_column():
    rows = documents(2500, 10**6)
    assert len(built(rows, "cosine").search_radius(rows[[0]], 1)[0].ids) == 2500


def test_long_sparse_rows_of_common_columns_are_searched_by_codes(images):
    vectors, queries = sparse.csr_array(images[:2500]), sparse.csr_array(images[-50:])
    index, truth = built(vectors, "cosine"), distances("cosine", queries, vectors)
    assert index.info()["cells"] > 1 and recall(truth, index.search(queries).ids) >= 0.94
    assert_exact(truth, index.search(queries, delta=0))
