"""Measures how hard a search must look to reach each recall.

A sweep finds the true neighbours of a sample of queries. For each neighbour we work out the least
effort that would have found it: how deep its cell lies in the query's order, and by how many
standard deviations its estimate is too high. Quantiles of those give the effort for any recall.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jlann.checks import Matrix
from jlann.engine import lists, tails
from jlann.engine.filters import NO_ROWS
from jlann.engine.plan import DEPTHS, FIRST_CELLS, MISSES, Calibration, Effort
from jlann.engine.searching import run_plan
from jlann.engine.snapshot import Snapshot
from jlann.kernels.probe import STEEPNESS
from jlann.kernels.query import ORIGINALS, Evidence, Job, Plan, new_probe
from jlann.kernels.rows import rows_of
from jlann.kernels.search import search
from jlann.threads import run_slices

SAMPLE_SIZE = 1000
CAUTIONS = (0.5, 1.0, 1.5, 2.0, 3.0)
# Of the misses allowed, the share that may lie in cells that are not scanned. The rest fall to
# re-ranking, which needs fewer where fine codes make it cheap.
_CELL_SHARE, _CELL_SHARE_IF_REFINED = 0.78, 0.9
_RESOLUTION = 1 + 2**-9  # the search finds its cut-off only to within this factor
_SLICE = 32  # queries
_COSTED = 128  # queries whose cost in cells is worked out
_CELL_COST = 25  # visiting a cell takes about as long as scanning this many entries


@dataclass(frozen=True)
class Findings:
    """Arrays are indexed by query, true neighbour and its copy, unless they say otherwise."""

    rows: np.ndarray  # by query and neighbour; -1 where there are too few
    cells: np.ndarray
    reaches: np.ndarray  # with a first index for each caution
    ranks: np.ndarray  # the same
    estimates: np.ndarray
    margins: np.ndarray  # one standard deviation of the code's error
    keys: np.ndarray  # by query and neighbour
    lifts: np.ndarray  # the same
    stretch: float  # the standard deviation of the projection's error, for each unit of distance
    cell_reaches: np.ndarray  # by query, for a few of them, and cell

    def at_home(self, homes: np.ndarray) -> "Findings":
        """The findings had each row been kept in its home cell alone."""
        away = np.where(self.cells == homes[self.rows][..., None], 0, np.inf).astype(np.float32)
        return replace(self, reaches=self.reaches + away, ranks=self.ranks + away)

    def ordered(self, efforts: np.ndarray, k: int) -> np.ndarray:
        """The effort that each of the first k neighbours needs, from least to most."""
        return np.sort(_least(efforts[:, :k])[self.rows[:, :k] >= 0])

    def scan_cost(self, sizes: np.ndarray, caution: int = -1) -> float:
        """The work of scanning at the recalls that people most ask for, in entries."""
        needs = self.ordered(self.reaches[caution], 10)
        scanned = [self.cell_reaches <= _quantile(needs, miss) for miss in (0.04, 0.01)]
        return float(np.prod([each.mean(axis=0) @ (sizes + _CELL_COST) for each in scanned]) ** 0.5)


def _least(efforts: np.ndarray) -> np.ndarray:
    """A neighbour needs only the effort that finds the easier of its copies."""
    return np.minimum(efforts[..., 0], efforts[..., -1])


def _quantile(ordered: np.ndarray, above: float) -> float:
    """The least of the ordered values that at most a share `above` of them exceed."""
    return ordered[len(ordered) - 1 - int(above * len(ordered))] if len(ordered) else np.inf


def _entries_of(snapshot: Snapshot, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places and cells of the rows' entries. A row with one entry has it twice."""
    held, cells, places = lists.locate(snapshot.parts.lists)
    entries = np.zeros((snapshot.rows, 2), np.int64)
    entries[held, 0] = np.arange(len(held))
    entries[held[::-1], 1] = np.arange(len(held))[::-1]
    chosen = entries[rows][..., : snapshot.parts.model.copies]
    return np.where(rows[..., None] >= 0, places[chosen], -1), cells[chosen].astype(np.int64)


