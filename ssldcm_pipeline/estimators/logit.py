"""The multinomial or rank-ordered logit on real labels: the baseline of every study."""

from dataclasses import dataclass
from typing import Literal

from ssldcm_pipeline.errors import one_of, require
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.training import Penalty, Training
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.inference import classical_covariance, sandwich_covariance
from ssldcm_pipeline.models.model import Model


@dataclass(eq=False, kw_only=True)
class Logit(Estimator):
    """Maximum likelihood on choices, rankings and candidates. Unlabeled requests add nothing.

    `covariance` is "classical", which reads weights as counts, or "robust", which reads them as
    sampling weights. `cluster` names a column, such as a customer, for clustered errors.
    """

    penalty: Penalty = 0.0
    covariance: Literal["classical", "robust"] = "classical"
    cluster: str | None = None

    def _procedure(self, training: Training) -> Model:
        one_of("covariance", self.covariance, ("classical", "robust"))
        solution = training.baseline
        mle = solution.ridge.weight == 0
        model = training.model(solution, log_likelihood=solution.at.value, is_mle=mle)
        bread = classical_covariance(solution)
        if self.covariance == "classical" and self.cluster is None:
            return model.with_covariance(bread, "classical" if mle else "posterior")
        require(len(training.labeled) > 1, "Robust errors need at least two labeled requests.")
        sample, clusters, kind = training.sample.take(training.labeled), None, "robust"
        if self.cluster is not None:
            clusters = training.data.take(training.labeled).groups(self.cluster)
            kind = f"clustered by {self.cluster}"
        scores = Likelihood(training.design, sample).per_request(solution.coef).scores
        matrix = sandwich_covariance(bread, scores * sample.weight[:, None], clusters)
        return model.with_covariance(matrix, kind)
