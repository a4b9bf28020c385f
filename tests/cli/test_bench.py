import json

import numpy as np
import pytest
import scipy.sparse
from click.testing import CliRunner

from jlann.cli import main


@pytest.fixture
def bench(images, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("$x_{$.npy", images[:1500, 328:456])
    return lambda *arguments: CliRunner().invoke(main, ["bench", *arguments])


def test_bench_prints_a_table_and_writes_json_and_a_plot(bench, tmp_path):
    systems = ["jlann", "textbook", "flat", "hnsw"]
    options = ["-k", "5", "-k", "20", "--systems", ",".join(systems), "--seconds", "0.2"]
    run = bench("$x_{$.npy", "--metric", "cosine", *options)
    assert run.exit_code == 0, run.output
    assert "$x_{$ (1,350 × 128, cosine) at recall@20 = 0.99" in run.output
    assert "FAISS HNSW" in run.output
    assert (tmp_path / "out" / "bench-$x_{$.png").read_bytes().startswith(b"\x89PNG")

    result = json.loads((tmp_path / "out" / "bench-$x_{$.json").read_text())
    assert [build["system"] for build in result["builds"]] == [*systems, "hnsw", "hnsw"]
    best = {(row["system"], row["k"], row["recall"], row["mode"]): row for row in result["best"]}
    ours, flat = (best[system, 20, 0.95, "single"] for system in ("jlann", "flat"))
    ratio = ours["queries_per_second"] / flat["queries_per_second"]
    assert flat["jlann_ratio"] == pytest.approx(ratio)
    assert ours["median_seconds"] <= ours["p99_seconds"]
    exact = [
        curve["points"][0]["recall"] for curve in result["curves"] if curve["system"] == "flat"
    ]
    assert min(exact) > 0.999


def test_a_reused_build_is_marked(bench):
    arguments = ("$x_{$.npy", "--systems", "flat", "--seconds", "0.05", "--cache", "kept")
    assert "from the cache" not in bench(*arguments).output
    assert "from the cache" in bench(*arguments).output


def test_only_the_named_set_ups_of_peers_are_built(bench, tmp_path):
    options = "--systems", "jlann,flat,hnsw", "--variants", "*SQ8*", "--seconds", "0.01"
    assert "Leaving out FAISS Flat" in bench("$x_{$.npy", *options).output
    builds = json.loads((tmp_path / "out" / "bench-$x_{$.json").read_text())["builds"]
    assert [each["variant"].split()[0] for each in builds] == ["defaults", "HNSW32,SQ8_direct"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.npy"], "neither a file nor a corpus"),
        (["$x_{$.npy", "--systems", "annoy"], "unknown system 'annoy'"),
        (["$x_{$.npy", "--systems", "flat", "-k", "2000"], "more than the 1350 vectors"),
        (["$x_{$.npy", "--systems", "ivf", "--rows", "50"], "no system is left"),
        (["sparse.npz"], "only dense vectors"),
    ],
)
def test_bad_requests_are_refused(bench, arguments, message):
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(np.eye(20)))
    run = bench(*arguments)
    assert run.exit_code == 1
    assert message in run.output
