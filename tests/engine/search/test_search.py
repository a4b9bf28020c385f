import json
import pickle
from itertools import product

import numpy as np
import pytest
from scipy import sparse

import jlann
from jlann import Index
from tests.brute_force import (
    KINDS,
    METRICS,
    assert_exact,
    assert_same,
    assert_sound,
    blobs,
    built,
    distances,
    documents,
    recall,
    shrunk,
)

each_metric = pytest.mark.parametrize("metric", METRICS)


@pytest.fixture(scope="module", params=METRICS)
def tuned(request, images):
    """A default index of 9,000 images, 1,000 other images, and the distances between them."""
    vectors, queries = np.split(shrunk(images), [9000])
    return built(vectors, request.param), queries, distances(request.param, queries, vectors)


@pytest.fixture(scope="module")
def few(images):
    """Just enough images to need cells and codes, and some queries."""
    return shrunk(images[:3000]), shrunk(images[-200:])


@pytest.mark.parametrize("k", [1, 10, 100])
@pytest.mark.parametrize("target", [0.9, 0.95, 0.99])
def test_the_recall_target_is_met(tuned, k, target):
    index, queries, truth = tuned
    found = index.search(queries, k, recall=target)
    assert_sound(truth, found)
    # At k = 1 there are only 1,000 neighbours to count, so allow for their own scatter.
    assert recall(truth, found.ids) >= target - (0.02 if k == 1 else 0.01)


@pytest.mark.parametrize(("k", "target"), [(2, 0.5), (37, 0.9999), (400, 0.95), (5000, 0.95)])
def test_any_k_and_any_target_work(tuned, k, target):
    index, queries, truth = tuned
    found = index.search(queries[:100], k, recall=target)
    assert_sound(truth[:100], found)
    assert recall(truth[:100], found.ids) >= target - 0.01


def test_the_default_is_a_real_approximation_at_95_percent(tuned):
    index, queries, truth = tuned
    assert_same(index.search(queries), index.search(queries, 10, recall=0.95))
    assert recall(truth, index.search(queries, recall=0.6).ids) < 0.95


def test_delta_zero_is_exact(tuned):
    index, queries, truth = tuned
    assert_exact(truth[:50], index.search(queries[:50], 20, delta=0))


def test_more_probes_and_more_reranking_find_more(tuned):
    index, queries, truth = tuned

    def reached(**options):
        return recall(truth[:200], index.search(queries[:200], **options).ids)

    assert reached(probes=1) < reached(probes=8) <= reached(probes=10**6) > 0.99
    assert reached(rerank=False) <= reached(rerank=10) < reached(rerank=200) > 0.9


@pytest.mark.parametrize(
    "options",
    [{}, {"delta": 0.01}, {"delta": 0}, {"probes": 3}, {"rerank": False}, {"rerank": 30}],
    ids=str,
)
def test_a_query_has_the_same_answer_alone_as_in_a_batch(tuned, options):
    index, queries, _ = tuned
    batch = index.search(queries[:100], **options)
    alone = [index.search(query, **options) for query in queries[:100]]
    assert_same(jlann.Neighbors(*map(np.array, zip(*alone))), batch)
    assert index.search(queries[:1], **options).ids.shape == (1, 10)


def test_no_search_depends_on_the_one_before(tuned):
    """Searches pass their working memory on."""
    index, queries, _ = tuned
    options = [{}, {"recall": 0.5}, {"delta": 0.01}, {"rerank": 10}, {"exclude": [1]}]
    calls = list(product((queries[0], queries[:3], queries[:40]), options))
    saved = pickle.dumps(index)
    alone = [pickle.loads(saved).search(some, **chosen) for some, chosen in calls]
    for first_queries, first_options in calls:
        used = pickle.loads(saved)
        used.search(first_queries, **first_options)
        for (some, chosen), expected in reversed(list(zip(calls, alone))):
            assert_same(used.search(some, **chosen), expected)


