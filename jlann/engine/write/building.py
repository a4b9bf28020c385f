"""Builds an index from its stored rows, and calibrates it."""

from dataclasses import replace

import numpy as np

from jlann.engine.recall import calibration
from jlann.engine.recall.ceiling import with_store_recall
from jlann.engine.recall.sampling import Sample, draw_sample
from jlann.engine.search.planning.effort import effort_for
from jlann.engine.search.planning.plans import walk_pays
from jlann.engine.search.request import Request
from jlann.engine.state import lists
from jlann.engine.state.arrays.mapping import mapping_of
from jlann.engine.state.arrays.memory import with_room
from jlann.engine.state.graphs import suits_graph
from jlann.engine.state.id_map import Ids
from jlann.engine.state.metadata.table import Table
from jlann.engine.state.model import Model
from jlann.engine.state.settings import CODED_BITS, SMALL, Settings
from jlann.engine.state.snapshot import Parts, Snapshot, Upkeep
from jlann.engine.state.stores import SparseStore, Store, empty_store
from jlann.engine.write import upkeep
from jlann.engine.write.encoding import encode, entries_for
from jlann.engine.write.fitting import fit_model, uncoded_model, with_biases
from jlann.engine.write.linking import make_graph
from jlann.engine.write.sorting import summarised
from jlann.engine.write.subspaces import fit_subspace
from jlann.kernels.encode.entries import LEAVES, Entries, add_to_sums, encode_rows, measure_rows
from jlann.kernels.encode.lists import Lists, append_entries
from jlann.kernels.encode.summaries import summarise_lists
from jlann.kernels.machine.jit import prepare
from jlann.kernels.strategies.cells import search_cells
from jlann.kernels.strategies.full_scan import search_all_cells
from jlann.projection import SUBSPACE_KINDS, Projection

# Among 117,000 glosses a walk gains only a fifth to a half. A short scan leaves little to gain.
_FEWEST_LINKED, _LONG_SCAN = 100_000, 5_000  # rows; and entries that a usual search scans
_COMPACT_DELAY = 3  # times the rows; a compact store is chosen for its size, and a graph adds much
_USUAL = Request()
_SCANS = search_cells, search_all_cells
_SPILL_GAIN = 0.92  # second copies are kept if they cut the work of a search to this share


def _primary_entries(entries: Entries, count: int) -> Entries:
    def primaries(array: np.ndarray) -> np.ndarray:
        return array.reshape(count, entries.copies, -1)[:, 0].copy()

    arrays = {name: primaries(getattr(entries, name)) for name in ("cells", "codes", "factors")}
    return Entries(bits=entries.bits, copies=1, **arrays)


def _trials(snapshot: Snapshot, sample: Sample | None, threads: int) -> list[calibration.Trial]:
    """The caller's queries, or else stand-ins; or nothing, if there is no need to measure."""
    parts = snapshot.parts
    if snapshot.count <= SMALL or not parts.settings.store or parts.model.by_postings:
        return []
    if parts.queries is not None:
        return [calibration.trial_of_queries(snapshot, parts.queries, threads)]
    if parts.settings.is_textbook and parts.model.centroids.count == 1:
        return []  # it re-ranks by the lemma's own bound
    if sample is None:
        random = np.random.default_rng([3, parts.settings.seed])
        sample = draw_sample(parts.store, snapshot.present(), random, threads)
    residuals = lists.code_errors(parts.lists, snapshot.rows)
    return calibration.trials_of_stand_ins(snapshot, sample, residuals, threads)


def _listed(settings: Settings, model: Model, entries: Entries, count: int, threads: int) -> Lists:
    shape = model.centroids.count, model.space.width, model.lossy
    return summarised(settings, model, lists.filled(entries, count, *shape, threads), threads)


def _spilled_if_it_pays(
    snapshot: Snapshot, entries: Entries, trials: list[calibration.Trial], threads: int
) -> tuple[Snapshot, list[calibration.Trial]]:
    parts, count = snapshot.parts, snapshot.rows
    model = replace(parts.model, copies=1)
    primaries = _listed(parts.settings, model, _primary_entries(entries, count), count, threads)
    unspilled = snapshot.but(replace(parts, model=model, lists=primaries))
    two, one = (calibration.scan_cost(each, trials, threads) for each in (snapshot, unspilled))
    return (snapshot, two[1]) if two[0] <= _SPILL_GAIN * one[0] else (unspilled, one[1])


def _with_walks(snapshot: Snapshot, trials: list[calibration.Trial], threads: int) -> Snapshot:
    if not (snapshot.parts.graph and (scans := snapshot.parts.calibration)):
        return snapshot
    result = scans._replace(walks=calibration.measure_walks(snapshot, trials, threads))
    return snapshot.but(replace(snapshot.parts, calibration=result))


