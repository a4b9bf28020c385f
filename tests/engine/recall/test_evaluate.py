import numpy as np
import pytest
from scipy.stats import binomtest

from jlann import Index
from tests.brute_force import METRICS, blobs, built, distances, documents, recall, shrunk


@pytest.fixture(scope="module", params=METRICS)
def tuned(request, images):
    vectors, queries = shrunk(images[:4000]), shrunk(images[-1000:])
    return built(vectors, request.param), queries, distances(request.param, queries, vectors)


@pytest.mark.parametrize("options", [{}, {"probes": 1}, {"rerank": False}, {"delta": 0}], ids=str)
def test_it_agrees_with_brute_force(tuned, options):
    index, queries, truth = tuned
    result = index.evaluate(queries, 7, **options)
    expected = recall(truth, index.search(queries, 7, **options).ids)
    assert result.recall == pytest.approx(expected, abs=5e-4)
    assert 0 < result.low < result.recall <= result.high <= 1 and result.seconds > 0


def test_for_one_neighbour_the_interval_is_wilsons(tuned):
    result = tuned[0].evaluate(tuned[1], 1, probes=1)
    expected = binomtest(round(1000 * result.recall), 1000).proportion_ci(method="wilson")
    assert (result.low, result.high) == pytest.approx(expected, abs=1e-4)


def test_the_interval_mostly_holds_the_mean(tuned):
    index, queries, _ = tuned
    mean = index.evaluate(queries, probes=1).recall
    results = [index.evaluate(some, probes=1) for some in np.split(queries, 20)]
    assert sum(result.low <= mean <= result.high for result in results) >= 15


def test_filters_apply_to_both_searches_and_ties_count():
    index = built(np.repeat(blobs(1000, 8), 3, axis=0))
    assert index.evaluate(blobs(9, 8, 1), 2, only=iter([1, 2, 3]), probes=1).recall == 1
    assert index.evaluate(blobs(9, 8, 1), 5, only=[7]).recall == 1
    assert built(documents(50, 999), "ip").evaluate(documents(5, 999, 1)).recall == 1


def test_nothing_to_measure_is_an_error():
    for index, queries, options, words in [
        (built(blobs(5, 8)), [], {}, "number of queries"),
        (built(blobs(5, 8)), np.ones(8), {"only": []}, "no recall"),
        (Index(), np.ones(8), {}, "no recall"),
        (built(blobs(5, 8), store=None), np.ones(8), {}, "store=None"),
    ]:
        with pytest.raises(ValueError, match=words):
            index.evaluate(queries, **options)
