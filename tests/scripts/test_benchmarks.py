"""Runs every script behind the published figures on tiny data. Speeds are not judged."""

import importlib
import os
import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path
from zlib import crc32

import numpy as np
import pytest
from click.testing import CliRunner

from jlann.evaluation import corpora
from tests.command import invoke

SCRIPTS = Path(__file__).parents[2] / "scripts" / "benchmarks"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def made_synsets():
    random = np.random.default_rng(0)
    texts = (" ".join(f"w{n}" for n in row) for row in random.zipf(1.3, (1300, 8)) % 500)
    return [f"0 0 n 1 {text.split()[0]} | {text}" for text in texts]


def spelled(texts):
    slots = [[crc32(word.encode()) % 16 for word in text.split()] for text in texts]
    return np.float32([np.bincount(each, minlength=16) for each in slots])


@pytest.fixture(scope="module")
def cache(images, tmp_path_factory):
    """Small stand-ins for the corpora, under their names."""
    folder = tmp_path_factory.mktemp("corpora")
    for name in ("fashion", "glosses", "passages"):
        np.save(folder / f"{name}-vectors.npy", images[:1500, 392:456] + 1)
        np.save(folder / f"{name}-queries.npy", images[-40:, 392:456] + 1)
    return folder


@pytest.fixture
def script(cache, tmp_path, monkeypatch):
    """Imports a script, which is kept from holding this process to one core."""
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JLANN_CACHE", str(cache))
    monkeypatch.setattr(os, "sched_setaffinity", lambda *_: None, raising=False)
    monkeypatch.setattr("common.threadpool_limits", lambda _: None)
    monkeypatch.setattr(corpora, "_synsets", made_synsets)
    monkeypatch.setattr(corpora, "embed_sentences", spelled)
    monkeypatch.setattr(corpora, "GCIDE_LOCAL", tmp_path / "absent")
    return importlib.import_module