def test_a_radius_search_finds_all_within_it_and_nothing_else(tuned):
    index, queries, truth = tuned
    radius = np.quantile(truth[:40], 0.03)
    answers = index.search_radius(queries[:40], radius, delta=1e-7)
    assert max(len(found.ids) for found in answers) > 300
    for row, found in zip(truth, answers):
        assert_sound(row[None], found)
        assert (found.distances <= np.float32(radius)).all()
        assert set(found.ids) >= set(np.flatnonzero(row < radius - 1e-5 * abs(radius)))


def test_a_returned_distance_serves_as_a_radius(tuned):
    index, queries, _ = tuned
    for query in queries[:30]:
        nearest = index.search(query, 5, delta=0)
        assert_same(index.search_radius(query, nearest.distances[-1]), nearest)
    assert len(index.search_radius(queries[0], np.inf).ids) == len(index)
    assert index.search_radius(queries[:0], 1.0) == []


@each_metric
def test_calibration_fits_queries_unlike_the_vectors(images, metric):
    vectors = shrunk(images[:6000])
    queries = np.random.default_rng(0).normal(20, 80, (1400, 196)).astype(np.float32)
    index = built(vectors, metric)
    index.calibrate(queries[:1000])
    assert index.info()["calibration"] == "queries"
    truth = distances(metric, queries[1000:], vectors)
    for target in (0.9, 0.99):
        assert recall(truth, index.search(queries[1000:], recall=target).ids) >= target - 0.01


def test_copies_among_the_vectors_do_not_flatter_the_calibration(few):
    vectors, queries = np.repeat(few[0][:1200], 5, axis=0), few[1]
    found = built(vectors).search(queries, 10)
    assert recall(distances("l2", queries, vectors), found.ids) >= 0.94


SETTINGS = [
    *({"projection": kind} for kind in KINDS),
    *({"projection": kind, "n_components": 48} for kind in KINDS),
    *({"bits": bits} for bits in (2, 4, 8, 32)),
    *({"cells": cells} for cells in (1, 2, 17, 10**6)),
    {"n_components": 40, "bits": 2, "cells": 30},
    {"n_components": 1},
    {"eps": 0.9},
]


@each_metric
@pytest.mark.filterwarnings("ignore:eps")
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_every_setting_meets_the_target_and_the_bound(few, metric, settings):
    vectors, queries = few[0][:2200], few[1]
    index, truth = built(vectors, metric, **settings), distances(metric, queries, vectors)
    assert_exact(truth, index.search(queries, delta=1e-8))
    found = index.search(queries)
    assert_sound(truth, found)
    assert recall(truth, found.ids) >= 0.93
    expected = settings | {"cells": 2200} if settings.get("cells", 0) > 2200 else settings
    assert index.info().items() >= expected.items()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [300, 3000])
def test_the_textbook_index_is_exact_in_the_reduced_space(few, kind, count):
    vectors, queries = few[0][:count], few[1]
    index = built(vectors, n_components=50, projection=kind)
    project = index.projection.transform
    reduced = distances("l2", project(queries), project(vectors))
    assert_exact(reduced, index.search(queries, rerank=False), atol=0.01)
    truth = distances("l2", queries, vectors)
    truth[reduced > np.sort(reduced, axis=1)[:, 29, None]] = np.inf
    assert_exact(truth, index.search(queries, rerank=30))


def test_eps_sets_the_dimension_and_follows_growth(images):
    index = built(images[:20], eps=0.8)
    assert index.projection.n_components == jlann.min_dim(20, 0.8)
    facts = index.info()
    assert (facts["bits"], facts["cells"], facts["projection"]) == (32, 1, "orthogonal")
    for start in range(20, 600, 20):
        index.add(images[start : start + 20])
        assert jlann.min_dim(len(index), 0.8) <= index.projection.n_components < 784
    found = index.search(images[-20:], 600, rerank=False)
    true = np.take_along_axis(distances("l2", images[-20:], images[:600]), found.ids, axis=1)
    assert np.abs((found.distances / true) ** 2 - 1).max() < 0.8


