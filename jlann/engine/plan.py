"""From what a caller asks for to how hard the kernel looks."""

import math
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jlann import checks
from jlann.engine import tails
from jlann.engine.model import Model
from jlann.kernels.query import ESTIMATES, ORIGINALS, POINTS, Plan

DEFAULT_RECALL = 0.95
# Calibration measures the effort for each of these k and mean shares of neighbours missed.
DEPTHS = (1, 3, 10, 30, 100)
MISSES = (0.002, 0.004, 0.007, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.2, 0.5)
FIRST_CELLS = 8  # scanned before a sweep, so that it starts with a tight limit
# Fine codes set the limit by their upper bounds, which lets in as much as about this many more
# standard deviations of a 1-bit code would.
_FINE_HEAD_START = 0.3


@dataclass(frozen=True, eq=False)
class Request:
    k: int
    recall: float | None = None
    delta: float | None = None
    probes: int | None = None
    rerank: bool | int = True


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


class Effort(NamedTuple):
    """What reached a recall on the calibration sample."""

    reach: float  # see Plan
    expected: float  # cells that the reach comes to
    probes: float  # the fixed number of cells that does as well
    deviations: float  # by which estimates are lowered
    clustering: float  # the variance of a query's recall, as a share of the most it could be


@dataclass(frozen=True, eq=False)
class Calibration:
    efforts: np.ndarray  # DEPTHS × MISSES × Effort
    caution: float
    sample_size: int
    answers: np.ndarray  # the rows that were among a sample query's ten nearest, in order

    def share_of_answers(self, rows: np.ndarray) -> float:
        hits = np.searchsorted(self.answers, rows, "right") - np.searchsorted(self.answers, rows)
        return hits.sum() / (10 * self.sample_size)

    def effort(self, k: int, recall: float) -> Effort | None:
        """The effort for a recall, or None if the sample is too small to vouch for it."""
        miss = 1 - recall
        at_depth = _interpolate(self.efforts, DEPTHS, k)
        # Aim higher by the sample's standard error, and so that three of them cost under 0.01.
        clustering = Effort(*_interpolate(at_depth, MISSES, miss)).clustering
        error = math.sqrt(miss * recall * max(clustering, 1 / k + 0.05) / self.sample_size)
        miss = min(miss - 1.5 * error, miss + 0.01 - 3 * error)
        if not miss >= max(MISSES[0], 2 / (self.sample_size * min(k, 10))):
            return None
        effort = Effort(*_interpolate(at_depth, MISSES, miss).tolist())
        return effort if all(0 <= value < 1e30 for value in effort) else None


def _interpolate(table: np.ndarray, grid: tuple[float, ...], value: float) -> np.ndarray:
    place = np.interp(math.log(value), np.log(grid), range(len(grid)))
    below, share = int(place), place % 1
    return table[below] * (1 - share) + table[below + 1] * share if share else table[below]


def _choose_cells(
    model: Model, calibration: Calibration | None, request: Request, filtered: bool
) -> tuple[dict[str, Any], Effort | None]:
    """The plan's fields about cells, and the calibrated effort if its margin applies too."""
    cells, k = model.centres.count, request.k
    sweep: dict[str, Any] = {"sweep": True, "probes": min(FIRST_CELLS + k // 8, cells)}
    if request.probes is not None:
        return {"probes": request.probes, "caution": 3} if request.probes < cells else sweep, None
    if request.delta is not None or calibration is None:
        return sweep, None
    effort = calibration.effort(k, request.recall or DEFAULT_RECALL)
    if effort is None:
        return sweep, None
    # Past the depths that were measured, assume the worst: that cells are needed in proportion.
    is_deep = k > DEPTHS[-1]
    probes = math.ceil(effort.probes * max(1, k / DEPTHS[-1]))
    fields = {
        "probes": probes,
        "caution": calibration.caution,
        "filtered_probes": filtered * probes,
        "copies": model.copies,
    }
    if effort.expected < probes and not is_deep:
        fields |= {"probes": 1, "reach": effort.reach, "expected": math.ceil(effort.expected)}
    if 1.5 * model.copies * fields.get("expected", probes) > cells:
        fields = sweep
    return fields, None if filtered or is_deep else effort


def make_plan(
    model: Model, calibration: Calibration | None, request: Request, filtered: bool, exact: bool
) -> Plan:
    if exact:
        return Plan(ranks_by=ORIGINALS, exact=True)
    fields, effort = _choose_cells(model, calibration, request, filtered)
    if request.rerank is not True:
        if model.bits == 32:
            return Plan(ranks_by=POINTS, spread=1, rounding=1, shrink=1, **fields)
        return Plan(ranks_by=ESTIMATES, shrink=1, **fields)
    miss = 1 - (request.recall or DEFAULT_RECALL)
    if effort is not None:
        head_start = _FINE_HEAD_START if model.refines and "sweep" not in fields else 0
        bound = tails.bound_of(model, max(effort.deviations - head_start, 0.1))
    elif request.delta is not None:
        bound = tails.bound_at(model, request.delta)
    elif request.probes is not None or "sweep" not in fields:
        bound = tails.bound_of(model, -NormalDist().inv_cdf(1e-3 if request.probes else miss / 4))
    else:
        bound = tails.bound_at(model, miss / 2)
    return Plan(ranks_by=ORIGINALS, **bound, **fields)
