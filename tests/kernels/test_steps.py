"""The steps of a search, each alone against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard

from jlann.engine.state import lists
from jlann.engine.write.encoding import encode, new_entries
from jlann.kernels.codes.centroids import Centroids
from jlann.kernels.codes.queue import STRETCH, Queue, new_queue, open_queue, products, sum_stretch
from jlann.kernels.codes.rabitq import Blocks, Tables, fill_tables, new_tables
from jlann.kernels.machine.jit import Kernel
from jlann.kernels.machine.lanes import store
from jlann.kernels.machine.selection import Picks, new_picks, nth_lowest, pick_smallest
from jlann.kernels.machine.structs import F32
from jlann.kernels.vectors.project import HADAMARD, Map
from jlann.kernels.vectors.rotation import ROUNDS, rotate
from jlann.kernels.vectors.rows import L2, dense_rows, padded
from jlann.kernels.vectors.space import Space
from jlann.projection import Projection


@Kernel
def rotated(values: F32, signs: F32) -> None:
    rotate(values, signs)


@Kernel
def picked(values: F32, count: int, wanted: int, ceiling: float, picks: Picks) -> int:
    return pick_smallest(values, count, wanted, ceiling, picks)


@Kernel
def nth(values: F32, count: int, n: int) -> float:
    return nth_lowest(values, count, n)


@Kernel
def scanned(blocks: Blocks, query: F32, tables: Tables, queue: Queue, dots: F32) -> float:
    fill_tables(query, tables)
    queue.count = len(dots) // 16
    open_queue(queue, blocks, blocks.lines, True)
    for first in range(0, queue.count, STRETCH):
        for at in range(sum_stretch(queue, blocks, blocks.lines, tables, first)):
            store(dots, 16 * (first + at), products(queue, at, tables))
    return tables.rounding


@pytest.mark.parametrize("width", [1, 2, 8, 16, 32, 64, 512])
def test_rotation_is_signs_and_hadamard_matrices(width):
    random = np.random.default_rng(width)
    signs = random.choice(np.array([-1, 1], np.float32), (ROUNDS, width))
    values = random.standard_normal(width, np.float32)
    expected = values.astype(np.float64)
    for turn in signs:
        expected = hadamard(width) @ (turn * expected) / width**0.5
    rotated(values, signs)
    np.testing.assert_allclose(values, expected, atol=1e-5)


@given(st.integers(1, 200))
def test_rotation_of_any_width_is_orthogonal(width):
    signs = np.random.default_rng(width).choice(np.array([-1, 1], np.float32), (ROUNDS, width))
    matrix = np.eye(width, dtype=np.float32)
    for row in matrix:
        rotated(row, signs)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(width), atol=1e-5)


@given(st.integers(0, 700), st.integers(1, 80), st.sampled_from([-9, 0, 1, np.inf]), st.booleans())
def test_picks_are_the_smallest_and_enough(count, wanted, ceiling, has_ties):
    random = np.random.default_rng(count)
    values = np.full(padded(count) + 16, np.inf, np.float32)
    values[:count] = random.standard_normal(count).round(0 if has_ties else 6)
    values[random.random(len(values)) < 0.2] = np.inf
    picks = new_picks(count)
    places = picks.places[: picked(values, count, wanted, ceiling, picks)]
    assert len(places) >= min(wanted, (np.isfinite(values) & (values <= ceiling)).sum())
    assert (np.isfinite(values[places]) & (values[places] <= ceiling)).all()
    np.testing.assert_array_equal(np.sort(values[places]), np.sort(values)[: len(places)])


@given(st.integers(1, 300), st.integers(1, 80), st.booleans())
def test_the_nth_lowest_takes_in_n_finite_values_and_their_ties(count, n, has_ties):
    random = np.random.default_rng(count)
    values = random.standard_normal(count + 16).round(0 if has_ties else 6).astype(np.float32)
    values[random.random(len(values)) < 0.2] = np.inf
    finite = np.sort(values[:count][np.isfinite(values[:count])])
    within = values[:count][values[:count] <= nth(values, count, n)]
    np.testing.assert_array_equal(np.sort(within), finite[finite <= finite[:n].max(initial=-9)])


# The errors of rounding a normal variable; at 8 bits, the query's own 7 bits count for most.
@pytest.mark.parametrize(("bits", "relative_error"), [(1, 0.76), (2, 0.37), (4, 0.11), (8, 0.025)])
def test_codes_estimate_distances_within_their_stated_error(images, bits, relative_error):
    width, count = 256, 592
    points = Projection(784, width, kind="orthogonal").transform(images[: count + 20] / 255)
    centroid, zeros = points.mean(axis=0), np.zeros(width, np.float32)
    points, queries = points[:count], points[count:]
    unchanged = Map(method=HADAMARD, dim=width, size=width)
    space = Space(metric=L2, scale=1, mean=zeros, linear=unchanged, width=width)
    entries = new_entries(count, width, bits, 1)
    encode(space, Centroids(count=1, floats=centroid), dense_rows(points), count, entries, 1)
    blocks, tables = (
        lists.filled(entries, count, 1, width, False, 1).blocks,
        new_tables(width, bits),
    )
    dots, queue = np.zeros(count, np.float32), new_queue(count // 16)
    queue.starts[: count // 16] = np.arange(count // 16) * blocks.stride
    offsets, scales, code_errors = entries.factors.reshape(count, -1).T[:3]
    scores = []
    for query in queries:
        coarse = np.linalg.norm(query - centroid)
        rounding = scanned(blocks, query, tables, queue, dots)
        keys, slack = offsets + scales * dots, 2 * coarse * code_errors - scales * rounding
        errors = keys + coarse**2 - ((points.astype(np.float64) - query) ** 2).sum(axis=1)
        assert (abs(errors) <= slack).all()  # the sure bound
        scores.append(
            errors * width**0.5 / (2 * coarse * np.linalg.norm(points - centroid, axis=1))
        )
    assert np.sqrt(np.mean(np.square(scores))) < 1.15 * relative_error
