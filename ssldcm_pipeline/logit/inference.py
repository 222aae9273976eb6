"""Covariance matrices of estimates, and what a design cannot identify."""

import numpy as np

from ssldcm_pipeline.logit.kernels import Floats, Ints
from ssldcm_pipeline.logit.newton import Solution

COLLINEAR = 1e-10
"""The share of a term's variance that the others must leave unexplained."""


def classical_covariance(solution: Solution) -> Floats:
    """The inverse of the information. With a ridge, this is the Laplace posterior's covariance."""
    ridge = solution.ridge
    curvature = ridge.curvature(solution.at.information) + np.diag(ridge.weights)
    return ridge.basis @ np.linalg.pinv(curvature, hermitian=True) @ ridge.basis.T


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
