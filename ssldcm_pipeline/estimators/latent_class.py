"""Latent classes whose membership comes from the request features of all requests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.errors import at_least
from ssldcm_pipeline.estimators import classes
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.segments import FeatureSpace
from ssldcm_pipeline.logit.clustering import can_split, normal_mixture
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.newton import PENALTIES, ROUGH, log_evidence, newton, profiled
from ssldcm_pipeline.models.mixture import Component, Gate
from ssldcm_pipeline.models.model import Model

VARIANCE_FLOOR = 0.05
"""Keeps a class from collapsing onto one value of a count or an indicator."""
CLASS_COST = 2.0
"""The log evidence that one more class must add."""


class Classes(NamedTuple):
    gate: Gate
    coefs: np.ndarray
    shrinkage: float
    evidence: float


@dataclass(eq=False, kw_only=True)
class LatentClass(Estimator):
    """A mixture over `request_features` gives membership; each class's logit is shrunk toward the
    pooled one. The shrinkage and, unless `n_classes` fixes it, the number of classes up to
    `max_classes` are those with the greatest evidence on the labels.

    With no features, the classes and their sizes come from the choices alone, by the best of
    `n_starts` fits, and the BIC picks their number. Either way a customer stays in one class.

    `segments_` has each class's size and profile, `segment_coef_` its coefficients, and `coef_`
    their mean by size. Predictions use the mixture.
    """

    request_features: Sequence[str] | None = None
    n_classes: int | None = None
    max_classes: int = 6
    n_starts: int = 8

    def _procedure(self, solver: Solver) -> Model:
        training = solver.training
        at_least("max_classes", self.max_classes, 1)
        at_least("n_classes", 1 if self.n_classes is None else self.n_classes, 1)
        counts = [self.n_classes] if self.n_classes else range(1, self.max_classes + 1)
        if self.request_features is None or not len(self.request_features):
            at_least("n_starts", self.n_starts, 1)
            return classes.from_choices(solver, counts, self.n_starts)
        space, fits, best = FeatureSpace(solver, self.request_features), {}, 0
        for count in counts:
            if best and count > best + 3:
                break
            if not can_split(space.points, count):
                training.note(f"The request features cannot tell {count} classes apart.")
                break
            fits[count] = _fit_classes(space, space.shared(_mixture, count, training.settings.seed))
            best = max(fits, key=lambda k: fits[k].evidence - CLASS_COST * k)
        chosen = fits[best] if best else _fit_classes(space, _mixture(space.points, 1, 0))
        coefs = chosen.coefs if best > 1 else solver.baseline.coef[None]
        shares = chosen.gate.shares(space.points)
        errors = classes.gated_errors(solver, coefs, shares[training.labeled], chosen.shrinkage)
        weights, means, variances = chosen.gate
        gate = [weights, space.centre + means * space.scale, variances * space.scale**2]
        mean = replace(solver.baseline, coef=shares.mean(axis=0) @ coefs)
        return training.model(
            mean,
            mixture=[Component(coefs, 1.0, gate, space.encoder)],
            is_panel=bool(training.data.table.roles.customer),
        ).with_details(
            n_classes=len(coefs),
            shrinkage=chosen.shrinkage,
            evidence=pd.Series({k: fit.evidence for k, fit in fits.items()}, dtype=float),
            **(tables := space.describe(shares, coefs)),
            segment_std_errors=0 * tables["segment_coef"] + errors,
        )


def _mixture(points: np.ndarray, count: int, seed: int) -> Gate:
    return Gate(*normal_mixture(points, count, seed, VARIANCE_FLOOR))


def _fit_classes(space: FeatureSpace, gate: Gate) -> Classes:
    """EM on the labels with the gate fixed, re-choosing the shrinkage by evidence as it goes."""
    training, solver = space.training, space.solver
    panel = classes.Panel(training)
    prior = panel.means(gate.shares(space.points[training.labeled])).T
    plausible = prior > 1e-4  # most requests belong to one class, so the rest can skip them
    ridge = replace(training.ridge(10.0), centre=solver.baseline.coef)
    coefs, posterior, before = np.tile(solver.baseline.coef, (len(prior), 1)), prior, -np.inf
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
        for fit in fits:
            whole = ridge.curvature(fit.at.information)
            curvatures = np.maximum(np.linalg.eigvalsh(profiled(whole, fit.coef, ridge.free)[0]), 0)
            evidence -= ridge.cost(fit.coef) + 0.5 * np.log1p(curvatures / ridge.weight).sum()
            if ridge.free is not None:  # unpenalised, but not free of cost
                evidence -= 0.5 * np.log1p(np.abs(np.diag(whole)[ridge.free])).sum()
        if abs(evidence - before) < 0.05:
            break
        by_penalty = sum(log_evidence(fit.coef, fit.at, ridge) for fit in fits)
        ridge, before = replace(ridge, weight=float(PENALTIES[np.argmax(by_penalty)])), evidence
    return Classes(gate, coefs, ridge.weight, evidence)
