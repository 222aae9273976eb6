"""k-means and mixtures of normals, by scikit-learn. It is imported only when it is needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ssldcm_pipeline.logit.kernels import Floats


def can_split(points: Floats, count: int) -> bool:
    """Whether there are `count` different points."""
    mixed = np.einsum("if,f->i", points, np.sin(np.arange(1, points.shape[1] + 1)))
    return len(np.unique(mixed)) >= count


def k_means(points: Floats, start: int | Floats, seed: int = 0) -> np.ndarray | None:
    """Each point's cluster, from given centroids or a number of them."""
    from sklearn.cluster import KMeans

    count, init = (start, "k-means++") if isinstance(start, int) else (len(start), start)
    if not can_split(points, count):
        return None
    with _one_thread():
        return KMeans(count, init=init, n_init=1, random_state=seed).fit(points).labels_


def normal_mixture(
    points: Floats, count: int, seed: int, floor: float
) -> tuple[Floats, Floats, Floats]:
    """Weights, means and diagonal variances, to each of which `floor` is added."""
    from sklearn.mixture import GaussianMixture

    fit = GaussianMixture(
        count, covariance_type="diag", reg_covar=floor, max_iter=1000, random_state=seed
    )
    with _one_thread():
        fit.fit(points)
    return fit.weights_, fit.means_, fit.covariances_


@contextmanager
def _one_thread() -> Iterator[None]:
    """OpenMP's threads would fight ours, and the order of their sums would move the clusters."""
    from sklearn import config_context

    with _openmp().limit(limits=1), config_context(assume_finite=True):
        yield


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")
