"""Latent classes whose membership comes from the request features of all requests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.features import feature_values
from ssldcm_pipeline.estimators.base import Estimator, at_least
from ssldcm_pipeline.estimators.segments import FeatureSpace, can_split, one_thread
from ssldcm_pipeline.estimators.training import Training
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.newton import PENALTIES, ROUGH, Ridge, log_evidence, newton

VARIANCE_FLOOR = 0.05
"""Keeps a class from collapsing onto one value of a count or an indicator."""
CLASS_COST = 2.0
"""The log evidence that one more class must add."""


class Gate(NamedTuple):
    """A Gaussian mixture with diagonal covariances."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def shares(self, points: np.ndarray) -> np.ndarray:
        logs = np.column_stack(
            [
                np.log(weight) - 0.5 * ((points - mean) ** 2 / spread + np.log(spread)).sum(axis=1)
                for weight, mean, spread in zip(*self, strict=True)
            ]
        )
        return np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))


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

    `segments_` has each class's size and profile, `segment_coef_` its coefficients, and `coef_`
    their mean by size. Predictions use the mixture.
    """

    request_features: Sequence[str] | None = None
    n_classes: int | None = None
    max_classes: int = 6

    def _estimate(self, training: Training) -> None:
        at_least("max_classes", self.max_classes, 1)
        at_least("n_classes", 1 if self.n_classes is None else self.n_classes, 1)
        space, fits, best = FeatureSpace(training, self.request_features), {}, 0
        for count in [self.n_classes] if self.n_classes else range(1, self.max_classes + 1):
            if best and count > best + 3:
                break
            if not can_split(space.points, count):
                training.note(f"The request features cannot tell {count} classes apart.")
                break
            fits[count] = _fit_classes(space, space.shared(_mixture, count, training.settings.seed))
            best = max(fits, key=lambda k: fits[k].evidence - CLASS_COST * k)
        chosen = fits[best] if best else _fit_classes(space, _mixture(space.points, 1, 0))
        coefs = chosen.coefs if best > 1 else training.baseline.coef[None]
        shares = chosen.gate.shares(space.points)
        self._adopt(training, replace(training.baseline, coef=shares.mean(axis=0) @ coefs))
        self.n_classes_, self.shrinkage_ = len(coefs), chosen.shrinkage
        self.evidence_ = pd.Series({k: fit.evidence for k, fit in fits.items()}, dtype=float)
        self.segments_, self.segment_coef_ = space.describe(shares, coefs)
        self.feature_encoder_, (weights, means, variances) = space.encoder, chosen.gate
        self.gate_ = [weights, space.centre + means * space.scale, variances * space.scale**2]

    def _classes(self, data: ChoiceData) -> tuple[np.ndarray, np.ndarray]:
        values = feature_values(data, self.feature_encoder_)
        return Gate(*self.gate_).shares(values), self.segment_coef_.to_numpy()


def _mixture(points: np.ndarray, count: int, seed: int) -> Gate:
    from sklearn.mixture import GaussianMixture

    if count == 1:
        return Gate(
            np.ones(1), points.mean(axis=0)[None], points.var(axis=0)[None] + VARIANCE_FLOOR
        )
    mixture = GaussianMixture(
        count, covariance_type="diag", reg_covar=VARIANCE_FLOOR, max_iter=1000, random_state=seed
    )
    with one_thread():
        mixture.fit(points)
    return Gate(mixture.weights_, mixture.means_, mixture.covariances_)


def _fit_classes(space: FeatureSpace, gate: Gate) -> Classes:
    """EM on the labels with the gate fixed, re-choosing the shrinkage by evidence as it goes."""
    training = space.training
    sample, prior = (
        training.sample.take(training.labeled),
        gate.shares(space.points[training.labeled]).T,
    )
    plausible = prior > 1e-4  # most requests belong to one class, so the rest can skip them
    ridge = Ridge(10.0, training.scale, training.baseline.coef)
    coefs, posterior, before = np.tile(training.baseline.coef, (len(prior), 1)), prior, -np.inf
    for _ in range(30):
        joint, fits = np.full(prior.shape, -np.inf), []
        for k, own in enumerate(plausible):
            weighted = replace(sample, weight=sample.weight * posterior[k]).take(own)
            likelihood = Likelihood(training.design, weighted)
            fits.append(fit := newton(likelihood, ridge, coefs[k], ROUGH))
            coefs[k] = fit.coef
            joint[k, own] = np.log(prior[k, own]) + likelihood.values(fit.coef)
        each = np.logaddexp.reduce(joint, axis=0)
        posterior, evidence = np.exp(joint - each), float((each * sample.weight).sum())
        for fit in fits:
            curvatures = np.maximum(np.linalg.eigvalsh(ridge.curvature(fit.at.information)), 0)
            evidence -= ridge.cost(fit.coef) + 0.5 * np.log1p(curvatures / ridge.weight).sum()
        if abs(evidence - before) < 0.05:
            break
        by_penalty = sum(log_evidence(fit.coef, fit.at, ridge) for fit in fits)
        ridge, before = replace(ridge, weight=float(PENALTIES[np.argmax(by_penalty)])), evidence
    return Classes(gate, coefs, ridge.weight, evidence)
