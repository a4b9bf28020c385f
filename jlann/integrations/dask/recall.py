"""Fits the recall target of a folder of shards to a caller's queries.

With no such fit, each shard is asked for the recall that is wanted of the whole. But a shard's own
k nearest are mostly no answers, so less will often do. The queries are put to all shards at several
targets, their merged answers are scored, and a search then asks for the target that sufficed.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from jlann.checks import Matrix
from jlann.engine.recall.calibration import count_missed
from jlann.integrations.dask.cluster import task
from jlann.integrations.dask.shards import open_shard

SAMPLE_SIZE = 1000
DEPTHS = (1, 10, 100)
TARGETS = (0.1, 0.5, 0.8, 0.9, 0.95, 0.99)
_TRUTH_DELTA = 1e-4
_FAN_IN = 8

Trials = list[np.ndarray]  # distances: the true ones, then those for each depth and target


def _try_shard(name: str, queries: Matrix, *, folder: Path, threads: int | None) -> Trials:
    index = open_shard(folder / name)

    def distances(k: int, **target: Any) -> np.ndarray:
        found = index.search(queries, k, threads=threads, **target).distances
        lacking = k - found.shape[1]
        return np.pad(found, ((0, 0), (0, lacking)), constant_values=np.inf)

    tried = [distances(k, recall=target) for k in DEPTHS for target in TARGETS]
    return [distances(DEPTHS[-1], delta=_TRUTH_DELTA), *tried]


def _nearest(*trials: Trials) -> Trials:
    return [np.sort(np.hstack(each))[:, : each[0].shape[1]].copy() for each in zip(*trials)]


def _missed(truth: np.ndarray, found: np.ndarray) -> float:
    """The share of true neighbours missed, raised by two standard errors. Ties count as found."""
    truth = truth[:, : found.shape[1]]
    missed, wanted = count_missed(truth, found), np.isfinite(truth)
    error = math.sqrt(len(missed) * missed.var() + 1)
    return min(1.0, float(missed.sum() + 2 * error) / max(int(wanted.sum()), 1))


def _score(trials: Trials) -> list[list[float]]:
    truth, *tried = trials
    misses = [_missed(truth, found) for found in tried]
    return np.reshape(misses, (len(DEPTHS), len(TARGETS))).tolist()


def measure_misses(folder: Path, names: list[Any], queries: Any, threads: int | None) -> Any:
    """A task that gives the whole's share of misses by depth and target. Inputs may be tasks."""
    trials = [task(_try_shard, name, queries, folder=folder, threads=threads) for name in names]
    while len(trials) > 1:
        trials = [
            task(_nearest, *trials[at : at + _FAN_IN]) for at in range(0, len(trials), _FAN_IN)
        ]
    return task(_score, trials[0])


def shard_target(misses: list[list[float]], k: int, recall: float) -> dict[str, Any]:
    """The options that give the whole a recall."""
    allowed = 1 - recall
    place = np.interp(k, DEPTHS, range(len(DEPTHS)))
    measured = np.maximum(misses[math.floor(place)], misses[math.ceil(place)])
    rising = np.maximum.accumulate(measured[::-1])
    if allowed < rising[0]:  # no target was seen to do, but delta holds for any query
        return {"recall": None, "delta": allowed / 2}
    if k > DEPTHS[-1]:
        return {"recall": recall}
    asked = np.interp(math.log(allowed), np.log(rising), np.log1p(-np.array(TARGETS[::-1])))
    return {"recall": 1 - math.exp(asked)}
