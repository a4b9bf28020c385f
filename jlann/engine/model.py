"""What an index learns from its vectors: where they lie, and how they split into cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jlann.engine.cells import fit_centres
from jlann.engine.encoding import new_entries
from jlann.engine.settings import HAAR_KINDS, METRICS, Settings
from jlann.engine.store import SparseStore, Store
from jlann.kernels.build import ENTRY_LIFT, FACTORS, RESIDUAL, Entries, survey
from jlann.kernels.fine import record_words
from jlann.kernels.route import Centres
from jlann.kernels.rows import COSINE, FLOATS, IP, new_vector, padded
from jlann.kernels.space import Space
from jlann.projection import Projection, random_signs
from jlann.threads import run_slices

_HELD_OUT = 8  # one row in this many is kept from k-means, so that it can stand in for a query
_SURVEYED = 16_384  # rows, or more if the cells need them
_LOOSENESS = 0.35  # of a cell's mean squared residual, added to its score


@dataclass(frozen=True, eq=False)
class Model:
    projection: Projection
    space: Space
    centres: Centres
    biases: np.ndarray
    sparse: bool
    bits: int  # 32 means float points, screened by 8-bit codes
    copies: int  # cells that hold each row
    refines: bool  # each row has a fine code too

    @property
    def detail_words(self) -> int:
        """The size of what is kept by row beside the original: a point, a fine code or nothing."""
        if self.bits == 32:
            return self.space.width + 1
        return record_words(self.space.width) if self.refines else 0

    def new_entries(self, count: int, details: np.ndarray) -> Entries:
        """Room to encode rows. Their details will be written to the given array."""
        points, fine = details if self.bits == 32 else None, details if self.refines else None
        return new_entries(count, self.space.width, self.code_bits, self.copies, points, fine=fine)

    @property
    def code_bits(self) -> int:
        return min(self.bits, 8)

    @cached_property
    def lossy(self) -> bool:
        return is_lossy(self.projection)

    @property
    def delta_proved(self) -> bool:
        return self.projection.kind in (*HAAR_KINDS, "rademacher", "achlioptas")

    def with_biases(self, entries: Entries) -> "Model":
        """Score a cell by the keys expected in it: a loose cell near the query promises less."""
        homes, count = entries.cells[:: entries.copies], self.centres.count
        factors = entries.factors.reshape(-1, FACTORS)[:: entries.copies]
        each = _LOOSENESS * factors[:, RESIDUAL] - factors[:, ENTRY_LIFT]
        sizes = np.bincount(homes, minlength=count)
        means = np.bincount(homes, each, count) / np.maximum(sizes, 1)
        biases = np.zeros(padded(count), np.float32)
        biases[:count] = np.where(sizes, means, np.median(each))
        return replace(self, biases=biases)


def is_lossy(projection: Projection) -> bool:
    is_rotation = projection.kind in ("orthogonal", "hadamard")
    return not is_rotation or projection.n_components < projection.dim


def new_space(
    metric: str, projection: Projection, scale: float, mean: np.ndarray, mix: np.ndarray
) -> Space:
    width, linear = padded(projection.n_components, 32), projection._map
    return Space(
        metric=METRICS.index(metric), scale=scale, mean=mean, linear=linear, mix=mix, width=width
    )


class Sample(NamedTuple):
    """Some rows, in random order."""

    rows: np.ndarray
    squares: np.ndarray
    prints: np.ndarray

    @property
    def is_held_out(self) -> np.ndarray:
        # Going by content holds a vector's copies out with it, now and after any update.
        return self.prints % _HELD_OUT == 0

    def stand_ins(self, count: int) -> np.ndarray:
        """Distinct rows to stand in for queries: held-out ones, as far as there are any."""
        for places in (np.flatnonzero(self.is_held_out), np.arange(len(self.rows))):
            firsts = places[np.sort(np.unique(self.prints[places], return_index=True)[1])]
            if len(firsts) >= 32:
                break
        return self.rows[firsts[:count]]


def draw_sample(
    store: Store, rows: np.ndarray, random: np.random.Generator, threads: int, count: int = 0
) -> Sample:
    picks = random.permutation(rows)[: max(count, _SURVEYED)]
    order = np.argsort(picks)  # reading in order is kinder to a disk
    squares, prints = np.empty(len(picks)), np.empty(len(picks), np.int64)

    def look(start: int, stop: int) -> None:
        part = order[start:stop]
        some_squares, some_prints = np.empty(len(part)), np.empty(len(part), np.int64)
        survey(store.rows, picks[part], new_vector(store.rows), some_squares, some_prints)
        squares[part], prints[part] = some_squares, some_prints

    run_slices(lambda: look, len(picks), 4096, threads)
    return Sample(picks, squares, prints)


def _scale_and_mean(store: Store, sample: Sample, metric: int) -> tuple[float, np.ndarray]:
    lengths = np.sqrt(sample.squares)
    # An ip query is scaled to this length. Estimates are best near it, and ip answers are long.
    share = 0.99 if metric == IP else 0.5
    usual = (
        float(np.quantile(lengths[lengths > 0], share, method="lower")) if lengths.any() else 1.0
    )
    mean = np.zeros_like(new_vector(store.rows).values)
    if not isinstance(store, SparseStore):  # centring would make sparse rows dense
        ordinary = np.flatnonzero((lengths < 100 * usual) | (metric == COSINE))
        ordinary = ordinary[: 2**20 // len(mean)]
        divisors = np.maximum(lengths[ordinary, None], 1e-300) if metric == COSINE else usual
        rows = store.take(sample.rows[ordinary]).astype(np.float64) / divisors
        mean[: store.rows.dim] = rows.mean(axis=0)
    return 1 / usual, mean


def fit_model(
    settings: Settings, store: Store, count: int, projection: Projection, threads: int
) -> tuple[Model, Sample]:
    """Fit a model to the first `count` stored rows, and return the sample that it drew."""
    random = np.random.default_rng([1, settings.seed])
    kind, cells = projection.kind, settings.choose_cells(count, projection.kind)
    sample = draw_sample(store, np.arange(count, dtype=np.int32), random, threads, 100 * cells)
    scale, mean = _scale_and_mean(store, sample, METRICS.index(settings.metric))
    width, bits = padded(projection.n_components, 32), settings.choose_bits()
    is_even = width == projection.n_components and kind in ("hadamard", *HAAR_KINDS)
    mix = random_signs(0 if is_even else width, np.random.default_rng([2, settings.seed]))
    space = new_space(settings.metric, projection, scale, mean, mix)

    training = sample.rows[~sample.is_held_out]
    if len(training) < cells:
        training = sample.rows
    # The proof of `delta` needs cells that do not depend on the rotation. Codes of centres would.
    exact = kind in HAAR_KINDS
    centres = fit_centres(space, store.rows, training, cells, exact, random, threads)
    may_spill = (
        settings.cells == "auto"
        and cells >= 64
        and bits == 1
        and bool(settings.store)
        and not exact
    )
    # Fine codes pay only where they are several times shorter than the originals.
    is_long = store.rows.form == FLOATS and store.rows.dim >= 6 * record_words(width)
    refines = is_long and settings.bits == "auto" and bits == 1 and not is_lossy(projection)
    biases = np.zeros(padded(cells), np.float32)
    sparse = isinstance(store, SparseStore)
    return Model(projection, space, centres, biases, sparse, bits, 1 + may_spill, refines), sample
