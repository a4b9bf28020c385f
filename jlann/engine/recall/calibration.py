"""Measures the share of neighbours that searches miss at each effort, by running them.

The queries are the caller's, or else *stand-ins*: stored vectors, each searched for without itself,
and again without its hundred nearest. The second kind stays hard when vectors have near-copies.
*Blends*, which lie midway between two rows, are hard when a cell holds several tight clusters.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann import checks
from jlann.checks import Matrix
from jlann.engine.recall.sampling import Sample
from jlann.engine.search.filtering.filters import as_row_sets
from jlann.engine.search.planning import effort as efforts
from jlann.engine.search.planning import tails
from jlann.engine.search.planning.effort import LEAST_MISS, needed_effort
from jlann.engine.search.planning.planner import scan
from jlann.engine.search.planning.plans import FIRST_CELLS, changed, plan_at
from jlann.engine.search.planning.strategies import WALK, Choice
from jlann.engine.search.running.runner import Answer, Task, run
from jlann.engine.state.snapshot import DEPTHS, EFFORTS, Calibration, Parts, Snapshot, Walks
from jlann.engine.state.stores import SparseStore
from jlann.kernels.search.query import ORIGINALS, Plan

SAMPLE_SIZE = 1000  # of the caller's queries
STAND_INS = 400
_HIDDEN = 100  # neighbours; larger groups of near-copies are left to the rule's own margin
_TRUTH_DEVIATIONS = 3.3  # which lose under one true neighbour in 2,000
_STANDARD_ERRORS = 1.5  # added to the misses of the caller's queries
# Under ip, a few long vectors may answer most queries, which then miss together. So a filter that
# brings others to the top gets a recall that scatters like that of a sample of about this size.
_IP_SAMPLE = 125
_BLENDS = {10: 400, 100: 64}  # that are tried, for each k
_WALK_ERRORS = 2.0  # standard errors; among tight clusters, a few queries miss all their neighbours
_TIE = 1e-6  # distances that differ by a smaller share are the same to float32
_COSTED_MISS = 0.03  # between those that people most ask for
_COSTED, _COSTED_AT_EACH = 128, 32  # queries; and for each of many efforts
_LARGE = 300_000  # rows
_STAGE = "Calibrating"


class Trial(NamedTuple):
    """Queries, the rows hidden from each, and the true distances of the nearest others."""

    queries: Matrix
    hidden: np.ndarray | None
    distances: np.ndarray
    depths: tuple[int, ...]  # the values of k to try
    margin: float = 1.0
    sample: float = math.inf  # allow for the scatter of a sample of this size
    is_usual: bool = True  # like most queries, so that the index should be quick for these
    by_blocks: bool = True  # or else by whole cells, as a filtered search goes
    walk_margin: float = 1.0
    walks: bool = False  # or else scans
    costed: np.ndarray | None = None  # the misses that `scan_cost` found, which need no second run


def count_missed(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """For each query, how many true distances have none as small among those found."""
    is_real = truth < np.inf
    last = np.where(is_real, truth, -np.inf).max(axis=1, initial=-np.inf, keepdims=True)
    is_right = found <= np.where(last > 0, 1 + _TIE, 1 - _TIE) * last.astype(np.float64)
    return np.maximum(is_real.sum(axis=1) - is_right.sum(axis=1), 0)


def _truth(snapshot: Snapshot, queries: Matrix, k: int, threads: int) -> Answer:
    model = snapshot.parts.model
    probes = min(2 * FIRST_CELLS, model.centroids.count)
    bound = tails.bound_of(model, _TRUTH_DEVIATIONS)
    plan = Plan(ranks_by=ORIGINALS, scans_all=True, probes=probes, **bound)
    return run(snapshot, scan(plan), Task(k, is_raw=True, stage=_STAGE), queries, threads)


def trial_of_queries(snapshot: Snapshot, queries: Matrix, threads: int) -> Trial:
    return Trial(queries, None, _truth(snapshot, queries, DEPTHS[-1], threads)[1], DEPTHS)


def _without(hidden: np.ndarray, nearest: np.ndarray, distances: np.ndarray, k: int) -> np.ndarray:
    """For each query, the k least distances of rows that are not hidden from it."""
    is_hidden = (nearest[:, :, None] == hidden[:, None]).any(axis=2)
    return np.take_along_axis(distances, is_hidden.argsort(axis=1, kind="stable")[:, :k], axis=1)


def trials_of_stand_ins(
    snapshot: Snapshot, sample: Sample, residuals: np.ndarray, threads: int
) -> list[Trial]:
    rows = sample.stand_ins(STAND_INS, residuals)
    # Of any rows: the stand-ins favour the few cells that hold several clusters.
    blends = [_trial_of_blends(snapshot, sample.rows[: _BLENDS[k]], k, threads) for k in _BLENDS]
    queries, selves, depths = snapshot.parts.store.take(rows), rows[:, None], DEPTHS[:2]
    nearest, distances = _truth(snapshot, queries, _HIDDEN + depths[-1], threads)
    is_ip = snapshot.parts.settings.metric == "ip"
    margin, size = (efforts.IP_MARGIN, _IP_SAMPLE) if is_ip else (efforts.MARGIN, math.inf)
    hidden = np.maximum(nearest[:, :_HIDDEN], 0)
    others = _without(selves, nearest, distances, depths[-1])
    return [
        Trial(queries, selves, others, depths, margin, walk_margin=efforts.WALK_MARGIN),
        Trial(queries, hidden, distances[:, _HIDDEN:], depths, efforts.HIDDEN_MARGIN, size),
        # A few blends make most of the misses, so their share scatters from sample to sample.
        *(each._replace(sample=min(size, _BLENDS[10])) for each in blends),
    ]


def _blends(parts: Parts, pairs: np.ndarray) -> Matrix:
    store, is_cosine = parts.store, parts.settings.metric == "cosine"
    if isinstance(store, SparseStore):
        from scipy.sparse import vstack

        blends = [store.blend(pair, np.full(2, 0.5), is_cosine) for pair in pairs]
        return checks.as_queries(vstack(blends), True)
    ends = np.asarray(store.take(pairs.ravel()), np.float64).reshape(len(pairs), 2, -1)
    if is_cosine:
        ends /= np.maximum(np.linalg.norm(ends, axis=2, keepdims=True), 1e-300)
    return ends.mean(axis=1).astype(np.float32)


def _trial_of_blends(snapshot: Snapshot, rows: np.ndarray, k: int, threads: int) -> Trial:
    """The queries that `recommend` would make for pairs of some rows."""
    pairs, margin = np.c_[rows, np.roll(rows, 1)], efforts.BLEND_MARGINS[k]
    queries = _blends(snapshot.parts, pairs)
    distances = _without(pairs, *_truth(snapshot, queries, 2 + k, threads), k)
    trial = Trial(queries, pairs, distances, (k,), margin, walk_margin=efforts.WALK_MARGIN)
    return trial._replace(is_usual=False)


def _run(
    snapshot: Snapshot, trial: Trial, some: np.ndarray, k: int, effort: float, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """For some of a trial's queries, the neighbours missed and the work done."""
    plan = plan_at(snapshot.parts.model, effort, k, trial.by_blocks)
    # The hole among a stand-in's neighbours is to be walked round, as an empty region would be.
    walk = efforts.walk_numbers(effort, k) | {"shuns_excluded": True}
    choice = Choice(WALK, changed(plan, **walk)) if trial.walks else scan(plan)
    work = np.zeros(len(some), np.int64)
    hidden = None if trial.hidden is None else list(trial.hidden[some])
    task = Task(k, exclude=as_row_sets(hidden), is_raw=True, work=work, stage=_STAGE)
    found = run(snapshot, choice, task, trial.queries[some], threads)[1]
    return count_missed(trial.distances[some, :k], found), work


