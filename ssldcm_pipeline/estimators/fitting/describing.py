"""What a fitted model records of the data that it was fitted on."""

from dataclasses import replace

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training
from ssldcm_pipeline.estimators.fitting.uncertainty import excess_variation
from ssldcm_pipeline.logit.inference import classical_covariance
from ssldcm_pipeline.models.model import Model, null_log_likelihood
from ssldcm_pipeline.reading.names import header_key


def described(solver: Solver, model: Model) -> Model:
    """The model, with how it fits the labels and what was noted on the way."""
    training, table = solver.training, solver.training.data.table
    labeled, roles, timing = training.data.take(training.labeled), table.roles, table.timing
    if solver.sgd_settings:
        step_size, sampling_rate = solver.sgd_settings
        model = model.with_details(step_size=step_size, sampling_rate=sampling_rate)
    model = model.with_shape_details(training.note)
    if model.covariance_kind == "none" and (plain := vars(solver).get("baseline")):
        terms = len(model.coef)
        model = replace(model, rough_covariance=classical_covariance(plain)[:terms, :terms])
    model = _with_dispersion(training, labeled, model)
    if (fit := model.log_likelihood) is None:
        fit = model.score(labeled) * float(labeled.weight.sum()) if len(labeled) else 0.0
    return replace(
        model,
        log_likelihood=fit * table.weight_unit,
        null_log_likelihood=null_log_likelihood(labeled) * table.weight_unit,
        weight_unit=table.weight_unit,
        n_requests=len(training.data),
        n_labeled=len(labeled),
        n_choosers=float(labeled.weight.sum()) if roles.counts else None,
        input={role: getattr(roles, role) for role in ("request", "alternative", "available")}
        | {"outside_option": table.none_name, "time": timing.time, "deadline": timing.deadline},
        notes=training.notes,
        ranges=ranges(training),
    )


def _with_dispersion(training: Training, labeled: ChoiceData, model: Model) -> Model:
    """Counts that share demand shocks are far fewer observations than choosers."""
    independent = model.covariance_kind in ("classical", "posterior", "robust")
    by_likelihood = "wald" not in model.details.get("test_against_mnl", {"wald": True})
    if not (independent or by_likelihood) or not (ratio := excess_variation(labeled, model)):
        return model
    if independent:
        training.note(
            f"The counts vary {ratio:,.1f} times as much as independent choices would, as they do "
            "when markets have demand shocks. The errors are too small: set cluster to the "
            'market\'s column. In Logit, covariance="robust" clusters by request.'
        )
    details = {
        n: v for n, v in model.details.items() if n != "test_against_mnl" or not by_likelihood
    }
    return replace(model, details=details | {"dispersion": ratio})


def ranges(training: Training) -> dict[str, list[float]]:
    """The least and greatest value of each numeric column of the formula."""
    used = {header_key(name) for f in training.encoder.factors for name in factor(f).columns}
    ends: dict[str, list[float]] = {}
    for block in list(training.data.table.ranges):
        for name, pair in block.items():
            ends.setdefault(name, []).extend(pair)
    return {n: [min(ends[n]), max(ends[n])] for n in sorted(ends) if header_key(n) in used}
