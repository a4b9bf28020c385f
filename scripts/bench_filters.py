"""Filtered search beside the best FAISS index with an IDSelector, at recall 0.95, on one thread.

FAISS's selector is made ahead of the timing, and its knobs are tuned anew for each filter. jlann is
handed the ids in every call, and tunes itself.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import click
import faiss
import numpy as np
from bench_common import (
    SPEED_HEADERS,
    K,
    cached_builder,
    corpus_options,
    indexed,
    keep_to_one_core,
    race,
    searching,
    truth_among,
)

from jlann.cli.common import print_table
from jlann.evaluation.bench.contenders import Contender, Knob, steps
from jlann.evaluation.bench.systems import SYSTEMS
from jlann.evaluation.bench.tuning import MODES, Curve
from jlann.evaluation.corpora import Corpus
from jlann.evaluation.sources import open_corpus
from jlann.evaluation.timing import Search
from jlann.evaluation.truth import Truth, ground_truth

QUERIES = 300


def filters(corpus: Corpus) -> Iterator[tuple[str, Corpus, np.ndarray]]:
    """Each filter's name, the corpus with the queries for it, and which rows it allows."""
    count = len(corpus.vectors)
    order = np.random.default_rng(0).permutation(count)
    for share in (0.001, 0.01, 0.1, 0.5, 0.99):
        allowed = order < max(share * count, K)
        yield f"{share:.1%} at random", corpus._replace(queries=corpus.queries[:QUERIES]), allowed
    anchor = corpus.queries[:1]
    near = ground_truth(corpus.queries, anchor, QUERIES // 3, corpus.metric).ids[0]
    by_distance = ground_truth(corpus.vectors, anchor, count, corpus.metric).ids[0]
    allowed = np.isin(np.arange(count), by_distance[-count // 10 :])
    yield "the far 10%", corpus._replace(queries=corpus.queries[near]), allowed


def selecting_knobs(peer: Contender, selector: Any) -> list[Knob]:
    def search_with(kind: Any, **settings: Any) -> Search:
        parameters = kind(**settings)
        return lambda queries: peer.index.search(queries, K, params=parameters)[1]

    def probing(factor: int, nprobe: int) -> Search:
        inner = faiss.SearchParametersIVF(nprobe=nprobe, sel=selector)
        kind = faiss.IndexRefineSearchParameters
        return search_with(kind, k_factor=factor, base_index_params=inner)

    def walking(width: int) -> Search:
        return search_with(faiss.SearchParametersHNSW, efSearch=width, sel=selector)

    if "IVF" in peer.name:
        probes = steps(1, faiss.extract_index_ivf(peer.index).nlist)
        return [Knob(f"nprobe={{}} k_factor={f}", probes, partial(probing, f)) for f in (4, 2, 10)]
    if "HNSW" in peer.name:
        return [Knob("efSearch={}", steps(K, 8192), walking)]
    return [Knob("exact", [0], lambda _: search_with(faiss.SearchParameters, sel=selector))]


def best_settings(peers: list[Contender], selector: Any, truth: Truth) -> dict[str, Search]:
    """The quickest setting that reaches recall 0.95, for single queries and for a batch."""
    best, winners = dict.fromkeys(MODES, np.inf), {}
    for peer in peers:
        for knob in selecting_knobs(peer, selector):
            if crossing := Curve(peer, knob, truth, 1.0).find(0.95, best):
                point = crossing.points[-1]
                for mode in MODES:
                    if point.seconds[mode] < best[mode]:
                        best[mode] = point.seconds[mode]
                        name = f"FAISS {peer.name} {point.setting}"
                        winners[mode] = name, knob.tune(knob.values[point.step])
    return dict(winners.values())


@click.command(help=__doc__)
@corpus_options("glosses")
def main(sources: list[str], rows: int | None) -> None:
    keep_to_one_core()
    for source in sources:
        whole = open_corpus(source, rows=rows)
        index, builder = indexed(whole), cached_builder(whole)
        peers = [
            p for name in ("ivf", "hnsw", "flat") for p in SYSTEMS[name].variants(whole, 1)[:3]
        ]
        for peer in peers:
            builder.build(peer)
        table = []
        for name, corpus, allowed in filters(whole):
            truth = truth_among(corpus, np.flatnonzero(allowed))
            bitmap = np.packbits(allowed, bitorder="little")
            selector = faiss.IDSelectorBitmap(bitmap)
            most = allowed.mean() > 0.5
            option = {"exclude" if most else "only": np.flatnonzero(~allowed if most else allowed)}
            searches = {
                "jlann": searching(index, **option),
                **best_settings(peers, selector, truth),
            }
            speeds = race(searches, peers[0].prepare(corpus.queries), 1.0)
            for system, speed in speeds.items():
                table.append([name, *speed.cells(truth), *speeds["jlann"].ratios(speed), system])
        headers = ["allowed", *SPEED_HEADERS, "jlann is, single", "batch", "system"]
        print_table(headers, table, title=whole.name)


if __name__ == "__main__":
    main()
