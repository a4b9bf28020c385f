"""Upkeep beside the writes: what a job takes in, and what happens when it is cut short."""

import errno
import gc
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from scipy.sparse import csr_array

import jlann
from jlann import Index
from jlann.engine.write import jobs, upkeep
from jlann.storage import bound
from tests.brute_force import assert_exact, blobs, distances, recall, shrunk
from tests.storage.test_crashes import die_at, exit_code, forked

pytestmark = pytest.mark.filterwarnings("ignore:This process")
with_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
COUNT, PATIENCE = 2400, 300
ROWS = blobs(2 * COUNT, 24)


@pytest.fixture(autouse=True)
def every_index_is_large(monkeypatch):
    monkeypatch.setattr(upkeep, "MOST_IN_A_CALL", 10)


class Gate:
    """Holds each background job, once it has its result, until it is let go."""

    def __init__(self, monkeypatch):
        self.reached, self.opened, self.jobs, done = (
            threading.Event(),
            threading.Event(),
            [],
            jobs.done,
        )

        def held(job, *given, **named):
            result = done(job, *given, **named)
            if job > upkeep.Job.REWRITE and threading.current_thread().name == "jlann":
                self.jobs.append(job)
                self.reached.set()
                assert self.opened.wait(PATIENCE)
            return result

        monkeypatch.setattr(jobs, "done", held)


@pytest.fixture
def gate(monkeypatch):
    yield (gate := Gate(monkeypatch))
    gate.opened.set()


def wait_for(index):
    index._live._keeper._task.wait(PATIENCE)
    assert not index._live._keeper._task.is_running


