"""A study's `model.json`: Auto, fitted on all the data."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.fitting.clusters import FEW_CLUSTERS
from ssldcm_pipeline.estimators.fitting.sharing import sharing
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.models import files
from ssldcm_pipeline.studies.domains.base import LAYOUT
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.price_effects import chosen
from ssldcm_pipeline.studies.price_tests import knowing_arms, price_test, with_arms
from ssldcm_pipeline.studies.protocols.fitting import estimator, for_bookings
from ssldcm_pipeline.studies.run import Info, Run


def write(run: Run, folder: Path) -> Info:
    """Also writes `logit.json`, the plain logit whose intervals stand beside the model's values."""
    study, features, bookings = run.study, run.value("features"), run.value("bookings")
    data, coverage, caveat = domain_of(study).evidence(run)
    nests = None if caveat else features.nests  # a rule's labels say nothing about substitution
    auto = estimator("auto", study, features.full_formula, features.request_features, nests=nests)
    (past, instruments, warning), test = chosen(run), price_test(run)
    auto.set_params(coverage=coverage, instruments=instruments, **for_bookings(run))
    data = with_arms(data.timed(features.timing), test)
    fit = partial(auto.set_params(history=features.history).estimate, data, bookings, controls=past)
    with sharing():
        auto.model_ = fit()
    clustered = auto.model_.covariance_kind.startswith("clustered") or auto.cluster
    if auto.match and auto.model_.details.get("dispersion", 0) > 1.2 and not clustered:
        auto.set_params(cluster=_coarsest(data, auto.match)).model_ = fit()
    customer = "_customer" if study.columns.customer else None
    if study.bootstrap and not auto.match:
        auto.bootstrap(
            data, study.bootstrap, cluster=customer, random_state=study.seed, bookings=bookings
        )
    # A blend has no formula for intervals, so the logit that it was measured against serves.
    robust = customer or study.columns.weight
    [name, *blended] = auto.chosen_
    if blended or name == "latent_class" or (robust and name == "averaged"):
        name = auto.base_
    plain = auto.members_[name]
    if isinstance(plain, Logit) and robust:
        plain.set_params(covariance="robust", cluster=customer)
        labels = data if name == "partial" else data.without_partial_labels()
        plain.model_ = plain.estimate(labels, controls=past)
    notes = [
        *run.get("bookings").info.get("notes", []),
        *["This model was fitted on synthetic data."] * run.get("offers").info["synthetic"],
        *filter(None, [caveat, warning]),
        *["Matched bookings have no bootstrap, so none was run."]
        * bool(study.bootstrap and auto.match),
        *data.notes,
        *auto.notes_,
    ]
    # What `ssldcm predict` needs to read a new file as this study read its own.
    layout = {"study": study.model_dump(include=LAYOUT)}
    files.save(
        replace(knowing_arms(auto.model_, test), notes=notes, input=layout, assumed=warning or ""),
        folder / "model.json",
    )
    plain.save(folder / "logit.json")
    return {"notes": notes, "explanation": auto.explanation_, "logit": name, "real": not caveat}


def _coarsest(data: ChoiceData, match: list[str]) -> str | None:
    """The matching column with the fewest values that still makes enough clusters."""
    values = {name: data.column(name).nunique() for name in match}
    return min(
        (n for n in match if values[n] >= FEW_CLUSTERS), key=values.__getitem__, default=None
    )
