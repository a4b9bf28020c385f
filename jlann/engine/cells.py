"""Splits the code space into cells, by k-means.

Points find their centres through the same quick routing as queries, so a round costs a few
microseconds a point and needs no BLAS.
"""

import numpy as np

from jlann import progress
from jlann.engine import lists
from jlann.engine.encoding import encode, new_entries
from jlann.kernels.build import Entries, add_to_means
from jlann.kernels.codes import aligned
from jlann.kernels.project import HADAMARD, Map
from jlann.kernels.route import Centres
from jlann.kernels.rows import L2, Rows, dense_rows
from jlann.kernels.space import Space

# Points for each centre, round by round. Early rounds only rough the cells out.
ROUNDS = (8, 12, 16, 24, 40)
_CHUNK_VALUES = 2**22


def as_centres(means: np.ndarray, exact: bool) -> Centres:
    """Round centres to bytes and encode them, unless routing must be `exact`."""
    count, width = means.shape
    if exact or count == 1:
        return Centres(count=count, floats=np.ascontiguousarray(means))
    steps = np.maximum(np.maximum(means.max(axis=1), -means.min(axis=1)), 1e-30) / 127
    rounded = np.rint(means / steps[:, None])
    levels = aligned(means.size).view(np.int8)
    levels[:] = rounded.ravel()
    rounded *= steps[:, None]
    unchanged = Map(method=HADAMARD, dim=width, size=width)
    zeros = np.zeros(width, np.float32)
    space = Space(metric=L2, scale=1, mean=zeros, linear=unchanged, width=width)
    entries = new_entries(count, width, bits=1, copies=1)
    encode(space, Centres(count=1, floats=zeros), dense_rows(rounded), count, entries, 1)
    blocks = lists.filled(entries, count, 1, width, lossy=False).blocks
    return Centres(count=count, levels=levels, steps=steps, blocks=blocks)


def _placed(space: Space, centres: Centres, rows: Rows, picks: np.ndarray, threads: int) -> Entries:
    """The picked rows' points and, if there are centres, their cells."""
    points = np.empty((len(picks), space.width + 1), np.float32)
    entries = new_entries(len(picks), space.width, 0, min(centres.count, 1), points, picks)
    return encode(space, centres, rows, len(picks), entries, threads)


def _points(space: Space, rows: Rows, picks: np.ndarray, threads: int) -> np.ndarray:
    entries = _placed(space, Centres(), rows, picks, threads)
    return entries.points.reshape(len(picks), -1)[:, :-1]


def fit_centres(
    space: Space,
    rows: Rows,
    training: np.ndarray,
    count: int,
    exact: bool,
    random: np.random.Generator,
    threads: int,
) -> Centres:
    """Fit `count` centres to the `training` rows, with a fresh sample for each round."""
    width = space.width
    if count == 1:
        points = _points(space, rows, training[:64], threads)
        lengths = np.linalg.norm(points, axis=1)  # an outlier must not drag the centre off
        return as_centres(points[lengths <= 100 * np.median(lengths)].mean(axis=0)[None], exact)
    means = _points(space, rows, random.choice(training, count, replace=False), threads).copy()
    for turn, per_centre in enumerate(ROUNDS):
        progress.report("Fitting cells", sum(ROUNDS[:turn]), sum(ROUNDS))
        centres = as_centres(means, exact)
        sample = np.sort(random.permutation(training)[: per_centre * count])
        sums = np.zeros((count, width + 1), np.float32)
        homes = []
        for picks in np.array_split(sample, -(-len(sample) * width // _CHUNK_VALUES)):
            entries = _placed(space, centres, rows, picks, threads)
            add_to_means(entries.points, entries.cells, width + 1, sums)
            homes.append(entries.cells)
        cells = np.concatenate(homes)
        sizes = np.bincount(cells, minlength=count)
        # The old centre counts as one more point, which steadies a cell that drew few.
        weight = np.where(sizes == 0, 1, KEEP[0] if turn else 0).astype(np.float32)[:, None]
        means = (sums[:, :-1] + weight * means) / (sizes[:, None].astype(np.float32) + weight)
        if turn < len(ROUNDS) - KEEP[2]:
            _split_crowded(means, sizes, cells, sample, space, rows, random, threads)
    progress.report("Fitting cells", 1, 1)
    return as_centres(means, exact)


KEEP = [1, 0.25, 1]


def _split_crowded(
    means: np.ndarray,
    sizes: np.ndarray,
    cells: np.ndarray,
    sample: np.ndarray,
    space: Space,
    rows: Rows,
    random: np.random.Generator,
    threads: int,
) -> None:
    """Move the centres of nearly empty cells into the most crowded ones."""
    starved = np.flatnonzero(sizes <= KEEP[1] * sizes.mean())
    order = random.permutation(len(cells))
    order = order[np.argsort(cells[order], kind="stable")]
    # A cell of s points claims its j-th new centre with priority s / (j + 1).
    rank = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[cells[order]]
    priority = sizes[cells[order]] / (rank + 1)
    best = np.argsort(-priority, kind="stable")[: len(starved)]
    chosen = order[best[priority[best] > sizes.mean()]]
    if len(chosen):
        crowded = cells[chosen]
        nudges = 0.05 * (_points(space, rows, sample[chosen], threads) - means[crowded])
        means[starved[: len(chosen)]] = means[crowded] + nudges
