"""The table of offers as ChoiceData, and the forms of it that the protocols need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ssldcm_pipeline.choices.data import ChoiceData, loaded, whole
from ssldcm_pipeline.choices.grammar import columns_of, sides
from ssldcm_pipeline.choices.grouping import group_sorted
from ssldcm_pipeline.choices.labels import Roles
from ssldcm_pipeline.choices.outside import has_outside, is_implied
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.models.nests import NestsGiven
from ssldcm_pipeline.reading.tables.file_rows import ParquetRows
from ssldcm_pipeline.studies.settings import Study

SMALL = 300_000
"""Up to this many rows, a study's table is held in memory."""


def load_offers(study: Study, path: Path, problems: dict[str, str]) -> ChoiceData:
    rows = ParquetRows(f"The {study.name} study", problems, path)
    weight = "_weight" if "_weight" in rows.columns else None
    option = study.outside_option
    roles = Roles("_request", None, "_choice", "_rank", "_candidate", weight)
    if study.columns.counts:
        roles = Roles("_request", weight=weight, counts="_counts")
    roles = replace(roles, alternative="_alternative" if study.names_alternatives else None)
    if study.random and study.columns.customer:
        roles = replace(roles, customer="_customer")
    table = group_sorted(rows, roles, outside=is_implied(option))
    data = loaded(table, (), option, study.columns.market_size, study.columns.timing)
    return data.in_memory() if len(rows) <= SMALL else data


def relabeled(data: ChoiceData, rank: np.ndarray, depth: np.ndarray) -> ChoiceData:
    """The whole of a table, with other labels."""
    return whole(data.table.changed(rank=rank.astype(np.int32), depth=depth.astype(np.int32)))


def chosen_rows(data: ChoiceData) -> np.ndarray:
    """Per row of the view: whether it is the choice, or the first of a ranking."""
    return (data.table.rank[data.table_rows()] == 1) & np.repeat(data.depth > 0, data.sizes)


@dataclass(frozen=True)
class Features:
    formula: str
    """With no fixed effects, so that every method can take it."""
    paper_formula: str
    request_features: list[str]
    notes: list[str]
    price: str | None = None
    nests: NestsGiven | None = None
    full_formula: str = ""
    """The saved model's."""
    history: str | None = None
    roles: tuple[list[str], str | None, str | None] = ([], None, None)
    """The product, time and deadline."""
    absorbed: Sequence[str] = ()
    """Terms of `formula` that were left to the fixed effects."""

    @property
    def timing(self) -> Timing:
        return Timing.of(*self.roles)


def usable_features(study: Study, defaults: Mapping[str, Any], unusable: Sequence[str]) -> Features:
    """A built-in study leaves out its terms whose columns are incomplete or never change.

    A formula that the user wrote stays as written.
    """
    for_demand = has_outside(study.outside_option) and study.formula == defaults.get("formula")
    given = {
        "formula": [defaults["demand_formula"] if for_demand else study.formula],
        "paper_formula": [study.paper_formula or study.formula],
        "request_features": study.request_features,
    }
    lacking = set[str]()

    def keep(term: str) -> bool:
        missing = set(columns_of(term)) & set(unusable)
        lacking.update(missing)
        return not missing

    for name, terms in given.items():
        if name == "request_features" and terms == defaults.get(name):
            given[name] = list(filter(keep, terms))
        elif name != "request_features" and terms[0] in defaults.values():
            given[name] = [" + ".join(filter(keep, terms[0].split(" + ")))]
    if not (given["formula"][0] and given["paper_formula"][0]):
        raise InputError("The offers do not differ in any term of the model. Check the prices.")
    nests = study.nests or None
    if isinstance(nests, str) and nests == defaults.get("nests") and nests in unusable:
        nests = None
    note = (
        f"The terms with {', '.join(sorted(lacking))} were left out: the data lacks the column, "
        "has gaps in it, or has one value throughout, or too many."
    )
    full, paper = given["formula"][0], given["paper_formula"][0]
    plain = sides(full)[0], sides(paper)[0], given["request_features"], [note] if lacking else []
    timing = study.columns.timing
    roles = list(timing.product), timing.time, timing.deadline
    return Features(*plain, None, nests, full, study.history or None, roles)
