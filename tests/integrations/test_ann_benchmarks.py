"""ann-benchmarks is not a package, so these tests make the calls that its runner makes."""

import subprocess
import sys
from importlib import import_module
from importlib.resources import files

import numpy as np
import pytest
import yaml
from scipy.spatial.distance import cdist

from jlann.integrations.ann_benchmarks import Jlann


@pytest.mark.parametrize(("metric", "scipy_name"), [("euclidean",) * 2, ("angular", "cosine")])
def test_the_config_builds_an_entry_that_gives_each_recall(images, metric, scipy_name):
    config = files("jlann.integrations.ann_benchmarks").joinpath("config.yml").read_text()
    (entry,) = yaml.safe_load(config)["float"]["any"]
    (group,) = entry["run_groups"].values()
    assert entry["base_args"] == ["@metric"] and entry["docker_tag"]
    constructor = getattr(import_module(f"{entry['module']}.module"), entry["constructor"])
    algorithm = constructor(metric, group["args"])

    train, test = images[:3000], images[-100:]
    exact = np.argsort(cdist(test, train, scipy_name))[:, :10]
    algorithm.fit(train)
    assert algorithm.get_memory_usage() > train.size / 1024
    for recall in group["query_args"][0]:
        algorithm.set_query_arguments(recall)
        assert str(algorithm) == f"jlann(recall={recall})"
        algorithm.batch_query(test, 10)
        for found in (algorithm.get_batch_results(), [algorithm.query(q, 10) for q in test]):
            assert np.mean([np.isin(*pair) for pair in zip(exact, found)]) >= recall - 0.03
    assert algorithm.get_additional() == {}
    algorithm.done()


def test_options_reach_the_index_and_the_name():
    assert str(Jlann("angular", {"bits": 2})) == "jlann(bits=2, recall=0.95)"
    with pytest.raises(ValueError, match="bits"):
        Jlann("angular", {"bits": 3})
    with pytest.raises(ValueError, match="hamming"):
        Jlann("hamming")


def test_the_memory_that_fit_adds_is_the_indexs_and_not_numbas():
    script = """
import numpy as np
from jlann.integrations.ann_benchmarks import Jlann
rows, entry = np.random.default_rng(0).standard_normal((3000, 32), np.float32), Jlann("euclidean")
before = entry.get_memory_usage()
entry.fit(rows)
print(entry.get_memory_usage() - before)
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) < 20_000  # kilobytes
