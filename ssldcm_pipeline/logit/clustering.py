"""k-means, and a mixture of normals that starts from it.

They draw and stop as scikit-learn's do by default, and the tests hold them to its results. A study
makes thousands of these fits on a few hundred points, and there its checks outlast the arithmetic.
"""

import numpy as np

from ssldcm_pipeline.logit.kernels import Floats, kernel, step

MOST_ROUNDS = 300
SETTLED = 1e-4
"""The centroids' squared move that ends the rounds, as a share of a feature's mean variance."""


def can_split(points: Floats, count: int) -> bool:
    """Whether there are `count` different points."""
    mixed = np.einsum("if,f->i", points, np.sin(np.arange(1, points.shape[1] + 1)))
    return len(np.unique(mixed)) >= count


def k_means(points: Floats, start: int | Floats, seed: int = 0) -> np.ndarray | None:
    """Each point's cluster by Lloyd's algorithm, from given centroids or a number of them."""
    if not can_split(points, start if isinstance(start, int) else len(start)):
        return None
    centred = points - (mean := points.mean(axis=0))
    x = np.array(centred.T, order="C")
    centroids = centred[_spread_out(x, start, seed)] if isinstance(start, int) else start - mean
    # A point can lie just between two drawn ones. Then rounding decides, as it does there.
    apart = np.einsum("kf,kf->k", centroids, centroids) - 2 * (centred @ centroids.T)
    return _lloyd(
        x,
        np.ascontiguousarray(centroids),
        apart.argmin(axis=1).astype(np.int16),
        np.vdot(x, x) / x.size,
    )


def _spread_out(x: Floats, count: int, seed: int) -> list[int]:
    """Greedy k-means++: of a few points drawn by their squared distance, the most useful."""
    random, size = np.random.RandomState(seed), x.shape[1]
    taken = [int(random.random_sample() * size)]
    nearest = np.square(x - x[:, taken]).sum(axis=0)
    while len(taken) < count:
        draws = random.random_sample(2 + int(np.log(count))) * nearest.sum()
        offered = np.searchsorted(nearest.cumsum(), draws).clip(max=size - 1)
        after = [np.minimum(nearest, np.square(x - x[:, [i]]).sum(axis=0)) for i in offered]
        best = int(np.argmin([own.sum() for own in after]))
        taken.append(offered[best])
        nearest = after[best]
    return taken


@kernel
def _lloyd(x: Floats, centroids: Floats, cluster: np.ndarray, variance: float) -> np.ndarray:
    (features, size), count = x.shape, len(centroids)
    nearest, room = np.zeros(size), np.zeros(size)
    _assign(x, centroids, np.zeros(size, np.int16), nearest, room)
    for _ in range(MOST_ROUNDS):
        sums, members, moved = np.zeros((count, features)), np.zeros(count), 0.0
        for i in range(size):
            _join(x, i, cluster[i], 1.0, sums, members)
        for k in range(count):
            if not members[k]:  # it takes the point that is worst off
                far = 0
                for i in range(size):
                    far = i if nearest[i] > nearest[far] and members[cluster[i]] > 1 else far
                _join(x, far, cluster[far], -1.0, sums, members)
                _join(x, far, k, 1.0, sums, members)
                nearest[far] = 0.0
        for k in range(count):
            for f in range(features if members[k] else 0):
                moved += (sums[k, f] / members[k] - centroids[k, f]) ** 2
                centroids[k, f] = sums[k, f] / members[k]
        _assign(x, centroids, cluster, nearest, room)
        if moved <= SETTLED * variance:
            break
    return cluster


@step
def _join(x: Floats, point: int, k: int, weight: float, sums: Floats, members: Floats) -> None:
    members[np.uint64(k)] += weight
    for f in range(len(x)):
        sums[np.uint64(k), f] += weight * x[f, np.uint64(point)]


@step
def _assign(
    x: Floats, centroids: Floats, cluster: np.ndarray, nearest: Floats, room: Floats
) -> None:
    for k in range(len(centroids)):
        for i in range(len(room)):
            room[i] = 0.0
        for f in range(len(x)):
            centre = centroids[k, f]
            for i in range(len(room)):
                room[i] += (x[f, i] - centre) ** 2
        for i in range(len(room)):
            closer = k == 0 or room[i] < nearest[i]
            cluster[i], nearest[i] = k if closer else cluster[i], room[i] if closer else nearest[i]


def normal_mixture(
    points: Floats, count: int, seed: int, floor: float
) -> tuple[Floats, Floats, Floats]:
    """Weights, means and diagonal variances by EM, for standardised points of which `count` differ.
    `floor` is added to each variance."""
    moments, size = np.hstack([points, points**2]), len(points)

    def fitted(shares: Floats) -> tuple[Floats, Floats, Floats]:
        mass = shares.sum(axis=1) + 1e-15
        means, squares = np.hsplit(shares @ moments / mass[:, None], 2)
        return mass / size, means, squares - means**2 + floor

    found, before = fitted(np.eye(count)[:, k_means(points, count, seed)]), -np.inf
    for _ in range(1000):
        weights, means, variances = found
        level = np.log(weights) - (means**2 / variances + np.log(variances)).sum(axis=1) / 2
        logs = np.hstack([means / variances, -0.5 / variances]) @ moments.T + level[:, None]
        odds = np.exp(logs - (top := logs.max(axis=0)))
        found, fit = fitted(odds / (sums := odds.sum(axis=0))), (top + np.log(sums)).mean()
        if abs(fit - before) < 1e-3:
            break
        before = fit
    return found
