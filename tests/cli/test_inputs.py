"""Ids and fields that come from other files than the vectors do."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jlann
from jlann.integrations.dask import ShardedIndex
from tests.command import invoke

TABLE = pd.DataFrame({"id": list("abc"), "title": list("xyz"), "zip": ["02139", "10001", "7"]})


def run(command, status=0):
    result = invoke(shlex.split(command))
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("v.npy", np.eye(3, dtype="f4"))
    TABLE.to_csv("t.csv", index=False)
    TABLE.to_parquet("t.parquet")
    TABLE.to_json("t.jsonl", orient="records", lines=True)


@pytest.mark.parametrize("table", ["t.csv", "t.parquet", "t.jsonl"])
@pytest.mark.parametrize(
    "flags", ["--metadata all --ids", "--metadata title,zip --ids", "--metadata-from"]
)
def test_fields_come_from_a_table_beside_the_vectors(table, flags):
    assert "Warning" not in run(f"build v.npy -o i.jlann {flags} {table}").stderr
    assert jlann.load("i.jlann").metadata("b") == {"title": "y", "zip": "10001"}


def test_fields_come_from_both_files_and_reach_shards():
    Path("v.csv").write_text("price,x,y\n5,0.5,1\n6,1.5,1\n7,2.5,1\n")
    for output, open_ in (("i.jlann", jlann.load), ("out/", ShardedIndex)):
        run(f"build v.csv -o {output} --ids t.csv --metadata price,title")
        assert open_(output).metadata("b") == {"price": 6, "title": "y"}
        assert open_(output).dim == 2


def test_a_table_is_matched_by_id_where_the_vectors_have_ids():
    Path("v.csv").write_text("id,x,y\nc,0.5,1\na,1.5,1\n")
    run("build v.csv -o i.jlann --metadata-from t.csv --metadata title")
    assert jlann.load("i.jlann").metadata(["a", "c"]) == [{"title": "x"}, {"title": "z"}]
    Path("v.csv").write_text("id,x,y\nc,0.5,1\nd,1.5,1\na,1.5,1\n")
    assert "no row for the id 'd'" in run("build v.csv -o i.jlann --metadata-from t.csv", 1).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ids t.csv --metadata titel", "no column 'titel'"),
        ("--ids ids.txt --metadata title", "no column 'title' in v.npy or ids.txt"),
        ("--metadata-from short.csv", "short.csv holds 2 rows, but v.npy holds 3 vectors"),
        ("--metadata-from v.npy", "v.npy is not a table"),
    ],
)
def test_fields_are_never_dropped(flags, message):
    Path("ids.txt").write_text("a\nb\nc\n")
    TABLE[:2].to_csv("short.csv", index=False)
    assert message in run(f"build v.npy -o i.jlann {flags}", 1).stderr
    assert not Path("i.jlann").exists()


def test_add_reads_a_field_as_the_index_holds_it():
    run("build v.npy -o i.jlann --metadata-from t.csv")
    Path("more.csv").write_text("id,zip,vector\nd,10001,1 2 3\n")
    run("add i.jlann more.csv --metadata zip")
    assert jlann.load("i.jlann").ids(where={"zip": "10001"}).tolist() == ["b", "d"]


def test_a_stray_price_does_not_change_what_is_removed():
    TABLE.assign(price=["9.5", "100.0", "#DIV/0!"]).to_csv("t.csv", index=False)
    assert "'#DIV/0!'" in run("build v.npy -o i.jlann --metadata-from t.csv").stderr
    run("remove i.jlann --where 'price<50'")
    assert jlann.load("i.jlann").ids().tolist() == ["b", "c"]
