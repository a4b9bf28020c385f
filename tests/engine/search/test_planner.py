"""Each kind of search takes its own strategy, `explain` says which, and the answer is right."""

import json

import numpy as np
import pytest

from jlann import Index
from tests.brute_force import assert_sound, blobs, built, distances, documents, recall

VECTORS, QUERIES = np.split(blobs(6020, 32), [6000])


@pytest.fixture(scope="module")
def index():
    index = Index()
    index.add(VECTORS, metadata={"row": np.arange(6000), "third": np.arange(6000) % 3})
    return index


@pytest.mark.parametrize(
    ("options", "strategy", "allowed"),
    [
        ({}, "cells", slice(None)),
        ({"probes": 20}, "cells", slice(None)),
        ({"delta": 1e-4}, "full scan", slice(None)),
        ({"delta": 0}, "exact", slice(None)),
        ({"k": 800}, "exact", slice(None)),
        ({"only": range(50)}, "few rows", slice(50)),
        ({"where": {"row": {"$lt": 50}}}, "few rows", slice(50)),
        ({"where": {"third": 0}}, "cells", slice(None, None, 3)),
        ({"where": {"third": 0}, "delta": 0}, "exact", slice(None, None, 3)),
    ],
    ids=str,
)
def test_each_kind_of_search_takes_its_strategy(index, options, strategy, allowed):
    truth = np.full((20, 6000), np.inf)
    truth[:, allowed] = distances("l2", QUERIES, VECTORS[allowed])
    for queries in (QUERIES, QUERIES[0]):
        assert json.loads(json.dumps(index.explain(queries, **options)))["strategy"] == strategy
    found = index.search(QUERIES, **options)
    assert_sound(truth, found)
    assert recall(truth, found.ids) >= 0.9


def test_the_work_follows_what_is_asked(index):
    def work(**options):
        return index.explain(QUERIES, **options)["work"]

    assert work(only=range(50)) == 50 and work(delta=0) == 6000
    assert 0 < work(probes=1) < work(probes=8) < work(probes=32)
    assert work(recall=0.8) < work(recall=0.99) < 6000


def test_a_batch_is_split_among_strategies_by_each_querys_own_filter(index):
    only = [range(20), range(0, 6000, 2), range(30, 60)]
    facts = index.explain(QUERIES[:3], only=only)
    assert facts["strategy"] == "few rows"
    assert facts["strategies"] == {"few rows": 2, "cells": 1}
    for ids, allowed in zip(index.search(QUERIES[:3], only=only).ids, only):
        assert set(ids) <= set(allowed)


def test_a_list_of_wide_rows_is_screened_by_their_fine_codes(images):
    vectors, queries = images[:2500] / 255, images[-20:] / 255
    index = built(vectors)
    assert index.explain(queries, only=range(200))["strategy"] == "screened rows"
    truth = distances("l2", queries, vectors[:200])
    assert recall(truth, index.search(queries, only=range(200)).ids) >= 0.9


@pytest.mark.parametrize(("count", "strategy"), [(300, "exact"), (2300, "postings")])
def test_many_sparse_rows_are_searched_by_postings(count, strategy):
    rows = documents(count, 5000)
    assert built(rows, "cosine").explain(rows[:3], delta=0)["strategy"] == strategy


def test_nothing_to_search_is_no_work(index):
    assert Index().explain(QUERIES)["work"] == index.explain(QUERIES[:0])["work"] == 0


def test_it_refuses_what_search_refuses(index):
    with pytest.raises(TypeError, match="no option 'recal'"):
        index.explain(QUERIES, recal=0.9)
    with pytest.raises(ValueError, match="32"):
        index.explain(QUERIES[:, :5])
    with pytest.raises(ValueError, match="row 1"):
        index.explain(QUERIES[:2] * [[1], [np.nan]])
