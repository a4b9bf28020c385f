"""Find the repeated images among Fashion-MNIST's test images, and draw them side by side."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import jlann
from jlann.evaluation.corpora import read_images

ROOT = Path(__file__).resolve().parents[1]
RADIUS = 400  # over 784 grey values from 0 to 255, about 14 for each
ROWS, COLUMNS = 3, 5  # of pairs


def main(picture: Path) -> None:
    images = read_images(ROOT / "datasets" / "fashion-mnist-test-images.gz")
    index = jlann.Index("l2")
    index.add(images)
    pairs, groups = index.duplicates(RADIUS), index.duplicate_groups(RADIUS)
    print(f"{len(pairs.first)} pairs lie within {RADIUS}, in {len(groups)} groups.")

    figure = Figure(figsize=(2.2 * COLUMNS, 1.4 * ROWS + 0.4), layout="constrained")
    figure.suptitle("The nearest pairs of images: their numbers, and their distance")
    for axes, first, second, distance in zip(figure.subplots(ROWS, COLUMNS).flat, *pairs):
        both = images[[first, second]].reshape(2, 28, 28).transpose(1, 0, 2).reshape(28, 56)
        axes.imshow(both, cmap="Greys")
        axes.set_title(f"{first} and {second}: {distance:.0f}", size=9)
        axes.axis("off")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"Drew {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "out" / "duplicates.png")
