"""The recall asked for is the recall got, on untidy data and with no `calibrate`.

JLANN_TEST_SEED changes the data and the index alike. No test may depend on its value.
"""

import os
import pickle

import numpy as np
import pytest

import jlann
from tests.brute_force import METRICS, assert_exact, built, distances, prebuilt, recall, shrunk

SEED = int(os.environ.get("JLANN_TEST_SEED", 0))
QUERIES = 300


def clusters(random, count, dim, centroids, broadcast):
    labels = random.integers(centroids, size=count)
    return random.normal(size=(centroids, dim))[labels] + random.normal(0, broadcast, (count, dim))


def near_copies(random, images):
    copies = np.repeat(images[QUERIES:1300], 12, axis=0)
    return copies + random.normal(0, 0.5, copies.shape), images[:QUERIES]


def mixed_copies(random, images):
    copies = np.repeat(images[-2000:], random.zipf(1.8, 2000).clip(0, 300), axis=0)
    return copies + random.normal(0, 3, copies.shape), images[:QUERIES]


def stored_twice(random, images):
    once = images[QUERIES:4300] / 255
    return np.vstack([once, once.astype(np.float16)]), images[:QUERIES] / 255


def chunks(random, images):
    documents = clusters(random, 300 + QUERIES, 256, 10, 0.4)
    stored = np.repeat(documents[QUERIES:], 50, axis=0)
    return stored + random.normal(0, 0.03, stored.shape), documents[:QUERIES]


def another_modality(random, images):
    shared = clusters(random, 12_000, 40, 120, 0.7) @ random.normal(0, 0.008, (40, 256))
    image, text = random.normal(0, 1 / 16, (2, 256))
    noise = random.normal(0, 0.02, shared.shape)
    queries = 0.5 * shared[:QUERIES] + text + 0.3 * image + 2 * noise[:QUERIES]
    return (shared + image + noise)[QUERIES:], queries


def cropped(random, images):
    return images[QUERIES:], images[:QUERIES] * (np.arange(196) < 98)


def noisy(random, images):
    return images[QUERIES:], images[:QUERIES] + random.normal(0, 100, (QUERIES, 196))


def flat_queries(random, images):
    points = clusters(random, 12_000, 128, 120, 0.8)
    points[QUERIES:, :2], points[:QUERIES, :2] = 1, 300
    return points[QUERIES:], points[:QUERIES]


def one_huge_row(random, images):
    points = clusters(random, 8000, 64, 80, 0.5)
    points[-1] = 1e12
    return points[QUERIES:], points[:QUERIES]


def lengths_far_apart(random, images):
    return images[QUERIES:] * random.lognormal(0, 1, (len(images) - QUERIES, 1)), images[:QUERIES]


KINDS = [near_copies, mixed_copies, stored_twice, chunks, another_modality, cropped, noisy]
KINDS += [flat_queries, one_huge_row, lengths_far_apart]


@pytest.fixture
def random():
    return np.random.default_rng(SEED)


@pytest.fixture(scope="module")
def shuffled(images):
    rows = np.random.default_rng(SEED).permutation(shrunk(images))
    rows.flags.writeable = False
    return rows


def assert_on_target(index, queries, truth, depths=(1, 10, 100), **options):
    nearest = np.sort(np.partition(truth, max(depths), axis=1)[:, : max(depths)], axis=1)
    for k in depths:
        worst = nearest[:, k - 1, None]
        for target in (0.9, 0.95, 0.99):
            # Three standard errors, were each query to miss all of its neighbours or none.
            allowed = 3 * np.sqrt(target * (1 - target) / len(queries)) / (1 if k == 1 else 1.5)
            found = index.search(queries, k, recall=target, **options)
            is_near = np.take_along_axis(truth, found.ids, axis=1) <= worst + 1e-6 * np.abs(worst)
            assert (is_near & (found.ids >= 0)).mean() >= target - allowed, (k, target)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", KINDS)
