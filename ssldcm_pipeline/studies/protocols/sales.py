"""The `sales` protocol: hold out cells and predict their bookings. It needs no labels."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.grammar import parse
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.estimators.bookings.estimator import BookingsLogit
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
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
            needs=("features", "bookings"),
            settings=(*FITTING, "folds"),
            group=self.name,
        )
        return [step]


def _evaluate(run: Run, folder: Path) -> Info:
    if not run.get("bookings").info.get("match"):
        raise Skipped("no bookings are matched to the offers")
    study, features = run.study, run.value("features")
    model = BookingsLogit(features.formula, penalty=study.penalty, **for_bookings(run)).set_params(
        cluster=None
    )
    data, demand = model.prepared(run.value("offers"), run.value("bookings"))
    assert isinstance(demand, Demand)
    demand = replace(
        demand, linking=True
    )  # so that a held-out cell hides its labeled purchases too
    searches, counts = demand.searches(data)
    if np.count_nonzero(counts) < 4 * study.folds:
        raise Skipped(f"it needs {4 * study.folds} cells with bookings")
    behind = data.subset(data.weight > 0)
    exposure = np.repeat(searches.multiple * behind.weight, behind.sizes)
    fold = np.random.default_rng(study.seed).permutation(len(counts)) % study.folds
    cells = pd.DataFrame({"fold": fold, "sold": counts})
    shown = np.bincount(
        searches.cell,
        exposure / (1 if data.outside else np.repeat(behind.sizes, behind.sizes)),
        len(counts),
    )
    cells["equal"] = (
        shown
        * np.array([counts[fold != k].sum() / shown[fold != k].sum() for k in range(study.folds)])[
            fold
        ]
    )
    for name, formula in (
        ("bookings", features.formula),
        ("without_price", _without(features.formula, features.price)),
    ):
        if formula:
            own = replace(model, formula=formula)
            full = own.estimate(data, demand)  # which lends the folds its penalty and a start
            for k in range(study.folds):
                fit = own.estimate(data, replace(demand, held_out=fold == k), full)
                expected = np.bincount(
                    searches.cell, exposure * fit.probabilities(behind), len(counts)
                )
                cells.loc[fold == k, name] = expected[fold == k]
    cells.to_parquet(folder / "cells.parquet")
    rows = []
    for k, held in cells.groupby("fold"):
        found = {
            n: deviance(held["sold"].to_numpy(), held[n].to_numpy()) for n in RIVALS if n in held
        }
        for name, value in found.items():
            rows.append(("metrics", "", k, "deviance", value, name))
            rows.append(("metrics", "", k, "deviance_explained", 1 - value / found["equal"], name))
    pd.DataFrame(rows, columns=[*RECORD, "algorithm"]).to_parquet(folder / "results.parquet")
    return {"cells": len(cells), "sold": float(counts.sum())}


def _without(formula: str, price: str | None) -> str:
    """Empty if there is no price, or nothing else."""
    terms = parse(formula)
    kept = [t for t in terms if not any(find_column(price or "", factor(f).columns) for f in t)]
    return " + ".join(map(":".join, kept)) if len(kept) < len(terms) else ""
