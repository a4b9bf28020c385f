"""Tracks how far an index has moved from what it was fitted to, and says when to act."""

import numpy as np

from jlann.engine.state import lists
from jlann.engine.state.model import OUTLIER
from jlann.engine.state.settings import SMALL
from jlann.engine.state.snapshot import Parts, Snapshot, Wear
from jlann.kernels.encode.entries import ENTRY_LIFT, FACTORS, RESIDUAL, Entries
from jlann.kernels.encode.lists import Lists

_GROWTH = 2  # the cells are refitted when the count moves by this factor
_DRIFT = 0.015  # or when rows that fit no cell come to about this share
_CROWDING = 1.25  # or when they fill the cells this much less evenly
_WASTE = 1 / 6  # of the rows, that may be removed before their space is freed
_LONGEST = 20  # so many vectors are taken to be the usual answers under ip


def _crowding(cell_lists: Lists) -> float:
    """How much fuller the average entry's cell is than the average cell."""
    sizes = lists.list_sizes(cell_lists).astype(np.float64)
    return float((sizes**2).mean() / max(sizes.mean() ** 2, 1e-30))


def fresh(entries: Entries, count: int, cell_lists: Lists) -> Wear:
    lifts = np.sort(entries.factors[ENTRY_LIFT :: FACTORS * entries.copies])
    return Wear(_crowding(cell_lists), long_lift=max(float(lifts[-min(_LONGEST, count)]), 0.0))


def after_adding(base: Snapshot, entries: Entries, count: int, displaced: np.ndarray) -> Wear:
    wear, step = base.wear, FACTORS * entries.copies
    unit, most = base.parts.model.residual + 1e-30, OUTLIER
    if count == 1:
        excess = min(float(entries.factors[RESIDUAL]) / unit, most)
    else:
        excess = float(np.minimum(entries.factors[RESIDUAL::step] / np.float64(unit), most).sum())
    # Ordinary rows wear the sum back down, so that only a run of strange ones builds it up.
    drift = max(0.0, wear.drift + excess - 1.1 * count)
    upset = wear.upset
    if wear.long_lift:
        # Under ip, even one vector longer than the rest can be an answer to most queries.
        lifts = entries.factors[ENTRY_LIFT::step].astype(np.float64)
        if (lifts[0] if count == 1 else lifts.max()) > 1.05 * wear.long_lift:
            upset += float(np.clip(lifts / wear.long_lift - 1.05, 0, 1).sum())
    changes = wear.added + count, wear.changed + count + len(displaced)
    return Wear(wear.crowding, drift, wear.long_lift, upset, *changes)


def after_removing(base: Snapshot, rows: np.ndarray) -> Wear:
    return base.wear._replace(changed=base.wear.changed + len(rows))


def is_wasteful(snapshot: Snapshot) -> bool:
    return snapshot.removed > _WASTE * snapshot.rows


def is_turned_over(snapshot: Snapshot) -> bool:
    """Whether most of the vectors that were fitted to have gone."""
    wear, count = snapshot.wear, snapshot.count
    return _GROWTH * count < snapshot.parts.model.fitted or wear.added > 2 * count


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


def is_worn(snapshot: Snapshot, batch: int) -> bool:
    wear, count = snapshot.wear, snapshot.count
    if count <= SMALL:
        return False
    # Counting the cells' sizes takes a while, so do it once for each hundredth that changes.
    step = snapshot.parts.model.fitted // 100 + 16
    is_due = wear.changed // step != (wear.changed - batch) // step
    is_crowded = is_due and _crowding(snapshot.parts.lists) > _CROWDING * wear.crowding
    return is_crowded or wear.drift > _DRIFT * count or wear.upset >= 1
