"""The jobs of upkeep. Each makes a better snapshot of the same items, and changes nothing.

Later writes may go on beside a job, since they keep to rows and removals that it does not count.
"""

from dataclasses import replace

import numpy as np

from jlann.engine.search.planning.plans import walk_pays
from jlann.engine.state import lists
from jlann.engine.state.arrays.memory import gathered, give_back
from jlann.engine.state.settings import SMALL
from jlann.engine.state.snapshot import Snapshot
from jlann.engine.state.text.segments import merged
from jlann.engine.write import building, erasing, upkeep
from jlann.engine.write.linking import make_graph
from jlann.engine.write.sorting import sorted_afresh
from jlann.engine.write.upkeep import Job
from jlann.kernels.codes.rabitq import ROW
from jlann.threads import thread_count


def _freed(snapshot: Snapshot) -> Snapshot:
    """With a copy of the items that are present, numbered afresh. Its codes stay as they are."""
    parts, present = snapshot.parts, snapshot.present()
    store = parts.store.keeping(present) if parts.settings.store else parts.store
    queries = erasing.sample_without_removed(snapshot)
    parts = replace(parts, store=store, ids=parts.ids.keeping(present), queries=queries)
    table = snapshot.table.keeping(present)
    after = Snapshot(parts, len(present), 0, snapshot.next_id, snapshot.upkeep, table)
    if snapshot.words and len(present):
        rows = np.arange(len(present), dtype=np.int32)
        after.words = (replace(merged(snapshot.words), rows=rows),)
    return after


def refitted(
    snapshot: Snapshot, threads: int, planned: int = 0, needs_codes: bool = False
) -> Snapshot:
    """Built afresh from its store, so its lists may lack the newest rows."""
    items = _freed(snapshot) if snapshot.removed else snapshot
    parts, numbers = items.parts, (items.count, items.next_id)
    given = parts.settings, parts.store, parts.ids, items.table, *numbers, parts, threads
    after = building.build(*given, planned, needs_codes)
    after.words = items.words
    return after


def _sorted(snapshot: Snapshot, threads: int, frees: bool) -> Snapshot:
    """With fresh lists, which leave out the removed rows.

    A walk takes every entry with a summary to be in the graph, so they need a fresh one.
    """
    old, present, kept = snapshot.parts, snapshot.present(), np.full(snapshot.rows, -1, np.int32)
    kept[present] = present
    links = old.graph and len(present) > SMALL and (old.settings.graph is True or walk_pays(old))
    graph = make_graph(snapshot, threads, frees=frees) if links else None
    # The copies come after it, so that they do not share the memory with its making.
    slack = lists.SLACK * (frees and len(present) > upkeep.MOST_IN_A_CALL)
    parts = replace(old, lists=sorted_afresh(old, kept, threads, slack), graph=graph)
    if not frees:
        return snapshot.but(parts)
    rows = lists.factor_of_entries(parts.lists, parts.lists.blocks.rows, ROW)
    rows[:] = snapshot.renumbering(present).take(rows, mode="clip") if snapshot.rows else 0
    give_back()
    codes = gathered(parts.row_codes, present) if parts.model.row_code_words else parts.row_codes
    return _freed(snapshot.but(replace(parts, row_codes=codes)))


def done(job: Job, snapshot: Snapshot, threads: int, frees: bool) -> Snapshot:
    """If it `frees` the removed rows, the result shares nothing that a write changes."""
    if job is Job.REFIT or erasing.needs_refit(snapshot):
        return refitted(_freed(snapshot) if frees else snapshot, threads)
    if job is Job.SORT:
        return _sorted(erasing.without_idle_cells(snapshot), threads, frees)
    return snapshot


def fit_to_save(snapshot: Snapshot) -> Snapshot:
    """With nothing that tells of a removed row, once the rows themselves are left out."""
    return erasing.cleaned(done(Job.REWRITE, snapshot, thread_count(None), frees=False))