def _misses(snapshot: Snapshot, trial: Trial, k: int, threads: int) -> np.ndarray:
    """A row of `Calibration.misses`. Stand-ins start at the least effort that they could raise."""
    if trial.costed is not None and k == DEPTHS[1] and trial.by_blocks and not trial.walks:
        return trial.costed
    count, are_real = len(trial.distances), trial.hidden is None
    misses, missed, some = np.zeros(len(EFFORTS)), np.zeros(count), np.arange(count)
    first = 0 if are_real or trial.walks else int(np.searchsorted(EFFORTS, 0))
    for step in range(first, len(EFFORTS)):
        missed[some] = _run(snapshot, trial, some, k, EFFORTS[step], threads)[0] / k
        error = math.sqrt(count * missed.var() + 1 / k) / count
        doubt = _STANDARD_ERRORS * error if are_real else 1e-4
        misses[step] = min(missed.mean() + (_WALK_ERRORS * error if trial.walks else doubt), 1)
        if np.count_nonzero(missed) <= 3 or missed.mean() < LEAST_MISS * (1 if are_real else 2):
            break
        # Between clusters, more effort can lose neighbours: good hits in one end the search before
        # it meets the other. Stand-ins were measured to lose next to none, so they can drop out.
        if trial.is_usual and not are_real:
            some = np.flatnonzero(missed)
    return misses


