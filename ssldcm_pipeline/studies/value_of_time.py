"""What an hour away from the requested departure is worth, by source of labels."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.base import Estimator
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.storage.names import find_column
from ssldcm_pipeline.studies.dominance import Ruled
from ssldcm_pipeline.studies.layouts import columns_of
from ssldcm_pipeline.studies.offers import Features, compact, relabeled

PENALTIES = (10.0, 1.0, 0.01, 0.0001)
COLUMNS = ["source", "method", "gaps", "penalty", "leg", "value", "low", "high", "identified"]


def table(
    ruled: Ruled,
    features: Features,
    paper: Mapping[str, Estimator],
    informed: Mapping[str, Estimator],
) -> pd.DataFrame:
    """`paper` has the dominance protocol's fits; `informed` has those on real bookings.

    A dominant itinerary is never a trade-off, so whatever rests on the rule is not identified.
    """
    columns = columns_of(f"{features.formula} + {features.paper_formula}")
    population = compact(ruled.data, columns, first_rows_only=True)  # enough for an average
    fits = [("paper", name, model) for name, model in paper.items()]
    fits += [("rule", "baseline", model) for model in _by_penalty(ruled, features, columns)]
    fits += [("bookings", name, model) for name, model in informed.items()]
    rows = [
        (source, method, *row)
        for source, method, model in fits
        for row in _values(model, population, source == "bookings")
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _by_penalty(ruled: Ruled, features: Features, columns: list[str]) -> Iterator[Estimator]:
    rank = np.zeros(ruled.data.n_rows, np.int32)
    rank[ruled.dominant_rows] = 1
    depth = np.add.reduceat(rank, ruled.data.offsets[:-1])
    if not depth.any():
        return
    labeled = compact(relabeled(ruled.data, rank, depth).subset(depth > 0), columns)
    for formula in dict.fromkeys([features.paper_formula, features.formula]):
        yield from (Logit(formula, penalty=penalty)._fit(labeled) for penalty in PENALTIES)


def _values(model: Estimator, population: ChoiceData, real: bool) -> Iterator[tuple[Any, ...]]:
    names = list(model.encoder_.names)
    if not any(find_column("fare", model.encoder_.columns_of(t)) for t in range(len(names))):
        return
    legs = {
        term: (gaps, leg)
        for leg in (1, 2)
        for gaps, term in (
            ("signed", f"departure_gap_{leg}"),
            ("absolute", f"abs(departure_gap_{leg})"),
        )
        if term in names
    }
    if not legs:
        return
    # A small sample can lack a category, so the average is over the requests that it can price.
    known = np.ones(len(population), bool)
    for expression, levels in model.encoder_.levels:
        whole = population.table.stretch(0, len(population))
        known &= whole.categories(expression).positions(levels) >= 0
    priced = population if known.all() else compact(population.subset(known))
    for term, paid in model.willingness_to_pay("fare", list(legs), data=priced).iterrows():
        identified = real and term in getattr(model, "informed_terms_", names)
        identified = identified and bool(np.isfinite(paid["low"]))
        interval = (-paid["high"], -paid["low"]) if identified else (np.nan, np.nan)
        yield legs[term][0], model.penalty_, legs[term][1], -paid["value"], *interval, identified
