import numpy as np
import pytest
import scipy.sparse
from scipy import stats
from scipy.spatial.distance import pdist
from sklearn.random_projection import GaussianRandomProjection

from jlann import Projection, distortion


def degrees(rows):
    return np.degrees(np.arccos(1 - pdist(rows, "cosine")))


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, scipy.sparse.coo_matrix])
def test_small_inputs_match_scipy_on_every_pair(images, form):
    rows, projection = images[:120], Projection(784, 40, kind="gaussian")
    projected = projection.transform(rows)
    ratios = pdist(projected, "sqeuclidean") / pdist(rows, "sqeuclidean")
    turns = np.abs(degrees(projected) - degrees(rows))

    found = distortion(form(rows), projection, eps=0.25)
    assert (found.exact, found.pairs, found.duplicates) == (True, 120 * 119 // 2, 0)
    np.testing.assert_allclose(found.ratios, ratios, rtol=1e-4)
    expected = [ratios.min(), ratios.max(), ratios.mean(), ratios.std(), turns.mean(), turns.max()]
    measured = [found.min, found.max, found.mean, found.std, found.angle_mean, found.angle_max]
    assert measured == pytest.approx(expected, rel=1e-3)
    assert found.outside == pytest.approx(np.mean(np.abs(ratios - 1) > 0.25), abs=1e-3)


def test_large_inputs_are_sampled_and_follow_the_chi_squared_law():
    rows = np.random.default_rng(0).normal(size=(5000, 600))
    found = distortion(rows, Projection(600, 16, kind="gaussian"), eps=0.5)
    law = stats.chi2(16, scale=1 / 16)
    assert not found.exact
    assert found.pairs == 2000 * 1999 // 2
    assert found.outside == pytest.approx(law.cdf(0.5) + law.sf(1.5), abs=0.02)


def test_a_rotation_distorts_nothing_even_for_close_rows_far_from_the_origin():
    rng = np.random.default_rng(0)
    rows = np.repeat(1000 * rng.normal(size=(3, 32)), 20, axis=0) + rng.normal(size=(60, 32)) / 500
    found = distortion(rows, Projection(32, 32, kind="orthogonal"))
    assert (found.min, found.max) == pytest.approx((1, 1), abs=1e-4)
    assert found.angle_max < 0.01
    assert found.outside is None


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_duplicates_have_no_ratio_and_zero_rows_no_angle(images, form):
    projection = Projection(784, 64, kind="gaussian")
    found = distortion(form([*images[:4], images[0], 0 * images[0], 0 * images[0]]), projection)
    assert (found.pairs, found.duplicates) == (19, 2)
    assert 0.4 < found.min < found.max < 2
    assert found.angle_max == pytest.approx(distortion(images[:4], projection).angle_max, rel=1e-3)
    assert distortion(form([images[0], 0 * images[0]]), projection).angle_mean is None


def test_very_wide_sparse_rows_stay_sparse():
    rng = np.random.default_rng(0)
    columns, starts = rng.integers(2**31, size=1000), np.arange(0, 1001, 20)
    rows = scipy.sparse.csr_array((np.ones(1000), columns, starts), shape=(50, 2**31))
    found = distortion(rows, Projection(2**31, 512, kind="sparse"), eps=0.5)
    assert found.mean == pytest.approx(1, abs=0.05)
    assert found.outside == 0


def test_a_scikit_learn_projection_can_be_measured(images):
    theirs = GaussianRandomProjection(200, random_state=0).fit(images[:50])
    assert distortion(images[:50], theirs).mean == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("rows", "options", "error", "cause"),
    [
        (np.ones((1, 4)), {}, ValueError, "two different rows"),
        (np.ones((5, 4)), {}, ValueError, "two different rows"),
        (np.eye(5), {}, ValueError, "5"),
        ([[0, 0, 0, 1], [np.nan, 0, 0, 0]], {}, ValueError, "row 1"),
        (np.eye(4), {"eps": -1}, ValueError, "eps"),
        (np.eye(4), {"eps": "small"}, TypeError, "eps"),
        (np.eye(4), {"projection": np.eye(4)}, TypeError, "Projection"),
    ],
)
def test_refusals(rows, options, error, cause):
    with pytest.raises(error, match=cause):
        distortion(rows, **{"projection": Projection(4, 2), **options})
