import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import sparse

import jlann
from tests.brute_force import (
    AWKWARD,
    METRICS,
    assert_exact,
    assert_same,
    assert_sound,
    awkward,
    blobs,
    built,
    distances,
    recall,
)

pytestmark = pytest.mark.filterwarnings("ignore:a recall of")
each_metric = pytest.mark.parametrize("metric", METRICS)
each_store = pytest.mark.parametrize("store", ["int8", "int4"])
ERRORS = {"int8": 0.02, "int4": 0.16}  # at most, as a share of a vector's length
RECALLS = {"int8": 0.98, "int4": 0.92}


def assert_rounded(rounded, vectors, share):
    lengths = np.linalg.norm(np.float64(vectors), axis=1)
    np.testing.assert_allclose(np.linalg.norm(np.float64(rounded), axis=1), lengths, 1e-5)
    errors = np.linalg.norm(np.float64(rounded) - vectors, axis=1)
    assert np.quantile(errors - share * lengths, 0.99) <= 0


@each_metric
@each_store
@pytest.mark.parametrize("dim", [1, 3, 37, 100, 256])
def test_exact_means_exact_for_the_rounded_vectors(metric, store, dim):
    vectors, queries = np.split(blobs(2330, dim), [2300])
    index = built(vectors, metric, store=store)
    rounded = index[range(2300)]
    assert_rounded(rounded, vectors, ERRORS[store])
    truth, atol = distances(metric, queries, rounded), 2e-3 if metric == "ip" else 2e-5
    assert_exact(truth, index.search(queries, delta=0), atol)
    assert_exact(truth, index.search(queries, delta=1e-9), atol)
    assert_same(index.search(queries[0], delta=0), index.search(queries[0], delta=1e-9))
    assert_sound(truth, index.search(queries), atol)
    if metric != "ip":
        assert not index.search(rounded[:50], 1, delta=0).distances.any()


@each_store
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_vectors_keep_their_lengths_and_directions(store, name):
    vectors = awkward(name, 64)
    assert_rounded(built(vectors, store=store)[range(2600)], vectors, ERRORS[store])


@each_store
@pytest.mark.parametrize("history", ["at once", "from three", "after others"])
def test_true_recall_and_size_whatever_came_first(images, store, history):
    vectors, queries, index = images[:6000], images[-300:], jlann.Index(store=store)
    if history == "after others":
        index.add(blobs(2500, 784) - 9, range(10**6, 10**6 + 2500))
    cuts = [] if history == "at once" else range(3, 6000, 150 if history == "from three" else 2000)
    for ids in np.split(np.arange(6000), cuts):
        index.add(vectors[ids], ids)
    got = recall(distances("l2", queries, vectors), index.search(queries, recall=0.99).ids)
    assert got >= RECALLS[store]
    assert len(pickle.dumps(index)) <= len(index) * 784 * (1.55 if store == "int8" else 1.05)
    if history != "after others":
        assert index.info()["store_recall"] == pytest.approx(got, abs=0.02)


@each_store
@pytest.mark.parametrize("mmap", [False, True])
def test_a_vector_is_rounded_once_whatever_follows(tmp_path, store, mmap):
    vectors, index = blobs(9000, 48), jlann.Index("cosine", store=store)
    index.add(vectors[:100], [f"#{row}" for row in range(100)], metadata={"n": range(100)})
    first = index[[f"#{row}" for row in range(50)]]
    index.add(vectors[100:], [f"#{row}" for row in range(100, 9000)])
    index.remove([f"#{row}" for row in range(50, 5500)])
    index.save(tmp_path / "index")
    loaded = jlann.load(tmp_path / "index", mmap=mmap)
    assert loaded.info()["store_recall"] == index.info()["store_recall"] > 0.8
    assert_same(loaded.similar("#7"), index.similar("#7"))
    loaded.add(vectors[0], "#8", replace=True)
    np.testing.assert_array_equal(loaded[[f"#{row}" for row in range(8)]], first[:8])
    assert loaded.search(vectors[0], 2, where={"n": {"$ne": 0}}).ids[0] == "#8"
    assert loaded.recommend(["#0"], 1).ids.tolist() == ["#8"]


