"""The postings of words in an index file, and back. They are saved as one segment."""

from collections.abc import Callable

import numpy as np

from jlann.engine.state.segments import Segment, merged
from jlann.engine.state.snapshot import Snapshot
from jlann.engine.state.words import Words, words_of


def word_arrays(snapshot: Snapshot) -> dict[str, np.ndarray]:
    if not (snapshot.parts.settings.text and snapshot.count):
        return {}
    whole = merged(words_of(snapshot))
    names = "keys", "starts", "items", "counts", "lengths"
    return {f"words.{name}": getattr(whole, name) for name in names}


def read_words(array: Callable[..., np.ndarray], count: int, is_mapped: bool) -> Words:
    """`array` returns the array of a name, once it is found to have a type and a shape."""
    if not count:
        return ()
    keys, items = array("words.keys", "int64", None), array("words.items", "int32", None)
    starts = array("words.starts", "int64", len(keys) + 1)
    counts = array("words.counts", "int32", len(items))
    lengths = array("words.lengths", "int32", count)
    rows, total = np.arange(count, dtype=np.int32), int(lengths.sum(dtype=np.int64))
    segment = Segment(keys, starts, items, counts, rows, lengths, total, is_checked=not is_mapped)
    if not is_mapped:
        segment.check()
    return (segment,)
