"""Other libraries' indexes as contenders: FAISS, SymphonyQG, LoRANN, zvec and ScaNN."""

import math
import shutil
import tempfile
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jlann.errors import require
from jlann.evaluation.bench.contenders import Knob, Peer, rerank_factors, steps
from jlann.evaluation.corpora import Corpus
from jlann.evaluation.timing import Search

ROWS_PER_CELL = 39  # FAISS's own least number for k-means
_TRAINING_ROWS = 1 << 18  # or training would be most of a large build
_MANY_CELLS = 1 << 15  # which k-means takes hours for, so its guide advises two levels
_WIDEST_SEARCH = 8192  # for the graphs
# Candidates re-ranked for each neighbour. The likeliest come first, so the rest are dropped early.
_FAISS_FACTORS = (10, 4, 2, 20, 1.4, 40)
_LORANN_FACTORS = (16, 8, 4, 2, 1.4, 40, 100)
_WIDEST_ZVEC = 2048
_ZVEC_BATCH = 1000  # it takes at most 1,024 rows in a write


class Faiss(Peer):
    """The index that `name` stands for in FAISS's index factory, and after a space its settings."""

    library = "faiss-cpu"
    takes_flat_query = False

    def __init__(self, name: str, corpus: Corpus, threads: int) -> None:
        super().__init__(name, corpus, threads)
        self.faiss = require("faiss", "bench")
        self.original_bytes = 1 if "SQ8_direct" in name else 4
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
        cells = faiss.extract_index_ivf(self.index).nlist if "IVF" in self.name else 0
        sample = vectors[:: len(vectors) // max(_TRAINING_ROWS, ROWS_PER_CELL * cells) or 1]
        if cells >= _MANY_CELLS and is_l2:
            from faiss.contrib.clustering import train_ivf_index_with_2level

            for seed in range(5):  # it fails if a group of the first level is left too few rows
                with redirect_stdout(None), suppress(RuntimeError):
                    train_ivf_index_with_2level(self.index.base_index, sample, seed=seed)
                    break
        self.index.train(sample)
        if "_HNSW" in self.name:  # at its default of 16, some rows would go to the wrong cell
            faiss.ParameterSpace().set_index_parameter(self.index, "quantizer_efSearch", 64)
        self.index.add(vectors)

    def save(self, path: Path) -> None:
        self.faiss.write_index(self.index, str(path))

    def load(self, path: Path) -> None:
        self.index = self.faiss.read_index(str(path))

    def knobs(self, k: int) -> list[Knob]:
        has_refine = hasattr(self.index, "k_factor")

        def tune(parameter: str, value: int, factor: float | None = None) -> Search:
            apply = partial(self.faiss.ParameterSpace().set_index_parameter, self.index)
            if parameter:
                apply(parameter, value)
            if "_HNSW" in self.name:  # the graph that finds the cells
                apply("quantizer_efSearch", max(2 * value, 32))
            if factor and has_refine:
                self.index.k_factor = factor
            search = (self.index.base_index if has_refine and factor == 1 else self.index).search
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
            return [
                Knob(f"efSearch={{}} k_factor={f}", widths, partial(tune, "efSearch", factor=f))
                for f in ((2, 1) if has_refine else (1,))
            ]
        if "RFlat" in self.name:
            return [
                Knob("k_factor={}", rerank_factors(self.corpus, k), partial(tune, "k_factor_rf"))
            ]
        return [Knob("exact", [0], partial(tune, ""))]


class SymphonyQG(Peer):
    """With `axes`, a graph of that many principal components, whose hits NumPy re-ranks."""

    library = "rabitqlib"
    takes_flat_query = False

    def __init__(self, bits: int, degree: int, axes: int, corpus: Corpus, threads: int) -> None:
        super().__init__(f"PCA{axes}," * bool(axes) + f"{bits=},{degree=}", corpus, threads)
        self.kind = require("rabitqlib", "peers").SymqgIndex
        self.options, self.axes = {"nbits": bits, "max_degree": degree, "seed": 0}, axes
        self.original_bytes = 4 if bits == 32 and not axes else 0
        self.basis = np.empty(0)

    def build(self) -> None:
        rows = self.prepare(self.corpus.vectors)
        if self.axes:
            sample = rows[:: math.ceil(len(rows) / _TRAINING_ROWS)]
            axes = np.linalg.eigh(np.cov(sample.T, dtype=np.float32))[1]
            self.basis = axes[:, -self.axes :].copy()
            rows = rows @ self.basis
        metric = "ip" if self.corpus.metric == "ip" else "l2"
        self.index = self.kind(rows.shape[1], metric=metric, **self.options)
        self.index.add(rows, num_threads=self.threads)

    def save(self, path: Path) -> None:
        path.mkdir()
        self.index.save(path / "graph")
        np.save(path / "basis.npy", self.basis)

    def load(self, path: Path) -> None:
        self.index, self.basis = self.kind.load(path / "graph"), np.load(path / "basis.npy")

    def knobs(self, k: int) -> list[Knob]:
        def tune(depth: int, width: int) -> Search:
            search, threads = self.index.search, self.threads
            if not self.axes:
                return lambda queries: search(queries, k, width, num_threads=threads)[0]

            def reranked(queries: np.ndarray) -> list[np.ndarray]:
                found = search(queries @ self.basis, depth, width, num_threads=threads)[0]
                return [
                    ids[(halves[ids] - rows[ids] @ query).argsort()[:k]]
                    for query, ids in zip(queries, found)
                ]

            return reranked

        if self.axes:
            rows = self.prepare(self.corpus.vectors)
            halves = np.einsum("ij,ij->i", rows, rows) / 2
        return [
            Knob(f"ef_search={{}} hits={n}", steps(n, max(n, _WIDEST_SEARCH)), partial(tune, n))
            for n in ((2 * k, 4 * k, 10 * k) if self.axes else (k,))
        ]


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


class Zvec(Peer):
    """Its HNSW over bytes, asked by the quick call that a read-only collection has."""

    library = "zvec"

    def __init__(self, links: int, effort: int, corpus: Corpus, threads: int) -> None:
        super().__init__(f"m={links},ef_construction={effort}", corpus, threads)
        self.zvec, self.links, self.effort = require("zvec", "peers"), links, effort
        with suppress(RuntimeError):  # which any call but a process's first raises
            self.zvec.init(query_threads=threads, optimize_threads=threads)

    def fields(self) -> list[Any]:
        return []

    def values(self, row: int) -> dict[str, Any]:
        return {}

    def build(self) -> None:
        zvec, rows = self.zvec, self.prepare(self.corpus.vectors)
        metric = getattr(zvec.MetricType, self.corpus.metric.upper())
        graph = zvec.HnswIndexParam(metric, self.links, self.effort, zvec.QuantizeType.INT8, True)
        column = zvec.VectorSchema("v", zvec.DataType.VECTOR_FP32, rows.shape[1], index_param=graph)
        self.folder = tempfile.TemporaryDirectory()
        path = Path(self.folder.name, "index")
        collection = zvec.create_and_open(
            str(path), zvec.CollectionSchema("bench", fields=self.fields(), vectors=column)
        )
        for start in range(0, len(rows), _ZVEC_BATCH):
            collection.insert([
                zvec.Doc(str(row), vectors={"v": vector}, fields=self.values(row))
                for row, vector in enumerate(rows[start : start + _ZVEC_BATCH], start)
            ])  # fmt: skip
        collection.optimize()
        collection.close()
        self.load(path)

    def save(self, path: Path) -> None:
        shutil.copytree(self.index.path, path)

    def load(self, path: Path) -> None:
        self.index = self.zvec.open(str(path), self.zvec.CollectionOption(read_only=True))

    def knobs(self, k: int) -> list[Knob]:
        def tune(refine: bool, width: int) -> Search:
            param = self.zvec.HnswQueryParam(ef=width, is_using_refiner=refine)
            search, ask = self.index.query_internal_ids, partial(self.zvec.Query, "v", param=param)
            # Internal ids count the rows as they were added. It has no call for a batch.
            return lambda queries: (
                search(ask(vector=queries), topk=k)
                if queries.ndim == 1
                else [search(ask(vector=query), topk=k) for query in queries]
            )

        widths = steps(k, max(k, _WIDEST_ZVEC))
        return [
            Knob(f"ef={{}} {refine=}", widths, partial(tune, refine)) for refine in (True, False)
        ]


class Scann(Peer):
    """Cells, anisotropic codes and re-ranking, by its guide's rules of thumb; `soar` spills."""

    library = "scann"

    def __init__(self, cells: int, soar: float | None, corpus: Corpus, threads: int) -> None:
        super().__init__(f"num_leaves={cells},soar_lambda={soar}", corpus, threads)
        self.scann, self.cells, self.soar = require("scann", "peers").scann_ops_pybind, cells, soar

    def build(self) -> None:
        builder = self.scann.builder(self.prepare(self.corpus.vectors), 10, "dot_product")
        builder.tree(self.cells, 1, _TRAINING_ROWS, quantize_centroids=True, soar_lambda=self.soar)
        builder.score_ah(2, anisotropic_quantization_threshold=0.2).reorder(100)
        builder.set_n_training_threads(self.threads)
        self.index = builder.build()

    def save(self, path: Path) -> None:
        path.mkdir()
        self.index.serialize(str(path), relative_path=True)

    def load(self, path: Path) -> None:
        self.index = self.scann.load_searcher(str(path))

    def knobs(self, k: int) -> list[Knob]:
        def tune(depth: int, cells: int) -> Search:
            one, many = self.index.search, self.index.search_batched
            if self.threads > 1:
                self.index.set_num_threads(self.threads)
                many = self.index.search_batched_parallel
            return lambda queries: (one if queries.ndim == 1 else many)(queries, k, depth, cells)[0]

        return [
            Knob(f"leaves={{}} reorder={depth}", steps(1, self.cells), partial(tune, depth), True)
            for depth in (round(k * factor) for factor in _FAISS_FACTORS)
        ]
