"""Single queries on one thread, each with a filter that the index has not met before."""

import gc
import math
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from common import K, corpus_options, keep_to_one_core
from shop import BOOSTED, LIKED, PRICES, SEEN, Answers, Filter, Shop

import jlann
from jlann.cli.common import print_table, with_options
from jlann.evaluation.bench.contenders import RECALL_SETTINGS, Knob
from jlann.evaluation.sources import open_corpus

Call = Callable[[int], np.ndarray]  # from a query's number to its hits
FEWEST = 100  # queries that give a recall, however slow they are
WRITES_A_SECOND = 200
OUT_OF_IT = 3  # a peer this many times as slow as another is tuned no further
_MIXED = "20 topics and a bound", "any of 3 tags"
turns = count(1)


class Timer(NamedTuple):
    clock: Callable[[], float]
    seconds: float

    def run(self, call: Call, total: int, fewest: int = FEWEST) -> tuple[np.ndarray, list[Any]]:
        """The seconds and the hits of each query, for as many as the time allows."""
        clock, found = self.clock, []
        call(total - 1)  # whatever happens only once, such as compiling, is not timed
        gc.disable()
        stamps = [clock()]
        for at in range(max(total - 1, 1)):
            found.append(call(at))
            stamps.append(clock())
            if stamps[-1] - stamps[0] > self.seconds and len(found) >= fewest:
                break
        gc.enable()
        return np.diff(stamps), found


def searching(shop: Shop, index: jlann.Index, kind: str, k: int = K, **options: Any) -> Call:
    search, queries = index.search, list(shop.corpus.queries)
    if kind == "none":
        return lambda at: search(queries[at], k, **options).ids
    turn = 0 if kind.startswith("repeated") else next(turns)
    wheres = [each.where(turn) for each in shop.filters[kind]]
    return lambda at: search(queries[at], k, where=wheres[at], **options).ids


def stocked(shop: Shop, saved: str | None) -> jlann.Index:
    vectors = shop.corpus.vectors
    if saved is None:
        index = jlann.Index(shop.corpus.metric)
        index.add(vectors, metadata=shop.metadata())
        return index
    index = jlann.load(saved.format(corpus=shop.corpus.name))
    if len(index) != len(vectors) or not np.allclose(index[len(index) - 1], vectors[-1], atol=1e-4):
        raise click.UsageError(f"{saved} does not hold these {len(vectors):,} rows; give --rows")
    index.update(np.arange(len(index)), shop.metadata())
    return index


def share_of(shop: Shop, filters: list[Filter]) -> float:
    some = slice(0, 100_000)
    return max(float(np.mean([shop.allows(each, some).mean() for each in filters[:50]])), 1e-9)


class Tuning(NamedTuple):
    """Two settings on either side of a recall, and their shares of the mix that gets it."""

    knob: Knob
    steps: tuple[int, ...]
    shares: tuple[float, ...]
    seconds: float
    is_reached: bool = True  # or else `seconds` is only a lower bound


def tune(
    knob: Knob, score: Any, recall: float, timer: Timer, total: int, limit: float, start: int = 0
) -> Tuning:
    """Bracket `recall`, from the step `start`. Give up at a setting slower than `limit`."""
    points: dict[int, tuple[float, float]] = {}

    def reaches(step: int) -> bool:
        call = knob.tune(knob.values[step])
        if limit < math.inf and (glance := timer.run(call, min(total, 6), 2)[0].min()) > 2 * limit:
            points[step] = glance, math.nan
            return False
        times, found = timer.run(call, total)
        points[step] = times.mean(), score(found)
        return points[step][1] >= recall

    low, high, step, last = -1, len(knob.values), start, len(knob.values) - 1
    stride = 1 if start else 3
    while high - low > 1:
        if reaches(step):
            high = step
        elif points[step][0] > limit and math.isnan(points[step][1]) and step - low > 1:
            step = low + 1  # too slow to judge, but a setting that was passed over may do
            stride = 1
            continue
        elif points[step][0] > limit or step == last:
            return Tuning(knob, (step,), (1,), points[step][0], False)
        else:
            low = step
        if high > last:
            step = min(low + stride, last)
        else:
            step = max(high - stride, 0) if low < 0 else (low + high) // 2
    if low < 0:
        return Tuning(knob, (high,), (1,), points[high][0])
    (slow, above), (quick, below) = points[high], points[low]
    share = (recall - below) / (above - below)
    return Tuning(knob, (low, high), (1 - share, share), quick + share * (slow - quick))


