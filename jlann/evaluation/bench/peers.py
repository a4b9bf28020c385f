"""Other libraries' indexes as contenders: FAISS, SymphonyQG and LoRANN."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from jlann.errors import require
from jlann.evaluation.bench.contenders import Knob, Peer, rerank_factors, steps
from jlann.evaluation.corpora import Corpus
from jlann.evaluation.timing import Search

_TRAINING_ROWS = 1 << 18  # or training would be most of a large build
_WIDEST_SEARCH = 8192  # for the graphs
# Candidates re-ranked for each neighbour. The likeliest come first, so the rest are dropped early.
_FAISS_FACTORS = (10, 4, 2, 20, 1.4, 40)
_LORANN_FACTORS = (16, 8, 4, 2, 1.4, 40, 100)


class Faiss(Peer):
    """The index that `name` stands for in FAISS's index factory, and after a space its settings."""

    library = "faiss-cpu"
    takes_flat_query = False

    def __init__(self, name: str, corpus: Corpus, threads: int) -> None:
        super().__init__(name, corpus, threads)
        self.faiss = require("faiss", "bench")
        # FAISS gives only large batches to BLAS, and a slow index is timed on small ones.
        knobs, values = self.faiss.cvar, max(2048, 2 * corpus.vectors.shape[1])
        knobs.distance_compute_blas_threshold = min(knobs.distance_compute_blas_threshold, values)

    def build(self) -> None:
        faiss, vectors = self.faiss, self.prepare(self.corpus.vectors)
        # PCA takes off the mean, which keeps distances between unit vectors, but not products.
        is_l2 = self.corpus.metric == "l2" or self.name.startswith("PCA")
        metric = faiss.METRIC_L2 if is_l2 else faiss.METRIC_INNER_PRODUCT
        description, _, settings = self.name.partition(" ")
        self.index = faiss.index_factory(vectors.shape[1], description, metric)
        if settings:
            faiss.ParameterSpace().set_index_parameters(self.index, settings)
        self.index.train(vectors[:: math.ceil(len(vectors) / _TRAINING_ROWS)])
        self.index.add(vectors)

    def save(self, path: Path) -> None:
        self.faiss.write_index(self.index, str(path))

    def load(self, path: Path) -> None:
        self.index = self.faiss.read_index(str(path))

    def knobs(self, k: int) -> list[Knob]:
        has_refine = hasattr(self.index, "k_factor")

        def tune(parameter: str, value: int, factor: float | None = None) -> Search:
            if parameter:
                self.faiss.ParameterSpace().set_index_parameter(self.index, parameter, value)
            if factor and has_refine:
                self.index.k_factor = factor
            search = self.index.search
            return lambda queries: search(queries, k)[1]

        if "IVF" in self.name:
            probes = steps(1, self.faiss.extract_index_ivf(self.index).nlist)
            return [
                Knob(
                    f"nprobe={{}} k_factor={factor}",
                    probes,
                    partial(tune, "nprobe", factor=factor),
                    has_ceiling=True,
                )
                for factor in (_FAISS_FACTORS if has_refine else (1,))
            ]
        if "HNSW" in self.name:
            widths = steps(max(k // 8, 1), max(k, _WIDEST_SEARCH))
            return [Knob("efSearch={}", widths, partial(tune, "efSearch"))]
        if "RFlat" in self.name:
            return [
                Knob("k_factor={}", rerank_factors(self.corpus, k), partial(tune, "k_factor_rf"))
            ]
        return [Knob("exact", [0], partial(tune, ""))]


class SymphonyQG(Peer):
    library = "rabitqlib"
    takes_flat_query = False

    def __init__(self, corpus: Corpus, threads: int) -> None:
        super().__init__("defaults", corpus, threads)
        self.kind = require("rabitqlib", "peers").SymqgIndex

    def prepare(self, rows: Any) -> Any:
        return rows  # it has a cosine metric of its own

    def build(self) -> None:
        self.index = self.kind(self.corpus.vectors.shape[1], metric=self.corpus.metric, seed=0)
        self.index.add(self.corpus.vectors, num_threads=self.threads)

    def save(self, path: Path) -> None:
        self.index.save(path)

    def load(self, path: Path) -> None:
        self.index = self.kind.load(path)

    def knobs(self, k: int) -> list[Knob]:
        def tune(width: int) -> Search:
            search, threads = self.index.search, self.threads
            return lambda queries: search(queries, k, width, num_threads=threads)[0]

        return [Knob("ef_search={}", steps(k, max(k, _WIDEST_SEARCH)), tune)]


class Lorann(Peer):
    library = "lorann"

    def __init__(self, clusters: int, global_dim: int | None, corpus: Corpus, threads: int) -> None:
        super().__init__(f"n_clusters={clusters},global_dim={global_dim}", corpus, threads)
        self.lorann = require("lorann", "peers")
        self.clusters, self.global_dim = clusters, global_dim

    def build(self) -> None:
        distance = self.lorann.L2 if self.corpus.metric == "l2" else self.lorann.IP
        self.index = self.lorann.LorannIndex(
            self.prepare(self.corpus.vectors),
            self.clusters,
            self.global_dim,
            distance=distance,
            copy=True,
        )
        self.index.build(n_threads=self.threads)

    def save(self, path: Path) -> None:
        self.index.save(str(path))

    def load(self, path: Path) -> None:
        self.index = self.lorann.LorannIndex.load(str(path))

    def knobs(self, k: int) -> list[Knob]:
        def tune(depth: int, clusters: int) -> Search:
            search, threads = self.index.search, self.threads
            return lambda queries: search(queries, k, clusters, depth, False, threads)

        probes = steps(1, self.clusters)
        depths = dict.fromkeys(min(round(k * f), self.index.n_samples) for f in _LORANN_FACTORS)
        return [
            Knob(f"clusters={{}} rerank={depth}", probes, partial(tune, depth), has_ceiling=True)
            for depth in depths
        ]