class Shop:
    """An index, and a dict of what it should hold. An item's field `row` names its vector."""

    def __init__(self, index, name=int, form=np.asarray):
        self.index, self.name, self.form, self.turns = index, name, form, itertools.count(COUNT)
        self.held = {name(id): {"row": id, "title": f"w{id}"} for id in range(COUNT)}
        if not len(index):
            index.add(form(ROWS[:COUNT]), list(self.held), metadata=list(self.held.values()))

    def replace(self, numbers, index=None):
        ids, rows = list(map(self.name, numbers)), [next(self.turns) for _ in numbers]
        records = [{"row": row, "title": f"w{row}"} for row in rows]
        (index or self.index).add(self.form(ROWS[rows]), ids, metadata=records, replace=True)
        self.held |= zip(ids, records)

    def wear(self):
        """Just enough to call for a job."""
        for start in range(0, COUNT, 25):
            self.replace(range(start, start + 25))
            if self.index._live._keeper._task:
                return

    def change(self, first, index=None):
        """One write of each kind."""
        index, ids = index or self.index, [self.name(first + at) for at in range(3)]
        self.replace([first, first + 5000], index)
        index.update(ids[:2], {"title": ["sale", "sale"]})
        index.remove(ids[2])
        index.attributes = {"last": first}
        self.held |= {id: self.held[id] | {"title": "sale"} for id in ids[:2]}
        del self.held[ids[2]]

    def check(self, index=None, held=None):
        index, held = index or self.index, held or self.held
        ids, rows = list(held), [record["row"] for record in held.values()]
        assert sorted(index.ids().tolist()) == sorted(ids)
        assert index.metadata(ids) == list(held.values())
        found = index.search(self.form(ROWS[rows[::9] + sorted(rows)[-20:]]), 1).ids.ravel()
        wanted = ids[::9] + [ids[rows.index(row)] for row in sorted(rows)[-20:]]
        assert np.mean(found == np.array(wanted, found.dtype)) > 0.97
        if index.info()["store"] == "float32":
            assert abs(index[ids] - self.form(ROWS[rows])).max() == 0
        if index.info()["text"]:
            on_sale = [id for id in ids if held[id]["title"] == "sale"]
            assert set(index.search_text("sale", 20).ids.tolist()) - {None, -1} == set(on_sale)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    Shop(index := Index()).index.save(path := tmp_path_factory.mktemp("shop") / "i.jlann")
    index.remove(range(COUNT // 3))  # so that forked children find every kernel loaded
    return path.read_bytes()


@pytest.fixture
def path(tmp_path, original):
    (tmp_path / "i.jlann").write_bytes(original)
    return tmp_path / "i.jlann"


@pytest.fixture(params=[jlann.load, jlann.open])
def shop(request, path):
    return Shop(request.param(path))


@contextmanager
def during_a_job(shop, gate):
    shop.wear()
    assert gate.reached.wait(PATIENCE)
    yield
    gate.opened.set()
    wait_for(shop.index)


KINDS = {
    "graph": ({"graph": True}, int, np.asarray),
    "words": ({"text": "title", "metric": "cosine"}, str, np.asarray),
    "int8": ({"store": "int8"}, int, np.asarray),
    "codes": ({"store": None, "bits": 8}, str, np.asarray),
    "sparse": ({}, int, csr_array),
}


@pytest.mark.parametrize("is_bound", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_writes_go_on_during_a_job_and_its_result_has_them(tmp_path, gate, kind, is_bound):
    (settings, *forms), path = KINDS[kind], tmp_path / "i.jlann"
    shop = Shop(jlann.open(path, **settings) if is_bound else Index(**settings), *forms)
    with during_a_job(shop, gate):
        worn, view, seen = shop.index._live.snapshot.removed, shop.index.snapshot(), dict(shop.held)
        for first in (0, 900, 2000):
            shop.change(first)
        with pytest.raises(KeyError), shop.index.transaction():
            shop.index.remove(shop.name(1500))
            shop.index.remove(shop.name(1500))
        shop.check()
    assert len(gate.jobs) == 1 and shop.index._live.snapshot.removed < 10 < worn
    assert shop.index.attributes == {"last": 2000}
    assert shop.index.info()["graph"] == (kind == "graph")
    shop.check(view, seen)
    shop.change(2100)
    shop.check()
    if is_bound:
        shop.check(jlann.load(path))
        assert os.listdir(tmp_path) == ["i.jlann"]


@pytest.mark.parametrize("is_undone", [False, True])
def test_the_swap_waits_for_a_transaction(shop, gate, is_undone):
    with during_a_job(shop, gate):
        before, transaction = dict(shop.held), shop.index.transaction()
        transaction.__enter__()
        shop.change(1000)
        gate.opened.set()
        shop.index._live._keeper._task.wait(0.2)
        shop.change(1100)
        view, inside = shop.index.snapshot(), dict(shop.held)
        transaction.__exit__(KeyError if is_undone else None, None, None)
    shop.check(held=before if is_undone else inside)
    shop.check(view, inside)
    assert shop.index._live.snapshot.removed < 10


@pytest.mark.parametrize("write", ["calibrate", "index_text", "batch"])
def test_a_write_that_a_job_cannot_take_in_is_kept(shop, gate, write):
    with during_a_job(shop, gate):
        if write == "batch":
            shop.replace(range(1000, 2000))
        else:
            getattr(shop.index, write)(ROWS[-50:] if write == "calibrate" else "title")
        shop.change(2100)
    shop.index.compact()
    shop.check()
    about = shop.index.info()
    assert (about["calibration"] == "queries", about["text"] != []) == (
        write == "calibrate",
        write == "index_text",
    )


def test_a_file_that_is_replaced_during_a_job_stays(path, gate):
    with during_a_job(shop := Shop(jlann.open(path)), gate):
        (other := Index("ip")).add(np.eye(3))
        other.save(path)
    assert len(jlann.load(path)) == 3 and shop.index.refresh() and len(shop.index) == 3


def test_others_go_on_from_their_places_while_they_read_the_new_file(path, gate, monkeypatch):
    shop, reader, writer = Shop(jlann.open(path)), jlann.open(path, readonly=True), jlann.open(path)
    may_read, read = threading.Event(), bound.BoundFile.read
    with during_a_job(shop, gate):
        shop.change(1000, writer)
        assert reader.refresh()
        shop.change(1100)
    monkeypatch.setattr(
        bound.BoundFile, "read", lambda file: may_read.wait(PATIENCE) and read(file)
    )
    assert reader.refresh() and not reader.refresh()
    shop.change(1200, writer)
    assert reader.refresh() and shop.index.refresh() and len(gate.jobs) == 1
    for each in (shop.index, reader, writer):
        shop.check(each)
        assert (each._live.snapshot.removed > 100) == (each is not shop.index)
    may_read.set()
    for each in (reader, writer):
        each._live.home._reading.wait(PATIENCE)
        assert not each.refresh() and each._live.snapshot.removed < 10
        shop.check(each)


def test_a_reader_of_a_write_that_was_taken_back_forgets_it_at_a_swap(path, gate, monkeypatch):
    shop, reader = Shop(jlann.open(path)), jlann.open(path, readonly=True)

    seen = []

    def fail(_):
        seen.append(reader.refresh() and 1500 not in reader)
        raise OSError(errno.EIO, "I/O error")

    with during_a_job(shop, gate):
        with monkeypatch.context() as patch, pytest.raises(OSError):
            patch.setattr("jlann.storage.log.sync", fail)
            shop.index.remove(1500)
        shop.index.remove(1501)
        del shop.held[1501]
    assert seen[0] and reader.refresh()
    shop.check(reader)


def test_a_job_that_fails_changes_nothing_and_is_reported(shop, monkeypatch, caplog):
    def fail(*_):
        raise MemoryError("no room to sort")

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "sorted_afresh", fail)
        shop.wear()
        wait_for(shop.index)
        shop.replace(range(1000, 1100))
        assert caplog.text.count("no room to sort") == 1
        with pytest.raises(MemoryError):
            shop.index.compact()
    shop.check()
    shop.index.compact()
    assert not shop.index._live.snapshot.removed
    shop.check()


@with_fork
def test_a_full_disk_fails_the_job_and_loses_no_write(path, gate, caplog):
    import resource

    shop, limits = Shop(jlann.open(path)), resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        with during_a_job(shop, gate):
            shop.change(1000)
            content = path.read_bytes()
            resource.setrlimit(resource.RLIMIT_FSIZE, (len(content) // 2, limits[1]))
        with pytest.raises(OSError, match="every write is saved, but what was removed is not"):
            shop.index.close()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "upkeep failed" in caplog.text and os.listdir(path.parent) == [path.name]
    assert path.read_bytes() == content
    shop.index.close()
    assert ROWS[1002].tobytes() not in path.read_bytes()
    shop.check(jlann.load(path))


@with_fork
def test_a_kill_at_any_step_of_a_job_or_its_swap_loses_nothing(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jlann.engine.keeper.Keeper.review", lambda *_: None)
        (shop := Shop(jlann.open(path))).replace(range(200))
    content = path.read_bytes()

    def work():
        gate, index = Gate(monkeypatch), jlann.open(path)
        index.remove(2000)
        assert gate.reached.wait(PATIENCE)
        index.remove(2001)
        die_at(moment)
        gate.opened.set()
        wait_for(index)

    del shop.held[2000], shop.held[2001]
    swapped = set()
    for moment in itertools.count():  # noqa: B007
        path.write_bytes(content)
        code, index = exit_code(forked(work)), jlann.open(path)
        shop.check(index)
        swapped.add(index._live.snapshot.removed == 1)
        if code != -signal.SIGKILL:
            break
    assert code == 0 and moment > 8 and swapped == {False, True}
    assert os.listdir(path.parent) == [path.name]


@with_fork
def test_a_child_forked_during_a_job_writes_and_leaves_the_job_to_its_parent(shop, gate):
    def work():
        # New ones, since the parent's job may have held their locks at the fork.
        gate.reached, gate.opened = threading.Event(), threading.Event()
        gate.opened.set()
        shop.change(1000)
        shop.check()
        shop.index.close(erase=False)

    with during_a_job(shop, gate):
        assert exit_code(forked(work)) == 0
    if shop.index._live.journal:
        assert shop.index.refresh() and 1002 not in shop.index
        assert shop.index._live.snapshot.removed < 10
    else:
        shop.check()


def test_closing_during_a_job_finishes_and_erases(path, gate):
    with during_a_job(shop := Shop(jlann.open(path)), gate):
        shop.change(1000)
        threading.Timer(0.1, gate.opened.set).start()
        shop.index.close()
    shop.check(loaded := jlann.load(path))
    assert not loaded._live.snapshot.removed and ROWS[1002].tobytes() not in path.read_bytes()


def test_saving_during_a_job_saves_an_index_that_needs_none(path, gate):
    with during_a_job(shop := Shop(jlann.load(path)), gate):
        threading.Timer(0.1, gate.opened.set).start()
        shop.index.save(path)
    assert upkeep.due(jlann.load(path)._live.snapshot).urgency == 0


def endless(parts, *_):
    while True:
        upkeep.needs_more_dimensions(parts, 1)


def test_a_job_ends_when_its_index_is_dropped(path, monkeypatch):
    monkeypatch.setattr(jobs, "sorted_afresh", endless)
    (shop := Shop(jlann.load(path))).wear()
    task = shop.index._live._keeper._task
    del shop
    gc.collect()
    task.wait(PATIENCE)
    assert not task.is_running


def test_a_program_ends_during_a_job_and_loses_nothing(path):
    code = f"""
import threading, jlann
from jlann.engine.write import jobs, upkeep
upkeep.MOST_IN_A_CALL, sort, begun = 10, jobs.sorted_afresh, threading.Event()
def endless(*given):
    while sort(*given):
        begun.set()
jobs.sorted_afresh, index = endless, jlann.open({str(path)!r})
index.remove(range(400))
begun.wait()
index.remove(400)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=PATIENCE)
    assert (done.returncode, len(jlann.load(path))) == (
        0,
        COUNT - 401,
    ) and b"rror" not in done.stderr
    assert os.listdir(path.parent) == [path.name]


def test_programs_that_end_too_soon_for_their_jobs_do_not_put_upkeep_off_for_ever(
    path, monkeypatch
):
    monkeypatch.setattr("jlann.engine.keeper.Task", lambda *_: None)
    shop, worst = Shop(jlann.open(path)), 0
    for start in range(0, 1000, 100):
        shop.replace(range(start, start + 100), index := jlann.open(path))
        worst = max(worst, upkeep.due(index._live.snapshot).urgency)
    assert 1 < worst <= 4
    shop.check(jlann.load(path))


@with_fork
def test_rival_processes_lose_nothing_through_many_swaps(path):
    """Each turn reads a counter and builds on it, so one that is lost or half seen shows."""

    def write():
        with jlann.open(path) as index:
            for _ in range(25):
                with index.transaction():
                    turn = index.attributes.get("turns", 0)
                    rows = np.arange(20 * turn, 20 * turn + 20)
                    index.update(rows, {"row": COUNT + rows}, vectors=ROWS[COUNT + rows])
                    index.attributes = {"turns": turn + 1}
                time.sleep(0.02)

    def check(index):
        rows = np.arange(COUNT) + COUNT * (np.arange(COUNT) < 20 * index.attributes.get("turns", 0))
        np.testing.assert_array_equal(index[range(COUNT)], ROWS[rows])
        assert [each["row"] for each in index.metadata(range(0, COUNT, 7))] == rows[::7].tolist()
        return index.attributes.get("turns", 0), index._live.state.place.mark.base

    writers, reader, seen = [forked(write) for _ in range(3)], jlann.open(path, readonly=True), []
    while writers:
        reader.refresh()
        seen.append(check(reader.snapshot()))
        child, status = os.waitpid(writers[-1], os.WNOHANG)
        assert status == 0
        writers = writers[:-1] if child else writers
        time.sleep(0.01)
    turns, bases = zip(*seen, check(jlann.load(path)))
    assert list(turns) == sorted(turns) and turns[-1] == 75 and len(set(bases)) > 2


def test_a_load_in_batches_is_searched_rightly_before_and_after_its_upkeep(images, gate):
    vectors, queries, index = shrunk(images[:9000]), shrunk(images[-300:]), Index()
    index.add(vectors[:2100])
    for start in range(2100, 9000, 100):
        index.add(vectors[start : start + 100])
    truth = distances("l2", queries, vectors)
    assert index._live.snapshot.parts.model.fitted == 2100
    assert recall(truth, index.search(queries).ids) >= 0.94
    gate.opened.set()
    index.compact()
    assert index._live.snapshot.parts.model.fitted > 4500
    assert recall(truth, index.search(queries).ids) >= 0.94


def test_long_vectors_are_found_under_ip_before_their_refit(images, gate):
    vectors, queries, index = shrunk(images[:6010]), shrunk(images[-200:]), Index("ip")
    vectors[6000:] *= 3
    index.add(vectors[:6000])
    index.add(vectors[6000:])
    assert gate.reached.wait(PATIENCE) and gate.jobs == [upkeep.Job.REFIT]
    assert recall(distances("ip", queries, vectors), index.search(queries).ids) >= 0.95


@pytest.mark.parametrize("is_removed_first", [False, True])
def test_a_long_vector_that_is_stored_again_calls_for_no_refit(is_removed_first):
    rows = np.random.default_rng(0).normal(size=(2100, 32))
    rows[0] *= 2.5
    (index := Index("ip")).add(rows)
    for _ in range(4):
        index.remove([0] * is_removed_first)
        index.add(rows[0], 0, replace=True)
    assert not upkeep.due(index._live.snapshot).job and not index._live._keeper._task
    assert_exact(distances("ip", rows[:5], rows), index.search(rows[:5], delta=0))


def test_compact_does_a_sort_that_is_half_due_so_that_the_next_is_put_off(shop):
    shop.replace(range(100))
    shop.index.compact()
    shop.replace(range(100, 200))
    assert shop.index._live._keeper._task is None
    shop.check()


def test_closing_is_quiet_once_the_file_is_gone(path, caplog):
    with jlann.open(path) as index:
        index.remove(0)
        path.unlink()
    assert not caplog.text and not path.exists()


def test_writes_that_far_outrun_a_job_are_slowed(shop, gate, monkeypatch):
    delays = []
    with during_a_job(shop, gate), monkeypatch.context() as patch:
        patch.setattr(time, "sleep", delays.append)
        for start in range(200, 1000, 50):
            shop.replace(range(start, start + 50))
            assert bool(delays) == (start + 50 > COUNT / 4)
    assert 0 < max(delays) <= 0.02
    shop.check()


@pytest.mark.parametrize("is_first_undone", [False, True])
def test_a_loaded_index_grows_where_it_lies(path, monkeypatch, is_first_undone):
    def addresses():
        parts = shop.index._live.snapshot.parts
        return parts.store.values.ctypes.data, parts.lists.blocks.codes.ctypes.data

    monkeypatch.setattr("jlann.engine.state.arrays.memory._LEAST_SPARED", 0)
    shop = Shop(jlann.load(path))
    before, earlier = addresses(), dict(shop.held)
    with suppress(KeyError), shop.index.transaction():
        shop.replace(range(50))
        view, seen = shop.index.snapshot(), dict(shop.held)
        assert addresses() == before
        if is_first_undone:
            shop.held = earlier
            raise KeyError
    shop.replace(range(50, 100))
    shop.check()
    shop.check(view, seen)
