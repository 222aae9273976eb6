"""Two fits of latent classes: with a logit of membership, and with membership given by clusters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.latent.likelihood import (
    ClassLikelihood,
    Members,
    Panel,
)
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.newton import (
    PENALTIES,
    ROUGH,
    Ridge,
    Solution,
    log_evidence,
    newton,
    newton_by_evidence,
    profiled,
)
from ssldcm_pipeline.models.mixture import Gate

SIZE_PRECISION = 0.25
"""Of the prior on the log odds of two classes at the mean features."""
SLOPE_PRECISIONS = (1.0, 1 / 16, 16.0)
"""Of the prior on a standardised feature's effect on those odds. Evidence picks one."""
AGREED = 3
"""So many starts that end alike settle a fit under those priors."""


class Classes(NamedTuple):
    likelihood: ClassLikelihood
    coef: np.ndarray
    ridge: Ridge
    evidence: float
    converged: bool = True
    iterations: int = 0
    gate: Gate | None = None


def by_likelihood(
    solver: Solver, panel: Panel, members: Members, count: int, starts: int
) -> Classes:
    """The BIC is the evidence. A penalty shrinks toward 0, and "auto" toward the pooled fit."""
    likelihood, fit = ClassLikelihood(panel, count, members), solver.baseline
    if count > 1:
        auto = solver.settings.penalty == "auto"
        weight, centre = (1.0, fit.coef) if auto else (fit.ridge.weight, 0 * fit.coef)
        ridge = likelihood.ridge(solver.training, weight, centre)
        start = _best_start(solver, likelihood, ridge, starts, ROUGH / 10).coef
        fit = (newton_by_evidence if auto else newton)(likelihood, ridge, start, 1e-9)
    evidence = fit.at.value - len(fit.coef) / 2 * np.log(panel.weight.sum())
    return Classes(likelihood, fit.coef, fit.ridge, evidence, fit.converged, fit.iterations)


def by_membership(
    solver: Solver, panel: Panel, members: Members, count: int, starts: int, near: Classes | None
) -> Classes:
    """Under priors that evidence chooses. The classes of a fit `near` it are one of the starts."""
    slopes, fits = members.points.shape[1] - 1, list[Classes]()
    for precision in SLOPE_PRECISIONS:
        precisions = np.tile([SIZE_PRECISION, *[precision] * slopes], count - 1)
        likelihood = ClassLikelihood(panel, count, members, precisions)
        if fits:
            ridge, start = fits[0].ridge, fits[0].coef
        else:
            ridge = likelihood.ridge(solver.training, 1.0, solver.baseline.coef)
            start = _best_start(solver, likelihood, ridge, starts, 4 * ROUGH, near, AGREED).coef
        fit = newton_by_evidence(likelihood, ridge, start, ROUGH)
        # Laplace's, with the prior's own curvature taken off that of the membership.
        of_prior = np.pad(precisions, (len(start) - len(precisions), 0))
        sd = 1 / np.sqrt(
            np.where(fit.ridge.weights + of_prior > 0, fit.ridge.weights + of_prior, 1)
        )
        curvature = (fit.ridge.curvature(fit.at.information) - np.diag(of_prior)) * np.outer(sd, sd)
        occam = np.log1p(np.abs(np.linalg.eigvalsh(curvature))).sum() / 2
        evidence = fit.at.value - fit.ridge.cost(fit.coef) - occam
        fits.append(Classes(likelihood, fit.coef, fit.ridge, evidence))
    return max(fits, key=lambda fit: fit.evidence)


def settled(classes: Classes) -> Classes:
    """A fit `by_membership`, taken from near its optimum to it."""
    fit = newton(classes.likelihood, classes.ridge, classes.coef, 1e-9)
    return classes._replace(coef=fit.coef, converged=fit.converged, iterations=fit.iterations)


def by_clusters(solver: Solver, panel: Panel, gate: Gate, points: np.ndarray) -> Classes:
    """EM on the labels with the gate fixed, re-choosing the shrinkage by evidence as it goes."""
    training, pooled = solver.training, solver.baseline.coef
    prior = panel.means(gate.shares(points)).T
    plausible = prior > 1e-4  # most requests belong to one class, so the rest can skip them
    ridge = replace(training.ridge(10.0), centre=pooled)
    coefs, posterior, before = np.tile(pooled, (len(prior), 1)), prior, -np.inf
    for _ in range(30):
        joint, fits = np.full(prior.shape, -np.inf), []
        for k, members in enumerate(plausible):
            entries = members[panel.customer]
            likelihood = Likelihood(training.design, panel.weighted(posterior[k]).take(entries))
            fits.append(fit := newton(likelihood, ridge, coefs[k], ROUGH))
            coefs[k] = fit.coef
            values = np.bincount(panel.customer[entries], likelihood.values(fit.coef), len(members))
            joint[k, members] = np.log(prior[k, members]) + values[members]
        each = np.logaddexp.reduce(joint, axis=0)
        posterior, evidence = np.exp(joint - each), float((each * panel.weight).sum())
        evidence -= sum(ridge.cost(fit.coef) + _occam(ridge, fit.at.information) for fit in fits)
        if abs(evidence - before) < 0.05:
            break
        by_penalty = sum(log_evidence(fit.coef, fit.at, ridge) for fit in fits)
        ridge, before = replace(ridge, weight=float(PENALTIES[np.argmax(by_penalty)])), evidence
    whole = ClassLikelihood(panel, len(prior), prior.T)
    coef = coefs.ravel() if len(prior) > 1 else pooled
    return Classes(whole, coef, whole.ridge(training, ridge.weight, pooled), evidence, gate=gate)


def _occam(ridge: Ridge, information: np.ndarray) -> float:
    """What one class's coefficients cost in log evidence, were its members known."""
    whole = ridge.curvature(information)
    curvatures = np.maximum(np.linalg.eigvalsh(profiled(whole, whole[0], ridge.free)[0]), 0)
    cost = np.log1p(curvatures / ridge.weight).sum()
    if ridge.free is not None:  # unpenalised, but not free of cost
        cost += np.log1p(np.abs(np.diag(whole)[ridge.free])).sum()
    return float(cost) / 2


def _best_start(
    solver: Solver,
    likelihood: ClassLikelihood,
    ridge: Ridge,
    starts: int,
    tolerance: float,
    near: Classes | None = None,
    enough: float = np.inf,
) -> Solution:
    """It ends early once `enough` starts have led to about the best value."""
    training, pooled = solver.training, solver.baseline.coef
    random, plain = np.random.default_rng(training.settings.seed), training.scaling
    precision = plain.curvature(training.within) + 1e-3 * np.eye(len(plain.scale))
    scatter = plain.basis @ np.linalg.cholesky(np.linalg.inv(precision))
    noise = random.normal(size=(starts, likelihood.count, len(pooled)))
    begun = (pooled + noise @ scatter.T / np.sqrt(len(pooled))).reshape(starts, -1)
    if near:
        begun = np.vstack([near.coef, begun])
    tried, values = [], np.zeros(0)
    for start in np.pad(begun, [(0, 0), (0, len(ridge.scale) - begun.shape[1])]):
        tried.append(fit := newton(likelihood, ridge, start, tolerance))
        values = np.append(values, fit.at.value - ridge.cost(fit.coef))
        if (values > values.max() - 1).sum() >= enough:
            break
    return tried[int(values.argmax())]
