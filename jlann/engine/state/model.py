"""What an index learns from its vectors: where they lie, and how they split into cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jlann.engine.state.settings import HAAR_KINDS, METRICS, SMALL, Settings
from jlann.engine.state.stores import SparseStore, Store
from jlann.engine.write.encoding import new_entries
from jlann.engine.write.flat_axes import SAMPLE_VALUES, FlatAxes, find_flat_axes
from jlann.engine.write.kmeans import fit_centres
from jlann.kernels.codes.centroids import Centres
from jlann.kernels.codes.fine import record_words
from jlann.kernels.encode.entries import ENTRY_LIFT, FACTORS, RESIDUAL, Entries, survey
from jlann.kernels.search.stopping import LOOSENESS
from jlann.kernels.vectors.rows import COSINE, FLOATS, IP, new_vector, padded
from jlann.kernels.vectors.space import Space
from jlann.projection import Projection, random_signs
from jlann.threads import run_slices

_HELD_OUT = 8  # one row in this many is kept from k-means, so that it can stand in for a query
_SURVEYED = 16_384  # rows, or more if the cells need them
OUTLIER = 3  # times the usual squared residual; an average counts no row as further out than that
LONG = 10  # times the usual length; under ip, a centre that long would round its score away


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
    fitted: int  # vectors that it was fitted to
    residual: float = 0.0  # their usual squared distance from a centre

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

    def with_biases(self, entries: Entries, sample: "Sample") -> "Model":
        """Score a cell by the keys expected in it: a loose cell near the query promises less."""
        homes, count = entries.cells[:: entries.copies], self.centres.count
        factors = entries.factors.reshape(-1, FACTORS)[:: entries.copies]
        residuals = factors[:, RESIDUAL]
        # Or one stray row would hide its whole cell.
        residuals = np.minimum(residuals, OUTLIER * np.quantile(residuals, 0.95))
        each = LOOSENESS * residuals - factors[:, ENTRY_LIFT]
        sizes = np.bincount(homes, minlength=count)
        means = np.bincount(homes, each, count) / np.maximum(sizes, 1)
        biases = np.zeros(padded(count), np.float32)
        biases[:count] = np.where(sizes, means, np.median(each))
        rows = sample.rows[sample.is_held_out] if sample.is_held_out.sum() >= 32 else sample.rows
        usual = np.minimum(residuals[rows], OUTLIER * np.quantile(residuals[rows], 0.75))
        return replace(self, biases=biases, residual=float(usual.mean(dtype=np.float64)))


def is_lossy(projection: Projection) -> bool:
    is_rotation = projection.kind in ("orthogonal", "hadamard")
    return not is_rotation or projection.n_components < projection.dim


def new_space(
    metric: str,
    projection: Projection,
    scale: float,
    mean: np.ndarray,
    mix: np.ndarray,
    flat: FlatAxes,
) -> Space:
    return Space(
        metric=METRICS.index(metric),
        scale=scale,
        mean=mean,
        linear=projection._map,
        mix=mix,
        width=padded(projection.n_components, 32),
        flat_axes=flat.axes,
        flat_means=flat.means,
        stretches=flat.stretches,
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

    def stand_ins(self, count: int, residuals: np.ndarray) -> np.ndarray:
        """Distinct rows to stand in for queries: held-out ones, as far as there are any.

        A row is drawn in proportion to its squared residual, so that crowds of near-copies, which
        have centres of their own, leave room for the rows that are like new queries.
        """
        for places in (np.flatnonzero(self.is_held_out), np.arange(len(self.rows))):
            firsts = places[np.sort(np.unique(self.prints[places], return_index=True)[1])]
            if len(firsts) >= 32:
                break
        weights = residuals[self.rows[firsts]].astype(np.float64)
        weights = np.minimum(weights, np.quantile(weights, 0.95)) + 1e-30
        # The rows are in random order, so their places serve as uniform draws.
        draws = -np.log1p(-(np.arange(len(firsts)) + 0.5) / len(firsts))
        return self.rows[firsts[np.argsort(draws / weights, kind="stable")[:count]]]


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


def _is_ordinary(sample: Sample, scale: float) -> np.ndarray:
    return sample.squares * scale**2 < LONG**2


def _flat_axes(store: Store, sample: Sample, scale: float, mean: np.ndarray) -> FlatAxes:
    rows = sample.rows[_is_ordinary(sample, scale)][: max(SAMPLE_VALUES // store.rows.dim, 256)]
    return find_flat_axes((store.take(rows).astype(np.float64) * scale).astype(np.float32), mean)


def has_flat_axes(model: Model, store: Store, sample: Sample) -> bool:
    """For a model that was fitted without looking for them."""
    space = model.space
    return not model.sparse and len(_flat_axes(store, sample, space.scale, space.mean).axes) > 0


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
    sparse, flat, is_ordinary = isinstance(store, SparseStore), FlatAxes(), np.ones(1, bool)
    if settings.metric == "ip":
        is_ordinary = _is_ordinary(sample, scale)
        if count > SMALL and settings.store and not (sparse or settings.is_textbook):
            flat = _flat_axes(store, sample, scale, mean)
            mean = mean - (flat.axes.T * flat.means * (1 - 1 / flat.stretches)).sum(axis=1)
    space = new_space(settings.metric, projection, scale, mean, mix, flat)

    training = sample.rows[is_ordinary & ~sample.is_held_out]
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
    copies = 1 + may_spill
    return Model(projection, space, centres, biases, sparse, bits, copies, refines, count), sample
