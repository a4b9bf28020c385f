"""A walk finds what was asked for, whatever the index has been through, or gives way to a scan."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csgraph, csr_array

import jlann
from jlann import Index
from jlann.engine.search.planning.plans import Plans
from jlann.engine.search.request import Request
from jlann.engine.state.regions import in_regions
from jlann.engine.write import building
from jlann.kernels.codes.centroids import Centroids, Router, new_router, take_point
from jlann.kernels.codes.regions import REGION, pick_regions
from jlann.kernels.graph.nodes import DEGREE, UNUSED
from jlann.kernels.machine.jit import Kernel
from jlann.kernels.machine.structs import I32
from jlann.kernels.vectors.rows import dense_rows
from tests.brute_force import (
    assert_same,
    assert_sound,
    awkward,
    blobs,
    built,
    distances,
    documents,
    recall,
    shrunk,
)

COUNT = 4000


@pytest.fixture(scope="module")
def data(images):
    rows = shrunk(images)
    return rows[:COUNT], rows[-300:]


@pytest.fixture(scope="module")
def shared(data):
    return built(data[0], graph=True)


@pytest.fixture
def index(shared):
    return pickle.loads(pickle.dumps(shared))


@Kernel
def pick_near(regions: Centroids, router: Router, out: I32) -> int:
    take_point(router)
    return pick_regions(regions, router, 2, out)


def strategy(index, queries, **options):
    return index.explain(queries[:2], **options)["strategy"]


def assert_walks_well(index, queries, truth, k=10, target=0.95, **options):
    assert strategy(index, queries, k=k, recall=target, **options) == "walk"
    found = index.search(queries, k, recall=target, **options)
    assert_sound(truth, found, atol=1e-3)
    assert recall(truth, found.ids) >= target


@pytest.mark.parametrize(
    ("k", "target"), [(1, 0.9), (10, 0.95), (10, 0.99), (100, 0.95), (300, 0.95)]
)
def test_it_gets_the_recall(shared, data, k, target):
    assert_walks_well(shared, data[1], distances("l2", data[1], data[0]), k, target)


@pytest.mark.parametrize(
    ("metric", "store", "is_wide"),
    [
        ("cosine", "float32", True),
        ("ip", "float16", False),
        ("l2", "int8", True),
        ("cosine", "int4", False),
    ],
)
def test_it_serves_each_metric_and_store(images, metric, store, is_wide):
    """Wide rows have fine codes, and only a prefix of a code in each node."""
    rows = images / 255 if is_wide else shrunk(images)
    index, queries = built(rows[:2500], metric, store=store, graph=True), rows[-200:]
    assert_walks_well(index, queries, distances(metric, queries, index[range(2500)]))


def test_links_lead_to_near_rows_and_reach_every_row(shared, data):
    links = shared._live.snapshot.parts.graph.links.reshape(COUNT, DEGREE)
    rows, slots = np.nonzero(links != UNUSED)
    assert (links[rows, slots] != rows).all()
    nearest = distances("l2", data[0][:500], data[0]).argsort(axis=1)[:, 1]
    assert (links[:500] == nearest[:, None]).any(axis=1).mean() > 0.95
    graph = csr_array((np.ones(len(rows)), (rows, links[rows, slots])), (COUNT, COUNT))
    assert len(csgraph.breadth_first_order(graph, 0)[0]) > 0.995 * COUNT
    assert shared.info()["graph"] and shared.info()["bytes"]["graph"] == 192 * COUNT


@pytest.mark.parametrize(
    "options",
    [
        {"delta": 0.01},
        {"probes": 5},
        {"rerank": False},
        {"recall": 0.9999},
    ],
    ids=str,
)
def test_other_searches_scan(shared, data, options):
    assert strategy(shared, data[1], **options) in ("cells", "full scan")


def test_threads_sway_neither_the_graph_nor_the_answers(shared, data):
    other = Index(graph=True)
    other.add(data[0], threads=3)
    links = (each._live.snapshot.parts.graph.links for each in (shared, other))
    np.testing.assert_array_equal(*links)
    found = shared.search(data[1], threads=1)
    assert_same(other.search(data[1], threads=3), found)
    np.testing.assert_array_equal([other.search(each).ids for each in data[1]], found.ids)


def test_added_rows_are_found_at_once_but_not_by_an_earlier_snapshot(index, data):
    vectors, queries = data
    earlier, before = index.snapshot(), index.search(queries)
    index.add(queries[:200] + 1)
    assert index._live.snapshot.parts.graph.count == COUNT
    assert index.search(queries[:200], 1).ids.ravel().tolist() == list(range(COUNT, COUNT + 200))
    truth = distances("l2", queries, np.vstack([vectors, queries[:200] + 1]))
    assert_walks_well(index, queries, truth)
    assert_same(earlier.search(queries), before)


@pytest.mark.parametrize("is_topic", [False, True])
def test_removals_keep_the_recall_and_a_saved_index_answers_alike(index, data, tmp_path, is_topic):
    vectors, queries = data
    gone = np.arange(0, COUNT, 10)
    if is_topic:
        gone = distances("l2", queries[0], vectors)[0].argsort()[:440]
        queries = vectors[gone]
    index.remove(gone)
    index.add(queries[:5] + 3)
    assert index._live.snapshot.removed
    truth = distances("l2", queries, np.vstack([vectors, queries[:5] + 3]))
    truth[:, gone] = np.inf
    assert_walks_well(index, queries, truth)
    index.save(tmp_path / "index")
    for mmap in (False, True):
        assert_same(
            jlann.load(tmp_path / "index", mmap=mmap).search(queries), index.search(queries)
        )


def test_leaving_out_a_querys_nearest_keeps_the_recall(shared, data):
    vectors, queries = data
    truth = distances("l2", queries, vectors)
    seen = truth.argsort(axis=1)[:, :150]
    np.put_along_axis(truth, seen, np.inf, axis=1)
    found = shared.search(queries, exclude=list(seen))
    assert_sound(truth, found, atol=1e-3)
    assert recall(truth, found.ids) >= 0.95


def test_upkeep_makes_the_graph_afresh(index, images, data):
    vectors, queries = shrunk(images)[: COUNT + 1500], data[1]
    for batch in np.split(vectors[COUNT:], 10):
        index.add(batch)
    assert index._live.snapshot.parts.graph.count > COUNT
    index.remove(range(1000))
    assert index._live.snapshot.parts.graph.count == COUNT + 500
    truth = distances("l2", queries, vectors)
    truth[:, :1000] = np.inf
    assert_walks_well(index, queries, truth)
    index.remove(index.ids())
    index.add(vectors[:3], [0, 1, 2])
    assert index.search(vectors[1], 1).ids == [1]


@pytest.mark.parametrize("is_loaded", [False, True])
def test_the_writes_between_two_sorts_move_few_lists(images, is_loaded):
    vectors = shrunk(images)
    index = built(vectors[:8000], graph=True, cells=20)
    index = pickle.loads(pickle.dumps(index)) if is_loaded else index
    before = index.info()["bytes"]["codes"]
    index.add(vectors[8000:8400], np.arange(400), replace=True)
    assert index.info()["bytes"]["codes"] < 1.3 * before


def test_a_walk_that_starts_in_few_of_many_regions_gets_the_recall(data):
    index = built(data[0], graph=True, cells=2000)
    assert Plans(index._live.snapshot.parts, Request(recall=0.7)).walk.regions < 2000 // REGION
    assert_walks_well(index, data[1], distances("l2", data[1], data[0]), target=0.7)


def test_regions_gather_near_cells():
    random = np.random.default_rng(0)
    clusters = random.permutation(8 * REGION) % 8
    means = np.float32(random.normal(size=(len(clusters), 32)))
    means[:, :3] += (clusters[:, None] >> np.arange(3) & 1) * [90, 50, 20]
    found = clusters[in_regions(means)].reshape(8, REGION)
    assert (found == found[:, :1]).all()


def test_a_regions_code_estimates_the_distance_to_its_mean(data):
    model = built(data[0], graph=True, cells=700)._live.snapshot.parts.model
    centroids, count = model.centroids, model.regions.count
    points = centroids.levels.reshape(700, -1) * centroids.steps[:, None]
    means = points[: count * REGION].reshape(count, REGION, -1).mean(axis=1)
    router, picked = new_router(model.space, dense_rows(data[0]), 700), np.zeros(700, np.int32)
    for region, mean in enumerate(means):
        router.point[:] = mean
        found = pick_near(model.regions, router, picked)
        assert found < 6 and region in picked[:found] and picked[found - 1] == count


def test_a_bound_file_keeps_its_graph_and_calibration(shared, data, tmp_path):
    queries = data[1]
    shared.save(tmp_path / "index")
    with jlann.open(tmp_path / "index", graph=True) as index:
        index.add(queries[0])
        index.remove(5)
        index.calibrate(queries[100:])
        again = jlann.load(tmp_path / "index")
        assert strategy(again, queries) == "walk"
        assert_same(again.search(queries), index.search(queries))


@pytest.mark.parametrize(
    "name", ["few distinct", "all zero", "one outlier", "lengths of every size"]
)
def test_awkward_data_gets_its_recall(name):
    rows = awkward(name, 24)
    found = built(rows[:2500], graph=True).search(rows[2400:])
    assert recall(distances("l2", rows[2400:], rows[:2500]), found.ids) >= 0.95


def test_a_heap_of_copies_does_not_crowd_out_the_rows_that_a_walk_starts_from():
    random = np.random.default_rng(0)
    centres = random.normal(size=(40, 96))
    rows = np.float32(centres[random.integers(40, size=3000)] + random.normal(0, 0.9, (3000, 96)))
    rows[:700], queries = 0, rows[2800:]
    index = built(rows[:2800], graph=True)
    assert_walks_well(index, queries, distances("l2", queries, rows[:2800]), 1, 0.99)


def test_auto_keeps_a_graph_only_where_a_walk_is_quicker(monkeypatch):
    vectors = blobs(2500, 16)
    assert not built(vectors).info()["graph"]
    monkeypatch.setattr(building, "_FEWEST_LINKED", 0)
    monkeypatch.setattr(building, "_LONG_SCAN", 0)
    for rerank_work, pays in ((-(10**6), False), (10**6, True)):
        monkeypatch.setattr("jlann.engine.search.planning.plans._RERANK_WORK", rerank_work)
        index = built(vectors)
        assert index.info()["graph"] == pays == (strategy(index, vectors) == "walk")
    assert strategy(index, vectors, exclude=[[3, 4], [5]]) == "walk"
    assert not built(vectors, graph=False).info()["graph"]
    monkeypatch.setattr(building, "_FEWEST_LINKED", len(vectors))
    assert not built(vectors, store="int8").info()["graph"]


def test_a_close_call_at_a_high_recall_goes_to_the_scan_unless_the_index_is_large(shared):
    parts = shared._live.snapshot.parts
    ones = np.ones_like(parts.calibration.walks.work)
    walks = parts.calibration.walks._replace(misses=0 * ones, work=9e6 * ones, scan_work=1e7 * ones)
    small = replace(
        parts,
        settings=Index()._live.settings,
        calibration=parts.calibration._replace(walks=walks),
    )
    large = replace(small, model=replace(parts.model, fitted=10**7))
    assert Plans(small, Request(recall=0.95)).walk
    assert not Plans(small, Request(recall=0.98)).walk
    assert Plans(large, Request(recall=0.98)).walk


def test_small_and_sparse_indexes_get_none():
    assert not built(blobs(300, 8), graph=True).info()["graph"]
    assert not built(documents(2100, 500), graph=True).info()["graph"]


@pytest.mark.parametrize(
    "settings",
    [{"eps": 0.5}, {"bits": 4}, {"cells": 1}, {"store": None}, {"projection": "gaussian"}],
    ids=str,
)
def test_settings_that_no_walk_suits_are_refused(settings):
    with pytest.raises(ValueError, match=f"graph=True cannot go with {next(iter(settings))}"):
        Index(graph=True, **settings)
    with pytest.raises(ValueError, match='True, False or "auto"; got 1'):
        Index(graph=1, **settings)


def test_queries_whose_neighbours_all_came_later_get_the_recall(index, data):
    """Too few to cause a refit, they fall between the cells."""
    random = np.random.default_rng(0)
    later, queries = np.split(data[0].mean(axis=0) + random.normal(0, 25, (150, 196)), [50])
    index.add(later)
    assert index._live.snapshot.parts.graph.count == COUNT
    truth = distances("l2", queries, np.vstack([data[0], later.astype(np.float32)]))
    assert_walks_well(index, queries, truth)


@pytest.mark.parametrize("graph", [False, True])
def test_a_row_is_found_by_its_own_vector_though_its_cell_is_far_looser_than_most(graph):
    random = np.random.default_rng(0)
    rows = random.normal(size=(9300, 64)) * random.lognormal(0, 1.2, (9300, 1))
    rows /= np.arange(1, 65) ** 0.3
    index = built(rows[:9000], graph=graph)
    index.add(rows[9000:])
    for ids in (np.arange(300), np.arange(9000, 9300)):
        assert np.mean(index.search(rows[ids]).ids[:, 0] == ids) > 0.97
        assert np.mean(index.search(rows[ids], recall=0.7).ids[:, 0] == ids) > 0.85