def retimed(tuning: Tuning, timer: Timer, total: int) -> float:
    calls = (tuning.knob.tune(tuning.knob.values[step]) for step in tuning.steps)
    return float(np.dot(tuning.shares, [timer.run(call, total)[0].mean() for call in calls]))


def our_knob(shop: Shop, index: jlann.Index, kind: str) -> Knob:
    return Knob("recall={}", RECALL_SETTINGS, lambda at: searching(shop, index, kind, recall=at))


@contextmanager
def writing(shop: Shop, index: jlann.Index) -> Iterator[None]:
    """A thread gives one item at a time another's fields, and gives the last one back its own."""
    random, done, moved = np.random.default_rng(2), threading.Event(), [0]
    rows = random.choice(len(index), 1000, replace=False)
    fields = shop.metadata(rows)
    items = [dict(zip(fields, values)) for values in zip(*fields.values())]

    def write() -> None:
        while not done.wait(1 / WRITES_A_SECOND):
            last, moved[0] = moved[0], (moved[0] + 1) % len(rows)
            index.update(rows[[last, moved[0]]], [items[last], items[moved[0] - 7]])

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            yield
        finally:
            done.set()
            writer.result()
    index.update(rows[moved], [items[moved[0]]])


@dataclass
class Row:
    make: Callable[[], Call]
    answers: Answers | None
    beside: str = "no filter"
    aim: float | None = None
    is_written: bool = False
    runs: list[np.ndarray] = field(default_factory=list)
    recall: float = math.nan

    @property
    def best(self) -> np.ndarray:
        fewest = min(map(len, self.runs))
        return min(self.runs, key=lambda times: times[:fewest].mean())


def halving_weight(index: jlann.Index, queries: np.ndarray, name: str) -> float:
    """The weight at which a boost changes half of the top ten."""
    plain, (low, high) = index.search(queries[:100]).ids, (1e-9, 1e6)
    for _ in range(14):
        middle = (low * high) ** 0.5
        found = index.search(queries[:100], boost={name: middle}, recall=0.9).ids
        kept = np.mean([np.isin(*pair).mean() for pair in zip(found, plain)])
        low, high = (middle, high) if kept > 0.5 else (low, middle)
    return high


def cost_rows(shop: Shop, index: jlann.Index, timer: Timer) -> dict[str, Callable[[], Row]]:
    queries, plain = shop.corpus.queries, partial(searching, shop, index, "none")
    items = np.random.default_rng(3).choice(len(index), (len(queries), LIKED))

    def filtered(kind: str, is_written: bool = False) -> Row:
        share = share_of(shop, shop.filters[kind])
        aim = 2 if share > 0.8 or kind.startswith("repeated") else 3 if share > 0.4 else 5
        make = partial(searching, shop, index, kind)
        return Row(
            make, shop.answers(kind), aim=None if kind == "none" else aim, is_written=is_written
        )

    def unseen() -> Row:
        answers = shop.answers(unseen=True)
        seen = [each.without for each in answers.filters]
        call = lambda at: index.search(queries[at], exclude=seen[at]).ids  # noqa: E731
        return Row(lambda: call, answers, f"k = {SEEN + K}", 1.3)

    def boosted(name: str, is_written: bool = False) -> Row:
        boost = {name: halving_weight(index, queries, name)}
        call = lambda at: index.search(queries[at], boost=boost).ids  # noqa: E731
        recall = index.evaluate(queries[:300], boost=boost).recall
        return Row(lambda: call, None, aim=3, is_written=is_written, recall=recall)

    def deep(k: int, *versus: Any) -> Row:
        return Row(partial(plain, k), shop.answers(k=k), *versus)

    def asking(recall: float, *versus: Any) -> Row:
        return Row(partial(plain, recall=recall), shop.answers(), *versus)

    def lowest(recall: float) -> float:
        knob, score = our_knob(shop, index, "none"), partial(shop.recall, shop.answers())
        return knob.values[tune(knob, score, recall, timer, len(queries), math.inf).steps[-1]]

    def unscored(call: Call, *versus: Any) -> Row:
        return Row(lambda: call, None, *versus)

    def stored(k: int, columns: int) -> Row:
        vectors = shop.corpus.vectors[items[:, :columns]]
        if shop.corpus.metric == "cosine":
            vectors /= np.linalg.norm(vectors, axis=2, keepdims=True).clip(1e-30)
        means = vectors.mean(axis=1)
        return unscored(lambda at: index.search(means[at], k).ids)

    rows = {"no filter": partial(filtered, "none")}
    rows |= {kind: partial(filtered, kind) for kind in shop.filters if kind not in ("none", "left")}
    for kind in ("none", "range, 90.0%", "range, 50.0%", "range, 1.0%", *_MIXED):
        rows[f"while written: {kind}"] = partial(filtered, kind, True)
    for field_ in BOOSTED:
        rows[f"boost by {field_}"] = partial(boosted, field_)
    rows["while written: boost by likes"] = partial(boosted, "likes", True)
    return rows | {
        f"k = {SEEN}": partial(deep, SEEN),
        f"k = {SEEN + K}": partial(deep, SEEN + K, f"k = {SEEN}", 1.3),
        f"exclude the {SEEN} nearest": unseen,
        "a stored row, as deep": partial(stored, K + 1, 1),
        "similar": partial(
            unscored, lambda at: index.similar(items[at, 0]).ids, "a stored row, as deep", 1.3
        ),
        "their mean, as deep": partial(stored, K + LIKED, LIKED),
        f"recommend, from {LIKED}": partial(
            unscored, lambda at: index.recommend(items[at]).ids, "their mean, as deep", 1.3
        ),
        "the lowest for 0.95": lambda: asking(lowest(0.95)),
        "recall=0.95": partial(asking, 0.95, "the lowest for 0.95", 2),
        "the lowest for 0.99": lambda: asking(lowest(0.99)),
        "recall=0.99": partial(asking, 0.99, "the lowest for 0.99", 2),
        "recall=0.989": partial(asking, 0.989),
        "the step to 0.99": partial(asking, 0.99, "recall=0.989", 1.3),
    }


