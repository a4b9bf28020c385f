"""`jlann duplicates`, and the compact stores by command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.command import invoke

ITEMS = "id,kind,x,y\na,p,1,1\nb,p,1,1.25\nc,q,1,1.5\nd,q,5,5\ne,q,5,5\nf,q,9,0.5\n"


def run(command, status=0):
    result = invoke(command.split())
    assert result.exit_code == status, result.output
    return result


def printed(options):
    return json.loads(run(f"duplicates i.jlann --radius 0.3 --format json {options}").stdout)


@pytest.fixture(autouse=True)
def built(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("items.csv").write_text(ITEMS)
    run("build items.csv -o i.jlann --metadata kind")


def test_each_pair_comes_once_with_the_fields_of_both():
    pairs = printed("--show kind --delta 0 --threads 1")
    found = sorted((*sorted([row["first"], row["second"]]), row["distance"]) for row in pairs)
    assert found == [("a", "b", 0.25), ("b", "c", 0.25), ("d", "e", 0)]
    for row in pairs:
        for side in ("first", "second"):
            assert row[f"{side}.kind"] == ("p" if row[side] in "ab" else "q")
    assert len(printed("--where kind=q")) == 1


def test_groups_go_largest_first():
    run("duplicates i.jlann --radius 0.3 --groups --show kind -o groups.parquet")
    groups = pd.read_parquet("groups.parquet").sort_values("id")
    assert (groups.group.tolist(), "".join(groups.kind)) == ([1, 1, 1, 2, 2], "ppqqq")
    assert printed("--where id=z") == printed("--where id=z --groups") == []


def test_advice_names_the_option(monkeypatch):
    monkeypatch.setattr("jlann.engine.duplicates.finding.MAX_PAIRS", 2)
    assert "use --groups" in run("duplicates i.jlann --radius 9", 1).stderr


@pytest.mark.parametrize("store", ["int8", "int4"])
@pytest.mark.parametrize("output", ["small.jlann", "small/"])
def test_compact_stores(images, store, output):
    np.save("v", images[:100, 300:364])
    run(f"build v.npy -o {output} --store {store}")
    assert json.loads(run(f"info {output} --format json").stdout)["store"] == store
    assert "\n0,1,0," in run(f"search {output} v.npy -k 1 --format csv").stdout
