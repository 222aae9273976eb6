"""Averaging a fit over a family of normal priors, each weighted by its evidence.

A plain ridge treats all terms alike and as unrelated. This family also lets interactions be smaller
than main effects, and lets the prior follow the terms' correlations, which unlabeled requests show.
"""

from itertools import product

import numpy as np

from ssldcm_pipeline.logit.design import Objective
from ssldcm_pipeline.logit.kernels import Floats
from ssldcm_pipeline.logit.newton import evidence_by_weight, profiled

WEIGHTS = 10.0 ** np.linspace(-1.5, 3.5, 11)
INTERACTION_FACTORS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
CORRELATION_POWERS = (0.0, 0.5, 1.0)
"""0 is a ridge, and 1 is Zellner's g-prior."""
MOST_DIRECTIONS = 16


def average(
    objective: Objective,
    start: Floats,
    within: Floats,
    interaction: np.ndarray,
    free: np.ndarray | None = None,
) -> tuple[Floats, Floats]:
    """The posterior's mean and covariance. `within` is the terms' covariance within requests."""
    held = np.ones(len(start), bool) if free is None else ~free
    interaction = interaction[held]
    basis, correlation = _basis(profiled(within, start, free)[0], interaction)
    values, vectors = np.linalg.eigh(correlation)
    shapes = [
        vectors * np.maximum(values, 1e-3) ** power @ vectors.T for power in CORRELATION_POWERS
    ]
    tried = INTERACTION_FACTORS if interaction.any() else (1.0,)
    factors = [np.sqrt(np.where(interaction, factor, 1.0)) for factor in tried]
    priors = [shape * np.outer(f, f) for shape, f in product(shapes, factors)]
    whitenings, coef = np.linalg.inv(np.linalg.cholesky(priors)).mT, start
    for _ in range(3):  # each round expands the likelihood nearer to the answer
        at = objective(coef)
        information, gradient = profiled(at.information, at.gradient, free)
        mean, covariance = _posterior(gradient, information, coef[held], basis, whitenings)
        # The free parameters have a flat prior, and follow the others.
        of_free = np.zeros_like(at.information)
        if free is not None:
            of_free[np.ix_(free, free)] = np.linalg.pinv(at.information[np.ix_(free, free)])
        follow = (np.eye(len(coef)) - of_free @ at.information)[:, held]
        coef = coef + of_free @ at.gradient + follow @ (basis @ mean - coef[held])
    return coef, follow @ basis @ covariance @ basis.T @ follow.T + of_free


def _basis(within: Floats, interaction: np.ndarray) -> tuple[Floats, Floats]:
    """Standardised terms in which each interaction is what the main effects leave unexplained."""
    variance = np.diag(within)
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = within / np.outer(scale, scale) + np.diag(np.where(variance > 0, 1e-6, 1.0))
    basis, main = np.eye(len(scale)), ~interaction
    across = np.ix_(main, interaction)
    basis[across] = -np.linalg.solve(correlation[np.ix_(main, main)], correlation[across])
    basis /= np.sqrt(np.maximum(np.diag(basis.T @ correlation @ basis), 1e-2))
    return basis / scale[:, None], basis.T @ correlation @ basis


def _posterior(
    gradient: Floats, information: Floats, coef: Floats, basis: Floats, whitenings: Floats
) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    curvature = vectors * np.maximum(values, 0) @ vectors.T  # partial labels can make it indefinite
    pull = curvature @ np.linalg.solve(basis, coef) + basis.T @ gradient
    # In a frame where it and the prior are diagonal, every weight comes almost free.
    values, vectors = np.linalg.eigh(whitenings.mT @ curvature @ whitenings)
    frames, totals = whitenings @ vectors, np.maximum(values, 0)[:, None] + WEIGHTS[:, None]
    pulls = pull @ frames
    evidence = evidence_by_weight(values, pulls, WEIGHTS)
    shares = np.exp(evidence - np.logaddexp.reduce(evidence, axis=None))
    means = (pulls[:, None] / totals @ frames.mT).reshape(shares.size, -1)
    mean = shares.ravel() @ means
    inner = (frames * (shares[:, None] @ (1 / totals)) @ frames.mT).sum(axis=0)
    return mean, inner + means.T * shares.ravel() @ means - np.outer(mean, mean)


def sigma_points(mean: Floats, covariance: Floats, seed: int) -> Floats:
    """A few equally likely coefficient vectors that stand in for a normal posterior."""
    terms = len(mean)
    random = np.random.default_rng(seed).normal(size=(terms, min(terms, MOST_DIRECTIONS)))
    steps = (np.linalg.cholesky(covariance) @ np.linalg.qr(random)[0]).T * np.sqrt(terms)
    return mean + np.vstack([steps, -steps])