def with_rows_removed(shop: Shop, index: jlann.Index) -> Row:
    """This changes the index, so the other rows must have a snapshot of it, or be done."""
    index.remove(np.flatnonzero(shop.cents < PRICES // 20))
    return Row(partial(searching, shop, index, "none"), shop.answers("left"), "before that", 1.11)


def measure(
    shop: Shop, index: jlann.Index, rows: dict[str, Row], timer: Timer, rounds: int
) -> None:
    for _ in range(rounds):
        for row in rows.values():
            call = row.make()
            with writing(shop, index) if row.is_written else nullcontext():
                times, found = timer.run(call, len(shop.corpus.queries))
            if row.answers and not row.runs:
                row.recall = shop.recall(row.answers, found, strict=not row.is_written)
            row.runs.append(times)


def shared_options(*more: Any) -> Any:
    return with_options(
        corpus_options("passages", "sift"),
        click.option("--index", "saved", help="A saved index of the rows; {corpus} is the name."),
        click.option("--only", default="", help="A regular expression for the rows to measure."),
        click.option("--seconds", default=0.6, show_default=True, help="For one pass."),
        click.option("--cpu-time", is_flag=True, help="For a machine that has other work."),
        *more,
    )


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@shared_options(click.option("--rounds", default=3, show_default=True))
def costs(
    sources: list[str], rows: int | None, saved: str | None, only: str, seconds: float,
    cpu_time: bool, rounds: int,
) -> None:  # fmt: skip
    """Each kind of call, as a multiple of a default one with no filter, or of a plainer twin."""
    timer = Timer(time.thread_time if cpu_time else time.perf_counter, seconds)
    for source in sources:
        shop = Shop(open_corpus(source, rows=rows))
        index = stocked(shop, saved)
        makers = cost_rows(shop, index, timer)
        chosen = {name: make() for name, make in makers.items() if re.search(only, name)}
        for name in ("no filter", *(row.beside for row in [*chosen.values()])):
            chosen[name] = chosen.get(name) or makers[name]()
        chosen = {name: chosen[name] for name in makers if name in chosen}
        measure(shop, index, chosen, timer, rounds)
        batch = batch_table(shop, index, timer) if re.search(only, "batch") else None
        if re.search(only, "a twentieth removed"):
            before = Row(partial(searching, shop, index.snapshot(), "none"), shop.answers())
            last = {"before that": before, "a twentieth removed": with_rows_removed(shop, index)}
            measure(shop, index, last, timer, rounds)
            chosen |= last
        table = []
        for name, row in chosen.items():
            times, other = row.best, (chosen.get(row.beside) or row).best
            ratio = times.mean() / other[: len(times)].mean()
            micros = (
                f"{1e6 * t:,.0f}" for t in (times.mean(), np.percentile(times, 99), times.max())
            )
            aim = "" if row.aim is None else f"{row.aim}× {'met' if ratio <= row.aim else 'MISSED'}"
            recall = "–" if math.isnan(row.recall) else f"{row.recall:.3f}"
            table.append([name, len(times), recall, *micros, f"{ratio:.2f}×", row.beside, aim])
        headers = "call", "queries", "recall", "mean µs", "p99", "most", "takes", "beside", "aim"
        print_table(headers, table, title=f"{shop.corpus.name}, {len(shop.cents):,} rows")
        if batch:
            print_table(("a call with", "µs", "in a batch, µs", "takes"), batch, title=" ")


def batch_table(shop: Shop, index: jlann.Index, timer: Timer) -> list[list[str]]:
    """At the lowest setting that gets a recall of 0.95, where a call's fixed cost shows most."""
    queries, knob = shop.corpus.queries, our_knob(shop, index, "none")
    found = tune(knob, partial(shop.recall, shop.answers()), 0.95, timer, len(queries), math.inf)
    search = partial(index.search, recall=knob.values[found.steps[-1]], threads=1)
    forms = {"a flat vector": list(queries), "one row": list(queries[:, None]), "": [queries] * 2}
    best = dict.fromkeys(forms, math.inf)
    for name, form in [*forms.items()] * 3:
        best[name] = min(
            best[name], timer.run(lambda at, f=form: search(f[at]), len(form))[0].mean()
        )
    share = best.pop("") / len(queries)
    return [
        [n, f"{1e6 * t:.1f}", f"{1e6 * share:.1f}", f"{t / share:.2f}×"] for n, t in best.items()
    ]


def private_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) / 1000


def serve(path: Path, queries: np.ndarray, kinds: dict[str, list[Filter]]) -> dict[str, float]:
    """The most private memory of a worker, by the end of each kind of request."""
    index = jlann.load(path, mmap=True)
    for query in queries[:FEWEST]:
        index.search(query)
    most = {"no filter": (peak := private_megabytes())}
    for kind, filters in kinds.items():
        for query, filter_ in zip(queries, filters):
            index.search(query, where=filter_.where())
            most[kind] = peak = max(peak, private_megabytes())
    return most


@main.command()
@corpus_options("passages", "sift")
@click.option("--index", "saved", help="A saved index of the rows; {corpus} is the name.")
@click.option("--requests", default=200, show_default=True, help="Of each kind.")
def memory(sources: list[str], rows: int | None, saved: str | None, requests: int) -> None:
    """The private memory of a new process that maps the index and serves every kind. Linux only."""
    for source in sources:
        shop = Shop(open_corpus(source, rows=rows))
        index, queries = stocked(shop, saved), shop.corpus.queries
        kinds = {kind: each[:requests] for kind, each in shop.filters.items() if kind != "none"}
        for filters in kinds.values():  # so that the worker has nothing to compile
            index.search(queries[0], where=filters[0].where())
        del kinds["left"]
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, get_context("spawn")) as worker,
        ):
            index.save(path := Path(folder, "shop.jlann"))
            most = worker.submit(serve, path, queries, kinds).result()
        table = [[kind, f"{mb:.0f}", f"{mb - most['no filter']:.0f}"] for kind, mb in most.items()]
        print_table(("after", "private MB", "grown by"), table, title=shop.corpus.name)


