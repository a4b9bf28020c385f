"""A million vectors, and a file larger than memory."""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
from bench_common import K, cached_builder

from jlann.cli.bench import print_result
from jlann.cli.common import human_bytes, print_table, progress_bars
from jlann.evaluation.bench.contest import run_bench
from jlann.evaluation.bench.systems import SYSTEMS
from jlann.evaluation.corpora import load_corpus
from jlann.evaluation.timing import time_call
from jlann.evaluation.truth import ground_truth

WIDE = 768
million_option = click.option("--rows", default=1_000_000, show_default=True)


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@million_option
@click.option("--systems", default="jlann,ivf", show_default=True, help="As for jlann bench.")
def growth(rows: int, systems: str) -> None:
    """A tenth of the passages and then all, beside FAISS, whose first builds take many minutes."""
    costs = {}
    for size in (rows // 10, rows):
        corpus = load_corpus("passages", size)
        entrants = {name: SYSTEMS[name].variants(corpus, 1) for name in systems.split(",")}
        with progress_bars():
            result = run_bench(cached_builder(corpus), entrants, [K], 1.0)
        print_result(result)
        click.echo()
        for row in result["best"]:
            if row["recall"] == 0.95:
                build = row["build"]
                cost = [
                    build["seconds"],
                    size * build["bytes_per_vector"],
                    1 / row["queries_per_second"],
                ]
                costs.setdefault((SYSTEMS[row["system"]].title, row["mode"]), []).append(cost)
    print_table(
        ["system", "mode", "build time", "bytes beyond originals", "query time at recall 0.95"],
        [
            [*names, *(f"{ratio:.1f}×" for ratio in np.divide(both[1], both[0]))]
            for names, both in costs.items()
            if len(both) == 2
        ],
        title=f"Growth from {rows // 10:,} to {rows:,} vectors",
    )


def write_wide_passages(rows: int, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Write the passages at twice their width, by a map that keeps every distance."""
    corpus = load_corpus("passages", rows)
    noise = np.random.default_rng(0).standard_normal((WIDE, corpus.vectors.shape[1]), np.float32)
    widen = np.linalg.qr(noise)[0].T
    shape = (len(corpus.vectors), WIDE)
    vectors = np.lib.format.open_memmap(folder / "vectors.npy", "w+", np.float32, shape)
    np.matmul(corpus.vectors, widen, out=vectors)
    queries = corpus.queries[:500] @ widen
    np.save(folder / "queries.npy", queries)
    return vectors, queries


@main.command()
@million_option
@click.option("--limit", default=1_500_000_000, show_default=True, help="For prlimit --data.")
def memory(rows: int, limit: int) -> None:
    """Build and search a 3 GB file with the command, in half that memory. Needs 10 GB of disk."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        vectors, queries = write_wide_passages(rows, folder)

        def run(arguments: str) -> bytes:
            command = ["prlimit", f"--data={limit}", sys.executable, "-m", "jlann"]
            return subprocess.check_output([*command, *arguments.split()], cwd=folder)

        seconds = time_call(run, "build vectors.npy -o index.jlann --metric cosine")[1]
        table = [["build", f"{seconds:.1f}", "–"]]
        truth = ground_truth(vectors, queries, K, "cosine")
        for recall in (0.95, 0.99):
            search = f"search index.jlann queries.npy -k {K} --recall {recall} --format csv"
            output, seconds = time_call(run, search)
            ids = [int(row["id"]) for row in csv.DictReader(output.decode().splitlines())]
            reached = truth.recall(np.reshape(ids, (len(queries), K)))
            table.append(
                [f"search, {len(queries)} queries at {recall}", f"{seconds:.1f}", f"{reached:.4f}"]
            )
        title = f"{human_bytes(vectors.nbytes)} of vectors, under prlimit --data={limit}"
        print_table(["command", "seconds", "recall"], table, title=title)


if __name__ == "__main__":
    main()
