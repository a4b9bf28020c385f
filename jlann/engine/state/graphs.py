"""Which indexes can have a neighbour graph, and a graph's arrays as a saved file holds them."""

from collections.abc import Callable

import numpy as np

from jlann.engine.state.model import Model, suits_summaries
from jlann.kernels.graph.nodes import GONE, UNUSED, Graph
from jlann.kernels.machine.lanes import LANES


def suits_graph(model: Model) -> bool:
    """A walk starts from the summaries, and its nodes hold 1-bit codes."""
    is_summarised = model.centroids.count > 1 and suits_summaries(model.projection, model.bits)
    return is_summarised and not model.sparse


def graph_bytes(graph: Graph | None) -> int:
    return graph.factors.nbytes + graph.links.nbytes if graph else 0


def nodes_of(graph: Graph) -> np.ndarray:
    return graph.factors.reshape(-1, LANES)


def renumbering(graph: Graph, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """What becomes of some links, once only `rows` are left."""
    numbers = np.full(graph.count + 2, GONE, np.int32)
    numbers[rows], numbers[UNUSED] = np.arange(len(rows)), UNUSED
    return lambda links: numbers[np.clip(links, GONE, graph.count)]
