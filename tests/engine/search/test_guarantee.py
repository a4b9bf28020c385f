"""`delta` bounds each true neighbour's chance of being missed, over the seed.

The data is made to be hard and `delta` is large, so that a bound that is too bold shows.
"""

import numpy as np
import pytest

from tests.brute_force import KINDS, METRICS, built, distances

DIM, QUERIES, EACH = 64, 150, 14  # 2,100 vectors: too many to be searched exactly
DELTAS = (0.02, 0.2)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def around(queries, directions, gap):
    """Unit vectors at nearly the same angle from their query, so they tie under every metric."""
    along = (directions * queries[:, None]).sum(axis=-1, keepdims=True)
    across = unit(directions - along * queries[:, None])
    return unit(queries[:, None] + across * gap * (1 + 1e-3 * np.arange(EACH))[:, None])


def near_ties(random):
    queries = unit(random.normal(size=(QUERIES, DIM)))
    return around(queries, random.normal(size=(QUERIES, EACH, DIM)), 1.3), queries


def spikes(random):
    def draw(*shape):
        places = random.random((*shape, DIM)).argsort(axis=-1) < 2
        return places * random.choice([-1, 1], places.shape) * random.uniform(0.9, 1, places.shape)

    queries = unit(draw(QUERIES))
    return around(queries, draw(QUERIES, EACH), 0.6), queries


def tight_clusters(random):
    centroids = unit(random.normal(size=(10, DIM)))
    vectors = np.repeat(centroids, QUERIES * EACH // 10, axis=0)
    queries = np.repeat(centroids, QUERIES // 10, axis=0)
    return [unit(rows + random.normal(0, 0.003, rows.shape)) for rows in (vectors, queries)]


def unlike_queries(random):
    vectors = random.normal(1, 1, (QUERIES * EACH, DIM)) * 0.9 ** np.arange(DIM)
    return vectors, random.standard_cauchy((QUERIES, DIM)) - 2


def miss_rates(make, metric, seeds, **settings):
    """For each delta, the share of nearest neighbours that k = 1 and a radius search miss."""
    vectors, queries = (rows.astype(np.float32) for rows in make(np.random.default_rng(0)))
    vectors = vectors.reshape(-1, DIM)
    truth = distances(metric, queries, vectors)
    nearest, least = truth.argmin(axis=1), truth.min(axis=1)
    within = np.argsort(least)[40:0:-1]  # the first of them only just
    radius = least[within[0]] + 1e-5 * abs(least[within[0]])
    rates = np.zeros((len(DELTAS), 2))
    for seed in range(seeds):
        index = built(vectors, metric, seed=seed, **settings)
        for rate, delta in zip(rates, DELTAS):
            found = index.search(queries, 1, delta=delta).ids[:, 0]
            rate[0] += np.mean(truth[np.arange(QUERIES), found] > least + 2e-7 * np.abs(least))
            answers = index.search_radius(queries[within], radius, delta=delta)
            rate[1] += np.mean([row not in near.ids for row, near in zip(nearest[within], answers)])
    return rates / seeds


def assert_within_delta(rates, seeds):
    for delta, (by_k, by_radius) in zip(DELTAS, rates):
        assert by_k <= delta + 3 * np.sqrt(delta / (seeds * QUERIES))
        assert by_radius <= delta + 3 * np.sqrt(delta / (seeds * 40))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("make", [near_ties, spikes, tight_clusters, unlike_queries])
@pytest.mark.parametrize(
    ("settings", "seeds"),
    [({}, 4), ({"projection": "orthogonal", "cells": 8}, 2), ({"n_components": 16}, 6)],
    ids=["default", "proved", "textbook"],
)
@pytest.mark.usefixtures("uncalibrated")
def test_misses_stay_within_delta_on_hard_data(metric, make, settings, seeds):
    assert_within_delta(miss_rates(make, metric, seeds, **settings), seeds)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", [near_ties, spikes])
@pytest.mark.parametrize(("bits", "seeds"), [(32, 10), (1, 2), (4, 3)])
@pytest.mark.usefixtures("uncalibrated")
def test_misses_stay_within_delta_for_every_projection(kind, make, bits, seeds):
    rates = miss_rates(make, "l2", seeds, n_components=24, projection=kind, bits=bits)
    assert_within_delta(rates, seeds)


@pytest.mark.parametrize("settings", [{}, {"n_components": 16}], ids=str)
@pytest.mark.usefixtures("uncalibrated")
def test_misses_come_near_enough_to_delta_that_these_tests_can_fail(settings):
    assert (miss_rates(near_ties, "l2", 5, **settings)[-1] > DELTAS[-1] / 5).all()


def test_delta_uses_no_calibration():
    vectors, queries = near_ties(np.random.default_rng(0))
    index = built(vectors.reshape(-1, DIM))
    before = index.search(queries, 3, delta=0.3).ids
    index.calibrate(unlike_queries(np.random.default_rng(1))[1])
    np.testing.assert_array_equal(index.search(queries, 3, delta=0.3).ids, before)
