"""Searches that cannot book: a shopper's repeats, and robots. Both go where prices are low, so
they would pass for customers who do not care about price."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import label
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.grammar import columns_of
from ssldcm_pipeline.choices.levels import combined, distinct
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column

LEAST, TIMES = 100, 20
"""A robot has more searches than the first, and that many times a busy customer's (the 90th
percentile)."""
_NOBODY = {
    "",
    "0",
    "anonymous",
    "anon",
    "guest",
    "unknown",
    "none",
    "null",
    "na",
    "n/a",
    "nan",
    "-",
}
"""Ids that stand for all who are not logged in."""


class Screened(NamedTuple):
    data: ChoiceData
    account: dict[str, int]
    """The searches that were set aside, as "robots" and "repeats"."""
    notes: list[str]


def screened(data: ChoiceData, match: Iterable[str], settings: Mapping[str, Any]) -> Screened:
    """Two searches are the same if their offers agree on the matching columns and the formula's.
    One that is known to have booked always stays."""
    table, account = data.table, {"robots": 0, "repeats": 0}
    column = table.roles.customer or find_column("_customer", table.rows.columns)
    if not (column and data.outside) or table.roles.counts:
        return Screened(data, account, [])
    codes, names = distinct(table.rows, table.rows.find(column, as_text=True))
    customer = codes[table.offsets[data.requests]]
    searches = np.bincount(customer, minlength=len(names))
    spelled = names.astype(str).str.strip().str.lower().str.removesuffix(".0")
    searches[(spelled.isin(_NOBODY) | names.isna()).to_numpy()] = 0
    if searches.max() < 2:
        return Screened(data, account, [])
    bought, notes = data.totals(data.chosen()) > 0, []
    robot, again = np.zeros((2, len(data)), bool)
    if settings.get("drop_robots", True):
        many = searches > max(LEAST, TIMES * np.quantile(searches[searches > 0], 0.9))
        if bought.any():  # an agency searches as much, and books
            many &= np.bincount(customer, bought, len(names)) < searches * bought.mean() / 4
        if (robot := many[customer] & ~bought).any():
            most = int(np.argmax(searches * many))
            notes.append(
                f"{robot.sum():,} searches of {many.sum():,} customers were set aside as robots' "
                f'(most: "{label(names.iloc[most])[:40]}", with {searches[most]:,}). To keep them, '
                "set drop_robots to false."
            )
    if settings.get("drop_repeats", True):
        same = _signatures(data, [*match, *columns_of(settings["formula"])])
        first = np.argsort(~bought, kind="stable")
        again[first] = pd.DataFrame({"who": customer, "what": same}).iloc[first].duplicated()
        if (again := again & (searches[customer] > 1) & ~bought & ~robot).any():
            notes.append(
                f"{again.sum():,} searches repeat one of the same customer, and were counted once. "
                "If each was a new occasion to buy, set drop_repeats to false."
            )
    account = {"robots": int(robot.sum()), "repeats": int(again.sum())}
    return Screened(data.subset(~robot & ~again) if notes else data, account, notes)


def as_fitted(model: Model, data: ChoiceData) -> ChoiceData:
    """A log without the searches that the model's own fit would have set aside."""
    match = model.details.get("matches", {}).get("columns")
    return screened(data, match, model.settings).data if match else data


def _signatures(data: ChoiceData, names: Iterable[str]) -> np.ndarray:
    """Per request, whatever the order of its rows."""
    rows = data.table.rows
    columns = dict.fromkeys(filter(None, (find_column(name, rows.columns) for name in names)))
    kinds = combined([distinct(rows, column)[0] for column in columns])[0][data.table_rows()]
    return np.add.reduceat(pd.util.hash_array(kinds.astype(np.int64) + 1), data.offsets[:-1])
