"""Tying bookings to cells of offers, and accounting for each one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.timing import DAY
from ssldcm_pipeline.decisions.keys import Key, blamed, example, joined
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.catalogue import Catalogue
from ssldcm_pipeline.estimators.bookings.ledgers import MONEY, repeating_ids
from ssldcm_pipeline.estimators.bookings.table import Bookings
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.ambiguous import as_times
from ssldcm_pipeline.reading.names import find_column

FEW, MANY, MOST = 0.01, 0.05, 0.5
"""The shares of unmatched bookings that cost a default column, bring a warning, and a refusal."""


@dataclass(frozen=True)
class Matches:
    source: str
    keys: list[Key]
    """Their `offers` are by cell."""
    values: pd.DataFrame
    """By cell: those of its first offer in the matching columns."""
    by_day: list[str]
    """The matching columns of which only the date counts."""
    cells: Parts[np.ndarray]
    """Per row of each part's table; -1 outside the data that was matched."""
    counts: np.ndarray
    """Bookings per cell."""
    account: dict[str, Any]
    notes: list[str]

    @property
    def cell(self) -> np.ndarray:
        return self.cells.only

    def per_cell(self, per_row: np.ndarray) -> np.ndarray:
        """From values on the table's rows, that of one row of each cell."""
        return per_row[self._some_rows]

    @cached_property
    def _some_rows(self) -> np.ndarray:
        rows = np.zeros(len(self.counts) + 1, np.int64)  # the last is for rows of no cell
        rows[self.cell] = np.arange(len(self.cell))
        return rows[:-1]


def shared_columns(data: Data, bookings: Bookings) -> list[str]:
    """Those that both tables have, but for ids of requests, labels and counts."""
    roles = data.form.roles
    barred = [name for role, name in vars(roles).items() if name and role != "alternative"]
    barred += filter(None, [bookings.count, bookings.booking_id])
    names = [name for name in data.form.rows.columns if not name.startswith("_")]
    names = [name for name in names if not find_column(name, barred)]
    return [name for name in names if find_column(name, bookings.rows.columns)]


def by_day(data: Data, bookings: Bookings, names: Iterable[str]) -> list[str]:
    """Of these columns, those in which the bookings have dates, and no times of day."""

    def is_dated(name: str) -> bool:
        column = find_column(name, bookings.rows.columns)
        readings = as_times(bookings.rows.table[column].drop_duplicates()) if column else []
        return bool(readings) and all((t[np.isfinite(t)] % DAY == 0).all() for t in readings)

    return [data.form.rows.find(name, as_text=True) for name in names if is_dated(name)]


def default_columns(
    data: Data,
    bookings: Bookings,
    names: Sequence[str] | None = None,
    parts: Parts[ChoiceData] | None = None,
) -> tuple[list[str], list[str]]:
    """The shared columns, or these, and notes on any that were left out. One is if it loses
    bookings that the others match, and is an amount or adds little to what they tell apart."""
    names, notes = list(shared_columns(data, bookings) if names is None else names), list[str]()
    if len(names) < 2:
        return names, notes
    offers, keys = _keys(data, parts or data.parts, bookings, names)
    rows = np.arange(len(offers.rows))
    while len(keys) > 1:
        cells, booked = joined(keys, rows)
        if (lost := bookings.counts * (booked < 0)).sum() <= FEW * bookings.counts.sum():
            break
        saved = []
        for key in keys:
            coarser, found = joined([other for other in keys if other is not key], rows)
            spare = MONEY.search(key.name) or coarser.max() + 1 >= 0.9 * (cells.max() + 1)
            saved.append(lost @ (found >= 0) if spare and not key.shifted else 0)
        if max(saved) <= FEW * bookings.counts.sum():
            break
        keys.pop(worst := int(np.argmax(saved)))
        notes.append(
            f'{bookings.rows.source}: "{names.pop(worst)}" was left out of match, since it loses '
            f"{max(saved):,.0f} bookings that the other columns match. Set match to settle this."
        )
    return names, notes


def match(
    data: Data,
    bookings: Bookings,
    columns: Iterable[str],
    strict: bool = True,
    parts: Parts[ChoiceData] | None = None,
) -> Matches:
    """`parts` can stand in for the data's own, if they are condensed from them."""
    source, names = bookings.rows.source, list(columns)
    if not names:
        raise InputError(
            f"{source}: the bookings share no column with the offers. Give both the columns that "
            "say what was bought, such as the flight and its day, under the same names, or map "
            'them, as in match={"flight": "FLT_NO"}.'
        )
    offers, keys = _keys(data, parts or data.parts, bookings, list(dict.fromkeys(names)))
    cell, booked = joined(keys, rows := np.arange(len(offers.rows)))
    found, notes = booked >= 0, list(bookings.notes)
    if bookings.booking_id is None:
        notes += repeating_ids(bookings.rows, booked, data.form.rows.columns)
    given, bookings = bookings.counts.sum(), bookings.once(booked)
    counts = bookings.counts
    outside, scope = _outside(data, offers, bookings, keys, found)
    lost = ~found & ~outside
    account: dict[str, Any] = {
        "columns": [key.name for key in keys],
        **{
            n: float(counts[flags].sum())
            for n, flags in (("matched", found), ("outside", outside), ("unmatched", lost))
        },
        "merged": float(given - counts.sum()),
        "outside_by": scope,
        "blame": blamed(keys, rows, lost * counts) if lost.any() else None,
        "examples": [example(bookings.rows, names, row) for row in np.flatnonzero(lost)[:3]],
        "outside_examples": [
            example(bookings.rows, names, row) for row in np.flatnonzero(outside)[:3]
        ],
    }
    per_cell = np.bincount(booked[found], counts[found], int(cell.max()) + 1)
    first = np.unique(cell, return_index=True)[1]
    keys, values = [replace(k, offers=k.offers[first]) for k in keys], offers.rows.table.take(first)
    days, cells = by_day(data, bookings, names), offers.on_rows(cell)
    matches = Matches(source, keys, values, days, cells, per_cell, account, notes)
    account["shift"] = _better_day(matches, counts)
    return replace(matches, notes=notes + _objections(source, account)) if strict else matches


