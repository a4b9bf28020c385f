"""Shards on a real cluster of two worker processes.

Functions that workers run are defined inside the tests, so that they are sent by value.
"""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import psutil
import pytest

import jlann
from jlann.integrations.dask import ShardedIndex


@pytest.fixture
def die_once(client, tmp_path):
    """A function that kills the first worker to call it."""
    client.wait_for_workers(2)
    fuse, tester = tmp_path / "fuse", os.getpid()
    fuse.touch()

    def die_once():
        assert os.getpid() != tester
        try:
            fuse.unlink()
        except FileNotFoundError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    yield die_once
    assert not fuse.exists(), "no worker was killed"
    client.wait_for_workers(2)


def mapped_shards(client, folder):
    """The files that each worker has mapped, by the system's own account."""
    processes = map(psutil.Process, client.run(os.getpid).values())
    return [
        {region.path for region in process.memory_maps() if region.path.startswith(str(folder))}
        for process in processes
    ]


def test_the_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [socket for process in processes for socket in process.net_connections()]
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}


def test_workers_alone_touch_the_data(
    client, folder, tmp_path, rows, queries, nearest, monkeypatch
):
    tester = os.getpid()
    for part in range(3):
        np.save(tmp_path / f"{part}.npy", rows[100 * part :][:100])

    def load(path):
        assert os.getpid() != tester
        return np.load(path)

    blocks = [dask.delayed(load)(str(path)) for path in sorted(tmp_path.glob("*.npy"))]
    array = da.concatenate([da.from_delayed(block, (100, 49), np.float32) for block in blocks])
    monkeypatch.setattr(jlann.Index, "add", None)
    monkeypatch.setattr(jlann, "load", None)
    monkeypatch.chdir(tmp_path)  # which the workers are not in
    for vectors, name in ((array, "from array"), (["0.npy", "1.npy", "2.npy"], "from files")):
        index = ShardedIndex.build(vectors, name, client=client)
        assert np.array_equal(index.search(queries).ids, nearest(rows, queries))


def test_a_cluster_answers_as_one_process_does(client, build, folder, thumbnails, queries):
    vectors = np.tile(thumbnails[:2200], (3, 1))  # so that every neighbour ties across shards
    ids = da.from_array(np.array([f"n{row}" for row in range(6600)]), 1000)
    spread, alone = build(vectors, 2200, client=client, ids=ids), ShardedIndex(folder)
    spread.calibrate(thumbnails[-100:])
    spread.verify()
    each = [[f"n{row}" for row in range(at, 6600, 900)] for at in range(20)]
    cases = [{}, {"k": 2500}, {"delta": 0.01}, {"probes": 2, "rerank": False}, {"only": each}]
    for options in cases:
        found, expected = spread.search(queries, **options), alone.search(queries, **options)
        assert found.ids.tolist() == expected.ids.tolist()
        assert np.array_equal(found.distances, expected.distances)


def test_threads_may_share_one_index(client, build, rows):
    index = build(rows, client=client)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda row: index.search(row).ids[0], rows[::15])
    assert list(found) == list(range(0, 300, 15))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the workers' memory maps")
def test_workers_keep_their_shards_mapped_until_a_rebuild(client, build, folder, rows):
    index = build(rows, 75, client=client)
    index.search(rows[0])
    mapped = mapped_shards(client, folder)
    assert set.union(*mapped) == set(map(str, folder.glob("*.jlann")))
    ShardedIndex(folder, client).search(rows[0])
    assert mapped_shards(client, folder) == mapped and all(mapped)

    build(rows[::-1].copy(), 75)
    assert index.search(rows[0]).ids[0] == 299
    assert set.union(*mapped_shards(client, folder)) == set(map(str, folder.glob("*.jlann")))


def test_errors_on_workers_reach_the_caller(client, build, folder, rows):
    with pytest.raises(ValueError, match="the id 0 is given twice"):
        build(rows, client=client, ids=da.arange(300) % 299)
    with pytest.raises(ValueError, match="row 0 of vectors"):
        build(np.where(np.arange(300)[:, None], rows, np.nan), client=client)
    index = build(rows, client=client)
    index.search(rows[0])
    first, second, _ = sorted(folder.glob("*.jlann"))
    second.replace(first)
    with pytest.raises((FileNotFoundError, jlann.FormatError), match=r"shard-0000[01]"):
        index.search(rows[0])
    first.unlink()
    with pytest.raises(FileNotFoundError, match="shard is missing"):
        index.search(rows[0])


def test_a_worker_killed_in_a_build(client, folder, rows, queries, nearest, die_once):
    def die_while_saving():
        fsync = os.fsync
        os.fsync = lambda file: (die_once(), fsync(file))

    client.run(die_while_saving)
    index = ShardedIndex.build(da.from_array(rows, (50, -1)), folder, client=client)
    assert np.array_equal(index.search(queries).ids, nearest(rows, queries))
    assert len(list(folder.iterdir())) == 6 + 1


def test_a_worker_killed_in_a_write(client, build, folder, rows, queries, nearest, die_once):
    def die_while_saving():
        fsync = os.fsync
        os.fsync = lambda file: (die_once(), fsync(file))

    build(rows, 50)
    index = ShardedIndex(folder, client)
    client.run(die_while_saving)
    index.add(rows[::-1], range(300), replace=True)
    assert np.array_equal(index.search(queries).ids, nearest(rows[::-1], queries))
    assert len(index) == 300 and len(list(folder.iterdir())) == 6 + 1


def test_a_worker_killed_in_a_search(client, build, folder, rows, queries, nearest, die_once):
    def die_while_searching():
        from jlann.engine.search import answering

        search = answering.search
        answering.search = lambda *given, **named: (die_once(), search(*given, **named))[1]

    build(rows, 50)
    index = ShardedIndex(folder, client)
    index.search(queries)
    client.run(die_while_searching)
    assert np.array_equal(index.search(queries).ids, nearest(rows, queries))


def test_a_persisted_array_is_built_by_the_default_client_or_asks_for_one(client, rows, folder):
    vectors = client.persist(da.from_array(rows, (100, -1)) + 0)
    with pytest.raises(ValueError, match="client="):
        ShardedIndex.build(vectors, folder)
    with client.as_current():
        index = ShardedIndex.build(vectors * 2, folder)
    assert index.search(rows[205] * 2, 1, delta=0).ids.tolist() == [205]
