"""What an hour away from the requested departure is worth, by source of labels."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData, whole
from ssldcm_pipeline.choices.grammar import columns_of
from ssldcm_pipeline.choices.grouping import group_frame
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.decisions.willingness import willingness_to_pay
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.models import files
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.reading.rows import FrameRows
from ssldcm_pipeline.studies.ingest.offers import Features, relabeled
from ssldcm_pipeline.studies.run import Info, Run, Step

PENALTIES = (10.0, 1.0, 0.01, 0.0001)
COLUMNS = ["source", "method", "gaps", "penalty", "leg", "value", "low", "high", "identified"]


def step(fits: Sequence[str]) -> Step:
    def work(run: Run, folder: Path) -> Info:
        ruled, features = run.value("dominance_labels"), run.value("features")
        columns = columns_of(f"{features.formula} + {features.paper_formula}")
        population = _first_rows(ruled.data, columns)
        # These first, since the other fits may still be under way.
        by_penalty = [("baseline", model) for model in _by_penalty(ruled, features, columns)]
        by_rule = _rows("rule", by_penalty, population)
        paper = [
            (name.partition("/")[2], files.load(entry.path / "model.json"))
            for name in fits
            if "skipped" not in (entry := run.get(name)).info
        ]
        members = run.value("model").details["members"] if run.get("model").info["real"] else {}
        real = [(name, members[name]) for name in ("baseline", "bookings") if name in members]
        rows = _rows("paper", paper, population) + by_rule + _rows("bookings", real, population)
        pd.DataFrame(rows, columns=COLUMNS).to_parquet(folder / "value_of_time.parquet")
        return {}

    about = "The value of an hour from the requested departure, and whether it is identified."
    needs = (*fits, "model")
    return Step(
        "value_of_time", about, "valued the departure times", work, needs=needs, group="results"
    )


def _rows(source: str, fits: list[tuple[str, Model]], population: ChoiceData) -> list[Any]:
    """A dominant itinerary is never a trade-off, so only real bookings identify anything."""
    return [
        (source, method, *row)
        for method, model in fits
        for row in _values(model, population, source == "bookings")
    ]


def _first_rows(data: ChoiceData, columns: list[str]) -> ChoiceData:
    """Enough to average the fare's effect over the requests."""
    first = {name: data.coded(name, per_request=True) for name in dict.fromkeys(columns)}
    frame = pd.DataFrame(first).reset_index(names="_request")
    rows = FrameRows(data.table.rows.source, {}, frame, coded=list(first))
    return whole(group_frame(rows, Roles("_request")))


def _by_penalty(ruled: Any, features: Features, columns: list[str]) -> Iterator[Model]:
    rank = np.zeros(ruled.data.n_rows, np.int32)
    rank[ruled.dominant_rows] = 1
    depth = np.add.reduceat(rank, ruled.data.offsets[:-1])
    if not depth.any():
        return
    labeled = relabeled(ruled.data, rank, depth).subset(depth > 0).in_memory(columns)
    for formula in dict.fromkeys([features.paper_formula, features.formula]):
        yield from (Logit(formula, penalty=penalty).estimate(labeled) for penalty in PENALTIES)


def _values(model: Model, population: ChoiceData, real: bool) -> Iterator[tuple[Any, ...]]:
    names = list(model.encoder.names)
    if not any(find_column("fare", model.encoder.columns_of(t)) for t in range(len(names))):
        return
    forms = {"signed": "departure_gap_{}", "absolute": "abs(departure_gap_{})"}
    legs = {form.format(leg): (gaps, leg) for leg in (1, 2) for gaps, form in forms.items()}
    legs = {term: kind for term, kind in legs.items() if term in names}
    if not legs:
        return
    # A small sample can lack a category, so the average is over the requests that it can price.
    known = np.ones(len(population), bool)
    for expression, levels in model.encoder.levels:
        chunk = population.table.chunk(0, len(population))
        known &= chunk.categories(expression).positions(levels)[chunk.starts] >= 0
    priced = population if known.all() else population.subset(known).in_memory()
    for term, paid in willingness_to_pay(model, "fare", list(legs), priced, 0.95).iterrows():
        identified = real and term in model.details.get("informed_terms", names)
        identified = identified and bool(np.isfinite(paid["low"]))
        interval = (-paid["high"], -paid["low"]) if identified else (np.nan, np.nan)
        yield legs[term][0], model.penalty, legs[term][1], -paid["value"], *interval, identified
