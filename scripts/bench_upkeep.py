"""What it costs to change, store and open an index, on one thread."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import click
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

import jlann
from jlann.cli.common import human_bytes, print_table
from jlann.evaluation.corpora import Corpus
from jlann.evaluation.sources import open_corpus
from jlann.evaluation.timing import time_call

ADDS = 10_000
BATCH = 1000


@click.group(help=__doc__)
def main() -> None:
    keep_to_one_core()


def time_adds(corpus: Corpus, size: int, count: int) -> np.ndarray:
    """The microseconds of `count` adds to an index of `size`, and of the search after each."""
    index = indexed(corpus, slice(size))
    add, search = partial(index.add, threads=1), searching(index)
    queries = np.resize(corpus.queries, (count, index.dim))
    pairs = zip(corpus.vectors[size : size + count, None], queries)
    return 1e6 * np.transpose([(time_call(add, v)[1], time_call(search, q)[1]) for v, q in pairs])


@main.command()
@corpus_options("glosses")
def adding(sources: list[str], rows: int | None) -> None:
    """Adding one vector at a time, with a search after each, at several sizes."""
    table = []
    for source in sources:
        corpus = open_corpus(source, rows=rows)
        corpus = corpus._replace(vectors=np.random.default_rng(0).permutation(corpus.vectors))
        count = min(ADDS, len(corpus.vectors) // 10)
        most = len(corpus.vectors) - count
        time_adds(corpus, most // 10, count)  # compiles
        for size in (most // 10, most // 3, most):
            adds, searches = time_adds(corpus, size, count)
            figures = (f"{x:,.0f}" for x in (size, adds.mean(), adds.max(), searches.mean()))
            table.append([corpus.name, *figures, f"{adds.sum() / searches.sum():.2f}×"])
    print_table(["corpus", "vectors", "add µs", "slowest add", "search µs", "add ÷ search"], table)


def batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, max(len(rows) // BATCH, 1))


def histories(corpus: Corpus) -> Iterator[tuple[str, jlann.Index, np.ndarray, np.ndarray]]:
    """Indexes with a past: each one's name, the index, the rows that it holds, and its queries."""
    vectors, order = corpus.vectors, np.random.default_rng(0).permutation(len(corpus.vectors))
    index = indexed(corpus)
    index.remove(order[: len(order) // 10])
    yield "a tenth removed", index, np.sort(order[len(order) // 10 :]), corpus.queries

    index = indexed(corpus, order[:3])
    for batch in batches(order[3:]):
        index.add(vectors[batch], batch, threads=1)
    yield "grown from 3", index, order, corpus.queries

    kept, dropped = np.split(order, [len(order) // 5])
    for batch in batches(dropped):
        index.remove(batch)
    yield "then shrunk to a fifth", index, kept, corpus.queries

    sample = vectors[order[:2000]]
    direction = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][0]
    along = vectors @ direction
    old, new = (
        np.random.default_rng(0).permutation(half) for half in np.array_split(along.argsort(), 2)
    )
    index = indexed(corpus, old)
    for arriving, leaving in zip(batches(new), np.array_split(old, len(batches(new)))):
        index.add(vectors[arriving], arriving, threads=1)
        index.remove(leaving)
    queries = corpus.queries[corpus.queries @ direction > np.median(along)]
    yield "drifted to the other half", index, new, queries


@main.command()
@corpus_options("glosses")
def ageing(sources: list[str], rows: int | None) -> None:
    """An index that has grown, shrunk or drifted, beside a fresh build of the same vectors."""
    for source in sources:
        corpus, table = open_corpus(source, rows=rows), []
        for name, index, held, queries in histories(corpus):
            truth = truth_among(corpus._replace(queries=queries), held)
            searches = {"aged": searching(index), "fresh": searching(indexed(corpus, held))}
            aged, fresh = race(searches, queries).values()
            table.append([name, *aged.cells(truth), fresh.cells(truth)[0], *fresh.ratios(aged)])
        headers = ["history", *SPEED_HEADERS, "fresh recall", "time ÷ fresh, single", "batch"]
        print_table(headers, table, title=corpus.name)


@main.command()
@corpus_options("fashion", "glosses")
def stores(sources: list[str], rows: int | None) -> None:
    """Recall, bytes and the time to open the file, for each way to store the originals."""
    table = []
    for source in sources:
        corpus = open_corpus(source, rows=rows)
        truth = cached_builder(corpus).truth(K)
        for store in ("float32", "float16", None):
            index = indexed(corpus, store=store)
            speed = race({"": searching(index)}, corpus.queries)[""]
            sizes = [
                f"{index.info()['bytes'][part] / len(index):,.0f}"
                for part in ("originals", "index")
            ]
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "index.jlann"
                index.save(path)
                sizes.append(human_bytes(path.stat().st_size))
                openers = (partial(jlann.load, path, mmap=mmap) for mmap in (False, True))
                times = [min(time_call(opener)[1] for _ in range(3)) for opener in openers]
            opening = (f"{1e3 * time:,.1f}" for time in times)
            table.append([corpus.name, store, *speed.cells(truth), *sizes, *opening])
    headers = [*SPEED_HEADERS, "original bytes", "other bytes", "file", "load ms", "mmap ms"]
    print_table(["corpus", "store", *headers], table)


if __name__ == "__main__":
    main()
