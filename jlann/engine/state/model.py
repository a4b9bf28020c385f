"""What an index learns from its vectors: where they lie, and how they split into cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jlann.engine.state.regions import regions_of
from jlann.engine.state.settings import HAAR_KINDS, METRICS
from jlann.kernels.codes.centroids import Centroids
from jlann.kernels.codes.fine import FINE_BITS
from jlann.kernels.vectors.coded import Records, as_records, record_words
from jlann.kernels.vectors.rows import padded
from jlann.kernels.vectors.space import Space
from jlann.projection import SUBSPACE_KINDS, Projection


class FlatAxes(NamedTuple):
    """See kernels/vectors/space.py."""

    axes: np.ndarray = np.zeros((0, 0), np.float32)
    means: np.ndarray = np.zeros(0, np.float32)
    stretches: np.ndarray = np.zeros(0, np.float32)


@dataclass(frozen=True, eq=False)
class Model:
    projection: Projection
    space: Space
    centroids: Centroids
    biases: np.ndarray
    sparse: bool
    bits: int  # 32 means float points, screened by 8-bit codes
    copies: int  # cells that hold each row; 0 in a small index that keeps no codes
    has_fine_codes: bool  # each row has a fine code too
    fitted: int  # vectors that it was fitted to
    by_postings: bool  # sparse rows that are searched exactly, since that is quicker than by codes
    residual: float = 0.0  # their usual squared distance from a centroid
    norm_spread: float = 0.0  # under ip, how much the norm terms of one cell's rows differ

    @property
    def row_code_words(self) -> int:
        """The size of what is kept by row beside the original: a point, a fine code or nothing."""
        if self.bits == 32:
            return self.space.width + 1
        return record_words(self.space.width, FINE_BITS) if self.has_fine_codes else 0

    def fine_codes(self, row_codes: np.ndarray) -> Records:
        return (
            as_records(row_codes, FINE_BITS, self.space.width) if self.has_fine_codes else Records()
        )

    @property
    def code_bits(self) -> int:
        return min(self.bits, 8)

    @cached_property
    def lossy(self) -> bool:
        return is_lossy(self.projection)

    @cached_property
    def regions(self) -> Centroids:
        return regions_of(self.centroids, self.biases)

    @property
    def delta_proved(self) -> bool:
        return self.projection.kind in (*HAAR_KINDS, *SUBSPACE_KINDS, "rademacher", "achlioptas")


def is_lossy(projection: Projection) -> bool:
    is_rotation = projection.kind in ("orthogonal", "hadamard")
    return not is_rotation or projection.n_components < projection.dim


def suits_summaries(projection: Projection, bits: int) -> bool:
    return bits == 1 and not is_lossy(projection)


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