def best_tuning(knobs: list[Knob], *terms: Any, timer: Timer, total: int, limit: float) -> Tuning:
    """Rank a system's knobs on a few queries, and then tune the best on as many as fit."""
    heats, bar = [], limit
    for knob in knobs:
        heats.append(tune(knob, *terms, timer, min(total, FEWEST + 1), bar))
        bar = min(bar, heats[-1].seconds) if heats[-1].is_reached else bar
    best = min(heats, key=lambda each: (not each.is_reached, each.seconds))
    is_behind = best.seconds > limit / 2
    if not best.is_reached or is_behind or best.seconds * FEWEST > timer.seconds:
        return best
    return tune(best.knob, *terms, timer, total, math.inf, best.steps[-1])


def race(shop: Shop, index: Any, peers: list[Any], kind: str, recall: float, timer: Timer) -> dict:
    answers, total = shop.answers(kind), len(shop.corpus.queries)
    score, share = partial(shop.recall, answers), share_of(shop, answers.filters)
    systems = {name: k for p in peers for name, k in p.systems(answers.filters, share).items() if k}
    if share < 0.02:  # the likeliest winner goes first, so that the others are dropped early
        systems = {"Flat": systems["Flat"]} | systems
    tunings, limit = {}, math.inf
    for name, knobs in systems.items():
        tunings[name] = found = best_tuning(
            knobs, score, recall, timer=timer, total=total, limit=limit
        )
        limit = min(limit, OUT_OF_IT * found.seconds) if found.is_reached else limit
    rival = min(tunings, key=lambda name: (not tunings[name].is_reached, tunings[name].seconds))
    ours = tune(our_knob(shop, index, kind), score, recall, timer, total, math.inf)
    finals = np.min(
        [[retimed(t, timer, total) for t in (ours, tunings[rival])] for _ in range(2)], 0
    )
    tunings[rival] = best = tunings[rival]._replace(seconds=finals[1])
    times, hits = timer.run(searching(shop, index, kind), total)
    return {
        "filter": kind,
        "allows": f"{share:.1%}",
        "default µs": f"{1e6 * times.mean():,.0f}",
        "recall": f"{score(hits):.3f}",
        "jlann µs": f"{1e6 * finals[0]:,.0f}" if ours.is_reached else "not reached",
        **{
            name: "–"
            if not found
            else f"{'' if found.is_reached else '>'}{1e6 * found.seconds:,.0f}"
            for name in ("Flat", "IVF", "HNSW", "tested", "zvec")
            for found in [tunings.get(name)]
        },
        "jlann is": f"{finals[1] / finals[0]:.1f}×",
        "by default": f"{finals[1] / times.mean():.1f}×",
        "the best peer": f"{rival} {best.knob.label.format(best.knob.values[best.steps[-1]])}",
    }