@each_metric
def test_an_eps_that_saves_nothing_rotates_and_warns_once(metric):
    vectors, index = blobs(3000, 24), Index(metric, eps=0.1)
    with pytest.warns(UserWarning, match=f"{jlann.min_dim(100, 0.1)}.*24") as caught:
        for batch in np.split(vectors, [100, 1000]):
            index.add(batch)
    assert len(caught) == 1 and index.projection.n_components == 24
    queries = blobs(20, 24, seed=1)
    assert_exact(distances(metric, queries, vectors), index.search(queries, rerank=False), 1e-3)


@each_metric
def test_float16_is_exact_for_the_rounded_vectors(metric):
    vectors, queries = np.split(blobs(3050, 37), [3000])
    index, rounded = built(vectors, metric, store="float16"), vectors.astype(np.float16)
    assert_exact(distances(metric, queries, rounded), index.search(queries, delta=1e-8), 1e-5)
    np.testing.assert_array_equal(index[7], rounded[7])
    assert index.info()["bytes"]["originals"] == rounded.nbytes
    with pytest.raises(ValueError, match=r"row 1 .*float16"):
        index.add([vectors[0], np.full(37, 70_000)])


@each_metric
@pytest.mark.parametrize(("bits", "least"), [("auto", 0.6), (8, 0.93)])
def test_codes_alone_give_estimates(few, metric, bits, least):
    vectors, queries = few
    index = built(vectors, metric, store=None, bits=bits)
    truth, found = distances(metric, queries, vectors), index.search(queries)
    assert recall(truth, found.ids) >= least
    ratios = found.distances / np.take_along_axis(truth, found.ids, axis=1)
    assert np.median(ratios) == pytest.approx(1, abs=0.1)
    assert index.info()["bytes"]["originals"] == 0


@pytest.mark.parametrize("count", [0, 50])
@pytest.mark.parametrize(
    "call",
    [
        lambda index: index.search(np.ones(8), recall=0.9),
        lambda index: index.search(np.ones(8), delta=0),
        lambda index: index.search(np.ones(8), rerank=20),
        lambda index: index.search_radius(np.ones(8), 1),
        lambda index: index.calibrate(np.ones((5, 8))),
        lambda index: index.similar(0),
        lambda index: index.recommend([0]),
        lambda index: index[0],
    ],
)
def test_codes_alone_refuse_what_needs_the_originals(call, count):
    with pytest.raises(ValueError, match="store=None"):
        call(built(blobs(count, 8), store=None))


@each_metric
@pytest.mark.parametrize(
    ("dim", "settings"), [(700, {}), (2**31, {}), (2**31, {"n_components": 256})], ids=str
)
def test_sparse_rows_are_searched_and_stay_sparse(metric, dim, settings):
    rows = documents(3300, dim)
    vectors, queries = rows[:3000], rows[3000:]
    index, truth = built(vectors, metric, **settings), distances(metric, queries, vectors)
    found = index.search(queries)
    assert_sound(truth, found)
    assert recall(truth, found.ids) >= 0.94
    assert_exact(truth[:30], index.search(queries[:30], delta=1e-8))
    assert_exact(truth[:1], index.search(queries[:1], delta=0))
    assert index.dim == dim and index.info()["bytes"]["originals"] < 12 * vectors.nnz
    np.testing.assert_array_equal(index[5].indices, vectors[[5]].indices)
    np.testing.assert_array_equal(index[5].data, vectors[[5]].data)


