"""Searches that cannot book: a shopper's repeats, and robots. Both go where prices are low, so
they would pass for customers who do not care about price."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import label
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.grammar import columns_of
from ssldcm_pipeline.choices.levels import combined, distinct
from ssldcm_pipeline.choices.table import Table
from ssldcm_pipeline.estimators.bookings.ledgers import NOBODY
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.reading.names import find_column

LEAST, TIMES = 50, 20
"""A robot has more searches than the first, and that many times a busy customer's (the 90th
percentile)."""
_ASKED = re.compile(r"date|depart|check.?(in|out)|nights|market|route|origin|dest", re.I)
_CLOCK = re.compile(r"search|request(?!ed)|quer|creat|stamp|_at$", re.I)


class Screened(NamedTuple):
    data: ChoiceData
    account: dict[str, int]
    """The searches that were set aside, as "robots" and "repeats"."""
    notes: list[str]


def screened_by(table: Table, settings: Mapping[str, Any]) -> str | None:
    """The customer's column, if there is any screening to do."""
    column = table.roles.customer or find_column("_customer", table.rows.columns)
    asked = settings.get("drop_robots", True) or settings.get("drop_repeats", True)
    return column if asked and table.outside and not table.roles.counts else None


def screened(
    data: ChoiceData, match: Iterable[str], settings: Mapping[str, Any], booked: float = 0
) -> Screened:
    """Two offers are the same if they agree on the matching columns, the formula's, and any date
    or market. A search that is known to have booked always stays. So do all repeats if they are
    evidently new occasions: customers book them again, or the `booked` need them."""
    table, account = data.table, {"robots": 0, "repeats": 0}
    if (column := screened_by(table, settings)) is None:
        return Screened(data, account, [])
    codes, names = distinct(table.rows, table.rows.find(column, as_text=True))
    customer = codes[table.offsets[data.requests]]
    searches = np.bincount(customer, minlength=len(names))
    spelled = names.astype(str).fillna("").str.strip().str.lower().str.removesuffix(".0")
    nobody = spelled.str.fullmatch(NOBODY.pattern) & ((spelled != "0") | (searches > LEAST))
    searches[nobody.to_numpy(bool)] = 0
    match = [name for name in match if find_column(name, table.rows.columns)]
    for odd in np.flatnonzero(spelled.str.fullmatch(r"-\d+|9{3,}") & (searches > LEAST)):
        searches[odd] *= not _like_the_rest(data, match, customer == odd)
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
        asked = [n for n in table.rows.columns if _ASKED.search(n) and not _CLOCK.search(n)]
        offer = _kinds(data, [*match, *columns_of(settings["formula"]), *asked])
        again = _seen_before(data, customer, offer, np.lexsort((-data.sizes, ~bought)))
        again &= (searches[customer] > 1) & ~robot
        room = data.weight @ (~robot & ~again) / settings.get("log_share", 1)
        occasions = (again & bought).sum() > 0.1 * bought.sum() + 2 or booked > 0.8 * room
        if (again := again & ~bought & (not occasions)).any():
            notes.append(
                f"{again.sum():,} searches repeat one of the same customer, and were counted once. "
                "If each was a new occasion to buy, set drop_repeats to false."
            )
    account = {"robots": int(robot.sum()), "repeats": int(again.sum())}
    return Screened(data.subset(~robot & ~again) if notes else data, account, notes)


def as_fitted(model: Model, data: ChoiceData) -> ChoiceData:
    """A log without the searches that the model's own fit would have set aside."""
    found = model.details.get("matches", {})
    if not (found.get("robots") or found.get("repeats")):
        return data
    settings = model.settings | ({} if found["repeats"] else {"drop_repeats": False})
    return screened(data, found["columns"], settings).data


def _kinds(data: ChoiceData, names: Iterable[str]) -> np.ndarray:
    """By row, a code for its values in those of these columns that the data has."""
    rows = data.table.rows
    columns = dict.fromkeys(filter(None, (find_column(name, rows.columns) for name in names)))
    codes = [distinct(rows, column)[0] for column in columns] or [np.zeros(len(rows), int)]
    return combined(codes)[0][data.table_rows()]


def _like_the_rest(data: ChoiceData, match: list[str], theirs: np.ndarray) -> bool:
    """An id such as -1 is nobody's if its searches are spread over the offers as all others are."""
    group = np.minimum.reduceat(_kinds(data, match), data.offsets[:-1])
    total, share = np.bincount(group), theirs.mean()
    squares = (np.bincount(group, theirs) - share * total)[total > 0] ** 2 / total[total > 0]
    return bool(squares.mean() <= 2 * share * (1 - share) or share == 1)


def _seen_before(
    data: ChoiceData, customer: np.ndarray, offer: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Per request: whether its customer had the same offers, or those and more, in one that comes
    earlier in this `order`."""
    place, starts = np.argsort(order), data.offsets[:-1]
    shown = combined([np.repeat(customer, data.sizes), offer])[0]
    first = np.full(shown.max() + 1, len(data))
    np.minimum.at(first, shown, np.repeat(place, data.sizes))
    low, high = (end.reduceat(first[shown], starts) for end in (np.minimum, np.maximum))
    whole = np.add.reduceat(pd.util.hash_array(shown.astype(np.int64) + 1), starts)
    return pd.Series(whole[order]).duplicated().to_numpy()[place] | ((low == high) & (low < place))
