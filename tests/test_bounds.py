import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from sklearn.random_projection import johnson_lindenstrauss_min_dim

from jlann import max_eps, min_dim
from jlann.bounds import BOUNDS, log_pair_failure, not_covered

QUESTIONS = [
    {"bound": bound, "pairs": pairs, "squared": squared}
    for bound in BOUNDS
    for pairs in ("all", "query")
    for squared in (True, False)
    if not not_covered(bound, pairs, squared)
]
sizes = st.integers(2, 10**9)
errors = st.floats(0.03, 0.95)
risks = st.floats(1e-9, 0.5)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 12_184),
        ({"pairs": "query"}, 6_744),
        ({"bound": "dasgupta-gupta"}, 11_842),
        ({"bound": "blum"}, 24_561),
        ({"bound": "chernoff"}, 25_789),
        ({"bound": "subgaussian"}, 161_181),
        ({"bound": "norm", "squared": False}, 4_299),
    ],
)
def test_a_million_points(options, expected):
    assert min_dim(10**6, 0.1, **options) == expected


@given(sizes, errors, risks, st.booleans(), st.booleans())
def test_exact_is_the_least_dimension_under_the_chi_squared_law(n, eps, delta, query, squared):
    power = 1 if squared else 2
    distances = n if query else n * (n - 1) / 2

    def failure(m):
        law = stats.chi2(m, scale=1 / m)
        return distances * (law.cdf((1 - eps) ** power) + law.sf((1 + eps) ** power))

    m = min_dim(n, eps, delta=delta, pairs="query" if query else "all", squared=squared)
    assert failure(m) <= delta
    assert m == 1 or failure(m - 1) > delta


@pytest.mark.parametrize(("dim", "eps"), [(100_001, 0.03), (10**7, 3e-3), (10**10, 9e-5)])
def test_huge_dimensions_match_the_integrated_density(dim, eps):
    half = dim / 2

    def density(shift):  # of χ²(dim)/dim − 1, with Stirling's series for the constant
        exponent = half * (math.log1p(shift) - shift) - 1 / (12 * half)
        return math.sqrt(half / (2 * math.pi)) * math.exp(exponent) / (1 + shift)

    sides = [(-3 * eps, -eps), (eps, 3 * eps)]
    tails = sum(integrate.quad(density, *side, epsabs=0)[0] for side in sides)
    assert log_pair_failure(dim, eps) == pytest.approx(math.log(tails), abs=1e-6)


def test_extremes_are_answered():
    normal = 2 * (special.ndtri(0.005) / 1e-12) ** 2
    assert min_dim(2, 1e-12) == pytest.approx(normal, rel=1e-9)
    options = {"n": 10**50, "eps": 0.5, "delta": 1e-300}
    assert min_dim(10**50, 0.5) < min_dim(**options) < min_dim(**options, bound="chernoff")
    for question in QUESTIONS:
        assert min_dim(10, math.nextafter(1, 0), **question) >= 1


@given(sizes, errors)
def test_dasgupta_gupta_is_scikit_learns_rounded_up(n, eps):
    theirs = johnson_lindenstrauss_min_dim(n, eps=eps)
    assert min_dim(n, eps, bound="dasgupta-gupta") == theirs + 1


@given(sizes, errors, risks)
def test_no_tail_bound_asks_for_less_than_the_law(n, eps, delta):
    for question in QUESTIONS:
        if question["bound"] in ("chernoff", "subgaussian", "norm"):
            exact = min_dim(n, eps, delta=delta, **{**question, "bound": "exact"})
            assert min_dim(n, eps, delta=delta, **question) >= exact


@given(sizes, st.floats(0.01, 0.4), st.sampled_from(QUESTIONS))
def test_max_eps_inverts_min_dim(n, eps, question):
    dim = min_dim(n, eps, **question)
    tightest = max_eps(n, dim, **question)
    assert tightest <= eps
    assert min_dim(n, tightest, **question) == dim
    assert min_dim(n, tightest * (1 - 1e-6), **question) > dim


def test_the_planned_dimension_keeps_real_distances(images):
    from scipy.spatial.distance import pdist

    rows, dim = images[:100].astype(float), min_dim(100, 0.4)
    matrix = np.random.default_rng(0).normal(size=(784, dim)) / math.sqrt(dim)
    ratios = pdist(rows @ matrix, "sqeuclidean") / pdist(rows, "sqeuclidean")
    assert 0.2 < np.abs(ratios - 1).max() <= 0.4


def test_counts_may_be_small_or_written_as_floats():
    assert min_dim(0, 0.5) == min_dim(1, 0.5) == min_dim(2, 0.5)
    assert min_dim(1e6, np.float64(0.1)) == min_dim(np.int32(10**6), 0.1) == 12_184


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"eps": 0}, ValueError, "eps"),
        ({"eps": 1}, ValueError, "eps"),
        ({"eps": 1e-200}, ValueError, "at least"),
        ({"eps": math.nan}, ValueError, "eps"),
        ({"eps": "0.1"}, TypeError, "eps"),
        ({"n": -1}, ValueError, "n must"),
        ({"n": 2.5}, ValueError, "whole"),
        ({"n": math.inf}, ValueError, "whole"),
        ({"n": True}, TypeError, "whole"),
        ({"delta": 0}, ValueError, "delta"),
        ({"bound": "best"}, ValueError, "choose from exact"),
        ({"pairs": "some"}, ValueError, "pairs"),
        ({"squared": "no"}, TypeError, "squared"),
        ({"bound": "norm"}, ValueError, "squared=False"),
        ({"bound": "blum", "pairs": "query"}, ValueError, "pairs='all'"),
        ({"bound": "dasgupta-gupta", "pairs": "query"}, ValueError, "pairs='all'"),
    ],
)
def test_refusals(options, error, cause):
    with pytest.raises(error, match=cause):
        min_dim(**{"n": 100, "eps": 0.1, **options})


def test_too_few_dimensions_for_any_eps():
    with pytest.raises(ValueError, match=r"n_components=8 .* at least \d+ dimensions"):
        max_eps(10**6, 8)
    with pytest.raises(ValueError, match="n_components"):
        max_eps(10, 0)
