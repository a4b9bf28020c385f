"""Compares systems at equal recall.

Each system's variants are built, tried on a few queries, and the best of them swept on all. Since a
machine's speed drifts, the quickest settings of all systems are then timed again, in interleaved
rounds, and only those times count.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jlann.evaluation.bench.builds import Build, Builder
from jlann.evaluation.bench.contenders import Contender
from jlann.evaluation.bench.machine import describe_machine
from jlann.evaluation.bench.tuning import MODES, RECALLS, Crossing, Curve, Point, best_crossings
from jlann.evaluation.truth import Truth
from jlann.progress import report

_ROUNDS = 3
# A runner-up stays in for a round if it is this close to its system's best, in a sweep or a round.
_CLOSE = (1.3, 1.08, 1.0)
_FAR_BEHIND = 5  # a system this much slower than the quickest gets one round only


class Event(NamedTuple):
    """One figure of the result."""

    k: int
    recall: float
    mode: str
    system: str


def _contender(crossing: Crossing) -> Contender:
    return crossing.points[0].curve.contender


class _Contest:
    def __init__(self, truth: Truth, ks: Sequence[int], limit: float) -> None:
        self.truth, self.ks, self.limit = truth, ks, limit
        self.finalists: dict[Event, list[Crossing]] = {}
        self.curves: list[tuple[str, int, Curve]] = []

    def _best(self, event: Event) -> float:
        return min((c.seconds(event.mode) for c in self.finalists.get(event, ())), default=np.inf)

    def _rank(self, event: Event, within: float) -> None:
        ranked = sorted(self.finalists[event], key=lambda crossing: crossing.seconds(event.mode))
        slowest = within * self._best(event)
        self.finalists[event] = [c for c in ranked[:2] if c.seconds(event.mode) <= slowest]

    def sweep(self, system: str, variants: list[Contender]) -> None:
        for k in self.ks:
            truth = self.truth.nearest(k)
            curves = [Curve(v, knob, truth, self.limit) for v in variants for knob in v.knobs(k)]
            for (recall, crossings), mode in product(best_crossings(curves).items(), MODES):
                if crossings:
                    self.finalists[Event(k, recall, mode, system)] = crossings
            self.curves += [(system, k, curve) for curve in curves if curve.points]
        kept = {_contender(crossing) for group in self.finalists.values() for crossing in group}
        for variant in set(variants) - kept:
            variant.index = None  # frees its memory

    def final(self) -> None:
        events = sorted(self.finalists)  # so that rivals run one after another
        retimed: set[tuple[Point, str]] = set()
        for turn in range(_ROUNDS):
            done: set[tuple[Point, str]] = set()
            for place, event in enumerate(events):
                report("Timing the finalists", turn * len(events) + place, _ROUNDS * len(events))
                self._rank(event, _CLOSE[turn])
                quickest = min(self._best(rival) for rival in events if rival[:3] == event[:3])
                if turn and self._best(event) > _FAR_BEHIND * quickest:
                    continue
                for point in (p for crossing in self.finalists[event] for p in crossing.points):
                    if (job := (point, event.mode)) not in done:
                        point.curve.retime(*job, afresh=job not in retimed)
                        done.add(job)
                        retimed.add(job)
        report("Timing the finalists", 1, 1)

    def best_rows(self, system: str, builds: dict[Contender, Build]) -> list[dict[str, Any]]:
        rows = []
        for event in map(Event._make, product(self.ks, RECALLS, MODES, [system])):
            if event not in self.finalists:
                continue
            winner, seconds = self.finalists[event][0], self._best(event)
            ours = self._best(event._replace(system="jlann"))
            row = {
                **event._asdict(),
                "variant": _contender(winner).name,
                "knob": winner.points[0].curve.knob.label,
                "setting": winner.points[-1].setting,
                "queries_per_second": 1 / seconds,
                "jlann_ratio": seconds / ours if ours < np.inf else None,
                "build": builds[_contender(winner)]._asdict(),
            }
            if event.mode == "single":
                row |= {"median_seconds": winner.latency(50), "p99_seconds": winner.latency(99)}
            rows.append(row)
        return rows

    def curve_rows(self) -> list[dict[str, Any]]:
        return [
            {
                "system": system,
                "k": k,
                "variant": curve.contender.name,
                "knob": curve.knob.label,
                "points": [
                    {
                        "setting": point.setting,
                        "recall": point.recall,
                        "queries": point.batch_size,
                        **{mode: 1 / point.seconds[mode] for mode in MODES},
                    }
                    for _, point in sorted(curve.points.items())
                ],
            }
            for system, k, curve in self.curves
        ]


def run_bench(
    builder: Builder, systems: dict[str, list[Contender]], ks: Sequence[int], limit: float = 2.0
) -> dict[str, Any]:
    """Measure each system's variants, and return the result as plain data.

    `limit` is the seconds that one measurement may take. A slower one uses fewer queries.
    """
    corpus = builder.corpus
    if max(ks) > corpus.vectors.shape[0]:
        raise ValueError(f"k={max(ks)} is more than the {corpus.vectors.shape[0]} vectors")
    entries = [(system, variant) for system, variants in systems.items() for variant in variants]
    threads = entries[0][1].threads
    contest = _Contest(builder.truth(max(ks)), ks, limit)
    builds: dict[Contender, Build] = {}
    # The contenders have loaded their libraries, so this reaches every BLAS and OpenMP pool.
    with threadpool_limits(threads):
        for system, variants in systems.items():
            for variant in variants:
                report("Building and sweeping", len(builds), len(entries))
                builds[variant] = builder.build(variant)
            contest.sweep(system, variants)
        report("Building and sweeping", 1, 1)
        contest.final()
    return {
        "corpus": {
            "name": corpus.name,
            "rows": corpus.vectors.shape[0],
            "dim": corpus.vectors.shape[1],
            "queries": corpus.queries.shape[0],
            "metric": corpus.metric,
        },
        "machine": describe_machine(),
        "threads": threads,
        "k": list(ks),
        "recalls": list(RECALLS),
        "systems": list(systems),
        "best": [row for system in systems for row in contest.best_rows(system, builds)],
        "builds": [{"system": s, "variant": c.name, **builds[c]._asdict()} for s, c in entries],
        "curves": contest.curve_rows(),
    }
