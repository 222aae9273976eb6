"""The nested and cross-nested logit on real labels."""

from dataclasses import dataclass

import numpy as np

from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.uncertainty import covariance_of
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.logit.inference import generalised_inverse
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import NestsGiven


@dataclass(eq=False, kw_only=True)
class NestedLogit(Logit):
    """`nests` is a column, "outer / inner", "one + other", "window(column, 2)", or a mapping from
    names to lists of alternatives. The results are in `lambda_` and `allocations_`."""

    nests: NestsGiven | None = None

    def _procedure(self, solver: Solver) -> Model:
        require(solver.training.structure, 'Name the nests, as in nests="stops".')
        model = super()._procedure(solver)
        if not (model.is_mle and len(model.shape)) or solver.training.data.depth.max() > 1:
            return model
        table = solver.training.data.table
        if table.roles.counts or table.timing.product:
            covariance, kind = model.parameter_covariance, model.covariance_kind
            if kind == "classical":
                covariance, kind = covariance_of(
                    solver.training, model, solver.baseline, "auto", None
                )
            if kind.startswith("clustered"):
                return _by_wald(model, covariance)
        return against_mnl(model, solver.mnl.baseline.at.value)


def _by_wald(model: Model, covariance: np.ndarray) -> Model:
    """A likelihood ratio takes every chooser for independent, and would find nests anywhere."""
    from scipy.special import chdtrc

    logs = len(model.coef) + np.flatnonzero([n.startswith("lambda") for n in model.structure.names])
    precision, freedom = generalised_inverse(covariance[np.ix_(logs, logs)])
    statistic = float(model.parameters[logs] @ precision @ model.parameters[logs])
    test = {"statistic": statistic, "df": freedom, "p_value": float(chdtrc(freedom, statistic))}
    return model.with_details(test_against_mnl=test | {"wald": True})


def against_mnl(model: Model, mnl: float) -> Model:
    """The model with its likelihood-ratio test."""
    from scipy.special import chdtrc

    statistic, freedom = max(2 * ((model.log_likelihood or 0) - mnl), 0), len(model.shape)
    test = {"statistic": statistic, "df": freedom, "p_value": float(chdtrc(freedom, statistic))}
    return model.with_details(test_against_mnl=test)