def _measured(snapshot: Snapshot, trials: list[calibration.Trial], threads: int) -> Snapshot:
    result = calibration.measure(snapshot, trials, threads) if trials else None
    snapshot = snapshot.but(replace(snapshot.parts, calibration=result))
    return _with_walks(snapshot, trials, threads)


def calibrated(snapshot: Snapshot, threads: int) -> Snapshot:
    return _measured(snapshot, _trials(snapshot, None, threads), threads)


def _may_link(settings: Settings, model: Model, count: int) -> bool:
    usual = _FEWEST_LINKED * (_COMPACT_DELAY if settings.store in CODED_BITS else 1)
    fewest = usual if settings.graph == "auto" else SMALL + 1
    return bool(settings.graph and settings.store) and count >= fewest and suits_graph(model)


def _with_graph(
    snapshot: Snapshot, leaves: np.ndarray, trials: list[calibration.Trial], threads: int
) -> Snapshot:
    """With a graph, if one is asked for; or if scans read much, and a walk proves quicker."""
    parts, wanted = snapshot.parts, snapshot.parts.settings.graph
    if not parts.calibration:
        return snapshot
    if wanted == "auto":
        effort = effort_for(parts.calibration, _USUAL.k, 1 - _USUAL.target)
        entries = calibration.work_done(snapshot, trials[0], _USUAL.k, effort, threads)
        if entries < _LONG_SCAN:
            return snapshot
    graph = make_graph(snapshot, threads, leaves)
    linked = snapshot.but(replace(parts, graph=graph, lists=lists.loosened(parts.lists)))
    linked = _with_walks(linked, trials, threads)
    return linked if wanted is True or walk_pays(linked.parts) else snapshot


def build(
    settings: Settings,
    store: Store,
    ids: Ids,
    table: Table,
    count: int,
    next_id: int,
    earlier: Parts | None,
    threads: int,
    planned: int = 0,
    needs_codes: bool = False,
) -> Snapshot:
    """Index the first `count` rows, none of them removed. `eps` allows for `planned` rows."""
    if count > SMALL:  # all at once, so that every core can compile
        prepare(measure_rows, encode_rows, add_to_sums, append_entries, summarise_lists, *_SCANS)
    dim, sparse = store.rows.dim, isinstance(store, SparseStore)
    kind, size = settings.choose_map(dim, sparse, max(count, planned))
    projection = earlier.model.projection if earlier else None
    if kind in SUBSPACE_KINDS:
        projection = fit_subspace(settings, store, count, size)
    elif projection is None or (projection.kind, projection.n_components) != (kind, size):
        projection = Projection(dim, size, kind=kind, seed=settings.seed)
    queries = earlier.queries if earlier else None
    if count <= SMALL and settings.is_usual and not (sparse or needs_codes):
        # It is searched exactly, so codes would only keep its first answer waiting for kernels.
        model = uncoded_model(settings, store, count, projection)
        no_codes = np.zeros((0, 0), np.float32)
        inverted = lists.new_lists(np.zeros(1), 1, *lists.block_shape(model.space.width, 1, False))
        parts = Parts(settings, model, inverted, store, no_codes, ids, queries=queries)
        return Snapshot(parts, count, 0, next_id, Upkeep(), table)
    model, sample = fit_model(settings, store, count, projection, threads)
    row_codes = np.zeros((0, model.row_code_words), np.float32)
    row_codes = with_room(row_codes, 0, count, from_file=mapping_of(store.values) is not None)
    leaves = np.empty((count, LEAVES), np.int32) if _may_link(settings, model, count) else None
    entries = entries_for(model, count, row_codes, leaves)
    space, centroids = model.space, model.centroids
    encode(space, centroids, store.rows, count, entries, threads, "Encoding", by_regions=True)
    model = with_biases(model, entries, sample)
    kept = store if settings.store else empty_store(dim, sparse)

    inverted = _listed(settings, model, entries, count, threads)
    parts = Parts(settings, model, inverted, kept, row_codes, ids, queries=queries)
    snapshot = Snapshot(parts, count, 0, next_id, Upkeep(), table)
    trials = _trials(snapshot, sample, threads)
    if trials and model.copies > 1:
        snapshot, trials = _spilled_if_it_pays(snapshot, entries, trials, threads)
    snapshot.upkeep = upkeep.fresh(entries, count, snapshot.parts.lists)
    del entries, inverted, parts  # to make room for a graph
    snapshot = _measured(snapshot, trials, threads)
    if leaves is not None:
        snapshot = _with_graph(snapshot, leaves, trials, threads)
    return with_store_recall(snapshot, threads)