@each_metric
def test_a_store_that_is_filled_in_small_batches_knows_its_loss(metric):
    vectors, queries = np.split(blobs(5300, 64), [5000])
    index = jlann.Index(metric, store="int4")
    for batch in np.split(vectors, 10):
        index.add(batch)
    got = recall(distances(metric, queries, vectors), index.search(queries, delta=0).ids)
    assert index.info()["store_recall"] == pytest.approx(got, abs=0.03)
    with pytest.warns(UserWarning, match="rounding"):
        index.search(queries, recall=0.995)


@each_store
@pytest.mark.parametrize("metric, dim", [("l2", 3), ("l2", 64), ("cosine", 64), ("cosine", 300)])
def test_copies_are_duplicates_however_late_they_come(store, metric, dim):
    vectors = blobs(3000, dim)
    vectors[:, 0] = 0
    index = built(vectors[:20], metric, store=store)
    index.add(vectors[20:1000])
    index.add(vectors[:10], range(4000, 4010))
    index = pickle.loads(pickle.dumps(index))
    index.add(vectors[1000:], range(1000, 3000))
    vectors[:, 0] = -0.0
    index.add(vectors[:40], range(5000, 5040), metadata={"late": [True] * 40})
    index.remove(0)
    assert (index[range(1, 20)] != index[range(5001, 5020)]).any()
    groups = [[row, 4000 + row, 5000 + row] for row in range(1, 10)] + [[4000, 5000]]
    groups += [[row, 5000 + row] for row in range(10, 40)]
    for delta in (0, 1e-9):
        assert sorted(map(list, index.duplicate_groups(0, delta=delta))) == sorted(groups)
        pairs = index.duplicates(1e-7, delta=delta)
        assert len(pairs.first) == 3 * 9 + 31 and pairs.distances.max() < 1e-7
    assert len(index.duplicates(0, where={"late": True}).first) == 0


def test_rows_that_only_share_a_fingerprint_are_not_copies():
    vectors = blobs(6000, 32)
    index = jlann.Index("cosine", store="int4")
    for batch in np.split(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), [5, 300]):
        index.add(batch)
    fingerprints, _ = index._live.snapshot.parts.store.fingerprints_and_anchors(np.arange(6000))
    assert len(np.unique(fingerprints)) < 6000
    assert not index.duplicate_groups(0)


def test_asking_for_more_than_the_rounding_leaves_warns_once():
    vectors = blobs(3000, 32)
    index = built(vectors, store="int4")
    assert built(vectors).info()["store_recall"] is None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for options in ({"recall": 0.5}, {"delta": 0}):
            index.search(vectors[0], **options)
        assert not caught
        for _ in range(2):
            index.search(vectors[0], recall=0.99)
    assert len(caught) == 1 and f"{index.info()['store_recall']:.3f}" in str(caught[0].message)


@each_store
def test_what_cannot_be_rounded_is_refused(store):
    index, rows = built(blobs(5, 8), store=store), blobs(40, 8)
    for each in (index, jlann.Index(store=store)):
        with pytest.raises(ValueError, match="sparse"):
            each.add(sparse.csr_array(rows))
        for bad in (np.nan, 3e38):
            rows[33] = bad
            with pytest.raises(ValueError, match="row 33"):
                each.add(rows)
    assert len(index) == 5


def test_a_mapped_file_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("jlann.engine.write.rounding._SAMPLE_VALUES", 2**18)
    monkeypatch.setattr("jlann.engine.write.kmeans._CHUNK_VALUES", 2**18)
    np.save(tmp_path / "rows.npy", np.tile(blobs(4000, 1024), (8, 1)))
    rows, index = np.load(tmp_path / "rows.npy", mmap_mode="r"), jlann.Index(store="int4", cells=8)
    built(rows[:3000], store="int4")  # compiles
    tracemalloc.start()
    try:
        index.add(rows)
        assert tracemalloc.get_traced_memory()[1] < 0.7 * rows.nbytes
    finally:
        tracemalloc.stop()