@pytest.fixture
def table(script):
    def run(command):
        """The rows of the first table that it prints."""
        name, *arguments = command.split()
        done = CliRunner().invoke(script(name).main, arguments, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        lines = done.stdout.splitlines()
        rule = next(at for at, line in enumerate(lines) if re.match(r"(\| )?--", line))
        header, _, *rows = (re.split(r"  +| \| ", line.strip("| ")) for line in lines[rule - 1 :])
        count = next((at for at, row in enumerate(rows) if len(row) < 2), len(rows))
        return [dict(zip(header, row)) for row in rows[:count]]

    return run


def test_every_script_is_run_here():
    shared = {"common", "filter_peers", "shop", "untidy"}
    named = set(re.findall(r'(?:table\(f?|\()"(\w+)[ "]', Path(__file__).read_text("utf-8")))
    assert {path.stem for path in SCRIPTS.glob("*.py")} - shared <= named


@pytest.mark.parametrize(
    ("command", "column", "least"),
    [
        ("ageing", "recall", 0.92),
        ("exact delta --corpus fashion", "recall", 0.99),
        ("exact textbook --corpus fashion --n-components 32", "same answers", 0.99),
        ("exact tree", "recall", 0.95),
        ("exact sparse --rows 100", "recall", 0.99),
        ("fusion --sample 200 --queries 30", "fused", 0.01),
        ("shaping --seconds 0.01", "recall", 0.9),
        ("shards --shards 2 --workers 1", "Recall", 0.95),
        ("stores --corpus fashion --peers scalar --cells 8", "recall", 0.9),
    ],
)
def test_both_sides_of_a_comparison_answer_the_same_question(table, command, column, least):
    assert min(float(row[column]) for row in table(command)) >= least


def test_every_binary_index_reaches_a_recall_against_faisss_exact_answer(table):
    rows = [row for row in table("bits --rows 400 --seconds 0.001") if row["recall"] == "0.9"]
    assert len(rows) > 5 and all(row["batch q/s"] != "0" for row in rows)


def test_jlann_finds_every_duplicate_that_faiss_does(table):
    ours, exact, *_ = table("duplicates pairs")
    assert float(ours["share found"]) >= 0.999
    found, true = (int(row["pairs"].replace(",", "")) for row in (ours, exact))
    assert true > 1000 and found == pytest.approx(true, rel=0.001)
    assert table("duplicates growth --rows 1500")[-1]["pairs"] == ours["pairs"]


def test_the_truth_under_each_filter_is_that_of_an_exact_search(script):
    shop = script("shop").Shop(corpora.load_corpus("passages"))
    index = script("filters").stocked(shop, None)
    for kind, filters in shop.filters.items():
        answers, queries = shop.answers(kind), shop.corpus.queries
        exact = index.search(queries, where=[each.where(3) for each in filters], delta=0).ids
        assert shop.recall(answers, list(exact)) == 1, kind
        assert shop.recall(answers, list(exact[:, 1:])) < 0.95, kind
    with pytest.raises(AssertionError, match="does not allow"):
        shop.recall(shop.answers("range, 1.0%"), list(exact))


def test_every_kind_of_call_is_costed(table):
    rows = table("filters costs --corpus passages --rounds 1")
    assert {"range, 0.1%", "similar", "a twentieth removed"} <= {row["call"] for row in rows}
    asked = [row["recall"] for row in rows if "lowest" not in row["call"]]
    assert min(float(recall) for recall in asked if recall != "–") >= 0.95


def test_each_filtered_peer_gets_the_true_neighbours(script):
    shop, peers = script("shop").Shop(corpora.load_corpus("fashion")), script("filter_peers")
    rivals = [peers.FilteredFaiss(shop, "IVF16_HNSW32,PQ32x4fs,RFlat")]
    if find_spec("zvec"):
        rivals.append(peers.FilteredZvec(shop, 15, 100))
        shop.builder.build(rivals[-1])
    for kind in ("range, 50.0%", "range, 1.0%", "any of 3 tags", "a far cluster and a bound"):
        answers = shop.answers(kind)
        for rival in rivals:
            for name, (knob, *_) in rival.systems(answers.filters, 0.01).items():
                call = knob.tune(knob.values[-1])
                assert shop.recall(answers, list(map(call, range(10)))) > 0.9, (kind, name)


def test_the_filtered_race_names_a_peer_that_got_the_recall(table):
    (row,) = table("filters peers --corpus fashion --only topics --zvec 0 0")
    assert float(row["recall"]) >= 0.95
    assert row[row["the best peer"].split()[0]][0].isdigit()


@pytest.mark.parametrize("start", [0, 2, 7])
def test_tuning_mixes_the_two_settings_on_either_side_of_a_recall(script, start):
    filters, clock = script("filters"), [0.0]

    def tune(value):
        return lambda _: clock.__setitem__(0, clock[0] + value) or value

    knob, timer = filters.Knob("{}", range(1, 10), tune), filters.Timer(lambda: clock[0], 1)
    found = filters.tune(knob, lambda hits: hits[0] / 10, 0.525, timer, 5, np.inf, start)
    assert found.steps == (4, 5) and found.seconds == pytest.approx(5.25)
    assert not filters.tune(knob, lambda hits: hits[0] / 10, 0.95, timer, 5, np.inf).is_reached
    assert not filters.tune(knob, lambda hits: hits[0] / 10, 0.8, timer, 5, 2).is_reached


@on_linux
def test_a_workers_memory_is_read_after_each_kind_of_filter(table):
    rows = table("filters memory --corpus passages --requests 3")
    assert rows[0]["grown by"] == "0" and rows[-1]["after"] == "repeated, 1%"


def test_the_headline_has_the_ratios_of_the_bench(table, script):
    assert not invoke(
        ["bench", "fashion", "--systems", "jlann,flat", "--seconds", "0.01"]
    ).exit_code
    (row,) = table("headline table out/bench-fashion.json")
    assert re.fullmatch(r"[\d.]+× to [\d.]+×", row["FAISS"]) and row["zvec"] == "–"
    assert row["With a filter"].endswith(", 1.000") and row["Worst write"].endswith(" ms")
    CliRunner().invoke(script("headline").main, "plot out/bench-fashion.json -o plot.png")
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:The number of components is higher")
def test_projections_and_files_are_timed(table):
    assert len(table("exact projection --rows 4 --rounds 1")) == 6
    assert table("reading --rows 20 --dim 8 --repeats 1")[0]["file"] == "CSV"


def test_recall_is_measured_at_each_depth(table):
    (row,) = table("recall --kind fashion")
    assert min(map(float, row["k = 10"].split(","))) >= 0.9


def test_words_score_as_in_bm25s(table, monkeypatch):
    bm25s = pytest.importorskip("bm25s")
    monkeypatch.setattr(
        bm25s, "BM25", lambda k1, backend, kind=bm25s.BM25: kind(k1)
    )  # no compiling
    monkeypatch.setattr("words.hold_out", lambda rows: corpora.hold_out(rows, 20))
    assert max(float(row["largest gap in score"]) for row in table("words --rows 300")[:4]) < 1e-4


def test_threads_are_compared_in_a_build_and_a_batch(table):
    rows = table("resources threads --corpus fashion --rounds 1")
    assert [row["work"] for row in rows] == ["build", "batch"]


@pytest.mark.skipif(not shutil.which("prlimit"), reason="needs prlimit")
def test_the_command_runs_under_a_limit_on_memory(table):
    assert float(table("resources memory --rows 300")[-1]["recall"]) >= 0.99


def test_a_first_run_is_timed_twice(table, script, monkeypatch):
    job = "only Python", [["-c", "import os; print(os.environ['NUMBA_CACHE_DIR'])"]]
    monkeypatch.setitem(script("resources").JOBS, "few", job)
    assert [row["job"] for row in table("resources first-run few")] == ["only Python"]


def test_the_profile_covers_each_stage_of_the_real_search(table, images):
    np.save("part.npy", images[:6000, 264:520] / 255)
    rows = table("stages --corpus part.npy")  # which checks its own answers against the index's
    assert [row["stage"] for row in rows] == ["Python", "rotation", "routing", "scan", "re-rank"]
    assert "fine codes" in rows[-1]["reads"]


@on_linux
def test_each_system_takes_the_same_writes(table, script, monkeypatch):
    monkeypatch.setattr(os, "sync", lambda: None)  # which would wait for every other test's files
    options = "disk --rows 300 --writes 9 --logged 9 --seconds 0.01 --only"
    CliRunner().invoke(script("writes").main, f"{options} prepare", catch_exceptions=False)
    assert {"SQLite", "Jlann"} <= {row["system"] for row in table(f"writes {options} writes")}
    assert min(float(row["recall"]) for row in table(f"writes {options} searches")) >= 0.95


@on_linux
def test_a_live_catalogue_takes_every_write_and_a_load_in_batches_its_recall(table):
    (row,) = table("catalogue live --corpus fashion --rate 100000")
    assert (row["call"], row["count"]) == ("write", "500")
    rows = table("catalogue loading --corpus fashion --batch 100")
    assert len(rows) == 3 and min(float(row["recall"]) for row in rows) >= 0.95


def test_two_sizes_are_built_and_the_larger_is_raced(table):
    small, large = table("scale --corpus fashion --variants IVF16,PQ32* --seconds 0.01")
    assert (small["rows"], large["rows"]) == ("150", "1,500")
    assert min(float(row["recall at 0.99"]) for row in (small, large)) >= 0.99
