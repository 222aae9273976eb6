"""The multinomial or rank-ordered logit on real labels: the baseline of every study."""

from dataclasses import dataclass
from typing import Literal

from ssldcm_pipeline.errors import one_of
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.controls.instruments import Instruments
from ssldcm_pipeline.estimators.fitting.constraints import Bounds, Fixed
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Penalty
from ssldcm_pipeline.estimators.fitting.uncertainty import covariance_of
from ssldcm_pipeline.models.model import Model


@dataclass(eq=False, kw_only=True)
class Logit(Estimator):
    """Maximum likelihood on choices, rankings and candidates. Unlabeled requests add nothing.

    `covariance` is "classical", which reads weights as counts, or "robust", which reads them as
    sampling weights, and clusters counts by request if they vary too much; "auto" does just the
    latter. `cluster` names a column for clustered errors; by default, the product or customer.

    For a price that follows demand, `history` names it, which makes each product's past a control,
    and `instruments` gives columns that move it and nothing else.

    `fixed` and `bounds` hold parameters at a value or in a range, by their names in the summary.
    """

    penalty: Penalty = 0.0
    covariance: Literal["classical", "robust", "auto"] = "classical"
    cluster: str | None = None
    instruments: Instruments | None = None
    history: str | None = None
    fixed: Fixed | None = None
    bounds: Bounds | None = None

    _takes_effects = _over_parts = True

    def _procedure(self, solver: Solver) -> Model:
        one_of("covariance", self.covariance, ("classical", "robust", "auto"))
        solution = solver.baseline
        mle = solution.ridge.weight == 0
        model = solver.model(solution, log_likelihood=solution.at.value, is_mle=mle)
        return model.with_covariance(
            *covariance_of(solver.training, model, solution, self.covariance, self.cluster)
        )
