import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from jlann.evaluation.truth import ground_truth


def plain_distances(vectors, queries, metric):
    vectors, queries = vectors.astype(np.float64), queries.astype(np.float64)
    if metric == "ip":
        return -queries @ vectors.T
    return cdist(queries, vectors, {"l2": "euclidean", "cosine": "cosine"}[metric])


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csr_matrix])
def test_truth_matches_scipy_across_blocks(images, metric, form):
    vectors, queries = images[:9000, 300:400] + (np.arange(100) == 0), images[-8:, 300:400] + 1
    truth = ground_truth(form(vectors), form(queries), 20, metric)
    expected = plain_distances(vectors, queries, metric)
    np.testing.assert_allclose(truth.distances, np.sort(expected)[:, :20], atol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(expected, truth.ids, 1), truth.distances)


def test_sparse_rows_may_be_2_to_the_31_wide():
    columns = [0, 2**31 - 1, 5]
    rows = scipy.sparse.csr_array(([1.0, 2.0, 3.0], columns, [0, 1, 2, 3]), shape=(3, 2**31))
    truth = ground_truth(rows, rows[1:2], 10, "l2")
    assert truth.ids.tolist() == [[1, 0, 2]]
    np.testing.assert_allclose(truth.distances, np.sqrt([[0, 5, 13]]))


def test_a_zero_vector_is_at_cosine_distance_one():
    vectors = np.array([[-1, 0], [0, 0], [2, 0]])
    truth = ground_truth(vectors, np.array([[1, 0], [0, 0]]), 3, "cosine")
    assert truth.distances.tolist() == [[0, 1, 2], [1, 1, 1]]


@pytest.mark.parametrize(
    ("found", "recall"),
    [([0, 1], 1), ([2, 0], 1), ([0, 3], 0.5), ([0, 0], 0.5), ([0, -1], 0.5), ([0], 0.5)],
)
def test_recall_counts_ties_but_not_repeats_or_gaps(found, recall):
    truth = ground_truth(np.array([[0.0], [1], [-1], [2]]), np.zeros((3, 1)), 4, "l2")
    assert truth.nearest(2).recall(np.array([found])) == recall


def test_an_unknown_metric_is_refused():
    with pytest.raises(ValueError, match="hamming"):
        ground_truth(np.eye(2), np.eye(2), 1, "hamming")
