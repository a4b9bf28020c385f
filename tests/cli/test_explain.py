import json

import numpy as np
import pytest

from tests.brute_force import blobs, built
from tests.command import invoke


def test_explain_names_the_strategy_apart_from_the_answer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    built(blobs(2500, 8)).save("i.jlann")
    np.save("q.npy", blobs(3, 8, seed=1))
    for options, words in [
        ("", "strategy: cells;"),
        ("--delta 0", "strategy: exact; mean work for a query: 2,500"),
        ("--only 3 --only 4", "strategy: few rows; mean work for a query: 2\n"),
    ]:
        command = f"search i.jlann q.npy --format csv {options}".split()
        plain, explained = invoke(command), invoke([*command, "--explain"])
        assert explained.exit_code == 0 and explained.stdout == plain.stdout
        assert words in explained.stderr and "strategy" not in plain.stderr


@pytest.mark.parametrize(
    ("flags", "strategy"), [("--graph", "walk"), ("--graph no", "cells"), ("--graph auto", "cells")]
)
def test_build_takes_graph_with_or_without_a_value(tmp_path, monkeypatch, flags, strategy):
    monkeypatch.chdir(tmp_path)
    np.save("v.npy", blobs(2100, 8))
    assert invoke(f"build v.npy {flags} -o i.jlann".split()).exit_code == 0
    assert f"strategy: {strategy};" in invoke(["search", "i.jlann", "v.npy", "--explain"]).stderr


def test_each_shard_can_have_a_graph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("v.npy", blobs(2100, 8))
    assert invoke(["build", "v.npy", "--graph", "-o", "shards/"]).exit_code == 0
    assert json.loads(invoke(["info", "shards", "--format", "json"]).stdout)["graph"] is True
