"""From what a caller asks for to how hard the kernel looks."""

from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from jlann import checks
from jlann.engine.search import effort as efforts
from jlann.engine.search import tails
from jlann.engine.search.effort import EFFORTS, LEAST_MISS, Calibration
from jlann.engine.state.model import Model
from jlann.kernels.search.query import ESTIMATES, ORIGINALS, POINTS, Plan

DEFAULT_RECALL = 0.95
FIRST_CELLS = 8  # scanned before a sweep, so that it starts with a tight limit
# Fine codes set the limit by their upper bounds, which lets in as much as about this many more
# standard deviations of a 1-bit code would.
_FINE_HEAD_START = 0.3
_SWEEP_GAIN = 1.5  # how much quicker an entry is scanned in a sweep than in a chosen cell


@dataclass(frozen=True, eq=False)
class Request:
    k: int
    recall: float | None = None
    delta: float | None = None
    probes: int | None = None
    rerank: bool | int = True

    @property
    def aims_at_recall(self) -> bool:
        return self.delta is None and self.probes is None


def check_delta(delta: Any) -> float:
    if not 0 <= checks.check_number("delta", delta) < 1:
        raise ValueError(f"delta must be at least 0 and below 1; got {delta}")
    return float(delta)


@lru_cache(maxsize=256, typed=True)
def check_request(
    k: Any, recall: Any, delta: Any, probes: Any, rerank: Any, threads: Any
) -> Request:
    """Check a search's options. Equal options give the same object, which keys the plans."""
    k = checks.check_count("k", k, 1, checks.MAX_COUNT)
    targets = {"recall": recall, "delta": delta, "probes": probes}
    if len(given := [name for name, value in targets.items() if value is not None]) > 1:
        raise ValueError(f"give at most one of recall, delta and probes; got {' and '.join(given)}")
    if threads is not None:
        checks.check_count("threads", threads)
    if isinstance(rerank, bool | np.bool_):
        rerank = bool(rerank)
    else:
        rerank = checks.check_count(f"rerank, for k={k},", rerank, k)
    if delta is not None and rerank is not True:
        raise ValueError(f"delta needs rerank=True; got rerank={rerank}")
    return Request(
        k,
        None if recall is None else checks.check_fraction("recall", recall),
        None if delta is None else check_delta(delta),
        None if probes is None else checks.check_count("probes", probes),
        rerank,
    )


def _cells_at(model: Model, effort: float, k: int) -> dict[str, Any]:
    cells, dim = model.centres.count, min(model.projection.dim, model.projection.n_components)
    if cells == 1:
        return {"sweep": True, "probes": 1}
    return {
        "probes": 1,
        "reach": efforts.reach(effort, k),
        "cosine": efforts.cosine(effort, k, model.fitted, dim),
        "most_probes": int(cells / (_SWEEP_GAIN * model.copies)),
        "caution": efforts.caution(effort),
    }


def plan_at(model: Model, effort: float, k: int) -> Plan:
    """The plan of a search that stops by the rule, and re-ranks by the originals."""
    cells = _cells_at(model, effort, k)
    head_start = _FINE_HEAD_START if model.refines and "sweep" not in cells else 0
    bound = tails.bound_of(model, max(efforts.deviations(effort) - head_start, 0.1))
    return Plan(ranks_by=ORIGINALS, **bound, **cells)


def _effort_for(calibration: Calibration | None, request: Request) -> float | None:
    """None if the stopping rule is not to be used, or cannot vouch for the recall."""
    miss = 1 - (request.recall or DEFAULT_RECALL)
    if calibration is None or not request.aims_at_recall or miss < LEAST_MISS - 1e-9:
        return None
    effort = calibration.effort(request.k, miss)
    return effort if effort <= EFFORTS[-1] else None


def make_plan(model: Model, calibration: Calibration | None, request: Request, exact: bool) -> Plan:
    if exact:
        return Plan(ranks_by=ORIGINALS, exact=True, sweep=True)
    effort, count = _effort_for(calibration, request), model.centres.count
    cells: dict[str, Any] = {"sweep": True, "probes": min(FIRST_CELLS + request.k // 8, count)}
    if effort is not None:
        if request.rerank is True:
            return plan_at(model, effort, request.k)
        cells = _cells_at(model, effort, request.k)
    elif request.probes is not None and request.probes < count:
        cells = {"probes": request.probes, "most_probes": count, "caution": 3}
    if request.rerank is not True:
        if model.bits == 32:
            return Plan(ranks_by=POINTS, spread=1, rounding=1, shrink=1, **cells)
        return Plan(ranks_by=ESTIMATES, shrink=1, **cells)
    if request.probes is not None:
        bound = tails.bound_of(model, -NormalDist().inv_cdf(1e-3))
    else:
        delta = (1 - (request.recall or DEFAULT_RECALL)) / 2
        bound = tails.bound_at(model, delta if request.delta is None else request.delta)
    return Plan(ranks_by=ORIGINALS, **bound, **cells)
