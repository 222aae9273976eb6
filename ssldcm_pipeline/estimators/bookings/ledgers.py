"""A reservation system's ledger as bookings: its own names, cancellations and repeated rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import level_key
from ssldcm_pipeline.reading.names import find_column, header_key, number_column
from ssldcm_pipeline.reading.rows import FrameRows

Match: TypeAlias = Sequence[str] | Mapping[str, str]
"""The offers' columns, or a mapping from those to the bookings'."""
PARTY = ("rooms", "number_of_rooms", "seats", "passengers", "pax", "party", "party_size")
"""The bookings' column of how much each takes is the first of these that they have."""
MONEY = re.compile(r"price|fare|cost|paid|amount|amt|revenue|total|gross", re.I)
_ID = re.compile(
    r"(^|_)pnr|locator|rloc|conf(irmation)?(_|$)|^(id|ref|reference|booking|reservation|order)$"
    r"|(booking|bkg|reservation|res|order|transaction|txn)_?(id|no|nr|num|ref|code|key)"
)


def is_bookkeeping(name: str) -> bool:
    """Whether a column may show a cancellation or a repeated row."""
    return bool(MONEY.search(name) or _ID.search(header_key(name)) or find_column(name, PARTY))


def renamed(rows: FrameRows, match: Match | None) -> FrameRows:
    """With the matching columns under the offers' names too."""
    if not isinstance(match, Mapping):
        return rows
    named = {ours: rows.find(theirs, as_text=True) for ours, theirs in match.items()}
    named |= {number_column(a): number_column(b) for a, b in named.items()}
    found = {ours: rows.table[theirs] for ours, theirs in named.items() if theirs in rows.table}
    return replace(rows, table=rows.table.assign(**found))


def without_cancellations(rows: FrameRows, count: str | None) -> tuple[FrameRows, list[str]]:
    """A row is one if its count or party is negative, or if it gives back an amount that was paid.
    The booking that it undoes was still a choice, and stays."""
    gone, reasons = np.zeros(len(rows), bool), list[str]()
    for name in rows.columns:
        counting = name == count or find_column(name, PARTY)
        if not (counting or MONEY.search(name)) or name in rows.problems or not len(rows):
            continue
        if (values := rows.numbers(name, 0, len(rows))) is None or not (minus := values < 0).any():
            continue
        mirrored = np.isin(-values[minus], values).mean() > 0.9
        if name == count or (mirrored and minus.mean() < (0.5 if counting else 0.25)):
            gone, reasons = gone | minus, [*reasons, name]
    if not reasons:
        return rows, []
    note = (
        f'{rows.source}: {gone.sum():,} rows with a negative "{reasons[0]}" were set aside as '
        f"cancellations (first: {rows.locate(int(gone.argmax()))}). The bookings that they undo "
        "still count as choices."
    )
    return replace(rows, table=rows.table[~gone]), [note]


def repeats(rows: FrameRows, column: str, cell: np.ndarray) -> np.ndarray:
    """Flags for the rows whose id and cell an earlier row has. An empty id is nobody's."""
    codes, values = pd.factorize(rows.table[column])
    keys = pd.Series([level_key(value) or None for value in values], dtype=object)
    codes = np.append(pd.factorize(keys)[0], -1)[codes]
    return pd.DataFrame({"id": codes, "cell": cell}).duplicated().to_numpy() & (codes >= 0)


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
