"""Clusters that are plain to see are found."""

import numpy as np

from ssldcm_pipeline.logit.clustering import k_means, normal_mixture


def test_as_many_clusters_as_different_points_and_no_more():
    points = np.repeat([[0.0, 1], [2, 1], [9, 9]], [50, 1, 3], axis=0)
    for start in (3, np.array([[0.0, 0], [2, 0], [8, 8]])):
        assert sorted(np.bincount(k_means(points, start))) == [1, 3, 50]
    assert k_means(points, 4) is None


def test_the_mixture_finds_planted_normals():
    random = np.random.default_rng(0)
    points = np.r_[random.normal(-4, 1, (3000, 1)), random.normal(4, 0.5, (1000, 1))]
    weights, means, variances = normal_mixture(points, 2, 0, 0.05)
    found = np.c_[weights, means, variances][np.argsort(means[:, 0])]
    np.testing.assert_allclose(found, [[0.75, -4, 1.05], [0.25, 4, 0.3]], atol=0.06)
