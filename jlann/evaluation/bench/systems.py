"""The systems that the benchmark can compare, and the variants of each that suit a corpus."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jlann.evaluation.bench.contenders import Contender, Textbook, Tuned, reduced_dim
from jlann.evaluation.bench.peers import Faiss, Lorann, SymphonyQG
from jlann.evaluation.corpora import Corpus

_FEWEST_FOR_TRAINING = 1000  # rows
_NARROWEST = 64  # dimensions that SymphonyQG and LoRANN take
_ROWS_PER_CELL = 39  # FAISS's own least number for k-means


class System(NamedTuple):
    title: str
    variants: Callable[[Corpus, int], list[Contender]]  # empty if the corpus does not suit it


def _tuned(corpus: Corpus, threads: int) -> list[Contender]:
    return [Tuned("defaults", corpus, threads)]


def _textbook(corpus: Corpus, threads: int) -> list[Contender]:
    return [Textbook(f"n_components={reduced_dim(corpus)}", corpus, threads)]


def _flat(corpus: Corpus, threads: int) -> list[Contender]:
    return [Faiss("Flat", corpus, threads)]


def _projected_flat(corpus: Corpus, threads: int) -> list[Contender]:
    return [Faiss(f"RR{reduced_dim(corpus)},Flat,RFlat", corpus, threads)]


def _hnsw(corpus: Corpus, threads: int) -> list[Contender]:
    return [Faiss("HNSW32", corpus, threads)]


def _ivf(corpus: Corpus, threads: int) -> list[Contender]:
    rows, dim = corpus.vectors.shape
    if rows < _FEWEST_FOR_TRAINING:
        return []
    fewest = 4 ** round(math.log(rows, 16))  # the power of four nearest to √rows
    fewest = min(fewest, rows // _ROWS_PER_CELL)
    counts = [cells for cells in (4 * fewest, 2 * fewest, fewest) if cells * _ROWS_PER_CELL <= rows]
    # A product quantizer needs equal parts: about two dimensions each, and about four.
    splits = [parts for parts in range(1, dim + 1) if dim % parts == 0]
    nearest = (min(splits, key=lambda parts: abs(math.log(parts * size / dim))) for size in (2, 4))
    forms = [f"IVF{{}},PQ{parts}x4fs,RFlat" for parts in dict.fromkeys(nearest)]
    if corpus.metric == "l2" and dim > 128:
        forms.insert(0, "PCA128,IVF{},SQ8,RFlat")
    return [Faiss(form.format(cells), corpus, threads) for form in forms for cells in counts]


def _suits_the_fastest(corpus: Corpus) -> bool:
    rows, dim = corpus.vectors.shape
    return rows >= _FEWEST_FOR_TRAINING and dim >= _NARROWEST


def _symphonyqg(corpus: Corpus, threads: int) -> list[Contender]:
    return [SymphonyQG(corpus, threads)] if _suits_the_fastest(corpus) else []


def _lorann(corpus: Corpus, threads: int) -> list[Contender]:
    if not _suits_the_fastest(corpus):
        return []
    rows, dim = corpus.vectors.shape
    clusters = 2 ** round(math.log2(2 * math.sqrt(rows)))
    widths = [*(width for width in (128, 256) if width < dim), None]
    return [Lorann(clusters, width, corpus, threads) for width in widths]


SYSTEMS = {
    "jlann": System("jlann", _tuned),
    "textbook": System("jlann textbook", _textbook),
    "flat": System("FAISS Flat", _flat),
    "projected-flat": System("FAISS projected Flat", _projected_flat),
    "hnsw": System("FAISS HNSW", _hnsw),
    "ivf": System("FAISS IVF", _ivf),
    "symphonyqg": System("SymphonyQG", _symphonyqg),
    "lorann": System("LoRANN", _lorann),
}
