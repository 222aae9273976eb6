"""What a fitted model records of the data that it was fitted on."""

from dataclasses import replace

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.fitting.solving import Solver
from ssldcm_pipeline.estimators.fitting.training import Training, informing
from ssldcm_pipeline.estimators.fitting.uncertainty import excess_variation
from ssldcm_pipeline.logit.inference import classical_covariance
from ssldcm_pipeline.models.model import Model, null_log_likelihood


def described(solver: Solver, model: Model) -> Model:
    """The model, with how it fits the labels and what was noted on the way."""
    training, table = solver.training, solver.training.form
    roles, timing = table.roles, table.timing
    if solver.sgd_settings:
        step_size, sampling_rate = solver.sgd_settings
        model = model.with_details(step_size=step_size, sampling_rate=sampling_rate)
    model = model.with_shape_details(training.note)
    if model.covariance_kind == "none" and (plain := vars(solver).get("baseline")):
        terms = len(model.coef)
        model = replace(model, rough_covariance=classical_covariance(plain)[:terms, :terms])
    if table.share is not None:
        model = _with_dispersion(training, training.data.take(training.labeled), model)
    unscored = model if model.log_likelihood is None else None
    scored, null, weight = training.parts.sum(_on_labels, unscored)
    fit = scored if model.log_likelihood is None else model.log_likelihood
    return replace(
        model,
        log_likelihood=fit * table.weight_unit,
        null_log_likelihood=null * table.weight_unit,
        weight_unit=table.weight_unit,
        n_requests=len(training.source),
        n_labeled=training.tally.requests,
        n_choosers=weight if roles.counts else None,
        input={role: getattr(roles, role) for role in ("request", "alternative", "available")}
        | {"outside_option": table.none_name, "time": timing.time, "deadline": timing.deadline},
        notes=training.notes,
        ranges=training.column_ranges,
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


def _on_labels(data: ChoiceData, model: Model | None) -> tuple[float, float, float]:
    """The log-likelihood of any model, that of chance, and the weight."""
    labeled = data.subset(informing(data))
    weight = float(labeled.weight.sum())
    fit = model.score(labeled) * weight if model and len(labeled) else 0.0
    return fit, null_log_likelihood(labeled), weight
