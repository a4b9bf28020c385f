"""Index real images, search them, and compare with FAISS. `scripts/demo` runs this."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jlann
from jlann.cli.bench import print_result
from jlann.cli.common import progress_bars
from jlann.evaluation.bench.builds import Builder
from jlann.evaluation.bench.contest import run_bench
from jlann.evaluation.bench.systems import SYSTEMS
from jlann.evaluation.corpora import Corpus, hold_out, read_images
from jlann.evaluation.truth import ground_truth

ROOT = Path(__file__).resolve().parents[1]
PICTURE = ROOT / "out" / "neighbours.png"
SHOWN = 6


def draw(queries: np.ndarray, neighbours: np.ndarray, distances: np.ndarray) -> None:
    figure = Figure(figsize=(11, 1.15 * len(queries) + 0.4), layout="constrained")
    figure.suptitle("Each query, and the ten nearest images that jlann found, with their distances")
    for axes_row, query, images, row in zip(
        figure.subplots(len(queries), 11), queries, neighbours, distances
    ):
        titles = ["query", *(f"{distance:,.0f}" for distance in row)]
        for axes, image, title in zip(axes_row, [query, *images], titles):
            axes.imshow(image.reshape(28, 28), cmap="Blues" if title == "query" else "Greys")
            axes.set_title(title, size=9, pad=2)
            axes.axis("off")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=100)


def main() -> None:
    images = read_images(ROOT / "datasets" / "fashion-mnist-test-images.gz")
    vectors, queries = hold_out(images.astype(np.float32))
    print(
        f"Indexing {len(vectors):,} Fashion-MNIST images. A first run compiles for a while.",
        flush=True,
    )
    index = jlann.Index("l2")
    index.add(vectors)
    ids, distances = index.search(queries, k=10, recall=0.95)
    recall = ground_truth(vectors, queries, 10, "l2").recall(ids)
    print(f"Searched for {len(queries):,} other images: asked for recall 0.95, got {recall:.3f}.")
    draw(queries[:SHOWN], vectors[ids[:SHOWN]], distances[:SHOWN])

    print("Comparing with FAISS at equal recall, on one thread.\n", flush=True)
    corpus = Corpus("Fashion-MNIST sample", vectors, queries, "l2")
    entrants = {
        name: SYSTEMS[name].variants(corpus, 1) for name in ("jlann", "flat", "hnsw", "ivf")
    }
    with progress_bars():
        result = run_bench(Builder(corpus, None), entrants, [10], 0.4)
    print_result(result)
    print(f"\nSome queries beside their neighbours: {PICTURE}")


if __name__ == "__main__":
    main()
