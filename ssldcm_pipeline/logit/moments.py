"""The likelihood of bookings that cannot be joined to their requests.

The totals T of the booked terms are close to normal, with a mean μ and a covariance V that the
model implies. We add -½ (T - μ)' V⁻¹ (T - μ) to the labels' log-likelihood, holding V fixed within
each step (Gauss-Newton). When T has every term and every request, the gradient is exactly that of
the fully labeled likelihood, of which T is the sufficient statistic.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssldcm_pipeline.logit.design import Evaluation, Likelihood
from ssldcm_pipeline.logit.inference import generalised_inverse
from ssldcm_pipeline.logit.kernels import Floats, Ints


@dataclass(frozen=True)
class Match(Evaluation):
    labels: Evaluation
    residual: Floats
    slope: Floats
    precision: Floats
    n_moments: int

    def moved(self, step: Floats) -> Self:
        labels, residual = self.labels.moved(step), self.residual - self.slope @ step
        return replace(super().moved(step), labels=labels, residual=residual)

    def gain_over(self, earlier: Evaluation) -> float:
        assert isinstance(earlier, Match)
        misfit = self.residual @ earlier.precision @ self.residual
        return self.labels.value - 0.5 * float(misfit) - earlier.value


@dataclass(frozen=True)
class BookingsObjective:
    labels: Likelihood
    requests: Likelihood
    """The requests behind the bookings, unlabeled, on the model's terms followed by any more."""
    known: Ints
    """The rows of that design whose totals the bookings give."""
    totals: Floats
    count: float
    sampled: bool

    def __call__(self, coef: Floats) -> Match:
        terms, weight = len(coef), self.requests.sample.weight
        padded = np.pad(coef, (0, self.requests.design.n_terms - terms))
        means, within = self.requests.per_request(padded, curvature=True)
        means = means[:, self.known]
        mean = np.einsum("i,ia->a", weight, means) / weight.sum()
        share = self.count / weight.sum()
        slope = share * within[self.known, :terms]
        variance = share * within[np.ix_(self.known, self.known)]
        if self.sampled:
            # A booking also varies with which request it came from, and our own requests are
            # only a sample of that population: hence the 1 + share.
            centred = np.where(np.ptp(means, axis=0) > 0, means - mean, 0)
            between = np.einsum("ia,ib->ab", centred * weight[:, None], centred)
            variance = variance + share * (1 + share) * between
        precision, n_moments = generalised_inverse(variance)
        residual = self.totals - self.count * mean
        labels = self.labels(coef)
        return Match(
            labels.value - 0.5 * float(residual @ precision @ residual),
            labels.gradient + slope.T @ precision @ residual,
            labels.information + slope.T @ precision @ slope,
            labels,
            residual,
            slope,
            precision,
            n_moments,
        )