def test_untidy_data_gets_its_recall_after_loading(random, shuffled, kind, metric):
    vectors, queries = map(np.float32, kind(random, shuffled))
    index = pickle.loads(pickle.dumps(built(vectors, metric, seed=SEED)))
    assert_on_target(index, queries, distances(metric, queries, vectors))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("how", ["removed", "excluded"])
@pytest.mark.parametrize("is_real", [False, True])
def test_a_topic_that_is_gone_can_be_asked_about(random, shuffled, is_real, how, metric):
    vectors = shuffled if is_real else np.float32(clusters(random, 10_000, 64, 15, 0.7))
    gone = distances("l2", vectors[0], vectors)[0].argsort()[:1300]
    index, queries = prebuilt(vectors, metric, seed=SEED), vectors[random.choice(gone, QUERIES)]
    truth = distances(metric, queries, vectors)
    truth[:, gone] = np.inf
    if how == "removed":
        index.remove(gone)
    assert_on_target(index, queries, truth, exclude=gone if how == "excluded" else None)


@pytest.mark.parametrize("metric", METRICS)
def test_vectors_added_in_sorted_order(shuffled, metric):
    vectors, queries, index = shuffled[QUERIES:], shuffled[:QUERIES], jlann.Index(metric, seed=SEED)
    vectors = vectors[vectors[:, :98].sum(axis=1).argsort()]
    for batch in np.array_split(vectors, 25):
        index.add(batch)
    assert_on_target(index, queries, distances(metric, queries, vectors), (1, 10, 100, 700))


HEAPS = {
    "zero": lambda rows: 0,
    "mean": lambda rows: rows.mean(axis=0),
    "short": lambda rows: 0.4 * rows[0],
}


@pytest.mark.parametrize(
    "heap, share, is_late",
    [("zero", 0.05, False), ("zero", 0.003, False), ("mean", 0.02, True), ("short", 0.01, True)],
)
def test_a_heap_of_identical_rows_near_the_middle_is_found(random, heap, share, is_late):
    queries, vectors = np.split(np.float32(clusters(random, 8100, 128, 60, 0.5)), [100])
    first = 7000 if is_late else 0
    rows = first + random.choice(8000 - first, int(share * 8000), replace=False)
    vectors[rows] = HEAPS[heap](vectors)
    index, truth = jlann.Index(seed=SEED), distances("l2", queries, vectors)
    for batch in np.split(vectors, [first]):
        index.add(batch)
    assert_on_target(index, queries, truth, (200,))
    allowed = random.random(8000) < 0.3
    truth[:, ~allowed] = np.inf
    assert_on_target(index, queries, truth, (60,), only=np.flatnonzero(allowed))


@pytest.mark.parametrize("dim, wave", [(16, 0), (32, 0), (16, 100), (64, 100), (300, 0)])
def test_inner_products_of_windows_of_a_time_series(random, dim, wave):
    series = np.cumsum(random.normal(size=18_000)) + wave * np.sin(np.arange(18_000) / 8)
    windows = np.float32(np.lib.stride_tricks.sliding_window_view(series, dim))
    vectors, queries = windows[:12_000], windows[12_300::27]
    index, truth = built(vectors, "ip", seed=SEED), distances("ip", queries, vectors)
    for share in (1, 0.3, 0.1):
        allowed = random.random(len(vectors)) < share
        only = np.flatnonzero(allowed) if share < 1 else None
        assert_on_target(index, queries, np.where(allowed, truth, np.inf), only=only)


@pytest.mark.parametrize("metric, dim", [("l2", 64), ("cosine", 64), ("ip", 64), ("l2", 300)])
def test_queries_between_tight_clusters(random, metric, dim):
    vectors = np.float32(clusters(random, 12_000, dim, 400, 0.1))
    queries = vectors[random.integers(12_000, size=(2 * QUERIES, 2))].mean(axis=1)
    index = built(vectors, metric, seed=SEED)
    assert_on_target(index, queries, distances(metric, queries, vectors))


