"""The multinomial or rank-ordered logit on real labels: the baseline of every study."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ssldcm_pipeline.errors import one_of, require
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Penalty, Training
from ssldcm_pipeline.estimators.instruments import Instruments
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.inference import classical_covariance, sandwich_covariance
from ssldcm_pipeline.logit.newton import Solution
from ssldcm_pipeline.models.model import Model


@dataclass(eq=False, kw_only=True)
class Logit(Estimator):
    """Maximum likelihood on choices, rankings and candidates. Unlabeled requests add nothing.

    `covariance` is "classical", which reads weights as counts, or "robust", which reads them as
    sampling weights. `cluster` names a column for clustered errors; by default, the customer.
    `instruments` gives, for a price that follows demand, columns that move it and nothing else.
    """

    penalty: Penalty = 0.0
    covariance: Literal["classical", "robust"] = "classical"
    cluster: str | None = None
    instruments: Instruments | None = None

    def _procedure(self, solver: Solver) -> Model:
        one_of("covariance", self.covariance, ("classical", "robust"))
        solution = solver.baseline
        mle = solution.ridge.weight == 0
        model = solver.training.model(solution, log_likelihood=solution.at.value, is_mle=mle)
        return model.with_covariance(
            *covariance_of(solver.training, solution, self.covariance, self.cluster)
        )


def covariance_of(
    training: Training, solution: Solution, kind: str, cluster: str | None
) -> tuple[np.ndarray, str]:
    """The covariance of a fit on the labels, and what to call it."""
    bread, data = classical_covariance(solution), training.data.take(training.labeled)
    cluster = cluster or data.table.roles.customer
    if kind == "classical" and cluster is None:
        return bread, "posterior" if solution.ridge.weight else "classical"
    require(len(data) > 1, "Robust errors need at least two labeled requests.")
    sample = training.labels
    if cluster is None and (counts := data.table.roles.counts):  # each chooser is an observation
        buyers = data.totals(data.column(counts).to_numpy(float, na_value=0))
        choosers = np.where(data.left < 1, buyers / np.maximum(1 - data.left, 1e-300), data.weight)
        each = training.design.by_chooser(replace(sample, weight=sample.weight**2 / choosers))
        scores = Likelihood(training.design, each).per_request(solution.coef).scores
        return sandwich_covariance(bread, scores * np.sqrt(each.weight)[:, None]), "robust"
    scores = Likelihood(training.design, sample).per_request(solution.coef).scores
    clusters = data.groups(cluster) if cluster else None
    matrix = sandwich_covariance(bread, scores * sample.weight[:, None], clusters)
    return matrix, f"clustered by {cluster}" if cluster else "robust"
