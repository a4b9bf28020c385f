"""Puts the cells in an order that makes regions of them; see kernels/codes/regions.py."""

import numpy as np

from jlann.engine.state.lists import as_blocks, block_shape
from jlann.kernels.codes.centroids import Centroids
from jlann.kernels.codes.rabitq import OFFSET, SCALE, Blocks
from jlann.kernels.codes.regions import REGION
from jlann.kernels.machine.lanes import LANES
from jlann.kernels.vectors.rows import padded

_POWER_STEPS, _MEANS_STEPS = 5, 2


def _halves(points: np.ndarray, first: int) -> np.ndarray:
    """An order whose `first` points lie apart from the rest. BLAS would differ by its threads."""
    points = points - points.mean(axis=0)
    along = np.einsum("ij,j->i", points, points[np.einsum("ij,ij->i", points, points).argmax()])
    for step in range(_POWER_STEPS + _MEANS_STEPS):
        if step >= _POWER_STEPS:
            along = (along.argsort(kind="stable").argsort() >= first).astype(np.float32)
        axis = np.einsum("i,ij->j", along / (np.abs(along).max() + np.float32(1e-30)), points)
        along = np.einsum("ij,j->i", points, axis)
    return along.argsort(kind="stable")


def in_regions(means: np.ndarray) -> np.ndarray:
    """Split the means in two across their longest axis, and then each part likewise."""
    regions = -(-len(means) // REGION)
    if regions <= 1:
        return np.arange(len(means))
    first = regions // 2 * REGION
    parts = np.split(_halves(means.clip(-1e6, 1e6), first), [first])
    return np.concatenate([part[in_regions(means[part])] for part in parts])


def _coded(means: np.ndarray, biases: np.ndarray) -> Blocks:
    """As `rabitq.encode` would about the origin. That kernel would keep a first search waiting."""
    count, width = means.shape
    squares, (lines, stride) = np.square(means).sum(axis=1), block_shape(width, 1, False)
    entries = np.zeros((padded(count), stride), np.float32)
    codes = np.packbits(means.reshape(count, 8, -1) >= 0, axis=1, bitorder="little")[:, 0]
    entries.view(np.uint8)[:count, : 4 * lines] = codes
    entries[:count, lines + OFFSET] = squares + biases
    entries[:count, lines + SCALE] = -2 * squares / (np.abs(means).sum(axis=1) + 1e-30)
    blocks = entries.reshape(-1, LANES, stride)
    by_byte = blocks[:, :, :lines].view(np.uint8).transpose(0, 2, 1).reshape(len(blocks), -1)
    by_word = blocks[:, :, lines:].transpose(0, 2, 1).reshape(len(blocks), -1)
    memory = np.hstack([by_byte, by_word.view(np.uint8)])
    return as_blocks(memory, 1, lines, stride)


def regions_of(centroids: Centroids, biases: np.ndarray) -> Centroids:
    """The code of each region's mean, with the lowest bias of its cells.

    Centroids that are held as floats are all measured, so their regions need none.
    """
    count = (centroids.count - 1) // REGION
    if len(centroids.floats) or not count:
        return Centroids(count=count, blocks=Blocks())
    levels, steps, biases = (
        each.reshape(centroids.count, -1)[: count * REGION].reshape(count, REGION, -1)
        for each in (centroids.levels, centroids.steps, biases[: centroids.count])
    )
    means = np.einsum("rcd,rc->rd", levels, steps[:, :, 0] / REGION)
    return Centroids(count=count, blocks=_coded(means, biases.min(axis=(1, 2))))
