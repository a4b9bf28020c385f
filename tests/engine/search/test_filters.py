"""`only` and `exclude`, and `similar` and `recommend`, which are built on them."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jlann import Index
from tests.brute_force import (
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

COUNT = 9000


@pytest.fixture(scope="module", params=METRICS)
def tuned(request, images):
    vectors, queries = shrunk(images[:COUNT]), shrunk(images[-400:])
    return built(vectors, request.param), queries, distances(request.param, queries, vectors)


@pytest.fixture(scope="module")
def named():
    """Points on a line at 0, 1, 2, ..., called "a", "b", "c", ..."""
    index = Index()
    index.add(np.arange(6)[:, None], list("abcdef"))
    return index


def assert_filtered(index, queries, truth, allowed, **filters):
    truth = np.where(allowed, truth, np.inf)
    for target in (0.9, 0.99):
        found = index.search(queries, recall=target, **filters)
        assert_sound(truth, found)
        assert np.isfinite(found.distances).all()
        assert recall(truth, found.ids) >= target - 0.01
    assert_exact(truth, index.search(queries, delta=1e-8, **filters))


@pytest.mark.parametrize("share", [0.002, 0.02, 0.1, 0.5, 0.99])
def test_the_target_holds_among_any_share_of_allowed_items(tuned, share):
    allowed = np.random.default_rng(0).permutation(COUNT) < share * COUNT
    assert_filtered(*tuned, allowed, only=np.flatnonzero(allowed))
    assert_filtered(*tuned, allowed, exclude=np.flatnonzero(~allowed))


@pytest.mark.parametrize("share", [0.01, 0.3, 0.9])
def test_the_target_holds_when_the_allowed_items_lie_far_away(tuned, share):
    index, queries, truth = tuned
    allowed = truth > np.quantile(truth, 1 - share, axis=1, keepdims=True)
    only = [np.flatnonzero(row) for row in allowed[:150]]
    assert_filtered(index, queries[:150], truth[:150], allowed[:150], only=only)


def test_the_target_holds_when_the_allowed_items_are_of_one_sort(tuned):
    allowed = tuned[2][0] < np.quantile(tuned[2][0], 0.3)
    assert_filtered(*tuned, allowed, only=np.flatnonzero(allowed))


@pytest.mark.parametrize("count", [3, 30, 300])
def test_leaving_out_what_was_seen_still_gives_k_results(tuned, count):
    seen, allowed = np.argsort(tuned[2], axis=1)[:, :count], np.ones(tuned[2].shape, bool)
    np.put_along_axis(allowed, seen, False, axis=1)
    assert_filtered(*tuned, allowed, exclude=seen)


@pytest.mark.parametrize(
    "options", [{}, {"delta": 0}, {"probes": 1}, {"rerank": False}, {"rerank": 40}], ids=str
)
def test_too_few_allowed_items_leave_empty_places(tuned, options):
    index, queries, _ = tuned
    few = [8000, 5, 77]
    for filters in ({"only": few}, {"exclude": np.setdiff1d(np.arange(COUNT), few)}):
        found = index.search(queries[:20], 5, **filters, **options)
        assert (np.sort(found.ids[:, :3]) == sorted(few)).all()
        assert (found.ids[:, 3:] == -1).all() and (found.distances[:, 3:] == np.inf).all()
    assert (index.search(queries[0], only=[], **options).ids == -1).all()


def test_a_radius_search_takes_filters(tuned):
    index, queries, truth = tuned
    radius, only = np.quantile(truth[:6], 0.2), [range(first, COUNT, 6) for first in range(6)]
    answers = index.search_radius(queries[:6], radius, delta=1e-8, only=only, exclude=range(600))
    for row, allowed, found in zip(truth, only, answers):
        assert set(found.ids) == {id for id in allowed if id >= 600 and row[id] <= radius}


@pytest.mark.parametrize("form", [list, tuple, set, iter, np.array, pd.Series, dict.fromkeys])
@pytest.mark.parametrize("ids", [[10, 11, 12, 13], ["a", "b", "c", "d"]])
def test_any_collection_serves_as_a_filter(form, ids):
    index = Index()
    index.add(np.arange(4)[:, None], ids)
    for_all = index.search([[0], [9]], 2, only=form([ids[2], ids[1], ids[2]]))
    assert for_all.ids.tolist() == [[ids[1], ids[2]], [ids[2], ids[1]]]
    for_each = index.search([[0], [9]], 1, exclude=[form(ids[:2]), form([])])
    assert for_each.ids.tolist() == [[ids[2]], [ids[3]]]


def test_exclude_wins_and_unknown_ids_are_ignored(named):
    found = named.search([0], 3, only=["b", "c", "zebra"], exclude=["b", "yak"])
    assert found.ids.tolist() == ["c", None, None]
    assert found.distances.tolist() == [2, np.inf, np.inf]
    assert built([[0], [1]]).search([0], only=[1, -1, 7, 2**70]).ids.tolist() == [1, -1]


def test_an_earlier_result_serves_as_a_filter(named):
    first = named.search([[0], [5]], 3, only=[["a", "b"], []])
    assert named.search([[0], [5]], 1, exclude=first.ids).ids.tolist() == [["c"], ["f"]]


def test_a_string_is_one_id_and_not_its_letters(named):
    assert named.search([0], 1, exclude="ab").ids.tolist() == ["a"]
    assert named.search([0], 1, only="e").ids.tolist() == ["e"]


@pytest.mark.parametrize(
    ("only", "error"),
    [
        ([["a"], ["b"], ["c"]], ValueError),
        ([["a"]], ValueError),
        ([1, 2], TypeError),
        ([0.5], TypeError),
        (np.ones(6, bool), TypeError),
        (["a", ["b"]], TypeError),
        ([["a"], None], TypeError),
        (sparse.csr_array(np.eye(2, 6)), TypeError),
    ],
)
def test_a_bad_filter_is_named(named, only, error):
    with pytest.raises(error, match="only"):
        named.search([[0], [1]], only=only)


def test_similar_leaves_out_each_item_but_not_its_copies(tuned):
    index, ids = tuned[0], np.arange(300)
    truth = distances(index.metric, index[ids], index[range(COUNT)])
    truth[ids, ids] = np.inf
    found = index.similar(ids)
    assert_sound(truth, found)
    assert recall(truth, found.ids) >= 0.94
    assert_same(index.similar(7, delta=0), index.search(index[7], delta=0, exclude=[7]))
    assert built([[1], [1], [5]]).similar([0, 1], 1).ids.tolist() == [[1], [0]]


def test_similar_takes_filters(named):
    assert named.similar("a", 6).ids.tolist() == [*"bcdef", None]
    assert named.similar(["a", "f"], 1, exclude=["b", "e"]).ids.tolist() == [["c"], ["d"]]
    assert named.similar(["a", "f"], 1, exclude=[["b"], []]).ids.tolist() == [["c"], ["e"]]
    assert named.similar("a", 2, only=["a", "d"]).ids.tolist() == ["d", None]
    assert named.similar([], 2).ids.shape == (0, 2)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("disliked", [[], [9, 30, 31]])
def test_recommend_searches_for_the_stated_blend(metric, is_sparse, disliked):
    rows = documents(200, 300).toarray() if is_sparse else blobs(200, 20)
    index, liked = built(sparse.csr_array(rows) if is_sparse else rows, metric), [4, 150]
    blended = rows / np.linalg.norm(rows, axis=1)[:, None] if metric == "cosine" else rows
    query = blended[liked].mean(axis=0)
    if disliked:
        query = 2 * query - blended[disliked].mean(axis=0)
    truth = distances(metric, query, rows)
    truth[0, [*liked, *disliked, 60]] = np.inf
    found = index.recommend(liked, 200, disliked=disliked, exclude=[60])
    assert found.ids.shape == (200,)
    assert_exact(truth, found, atol=1e-4)


def test_similar_and_recommend_take_two_billion_columns():
    index = built(documents(100, 2**31))
    assert_same(index.recommend([3]), index.similar(3))


def test_similar_and_recommend_refuse_what_they_cannot_use(named):
    with pytest.raises(KeyError, match="zebra"):
        named.similar(["a", "zebra"])
    with pytest.raises(KeyError, match="zebra"):
        named.recommend(["a"], disliked=["zebra"])
    with pytest.raises(ValueError, match="liked"):
        named.recommend([])
    with pytest.raises(TypeError, match="recal"):
        named.similar("a", recal=0.9)
