from importlib.util import find_spec

import numpy as np
import pytest

from jlann.evaluation.bench.builds import Builder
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
    ],
)
def test_a_peer_solves_the_right_problem_and_comes_back_from_the_cache(
    corpus, tmp_path, system, metric
):
    corpus = corpus._replace(metric=metric)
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
