"""The whole likelihood of latent classes and their membership, with a customer in one class."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.logit.design import Evaluation, Likelihood, Sample
from ssldcm_pipeline.logit.newton import Ridge
from ssldcm_pipeline.models.random_coefficients import customers_of


class Members(NamedTuple):
    """What membership is a logit of. A customer's shares are the mean of their rows'."""

    points: np.ndarray
    """Rows by a constant and the features."""
    customer: np.ndarray
    portion: np.ndarray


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
        return _sums(self.customer, by_entry)

    def weighted(self, by_customer: np.ndarray) -> Sample:
        return replace(self.sample, weight=self.sample.weight * by_customer[self.customer])

    def means(self, by_request: np.ndarray) -> np.ndarray:
        return self.sums(by_request[self._request]) / np.bincount(self.customer)[:, None]

    def members(self, features: np.ndarray | None = None) -> Members:
        """From the labeled requests' features: a row for each customer, unless theirs vary."""
        points = np.ones((len(self.customer), 1))
        points = points if features is None else np.hstack([points, features[self._request]])
        own = points[np.unique(self.customer, return_index=True)[1]]
        if (points == own[self.customer]).all():
            return Members(own, np.arange(len(own)), np.ones(len(own)))
        return Members(points, self.customer, 1 / np.bincount(self.customer)[self.customer])


@dataclass(frozen=True)
class ClassLikelihood:
    """Of each class's coefficients in turn, then the membership's for each class but the last.

    If `members` is an array of customers by classes, those are the shares, with no parameters.
    """

    panel: Panel
    count: int
    members: Members | np.ndarray
    precision: np.ndarray | float = 0.0
    """Of a normal prior on the membership's parameters, whose log density is in the value."""

    def split(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both by class."""
        size = self.count * self.panel.design.n_terms
        width = self.members.points.shape[1] if isinstance(self.members, Members) else 0
        membership = np.append(at[size:], np.zeros(width)).reshape(self.count, width)
        return at[:size].reshape(self.count, -1), membership

    def ridge(self, training: Training, weight: float, centre: np.ndarray) -> Ridge:
        """It leaves the membership alone."""
        plain, members = training.scaling, self.members
        more = (self.count - 1) * members.points.shape[1] if isinstance(members, Members) else 0
        free = np.zeros(len(centre), bool) if plain.free is None else plain.free
        scale, centre, free = (
            np.pad(np.tile(values, self.count), (0, more), constant_values=edge)
            for values, edge in ((plain.scale, 1), (centre, 0), (free, True))
        )
        origins = plain.widened(len(scale), self.count)
        return Ridge(weight, scale, centre, free, reach=1.0, origins=origins)

    def __call__(self, at: np.ndarray) -> Evaluation:
        panel, members, (coefs, membership) = self.panel, self.members, self.split(at)
        if isinstance(members, Members):
            shares = softmax(members.points @ membership.T, axis=1)
            prior = _sums(members.customer, shares * members.portion[:, None])
        else:
            everyone = np.arange(len(members))
            prior = shares = members
            members = Members(np.zeros((len(everyone), 0)), everyone, np.ones(len(everyone)))
        prior, terms = np.maximum(prior, 1e-300), coefs.shape[1]
        whole = Likelihood(panel.design, panel.sample)
        joint = np.log(prior) + panel.sums(np.column_stack([whole.values(coef) for coef in coefs]))
        each = np.logaddexp.reduce(joint, axis=1)
        posterior, logits = np.exp(joint - each[:, None]), slice(coefs.size, None)
        # Louis's formula, in which what is hidden is the class and the row that it was drawn by.
        by_row = shares * members.portion[:, None] * (posterior / prior)[members.customer]
        weight = panel.weight[members.customer]
        mean, information = np.zeros((len(each), len(at))), np.zeros((len(at), len(at)))
        for k, coef in enumerate(coefs):
            own, weighted = slice(k * terms, (k + 1) * terms), panel.weighted(posterior[:, k])
            scores, within = Likelihood(panel.design, weighted).per_request(coef, curvature=True)
            scores, slopes = panel.sums(scores), share_scores(shares, k, members.points)
            pull = _sums(members.customer, slopes * by_row[:, [k]])
            mean[:, own] = posterior[:, [k]] * scores
            mean[:, logits] += pull
            information[own, own] = within - scores.T * panel.weight @ mean[:, own]
            information[own, logits] = -(scores.T * panel.weight @ pull)
            information[logits, own] = information[own, logits].T
            surprise = by_row.sum(axis=1) * shares[:, k] - by_row[:, k]
            information[logits, logits] += slopes.T * (weight * surprise) @ slopes
        precision = np.r_[np.zeros(coefs.size), np.broadcast_to(self.precision, len(at[logits]))]
        return Evaluation(
            float(each @ panel.weight - precision @ at**2 / 2),
            panel.weight @ mean - precision * at,
            information + mean.T * panel.weight @ mean + np.diag(precision),
        )


def share_scores(shares: np.ndarray, k: int, points: np.ndarray) -> np.ndarray:
    """By row: the gradient of the log of class k's share in the membership's parameters."""
    apart = ((np.arange(shares.shape[1]) == k) - shares)[:, :-1]
    return (apart[:, :, None] * points[:, None]).reshape(len(points), -1)


def _sums(groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if len(groups) == (count := groups.max() + 1) and (np.diff(groups) > 0).all():
        return rows
    return np.array([np.bincount(groups, column, count) for column in rows.T]).reshape(-1, count).T
