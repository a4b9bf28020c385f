"""Recognises copies that a compact store rounded differently.

A vector is rounded about the nearest anchor, and a growing store gains anchors. So a late copy may
lie as far from an early one as rounding errs. Both still have the same fingerprint.
"""

from dataclasses import replace

import numpy as np

from jlann.engine.state.snapshot import Snapshot
from jlann.engine.state.stores import CodedStore

_CHUNK_VALUES = 2**21


def _may_be_copies(store: CodedStore, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Fingerprints are short, so most rows that share one are unrelated."""
    ours, theirs = (store.take(rows).astype(np.float64) for rows in (firsts, seconds))
    lengths, apart = np.linalg.norm(ours, axis=1), np.linalg.norm(ours - theirs, axis=1)
    errors = np.hypot(store.errors(firsts), store.errors(seconds))
    allowed = errors * (1.2 + 4 / np.sqrt(store.rows.dim)) + 1e-5  # few dimensions scatter more
    is_as_long = np.abs(np.linalg.norm(theirs, axis=1) - lengths) <= 1e-5 * lengths
    return is_as_long & (apart <= allowed * lengths)


def _first_copies(store: CodedStore, rows: np.ndarray) -> np.ndarray:
    """For each of the sorted `rows`, the first of them that is the same vector, or else itself."""
    fingerprints, anchors = store.fingerprints_and_anchors(rows)
    _, leaders, groups = np.unique(fingerprints, return_index=True, return_inverse=True)
    is_mixed = np.bincount(groups, anchors != anchors[leaders][groups]) > 0
    left, firsts = np.flatnonzero(is_mixed[groups] & (fingerprints > 0)), rows.copy()
    step = max(_CHUNK_VALUES // store.rows.dim, 1)
    while len(left):
        _, leaders, groups = np.unique(fingerprints[left], return_index=True, return_inverse=True)
        ahead = left[leaders][groups]
        is_done = left == ahead
        others = np.flatnonzero(~is_done)
        for start in range(0, len(others), step):
            some = others[start : start + step]
            is_done[some] = _may_be_copies(store, rows[ahead[some]], rows[left[some]])
        firsts[left[is_done]], left = rows[ahead[is_done]], left[~is_done]
    return firsts


def with_copies_alike(snapshot: Snapshot, rows: np.ndarray) -> Snapshot:
    """A snapshot for exact searches, in which each of the `rows` is rounded as its first copy."""
    store = snapshot.parts.store
    if not isinstance(store, CodedStore) or ((firsts := _first_copies(store, rows)) == rows).all():
        return snapshot
    sources = np.arange(snapshot.rows, dtype=np.int32)
    sources[rows] = firsts
    return snapshot.but(replace(snapshot.parts, store=store.keeping(sources)))
