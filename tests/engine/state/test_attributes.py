import json
import pickle

import numpy as np
import pytest

import jlann

NOTES = {"model": "mini", "chunks": {"size": 512, "overlap": 0.1}, "tags": ["ü", None, True]}


def test_attributes_are_saved_and_pickled_even_before_the_first_add(tmp_path):
    index = jlann.Index()
    assert index.attributes == {}
    index.attributes = NOTES
    index.save(tmp_path / "a.jlann")
    for again in (jlann.load(tmp_path / "a.jlann"), pickle.loads(pickle.dumps(index))):
        assert again.attributes == again.info()["attributes"] == NOTES


def test_only_assigning_changes_them():
    index, given = jlann.Index(), {"sizes": [1, np.int64(2)], "pair": (np.float32(0.5), "b")}
    index.attributes = given
    given["sizes"].append(3)
    index.attributes["sizes"].append(4)
    index.info()["attributes"].clear()
    assert index.attributes == {"sizes": [1, 2], "pair": [0.5, "b"]}
    index.attributes = {}
    assert index.attributes == {}


def doubling(levels):
    value = [0]
    for _ in range(levels):
        value = [value, value]
    return value


@pytest.mark.parametrize(
    ("given", "error", "cause"),
    [
        ([1], TypeError, "must be a dict"),
        ({1: 2}, TypeError, "keys"),
        ({"a": {"b": {1, 2}}}, TypeError, "a set"),
        ({"a": float("nan")}, ValueError, "nan"),
        ({"a": "é" * 20_000}, ValueError, "65,536 bytes"),
        ({"a": doubling(30)}, ValueError, "65,536 bytes"),
        ({"a": doubling(40)}, ValueError, "nesting"),
    ],
    ids=range(7),
)
def test_what_is_not_small_json_is_refused_and_the_old_ones_stay(given, error, cause):
    index = jlann.Index()
    index.attributes = NOTES
    with pytest.raises(error, match=cause):
        index.attributes = given
    assert index.attributes == NOTES


def test_the_command_shows_them_as_given(tmp_path):
    from click.testing import CliRunner

    from jlann.cli.info import info

    index, path = jlann.Index(), str(tmp_path / "a.jlann")
    index.attributes = {"model": "mini\x1b[2J", "bytes": 4096, "on": True}
    index.save(path)
    rows = [line.split() for line in CliRunner().invoke(info, [path]).output.splitlines()]
    assert ["attributes.bytes", "4096"] in rows and ["attributes.on", "true"] in rows
    assert not any("\x1b" in cell for row in rows for cell in row)
    printed = CliRunner().invoke(info, [path, "--format", "json"]).output
    assert json.loads(printed)["attributes"] == index.attributes
