"""A study's `model.json`: Auto, fitted on all the data."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings_table import Bookings
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.studies.dominance import Ruled
from ssldcm_pipeline.studies.fitting import estimator
from ssldcm_pipeline.studies.offers import Features
from ssldcm_pipeline.studies.spec import Study


def rule_warning(ruled: Ruled) -> str:
    """For an airline study with few real bookings, or none."""
    if not ruled.data.n_labeled:
        raise InputError(
            f"There is nothing to learn from: in none of the {len(ruled.data):,} requests is the "
            "cheapest itinerary also the best match, and none is booked. Add more logs, a booked "
            "column, or a table of bookings (--bookings)."
        )
    return (
        "The model rests on the dominance rule, whose labels never show a trade-off. The penalty, "
        "not the data, sets the size of its coefficients. Add real bookings before you price by it."
    )


def write(
    study: Study,
    data: ChoiceData,
    features: Features,
    bookings: Bookings | None,
    notes: list[str],
    folder: Path,
) -> dict[str, Any]:
    """Also writes `logit.json`, the plain logit whose intervals stand beside the model's values."""
    model = estimator("auto", study, features.formula, features.request_features)
    model = replace(model, coverage=study.bookings.coverage, count=study.bookings.count)
    model._fit(data, bookings)
    customer = "_customer" if study.columns.customer else None
    if study.bootstrap:
        model.bootstrap(
            data, study.bootstrap, cluster=customer, random_state=study.seed, bookings=bookings
        )
    # A blend has no formula for intervals, so the logit that it was measured against serves.
    robust = customer or study.columns.weight
    name = "averaged" if list(model.chosen_) == ["averaged"] and not robust else model.base_
    plain = model.members_[name]
    if isinstance(plain, Logit) and robust:
        labels = data if name == "partial" else data.without_partial_labels()
        plain = replace(plain, covariance="robust", cluster=customer)._fit(labels)
    model.notes_ = [*notes, *model.notes_]
    # What `ssldcm predict` needs to read a new file as this study read its own.
    layout = {"kind", "columns", "wide", "reading"}
    model.input_ = {"study": study.model_dump(include=layout)}
    model.save(folder / "model.json")
    plain.save(folder / "logit.json")
    return {"notes": model.notes_, "explanation": model.explanation_, "logit": name}
