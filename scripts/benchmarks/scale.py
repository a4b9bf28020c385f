"""Builds and searches a tenth of a corpus and then all of it, and races FAISS on the whole."""

import time

import click
import numpy as np
from common import K, cached_builder, rows_option

import jlann
from jlann.cli.bench import print_result
from jlann.cli.common import print_table
from jlann.evaluation.bench.contenders import Tuned
from jlann.evaluation.bench.contest import run_bench
from jlann.evaluation.bench.systems import SYSTEMS, named
from jlann.evaluation.bench.tuning import RECALLS
from jlann.evaluation.corpora import Corpus
from jlann.evaluation.sources import open_corpus
from jlann.evaluation.timing import time_call


class Built(Tuned):
    """An index that has been built already."""

    def _build_on(self, _: np.ndarray) -> None:
        pass


def searches(index: jlann.Index, corpus: Corpus) -> list[str]:
    """At each recall: the mean and the median time in the best of three rounds, and the recall."""
    truth, cells = cached_builder(corpus).truth(K), []
    for recall in RECALLS:
        rounds = [
            [
                time_call(lambda q, r=recall: index.search(q, K, recall=r).ids, q)
                for q in truth.queries
            ]
            for _ in range(3)
        ]
        found, seconds = zip(*min(rounds, key=lambda calls: sum(each for _, each in calls)))
        times = (f"{1e6 * average(seconds):.0f}" for average in (np.mean, np.median))
        cells += [*times, f"{truth.recall(np.array(found)):.3f}"]
    return cells


@click.command(help=__doc__)
@click.option("--corpus", "source", default="patches", show_default=True)
@rows_option
@click.option("--variants", multiple=True, help="Of FAISS's IVF, as for jlann bench.")
@click.option("--seconds", default=0.5, show_default=True, help="For one measurement of the race.")
def main(source: str, rows: int | None, variants: list[str], seconds: float) -> None:
    whole, table = open_corpus(source, rows=rows), []
    jlann.Index(whole.metric, graph=True).add(whole.vectors[:5000])  # which loads the kernels
    for corpus in whole._replace(vectors=whole.vectors[: len(whole.vectors) // 10]), whole:
        index, start = jlann.Index(corpus.metric), time.process_time()
        build = time_call(index.add, corpus.vectors)[1]
        on_all_cores = time.process_time() - start
        table.append([f"{len(index):,}", f"{build:.0f}", *searches(index, corpus)])
    headers = [f"{what} at {each}" for each in RECALLS for what in ("mean µs", "median", "recall")]
    print_table(["rows", "build s", *headers], table, title=whole.name)
    if rivals := named(SYSTEMS["ivf"].variants(whole, 1), variants):
        ours = Built("defaults", whole, 1)
        ours.index = index
        result = run_bench(cached_builder(whole), {"jlann": [ours], "ivf": rivals}, [K], seconds)
        for row in result["best"]:
            if row["system"] == "jlann":  # like FAISS's, its time is the processor's
                row["build"]["seconds"] = on_all_cores
        click.echo()
        print_result(result)


if __name__ == "__main__":
    main()
