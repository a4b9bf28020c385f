"""Indexes that project onto principal axes or leading coordinates."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

import jlann
from jlann.engine.write import subspaces
from tests.brute_force import METRICS, distances

each_kind = pytest.mark.parametrize("kind", ["pca", "prefix"])


def fading(count, seed, dim=48):
    """Rows whose later coordinates vary less, as a Matryoshka model's do."""
    return (np.random.default_rng(seed).normal(size=(count, dim)) + 0.5) * 0.93 ** np.arange(dim)


def built(vectors, kind, metric="l2", **settings):
    index = jlann.Index(metric, n_components=12, projection=kind, **settings)
    index.add(vectors)
    return index


def recall(found, true):
    return np.mean([np.isin(wanted, got) for got, wanted in zip(found, true)])


@each_kind
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("settings", [{}, {"bits": 1}, {"bits": 4, "cells": 20}], ids=str)
def test_the_target_holds_even_for_queries_outside_the_subspace(kind, metric, settings):
    vectors = fading(3000, 0)
    index = built(vectors, kind, metric, **settings)
    for queries in (fading(40, 1), fading(40, 2)[:, ::-1]):
        true = np.argsort(distances(metric, queries, vectors), axis=1)[:, :10]
        assert recall(index.search(queries, recall=0.95).ids, true) >= 0.95
        assert recall(index.search(queries, delta=0.5).ids, true) == 1
    assert index.info()["delta_proved"]


@each_kind
def test_without_reranking_it_answers_in_the_subspace(kind, images):
    vectors, queries = images[:500, 300:500], images[500:540, 300:500]
    project = PCA(12, svd_solver="full").fit(vectors).transform
    reduced = [project(x) if kind == "pca" else x[:, :12] for x in (queries, vectors)]
    found = built(vectors, kind).search(queries, rerank=False)
    assert found.distances == pytest.approx(np.sort(cdist(*reduced))[:, :10], rel=2e-3, abs=0.05)


def test_wide_rows_get_nearly_the_best_axes(monkeypatch, images):
    monkeypatch.setattr(subspaces, "_WIDEST_COVARIANCE", 100)
    kept = built(images[:500], "pca").projection.transform(images[:500]).var(axis=0, ddof=1).sum()
    assert kept == pytest.approx(PCA(12).fit(images[:500]).explained_variance_.sum(), rel=0.01)


@pytest.mark.parametrize("widest", [1536, 10])
def test_the_axes_follow_the_data_from_a_first_row(monkeypatch, widest):
    monkeypatch.setattr(subspaces, "_WIDEST_COVARIANCE", widest)
    vectors = fading(600, 0)[:, ::-1]
    index = built(vectors[:1], "pca")
    axes = index.projection.transform(np.eye(48))
    assert axes.T @ axes == pytest.approx(np.eye(12), abs=1e-5)
    index.add(vectors[1:])
    assert index.projection.transform(vectors).var(axis=0).sum() > 0.8 * vectors.var(axis=0).sum()


@each_kind
def test_it_is_saved_whole(kind, tmp_path):
    index, queries = built(fading(300, 0), kind), fading(5, 1)
    index.save(tmp_path / "i.jlann")
    for copy in (jlann.load(tmp_path / "i.jlann"), pickle.loads(pickle.dumps(index))):
        assert copy.info()["projection"] == kind
        assert np.array_equal(*(i.search(queries, rerank=False).distances for i in (copy, index)))
        copy.add(fading(400, 2))
        assert copy.projection.kind == kind


@each_kind
def test_refusals(kind):
    with pytest.raises(ValueError, match=r"lemma.*random"):
        jlann.Index(eps=0.3, projection=kind)
    with pytest.raises(ValueError, match="needs n_components"):
        jlann.Index(projection=kind)
    with pytest.raises(ValueError, match="needs dense vectors"):
        built(scipy.sparse.csr_array(fading(20, 0)), kind)


def test_axes_that_cannot_be_refitted_need_enough_rows():
    with pytest.raises(ValueError, match="fitted once"):
        built(fading(5, 0), "pca", store=None)
    assert len(built(fading(50, 0), "pca", store=None)) == 50