def _most_missed(snapshot: Snapshot, trials: list[Trial], threads: int) -> np.ndarray:
    rows = np.zeros((len(DEPTHS), len(EFFORTS)))
    for trial in trials:
        for k in trial.depths:
            misses, row = _misses(snapshot, trial, k, threads), rows[DEPTHS.index(k)]
            margin = trial.walk_margin if trial.walks else trial.margin
            allowed_for = margin * misses + _STANDARD_ERRORS * np.sqrt(misses / trial.sample)
            np.maximum(row, allowed_for, out=row)
    if trials[0].hidden is not None:  # one neighbour each is a small sample; few had a hundred
        rows = np.maximum(rows, rows[1])
    return np.minimum(rows, 1)


def measure(snapshot: Snapshot, trials: list[Trial], threads: int) -> Calibration:
    """Of the scan alone."""
    if len(snapshot.parts.lists.summaries.codes):
        trials = trials + [each._replace(by_blocks=False) for each in trials if 10 in each.depths]
    return Calibration(_most_missed(snapshot, trials, threads), trials[0].hidden is None)


def work_done(snapshot: Snapshot, trial: Trial, k: int, effort: float, threads: int) -> float:
    # A few walks are very long, so their mean needs a larger sample. A large index can afford it.
    count = _COSTED if snapshot.count > _LARGE else _COSTED_AT_EACH
    some = np.arange(min(len(trial.distances), count))
    return float(_run(snapshot, trial, some, k, effort, threads)[1].mean())


def _work_table(snapshot: Snapshot, trial: Trial, threads: int) -> np.ndarray:
    """Its log is nearly a line in the effort, so a curve through three efforts tells the rest."""
    tried = 0.0, 3.5, 7.0
    works = [[work_done(snapshot, trial, k, effort, threads) for effort in tried] for k in DEPTHS]
    curves = [np.polyval(np.polyfit(tried, np.log1p(row), 2), EFFORTS) for row in works]
    return np.exp(np.maximum.accumulate(curves, axis=1))


def measure_walks(snapshot: Snapshot, trials: list[Trial], threads: int) -> Walks:
    walks = [
        trial._replace(walks=True, depths=DEPTHS[:2] if trial.depths == (10,) else trial.depths)
        for trial in trials
    ]
    works = (_work_table(snapshot, trial, threads) for trial in (walks[0], trials[0]))
    return Walks(_most_missed(snapshot, walks, threads), *works)


def scan_cost(snapshot: Snapshot, trials: list[Trial], threads: int) -> tuple[float, list[Trial]]:
    """The work of a usual search, in entries scanned; and the trials, now for these lists only."""
    k, costs = DEPTHS[1], []
    trials = [
        each._replace(costed=_misses(snapshot, each, k, threads)) if each.is_usual else each
        for each in trials
    ]
    for trial in (each for each in trials if each.is_usual):
        effort = needed_effort(_misses(snapshot, trial, k, threads), _COSTED_MISS)
        some = np.arange(min(len(trial.distances), _COSTED))
        costs.append(_run(snapshot, trial, some, k, min(effort, EFFORTS[-1]), threads)[1].mean())
    return float(np.exp(np.log(costs).mean())), trials
