"""Sets the lemma's theory beside measurement, with a plot for each claim.

Usage: python scripts/theory.py [FOLDER] [--quick]    (FOLDER is docs/images by default)
"""

import argparse
import bisect
import math
from pathlib import Path

import numpy as np
from scipy import stats

from jlann import Projection, max_eps, min_dim
from jlann.bounds import log_pair_failure
from jlann.evaluation.corpora import read_images
from jlann.evaluation.figures import COLOURS, new_figure, png_bytes
from jlann.projection import KINDS

ROOT = Path(__file__).parents[1]


def image_ratios(images: np.ndarray, kind: str, dim: int, seeds: int) -> np.ndarray:
    """Ratios of squared distances for 100 pairs of images under each seed."""
    ratios = []
    for seed in range(seeds):
        first, second = np.random.default_rng(seed).choice(len(images), (2, 100), replace=False)
        gaps = images[first] - images[second]
        projected = Projection(images.shape[1], dim, kind=kind, seed=seed).transform(gaps)
        ratios.append(np.sum(projected**2, axis=1) / np.sum(gaps**2, axis=1))
    return np.concatenate(ratios)


def distortion_law(images: np.ndarray, seeds: int):
    figure, panels = new_figure("Distortion of Fashion-MNIST distances, against the χ² law", 3)
    for panel, dim in zip(panels, (8, 32, 128)):
        law = stats.chi2(dim, scale=1 / dim)
        span = law.ppf([1e-4, 1 - 1e-3])
        for kind in KINDS:
            ratios = image_ratios(images, kind, dim, 20 * seeds)
            counts, edges = np.histogram(ratios, 32, tuple(span))
            density = counts / len(ratios) / np.diff(edges)
            panel.stairs(density, edges, color=COLOURS[kind], label=kind, linewidth=1)
            print(f"m={dim:<4}{kind:11} sd {ratios.std():.3f}, law {law.std():.3f}")
        grid = np.linspace(*span, 200)
        panel.plot(grid, law.pdf(grid), "k", label="χ²(m)/m")
        panel.set(title=f"m = {dim}", xlabel="squared distance, after / before")
    panels[0].set_ylabel("density")
    return figure


def failure_rate(images: np.ndarray, seeds: int):
    figure, panels = new_figure("The chance that one distance fails, against the tail bounds", 2)
    dims = np.array([4, 16, 32, 64, 96, 128, 160])
    cases = [
        ("squared", 2, 0.4, ("exact", "chernoff", "subgaussian")),
        ("plain", 1, 0.2, ("exact", "norm")),
    ]
    styles = {"exact": "-", "chernoff": "--", "subgaussian": ":", "norm": "-."}
    for kind in KINDS:
        ratios = [image_ratios(images, kind, dim, 20 * seeds) for dim in dims]
        for panel, (_, power, eps, _) in zip(panels, cases):
            rates = np.array([np.mean(np.abs(r ** (power / 2) - 1) > eps) for r in ratios])
            panel.plot(dims[rates > 0], rates[rates > 0], "o", color=COLOURS[kind], label=kind)
    for panel, (name, power, eps, bounds) in zip(panels, cases):
        grid = range(1, dims[-1] + 5)
        for bound in bounds:
            chances = np.exp([log_pair_failure(dim, eps, bound, power == 2) for dim in grid])
            panel.plot(grid, chances, "k", linestyle=styles[bound], label=f'"{bound}"')
        panel.set(title=f"{name} distances, ε = {eps}", xlabel="dimension m", yscale="log")
    panels[0].set_ylabel("share outside 1 ± ε")
    return figure


def needed_dimension(points: np.ndarray, eps: float, seeds: int) -> int:
    """The dimension at which most Gaussian projections keep every pair within 1 ± eps."""
    pairs = np.triu_indices(len(points), 1)

    def squared_distances(rows: np.ndarray) -> np.ndarray:
        products = rows @ rows.T
        return products.diagonal()[pairs[0]] + products.diagonal()[pairs[1]] - 2 * products[pairs]

    points = points - points.mean(axis=0)
    before, widest = squared_distances(points), 2 * min_dim(len(points), eps, delta=0.5)
    projected = [
        Projection(points.shape[1], widest, kind="gaussian", seed=seed).transform(points)
        for seed in range(seeds)
    ]

    def suffices(dim: int) -> bool:
        # The first columns of a Gaussian projection, rescaled, are a smaller Gaussian projection.
        ratios = (squared_distances(rows[:, :dim]) * (widest / dim) / before for rows in projected)
        return bool(np.median([np.abs(ratio - 1).max() for ratio in ratios]) <= eps)

    return bisect.bisect_left(range(widest), True, lo=1, key=suffices)


