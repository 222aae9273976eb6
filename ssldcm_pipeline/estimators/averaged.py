"""A logit that averages over priors, and over its own uncertainty. One of Auto's members."""

from dataclasses import dataclass, replace

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.training import Training
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.priors import average, sigma_points

MOST_ROWS = 200_000
"""More requests than fill this many rows add nothing to the terms' correlations."""


@dataclass(eq=False)
class Averaged(Estimator):
    """`coef_` is the posterior mean, and predictions are means over the rows of `draws_`."""

    def _estimate(self, training: Training) -> None:
        labels = Likelihood(training.design, training.sample.take(training.labeled))
        some = np.arange(0, len(training.data), 1 + training.data.n_rows // MOST_ROWS)
        spread = training.spread_of(training.sample.take(np.union1d(some, training.labeled)))
        interaction = np.array([len(parts) > 1 for parts in training.encoder.products])
        coef, covariance = average(labels, training.baseline.coef, spread, interaction)
        self._adopt(training, replace(training.baseline, coef=coef))
        self._set_covariance(covariance, "posterior")
        self.log_likelihood_ = labels(coef, curvature=False).value
        self.draws_ = sigma_points(coef, covariance, training.settings.seed)

    def _classes(self, data: ChoiceData) -> tuple[np.ndarray, np.ndarray]:
        return np.full((len(data), len(self.draws_)), 1 / len(self.draws_)), self.draws_
