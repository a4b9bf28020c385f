"""Small durable writes, beside LanceDB and SQLite with the same rows; and their cost to readers.

    python scripts/bench_writes.py FOLDER --rows 100000

FOLDER must be on the disk that is to be measured. What `--only prepare` makes there is used again.
It needs the `bench` and `peers` extras, and Linux for its counts of bytes.
"""

import itertools
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

import click
import numpy as np
from bench_common import K, race, searching, truth_among

import jlann
from jlann.cli.common import print_table
from jlann.evaluation.corpora import Corpus
from jlann.evaluation.sources import open_corpus

CALLS = ("add", "remove", "update")
OPEN_AND_SEARCH = """
import sys, time, numpy, jlann.index
start = time.perf_counter()
jlann.open(sys.argv[1]).search(numpy.load(sys.argv[2])[0], threads=1)
print(time.perf_counter() - start)
"""


def sources(ids: Any) -> list[str]:
    return [f"document {id // 20}" for id in ids]


class Jlann:
    name = "index.jlann"

    def __init__(self, path: Path, corpus: Corpus) -> None:
        self.index = jlann.open(path, metric=corpus.metric)

    def add(self, ids: range, vectors: np.ndarray) -> None:
        self.index.add(vectors, ids, metadata={"source": sources(ids), "views": [0] * len(ids)})

    def remove(self, id: int) -> None:
        self.index.remove(id)

    def update(self, id: int) -> None:
        self.index.update(id, {"views": 1})

    def tidy(self) -> None:
        """Its writes see to that."""


class LanceDB:
    """With an index on the ids, but none on the vectors, which would only add to its work."""

    name = "lancedb"

    def __init__(self, path: Path, corpus: Corpus) -> None:
        import lancedb

        self.database, self.table = lancedb.connect(path), None
        with suppress(ValueError):
            self.table = self.database.open_table("items")

    def add(self, ids: range, vectors: np.ndarray) -> None:
        import pyarrow as pa

        column = pa.FixedSizeListArray.from_arrays(vectors.reshape(-1), vectors.shape[1])
        rows = pa.table(
            {"id": list(ids), "vector": column, "source": sources(ids), "views": [0] * len(ids)}
        )
        if self.table is not None:
            self.table.add(rows)
            return
        from lancedb.index import BTree

        self.table = self.database.create_table("items", rows)
        self.table.create_index("id", config=BTree())

    def remove(self, id: int) -> None:
        self.table.delete(f"id = {id}")

    def update(self, id: int) -> None:
        self.table.update(f"id = {id}", {"views": 1})

    def tidy(self) -> None:
        self.table.optimize()


class SQLite:
    """Only stores the rows, with a write-ahead log that is synced at each commit."""

    name = "items.sqlite"

    def __init__(self, path: Path, corpus: Corpus) -> None:
        self.database = sqlite3.connect(path)
        self.database.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE IF NOT EXISTS "
            "items (id INTEGER PRIMARY KEY, source TEXT, views INTEGER, vector BLOB)"
        )

    def add(self, ids: range, vectors: np.ndarray) -> None:
        rows = zip(ids, sources(ids), map(np.ndarray.tobytes, vectors))
        with self.database:
            self.database.executemany("INSERT INTO items VALUES (?, ?, 0, ?)", rows)

    def remove(self, id: int) -> None:
        with self.database:
            self.database.execute("DELETE FROM items WHERE id = ?", [id])

    def update(self, id: int) -> None:
        with self.database:
            self.database.execute("UPDATE items SET views = 1 WHERE id = ?", [id])

    def tidy(self) -> None:
        """Its writes see to that."""


def writes(system: Any, corpus: Corpus, rows: int) -> Iterator[tuple[str, Callable[[], None]]]:
    """An add, a removal and an update in turn. Every system gets the same."""
    order = np.random.default_rng(0).permutation(rows).tolist()
    for id, doomed, changed in zip(range(rows, len(corpus.vectors)), order[::2], order[1::2]):
        vector = np.array(corpus.vectors[id : id + 1])
        yield "add", lambda: system.add(range(id, id + 1), vector)  # noqa: B023
        yield "remove", lambda: system.remove(doomed)  # noqa: B023
        yield "update", lambda: system.update(changed)  # noqa: B023


def prepare(folder: Path, corpus: Corpus, rows: int, logged: int) -> None:
    """Each system's rows, a copy of each to write to, and an index with a log behind it."""
    shutil.rmtree(folder / "written", ignore_errors=True)
    (folder / "written").mkdir(parents=True)
    for kind in (Jlann, LanceDB, SQLite):
        if not (path := folder / kind.name).exists():
            kind(path, corpus).add(range(rows), np.asarray(corpus.vectors[:rows]))
        (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / "written" / kind.name)
    if not (path := folder / "logged.jlann").exists():
        system = Jlann(Path(shutil.copy(folder / Jlann.name, path)), corpus)
        for _, write in itertools.islice(writes(system, corpus, rows), logged):
            write()
    np.save(folder / "one.npy", corpus.queries[:1])
    os.sync()


