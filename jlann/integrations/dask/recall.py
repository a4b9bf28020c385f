"""Makes the recall target hold for the whole.

A shard's calibration speaks only for queries like its own vectors, and it is asked everyone's. So
a sample of queries is put to all shards at several targets, and their merged answers are scored.
A search then asks each shard for the target that gave the whole the recall wanted.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jlann
from jlann.checks import Matrix, is_sparse
from jlann.integrations.dask.cluster import task
from jlann.integrations.dask.shards import open_shard

SAMPLE_SIZE = 1000
DEPTHS = (1, 10, 100)
TARGETS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99)
_DEFAULT_RECALL = 0.95  # that of Index.search
_TRUTH_DELTA = 1e-4
_FAN_IN = 8

Trials = list[np.ndarray]  # distances: the true ones, then those for each depth and target


class Sample(NamedTuple):
    queries: Matrix
    own_distances: np.ndarray | None  # of stored vectors from themselves; None for real queries

    @property
    def spare(self) -> int:
        """The place that a stored vector takes in its own answer."""
        return int(self.own_distances is not None)


def stored_sample(index: "jlann.Index", ids: np.ndarray) -> Sample:
    queries = index[ids]
    found = index.search(queries, 1, delta=0, only=ids[:, None], threads=1)
    return Sample(queries, found.distances)


def joined(*samples: Any) -> Sample:
    queries, own_distances = zip(*filter(None, samples))
    if not any(map(is_sparse, queries)):
        return Sample(np.concatenate(queries), np.concatenate(own_distances))
    from scipy.sparse import csr_array, vstack

    return Sample(vstack(list(map(csr_array, queries)), "csr"), np.concatenate(own_distances))


def _try_shard(name: str, sample: Sample, *, folder: Path, threads: int | None) -> Trials:
    index = open_shard(folder / name)

    def distances(k: int, **target: Any) -> np.ndarray:
        found = index.search(sample.queries, k + sample.spare, threads=threads, **target).distances
        lacking = k + sample.spare - found.shape[1]
        return np.pad(found, ((0, 0), (0, lacking)), constant_values=np.inf)

    tried = [distances(k, recall=target) for k in DEPTHS for target in TARGETS]
    return [distances(DEPTHS[-1], delta=_TRUTH_DELTA), *tried]


def _nearest(*trials: Trials) -> Trials:
    return [np.sort(np.hstack(each))[:, : each[0].shape[1]].copy() for each in zip(*trials)]


def _missed(truth: np.ndarray, found: np.ndarray, sample: Sample) -> float:
    """The share of true neighbours missed, raised by its standard error. Ties count as found."""
    truth = truth[:, : found.shape[1]]
    limits = truth[:, -1:] + 1e-6 * np.abs(truth[:, -1:])

    def count(distances: np.ndarray) -> np.ndarray:
        counted = np.isfinite(distances) & (distances <= limits)
        if sample.own_distances is not None:  # finding itself or a copy proves nothing
            counted &= ~np.isclose(distances, sample.own_distances, rtol=1e-6, atol=0)
        return counted.sum(axis=1)

    wanted = count(truth)
    missed = np.maximum(wanted - count(found), 0)
    error = math.sqrt(len(missed) * missed.var() + 1)
    return min(1.0, float(missed.sum() + error) / max(int(wanted.sum()), 1))


def _score(trials: Trials, sample: Sample) -> list[list[float]]:
    truth, *tried = trials
    misses = [_missed(truth, found, sample) for found in tried]
    return np.reshape(misses, (len(DEPTHS), len(TARGETS))).tolist()


def measure_misses(folder: Path, names: list[Any], sample: Any, threads: int | None) -> Any:
    """A task that gives the whole's share of misses by depth and target. Inputs may be tasks."""
    trials = [task(_try_shard, name, sample, folder=folder, threads=threads) for name in names]
    while len(trials) > 1:
        trials = [
            task(_nearest, *trials[at : at + _FAN_IN]) for at in range(0, len(trials), _FAN_IN)
        ]
    return task(_score, trials[0], sample)


def shard_target(misses: list[list[float]], k: int, recall: float | None) -> dict[str, Any]:
    """The options that give the whole a recall. No shard is ever asked for less than that."""
    recall = float(recall or _DEFAULT_RECALL)
    allowed = 1 - recall
    place = np.interp(k, DEPTHS, range(len(DEPTHS)))
    measured = np.maximum(misses[math.floor(place)], misses[math.ceil(place)])
    rising = np.maximum.accumulate(measured[::-1])
    if allowed < rising[0]:  # no target was seen to do, but delta holds for any query
        return {"recall": None, "delta": allowed / 2}
    asked = np.interp(math.log(allowed), np.log(rising), np.log1p(-np.array(TARGETS[::-1])))
    return {"recall": max(recall, 1 - math.exp(asked))}
