"""A search's options, checked once. Every way of searching starts here, so add an option here."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from jlann import checks
from jlann.engine.search.id_sets import IdSet, is_for_each_query, plain
from jlann.engine.state.id_map import is_one_id
from jlann.engine.state.values import MAX_NESTING

DEFAULT_RECALL = 0.95


@dataclass(eq=False, slots=True)
class Request:
    k: int
    recall: float | None = None
    delta: float | None = None
    probes: int | None = None
    rerank: bool | int = True
    threads: int | None = None
    only: Any = None
    exclude: Any = None
    where: Any = None
    # Equal options with no filter give the same object, which keys the plans. This is that object.
    unfiltered: "Request | None" = None
    # For one shard of an index: where to put warnings, which only the whole can judge.
    complaints: dict[str, str] | None = None

    @property
    def aims_at_recall(self) -> bool:
        return self.delta is None and self.probes is None

    @property
    def target(self) -> float:
        return self.recall or DEFAULT_RECALL

    def options(self) -> dict[str, Any]:
        """As `Index.search` takes them."""
        return {field.name: getattr(self, field.name) for field in fields(self)[:-2]}

    def reusable(self) -> "Request":
        """The same, for several searches. An iterator would be spent on the first."""
        only, exclude = _reusable(self.only), _reusable(self.exclude)
        return replace(self, only=only, exclude=exclude, where=_spent(self.where, 0, {}))


def _spent(where: Any, depth: int, seen: dict[int, Any]) -> Any:
    """A condition with its iterators as lists. A part that it holds many times is `seen` once."""
    if not isinstance(where, Iterator | Mapping | list | tuple):
        return where
    if depth > 4 * MAX_NESTING:  # two for each level of `$and`, and then a nested value
        raise ValueError(f"a condition's nesting is limited to {MAX_NESTING} levels")
    if id(where) not in seen:
        if isinstance(where, Mapping):
            copy: Any = {key: _spent(part, depth + 1, seen) for key, part in where.items()}
        else:
            copy = [_spent(part, depth + 1, seen) for part in where]
        seen[id(where)] = copy, where  # which is kept, so that its id is not used again
    return seen[id(where)][0]


def _reusable(ids: Any) -> Any:
    ids = plain(ids)
    if checks.is_sparse(ids):
        return ids.tocsr() if ids.ndim == 2 else ids
    if is_one_id(ids) or isinstance(ids, range | Mapping | IdSet):
        return ids
    if hasattr(ids, "__array__") and np.asarray(ids).dtype == bool:
        return ids  # only NumPy's own is a mask, since a Series has labels of its own
    ids = np.asarray(ids) if hasattr(ids, "__array__") else list(ids)
    is_ragged = is_for_each_query(ids) and getattr(ids, "ndim", 1) == 1
    return list(map(_reusable, ids)) if is_ragged else ids


def check_delta(delta: Any) -> float:
    if not 0 <= checks.check_number("delta", delta) < 1:
        raise ValueError(f"delta must be at least 0 and below 1; got {delta}")
    return float(delta)


@lru_cache(maxsize=256, typed=True)
def _checked(k: Any, recall: Any, delta: Any, probes: Any, rerank: Any, threads: Any) -> Request:
    k = checks.check_count("k", k, 1, checks.MAX_COUNT)
    targets = {"recall": recall, "delta": delta, "probes": probes}
    if len(given := [name for name, value in targets.items() if value is not None]) > 1:
        raise ValueError(f"give at most one of recall, delta and probes; got {' and '.join(given)}")
    if isinstance(rerank, bool | np.bool_):
        rerank = bool(rerank)
    else:
        rerank = checks.check_count(f"rerank, for k={k},", rerank, k)
    if delta is not None and rerank is not True:
        raise ValueError(f"delta needs rerank=True; got rerank={rerank}")
    return Request(
        k,
        None if recall is None else checks.check_fraction("recall", recall),
        None if delta is None else check_delta(delta),
        None if probes is None else checks.check_count("probes", probes),
        rerank,
        None if threads is None else checks.check_count("threads", threads),
    )


def check_request(
    k: Any,
    recall: Any,
    delta: Any,
    probes: Any,
    rerank: Any,
    only: Any,
    exclude: Any,
    where: Any,
    threads: Any,
) -> Request:
    try:
        request = _checked(k, recall, delta, probes, rerank, threads)
    except TypeError:  # again without the cache, whose own complaint names no argument
        request = _checked.__wrapped__(k, recall, delta, probes, rerank, threads)
    if only is None and exclude is None and where is None:
        return request
    rest = request.k, request.recall, request.delta, request.probes, request.rerank, request.threads
    return Request(*rest, only, exclude, where, request)
