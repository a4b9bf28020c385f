import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from jlann.integrations.dask import ShardedIndex


@pytest.fixture(scope="session")
def thumbnails(images):
    """The images at 7 × 7, which are quick to index and seldom tie."""
    return images.reshape(-1, 7, 4, 7, 4).mean(axis=(2, 4)).reshape(-1, 49)


@pytest.fixture
def rows(thumbnails):
    return thumbnails[:300].copy()


@pytest.fixture
def queries(thumbnails):
    return thumbnails[-20:].copy()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "thé shards [1]"


@pytest.fixture
def build(folder):
    def build(vectors, chunk=100, **options):
        return ShardedIndex.build(da.from_array(vectors, (chunk, -1)), folder, **options)

    return build


@pytest.fixture
def nearest():
    """Row numbers by float64 brute force under l2."""

    def nearest(vectors, queries, k=10):
        gaps = queries[:, None].astype(np.float64) - vectors
        return np.argsort((gaps**2).sum(axis=2), kind="stable")[:, :k]

    return nearest


@pytest.fixture(scope="module")
def client():
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
