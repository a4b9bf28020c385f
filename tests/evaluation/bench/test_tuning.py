"""Drives the sweep with a made-up index on a made-up clock, so that the right answer is known."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from jlann.evaluation import timing
from jlann.evaluation.bench.builds import Build, Builder
from jlann.evaluation.bench.contenders import Contender, Knob
from jlann.evaluation.bench.contest import run_bench
from jlann.evaluation.bench.tuning import Curve
from jlann.evaluation.corpora import Corpus
from jlann.evaluation.truth import ground_truth

K = 100
CORPUS = Corpus("line", np.arange(200.0)[:, None], np.zeros((40, 1)), "l2")
NO_RIVAL = {"single": np.inf, "batch": np.inf}


class Clock:
    now = 0.0


@pytest.fixture(autouse=True)
def made_up_clock(monkeypatch):
    monkeypatch.setattr(timing, "perf_counter", lambda: Clock.now)


class Linear(Contender):
    """Finds `value` of the 100 neighbours, up to `ceiling`, in `value * cost` seconds a query."""

    def __init__(self, name, cost, ceiling=K):
        super().__init__(name, CORPUS, threads=1)
        self.cost, self.ceiling = cost, ceiling

    def build(self):
        self.pool_sizes = {pool["num_threads"] for pool in threadpool_info()}

    def knobs(self, k):
        def tune(value):
            def search(queries):
                count = len(np.atleast_2d(queries))
                Clock.now += count * value * self.cost
                return np.tile(np.arange(min(value, self.ceiling)), (count, 1))

            return search

        return [Knob("value={}", range(7, 400, 7), tune, has_ceiling=True)]


class PlainBuilder(Builder):
    def build(self, contender):
        contender.build()
        return Build(1, 1, 1, 0)


def curve_of(contender):
    truth = ground_truth(CORPUS.vectors, CORPUS.queries, K, "l2")
    return Curve(contender, contender.knobs(K)[0], truth, limit=2)


def test_time_is_interpolated_between_neighbouring_settings():
    curve = curve_of(Linear("a", 1e-5))
    crossing = curve.find(0.95, NO_RIVAL)
    assert [point.setting for point in crossing.points] == ["value=91", "value=98"]
    assert crossing.seconds("single") == pytest.approx(95e-5)
    assert crossing.seconds("batch") == pytest.approx(95e-5)
    assert len(curve.points) <= 7


def test_a_knob_is_dropped_once_recall_stalls():
    curve = curve_of(Linear("a", 1e-5, ceiling=80))
    assert curve.find(0.95, NO_RIVAL) is None
    assert max(curve.points) < 20


def test_a_knob_is_dropped_only_when_far_behind_in_both_modes():
    assert curve_of(Linear("a", 1e-5)).find(0.95, {"single": 1e-4, "batch": 1e-4}) is None
    assert curve_of(Linear("a", 1e-5)).find(0.95, {"single": 1e-4, "batch": 1e-3}) is not None


def test_a_slow_setting_is_measured_on_fewer_queries():
    assert curve_of(Linear("a", 1)).measure(0).batch_size < len(CORPUS.queries)


def test_each_system_is_scored_by_its_quickest_variant_that_reaches_the_recall():
    ours = Linear("ours", 1e-5)
    rivals = [Linear("slow", 3.3e-5), Linear("capped", 2e-5, 98), Linear("full", 3e-5)]
    result = run_bench(PlainBuilder(CORPUS, None), {"jlann": [ours], "ivf": rivals}, [K])
    best = {(row["recall"], row["mode"]): row for row in result["best"] if row["system"] == "ivf"}
    for mode in ("single", "batch"):
        assert best[0.95, mode]["variant"] == "capped"
        assert best[0.95, mode]["queries_per_second"] == pytest.approx(1 / 190e-5)
        assert best[0.95, mode]["jlann_ratio"] == pytest.approx(2)
        assert best[0.99, mode]["variant"] == "full"
        assert best[0.99, mode]["jlann_ratio"] == pytest.approx(3)
    assert best[0.95, "single"]["median_seconds"] == pytest.approx(190e-5)
    assert ours.pool_sizes == {1}
