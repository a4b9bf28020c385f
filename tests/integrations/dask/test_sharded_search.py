"""A folder of shards answers as one index would. These tests run in one process."""

import json
import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import jlann
from jlann.integrations.dask import ShardedIndex, searching
from jlann.integrations.dask.cluster import share_out
from tests import brute_force


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("k", [1, 150, 1000])
def test_exact_answers_match_brute_force_whatever_k(build, rows, queries, metric, k):
    found = build(rows, (100, 3, 0, 197), metric=metric).search(queries, k, delta=0)
    assert found.ids.shape == (20, min(k, 300))
    brute_force.assert_exact(brute_force.distances(metric, queries, rows), found)


def test_many_shards_and_blocks_of_queries(build, rows, queries, nearest, monkeypatch):
    monkeypatch.setattr(searching, "BLOCK_BYTES", 2500)
    index, truth = build(rows, 16), nearest(rows, queries, 11)
    assert np.array_equal(index.search(queries, exclude=truth[:, :1]).ids, truth[:, 1:])


def test_shapes_follow_the_queries(build, rows):
    index = build(rows)
    ids, distances = index.search(rows[250].tolist(), 3)
    assert (ids.shape, ids[0], distances[0], distances.dtype) == ((3,), 250, 0, np.float32)
    assert index.search(rows[:1]).ids.shape == (1, 10)
    assert index.search([]).ids.shape == index.search(rows[:0]).ids.shape == (0, 10)


@pytest.mark.parametrize("name", [int, "№ {}".format])
@pytest.mark.parametrize(
    "make_filters",
    [
        lambda name: {"only": [name(5), name(150), name(299), name(999)]},
        lambda name: {"only": (name(row) for row in range(0, 300, 7))},
        lambda name: {"only": []},
        lambda name: {"only": name(120)},
        lambda name: {"exclude": {name(row) for row in range(1, 296)}},
        lambda name: {"only": [map(name, range(at, 300, 3 * at + 1)) for at in range(20)]},
        lambda name: {
            "only": [[name(at), name(100 + at), name(200 + at)][: at % 4] for at in range(20)],
            "exclude": np.array([[name(100 + at)] for at in range(20)]),
        },
    ],
)
def test_filters_act_as_on_one_index(build, rows, queries, name, make_filters):
    ids, whole = list(map(name, range(300))), jlann.Index()
    whole.add(rows, ids)
    found = build(rows, ids=ids).search(queries, **make_filters(name))
    expected = whole.search(queries, **make_filters(name))
    assert found.ids.tolist() == expected.ids.tolist()
    assert np.allclose(found.distances, expected.distances)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.5}, TypeError, "k must be an integer"),
        ({"recall": 0}, ValueError, "recall must lie strictly"),
        ({"recall": 0.9, "delta": 0.1}, ValueError, "at most one"),
        ({"rerank": 1}, ValueError, "at least 10"),
        ({"only": [[1], [2]]}, ValueError, "2 collections of ids for 20 queries"),
        ({"exclude": ["a"]}, TypeError, "integer ids"),
        ({"queries": np.ones(5)}, ValueError, "width 49, but got width 5"),
        ({"queries": [[0] * 49, [np.nan] * 49]}, ValueError, "row 1 of queries"),
    ],
)
def test_bad_searches_are_refused(build, rows, queries, options, error, message):
    with pytest.raises(error, match=message):
        build(rows).search(**{"queries": queries} | options)


def test_eps_sizes_one_projection_for_the_whole(build, images, nearest):
    index, size = build(images[:300], (250, 50), eps=0.7), jlann.min_dim(300, 0.7)
    assert (index.info()["eps"], index.info()["n_components"]) == (0.7, size)
    project = jlann.Projection(784, size, kind="orthogonal").transform
    expected = nearest(project(images[:300]), project(images[-5:]))
    assert np.array_equal(index.search(images[-5:], rerank=False).ids, expected)


def test_a_tiny_eps_rotates_without_loss(build, rows, queries, nearest):
    with pytest.warns(UserWarning, match="rotated without loss"):
        index = build(rows, eps=0.01)
    assert np.array_equal(index.search(queries, rerank=False).ids, nearest(rows, queries))


def test_shards_without_originals_give_estimates(build, rows):
    index = build(rows, store=None)
    assert np.mean(index.search(rows, 1).ids[:, 0] == np.arange(300)) > 0.95
    with pytest.raises(ValueError, match="recall needs the original"):
        index.search(rows, recall=0.9)
    with pytest.raises(ValueError, match="calibrate needs the original"):
        index.calibrate(rows)


