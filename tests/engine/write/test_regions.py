"""A build with very many cells looks for a row's cells in the nearest regions alone."""

import numpy as np

from jlann.engine.write import encoding
from tests.brute_force import built, distances, recall, shrunk


def test_rows_get_nearly_the_same_cells_and_searches_their_recall(images, monkeypatch):
    for module in ("encoding", "fitting", "kmeans"):
        monkeypatch.setattr(f"jlann.engine.write.{module}.MANY_CELLS", 400)
    vectors, queries = shrunk(images[:6000]), shrunk(images[-200:])
    index = built(vectors, cells=700, graph=False)
    parts, cells = index._live.snapshot.parts, []
    for by_regions in (False, True):
        out = encoding.new_entries(1000, parts.model.space.width, 0, 1)
        given = parts.model.space, parts.model.centroids, parts.store.rows, 1000, out, 1
        cells.append(encoding.encode(*given, by_regions=by_regions).cells)
    assert encoding._regions(parts.model.centroids, True)[1] == 6
    assert np.mean(cells[0] == cells[1]) > 0.97
    assert recall(distances("l2", queries, vectors), index.search(queries).ids) >= 0.94


def test_rows_find_their_nearest_cells_though_these_lie_along_one_axis():
    random = np.random.default_rng(0)
    vectors = np.float32(random.normal(size=(6000, 64)) + 30 * random.normal(size=(6000, 1)))
    parts = built(vectors, cells=700, graph=False)._live.snapshot.parts
    space, centroids = parts.model.space, parts.model.centroids
    points = np.empty((500, space.width + 1), np.float32)
    out = encoding.new_entries(500, space.width, 0, 2, points)
    cells = encoding.encode(space, centroids, parts.store.rows, 500, out, 1).cells.reshape(-1, 2)
    means = centroids.levels.reshape(700, -1) * centroids.steps[:, None]
    ranked = distances("l2", points[:, :-1], means).argsort(axis=1)
    assert np.mean(cells[:, 0] == ranked[:, 0]) > 0.9
    assert (cells[:, 1] != cells[:, 0]).all()
