import numpy as np
import pytest

import jlann
from tests.brute_force import METRICS, assert_exact, assert_same, blobs, distances, shaped_truth
from tests.words import bm25_distances, texts

COUNT = 600
WORDS = ["w1 w5 w90", "w700 w300", "unknown", "w2 w2 w33 w14"]
QUERIES = blobs(4, 8, seed=1)


@pytest.fixture(scope="module", params=METRICS)
def case(request):
    vectors, bodies = blobs(COUNT, 8), texts(COUNT, longest=200)
    index, docs = jlann.Index(request.param, text="body"), np.arange(COUNT) // 7
    index.add(vectors, metadata={"body": bodies, "doc": docs, "half": np.arange(COUNT) % 2})
    by_words = bm25_distances(dict(enumerate(bodies)), WORDS)
    return index, distances(request.param, QUERIES, vectors), by_words, docs.tolist()


def fused_truth(by_vectors, by_words, weight=0.5):
    """The manual's formula, an item at a time."""
    scores = np.zeros(by_vectors.shape)
    for side, share in ((by_vectors, 1 - weight), (by_words, weight)):
        for total, own in zip(scores, side):
            top = [id for id in np.argsort(own, kind="stable")[:100] if own[id] < np.inf]
            if top:
                last = 0 if side is by_words and len(top) < 100 else own[top[-1]]
                leads = last - own[top] + 1e-6 * abs(last)
                total[top] += share * leads / np.linalg.norm(leads)
    return np.where(scores > 0, -scores, np.inf)


@pytest.mark.parametrize("weight", [0, 0.3, 0.5, 1])
def test_the_fused_score_is_as_stated(case, weight):
    index, by_vectors, by_words, _ = case
    found = index.search(QUERIES, 30, text=WORDS, text_weight=weight)
    assert_exact(fused_truth(by_vectors, by_words, weight), found, 1e-5)
    one = index.search(QUERIES[1], 5, text=WORDS[1], text_weight=weight)
    assert_same(one, jlann.Neighbors(found.ids[1, :5], found.distances[1, :5]))


def test_the_ends_of_the_weight_are_each_search_alone(case):
    index = case[0]
    for weight, alone in ((0, index.search(QUERIES, 150)), (1, index.search_text(WORDS, 150))):
        found = index.search(QUERIES, 150, text=WORDS, text_weight=weight)
        np.testing.assert_array_equal(found.ids, alone.ids)


def test_filters_apply_to_both_rankings_and_a_radius_to_the_vector(case):
    index, by_vectors, by_words, _ = case
    ids, where = np.arange(COUNT), [{"half": number % 2} for number in range(4)]
    hidden = np.where((ids % 2 == ids[:4, None] % 2) & (ids >= 50), 0, np.inf)
    found = index.search(QUERIES, text=WORDS, where=where, exclude=iter(range(50)))
    assert_exact(fused_truth(by_vectors + hidden, by_words + hidden), found, 1e-5)
    radius = np.sort(by_vectors[0])[14:16].mean()
    far = np.where(by_vectors > radius, np.inf, 0)
    found = index.search(QUERIES, 20, text=WORDS, radius=radius)
    assert_exact(fused_truth(by_vectors + far, by_words) + far, found, 1e-5)


def test_groups_cap_the_fused_ranking_and_the_ranking_by_words(case):
    index, by_vectors, by_words, docs = case
    options = {"group_by": "doc", "group_size": 2}
    wanted = shaped_truth(fused_truth(by_vectors, by_words), 12, docs, **options)
    np.testing.assert_array_equal(index.search(QUERIES, 12, text=WORDS, **options).ids, wanted)
    for name, groups in (("doc", docs), ("half", [id % 2 for id in range(COUNT)])):
        wanted = shaped_truth(by_words.astype(np.float32), 60, groups, group_by=name)
        np.testing.assert_array_equal(index.search_text(WORDS, 60, group_by=name).ids, wanted)


def test_a_group_that_fills_both_rankings_does_not_crowd_out_the_rest():
    index, docs = jlann.Index(text="body"), ["big"] * 300 + ["a", "b", "c"]
    bodies = ["cat"] * 300 + ["dog", "cat and dog", "dog"]
    index.add(np.arange(303.0)[:, None], metadata={"body": bodies, "doc": docs})
    found = index.search([0], 5, text="cat", group_by="doc")
    assert found.ids.tolist() == [0, 301, 300, 302, -1]
    assert found.distances[0] < 0 and found.distances[1:].tolist() == [0, 0, 0, np.inf]


def test_diversity_picks_among_the_fused_hits(case):
    index, by_vectors, by_words, _ = case
    fused, stored = fused_truth(by_vectors, by_words), index[index.ids()]
    relevance = np.full(fused.shape, np.inf)
    for own, scores, measured in zip(relevance, fused, by_vectors):
        pool = np.argsort(scores)[:20]
        ends = measured[pool].min(), measured[pool].max()
        own[pool] = np.interp(scores[pool], scores[pool[[0, -1]]], ends)
    wanted = shaped_truth(
        relevance, 5, None, distances(index.metric, stored, stored), diversity=0.5
    )
    np.testing.assert_array_equal(index.search(QUERIES, 5, text=WORDS, diversity=0.5).ids, wanted)


def test_explain_tells_of_the_ranking_by_vectors(case):
    index = case[0]
    assert index.explain(QUERIES, text=WORDS, text_weight=0.3) == index.explain(QUERIES, 100)


def test_one_text_serves_a_batch_and_mistakes_are_named(case):
    index = case[0]
    assert_same(index.search(QUERIES, text="w9"), index.search(QUERIES, text=["w9"] * 4))
    assert index.search(QUERIES[:0], text=[]).ids.shape == (0, 10)
    assert jlann.Index(text="body").search(QUERIES, text="w9").ids.shape == (4, 0)
    with pytest.raises(ValueError, match="2 strings for 4 vectors"):
        index.search(QUERIES, text=["a", "b"])
    with pytest.raises(ValueError, match="text_weight must lie from 0 to 1"):
        index.search(QUERIES, text="a", text_weight=2)
    with pytest.raises(ValueError, match="keeps no words"):
        jlann.Index().search(QUERIES, text="a")
