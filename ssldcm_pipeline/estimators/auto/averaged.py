"""A logit that averages over priors, and over its own uncertainty. One of Auto's members."""

from dataclasses import dataclass, replace

import numpy as np

from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.logit.priors import average, sigma_points
from ssldcm_pipeline.models.mixture import Component
from ssldcm_pipeline.models.model import Model

MOST_ROWS = 200_000
"""More requests than fill this many rows add nothing to the terms' correlations."""


@dataclass(eq=False)
class Averaged(Estimator):
    """`coef_` is the posterior mean, and predictions are means over points of the posterior."""

    def _procedure(self, solver: Solver) -> Model:
        training = solver.training
        labels = Likelihood(training.design, training.labels)
        some = np.arange(0, len(training.data), 1 + training.data.n_rows // MOST_ROWS)
        within = training.within_of(training.sample.take(np.union1d(some, training.labeled)))
        interaction = np.array([len(parts) > 1 for parts in training.encoder.products])
        coef, covariance = average(
            labels, solver.baseline.coef, within, interaction, training.scaling.free
        )
        model = training.model(
            replace(solver.baseline, coef=coef),
            mixture=[Component(sigma_points(coef, covariance, training.settings.seed))],
        )
        return model.with_covariance(covariance, "posterior")
