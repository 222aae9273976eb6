"""The nested and cross-nested logit on real labels."""

from dataclasses import dataclass

from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.logit import Logit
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
        return against_mnl(model, solver.mnl.baseline.at.value)


def against_mnl(model: Model, mnl: float) -> Model:
    """The model with its likelihood-ratio test."""
    from scipy.special import chdtrc

    statistic, freedom = max(2 * ((model.log_likelihood or 0) - mnl), 0), len(model.shape)
    test = {"statistic": statistic, "df": freedom, "p_value": float(chdtrc(freedom, statistic))}
    return model.with_details(test_against_mnl=test)
