import numpy as np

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