def investigate(snapshot: Snapshot, queries: Matrix, are_stored: bool, threads: int) -> Findings:
    parts, count = snapshot.parts, queries.shape[0]
    model, n_cells = parts.model, parts.model.centres.count
    first_cells = min(2 * FIRST_CELLS, n_cells)
    bound = tails.bound_of(model, 3.3)
    plan = Plan(ranks_by=ORIGINALS, sweep=True, probes=first_cells, skip_copies=are_stored, **bound)
    depth = min(DEPTHS[-1], snapshot.count)
    rows, distances = run_plan(
        snapshot, plan, queries, depth, threads, as_rows=True, stage="Calibrating"
    )
    places, cells = _entries_of(snapshot, rows)
    reaches, ranks = np.zeros((2, len(CAUTIONS), *places.shape), np.float32)
    estimates, margins = np.zeros((2, *places.shape), np.float32)
    key_maps = np.zeros((count, 2), np.float32)
    cell_reaches = np.zeros((min(count, _COSTED), n_cells), np.float32)
    cautions = np.array(CAUTIONS, np.float32)[:, None, None, None]
    explaining, sets = Plan(explains=True), {"only": NO_ROWS, "exclude": NO_ROWS}

    def new_worker() -> Callable[[int, int], None]:
        probe = new_probe(parts.stored, rows_of(queries[:1]), 1)

        def worker(start: int, stop: int) -> None:
            gaps, guesses, deviations = np.empty((3, stop - start, n_cells), np.float32)
            some = slice(start, stop)
            out = Evidence(
                each=places[0].size,
                places=places[some],
                cells=cells[some],
                gaps=gaps,
                guesses=guesses,
                deviations=deviations,
                estimates=estimates[some],
                margins=margins[some],
                keys=key_maps[some],
            )
            job = Job(plan=explaining, k=1, queries=rows_of(queries[some]), evidence=out, **sets)
            for at in range(stop - start):
                search.run(parts.stored, snapshot.rows, 0, job, probe, at, at + 1)
            scores, each = gaps + model.biases[:n_cells], np.arange(stop - start)
            ordered, held = np.sort(scores), (each[:, None, None], cells[some])
            units = (gaps[each, scores.argmin(axis=1)] + 1e-30) / STEEPNESS
            # The search passes over a cell whose guess is too high, whatever its score.
            seen = np.maximum(scores[held], guesses[held] - cautions * deviations[held])
            for at in range(stop - start):
                ranks[:, start + at] = ordered[at].searchsorted(seen[:, at], "right")
            with np.errstate(all="ignore"):
                lags = (seen - ordered[:, :1, None]) / units[:, None, None]
                reaches[:, some] = np.log(ranks[:, some]) + lags
                for at in range(len(cell_reaches[some])):
                    rank = ordered[at].searchsorted(ordered[at], "right")
                    lags = (ordered[at] - ordered[at, 0]) / units[at]
                    cell_reaches[start + at, scores[at].argsort()] = np.log(rank) + lags

        return worker

    run_slices(new_worker, count, _SLICE, threads)
    raw = np.where(rows >= 0, distances, 0).astype(np.float64)
    keys = key_maps[:, :1] + key_maps[:, 1:] * (raw**2 if parts.settings.metric == "l2" else raw)
    lifts = lists.lifts_at(parts.lists, places[..., 0]) if model.lossy else np.zeros_like(keys)
    stretch = tails.stretch_deviation(model)
    return Findings(
        rows, cells, reaches, ranks, estimates, margins, keys, lifts, stretch, cell_reaches
    )


def _deviations_needed(findings: Findings, k: int) -> np.ndarray:
    """By how many standard deviations each estimate exceeds its query's k-th key."""
    is_known = findings.rows[:, :k] >= 0
    limits = np.where(is_known, findings.keys[:, :k], -np.inf).max(axis=1)[:, None, None]
    with np.errstate(all="ignore"):
        deviation = findings.margins[:, :k] + findings.stretch * (
            limits + findings.lifts[:, :k, None]
        )
        return ((findings.estimates[:, :k] - limits) / np.maximum(deviation, 1e-30)).astype(
            np.float32
        )


class _Needs(NamedTuple):
    """What the first k neighbours of each query need."""

    is_known: np.ndarray
    ordered_reaches: np.ndarray
    ordered_ranks: np.ndarray
    reaches: np.ndarray  # by copy, query and neighbour, in which order NumPy is much the quickest
    deviations: np.ndarray  # the same


def _needs(findings: Findings, caution: int, k: int) -> _Needs:
    reaches, ranks = findings.reaches[caution], findings.ranks[caution]
    by_copy = (
        np.moveaxis(each, -1, 0).copy()
        for each in (reaches[:, :k], _deviations_needed(findings, k))
    )
    is_known = findings.rows[:, :k] >= 0
    return _Needs(is_known, findings.ordered(reaches, k), findings.ordered(ranks, k), *by_copy)


def conclude(findings: Findings, sizes: np.ndarray, refines: bool, threads: int) -> Calibration:
    cell_share = _CELL_SHARE_IF_REFINED if refines else _CELL_SHARE
    costs = [findings.scan_cost(sizes, caution) for caution in range(len(CAUTIONS))]
    # Caution costs centres to measure, so take the least that adds little scanning.
    caution = next(at for at, cost in enumerate(costs) if cost <= 1.15 * costs[-1])
    all_needs: dict[int, _Needs] = {}
    efforts = np.zeros((len(DEPTHS), len(MISSES), len(Effort._fields)))

    def gather(turn: int, _: int) -> None:
        depth = len(DEPTHS) - 1 - turn  # the longest job first
        all_needs[depth] = _needs(findings, caution, DEPTHS[depth])

    def find_effort(turn: int, _: int) -> None:
        depth, at = divmod(turn, len(MISSES))
        needs, miss = all_needs[depth], MISSES[at]
        reach = _quantile(needs.ordered_reaches, cell_share * miss)
        expected = np.count_nonzero(findings.cell_reaches <= reach) / len(findings.cell_reaches)
        # Re-ranking may miss whatever the cells leave of the allowance.
        margins = np.where(needs.reaches <= reach, needs.deviations, np.inf).min(axis=0)
        margin = max(_quantile(np.sort(margins[needs.is_known]), miss), 0.25)
        missed = ((margins > margin) & needs.is_known).mean(axis=1)
        clustering = min(missed.var() / (miss * (1 - miss)), 1)
        probes = _quantile(needs.ordered_ranks, cell_share * miss)
        efforts[depth, at] = Effort(reach * _RESOLUTION, expected, probes, margin, clustering)

    run_slices(lambda: gather, len(DEPTHS), 1, threads)
    run_slices(lambda: find_effort, len(DEPTHS) * len(MISSES), 1, threads)
    finite = np.nan_to_num(efforts, nan=1e32, posinf=1e32)
    answers = np.sort(findings.rows[:, :10], axis=None).astype(np.int32)
    return Calibration(finite, CAUTIONS[caution], len(findings.rows), answers[answers >= 0])
