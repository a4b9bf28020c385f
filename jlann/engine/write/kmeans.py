"""Splits the code space into cells, by k-means.

Points find their centroids through the same quick routing as queries, so a round costs a few
microseconds a point and needs no BLAS.
"""

from functools import partial

import numpy as np

from jlann import progress
from jlann.engine.state import lists
from jlann.engine.state.regions import in_regions
from jlann.engine.write.encoding import MANY_CELLS, encode, new_entries
from jlann.kernels.codes.centroids import Centroids
from jlann.kernels.encode.entries import FACTORS, RESIDUAL, Entries, add_to_sums
from jlann.kernels.machine.selection import aligned
from jlann.kernels.vectors.project import HADAMARD, Map
from jlann.kernels.vectors.rows import L2, Rows, dense_rows
from jlann.kernels.vectors.space import Space
from jlann.threads import run_shares

# For each round, the share of the centroids in use and the points for each. Early rounds only rough
# the cells out. A round costs in proportion to the square of its centroids, so many start as fewer.
_ROUNDS = ((1, 8), (1, 12), (1, 16), (1, 24), (1, 40))
_ROUNDS_FOR_MANY = ((0.5, 8), (0.5, 16), (1, 12), (1, 18), (1, 34))
_MANY = 2048
STRAY = 5  # times the usual length; a longer row stays out of a mean, which would give it away
_CHUNK_VALUES = 2**23


def as_centroids(means: np.ndarray, exact: bool, threads: int) -> Centroids:
    """Round centroids to bytes and encode them, unless routing must be `exact`."""
    count, width = means.shape
    if exact or count == 1:
        return Centroids(count=count, floats=np.ascontiguousarray(means))
    levels = aligned(means.size).view(np.int8).reshape(means.shape)
    steps, rounded = np.empty(count, np.float32), np.empty(means.shape, np.float32)

    def round_some(start: int, stop: int) -> None:
        some, out, step = means[start:stop], rounded[start:stop], steps[start:stop, None]
        step[:] = np.maximum(np.abs(some, out=out).max(axis=1, keepdims=True), 1e-30) / 127
        levels[start:stop] = np.rint(np.divide(some, step, out=out), out=out)
        out *= step

    run_shares(round_some, count, means.nbytes, threads)
    unchanged = Map(method=HADAMARD, dim=width, size=width)
    zeros = np.zeros(width, np.float32)
    space = Space(metric=L2, scale=1, mean=zeros, linear=unchanged, width=width)
    entries = new_entries(count, width, bits=1, copies=1)
    encode(space, Centroids(count=1, floats=zeros), dense_rows(rounded), count, entries, threads)
    blocks = lists.filled(entries, count, 1, width, False, 1).blocks
    return Centroids(count=count, levels=levels, steps=steps, blocks=blocks)


def _assigned(
    space: Space,
    centroids: Centroids,
    rows: Rows,
    picks: np.ndarray,
    room: np.ndarray,
    threads: int,
) -> Entries:
    """The picked rows' points, written to `room`, and if there are centroids their cells."""
    points = room[: len(picks)]
    entries = new_entries(len(picks), space.width, 0, min(centroids.count, 1), points, picks)
    return encode(space, centroids, rows, len(picks), entries, threads, by_regions=True)


def _points(space: Space, rows: Rows, picks: np.ndarray, threads: int) -> np.ndarray:
    points = np.empty((len(picks), space.width + 1), np.float32)
    _assigned(space, Centroids(), rows, picks, points, threads)
    return points[:, :-1]


def _rebalance(
    cells: np.ndarray, residuals: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cells that do little, and for each a point in an overloaded cell to move towards.

    A cell's load counts its points, and counts most those far from its centroid.
    """
    weights = np.minimum(residuals, np.quantile(residuals, 0.99)).astype(np.float64)
    loads = np.bincount(cells, weights + weights.mean() / 4, count)
    idle = np.flatnonzero(loads <= 0.35 * loads.mean())
    order = random.permutation(np.flatnonzero(loads[cells] > loads.mean()))
    order = order[np.sort(cells[order].astype(np.int64) << 32 | np.arange(len(order))) & 2**32 - 1]
    # A cell claims its j-th new centroid with priority load / j.
    ranks = 1 + np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    priorities = loads[cells[order]] / ranks
    claims = np.flatnonzero(priorities > loads.mean())
    points = order[claims[np.argsort(-priorities[claims], kind="stable")[: len(idle)]]]
    return idle[: len(points)], points


def fit_means(
    space: Space,
    rows: Rows,
    training: np.ndarray,
    count: int,
    exact: bool,
    random: np.random.Generator,
    threads: int,
) -> np.ndarray:
    """Fit `count` means to the shuffled `training` rows, with a fresh sample each round."""
    width = space.width
    if count == 1:
        points = _points(space, rows, training[:64], threads)
        lengths = np.linalg.norm(points, axis=1)  # an outlier must not drag the centroid off
        return points[lengths <= STRAY * np.median(lengths)].mean(axis=0, keepdims=True)
    means = _points(space, rows, random.choice(training, count, replace=False), threads).copy()
    rounds = _ROUNDS if count <= _MANY else _ROUNDS_FOR_MANY
    # One for all chunks: fresh memory is slow to touch, and threads wait for each other's pages.
    room = np.empty((min(len(training), max(1, _CHUNK_VALUES // width)), width + 1), np.float32)
    for turn, (share, per_centroid) in enumerate(rounds):
        progress.report("Fitting cells", turn, len(rounds))
        moving = means[: int(share * count)]
        if len(moving) > MANY_CELLS:
            moving[:] = moving[in_regions(moving)]
        centroids = as_centroids(moving, exact, threads)
        training = np.roll(training, per_centroid * len(moving))
        sample = np.sort(training[: per_centroid * len(moving)])
        sums = np.zeros((len(moving), width + 1), np.float32)
        primaries, residuals = [], []
        for picks in np.array_split(sample, -(-len(sample) // len(room))):
            entries = _assigned(space, centroids, rows, picks, room, threads)
            add = partial(add_to_sums, entries.points, entries.cells, width + 1, sums)
            run_shares(add, len(moving), entries.points.nbytes, threads)
            primaries.append(entries.cells)
            residuals.append(entries.factors[RESIDUAL::FACTORS])
        cells = np.concatenate(primaries)
        sizes = np.bincount(cells, minlength=len(moving))
        # The old centroid counts as one more point, which steadies a cell that drew few.
        weights = np.maximum(sizes == 0, turn > 0).astype(np.float32)[:, None]
        moving *= weights
        moving += sums[:, :-1]
        moving /= sizes[:, None].astype(np.float32) + weights
        if turn + 1 < len(rounds):
            in_use = int(rounds[turn + 1][0] * count)
            idle, towards = _rebalance(cells, np.concatenate(residuals), in_use, random)
            targets = _points(space, rows, sample[towards], threads)
            means[idle] = 0.95 * means[cells[towards]] + 0.05 * targets
    progress.report("Fitting cells", 1, 1)
    return means
