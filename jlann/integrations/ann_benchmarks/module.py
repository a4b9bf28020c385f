"""The methods of ann-benchmarks' `BaseANN`, which cannot be inherited: it is not a package."""

from functools import cache
from typing import Any

import numpy as np

import jlann
from jlann.checks import check_choice

_METRICS = {"euclidean": "l2", "angular": "cosine"}


@cache
def _warm_up() -> None:
    """Load Numba and the kernels. The harness would count them in `fit`'s time and memory."""
    from jlann.kernels.machine.ahead import every_unit
    from jlann.kernels.machine.jit import prepare

    prepare(*every_unit())
    rows = np.random.default_rng(0).standard_normal((100, 8), np.float32)
    index = jlann.Index()
    index.add(rows, threads=1)
    index.search(rows[:2], threads=1)


class Jlann:
    """Builds with the options of `Index`, and is swept over the recall that it is asked for."""

    def __init__(self, metric: str, options: dict[str, Any] | None = None) -> None:
        self._metric = _METRICS[check_choice("metric", metric, tuple(_METRICS))]
        self._options = options or {}
        self._index = jlann.Index(self._metric, **self._options)
        self.set_query_arguments(0.95)
        _warm_up()

    def fit(self, X: np.ndarray) -> None:
        self._index = jlann.Index(self._metric, **self._options)
        self._index.add(X, threads=1)
        self._index.search(X[:2])  # so that no timed query pays for setting up

    def set_query_arguments(self, recall: float) -> None:
        self._recall = recall
        settings = {**self._options, "recall": recall}
        self.name = f"jlann({', '.join(f'{key}={value}' for key, value in settings.items())})"

    def query(self, q: np.ndarray, n: int) -> np.ndarray:
        return self._index.search(q, n, recall=self._recall).ids

    def batch_query(self, X: np.ndarray, n: int) -> None:
        self._batch = self._index.search(X, n, recall=self._recall).ids

    def get_batch_results(self) -> np.ndarray:
        return self._batch

    def get_memory_usage(self) -> float:
        """The process's resident kilobytes, as for every other entry."""
        import psutil  # ann-benchmarks depends on it

        return psutil.Process().memory_info().rss / 1024

    def get_additional(self) -> dict[str, Any]:
        return {}

    def done(self) -> None:
        self._index = jlann.Index(self._metric, **self._options)

    def __str__(self) -> str:
        return self.name
