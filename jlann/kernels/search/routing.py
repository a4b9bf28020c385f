"""Chooses the cells for a query, a round at a time, and queues them for the scan."""

import numpy as np

from jlann.kernels.codes.centroids import coarse_distance, estimate_coarse
from jlann.kernels.encode.lists import SIZE_MASK
from jlann.kernels.machine.jit import inline, inner
from jlann.kernels.machine.lanes import LANES, broadcast, load, prefetch, store
from jlann.kernels.machine.selection import count_within, floats, pick_smallest
from jlann.kernels.machine.structs import F32, I32, Struct
from jlann.kernels.search.best import Best
from jlann.kernels.search.scanning import Scanner, enqueue, plan_prefix
from jlann.kernels.search.stopping import LEAST_BIAS, LOOSENESS, cut_off
from jlann.kernels.vectors.rows import padded

_FIRST_MEASURED = 8  # centroids, beyond those that must be scanned
_FIRST_ROUND = 64  # cells at most; about as many fill the room for candidates
_GROWTH = 6  # of the cells scanned, in one round at most, so that the limit keeps up
CELL_COST = 25  # visiting a cell takes about as long as scanning this many entries


class Routing(Struct):
    """The cells whose centroids were measured, in that order."""

    best: Best
    scanner: Scanner
    measured: int
    cells: I32
    scores: F32
    waiting: F32  # the scores again, but infinite once scanned
    nearest: int  # the place of the best
    best_score: float
    scanned: int
    cut: float  # the worst score that the last round let in
    work: int  # in entries
    is_last_round: bool
    needs_full_scan: bool


def new_routing(scanner: Scanner, cells: int) -> Routing:
    room = padded(cells) + LANES
    arrays = {"cells": np.zeros(room, np.int32), "scores": floats(room), "waiting": floats(room)}
    return Routing(best=scanner.candidates.best, scanner=scanner, **arrays)


@inner
def start_routing(routing: Routing) -> None:
    """Estimate every cell's score. That of a measured cell will be made infinite."""
    index, router, plan = (
        routing.best.query.index,
        routing.best.query.router,
        routing.best.query.job.plan,
    )
    routing.measured = routing.nearest = routing.scanned = routing.work = 0
    routing.best_score, routing.is_last_round, routing.needs_full_scan = (
        np.inf,
        False,
        plan.scans_all,
    )
    router.is_precise = plan.rounding == 1.0
    estimate_coarse(index.centroids, router, plan.routing_deviations)
    for at in range(0, len(router.estimates), LANES):
        store(router.estimates, at, load(router.estimates, at) + load(index.biases, at))


@inline
def _cut_off(routing: Routing, fewest: int, most: int) -> float:
    scores, cell = routing.scores[: routing.measured + LANES], routing.cells[routing.nearest]
    return cut_off(routing.best, scores, routing.scores[routing.nearest], cell, fewest, most)


@inline
def _measure_cells(routing: Routing, fewest: int, most: int) -> float:
    """Measure every centroid that may earn a scan, and return the worst score that does."""
    index, router, scores = routing.best.query.index, routing.best.query.router, routing.scores
    centroids, picked = index.centroids, router.picks.places
    wanted, cut = fewest + _FIRST_MEASURED, np.inf
    if routing.measured:
        wanted, cut = most, _cut_off(routing, fewest, most)
    while True:
        count = pick_smallest(router.estimates, centroids.count, wanted, cut, router.picks)
        if count == 0:
            break
        for at in range(count):
            prefetch(centroids.levels, picked[at] * len(router.point))
            prefetch(index.lists.spans, picked[at])
        nearest, lowest = routing.nearest, routing.best_score
        for at in range(count):
            cell, place = np.int64(picked[at]), routing.measured + at
            coarse = coarse_distance(centroids, cell, router, picked[min(at + 4, count - 1)])
            router.estimates[cell], router.coarse[cell], routing.cells[place] = np.inf, coarse, cell
            scores[place] = routing.waiting[place] = coarse + index.biases[cell]
            is_best = scores[place] < lowest and index.biases[cell] > LEAST_BIAS
            nearest, lowest = (place, scores[place]) if is_best else (nearest, lowest)
        routing.measured += count
        routing.nearest, routing.best_score = nearest, lowest
        store(scores, routing.measured, broadcast(np.inf))
        earlier, cut = cut, _cut_off(routing, fewest, most)
        if count < wanted and cut <= earlier:
            break
        wanted *= 4
    return cut


@inline
def _queue_cells(routing: Routing, cut: float) -> None:
    """Queue the measured cells that score up to `cut`, and have not been scanned."""
    router, spans = routing.best.query.router, routing.best.query.index.lists.spans
    waiting, count = routing.waiting, routing.measured
    store(waiting, count, broadcast(np.inf))
    for at in range(pick_smallest(waiting, count, count, cut, router.picks)):
        place = np.int64(router.picks.places[at])
        waiting[place], cell = np.inf, routing.cells[place]
        span = spans[cell]
        routing.work += CELL_COST + (span & SIZE_MASK)
        enqueue(routing.scanner, span >> 32, span & SIZE_MASK, router.coarse[cell])


@inner
def next_round(routing: Routing) -> bool:
    """Queue the next cells to scan, or say that there are none. Then a full scan may be needed."""
    best, scanned = routing.best, routing.scanned
    plan, cells, is_full = (
        best.query.job.plan,
        best.query.index.centroids.count,
        best.found == best.k,
    )
    if scanned >= cells or (is_full and routing.is_last_round):
        return False
    if plan.scans_all and (scanned or plan.probes >= cells):
        return False
    fewest, most = plan.probes, max(plan.probes, _FIRST_ROUND)
    if scanned:
        fewest, most = 1 if is_full else min(2 * scanned, cells), _GROWTH * (scanned + 2)
    cut = _measure_cells(routing, fewest, most)
    within = count_within(routing.scores, routing.measured, cut)
    if within <= scanned or (scanned and within > plan.most_probes):
        routing.needs_full_scan = within > scanned or not is_full or plan.scans_all
        return False
    # A lower limit asks for no more cells, unless this one was guessed or they were cut short.
    routing.scanned, routing.is_last_round = (
        within,
        plan.reach == 0.0 or (is_full and within <= most),
    )
    usual_score = 0.5 * (routing.cut + cut) if scanned and cut < np.inf else -np.inf
    plan_prefix(routing.scanner, usual_score + (1.0 - LOOSENESS) * best.query.index.residual)
    routing.cut = cut
    _queue_cells(routing, cut)
    return True
