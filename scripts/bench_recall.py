"""Prints the recall got beside the recall asked for, on untidy data and with no `calibrate`."""

from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
from bench_common import truth_among
from untidy import KINDS, Data

import jlann
from jlann.cli.common import print_table
from jlann.engine.search.request import DEFAULT_RECALL
from jlann.evaluation.corpora import Corpus
from jlann.evaluation.figures import new_figure, png_bytes
from jlann.evaluation.truth import Truth

DEPTHS, TARGETS = (1, 10, 100), (0.9, 0.95, 0.99)
_BATCHES = 20
_COLOURS = {"l2": "#0072b2", "cosine": "#009e73", "ip": "#d55e00"}


def spare_work(index: jlann.Index, truth: Truth, options: dict[str, Any]) -> float:
    """A default search's work, over that of the lowest `recall=` that gets the default's target."""
    queries, low, high = truth.queries, 0.0, DEFAULT_RECALL
    for _ in range(7):
        middle = (low + high) / 2
        got = truth.recall(index.search(queries, recall=middle, **options).ids)
        low, high = (low, middle) if got >= DEFAULT_RECALL else (middle, high)
    default, least = (index.explain(queries, recall=r, **options)["work"] for r in (None, high))
    return default / least


def measure(data: Data, metric: str, seed: int, graph: bool) -> tuple[np.ndarray, float, str]:
    """The recall at each depth and target; and a default search's spare work and strategy."""
    index, options = jlann.Index(metric, seed=seed, graph=graph or "auto"), {}
    for rows in np.array_split(data.vectors, _BATCHES if data.how == "added in batches" else 1):
        index.add(rows)
    allowed = np.setdiff1d(np.arange(len(index)), [] if data.hidden is None else data.hidden)
    if data.how == "removed":
        index.remove(data.hidden)
    elif data.how == "filtered":
        options["only"] = allowed
    truth = truth_among(Corpus("", data.vectors, data.queries, metric), allowed, DEPTHS[-1])
    recalls = [
        truth.nearest(k).recall(index.search(data.queries, k, recall=target, **options).ids)
        for k, target in product(DEPTHS, TARGETS)
    ]
    spare = spare_work(index, truth.nearest(10), options)
    strategy = index.explain(data.queries[:1], **options)["strategy"]
    return np.reshape(recalls, (len(DEPTHS), -1)), spare, strategy


def draw(results: dict[tuple[str, str], np.ndarray], path: Path) -> None:
    kinds = list(dict.fromkeys(kind for kind, _ in results))
    figure, panels = new_figure(
        "Recall asked for (line) and got, with no calibrate", 3, share_y=True
    )
    figure.set_figheight(2 + 0.25 * len(kinds))
    for at, (panel, target) in enumerate(zip(panels, TARGETS)):
        for (kind, metric), recalls in results.items():
            row = kinds.index(kind) + 0.22 * (list(_COLOURS).index(metric) - 1)
            for k, recall, marker in zip(DEPTHS, recalls[:, at], "xo+"):
                style = {"color": _COLOURS[metric], "markersize": 4, "label": f"{metric}, k = {k}"}
                panel.plot(recall, row, marker, **style)
        panel.axvline(target, color="black", linewidth=1)
        panel.set(title=f"recall={target}", xlabel="recall got")
        panel.set_yticks(range(len(kinds)), kinds)
        panel.tick_params(labelleft=at == 0)
    panels[0].invert_yaxis()
    path.write_bytes(png_bytes(figure))


@click.command(help=__doc__)
@click.option("--kind", "kinds", type=click.Choice(list(KINDS)), multiple=True, default=list(KINDS))
@click.option("--all-metrics", is_flag=True, help="And not only the one that suits each kind.")
@click.option("--seed", default=0, help="Of the index.")
@click.option("--graph", is_flag=True, help="Make a graph, though these indexes are small.")
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="A PNG file to draw.")
def main(kinds: list[str], all_metrics: bool, seed: int, graph: bool, plot: Path | None) -> None:
    results, table = {}, []
    for kind in kinds:
        data = KINDS[kind]()
        metrics = list(_COLOURS) if all_metrics else [data.metric]
        notes = {}
        for metric in metrics:
            results[kind, metric], spare, strategy = measure(data, metric, seed, graph)
            notes[metric] = f"{spare:.1f}×", strategy
        lowest = np.min([results[kind, metric] for metric in metrics], axis=0)
        cells = [", ".join(f"{got:.3f}" for got in row) for row in lowest]
        table.append([kind, *cells, *notes[data.metric]])
    title = f"Asked for {', '.join(map(str, TARGETS))}. The lowest recall of any metric tried:"
    print_table(["data", *(f"k = {k}" for k in DEPTHS), "work", "strategy"], table, title=title)
    if plot:
        draw(results, plot)


if __name__ == "__main__":
    main()
