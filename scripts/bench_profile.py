"""Splits a query into its stages, and sets each beside its limits."""

import math
import time

import click
import numpy as np
from bench_common import corpus_options, indexed, keep_to_one_core

from jlann.cli.common import print_table
from jlann.engine.filters import NO_ROWS
from jlann.engine.plan import Request, make_plan
from jlann.engine.snapshot import Parts
from jlann.evaluation.sources import open_corpus
from jlann.evaluation.timing import time_call, time_each
from jlann.kernels.jit import Kernel, inline
from jlann.kernels.lanes import LANES, LONG, count_bits, emitted, load, prefetch, spread, total
from jlann.kernels.probe import queue_cells, scan_queue
from jlann.kernels.query import FINE, Job, Probe, Stored, new_probe
from jlann.kernels.rerank import settle, write_answer
from jlann.kernels.rows import dense_rows, take_row
from jlann.kernels.scan import LINE
from jlann.kernels.search import begin, guess_scores
from jlann.kernels.shortlist import promote
from jlann.kernels.structs import F32, I64, numba_type

STAGES = ("rotation", "routing", "scan", "re-rank")
ROUNDS = 15


@emitted(numba_type(int), lambda c: c.intrinsic("llvm.readcyclecounter", LONG))
def ticks() -> int:
    return time.perf_counter_ns()


@inline
def rows_seen(probe: Probe) -> int:
    """A little too few, since rows can share a bit."""
    count = 0
    for word in probe.seen:
        count += count_bits(word)
    return count


@Kernel
def run_stages(
    stored: Stored, rows: int, job: Job, probe: Probe, turns: int, spent: I64, read: I64
) -> int:
    """Answer each query `turns` times, and count the last. Returns all the ticks that passed."""
    started = ticks()
    for query in range(len(job.ids) // job.k):
        for turn in range(turns):
            probe.stored, probe.job, probe.query, probe.rows = stored, job, query, rows
            first = ticks()
            take_row(job.queries, query, probe.router.vector)
            begin(probe)
            placed = ticks()
            guess_scores(probe)
            queue_cells(probe, job.plan.probes, job.plan.reach)
            routed, blocks, screened = ticks(), probe.queued, 0
            scan_queue(probe, True)
            scanned = ticks()
            if probe.ranks_by == FINE:
                settle(probe, 0.0, True)
                screened = rows_seen(probe)
                promote(probe)
            settle(probe, 0.0, True)
            write_answer(probe)
            if turn + 1 == turns:
                stamps = (first, placed, routed, scanned, ticks())
                counts = (probe.measured, blocks, screened, rows_seen(probe))
                for stage in range(4):
                    spent[stage] += stamps[stage + 1] - stamps[stage]
                    read[stage] += counts[stage]
    return ticks() - started


@Kernel
def read_through(values: F32) -> float:
    sums = spread(0.0)
    for at in range(0, len(values), LANES):
        prefetch(values, at + 160 * LANES)
        sums = sums + load(values, at)
    return total(sums)


def time_stages(parts: Parts, rows: int, job: Job, turns: int) -> tuple[np.ndarray, np.ndarray]:
    """A query's mean seconds in each stage, and its centres, blocks, fine codes and originals."""
    usual = new_probe(parts.stored, job.queries, job.k)
    # A queue that never fills, or routing would set off a scan.
    longer = {"queue": np.zeros(rows, np.int64), "queue_gaps": np.zeros(rows, np.float32)}
    probe = Probe(**{name: getattr(usual, name) for name in Probe.layout()} | longer)
    spent, read = np.zeros((2, 4), np.int64)
    passed, seconds = time_call(run_stages, parts.stored, rows, job, probe, turns, spent, read)
    count = len(job.ids) // job.k
    return spent * seconds / passed / count, read / count


def describe_reads(parts: Parts, read: np.ndarray) -> list[tuple[str, float]]:
    """What each stage reads, in words and in bytes."""
    centres, blocks, screened, measured = read
    model, row_bytes = parts.model, parts.dim * parts.store.values.itemsize
    guessed = math.ceil(model.centres.count / LANES) * model.centres.blocks.stride * LINE
    fine = f"{screened:.0f} fine codes, " * model.refines
    return [
        ("the query", 4 * parts.dim),
        (
            f"{model.centres.count:,} codes, {centres:.0f} centres",
            guessed + centres * model.space.width,
        ),
        (f"{LANES * blocks:,.0f} entries", blocks * parts.lists.blocks.stride * LINE),
        (
            f"{fine}{measured:.0f} originals",
            screened * 4 * model.detail_words + measured * row_bytes,
        ),
    ]


@click.command(help=__doc__)
@corpus_options("fashion", "glosses", "tokens")
@click.option("-k", default=10, show_default=True, help="Neighbours to find.")
def main(sources: list[str], rows: int | None, k: int) -> None:
    keep_to_one_core()
    far_past_the_caches, table = np.ones(2**27, np.float32), []
    for source in sources:
        corpus = open_corpus(source, rows=rows)
        index, queries = indexed(corpus), np.ascontiguousarray(corpus.queries, np.float32)
        parts, expected = index._snapshot.parts, index.search(queries, k)
        plan = make_plan(parts.model, parts.calibration, Request(k), False, False)
        if plan.sweep:
            raise click.ClickException(f"{corpus.name} is too small to be searched by its cells")
        answers = {name: np.empty_like(array) for name, array in expected._asdict().items()}
        sets = {"queries": dense_rows(queries), "only": NO_ROWS, "exclude": NO_ROWS}
        job = Job(plan=plan, k=k, radius=math.inf, **sets, **answers)
        runs = []
        for _ in range(ROUNDS):
            cached, read = time_stages(parts, len(index), job, 2)
            usual = time_stages(parts, len(index), job, 1)[0]
            whole = time_each(lambda query, find=index.search: find(query, k), queries, 9).mean()
            each_byte = time_call(read_through, far_past_the_caches)[1] / far_past_the_caches.nbytes
            runs.append([whole - usual.sum(), each_byte, *usual, *cached])
        np.testing.assert_array_equal(answers["ids"], expected.ids)
        python, each_byte, *times = 1e6 * np.median(runs, axis=0)
        table.append([corpus.name, "Python", f"{python:.1f}", "–", "–", "–", "–"])
        for at, (words, size) in enumerate(describe_reads(parts, read)):
            limits = f"{times[4 + at]:.1f}", f"{size * each_byte:.1f}", f"{size / 1e3:.0f}"
            table.append([corpus.name, STAGES[at], f"{times[at]:.1f}", *limits, words])
    print_table(["corpus", "stage", "µs", "all in cache", "all from memory", "kB", "reads"], table)


if __name__ == "__main__":
    main()
