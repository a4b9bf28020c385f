"""An index that is written to all day, and one that is loaded a little at a time."""

import multiprocessing
import os
import re
import shutil
import tempfile
import time
from array import array
from collections import defaultdict
from pathlib import Path
from typing import Any

import click
import numpy as np
from common import K, rows_option

import jlann
from jlann.cli.common import print_table
from jlann.evaluation.sources import open_corpus
from jlann.evaluation.truth import Truth, ground_truth

TICK = 0.005  # seconds between another process's calls
KEPT = 50  # one round's answers in so many, or they would take much memory
corpus_option = click.option("--corpus", "source", default="sift", show_default=True)


@click.group(help=__doc__)
def main() -> None:
    pass


def memory() -> np.ndarray:
    """Resident bytes: this process's own, and those with the pages of the files that it maps."""
    status = Path("/proc/self/status").read_text()
    sizes = {name: int(size) * 1024 for name, size in re.findall(r"(\w+):\s*(\d+) kB", status)}
    return np.array([sizes["RssAnon"] + sizes["RssShmem"], sizes["VmRSS"]])


def spread(name: str, seconds: Any) -> list[str]:
    figures = np.quantile(seconds or [np.nan], [0.5, 0.99, 1]) * 1000
    return [name, f"{len(seconds):,}", *(f"{each:.2f}" for each in figures)]


def elsewhere(path: Path, writes: bool, is_over: Any, results: Any) -> None:
    """Another process, which follows the file, or writes to it twenty times a second."""
    index, taken = jlann.open(path, readonly=not writes, erase=False), defaultdict(list)
    vector, id = index[index.ids()[0]], index.ids()[:1]
    warm = jlann.Index()
    warm.add(np.tile(vector, (3000, 1)) + np.arange(3000)[:, None] % 50)
    warm.add(vector, 0, replace=True)  # so that no kernel is loaded while it is timed

    def call() -> None:
        rows, start = index._live.snapshot.rows, time.perf_counter()
        if writes:
            index.update(id, vectors=vector)
            taken["another process's write"].append(time.perf_counter() - start)
        elif index.refresh():
            taken["another process's refresh"].append(seconds := time.perf_counter() - start)
            if (more := index._live.snapshot.rows - rows) > 0:
                taken["the same, for each row taken in"].append(seconds / more)

    call()  # the first makes a table of ids, and the processes should not all do that at once
    results.put(None)
    while not is_over.wait(10 * TICK if writes else TICK):
        call()
    results.put(dict(taken))


class Searcher:
    """Asks the queries in turn, and keeps the mean time and the recall of each round of them."""

    def __init__(self, queries: np.ndarray, truth: Truth) -> None:
        self.queries, self.truth, self.rounds = queries, truth, []
        self.found, self.seconds = [], 0.0

    def ask(self, index: jlann.Index) -> None:
        start = time.perf_counter()
        ids = index.search(self.queries[len(self.found)], K).ids
        self.seconds += time.perf_counter() - start
        self.found.append(ids)
        if len(self.found) == len(self.queries):
            kept = None if len(self.rounds) % KEPT else np.array(self.found, np.int32)
            self.rounds.append((self.seconds / len(self.found), kept))
            self.found, self.seconds = [], 0.0

    def summary(self, name: str) -> list[str]:
        rounds, self.rounds = self.rounds, []
        seconds = np.array([each for each, _ in rounds]) * 1e6
        recalls = [self.truth.recall(found) for _, found in rounds[::KEPT]]
        times = seconds.mean(), np.quantile(seconds, 0.95)
        return [
            name,
            *(f"{each:.0f}" for each in times),
            f"{np.mean(recalls):.4f}",
            f"{min(recalls):.4f}",
        ]


