"""A small index is searched exactly, so it makes no codes until a search or its size needs them."""

import pickle

import numpy as np
import pytest

import jlann
from jlann.engine.state.settings import SMALL
from tests.brute_force import METRICS, assert_exact, assert_same, blobs, built, distances, recall

VECTORS, QUERIES = np.split(blobs(SMALL + 120, 64), [SMALL + 100])


def has_codes(index):
    return index._live.snapshot.parts.model.copies > 0


@pytest.mark.parametrize("metric", METRICS)
def test_it_is_exact_through_writes_and_files_and_gets_codes_when_it_grows(metric, tmp_path):
    index, truth = built(VECTORS[:3], metric), distances(metric, QUERIES, VECTORS)
    index.add(VECTORS[3:500])
    index.remove(range(100, 400))
    truth[:, 100:400] = np.inf
    index.save(tmp_path / "small")
    loaded = [jlann.load(tmp_path / "small", mmap=mmap) for mmap in (False, True)]
    for each in (index, pickle.loads(pickle.dumps(index)), *loaded):
        assert not has_codes(each)
        assert_exact(truth[:, :500], each.search(QUERIES), atol=1e-5)
        each.add(np.vstack([VECTORS[500:], VECTORS[:300] * 1e-3 + 50 * (metric == "l2")]))
        each.remove(range(len(VECTORS), len(VECTORS) + 50))
        assert has_codes(each) and each.explain(QUERIES)["strategy"] != "exact"
        found = each.search(QUERIES, exclude=range(len(VECTORS), len(VECTORS) + 300))
        assert recall(truth, found.ids) >= 0.9


@pytest.mark.parametrize("options", [{"rerank": False}, {"rerank": 50}, {"probes": 2}], ids=str)
def test_a_search_by_codes_makes_them_and_leaves_the_index_as_it_was(options, tmp_path):
    index, truth = built(VECTORS[:500]), distances("l2", QUERIES, VECTORS[:520])
    index.search(QUERIES, **options)
    index.add(VECTORS[500:520])
    gone = np.unique(truth.argmin(axis=1))
    index.remove(gone)
    truth[:, gone] = np.inf
    found = index.search(QUERIES, **options)
    assert recall(truth, found.ids) > 0.3 and not np.isin(found.ids, gone).any()
    assert index.explain(QUERIES, **options)["strategy"] != "exact" and not has_codes(index)
    index.save(tmp_path / "small")
    assert_same(jlann.load(tmp_path / "small").search(QUERIES, **options), found)


@pytest.mark.parametrize("settings", [{"cells": 4}, {"bits": 4}, {"store": None}], ids=str)
def test_settings_that_speak_of_codes_get_them_at_once(settings):
    assert has_codes(built(VECTORS[:100], **settings))