def bytes_written() -> np.ndarray:
    """Those handed to the system by this process, and those that all disks have been sent."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    disks = [disk for disk in Path("/sys/block").glob("*") if (disk / "device").exists()]
    sectors = sum(int((disk / "stat").read_text().split()[6]) for disk in disks)
    return np.array([int(counts["wchar"]), 512 * sectors])


def time_writes(folder: Path, corpus: Corpus, rows: int, count: int, tidy_every: int) -> None:
    """jlann goes on past `count` writes until it has rewritten its file, so that this counts."""
    table = []
    for kind in (LanceDB, SQLite, Jlann):
        path = folder / "written" / kind.name
        system, seconds, inode = kind(path, corpus), defaultdict(list), path.stat().st_ino
        stream = writes(system, corpus, rows)
        for _, write in itertools.islice(stream, len(CALLS)):  # which load code
            write()
        before, early = bytes_written(), None
        for done, (call, write) in enumerate(stream, 1):
            start = time.perf_counter()
            write()
            if done % tidy_every == 0:
                system.tidy()
            seconds[call].append(time.perf_counter() - start)
            if done == count:
                os.sync()
                early = (bytes_written() - before) / done
            if done >= count and (kind is not Jlann or path.stat().st_ino != inode):
                break
        os.sync()
        each = (bytes_written() - before) / done
        for call in CALLS:
            ms = 1000 * np.array(seconds[call])
            times = [
                f"{t:,.2f}" for t in (np.median(ms), np.percentile(ms, 99), ms.max(), ms.mean())
            ]
            table.append([kind.__name__, call, f"{len(ms):,}", *times])
        for which, (handed, sent) in {count: each if early is None else early, done: each}.items():
            click.echo(
                f"{kind.__name__}, {which:,} writes: each hands the system {handed / 1e3:,.1f} kB, "
                f"and the disk is sent {sent / 1e3:,.1f} kB"
            )
    print_table(("system", "call", "count", "median ms", "99% ms", "worst ms", "mean ms"), table)


def run_watched(*arguments: Any) -> tuple[float, float, str]:
    """A Python process's seconds, its most bytes of private memory, and its output."""
    start, most = time.perf_counter(), 0
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        while process.poll() is None:
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                most = max(most, 1024 * int(status.split("RssAnon:")[1].split()[0]))
            time.sleep(0.003)
        output = process.communicate()[0].decode()
    if process.returncode:
        raise click.ClickException(output)
    return time.perf_counter() - start, most, output


def time_opening(folder: Path) -> None:
    runs, paths = defaultdict(list), {"no log": Jlann.name, "a log": "logged.jlann"}
    for _ in range(5):
        for what, name in paths.items():
            run = run_watched("-c", OPEN_AND_SEARCH, folder / name, folder / "one.npy")
            runs[f"open and search, {what}"].append((*run[:2], float(run[2].split()[-1])))
    copy = shutil.copy(folder / "logged.jlann", folder / "written")
    os.sync()
    for _ in range(3):
        run = run_watched("-m", "jlann", "add", copy, folder / "one.npy")
        runs["jlann add of one row, a log"].append((*run[:2], np.nan))
    size, table = (folder / Jlann.name).stat().st_size, []
    for what, each in runs.items():
        whole, memory, inside = map(median, zip(*each))
        share = f"{memory / 1e6:,.0f} MB, {memory / size:.2f} of the file"
        table.append([what, f"{whole:.2f}", f"{inside:.2f}", share])
    print_table(("process", "seconds", "after the imports", "private memory"), table)


def time_searches(folder: Path, corpus: Corpus, seconds: float) -> None:
    indexes = {name: jlann.open(folder / name) for name in (Jlann.name, "logged.jlann")}
    speeds = race(
        {name: searching(each) for name, each in indexes.items()}, corpus.queries, seconds
    )
    table = []
    for name, speed in speeds.items():
        truth = truth_among(corpus, indexes[name].ids(), K)
        table.append([name, *speed.cells(truth), *speed.ratios(speeds[Jlann.name])])
    print_table(("file", "recall", "single q/s", "batch q/s", "single", "batch"), table)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(path_type=Path))
@click.option("--corpus", "name", default="passages", show_default=True)
@click.option("--rows", default=100_000, show_default=True, help="Its later rows are added.")
@click.option("--writes", "count", default=600, show_default=True, help="For each system.")
@click.option("--logged", default=10_000, show_default=True, help="Writes before the readers come.")
@click.option("--tidy-every", default=20, show_default=True, help="Writes, as LanceDB advises.")
@click.option("--seconds", default=2.0, show_default=True, help="For each timing of searches.")
@click.option("--only", type=click.Choice(["prepare", "writes", "opening", "searches"]))
def main(
    folder: Path,
    name: str,
    rows: int,
    count: int,
    logged: int,
    tidy_every: int,
    seconds: float,
    only: str | None,
) -> None:
    corpus = open_corpus(name)
    steps = {
        "prepare": lambda: prepare(folder, corpus, rows, logged),
        "writes": lambda: time_writes(folder, corpus, rows, count, tidy_every),
        "opening": lambda: time_opening(folder),
        "searches": lambda: time_searches(folder, corpus, seconds),
    }
    for step in [only] if only else steps:
        steps[step]()


if __name__ == "__main__":
    main()