def test_sparse_rows(rows, queries, folder, nearest):
    blocks = da.from_array(rows, (100, -1)).map_blocks(sparse.csr_matrix)
    index = ShardedIndex.build(blocks, folder)
    assert index.info()["sparse"] is True
    assert np.array_equal(index.search(sparse.csr_array(queries)).ids, nearest(rows, queries))


def test_facts_are_those_of_the_whole(build, rows, folder):
    index = build(rows, metric="cosine")
    facts = json.loads(json.dumps(index.info()))
    shards = [jlann.load(path, mmap=True).info() for path in folder.glob("*.jlann")]
    assert (len(index), index.dim, index.metric, facts["shards"]) == (300, 49, "cosine", 3)
    assert facts["bytes"]["total"] == sum(shard["bytes"]["total"] for shard in shards)


def test_a_pickle_holds_only_the_folder(build, rows):
    index = build(rows)
    index.search(rows[0])
    assert len(pickle.dumps(index)) < 1000
    assert pickle.loads(pickle.dumps(index)).search(rows[123]).ids[0] == 123


def test_searching_without_a_client_needs_no_dask(build, rows, folder):
    build(rows)
    program = (
        "import sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "from jlann.integrations.dask import ShardedIndex\n"
        f"print(ShardedIndex(sys.argv[1]).search({rows[207].tolist()}).ids[0])"
    )
    assert subprocess.check_output([sys.executable, "-c", program, folder]).strip() == b"207"


@pytest.mark.parametrize("by_cluster", [False, True])
def test_recall_and_delta_hold_for_the_whole(build, thumbnails, by_cluster):
    vectors, queries = thumbnails[:9000], thumbnails[9000:]
    if by_cluster:
        vectors = vectors[np.argsort(cdist(vectors, vectors[:6]).argmin(axis=1), kind="stable")]
    index, distances = build(vectors, 3000), cdist(queries, vectors)
    assert index.info()["cells"] > 3  # so the shards are not searched exactly
    for k, recall in [(1, 0.9), (10, 0.8), (10, 0.95), (10, 0.99), (40, 0.95)]:
        assert (
            brute_force.recall(distances, index.search(queries, k, recall=recall).ids)
            >= recall - 0.005
        )
    assert brute_force.recall(distances, index.search(queries, delta=1e-3).ids) >= 0.999


@pytest.fixture(scope="module")
def clumps_and_haze():
    """Each clump's vectors are one another's neighbours, and the neighbours of the haze too."""
    rng = np.random.default_rng(0)
    clumps = np.repeat(rng.normal(size=(200, 48)), 15, axis=0) + rng.normal(0, 0.05, (3000, 48))
    return clumps, rng.normal(0, 2, (2000, 48))


def test_recall_holds_where_a_shard_is_asked_queries_unlike_its_own(build, clumps_and_haze):
    clumps, haze = clumps_and_haze
    vectors = np.vstack([clumps[:2400], haze[:1600], clumps[2400:]])
    queries = np.vstack([haze[1600:], clumps[::5] + 0.01])
    index, distances = build(vectors, (2400, 1600, 600)), cdist(queries, vectors)
    assert brute_force.recall(distances, index.search(queries).ids) >= 0.945


def test_calibrate_fits_the_target_to_real_queries(build, folder, clumps_and_haze):
    clumps, haze = clumps_and_haze
    index, distances = build(clumps, 3000), cdist(haze[500:], clumps)
    cautious = brute_force.recall(distances, index.search(haze[500:], recall=0.8).ids)
    index.calibrate(haze[:500])
    reopened = ShardedIndex(folder)
    assert reopened.info()["calibration"] == "queries"
    assert brute_force.recall(distances, reopened.search(haze[500:]).ids) >= 0.945
    assert (
        0.78 <= brute_force.recall(distances, index.search(haze[500:], recall=0.8).ids) < cautious
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e20, 1e-25])
def test_inner_products_outside_float32_are_merged_rightly(build, rows, queries, size):
    rows, queries = np.float32(rows) * np.float32(size), np.float32(queries) * np.float32(size)
    found = build(rows, metric="ip").search(queries)
    assert brute_force.recall(brute_force.distances("ip", queries, rows), found.ids) == 1


@given(st.integers(1, 60), st.integers(1, 9))
def test_workers_get_even_shares_of_all_shards(shards, workers):
    shares = share_out(shards, tuple(map(str, range(workers)))).values()
    assert sorted(shard for share in shares for shard in share) == list(range(shards))
    assert {len(share) for share in shares} <= {shards // workers, -(-shards // workers)}


def test_most_shards_stay_put_when_a_worker_leaves():
    before, after = (share_out(400, tuple(map(str, range(workers)))) for workers in (10, 9))
    assert sum(len(set(before[worker]) & set(after[worker])) for worker in after) > 320
