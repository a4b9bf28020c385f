"""Tracks how far an index has moved from what it was fitted to, and says when to act."""

import numpy as np

from jlann.engine.state import lists
from jlann.engine.state.settings import SMALL
from jlann.engine.state.snapshot import Parts, Snapshot, Upkeep
from jlann.engine.write.fitting import OUTLIER
from jlann.engine.write.sorting import wants_summaries
from jlann.kernels.encode.entries import ENTRY_NORM_TERM, FACTORS, RESIDUAL, Entries
from jlann.kernels.encode.lists import Lists

_GROWTH = 2  # the cells are refitted when the count moves by this factor
_DRIFT = 0.015  # or when rows that fit no cell come to about this share
_CROWDING = 1.25  # or when they fill the cells this much less evenly
_WASTE = 1 / 6  # of the rows, that may be removed before their space is freed
_UNSORTED = (
    1 / 8
)  # of the entries, that may lack a summary or be gone before lists are sorted again
_LONGEST = 20  # so many vectors are taken to be the usual answers under ip


def _crowding(inverted: Lists) -> float:
    """How much fuller the average entry's cell is than the average cell."""
    sizes = lists.list_sizes(inverted).astype(np.float64)
    return float((sizes**2).mean() / max(sizes.mean() ** 2, 1e-30))


def fresh(entries: Entries, count: int, inverted: Lists) -> Upkeep:
    norm_terms = np.sort(entries.factors[ENTRY_NORM_TERM :: FACTORS * entries.copies])
    return Upkeep(
        _crowding(inverted), long_norm_term=max(float(norm_terms[-min(_LONGEST, count)]), 0.0)
    )


def after_adding(base: Snapshot, entries: Entries, count: int, displaced: np.ndarray) -> Upkeep:
    upkeep, step = base.upkeep, FACTORS * entries.copies
    unit, most = base.parts.model.residual + 1e-30, OUTLIER
    if count == 1:
        excess = min(float(entries.factors[RESIDUAL]) / unit, most)
    else:
        excess = float(np.minimum(entries.factors[RESIDUAL::step] / np.float64(unit), most).sum())
    # Ordinary rows wear the sum back down, so that only a run of strange ones builds it up.
    drift = max(0.0, upkeep.drift + excess - 1.1 * count)
    long_excess = upkeep.long_excess
    if upkeep.long_norm_term:
        # Under ip, even one vector longer than the rest can be an answer to most queries.
        norm_terms = entries.factors[ENTRY_NORM_TERM::step].astype(np.float64)
        if (norm_terms[0] if count == 1 else norm_terms.max()) > 1.05 * upkeep.long_norm_term:
            long_excess += float(np.clip(norm_terms / upkeep.long_norm_term - 1.05, 0, 1).sum())
    changes = upkeep.added + count, upkeep.changed + count + len(displaced)
    return Upkeep(upkeep.crowding, drift, upkeep.long_norm_term, long_excess, *changes)


def after_removing(base: Snapshot, rows: np.ndarray) -> Upkeep:
    return base.upkeep._replace(changed=base.upkeep.changed + len(rows))


def is_wasteful(snapshot: Snapshot) -> bool:
    return snapshot.removed > _WASTE * snapshot.rows


def is_turned_over(snapshot: Snapshot) -> bool:
    """Whether most of the vectors that were fitted to have gone."""
    upkeep, count = snapshot.upkeep, snapshot.count
    return _GROWTH * count < snapshot.parts.model.fitted or upkeep.added > 2 * count


def is_outgrown(snapshot: Snapshot, batch: int) -> bool:
    """Whether the size alone calls for a new model. A large batch can afford one sooner."""
    count, fitted = snapshot.count, snapshot.parts.model.fitted
    if fitted <= SMALL:
        return count > SMALL or count >= 2 * fitted
    return count >= fitted * (1.5 if 4 * batch >= count else _GROWTH)


def needs_more_dimensions(parts: Parts, count: int) -> bool:
    size = parts.model.projection.n_components
    if parts.settings.eps is None or size >= parts.dim:
        return False
    return (parts.settings.wanted_components(count) or 0) > size


def _is_due(snapshot: Snapshot, batch: int) -> bool:
    """Counting the cells' sizes takes a while, so do it once for each hundredth that changes."""
    changed, step = snapshot.upkeep.changed, snapshot.parts.model.fitted // 100 + 16
    return changed // step != (changed - batch) // step


def is_unsorted(snapshot: Snapshot, batch: int) -> bool:
    parts = snapshot.parts
    if not (_is_due(snapshot, batch) and wants_summaries(parts.settings, parts.model)):
        return False
    held, wanted = int(lists.list_sizes(parts.lists).sum()), snapshot.count * parts.model.copies
    return (held - int(lists.covered_sizes(parts.lists).sum())) + (
        held - wanted
    ) > _UNSORTED * wanted


def has_drifted(snapshot: Snapshot, batch: int) -> bool:
    upkeep, count = snapshot.upkeep, snapshot.count
    if count <= SMALL:
        return False
    is_crowded = (
        _is_due(snapshot, batch) and _crowding(snapshot.parts.lists) > _CROWDING * upkeep.crowding
    )
    return is_crowded or upkeep.drift > _DRIFT * count or upkeep.long_excess >= 1
