from importlib.util import find_spec

import numpy as np
import pytest

from jlann.evaluation.bench.builds import Builder
from jlann.evaluation.bench.peers import Faiss
from jlann.evaluation.bench.systems import SYSTEMS
from jlann.evaluation.corpora import Corpus


def optional(system, module):
    return pytest.param(system, marks=pytest.mark.skipif(not find_spec(module), reason=module))


@pytest.fixture
def corpus(images):
    return Corpus("part", images[:1200, 328:456] + 1, images[-40:, 328:456] + 1, "l2")


def widest_answer(contender):
    knob = contender.knobs(10)[0]
    return knob.tune(knob.values[-1])(contender.prepare(contender.corpus.queries))


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize(
    "system",
    [
        *("flat", "projected-flat", "hnsw", "ivf"),
        optional("symphonyqg", "rabitqlib"),
        optional("lorann", "lorann"),
        optional("zvec", "zvec"),
        optional("scann", "scann"),
    ],
)
def test_a_peer_solves_the_right_problem_and_comes_back_from_the_cache(
    corpus, tmp_path, system, metric
):
    corpus = corpus._replace(metric=metric)
    if (system, metric) == ("scann", "l2"):  # which it is not raced on
        corpus = corpus._replace(metric="ip")
    builder = Builder(corpus, tmp_path)
    first, second = (SYSTEMS[system].variants(corpus, 1)[0] for _ in range(2))
    built, reused = builder.build(first), builder.build(second)
    assert not built.reused
    assert reused == built._replace(reused=True)
    assert builder.truth(10).recall(widest_answer(first)) > 0.8
    assert np.array_equal(widest_answer(first), widest_answer(second))


def test_the_cache_is_not_used_for_other_vectors_metrics_queries_or_threads(corpus, tmp_path):
    def build(corpus, threads=1):
        return Builder(corpus, tmp_path).build(SYSTEMS["flat"].variants(corpus, threads)[0])

    build(corpus)
    changed = corpus.vectors.copy()
    changed[-1, -1] += 1
    assert not build(corpus._replace(vectors=changed)).reused
    assert not build(corpus._replace(metric="ip")).reused
    assert not build(corpus, threads=2).reused
    Builder(corpus, tmp_path).truth(5)
    stored = corpus._replace(queries=corpus.vectors[:40])
    assert not Builder(stored, tmp_path).truth(5).distances[:, 0].any()


def test_bytes_leave_out_the_originals(corpus):
    build = Builder(corpus, None).build(SYSTEMS["hnsw"].variants(corpus, 1)[0])
    assert 256 <= build.bytes_per_vector < 300  # 64 links of 4 bytes, and the upper layers


def test_ivf_variants_fit_a_width_with_odd_divisors(corpus):
    odd = corpus._replace(vectors=corpus.vectors[:, :25].copy(), queries=corpus.queries[:, :25])
    builder = Builder(odd, None)
    variants = SYSTEMS["ivf"].variants(odd, 1)
    for variant in variants:
        builder.build(variant)
    assert max(builder.truth(10).recall(widest_answer(variant)) for variant in variants) > 0.8


@pytest.mark.parametrize("system", ["hnsw", optional("symphonyqg", "rabitqlib")])
def test_quantised_and_reduced_variants_find_the_neighbours(images, system):
    wide = Corpus("wide", np.float32(images[:1000]), np.float32(images[-20:]), "cosine")
    builder, variant = Builder(wide, None), SYSTEMS[system].variants(wide, 1)[-1]
    assert "SQ8" in variant.name or "PCA" in variant.name
    builder.build(variant)
    assert builder.truth(10).recall(widest_answer(variant)) > 0.9


def test_a_million_rows_get_the_cells_and_the_quantiser_that_faiss_advises(corpus):
    large = corpus._replace(vectors=np.broadcast_to(np.float32(0.5), (10**6, 128)), metric="ip")
    names = {variant.name for variant in SYSTEMS["ivf"].variants(large, 1)}
    assert names >= {f"IVF{cells}_HNSW32,PQ64x4fs,RFlat" for cells in (4096, 8192, 16384)}
    Builder(corpus, None).build(small := Faiss("IVF16_HNSW32,PQ64x4fs,RFlat", corpus, 1))
    assert Builder(corpus, None).truth(10).recall(widest_answer(small)) > 0.95


def test_very_many_cells_are_trained_in_two_levels(corpus, monkeypatch, capsys):
    monkeypatch.setattr("jlann.evaluation.bench.peers._MANY_CELLS", 16)
    levels = pytest.importorskip("faiss.contrib.clustering")
    usual, results = levels.two_level_clustering, []
    monkeypatch.setattr(
        levels, "two_level_clustering", lambda *a, **k: results.append(usual(*a, **k)) or results[0]
    )
    builder = Builder(corpus := corpus._replace(metric="l2"), None)
    builder.build(variant := Faiss("PCAR64,IVF16_HNSW32,PQ64x4fsr,RFlat", corpus, 1))
    assert builder.truth(10).recall(widest_answer(variant)) > 0.95
    assert len(results) == 1 and not capsys.readouterr().out
