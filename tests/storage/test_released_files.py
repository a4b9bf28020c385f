"""Files saved by each released format open whole. The files are never made again.

A new format adds a folder beside `format-1`, with the same cases saved by it. From format 2 on,
"fine" had two more vectors, which were removed and have left blanks. From format 3 on, "tuned" has
a graph, which has lost 20 more vectors and lacks the last 10; and "logged" is a file with a log.
Format 3 also has "linked", with a log, a graph and words together.
From format 4 on, there is "bits"; and "int8", whose fields mix kinds, is the older file saved anew.
"""

import datetime as dt
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file
from scipy.sparse import csr_array

import jlann
from jlann.integrations.dask import ShardedIndex
from tests.brute_force import assert_exact, distances, recall

FOLDERS = sorted((Path(__file__).parents[1] / "released").glob("format-*"))
SAVED = [(folder, file.stem) for folder in FOLDERS for file in sorted(folder.glob("*.jlann"))]
LOGGED = [folder / "logged.jlann" for folder, name in SAVED if name == "logged"]
SAVED = [(folder, name) for folder, name in SAVED if name not in ("logged", "linked", "bits")]
RECORDS = [
    {"text": "näme", "number": -7, "flag": True, "day": dt.date(2020, 2, 29), "list": [1, "a"]},
    {"text": "", "number": 2.5, "day": dt.datetime(2020, 2, 29, 12), "list": {"key": None}},
    {"number": 2**64 - 1, "day": dt.datetime(2020, 1, 1, tzinfo=dt.UTC), "list": dt.time(9, 30)},
]


def cases(images):
    """For each file: the options of its index, its vectors and its ids."""
    small = images.reshape(-1, 7, 4, 7, 4)[:, 1:5, 0, 2:6, 0].reshape(-1, 16)
    sparse = csr_array(images[:30])
    wide = csr_array((sparse.data, sparse.indices * 2_000_000, sparse.indptr), (30, 2**31))
    return {
        "tuned": ({"metric": "l2"}, small[:2100], np.arange(2100) * 3),
        "textbook": (
            {"metric": "cosine", "n_components": 8, "store": "float16"},
            small[:40] / 4,
            [f"näme {row}" for row in range(40)],
        ),
        "fine": ({"metric": "l2", "cells": 3}, images[:30, 280:504] / 255, np.arange(30)),
        "int8": ({"metric": "cosine", "store": "int8"}, small[:40] + 1, np.arange(40)),
        "int4": ({"metric": "l2", "store": "int4"}, small[:40] + 1, np.arange(40)),
        "sparse": ({"metric": "ip"}, wide, np.arange(30)),
        "codes": (
            {"metric": "l2", "store": None, "bits": 4, "cells": 3},
            small[:60],
            np.arange(60),
        ),
    }


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize(("folder", "name"), SAVED, ids=lambda each: Path(each).name)
def test_a_released_file_opens_whole_and_takes_updates(images, folder, name, mmap):
    options, vectors, ids = cases(images)[name]
    index = jlann.load(folder / f"{name}.jlann", mmap=mmap)
    assert len(index) == len(ids)
    assert options.items() <= index.info().items()
    if name in ("int8", "int4"):
        errors = np.linalg.norm(index[ids] - vectors, axis=1) / np.linalg.norm(vectors, axis=1)
        assert errors.max() < (0.02 if name == "int8" else 0.2)
        assert index.metadata(ids[:3]) == (RECORDS if name == "int8" else [{}] * 3)
    elif index.info()["store"]:
        assert abs(index[list(ids)] - vectors).max() == 0

    # The estimates come from the projection, the centroids and the codes together.
    estimates = index.search(vectors[:10], 5, probes=3, rerank=False).distances
    if index._live.snapshot.parts.model.copies:
        saved = np.load(folder / f"{name}-estimates.npy")
        np.testing.assert_allclose(estimates, saved, rtol=0.01, atol=0.01 * abs(saved).max())
    else:  # the file has no codes, and those made for that search differ from one CPU to another
        truth = distances(options["metric"], vectors[:10], index[ids])
        assert_exact(truth, index.search(vectors[:10], 5), atol=1e-3 * truth.mean())
        assert abs(estimates - np.sort(truth)[:, :5]).mean() < 0.1 * truth.mean()

    if name == "tuned":
        assert index.info()["calibration"] == "queries"
        found, exact = (index.search(vectors[:200], **how) for how in ({}, {"delta": 0}))
        assert (found.distances <= exact.distances[:, -1:]).mean() >= 0.94
        assert len(index._live.snapshot.parts.lists.summaries.codes)  # read, or made by that search
        has_graph = folder.name >= "format-3"
        assert index.explain(vectors[:3])["strategy"] == ("walk" if has_graph else "cells")
        assert index.search(vectors[-10:], 1).distances.max() == 0
    if name == "fine":  # fine codes that were misread would lose a vector's own row
        assert index.search(vectors, 1, probes=2).ids[:, 0].tolist() == list(ids)
        assert index._live.snapshot.parts.model.has_fine_codes
        has_summaries = len(index._live.snapshot.parts.lists.summaries.codes) > 0
        assert has_summaries == (folder.name != "format-1")
    new_id = "new" if name == "textbook" else 10**6
    index.add(vectors[5:6], [new_id])
    index.remove(ids[5])
    assert index.search(vectors[5:6], 1, only=[new_id, ids[5]]).ids.tolist() == [[new_id]]


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
def test_released_bits_open_whole(images, folder):
    bits, index = images[:40] > 127, jlann.load(folder / "bits.jlann")
    packed, differing = np.packbits(bits, axis=1), (bits[:, None] != bits).sum(axis=2)
    np.testing.assert_array_equal(index[range(40)], packed)
    for how in ({}, {"probes": 40}):
        np.testing.assert_array_equal(index.search(packed, 3, **how)[1], np.sort(differing)[:, :3])