@main.command()
@corpus_option
@rows_option
@click.option("--index", "saved", help="A saved index of those rows, to copy and not to build.")
@click.option("--bound", is_flag=True, help="To a file, which two more processes share.")
@click.option("--rate", default=500, show_default=True, help="Rows a second.")
@click.option("--batch", default=1, show_default=True, help="Rows in a write.")
@click.option("--share", default=1 / 3, help="Of the rows, to replace.  [default: a third]")
@click.option("--pause", default=0.0, help="Seconds between searches, to spare a busy machine.")
def live(
    source: str,
    rows: int | None,
    saved: str | None,
    bound: bool,
    rate: int,
    batch: int,
    share: float,
    pause: float,
) -> None:
    """Replace rows at a steady rate, and search in between. Each gets its own vector again."""
    corpus, folder = open_corpus(source, rows=rows), Path(tempfile.mkdtemp(prefix="jlann-"))
    click.get_current_context().call_on_close(lambda: shutil.rmtree(folder))
    count, path = len(corpus.vectors), folder / "live.jlann"
    searcher = Searcher(
        corpus.queries, ground_truth(corpus.vectors, corpus.queries, K, corpus.metric)
    )
    index = jlann.load(saved) if saved else jlann.Index(corpus.metric, graph=True)
    if not saved:
        index.add(corpus.vectors)
    index.save(path)
    order = np.random.default_rng(0).permutation(count)[: int(share * count)]
    del index
    size, start_memory = path.stat().st_size, memory()
    index = jlann.open(path, erase=False) if bound else jlann.load(path)
    index.add(corpus.vectors[order[0]], order[0], replace=True)  # which loads the kernels
    context = multiprocessing.get_context("spawn")
    is_over, results, others = context.Event(), context.Queue(), (False, True) * bound
    for writes in others:
        context.Process(
            target=elsewhere, args=(path, writes, is_over, results), daemon=True
        ).start()
        results.get()
    if not bound:
        os.remove(path)
    for at in range(4 * len(corpus.queries)):
        searcher.ask(index)
        time.sleep(pause) if pause else None
        if at == len(corpus.queries) - 1:
            searcher.rounds.clear()
    searches, taken, peak = [searcher.summary("before")], array("d"), memory()
    began = time.perf_counter()
    for at in range(0, len(order), batch):
        searcher.ask(index)
        while time.perf_counter() < began + at / rate:
            time.sleep(pause) if pause else None
            searcher.ask(index)
        ids, start = order[at : at + batch], time.perf_counter()
        index.add(corpus.vectors[ids], ids, replace=True)
        taken.append(time.perf_counter() - start)
        if at % 10 < batch:
            peak = np.maximum(peak, memory())
    achieved = len(order) / (time.perf_counter() - began)
    is_over.set()
    table = [spread("write", taken)]
    table += [spread(*each) for _ in others for each in results.get().items()]
    title = f"{corpus.name}, {count:,} rows, {achieved:.0f} replaced a second"
    print_table(["call", "count", "median ms", "99th percentile", "worst"], table, title=title)
    click.echo()
    searches.append(searcher.summary("meanwhile"))
    print_table(["searches", "mean µs", "in a slow round", "recall", "lowest"], searches)
    own, resident = (peak - start_memory) / size
    click.echo(f"Peak memory: {own:.2f} times the saved index, or {resident:.2f} with mapped pages")
    index._live.close(is_hurried=True)  # which drops any job that is under way


@main.command()
@corpus_option
@rows_option
@click.option("--batch", default=1000, show_default=True, help="Rows in a write.")
def loading(source: str, rows: int | None, batch: int) -> None:
    """Add the rows in batches and then wait for all upkeep, beside one `add`."""
    corpus, table = open_corpus(source, rows=rows), []
    truth = ground_truth(corpus.vectors, corpus.queries, K, corpus.metric)
    jlann.Index(corpus.metric, graph=True).add(corpus.vectors[:5000])  # which loads the kernels

    def note(name: str) -> None:
        nonlocal start
        seconds, searcher = time.perf_counter() - start, Searcher(corpus.queries, truth)
        for _ in corpus.queries:
            searcher.ask(index)
        table.append([name, f"{seconds:.1f}", *searcher.summary("")[1::2]])
        start = time.perf_counter() - seconds

    index, start = jlann.Index(corpus.metric), time.perf_counter()
    index.add(corpus.vectors)
    note("one add")
    index, start = jlann.Index(corpus.metric), time.perf_counter()
    for at in range(0, len(corpus.vectors), batch):
        index.add(corpus.vectors[at : at + batch])
    note("in batches")
    index.compact()
    note("and then compact")
    print_table(["loaded by", "seconds in all", "search µs", "recall"], table, title=corpus.name)


if __name__ == "__main__":
    main()