@pytest.mark.parametrize("first", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("then", [np.asarray, sparse.csc_matrix, sparse.coo_array])
def test_dense_and_sparse_rows_mix(first, then):
    rows = documents(220, 90).toarray()
    index = built(first(rows[:100]))
    index.add(then(rows[100:200]))
    truth = distances("l2", rows[200:], rows[:200])
    assert_exact(truth, index.search(then(rows[200:])))
    assert_exact(truth[:1], index.search(rows[200]))
    assert_exact(truth[:1], index.search(sparse.coo_array(rows[200])))


def test_info_is_json_and_the_index_is_small(images):
    assert json.loads(json.dumps(Index().info()))["count"] == 0
    facts = json.loads(json.dumps(built(images).info()))
    assert (facts["count"], facts["dim"], facts["metric"]) == (10_000, 784, "l2")
    assert facts["bytes"]["index"] <= 10_000 * (784 / 4 + 96)


@pytest.mark.parametrize("kind", KINDS)
def test_info_says_whether_delta_is_proved(kind):
    facts = built(blobs(10, 40), n_components=8, projection=kind).info()
    assert facts["delta_proved"] is (kind not in ("hadamard", "sparse"))


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"metric": "manhattan"}, ValueError),
        ({"eps": 1}, ValueError),
        ({"eps": np.nan}, ValueError),
        ({"eps": 10**400}, ValueError),
        ({"eps": "0.1"}, TypeError),
        ({"eps": 0.5, "n_components": 8}, ValueError),
        ({"eps": 0.5, "store": None}, ValueError),
        ({"n_components": 0}, ValueError),
        ({"n_components": 10**9}, ValueError),
        ({"projection": "pca"}, ValueError),
        ({"bits": 3}, ValueError),
        ({"bits": True}, ValueError),
        ({"cells": 0}, ValueError),
        ({"cells": "many"}, ValueError),
        ({"cells": 2.5}, TypeError),
        ({"store": "int2"}, ValueError),
        ({"seed": -1}, ValueError),
        ({"seed": None}, TypeError),
    ],
)
def test_a_bad_setting_is_named(settings, error):
    with pytest.raises(error, match=next(iter(settings))):
        Index(**settings)


@pytest.mark.parametrize("count", [0, 50])
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"k": 0}, ValueError),
        ({"k": 2**31}, ValueError),
        ({"k": 10.0}, TypeError),
        ({"k": True}, TypeError),
        ({"k": [3]}, TypeError),
        ({"recall": 1}, ValueError),
        ({"recall": 0}, ValueError),
        ({"recall": "high"}, TypeError),
        ({"delta": -0.1}, ValueError),
        ({"delta": 1}, ValueError),
        ({"delta": np.nan}, ValueError),
        ({"probes": 0}, ValueError),
        ({"recall": 0.9, "probes": 3}, ValueError),
        ({"delta": 0, "recall": 0.9}, ValueError),
        ({"delta": 0.1, "rerank": False}, ValueError),
        ({"delta": 0.1, "rerank": 50}, ValueError),
        ({"rerank": 9}, ValueError),
        ({"rerank": None}, TypeError),
        ({"threads": 0}, ValueError),
        ({"threads": 1.5}, TypeError),
    ],
)
def test_a_bad_option_is_named(options, error, count):
    with pytest.raises(error, match=next(iter(options))):
        built(blobs(count, 8)).search(np.ones(8, np.float32), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"k": np.int64(3), "recall": np.float32(0.9), "threads": 10**6},
        {"k": 3, "probes": 10**30},
        {"k": 3, "rerank": 10**30},
        {"k": 3, "delta": 5e-324},
        {"k": 3, "recall": 1 - 1e-16},
    ],
    ids=str,
)
def test_extreme_options_work(tuned, options):
    index, queries, truth = tuned
    assert recall(truth[:20], index.search(queries[:20], **options).ids) > 0.7


@pytest.mark.parametrize(
    ("radius", "error"), [(-1, ValueError), (np.nan, ValueError), ("1", TypeError)]
)
def test_a_bad_radius_is_named(radius, error):
    with pytest.raises(error, match="radius"):
        built(blobs(5, 8)).search_radius(np.ones(8), radius)


def test_a_batch_of_one_stays_a_batch_when_it_is_repeated(images):
    rows = images[:60].astype(np.float32)
    index = built(rows[:50])
    expected = index.search(rows[50:], 3)
    for row in range(10):
        found = index.search(rows[50 + row][None], 3)
        assert found.ids.tolist() == [expected.ids[row].tolist()]
        np.testing.assert_allclose(found.distances, expected.distances[row][None], rtol=1e-5)
