"""The errors of a fit on labels: which observations count as independent."""

from dataclasses import replace

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.levels import combined
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.inference import (
    classical_covariance,
    clustered_meat,
    dispersion,
    sandwich_covariance,
    without_negative_variances,
)
from ssldcm_pipeline.logit.newton import Solution
from ssldcm_pipeline.logit.residuals import scores_by_offer
from ssldcm_pipeline.models.model import Model

FEW_CLUSTERS = 20
BY_PRODUCT = "clustered by product"


def covariance_of(
    training: Training, model: Model, solution: Solution, kind: str, cluster: str | None
) -> tuple[np.ndarray, str]:
    """The covariance of a fit on the labels, and what to call it."""
    bread, data = classical_covariance(solution), training.data.take(training.labeled)
    table, sample = data.table, training.labels
    if cluster is None and (products := products_of(data)) is not None:
        scores = scores_by_offer(training.design, sample, solution.coef)
        meat = _by_product(data, scores, products)
        return without_negative_variances(bread @ meat @ bread), BY_PRODUCT
    cluster = cluster or table.roles.customer
    by_request = cluster is None and (
        table.market_size is not None or (kind != "classical" and excess_variation(data, model))
    )
    if kind != "robust" and cluster is None and not by_request:
        return bread, "posterior" if solution.ridge.weight else "classical"
    require(len(data) > 1, "Robust errors need at least two labeled requests.")
    if cluster is None and table.roles.counts and not by_request:  # each chooser is an observation
        each = training.design.by_chooser(
            replace(sample, weight=sample.weight**2 / _choosers(data))
        )
        scores = Likelihood(training.design, each).per_request(solution.coef).scores
        return sandwich_covariance(bread, scores * np.sqrt(each.weight)[:, None]), "robust"
    scores = Likelihood(training.design, sample).per_request(solution.coef).scores
    clusters = data.groups(cluster) if cluster else np.arange(len(data)) if by_request else None
    matrix = sandwich_covariance(bread, scores * sample.weight[:, None], clusters)
    return matrix, "robust" if clusters is None else f"clustered by {cluster or 'request'}"


def products_of(data: ChoiceData) -> np.ndarray | None:
    """Each row's product, if there are enough to cluster by."""
    if not data.table.timing.product:
        return None
    products = data.table.timing.products(data.table.rows)[1][data.table_rows()]
    return products if np.count_nonzero(np.bincount(products)) >= FEW_CLUSTERS else None


def _by_product(data: ChoiceData, scores: np.ndarray, products: np.ndarray) -> np.ndarray:
    """And by customer or request, whose offers compete (Cameron, Gelbach and Miller, 2011)."""
    meat, count = clustered_meat(scores, products), np.count_nonzero(np.bincount(products))
    if (customer := data.table.roles.customer) or data.n_rows > len(data):
        other = np.repeat(data.groups(customer) if customer else np.arange(len(data)), data.sizes)
        meat += clustered_meat(scores, other)
        meat -= clustered_meat(scores, combined([other, products])[0])
    return meat * count / (count - 1)


def excess_variation(labeled: ChoiceData, model: Model) -> float | None:
    """How many times as much counts vary as independent choosers' would, if clearly more."""
    if labeled.table.share is None or not len(labeled) or labeled.table.market_size == 1:
        return None
    choosers, p = np.repeat(_choosers(labeled), labeled.sizes), model.probabilities(labeled)
    ratio, clear = dispersion(
        choosers * labeled.chosen(), choosers * p, choosers * p * (1 - p), model.n_estimated
    )
    return ratio if clear else None


def shock_size(labeled: ChoiceData, model: Model) -> float:
    """Roughly the standard deviation of the logs of the offers' shares about the model's, beyond
    chance."""
    are_shares = labeled.table.market_size == 1
    if not (are_shares or excess_variation(labeled, model)):
        return 0.0
    choosers = 1e9 if are_shares else np.repeat(_choosers(labeled), labeled.sizes)
    expected = choosers * (p := model.probabilities(labeled))
    excess = (choosers * labeled.chosen() - expected) ** 2 - expected * (1 - p)
    damping = 1 / (1 + expected) ** 2
    return float(np.sqrt(np.log1p(max(damping @ excess, 0) / (damping @ expected**2))))


def _choosers(data: ChoiceData) -> np.ndarray:
    """Of each request, whatever its weight."""
    if not data.table.roles.weight:
        return data.weight
    buyers = data.totals(data.column(str(data.table.roles.counts)).to_numpy(float, na_value=0))
    return np.where(data.left < 1, buyers / np.maximum(1 - data.left, 1e-300), data.weight)