@main.command()
@shared_options(
    click.option("--recall", default=0.95, show_default=True),
    click.option(
        "--zvec",
        "graph",
        nargs=2,
        default=(15, 100),
        show_default=True,
        help="m and ef_construction; 0 0 leaves zvec out.",
    ),
    click.option("--build-only", is_flag=True, help="Fill the cache, and measure nothing."),
)
def peers(
    sources: list[str], rows: int | None, saved: str | None, only: str, seconds: float,
    cpu_time: bool, recall: float, graph: tuple[int, int], build_only: bool,
) -> None:  # fmt: skip
    """Beside FAISS and zvec, with every system tuned to the same recall under each filter."""
    from filter_peers import FilteredFaiss, FilteredZvec

    keep_to_one_core()
    timer = Timer(time.process_time if cpu_time else time.perf_counter, seconds)
    for source in sources:
        shop = Shop(open_corpus(source, rows=rows))
        shop.answers()
        size, dim = shop.corpus.vectors.shape
        cells = min(2 ** round(math.log2(4 * size**0.5)), size // 39)
        parts = dim // 2 if dim % 2 == 0 else dim
        rivals: list[Any] = [FilteredFaiss(shop, f"IVF{cells}_HNSW32,PQ{parts}x4fs,RFlat")]
        builds = rivals[0].builds
        if graph[0]:
            rivals.append(database := FilteredZvec(shop, *graph))
            builds[f"zvec {database.name}"] = shop.builder.build(database)
        click.echo(
            "Built: " + "; ".join(f"{name} in {b.seconds:.0f} s" for name, b in builds.items())
        )
        if build_only:
            continue
        index = stocked(shop, saved)
        kinds = [kind for kind in shop.filters if not re.match("repeated|none|left", kind)]
        table = [
            race(shop, index, rivals, kind, recall, timer)
            for kind in kinds
            if re.search(only, kind)
        ]
        title = f"{shop.corpus.name}, {size:,} rows: µs at a recall of {recall}"
        print_table([*table[0]], [[*row.values()] for row in table], title=title)
    click.echo("'tested' is FAISS with no selector, whose hits are tested. '>' was given up there.")


if __name__ == "__main__":
    main()
