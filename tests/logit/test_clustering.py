"""k-means and the normal mixture against scikit-learn's."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from ssldcm_pipeline.logit.clustering import k_means, normal_mixture


def cloud(seed):
    random = np.random.default_rng(seed)
    size, features = random.integers(30, 900), random.integers(1, 12)
    centres = random.normal(0, 1.5, (4, features))
    return centres[random.integers(4, size=size)] + random.normal(size=(size, features))


@pytest.mark.parametrize("seed", range(12))
def test_k_means_from_drawn_and_from_given_centroids(seed):
    points, count = cloud(seed), 1 + seed % 6
    expected = KMeans(count, n_init=1, random_state=seed).fit(points).labels_
    np.testing.assert_array_equal(k_means(points, count, seed), expected)
    start = points[:count] + 0.3
    expected = KMeans(count, init=start, n_init=1).fit(points).labels_
    np.testing.assert_array_equal(k_means(points, start), expected)


@pytest.mark.parametrize("seed", range(4))
def test_a_centroid_that_no_point_is_near_moves_to_one(seed):
    points = cloud(seed)
    start = np.array([points[0], points[1] + 500, points[2]])
    expected = KMeans(3, init=start, n_init=1).fit(points).labels_
    assert set(expected) == {0, 1, 2}
    np.testing.assert_array_equal(k_means(points, start), expected)


def test_as_many_clusters_as_different_points_and_no_more():
    points = np.repeat([[0.0, 1], [2, 1], [9, 9]], [50, 1, 3], axis=0)
    for start in (3, np.array([[0.0, 0], [-40, 0], [-50, 0]])):
        assert sorted(np.bincount(k_means(points, start))) == [1, 3, 50]
    assert k_means(points, 4) is None


@pytest.mark.parametrize("seed", range(6))
def test_the_mixture(seed):
    points, count = cloud(seed), 2 + seed % 5
    theirs = GaussianMixture(
        count, covariance_type="diag", reg_covar=0.05, max_iter=1000, random_state=seed
    ).fit(points)
    expected = theirs.weights_, theirs.means_, theirs.covariances_
    for ours, own in zip(normal_mixture(points, count, seed, 0.05), expected, strict=True):
        np.testing.assert_allclose(ours, own, rtol=1e-8, atol=1e-10)
