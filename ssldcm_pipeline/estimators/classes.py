"""The whole likelihood of latent classes, with a customer in one class, and the fit to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.logit.design import Evaluation, Likelihood, Sample
from ssldcm_pipeline.logit.inference import classical_covariance
from ssldcm_pipeline.logit.newton import ROUGH, Ridge, Solution, newton, newton_by_evidence
from ssldcm_pipeline.models.mixture import Component
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.random_coefficients import customers_of


class Panel:
    """The labels as a `sample`, each entry of which belongs to one `customer`."""

    def __init__(self, training: Training) -> None:
        labeled = training.data.take(training.labeled)
        whole = training.labels
        self.design, self.sample = training.design, training.design.by_chooser(whole)
        self.customer, self._request = customers_of(labeled), np.arange(len(labeled))
        if self.sample is not whole:
            self.customer = np.arange(len(self.sample.requests))
            self._request = np.searchsorted(whole.requests, self.sample.requests)
        self.weight = self.sample.weight[np.unique(self.customer, return_index=True)[1]]

    def sums(self, by_entry: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(self.customer, column) for column in by_entry.T])

    def weighted(self, by_customer: np.ndarray) -> Sample:
        return replace(self.sample, weight=self.sample.weight * by_customer[self.customer])

    def means(self, by_request: np.ndarray) -> np.ndarray:
        return self.sums(by_request[self._request]) / np.bincount(self.customer)[:, None]


@dataclass(frozen=True)
class ClassLikelihood:
    """Of each class's coefficients in turn, then the logits of all shares but the last.

    With a `prior`, customers by classes, the shares are given and have no parameters.
    """

    panel: Panel
    count: int
    prior: np.ndarray | None = None

    def split(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self.count * self.panel.design.n_terms
        logits = np.append(at[size:], 0)
        return at[:size].reshape(self.count, -1), np.exp(logits - np.logaddexp.reduce(logits))

    def __call__(self, at: np.ndarray) -> Evaluation:
        panel, (coefs, shares) = self.panel, self.split(at)
        whole, terms = Likelihood(panel.design, panel.sample), coefs.shape[1]
        prior = np.log(np.maximum(shares if self.prior is None else self.prior, 1e-300))
        joint = prior + panel.sums(np.column_stack([whole.values(coef) for coef in coefs]))
        each = np.logaddexp.reduce(joint, axis=1)
        posterior, logits = np.exp(joint - each[:, None]), slice(coefs.size, None)
        mean, information = np.zeros((len(each), len(at))), np.zeros((len(at), len(at)))
        for k, coef in enumerate(coefs):
            index = np.r_[k * terms : (k + 1) * terms, coefs.size : len(at)]
            weighted = panel.weighted(posterior[:, k])
            scores, within = Likelihood(panel.design, weighted).per_request(coef, curvature=True)
            of_shares = ((np.arange(len(shares)) == k) - shares)[:-1]
            score = np.hstack([panel.sums(scores), np.tile(of_shares, (len(each), 1))])
            mean[:, index] += posterior[:, [k]] * score
            information[np.ix_(index[:terms], index[:terms])] += within
            information[np.ix_(index, index)] -= score.T * (panel.weight * posterior[:, k]) @ score
        information[logits, logits] += panel.weight.sum() * _share_slopes(shares)[:-1]
        information += mean.T * panel.weight @ mean
        return Evaluation(float(each @ panel.weight), panel.weight @ mean, information)


def _share_slopes(shares: np.ndarray) -> np.ndarray:
    """Shares by logits."""
    return (np.diag(shares) - np.outer(shares, shares))[:, :-1]


def _errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.diag(covariance)))


def _ridge(training: Training, count: int, logits: int, weight: float, centre: np.ndarray) -> Ridge:
    free = np.zeros(len(centre), bool) if training.scaling.free is None else training.scaling.free
    scale, centre, free = (
        np.pad(np.tile(values, count), (0, logits), constant_values=edge)
        for values, edge in ((training.scaling.scale, 1), (centre, 0), (free, True))
    )
    origins = training.scaling.widened(len(scale), count)
    return Ridge(weight, scale, centre, free, reach=1.0, origins=origins)


def gated_errors(
    solver: Solver, coefs: np.ndarray, shares: np.ndarray, shrinkage: float
) -> np.ndarray:
    """Of the classes' coefficients, given the gate and the pooled fit that they are shrunk
    toward."""
    if len(coefs) == 1:
        return _errors(classical_covariance(solver.baseline))[None]
    panel = Panel(solver.training)
    ridge = _ridge(solver.training, len(coefs), 0, shrinkage, solver.baseline.coef)
    at = ClassLikelihood(panel, len(coefs), panel.means(shares))(coefs.ravel())
    covariance = classical_covariance(Solution(coefs.ravel(), at, ridge, 0, True))
    return _errors(covariance).reshape(coefs.shape)


def from_choices(solver: Solver, counts: Sequence[int], starts: int) -> Model:
    training = solver.training
    panel, fits, evidence = Panel(training), dict[int, Solution](), dict[int, float]()
    for count in counts:
        fits[count] = fit = _best_of(solver, ClassLikelihood(panel, count), starts)
        evidence[count] = fit.at.value - len(fit.coef) / 2 * np.log(panel.weight.sum())
        if evidence[count] < max(evidence.values()):
            break
    solution = fits[count := max(evidence, key=evidence.__getitem__)]
    coefs, shares = ClassLikelihood(panel, count).split(solution.coef)
    covariance, order = classical_covariance(solution), np.argsort(-shares, kind="stable")
    if not solution.converged:
        training.note(
            f"The fit of {count} classes did not settle. Ask for fewer, or set a penalty."
        )
    if count > 1 and not training.data.table.roles.customer:
        training.note(
            "One choice per customer says little about classes. Name the customer if the data has "
            "one."
        )
    slope = np.hstack(
        [np.kron(shares, np.eye(coefs.shape[1])), ((coefs - shares @ coefs).T * shares)[:, :-1]]
    )
    by_logit = _share_slopes(shares)
    share_errors = _errors(by_logit @ covariance[coefs.size :, coefs.size :] @ by_logit.T)
    errors = _errors(covariance)[: coefs.size].reshape(coefs.shape)
    index, mle = pd.RangeIndex(count, name="segment"), solution.ridge.weight == 0
    sizes = {
        "requests": shares * len(training.data),
        "labeled": shares * len(training.labeled),
        "share": shares,
        "share std_error": share_errors,
    }
    model = training.model(
        replace(solution, coef=shares @ coefs),
        mixture=[Component(coefs[order], odds=shares[order])],
        log_likelihood=solution.at.value,
        is_mle=mle,
        is_panel=True,
        n_parameters=len(solution.coef),
    ).with_details(
        n_classes=count,
        shrinkage=solution.ridge.weight,
        evidence=pd.Series(evidence),
        segments=pd.DataFrame({name: values[order] for name, values in sizes.items()}, index),
        segment_coef=pd.DataFrame(coefs[order], index, training.names),
        segment_std_errors=pd.DataFrame(errors[order], index, training.names),
    )
    return model.with_covariance(slope @ covariance @ slope.T, "classical" if mle else "posterior")


def _best_of(solver: Solver, likelihood: ClassLikelihood, starts: int) -> Solution:
    """A given penalty shrinks toward 0, and the automatic one toward the pooled fit."""
    training = solver.training
    pooled, count, auto = solver.baseline, likelihood.count, training.settings.penalty == "auto"
    if count == 1:
        return pooled
    weight, centre = (1.0, pooled.coef) if auto else (pooled.ridge.weight, 0 * pooled.coef)
    ridge = _ridge(training, count, count - 1, weight, centre)
    random = np.random.default_rng(training.settings.seed)
    plain = training.scaling
    precision = plain.curvature(training.within) + 1e-3 * np.eye(len(plain.scale))
    scatter = plain.basis @ np.linalg.cholesky(np.linalg.inv(precision))
    tried = []
    for noise in random.normal(size=(starts, count, len(centre))):
        start = pooled.coef + noise @ scatter.T / np.sqrt(len(centre))
        tried.append(newton(likelihood, ridge, np.pad(start.ravel(), (0, count - 1)), ROUGH / 10))
    best = max(tried, key=lambda fit: fit.at.value - ridge.cost(fit.coef))
    return (newton_by_evidence if auto else newton)(likelihood, ridge, best.coef, 1e-9)
