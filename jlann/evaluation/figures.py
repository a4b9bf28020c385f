"""One look for the experiments' plots, drawn without pyplot and its global state."""

import io
from typing import Any

from jlann.errors import require

# Okabe and Ito's palette, which most colour-blind readers can tell apart.
COLOURS = {
    "gaussian": "#0072b2",
    "rademacher": "#56b4e9",
    "achlioptas": "#cc79a7",
    "orthogonal": "#009e73",
    "hadamard": "#e69f00",
    "sparse": "#d55e00",
    "pca": "#7b3294",
    "prefix": "#b39b00",
    "rotation": "#000000",
    "faiss-random": "#8c8c8c",
    "faiss-pca": "#5d3a00",
}


def new_figure(
    title: str, panels: int, *, share_y: bool = False, columns: int = 3
) -> tuple[Any, list[Any]]:
    """A figure and its panels, at most `columns` to a row."""
    columns, rows = min(panels, columns), -(-panels // columns)
    figure = require("matplotlib.figure", "plot").Figure((10, 1 + 3 * rows), layout="constrained")
    figure.suptitle(title)
    axes: list[Any] = []
    for place in range(1, panels + 1):
        panel = figure.add_subplot(
            rows, columns, place, sharey=axes[0] if share_y and axes else None
        )
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
        axes.append(panel)
    return figure, axes


def png_bytes(figure: Any) -> bytes:
    """Render a figure, with one legend for all its panels."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        panel.title.set_fontsize(10)
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles))
    lines = sum(label.count("\n") + 1 for label in entries)
    figure.set_figheight(figure.get_figheight() + 0.2 * (lines // 4))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
    return image.getvalue()
