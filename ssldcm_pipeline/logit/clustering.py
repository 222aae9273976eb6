"""k-means and mixtures of normals, by scikit-learn. It is imported only when it is needed."""

import numpy as np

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
    return KMeans(count, init=init, n_init=1, random_state=seed).fit(points).labels_


def normal_mixture(
    points: Floats, count: int, seed: int, floor: float
) -> tuple[Floats, Floats, Floats]:
    """Weights, means and diagonal variances, to each of which `floor` is added."""
    from sklearn.mixture import GaussianMixture

    fit = GaussianMixture(
        count, covariance_type="diag", reg_covar=floor, max_iter=1000, random_state=seed
    ).fit(points)
    return fit.weights_, fit.means_, fit.covariances_