def _better_day(matches: Matches, counts: np.ndarray) -> str | None:
    """A sentence, if most of the bookings that match nothing would with a date a day off. Where
    every day has the same offers, those are just the bookings beyond one end of the log."""
    keys, missed = matches.keys, counts.sum() - matches.counts.sum()
    if missed < 5:
        return None
    some = np.arange(len(matches.counts))
    for key, days in ((k, by) for k in keys for by in k.shifted):
        moved = [replace(k, bookings=k.shifted[days]) if k is key else k for k in keys]
        left = counts @ (joined(moved, some)[1] < 0)
        if left < missed / 3 and missed - left > 2.2 * np.sqrt(missed + left):
            return (
                f'With "{key.name}" a day {"later" if days > 0 else "earlier"}, '
                f"{counts.sum() - left:,.0f} would match. One table may have it in another time "
                "zone: correct that first."
            )
    return None


def described(account: dict[str, Any]) -> str:
    total = account["matched"] + account["outside"] + account["unmatched"]
    text = (
        f"Of {total:,.0f} bookings, {account['matched']:,.0f} were matched on "
        f"{', '.join(account['columns'])}."
    )
    if account.get("merged"):
        text += f" {account['merged']:,.0f} more rows shared a booking's id, and were not counted."
    if account["outside"]:
        text += (
            f" {account['outside']:,.0f} are outside the log's period or markets, most by "
            f'"{account["outside_by"]}" (first: {account["outside_examples"][0]}).'
        )
    if account["unmatched"]:
        text += (
            f' {account["unmatched"]:,.0f} match no offer, and "{account["blame"]}" is most to '
            f"blame ({'; '.join(account['examples'])})."
        )
    return " ".join(filter(None, [text, account.get("shift")]))


def _objections(source: str, account: dict[str, Any]) -> list[str]:
    matched = account["matched"]
    lost = account["unmatched"]
    text = f"{source}: {described(account)}"
    column = account["blame"] or account["outside_by"]
    remedy = f'Check that "{column}" means the same in both tables, or leave it out of match.'
    if not matched or lost > MOST * (matched + lost):
        raise InputError(f"{text} {remedy}")
    if lost > MANY * (matched + lost):
        return [f"{text} Demand is understated by those. {remedy}"]
    return (
        [f"{text} If the log should cover those: {remedy}"]
        if account["outside"] > MANY * matched or account["shift"]
        else []
    )


def _keys(
    data: Data, parts: Parts[ChoiceData], bookings: Bookings, names: Sequence[str]
) -> tuple[Catalogue, list[Key]]:
    ours, theirs = data.form.rows, bookings.rows
    columns = [ours.find(name, as_text=True) for name in names]
    booked = [theirs.table[theirs.find(name, as_text=True)] for name in names]
    offers = Catalogue(parts, ours.source, columns, by_day(data, bookings, names))
    pairs = zip(columns, booked, strict=True)
    return offers, [Key.of(offers.rows, *pair, theirs.source) for pair in pairs]


def _outside(
    data: Data, offers: Catalogue, bookings: Bookings, keys: list[Key], found: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """Flags for the bookings of a day or market that nobody in the log searched for, and the column
    that says so most often. Columns that are the same throughout a request describe the search."""
    if found.all():
        return ~found, None
    together = searched = [key for key in keys if offers.describes_requests(key.offers)]
    for name in shared_columns(data, bookings) if found.any() else []:
        if name not in [key.name for key in keys]:
            own, [key] = _keys(data, offers.parts, bookings, [name])
            # Another column serves only if it knows the bookings that did match.
            if (key.bookings[found] >= 0).all() and own.describes_requests(key.offers):
                searched = [*searched, key]
    reasons = {key.name: key.untimely for key in keys}
    reasons |= {key.name: key.bookings < 0 for key in searched}
    outside = np.any(list(reasons.values()), axis=0)
    if together:
        outside |= joined(together, np.arange(len(offers.rows)))[1] < 0
    weight = bookings.counts * ~found
    worst = max(
        reasons, key=lambda name: (reasons[name] @ weight, name in [k.name for k in together])
    )
    return outside & ~found, worst if (outside & ~found).any() else None
