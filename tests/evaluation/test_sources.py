import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from jlann.evaluation.sources import open_corpus

SAMPLE = Path(__file__).parents[2] / "datasets" / "fashion-mnist-test-images.gz"


@pytest.fixture
def saved(tmp_path):
    def save(name, rows):
        np.save(tmp_path / name, rows)
        return tmp_path / f"{name}.npy"

    return save


def test_a_plain_file_gives_up_a_tenth_as_queries(images, saved):
    corpus = open_corpus(saved("pictures", images[:300].astype(np.float64)), rows=200)
    assert (corpus.name, corpus.metric, corpus.vectors.dtype) == ("pictures", "l2", np.float32)
    assert (len(corpus.vectors), len(corpus.queries)) == (180, 20)
    assert cdist(corpus.queries, corpus.vectors).min() > 0


def test_a_query_file_leaves_the_vectors_whole(images, saved):
    corpus = open_corpus(saved("x", images[:30]), queries=saved("q", images[30:35]), metric="ip")
    assert np.array_equal(corpus.vectors, images[:30])
    assert np.array_equal(corpus.queries, images[30:35])
    assert corpus.metric == "ip"


def test_sparse_rows_stay_sparse(images, tmp_path):
    scipy.sparse.save_npz(tmp_path / "x.npz", scipy.sparse.csr_array(images[:50]))
    corpus = open_corpus(tmp_path / "x.npz")
    assert corpus.vectors.nnz + corpus.queries.nnz == np.count_nonzero(images[:50])


def test_listed_neighbours_are_kept_only_while_they_are_true(images, tmp_path, saved):
    path, neighbors = tmp_path / "x.hdf5", cdist(images[50:55], images[:50], "cosine").argsort()
    with h5py.File(path, "w") as file:
        file.update(train=images[:50], test=images[50:55], neighbors=neighbors)
        file.attrs["distance"] = "angular"
    corpus = open_corpus(path)
    assert corpus.metric == "cosine"
    assert np.array_equal(corpus.queries, images[50:55])
    assert np.array_equal(corpus.neighbors, neighbors)
    for change in ({"rows": 20}, {"metric": "l2"}, {"queries": saved("q", images[60:65])}):
        assert open_corpus(path, **change).neighbors is None


@pytest.mark.parametrize(
    ("vectors", "queries", "message"),
    [
        ([[1, 2], [3, np.nan]], None, "row 1"),
        ([[1, 2], [3, 4]], [[1e300, 0]], "row 0"),
        ([[1, 2], [3, 4]], [[1, 2, 3]], "2 dimensions.* 3"),
        ([[1, 2]], None, "one vector"),
    ],
)
def test_bad_files_are_refused(saved, vectors, queries, message):
    with pytest.raises(ValueError, match=message):
        open_corpus(saved("x", vectors), queries=queries and saved("q", queries))


def test_an_unknown_name_lists_the_corpora():
    with pytest.raises(ValueError, match="fashion, glosses"):
        open_corpus("fasion")


def test_the_bundled_sample_is_read_as_vectors_or_as_queries(images):
    corpus = open_corpus(SAMPLE, queries=SAMPLE, rows=50)
    assert np.array_equal(corpus.vectors, images[:50]) and np.array_equal(corpus.queries, images)


def test_an_idx_file_need_not_be_packed_but_must_be_whole(tmp_path):
    path, content = tmp_path / "images", np.array([0x803, 4, 2, 3], ">u4").tobytes() + bytes(24)
    path.write_bytes(content)
    assert open_corpus(path).vectors.shape == (3, 6)
    for broken, cause in (
        (content[:-1], "4 images of 2 × 3"),
        (gzip.compress(content)[:-9], "damaged"),
    ):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match=cause):
            open_corpus(path)
