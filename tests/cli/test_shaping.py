import json

import numpy as np
import pytest

import jlann
from tests.command import invoke


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index = jlann.Index()
    points = [[1, 0], [1.1, 0], [1.2, 0], [-1.5, 0], [4, 0]]
    index.add(points, list("abcde"), metadata={"doc": list("xxxyz")})
    index.save("a.jlann")
    np.save("q.npy", np.zeros((1, 2)))

    def output(command):
        name, *rest = command.split()
        result = invoke([name, "a.jlann", *rest, "--format", "json" if name == "check" else "csv"])
        assert result.exit_code == 0, result.output
        return result.stdout

    return output


@pytest.mark.parametrize(
    ("command", "ids"),
    [
        ("search q.npy --radius 1.15", "ab"),
        ("search q.npy --group-by doc", "ade"),
        ("search q.npy --group-by doc --group-size 2 --radius 2", "abd"),
        ("search q.npy --diversity 0.5 -k 2", "ad"),
        ("similar a --group-by doc", "bde"),
        ("recommend a b --radius 2.6", "cd"),
    ],
)
def test_the_flags_shape_the_hits(run, command, ids):
    header, *lines = (line.split(",") for line in run(command).splitlines())
    assert "".join(line[header.index("id")] for line in lines) == ids


def test_check_measures_the_shaped_answer(run):
    assert json.loads(run("check q.npy --group-by doc --diversity 0.2"))["recall"] == 1
