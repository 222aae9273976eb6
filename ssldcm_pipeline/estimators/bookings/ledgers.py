"""A reservation system's ledger as bookings: its own names, cancellations and repeated rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse
from typing import TypeAlias

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import level_key
from ssldcm_pipeline.reading.names import find_column, header_key, is_ours, number_column
from ssldcm_pipeline.reading.rows import FrameRows

Match: TypeAlias = Sequence[str] | Mapping[str, str]
"""The offers' columns, or a mapping from those to the bookings'."""
PARTY = ("rooms", "number_of_rooms", "seats", "passengers", "pax", "party", "party_size")
"""The bookings' column of how much each takes is the first of these that they have."""
MONEY = re.compile(r"price|fare|cost|paid|amount|amt|revenue|total|gross", re.I)
NOBODY = re.compile(
    r"[0\W]*|nan?|n/a|none|null|unknown|anon(ymous)?|guest|visitor|(not|un).?(logged|signed|reg).*"
)
"""In lower case: ids that stand for all who have none."""
_QUANTITY = re.compile(r"^(n|sign|units?)$|qty|quantity|^n_?(book|seat|pax)")
_CORRECTION = re.compile(r"adj|diff|discount|delta|change|gap|fee|tax|rebate|voucher|credit|sav")
_ID = re.compile(
    r"(^|_)pnr|locator|rloc|^conf(irmation|_|$)|^(id|ref|reference|booking|reservation|order)$|"
    r"(booking|bkg|reservation|res|order|transaction|txn|ticket|tkt|folio|sale|trip|invoice)"
    r"_?(id|no|nr|num|ref|code|key)"
)


def is_bookkeeping(name: str) -> bool:
    """Whether a column may show a cancellation or a repeated row."""
    key = header_key(name)
    return key in PARTY or any(pattern.search(key) for pattern in (MONEY, _ID, _QUANTITY))


def renamed(rows: FrameRows, match: Match | None) -> FrameRows:
    """With the matching columns under the offers' names too."""
    if not isinstance(match, Mapping):
        return rows
    named = {ours: rows.find(theirs, as_text=True) for ours, theirs in match.items()}
    named |= {number_column(a): number_column(b) for a, b in named.items()}
    found = {ours: rows.table[theirs] for ours, theirs in named.items() if theirs in rows.table}
    return replace(rows, table=rows.table.assign(**found))


def without_cancellations(
    rows: FrameRows, count: str | None, terms: Sequence[str]
) -> tuple[FrameRows, list[str]]:
    """A row is one if its count, quantity or amount is negative. The booking that it undoes was
    still a choice, and stays."""
    gone, reasons, notes = np.zeros(len(rows), bool), list[str](), list[str]()
    for name in filterfalse(is_ours, rows.columns if len(rows) else []):
        if name in rows.problems:
            unread = f"{rows.problems[name]} Until then, it cannot show cancellations."
            notes += [unread] * bool(MONEY.search(name))
        elif rows.table[name].dtype.kind in "fi" or is_bookkeeping(name) or name == count:
            values = rows.numbers(name, 0, len(rows))
            if values is not None and (minus := values < 0).any():
                undoes = name == count or _undoes(name, values, bool(find_column(name, terms)))
                gone, reasons = gone | (minus & undoes), reasons + [name] * undoes
    if not reasons:
        return rows, notes
    note = (
        f'{rows.source}: {gone.sum():,} rows with a negative "{reasons[0]}" were set aside as '
        f"cancellations (first: {rows.locate(int(gone.argmax()))}). The bookings that they undo "
        "still count as choices."
    )
    return replace(rows, table=rows.table[~gone]), [*notes, note]


def _undoes(name: str, values: np.ndarray, is_term: bool) -> bool:
    """A term can be centred or coded as ±1, and a correction to a fare can go either way."""
    key, values = header_key(name), values[~np.isnan(values)]
    if _CORRECTION.search(key) or (values == 0).mean() > 0.2:
        return False
    minus = values < 0
    if is_term:
        mirrored = np.isin(-values[minus], values).mean() > 0.9
        return bool(MONEY.search(key) and mirrored and minus.mean() < 0.25)
    named = key in PARTY or MONEY.search(key) or _QUANTITY.search(key)
    return bool(minus.mean() < 0.45 if named else (abs(values) == 1).all() and minus.mean() < 0.3)


def repeats(rows: FrameRows, column: str, cell: np.ndarray) -> np.ndarray:
    """Flags for the rows whose id and cell an earlier row has."""
    codes, values = pd.factorize(rows.table[column])
    same, keys = pd.factorize(pd.Series([*map(level_key, values), ""], dtype=object))
    codes = same[codes]
    blank = np.array([bool(NOBODY.fullmatch(key)) for key in keys])
    blank &= (keys != "0") | (np.bincount(codes, minlength=len(keys)) > 20)  # it can be the first
    return pd.DataFrame({"id": codes, "cell": cell}).duplicated().to_numpy() & ~blank[codes]


def repeating_ids(rows: FrameRows, cell: np.ndarray, barred: Sequence[str]) -> list[str]:
    """A warning, if a column looks like a booking's id and repeats within cells."""
    for name in rows.columns:
        if not _ID.search(header_key(name)) or find_column(name, barred):
            continue
        again = repeats(rows, name, cell) & (cell >= 0)
        if again.mean() > 0.005 and rows.table[name].nunique() > len(rows) / 10:
            return [
                f'{rows.source}: {again.sum():,} rows repeat the "{name}" of another booking of '
                f"the same offer (first: {rows.locate(int(again.argmax()))}), and each was "
                f"counted. If they are passengers or second deliveries, set "
                f'booking_id="{name}".'
            ]
    return []
