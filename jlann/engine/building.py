"""Builds an index from its stored rows, and calibrates it."""

from dataclasses import replace

import numpy as np

from jlann.engine import calibration, lists, wear
from jlann.engine.encoding import encode
from jlann.engine.ids import Ids
from jlann.engine.memory import mapping_of, with_room
from jlann.engine.model import Sample, draw_sample, fit_model
from jlann.engine.plan import Calibration
from jlann.engine.settings import SMALL, Settings
from jlann.engine.snapshot import Parts, Snapshot, Wear
from jlann.engine.store import SparseStore, Store, empty_store
from jlann.kernels.build import Entries
from jlann.projection import Projection

_FEWEST_NEWCOMERS = 25  # fewer are too small a sample to calibrate on
_MOST_NEWCOMERS = 0.9  # past this share of the index, its own calibration speaks for them


def _home_entries(entries: Entries, count: int) -> Entries:
    def homes(array: np.ndarray) -> np.ndarray:
        return array.reshape(count, entries.copies, -1)[:, 0].copy()

    arrays = {name: homes(getattr(entries, name)) for name in ("cells", "codes", "factors")}
    return Entries(bits=entries.bits, copies=1, **arrays)


def _investigate(
    snapshot: Snapshot, sample: Sample | None, threads: int
) -> calibration.Findings | None:
    """Findings on the caller's queries, or else on stored vectors; None if none are needed."""
    parts = snapshot.parts
    if snapshot.count <= SMALL or not parts.settings.store:
        return None
    if parts.queries is not None:
        return calibration.investigate(snapshot, parts.queries, False, threads)
    if parts.settings.is_textbook and parts.model.centres.count == 1:
        return None  # it re-ranks by the lemma's own bound
    if sample is None:
        random = np.random.default_rng([3, parts.settings.seed])
        sample = draw_sample(parts.store, snapshot.present(), random, threads)
    # Each costs a sweep, and through a lossy projection much re-ranking, so then take fewer.
    is_costly = parts.model.lossy or snapshot.count * parts.model.space.width > 10**8
    rows = sample.stand_ins(calibration.SAMPLE_SIZE * (3 if is_costly else 5) // 5)
    return calibration.investigate(snapshot, parts.store.take(rows), True, threads)


def _conclusion(
    parts: Parts, findings: calibration.Findings | None, threads: int
) -> Calibration | None:
    if findings is None:
        return None
    return calibration.conclude(
        findings, lists.list_sizes(parts.lists), parts.model.refines, threads
    )


def _with_calibration(snapshot: Snapshot, result: Calibration | None) -> Snapshot:
    parts = replace(snapshot.parts, calibration=result)
    return snapshot.but(parts, snapshot.wear._replace(changed=0))


def calibrated(snapshot: Snapshot, threads: int) -> Snapshot:
    findings = _investigate(snapshot, None, threads)
    return _with_calibration(snapshot, _conclusion(snapshot.parts, findings, threads))


def _minding_newcomers(
    whole: Calibration | None, snapshot: Snapshot, count: int, threads: int
) -> Calibration | None:
    """Raise the effort to what the last rows need: later queries are likely to resemble them."""
    parts = snapshot.parts
    are_a_group = _FEWEST_NEWCOMERS <= count < _MOST_NEWCOMERS * snapshot.count
    if whole is None or parts.queries is not None or not are_a_group:
        return whole
    rows = np.arange(snapshot.count - count, snapshot.count, dtype=np.int32)
    random = np.random.default_rng([3, parts.settings.seed])
    findings = _investigate(snapshot, draw_sample(parts.store, rows, random, threads), threads)
    recent = _conclusion(parts, findings, threads) or whole
    efforts, caution = np.maximum(whole.efforts, recent.efforts), max(whole.caution, recent.caution)
    return replace(whole, efforts=efforts, caution=caution)


def build(
    settings: Settings,
    store: Store,
    ids: Ids,
    count: int,
    next_id: int,
    earlier: Parts | None,
    threads: int,
    planned: int = 0,
    newcomers: int = 0,
) -> Snapshot:
    """Index the first `count` rows, none of them removed. `eps` allows for `planned` rows.

    The recall target is to hold for the last `newcomers` rows on their own too.
    """
    dim, sparse = store.rows.dim, isinstance(store, SparseStore)
    kind, size = settings.choose_map(dim, sparse, max(count, planned))
    projection = earlier.model.projection if earlier else None
    if projection is None or (projection.kind, projection.n_components) != (kind, size):
        projection = Projection(dim, size, kind=kind, seed=settings.seed)
    model, sample = fit_model(settings, store, count, projection, threads)
    width, cells = model.space.width, model.centres.count
    details = np.zeros((0, model.detail_words), np.float32)
    details = with_room(details, 0, count, from_file=mapping_of(store.values) is not None)
    entries = model.new_entries(count, details)
    encode(model.space, model.centres, store.rows, count, entries, threads, "Encoding")
    model = model.with_biases(entries)
    kept = store if settings.store else empty_store(dim, sparse)
    cell_lists = lists.filled(entries, count, cells, width, model.lossy, threads)
    queries = earlier.queries if earlier else None
    parts = Parts(settings, model, cell_lists, kept, details, ids, queries=queries)
    snapshot = Snapshot(parts, count, 0, next_id, Wear())

    findings = _investigate(snapshot, sample, threads)
    if findings and model.copies > 1:
        # Keep the second copies only where they make searches quicker.
        homes = entries.cells[:: entries.copies]
        at_home = findings.at_home(homes)
        cost_at_home = at_home.scan_cost(np.bincount(homes, minlength=cells))
        if findings.scan_cost(lists.list_sizes(cell_lists)) > 0.85 * cost_at_home:
            cell_lists = lists.filled(
                _home_entries(entries, count), count, cells, width, model.lossy, threads
            )
            parts, findings = (
                replace(parts, model=replace(model, copies=1), lists=cell_lists),
                at_home,
            )
    snapshot = snapshot.but(parts, wear.fresh(entries, count, sample, cell_lists))
    whole = _conclusion(parts, findings, threads)
    return _with_calibration(snapshot, _minding_newcomers(whole, snapshot, newcomers, threads))
