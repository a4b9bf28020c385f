"""From what a caller asks for to how hard a scan looks."""

import math
from dataclasses import replace
from typing import Any

from jlann.engine.search import effort as efforts
from jlann.engine.search import tails
from jlann.engine.search.effort import LEAST_MISS
from jlann.engine.search.request import DEFAULT_RECALL, Request
from jlann.engine.state.model import Model
from jlann.engine.state.snapshot import DEPTHS, EFFORTS, Calibration, Parts
from jlann.kernels.search.query import ESTIMATES, ORIGINALS, POINTS, Plan
from jlann.kernels.vectors.rows import IP

FIRST_CELLS = 8  # scanned before a full scan, so that it starts with a tight limit
# Fine codes set the limit by their upper bounds, which lets in as much as about this many more
# standard deviations of a 1-bit code would.
_FINE_HEAD_START = 0.3
_IP_DEVIATIONS = 0.7  # more, since a long vector whose code errs is lost to many queries at once
_FIXED_DEVIATIONS = 3.09  # under `probes`; they lose 1 in 1,000 neighbours that only just belong
# Cells are opened at this much more effort, and blocks scanned at this much less. That finds about
# as many neighbours as whole cells do. Speed is much the same from half of it to twice as much.
_SUMMARY_EFFORT = 0.5
_FEWEST_BLOCKS = 10  # these cost little beside the rest of a query
_RERANK_WORK = 200  # entries that take as long to scan as a neighbour takes to re-rank
# The effort that a walk can spare for ten times the neighbours, from 1 to 10 and from 10 to 100.
_SHALLOW_EASE, _DEEP_EASE = 0.75, 1.8
# Up to the default recall, a walk misses less than a scan does, and is quicker for hard queries.
_WALK_FAVOUR = 1.25
# Above it, the walks of hard queries grow long, and a scan is quicker if its codes stay in a cache.
_CACHED_BYTES, _CACHED_FAVOUR = 2**25, 0.75
_MOST_HOLES = 0.3  # see `Plan`; removals spread evenly are cleared away before they come to this
_FULL_SCAN_GAIN = 1.5  # how much quicker an entry is scanned in a full scan than in a chosen cell


