"""The nested and cross-nested logit on real labels."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ssldcm_pipeline.errors import require
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.uncertainty import covariance_of, shock_size
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.logit.inference import generalised_inverse
from ssldcm_pipeline.logit.newton import Ridge
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.models.nests import NestsGiven

LARGE_SHOCKS = 0.3
"""In the logs of the shares. From about here, a λ of 0.4 comes out over 0.01 too high."""


@dataclass(eq=False, kw_only=True)
class NestedLogit(Logit):
    """`nests` is a column, "outer / inner", "one + other", "window(column, 2)", or a mapping from
    names to lists of alternatives and other nests. The results are in `lambda_` and `allocations_`.
    The best of `n_starts` fits is kept."""

    nests: NestsGiven | None = None
    n_starts: int = 1

    def _procedure(self, solver: Solver) -> Model:
        training, table = solver.training, solver.training.form
        require(training.structure, 'Name the nests, as in nests="stops".')
        model = super()._procedure(solver)
        estimated = set(model.structure.names) - set(model.fixed_names)
        if table.roles.counts and estimated:
            shocks = shock_size(training.data.take(training.labeled), model)
            if shocks > LARGE_SHOCKS:
                training.note(
                    f"The offers' shares differ from the model's by about {shocks:.2f} in logs, "
                    "beyond chance, as they do when markets have shocks that the terms miss. That "
                    "biases λ, by more than its error shows. Add the terms or fixed effects that "
                    "explain them, or find λ by Berry's regression and give it in fixed=."
                )
        ridge = solver.baseline.ridge
        if not (model.is_mle and holds_mnl(model, ridge)) or training.tally.rankings:
            return model
        if table.roles.counts or table.timing.product:
            covariance, kind = model.parameter_covariance, model.covariance_kind
            if kind == "classical":
                covariance, kind = covariance_of(training, model, solver.baseline, "auto", None)
            if kind.startswith("clustered"):
                return _by_wald(model, covariance)
        return against_mnl(model, solver.mnl.baseline.at.value)


def holds_mnl(model: Model, ridge: Ridge) -> bool:
    """Whether the MNL is a special case of the model, and not all of it."""
    shape, names = slice(len(model.coef), None), model.structure.names
    moved = ridge.within(np.zeros(len(ridge.scale)))[shape] != 0
    held = [name for name in np.compress(moved, names) if not name.startswith("allocation")]
    return bool(set(names) - set(model.fixed_names)) and not held


def _by_wald(model: Model, covariance: np.ndarray) -> Model:
    """A likelihood ratio takes every chooser for independent, and would find nests anywhere."""
    logs = len(model.coef) + np.flatnonzero([n.startswith("lambda") for n in model.structure.names])
    precision, freedom = generalised_inverse(covariance[np.ix_(logs, logs)])
    statistic = float(model.parameters[logs] @ precision @ model.parameters[logs])
    return model.with_details(test_against_mnl=_tested(statistic, freedom) | {"wald": True})


def against_mnl(model: Model, mnl: float) -> Model:
    """The model with its likelihood-ratio test."""
    freedom = len(set(model.structure.names) - set(model.fixed_names))
    statistic = max(2 * ((model.log_likelihood or 0) - mnl), 0)
    return model.with_details(test_against_mnl=_tested(statistic, freedom))


def _tested(statistic: float, freedom: int) -> dict[str, float]:
    p_value = float(chdtrc(freedom, statistic)) if freedom else 1.0
    return {"statistic": statistic, "df": freedom, "p_value": p_value}
