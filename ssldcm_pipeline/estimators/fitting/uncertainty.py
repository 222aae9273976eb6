"""The errors of a fit on labels: which observations count as independent."""

from dataclasses import replace

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.fitting.clusters import meat_by, meat_by_product
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.inference import (
    classical_covariance,
    dispersion,
    sandwich_covariance,
    without_negative_variances,
)
from ssldcm_pipeline.logit.newton import Solution
from ssldcm_pipeline.models.model import Model

BY_PRODUCT = "clustered by product"


def covariance_of(
    training: Training, model: Model, solution: Solution, kind: str, cluster: str | None
) -> tuple[np.ndarray, str]:
    """The covariance of a fit on the labels, and what to call it."""
    bread, table, coef = classical_covariance(solution), training.form, solution.coef
    by_product = cluster is None and table.timing.product
    if by_product and (meat := meat_by_product(training, coef)) is not None:
        return without_negative_variances(bread @ meat @ bread), BY_PRODUCT
    cluster, counted = cluster or table.roles.customer, table.roles.counts
    data = training.data.take(training.labeled) if counted else None
    by_request = cluster is None and (
        table.market_size is not None
        or (kind != "classical" and data is not None and excess_variation(data, model))
    )
    if kind != "robust" and cluster is None and not by_request:
        return bread, "posterior" if solution.ridge.weight else "classical"
    require(training.tally.requests > 1, "Robust errors need at least two labeled requests.")
    if cluster is None and data is not None and not by_request:  # each chooser is an observation
        sample = training.labels
        each = training.design.by_chooser(
            replace(sample, weight=sample.weight**2 / _choosers(data))
        )
        scores = Likelihood(training.design, each).per_request(coef).scores
        return sandwich_covariance(bread, scores * np.sqrt(each.weight)[:, None]), "robust"
    meat, count = meat_by(training, coef, cluster)
    if not (cluster or by_request):
        return bread @ meat @ bread, "robust"
    return count / (count - 1) * bread @ meat @ bread, f"clustered by {cluster or 'request'}"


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