def _cells_at(model: Model, effort: float, k: int, by_blocks: bool = True) -> dict[str, Any]:
    cells, dim = model.centroids.count, min(model.projection.dim, model.projection.n_components)
    if cells == 1:
        return {"scans_all": True, "probes": 1}
    most = int(cells / (_FULL_SCAN_GAIN * model.copies))
    return {
        "probes": 1,
        "reach": efforts.reach(effort, k),
        "cosine": efforts.cosine(effort, k, model.fitted, dim),
        "least_unit": efforts.least_unit(model.norm_spread),
        "length_reach": efforts.deviations(effort) * model.norm_spread,
        "most_probes": most,
        "block_reach": efforts.reach(effort - _SUMMARY_EFFORT, k) * by_blocks,
        "open_reach": efforts.reach(effort + _SUMMARY_EFFORT, k),
        "fewest_blocks": _FEWEST_BLOCKS + k // 4,
        "most_by_blocks": min(2 * most, cells * 4 // 5),  # about half their blocks are scanned
        "routing_deviations": efforts.routing_deviations(effort),
    }


def plan_at(model: Model, effort: float, k: int, by_blocks: bool = True) -> Plan:
    """The plan of a search that stops by the rule, and re-ranks by the originals."""
    cells = _cells_at(model, effort, k, by_blocks)
    head_start = _FINE_HEAD_START if model.has_fine_codes and "scans_all" not in cells else 0
    deviations = efforts.deviations(effort) + _IP_DEVIATIONS * (model.space.metric == IP)
    bound = tails.bound_of(model, max(deviations - head_start, 0.1))
    if model.bits == 1 and not model.lossy:
        bound["prefix_deviations"] = deviations
    return Plan(ranks_by=ORIGINALS, **bound, **cells)


def with_walk(scan: Plan, effort: float, k: int, most_holes: float = _MOST_HOLES) -> Plan:
    """The plan of a walk. `scan` serves the rows added since, and any query whose walk fails."""
    ease = math.log10(k / 10) * (_SHALLOW_EASE if k < 10 else _DEEP_EASE)
    step = max(effort - EFFORTS[0] - ease, 0)
    walk = {  # speed at a given recall is much the same from half of any of these to twice as much
        "beam": int(max(k, 10) + 1.5 * step),
        "overshoot": 0.035 * step,
        "regions": int(12 * 1.45**step),
        "seed_cells": min(int(4 * 1.45**step), 160),
        "seed_blocks": min(int(18 * 1.35**step) + k // 2, 400),
        "seeds": int(2 * max(k, 10) + 8 + 3 * step),
        "most_holes": most_holes,
    }
    return Plan(**{name: getattr(scan, name) for name in Plan.layout()} | walk)


def _effort_for(calibration: Calibration | None, request: Request) -> float | None:
    """None if the stopping rule is not to be used, or cannot vouch for the recall."""
    miss = 1 - request.target
    if calibration is None or not request.aims_at_recall or miss < LEAST_MISS - 1e-9:
        return None
    effort = efforts.effort_for(calibration, request.k, miss)
    return effort if effort <= EFFORTS[-1] else None


def _fits_a_cache(model: Model) -> bool:
    return model.fitted * model.copies * model.space.width // 8 < _CACHED_BYTES


def _favour(parts: Parts, target: float) -> float:
    """How many times a scan's work a walk may do for stored vectors, and still be chosen."""
    if target <= DEFAULT_RECALL:
        return _WALK_FAVOUR
    return _CACHED_FAVOUR if _fits_a_cache(parts.model) else 1


def suits_exclusions(parts: Parts) -> bool:
    """Leaving out near rows lengthens a walk more than a scan. Only a large index makes that up."""
    return parts.settings.graph is True or not _fits_a_cache(parts.model)


def _walk_effort(parts: Parts, request: Request, scan_effort: float) -> float | None:
    """None unless a walk can vouch for the recall, and either pays or was asked for."""
    calibration, k = parts.calibration, request.k
    if not (parts.graph and calibration and calibration.walks) or k > DEPTHS[-1]:
        return None
    walks = calibration.walks
    is_ip = parts.model.space.metric == IP
    effort = efforts.walk_effort_for(calibration, walks, k, 1 - request.target, is_ip)
    scan_work = efforts.work_at(walks.scan_work, k, scan_effort)
    scan_work += parts.model.centroids.count + _RERANK_WORK * k  # which a walk's work includes
    allowed = scan_work * (1 if calibration.is_of_queries else _favour(parts, request.target))
    pays = efforts.work_at(walks.work, k, effort) < allowed
    return effort if effort <= EFFORTS[-1] and (pays or parts.settings.graph is True) else None


def walk_pays(parts: Parts) -> bool:
    """For a default search; or else where it and the scan were measured to miss as much."""
    assert parts.calibration
    without_floors = replace(parts, calibration=parts.calibration._replace(is_of_queries=True))
    return any(make_plan(each, Request()).beam for each in (parts, without_floors))


def make_plan(parts: Parts, request: Request) -> Plan:
    model, calibration = parts.model, parts.calibration
    effort, count = _effort_for(calibration, request), model.centroids.count
    cells: dict[str, Any] = {"scans_all": True, "probes": min(FIRST_CELLS + request.k // 8, count)}
    if effort is not None:
        if request.rerank is True:
            plan, walk_effort = (
                plan_at(model, effort, request.k),
                _walk_effort(parts, request, effort),
            )
            return plan if walk_effort is None else with_walk(plan, walk_effort, request.k)
        cells = _cells_at(model, effort, request.k)
    elif request.probes is not None and request.probes < count:
        cells = {"probes": request.probes, "most_probes": count, "routing_deviations": 3}
    if request.rerank is not True:
        if model.bits == 32:
            return Plan(ranks_by=POINTS, error_share=1, rounding=1, shrink=1, **cells)
        return Plan(ranks_by=ESTIMATES, shrink=1, **cells)
    if request.probes is not None:
        bound = tails.bound_of(model, _FIXED_DEVIATIONS)
    elif request.delta is not None:
        bound = tails.bound_at(model, request.delta)
    else:
        bound = tails.bound_at(model, (1 - request.target) / 2, needs_proof=False)
    return Plan(ranks_by=ORIGINALS, **bound, **cells)
