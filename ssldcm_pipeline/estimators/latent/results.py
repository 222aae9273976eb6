"""Fitted latent classes as a model, with their sizes, their membership and the errors of each."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.latent.fitting import Classes
from ssldcm_pipeline.estimators.latent.likelihood import Members, share_scores
from ssldcm_pipeline.estimators.segments import FeatureSpace
from ssldcm_pipeline.logit.inference import classical_covariance
from ssldcm_pipeline.logit.newton import Solution
from ssldcm_pipeline.models.mixture import Component
from ssldcm_pipeline.models.model import Model


def of_clusters(space: FeatureSpace, fit: Classes) -> Model:
    """Its errors are given the gate, and the pooled fit that the classes are shrunk toward."""
    assert fit.gate
    solver, coefs, shares = (
        space.solver,
        fit.likelihood.split(fit.coef)[0],
        fit.gate.shares(space.points),
    )
    covariance = classical_covariance(_solution(fit) if len(coefs) > 1 else solver.baseline)
    weights, means, variances = fit.gate
    part = Component(
        coefs,
        gate=[weights, space.centre + means * space.scale, variances * space.scale**2],
        features=space.encoder,
        odds=shares.mean(axis=0),
        covariance=np.pad(covariance, (0, len(coefs))),
    )
    model = space.training.model(
        replace(solver.baseline, coef=part.sizes @ coefs),
        mixture=[part],
        is_panel=bool(space.training.data.table.roles.customer),
        remarks=["Membership comes from the clusters of the request features."] * (len(coefs) > 1),
    )
    tables = space.describe(shares, coefs)
    errors = _errors(covariance).reshape(coefs.shape)
    return model.with_details(**tables, segment_std_errors=0 * tables["segment_coef"] + errors)


def of_logit(solver: Solver, space: FeatureSpace | None, fit: Classes) -> Model:
    """With the largest class first."""
    training, likelihood, members = solver.training, fit.likelihood, fit.likelihood.members
    assert isinstance(members, Members)
    solution = _solution(fit) if likelihood.count > 1 else solver.baseline
    coefs, membership = likelihood.split(fit.coef)
    (count, terms), covariance = coefs.shape, classical_covariance(solution)
    points = np.ones((1, 1)) if space is None else np.insert(space.points, 0, 1, axis=1)
    shares = softmax(points @ membership.T, axis=1)
    order = np.argsort(-shares.mean(axis=0), kind="stable")

    slope = np.zeros((coefs.size + count, len(fit.coef)))  # of the coefficients and the sizes
    for place, k in enumerate(order):
        slope[place * terms : (place + 1) * terms, k * terms : (k + 1) * terms] = np.eye(terms)
        moves = shares[:, k] @ share_scores(shares, k, points) / len(points)
        slope[coefs.size + place, coefs.size :] = moves
    coefs, shares, joint = coefs[order], shares[:, order], slope @ covariance @ slope.T
    part = Component(coefs, odds=shares.mean(axis=0), covariance=joint)
    index, errors = pd.RangeIndex(count, name="segment"), _errors(joint)
    sizes = {"share": part.sizes, "share std_error": errors[coefs.size :]}
    tables = {"segment_coef": pd.DataFrame(coefs, index, training.names)}
    tables["segment_std_errors"] = 0 * tables["segment_coef"] + errors[:-count].reshape(count, -1)
    if space is None:
        counts = {"requests": len(training.data), "labeled": len(training.labeled)}
        sizes = {name: part.sizes * n for name, n in counts.items()} | sizes
        tables["segments"] = pd.DataFrame(sizes, index)
    else:
        tables["segments"] = space.describe(shares, coefs)["segments"].assign(**sizes)
        # Against the first class, and in the features' own units.
        units = np.diag(np.r_[1, 1 / space.scale])
        units[0, 1:] = -space.centre / space.scale
        change = np.kron((np.eye(count)[order] - np.eye(count)[order[0]])[:, :-1], units)
        own = (change @ fit.coef[coefs.size :]).reshape(count, -1)
        errors = _errors(change @ covariance[coefs.size :, coefs.size :] @ change.T)
        part = replace(part, features=space.encoder, membership=own)
        tables["membership_coef"] = pd.DataFrame(own, index, ["constant", *space.encoder.names])
        tables["membership_std_errors"] = 0 * tables["membership_coef"] + errors.reshape(own.shape)

    mle, of_mean = (
        solution.ridge.weight == 0,
        np.hstack([np.kron(part.sizes, np.eye(terms)), coefs.T]),
    )
    prior = np.sum(likelihood.precision * fit.coef[coefs.size :] ** 2) / 2
    model = training.model(
        replace(solution, coef=part.sizes @ coefs),
        mixture=[part],
        log_likelihood=solution.at.value + prior,
        is_mle=mle,
        is_panel=True,
        n_parameters=len(fit.coef),
    ).with_details(**tables)
    return model.with_covariance(of_mean @ joint @ of_mean.T, "classical" if mle else "posterior")


def _solution(fit: Classes) -> Solution:
    return Solution(fit.coef, fit.likelihood(fit.coef), fit.ridge, fit.iterations, fit.converged)


def _errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.diag(covariance)))