def test_queries_between_clusters_that_mostly_have_a_cell_each(random):
    """The stand-ins then all come from the few cells that hold two."""
    vectors = np.float32(clusters(random, 30_000, 128, 300, 0.1))
    queries = vectors[random.integers(30_000, size=(2 * QUERIES, 2))].mean(axis=1)
    index = built(vectors, "ip", seed=SEED)
    assert_on_target(index, queries, distances("ip", queries, vectors))


def test_calibrating_on_queries_between_tight_clusters(random):
    """More effort loses the neighbours of some, so each must be tried at every effort."""
    vectors = np.float32(clusters(random, 12_000, 300, 400, 0.1))
    queries = vectors[random.integers(12_000, size=(2000, 2))].mean(axis=1)
    index = built(vectors, seed=SEED)
    index.calibrate(queries[1000:])
    assert_on_target(index, queries[:1000], distances("l2", queries[:1000], vectors), (10,))


def test_calibrate_trades_the_margin_for_less_work(shuffled):
    index, queries = built(shuffled[2000:], seed=SEED), shuffled[:1000]
    truth = distances("l2", queries, shuffled[2000:])
    cautious = recall(truth, index.search(queries, recall=0.9).ids)
    index.calibrate(shuffled[1000:2000])
    assert recall(truth, index.search(queries, recall=0.9).ids) < cautious
    assert_on_target(index, queries, truth)


def test_a_filter_does_not_make_a_search_look_at_everything(random, shuffled):
    index, queries = built(shuffled[QUERIES:], seed=SEED), shuffled[:QUERIES]
    allowed = random.random(len(index)) < 0.4
    truth = np.where(allowed, distances("l2", queries, shuffled[QUERIES:]), np.inf)
    found = index.search(queries, recall=0.7, only=np.flatnonzero(allowed))
    assert 0.7 <= recall(truth, found.ids) < 0.99


@pytest.mark.parametrize("size", [1e4, 1e8, 1e12, 1e30])
@pytest.mark.parametrize("dim", [64, 256])
def test_very_long_rows_are_found_whichever_way_they_round(random, size, dim):
    queries, vectors = np.split(np.float32(clusters(random, 3100, dim, 30, 0.5)), [100])
    vectors[:12] *= np.float32(size)
    index, truth = built(vectors, "ip", seed=SEED), distances("ip", queries, vectors)
    assert recall(truth, index.search(queries, 3, delta=1e-9).ids) == 1
    assert recall(truth, index.search(queries, 3).ids) >= 0.95


def test_flat_axes_keep_products_and_their_estimates(random):
    vectors, queries = map(np.float32, flat_queries(random, None))
    vectors[:, :2] += random.normal(0, 0.01, (len(vectors), 2))
    turn = np.linalg.qr(random.normal(size=(128, 128)))[0].astype(np.float32)
    vectors, queries = vectors @ turn, queries @ turn
    index, truth = built(vectors, "ip", seed=SEED), distances("ip", queries, vectors)
    assert_exact(truth, index.search(queries, delta=1e-9))
    found = index.search(queries, rerank=False)
    errors = found.distances - np.take_along_axis(truth, found.ids, axis=1)
    assert np.abs(errors).mean() < 1.5 * truth.std(axis=1).mean()  # it would be 20 times that


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e20, 1e-25, 1e36, 1e-37])
@pytest.mark.parametrize("options", [{"delta": 0}, {"delta": 1e-9}, {"recall": 0.99}], ids=str)
def test_inner_products_outside_float32_are_ranked_rightly(random, size, options):
    queries, vectors = np.split(np.float32(clusters(random, 3100, 64, 30, 0.5) * size), [100])
    index, truth = prebuilt(vectors, "ip", seed=SEED), distances("ip", queries, vectors)
    assert recall(truth, index.search(queries, **options).ids) >= options.get("recall", 1) - 0.005
    few = index.evaluate(queries, probes=1).recall
    assert few == pytest.approx(recall(truth, index.search(queries, probes=1).ids), abs=0.005)
