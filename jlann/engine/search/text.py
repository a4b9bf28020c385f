"""From a caller's texts and a checked request to named neighbours."""

from typing import Any

import numpy as np

from jlann.engine.search import bm25, filters
from jlann.engine.search.answering import Neighbors
from jlann.engine.search.conditions import check_condition
from jlann.engine.search.request import Request
from jlann.engine.state.settings import Settings
from jlann.engine.state.snapshot import Snapshot
from jlann.threads import thread_count


def search_text(
    settings: Settings, snapshot: Snapshot | None, texts: Any, request: Request
) -> Neighbors:
    settings = snapshot.parts.settings if snapshot else settings
    queries, is_single = bm25.check_texts(settings, texts, "queries")
    shape = len(queries), min(request.k, snapshot.count if snapshot else 0)
    ids, distances = np.empty(shape, np.int64), np.empty(shape, np.float32)
    if snapshot is None:
        for where in request.where if isinstance(request.where, list | tuple) else [request.where]:
            check_condition({} if where is None else where)
    else:
        if snapshot.count and not any(name in snapshot.table.columns for name in settings.text):
            filters.complain({"text": f"no row has the field {settings.text[0]!r}"}, request)
        threads = 1 if is_single else thread_count(request.threads)
        for numbers, filter_ in filters.resolve(snapshot, request, len(queries), 0):
            some = queries if numbers is None else [queries[number] for number in numbers]
            rows, found = bm25.best_rows(snapshot, some, shape[1], filter_, threads)
            places = slice(None) if numbers is None else numbers
            ids[places] = np.where(rows < 0, -1, snapshot.parts.ids.labels[rows])
            distances[places] = found
        if snapshot.parts.ids.names is not None:
            ids = snapshot.parts.ids.names.strings(ids)
    return Neighbors(ids[0], distances[0]) if is_single else Neighbors(ids, distances)