def growth(images: np.ndarray, seeds: int):
    title = "The dimension at which half of all seeds keep every pair within 1 ± ε"
    figure, (by_count, by_eps, by_width) = new_figure(title, 3)
    rng, seeds = np.random.default_rng(0), 3 * seeds

    def draw(panel, positions, cases):
        """Each case is n, eps, and the width of the Gaussian points; None gives the images' own."""
        series = {
            "Gaussian points": [
                needed_dimension(rng.standard_normal((n, width or 784), np.float32), eps, seeds)
                for n, eps, width in cases
            ],
            "Fashion-MNIST": [
                needed_dimension(images[:n], eps, seeds) for n, eps, width in cases if not width
            ],
        }
        for (label, needed), marker in zip(series.items(), "os"):
            if needed:
                panel.plot(positions, needed, marker, label=label)
                print(f"{label}: (n, eps, width) {cases} need {needed}")
        for bound, dashes in zip(("exact", "dasgupta-gupta"), ("-", "--")):
            theory = [min_dim(n, eps, delta=0.5, bound=bound) for n, eps, _ in cases]
            panel.plot(positions, theory, "k", linestyle=dashes, label=f'"{bound}"')
        panel.set_ylim(0, 1.1 * max(theory))

    counts, errors, widths = (8, 24, 64, 200, 600), (0.6, 0.4, 0.3, 0.24, 0.2), 4 ** np.arange(3, 8)
    draw(by_count, counts, [(n, 0.4, None) for n in counts])
    draw(by_eps, [eps**-2 for eps in errors], [(128, eps, None) for eps in errors])
    draw(by_width, widths, [(128, 0.4, int(width)) for width in widths])
    by_count.set(title="grows as log n (ε = 0.4)", xlabel="points n", xscale="log")
    by_eps.set(title="grows as 1/ε² (n = 128)", xlabel="1/ε²")
    by_width.set(title="ignores d (n = 128, ε = 0.4)", xlabel="input dimension d")
    by_width.set_xscale("log")
    by_count.set_ylabel("dimension m")
    return figure


def sign_tail(eps: np.ndarray, width: int) -> np.ndarray:
    """Bounds the chance that the inner product of two random ±1/√d vectors exceeds eps."""
    return 2 * np.exp(-(eps**2) * width / 6)


def projected_tail(eps: float, width: int, dim: int) -> float:
    """The same after projection: the product was large, or u + v or u − v changed by the rest."""
    moves = eps * np.linspace(0.02, 0.98, 49)
    failures = np.exp([log_pair_failure(dim, move, "exact", True) for move in moves])
    return float(np.min(sign_tail(eps - moves, width) + 2 * failures))


def near_orthogonal(_: np.ndarray, seeds: int):
    width, dim, count, risk = 2048, 512, 100 * seeds, 0.01
    title = f"Inner products of t random ±1/√d vectors, d = {width}"
    figure, panels = new_figure(title, 4, columns=2)
    vectors = np.random.default_rng(0).choice([-1, 1], (count, width)) / math.sqrt(width)
    projected = Projection(width, dim, kind="gaussian").transform(vectors)
    sizes, grid = np.geomspace(4, count, 9).astype(int), np.linspace(0.01, 0.5, 50)
    # Keeping the t(t−1) squared lengths of u ± v within 1 ± ε moves ⟨u, v⟩ by at most ε.
    moved = [max_eps(t * (t - 1), dim, delta=risk / 2, pairs="query") for t in sizes]

    def largest_product(risk: float) -> np.ndarray:
        return np.sqrt(6 * np.log(sizes * (sizes - 1) / risk) / width)

    stages = [
        ("before projection", vectors, sign_tail(grid, width), largest_product(risk)),
        (
            f"after projection to m = {dim}",
            projected,
            [projected_tail(eps, width, dim) for eps in grid],
            largest_product(risk / 2) + moved,
        ),
    ]
    for (stage, rows, chances, ceilings), tail, largest in zip(stages, panels[:2], panels[2:]):
        products = np.abs(rows @ rows.T)[np.tril_indices(count, -1)]  # the first t rows' come first
        shares = np.array([np.mean(products > eps) for eps in grid])
        tail.plot(grid[shares > 0], shares[shares > 0], "o", markersize=4, label="measured")
        tail.plot(grid, np.minimum(chances, 1), "k", label="upper bound")
        tail.set(title=f"One pair, {stage}", xlabel="ε", yscale="log", ylim=(1e-7, 4))
        tail.set_ylabel("share with |⟨u, v⟩| > ε")
        largest.plot(sizes, [products[: t * (t - 1) // 2].max() for t in sizes], "o", markersize=4)
        largest.plot(sizes, ceilings, "k")
        largest.set(title=f"All pairs, {stage} (δ = {risk})", xlabel="vectors t", xscale="log")
        largest.set(ylabel="largest |⟨u, v⟩|", ylim=(0, 0.7))
        print(f"t={count}, {stage}: largest inner product {products.max():.3f}")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "docs" / "images")
    parser.add_argument("--quick", action="store_true", help="use few seeds")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    images = read_images(ROOT / "datasets" / "fashion-mnist-test-images.gz").astype(np.float32)
    for experiment in (distortion_law, failure_rate, growth, near_orthogonal):
        path = options.folder / f"theory-{experiment.__name__.replace('_', '-')}.png"
        path.write_bytes(png_bytes(experiment(images, 1 if options.quick else 15)))
        print(f"wrote {path}")


if __name__ == "__main__":
    main()
