"""The `sales` protocol: hold out cells and predict their bookings. It needs no labels."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ssldcm_pipeline.choices.controls.history import History
from ssldcm_pipeline.choices.grammar import effects_of, joined, parse
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.estimator import BookingsLogit
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.estimators.bookings.validation import CellFolds
from ssldcm_pipeline.logit.cells import deviance
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.studies.protocols.fitting import FITTING, RECORD, Protocol, for_bookings
from ssldcm_pipeline.studies.run import Info, Run, Skipped, Step
from ssldcm_pipeline.studies.settings import Study

RIVALS = {
    "bookings": "The model",
    "without_price": "The model less its price terms",
    "equal": "Every offer shown sells equally",
}


class SalesProtocol(Protocol):
    name = "sales"

    def steps(self, study: Study) -> list[Step]:
        step = Step(
            "sales/bookings",
            "Predicts the bookings of held-out cells, against two simpler guesses.",
            "sales protocol",
            _evaluate,
            needs=("model",),
            settings=(*FITTING, "folds"),
            group="results",
        )
        return [step]


def _evaluate(run: Run, folder: Path) -> Info:
    if not run.get("bookings").info.get("match"):
        raise Skipped("no bookings are matched to the offers")
    study, features = run.study, run.value("features")
    model = BookingsLogit(
        features.full_formula, penalty=study.penalty, **for_bookings(run)
    ).set_params(cluster=None)
    saved = run.value("model")
    name = "nested" if saved.details["base"] == "nested" else "bookings"
    model.set_params(nests=features.nests if name == "nested" else None)
    model.set_params(instruments=saved.settings.get("instruments"), history=features.history)
    data, demand = model.prepared(run.value("offers"), run.value("bookings"))
    assert isinstance(demand, Demand)
    if not (folds := CellFolds(data, demand, study.folds, study.seed)).enough:
        raise Skipped(f"it needs {4 * study.folds} cells with bookings")
    cells = pd.DataFrame(
        {"fold": folds.fold, "sold": folds.sold, "equal": folds.if_all_sell_equally()}
    )
    controls = saved.encoder.controls
    past = [control for control in controls if isinstance(control, History)]
    full = saved.details["members"].get(name) or model.estimate(data, demand, controls=controls)
    full = replace(full, encoder=replace(full.encoder, controls=controls))  # which know any arms
    cells["bookings"] = folds.predicted(model, full)
    if formula := _without(features.full_formula, features.price):
        blind = replace(model, formula=formula, instruments=None)
        with suppress(InputError):  # the effects may absorb all that is left
            cells["without_price"] = folds.predicted(
                blind, blind.estimate(data, demand, controls=past)
            )
    cells.to_parquet(folder / "cells.parquet")
    rows = []
    for k, held in cells.groupby("fold"):
        found = {
            n: deviance(held["sold"].to_numpy(), held[n].to_numpy()).sum()
            for n in RIVALS
            if n in held
        }
        for name, value in found.items():
            rows.append(("metrics", "", k, "deviance", value, name))
            rows.append(("metrics", "", k, "deviance_explained", 1 - value / found["equal"], name))
    pd.DataFrame(rows, columns=[*RECORD, "algorithm"]).to_parquet(folder / "results.parquet")
    return {"cells": len(cells), "sold": float(folds.sold.sum())}


def _without(formula: str, price: str | None) -> str:
    """Empty if there is no price, or nothing else."""
    terms = parse(formula)
    kept = [t for t in terms if not any(find_column(price or "", factor(f).columns) for f in t)]
    return joined(kept, effects_of(formula)) if 0 < len(kept) < len(terms) else ""