@pytest.mark.parametrize("path", LOGGED, ids=lambda path: path.parent.name)
def test_a_released_log_is_replayed_and_appended_to(images, path, tmp_path):
    """Ten items were saved. Then came an add, a transaction and new attributes."""
    vectors, ids = cases(images)["codes"][1], [f"item {row}" for row in range(12) if row != 3]
    with jlann.open(shutil.copy(path, tmp_path)) as index:
        assert index.ids().tolist() == ids
        np.testing.assert_array_equal(index[ids], np.delete(vectors[:12], 3, axis=0))
        assert index.attributes == {"model": "näme"}
        assert index.metadata(["item 0", "item 7", "item 11"]) == [
            {"body": "word0 rewritten"},
            {"body": "word7 text", "rare": 2.5},
            {"body": "word11 text"},
        ]
        for text, id in (("word5", "item 5"), ("rewritten", "item 0"), ("word10", "item 10")):
            assert index.search_text(text, 2).ids.tolist() == [id, None]
        index.add(vectors[20], ["new"])
    assert jlann.load(tmp_path / path.name).search(vectors[20], 1).ids == ["new"]


def test_a_released_file_with_a_log_a_graph_and_words_opens_whole(images, tmp_path):
    """Its log adds the last ten items, removes the first two, and rewrites the text of the next."""
    vectors, path = cases(images)["tuned"][1], shutil.copy(FOLDERS[2] / "linked.jlann", tmp_path)
    truth = distances("l2", vectors[-200:], vectors)
    truth[:, :2] = np.inf
    for is_upgraded in (False, True):
        with jlann.open(path) as index:
            assert index.ids().tolist() == list(range(2, 2100))
            np.testing.assert_array_equal(index[range(2, 2100)], vectors[2:])
            assert index.explain(vectors[:3])["strategy"] == "walk"
            assert recall(truth, index.search(vectors[-200:]).ids) >= 0.95
            found = (index.search_text(text, 20).ids for text in ("word2", "rewritten", "later"))
            expected = [[702, 1402], [2], list(range(2090, 2100))]
            assert [sorted(ids[ids >= 0]) for ids in found] == expected
            assert index.metadata([5])[0].get("seen", False) == is_upgraded
            index.update([5], [{"seen": True}])


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_released_pickle_meets_the_recall_target_on_queries_unlike_it(images, folder):
    vectors = cases(images)["tuned"][1].copy()
    queries = vectors[:300] + 9
    vectors[:, 0], queries[:, 0] = 1, 10_000
    index = pickle.loads((folder / "ip.pickle").read_bytes())
    for each in (pickle.loads(pickle.dumps(index)), index):
        assert recall(distances("ip", queries, vectors), each.search(queries).ids) >= 0.94
        np.testing.assert_array_equal(each[range(2100)], vectors)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_released_folder_of_shards_opens(images, folder):
    vectors = cases(images)["codes"][1]
    index = ShardedIndex(folder / "shards")
    index.verify()
    assert_exact(distances("l2", vectors, vectors), index.search(vectors))


def test_the_safetensors_library_reads_a_saved_index(images, tmp_path):
    index = jlann.Index()
    index.add(images[:50] / 2, ids=range(100, 150))
    index.save(tmp_path / "index.jlann")
    arrays = load_file(tmp_path / "index.jlann")
    np.testing.assert_array_equal(arrays["originals.values"], images[:50] / 2)
    np.testing.assert_array_equal(arrays["keys"], range(100, 150))
