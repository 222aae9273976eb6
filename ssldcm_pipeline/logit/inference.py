"""Covariance matrices of estimates, and what a design cannot identify."""

import numpy as np

from ssldcm_pipeline.logit.kernels import Floats, Ints
from ssldcm_pipeline.logit.newton import Solution

COLLINEAR = 1e-10
"""The share of a term's variance that the others must leave unexplained."""


def classical_covariance(solution: Solution) -> Floats:
    """The inverse of the information. With a ridge, this is the Laplace posterior's covariance. A
    parameter on a bound counts as known."""
    ridge, inside = solution.ridge, solution.ridge.inside(solution.coef)
    curvature = ridge.curvature(solution.at.information) + np.diag(ridge.weights)
    basis = ridge.basis[:, inside]
    return basis @ np.linalg.pinv(curvature[np.ix_(inside, inside)], hermitian=True) @ basis.T


def sandwich_covariance(bread: Floats, scores: Floats, clusters: Ints | None = None) -> Floats:
    """Robust covariance from weighted scores; with G clusters it is scaled by G / (G - 1)."""
    correction = 1.0
    if clusters is not None:
        scores = np.column_stack([np.bincount(clusters, column) for column in scores.T])
        correction = len(scores) / (len(scores) - 1)
    return correction * bread @ np.einsum("ia,ib->ab", scores, scores) @ bread


def generalised_inverse(matrix: Floats) -> tuple[Floats, int]:
    """The pseudo-inverse of a covariance matrix and its rank, whatever the terms' units."""
    sd = np.sqrt(np.maximum(np.diag(matrix), 0))
    sd[sd == 0] = np.inf
    values, vectors = np.linalg.eigh(matrix / np.outer(sd, sd))
    kept = values > COLLINEAR
    vectors = vectors[:, kept] / sd[:, None]
    return vectors / values[kept] @ vectors.T, int(kept.sum())


def collinear_groups(covariance: Floats) -> list[list[int]]:
    """For each varying term that earlier ones determine: those terms, then the term itself."""
    varying = np.flatnonzero(np.diag(covariance) > 0)
    sd = np.sqrt(np.diag(covariance)[varying])
    correlation = covariance[np.ix_(varying, varying)] / np.outer(sd, sd)
    if not len(varying) or np.linalg.eigvalsh(correlation)[0] > COLLINEAR:
        return []
    free, groups = [0], []
    for term in range(1, len(varying)):
        loadings = np.linalg.solve(correlation[np.ix_(free, free)], correlation[free, term])
        if 1 - loadings @ correlation[free, term] > COLLINEAR:
            free.append(term)
        else:
            groups.append(varying[[*np.compress(np.abs(loadings) > 1e-5, free), term]].tolist())
    return groups


def clustered_meat(scores: Floats, clusters: Ints) -> Floats:
    """From parameters by observations."""
    sums = np.array([np.bincount(clusters, line) for line in scores])
    return np.einsum("ag,bg->ab", sums, sums)


def without_negative_variances(matrix: Floats) -> Floats:
    """Clustering two ways subtracts, which can leave a variance below 0."""
    if (np.diag(matrix) >= 0).all():
        return matrix
    sd = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    values, vectors = np.linalg.eigh(matrix / sd / sd[:, None])
    return vectors * np.abs(values) @ vectors.T * sd * sd[:, None]


def dispersion(
    counts: Floats, expected: Floats, variance: Floats, fitted: int
) -> tuple[float, bool]:
    """How many times as much the counts vary as a model with `fitted` parameters says, and whether
    that is clearly too much. It is a ratio of sums, since Pearson's mean of ratios is ruled by a
    few counts that expect almost none."""
    damping = 1 / (1 + expected)
    excess = damping * ((counts - expected) ** 2 - variance)
    cells = int(np.count_nonzero(expected))
    allowed = float(damping @ variance) * max(cells - fitted, 1) / cells
    ratio = float(damping @ (counts - expected) ** 2) / max(allowed, 1e-300)
    return ratio, bool(ratio > 1.2 and excess.sum() > 3 * np.sqrt(cells) * excess.std())
