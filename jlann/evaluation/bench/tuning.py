"""Finds how fast a knob can answer at a given recall, measuring few of its settings."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jlann.evaluation.bench.contenders import Contender, Knob
from jlann.evaluation.timing import SMALLEST_BATCH, split_rows, time_batch, time_call, time_each
from jlann.evaluation.truth import Truth

MODES = ("single", "batch")
RECALLS = (0.95, 0.99)
_HEAT_QUERIES = (128, 256)  # for a k above 30, where recall varies less, and for any other
_CLOSE = 1.25  # a knob this close to the best in the heats is measured in full too
_STRIDE = 4  # settings passed over at each step, until the recall is bracketed
_TOO_SLOW = 100  # a knob is turned no further once so few queries fit in a measurement
_STALLED = 0.9  # nor once a stride leaves this share of the misses
_HOPELESS = 1.4  # nor once it is this much slower than the system's best, which allows for noise
_GLANCE = 1 / 40  # the share of a measurement's time that a sweep gives to single queries


@dataclass(eq=False)
class Point:
    """One setting of one knob. `seconds` holds the mean time of a query in each mode."""

    curve: "Curve"
    step: int
    recall: float
    batch_size: int  # the queries that gave the recall
    seconds: dict[str, float]
    latencies: np.ndarray

    @property
    def setting(self) -> str:
        return self.curve.knob.label.format(self.curve.knob.values[self.step])


class Crossing(NamedTuple):
    """Where a curve meets a recall: a mix of its two nearest settings, or its lowest alone."""

    points: tuple[Point, ...]
    shares: tuple[float, ...]

    def mix(self, values: list[float]) -> float:
        return float(np.dot(self.shares, values))

    def seconds(self, mode: str) -> float:
        return self.mix([point.seconds[mode] for point in self.points])

    def latency(self, percentile: float) -> float:
        return self.mix([float(np.percentile(p.latencies, percentile)) for p in self.points])


def _stalled(before: Point, after: Point) -> bool:
    return before.recall > 0.5 and 1 - after.recall > _STALLED * (1 - before.recall)


class Curve:
    """The settings of one knob that have been measured. No measurement much exceeds `limit` s."""

    def __init__(self, contender: Contender, knob: Knob, truth: Truth, limit: float) -> None:
        self.contender, self.knob, self.truth, self.limit = contender, knob, truth, limit
        self.queries = contender.prepare(truth.queries)
        self.singles = split_rows(self.queries, flat=contender.takes_flat_query)
        self.points: dict[int, Point] = {}

    def measure(self, step: int) -> Point:
        if step in self.points:
            return self.points[step]
        search, total = self.knob.tune(self.knob.values[step]), len(self.singles)
        latencies = time_each(search, self.singles[: total // 4 + 1], self.limit * _GLANCE)
        if not self.points:
            search(self.queries[:SMALLEST_BATCH])  # a batch may have its own code to compile
        found, seconds = time_batch(search, self.queries, self.limit, float(latencies.mean()))
        size = len(found)
        times = {"single": float(latencies.mean()), "batch": seconds / size}
        self.points[step] = Point(self, step, self.truth.recall(found), size, times, latencies)
        return self.points[step]

    def retime(self, point: Point, mode: str, *, afresh: bool) -> None:
        """Time a point again, more than once if it is quick, and keep its best time."""
        search = self.knob.tune(self.knob.values[point.step])
        best, spent = np.inf if afresh else point.seconds[mode], 0.0
        while spent < self.limit / 20:
            if mode == "batch":
                seconds = time_call(search, self.queries[: point.batch_size])[1]
                best = min(best, seconds / point.batch_size)
            else:
                latencies = time_each(search, self.singles, self.limit / 4)
                seconds = latencies.sum()
                if latencies.mean() < best:
                    best, point.latencies = float(latencies.mean()), latencies
            spent += seconds
        point.seconds[mode] = best

    def find(self, recall: float, best: dict[str, float]) -> Crossing | None:
        """Bracket `recall`; give up if it is out of reach, or only far slower than `best`."""

        def hopeless(point: Point) -> bool:
            return all(point.seconds[mode] > _HOPELESS * best[mode] for mode in MODES)

        last = len(self.knob.values) - 1
        below, above = None, self.measure(0)
        while above.recall < recall:
            stalled = self.knob.has_ceiling and below is not None and _stalled(below, above)
            too_slow = above.seconds["batch"] * _TOO_SLOW > self.limit and above.step > 0
            if above.step == last or stalled or too_slow or hopeless(above):
                return None
            below, above = above, self.measure(min(above.step + _STRIDE, last))
        if below is None:
            return Crossing((above,), (1.0,))
        while above.step - below.step > 1:
            middle = self.measure((below.step + above.step) // 2)
            if middle.recall >= recall:
                above = middle
            elif hopeless(middle):
                return None
            else:
                below = middle
        share = (recall - below.recall) / (above.recall - below.recall)
        return Crossing((below, above), (1 - share, share))


def _heats(curves: list[Curve]) -> dict[tuple[float, str], list[tuple[float, Curve]]]:
    """Rank curves at each recall and in each mode by their time on a few of the queries."""
    truth = curves[0].truth
    few = truth.queries[: _HEAT_QUERIES[truth.ids.shape[1] <= 30]]
    times: dict[tuple[float, str], dict[Curve, float]] = {
        (recall, mode): {} for recall in RECALLS for mode in MODES
    }
    reach = {}
    for curve in curves:
        trial = Curve(curve.contender, curve.knob, replace(truth, queries=few), curve.limit)
        for recall in RECALLS:
            best = {mode: min(times[recall, mode].values(), default=np.inf) for mode in MODES}
            if crossing := trial.find(recall, best):
                for mode in MODES:
                    times[recall, mode][curve] = crossing.seconds(mode)
        reach[curve] = max(point.recall for point in trial.points.values())
    # Few queries can misjudge a ceiling, so the knob that got furthest stands by as a last resort.
    reserve = (np.inf, max(curves, key=lambda curve: reach[curve]))
    return {
        event: [*((found[c], c) for c in sorted(found, key=found.__getitem__)), reserve]
        for event, found in times.items()
    }


def best_crossings(curves: list[Curve]) -> dict[float, list[Crossing]]:
    """For each recall, where the quickest few of one system's curves meet it, on all queries."""
    ranking = _heats(curves) if len(curves) > 1 else {}
    crossings = {}
    for recall in RECALLS:
        found: dict[Curve, Crossing] = {}
        for mode in MODES:
            reached: list[float] = []
            for seconds, curve in ranking.get((recall, mode), [(0.0, curves[0])]):
                if reached and (len(reached) == 2 or seconds > _CLOSE * reached[0]):
                    break
                if crossing := curve.find(recall, dict.fromkeys(MODES, np.inf)):
                    found[curve] = crossing
                    reached.append(seconds)
        crossings[recall] = list(found.values())
    return crossings
