"""The systems that the benchmark can compare, and the variants of each that suit a corpus."""

import math
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from jlann.errors import require
from jlann.evaluation.bench.contenders import Contender, Textbook, Tuned, reduced_dim
from jlann.evaluation.bench.peers import ROWS_PER_CELL, Faiss, Lorann, Scann, SymphonyQG, Zvec
from jlann.evaluation.corpora import Corpus

_FEWEST_FOR_TRAINING = 1000  # rows
_NARROWEST = 64  # dimensions that SymphonyQG and LoRANN take
_WIDE = 768  # dimensions, from which PCA may repay its cost for each query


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
    stores = "Flat", "SQ8_direct" if _holds_bytes(corpus) else "SQ8,RFlat"
    names = "HNSW32", *(f"HNSW32,{store} efConstruction=160" for store in stores)
    return [Faiss(name, corpus, threads) for name in names]


def _ivf(corpus: Corpus, threads: int) -> list[Contender]:
    rows, dim = corpus.vectors.shape
    if rows < _FEWEST_FOR_TRAINING:
        return []
    fewest = 4 ** round(math.log(rows, 16))  # the power of four nearest to √rows
    fewest = min(fewest, rows // ROWS_PER_CELL)
    counts = [cells for cells in (4 * fewest, 2 * fewest, fewest) if cells * ROWS_PER_CELL <= rows]
    # A product quantizer needs equal parts: about two dimensions each, and about four.
    splits = [parts for parts in range(1, dim + 1) if dim % parts == 0]
    nearest = (min(splits, key=lambda parts: abs(math.log(parts * size / dim))) for size in (2, 4))
    forms = [f"IVF{{}},PQ{parts}x4fs" for parts in dict.fromkeys(nearest)]
    if corpus.metric == "l2" and dim > 128:
        forms.insert(0, "PCA128,IVF{},SQ8")
    names = [form.format(cells) for form in forms for cells in counts]
    # FAISS's guide advises 4√rows to 16√rows cells, and at a million rows a graph to find them.
    many = (2 ** round(math.log2(times * math.sqrt(rows))) for times in (4, 8, 16))
    fitting = [f"{cells}_HNSW32" for cells in many if cells * ROWS_PER_CELL <= rows]
    names += [form.format(cells) for form in forms[:2] for cells in fitting]
    if corpus.metric == "l2" and dim > _NARROWEST:
        names += [f"PCAR64,IVF{cells},PQ64x4fs" for cells in reversed(counts)]
        narrow = "PCA32,IVF{},SQ8", "PCAR64,IVF{},PQ64x4fsr"  # for vectors that lie along few axes
        names += [form.format(cells) for form in narrow for cells in fitting[-1:]]
    if corpus.metric == "cosine" and dim >= _WIDE:
        names.append(f"PCA{dim // 16 * 4},IVF{counts[0]},PQ{dim // 16 * 2}x4fs")
    if hasattr(require("faiss", "bench"), "IndexIVFRaBitQFastScan") and dim >= _NARROWEST:
        names.append(f"RR,IVF{counts[0]},RaBitQfs")
    refine = "Refine(SQ8_direct)" if _holds_bytes(corpus) else "RFlat"
    return [Faiss(f"{name},{refine}", corpus, threads) for name in names]


def _holds_bytes(corpus: Corpus) -> bool:
    """Whether FAISS can re-rank from bytes, as jlann does. It would round the queries too."""
    parts = corpus.queries, corpus.vectors
    return corpus.metric == "l2" and all(
        (rows.clip(0, 255).round() == rows).all() for rows in parts
    )


def _suits_the_fastest(corpus: Corpus) -> bool:
    rows, dim = corpus.vectors.shape
    return rows >= _FEWEST_FOR_TRAINING and dim >= _NARROWEST


def _symphonyqg(corpus: Corpus, threads: int) -> list[Contender]:
    if not _suits_the_fastest(corpus):
        return []
    shapes, dim = (
        [(bits, degree, 0) for degree in (32, 64) for bits in (8, 32)],
        corpus.vectors.shape[1],
    )
    if dim >= _WIDE and corpus.metric != "ip":  # each step reads 32 codes of the full width
        shapes += [(8, 32, max(dim // share // 64, 1) * 64) for share in (4, 8)]
    return [SymphonyQG(*shape, corpus, threads) for shape in shapes]


def _zvec(corpus: Corpus, threads: int) -> list[Contender]:
    shapes = (15, 200), (15, 500), (50, 500)  # the last is its default
    return [Zvec(*shape, corpus, threads) for shape in shapes]


def _scann(corpus: Corpus, threads: int) -> list[Contender]:
    if corpus.metric == "l2" or not _suits_the_fastest(corpus):
        return []
    cells = round(math.sqrt(corpus.vectors.shape[0]))
    return [Scann(n, soar, corpus, threads) for n in (cells, 2 * cells) for soar in (None, 1.0)]


def _lorann(corpus: Corpus, threads: int) -> list[Contender]:
    if not _suits_the_fastest(corpus):
        return []
    rows, dim = corpus.vectors.shape
    clusters = 2 ** round(math.log2(2 * math.sqrt(rows)))
    widths = [*(width for width in (128, 256) if width < dim), None]
    return [Lorann(clusters, width, corpus, threads) for width in widths]


def named(variants: list[Contender], patterns: Sequence[str]) -> list[Contender]:
    """Those that match any of some shell patterns, if there are any; and jlann's own."""
    return [
        each
        for each in variants
        if isinstance(each, Tuned) or any(fnmatchcase(each.name, one) for one in patterns or "*")
    ]


SYSTEMS = {
    "jlann": System("jlann", _tuned),
    "textbook": System("jlann textbook", _textbook),
    "flat": System("FAISS Flat", _flat),
    "projected-flat": System("FAISS projected Flat", _projected_flat),
    "hnsw": System("FAISS HNSW", _hnsw),
    "ivf": System("FAISS IVF", _ivf),
    "symphonyqg": System("SymphonyQG", _symphonyqg),
    "lorann": System("LoRANN", _lorann),
    "zvec": System("zvec", _zvec),
    "scann": System("ScaNN", _scann),
}
