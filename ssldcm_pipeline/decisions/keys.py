"""One matching column on both sides: equal codes wherever the two mean the same value."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import label, level_key
from ssldcm_pipeline.choices.levels import distinct
from ssldcm_pipeline.choices.timing import DAY
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.ambiguous import as_numbers, as_times
from ssldcm_pipeline.reading.rows import FrameRows, Rows

_GAP = re.compile(r"(?<=\w)(?:[ _/-]+|(?<!\d)\.)(?=\w)")
_FLIGHT = re.compile(r"([a-z]{2,3}|[a-z]\d|\d[a-z]) ?0*(\d{1,4}) ?([a-z]?)")


@dataclass(frozen=True)
class Key:
    name: str
    offers: np.ndarray
    """A code from 0 per row of the table."""
    bookings: np.ndarray
    """A code per booking, or -1 for a value that no offer has."""
    untimely: np.ndarray
    """Per booking: whether this is a date, before the log's first or after its last."""
    shifted: dict[int, np.ndarray] = field(default_factory=dict)
    """For dates: the bookings' codes, were they a day earlier or later."""

    @classmethod
    def of(cls, rows: Rows, name: str, booked: pd.Series, source: str) -> "Key":
        """Every way of reading the two columns is tried, and the one that matches most is taken."""
        offer_codes, offered = distinct(rows, rows.find(name, as_text=True))
        booking_codes, values = pd.factorize(booked, use_na_sentinel=False)
        times = np.bincount(booking_codes)
        tried = [
            (kind, ours, theirs, pd.Index(ours).unique())
            for kind, ours, theirs in _readings(offered, pd.Series(values))
        ]
        indices = [levels.get_indexer(theirs) for _, _, theirs, levels in tried]
        matched = [int(times[index >= 0].sum()) for index in indices]
        kind, ours, theirs, levels = tried[best := int(np.argmax(matched))]
        codes = levels.get_indexer(ours)
        for other, count, index in zip(tried, matched, indices, strict=True):
            if kind == other[0] == "time" and count == matched[best] > 0:
                rival = other[3].get_indexer(other[1])
                if not (np.array_equal(rival, codes) and np.array_equal(index, indices[best])):
                    raise InputError(
                        f'{source}: the dates in "{name}" match the log as well with the day first '
                        "as with the month first. Write them like 2026-03-04, or set date_order."
                    )
        untimely, shifted = np.zeros(len(values), bool), {}
        if kind == "time":
            shifted = {by: levels.get_indexer(theirs + by * DAY)[booking_codes] for by in (-1, 1)}
            untimely = (theirs < np.nanmin(ours) // DAY * DAY) | (
                theirs >= (np.nanmax(ours) // DAY + 1) * DAY
            )
        codes = codes.astype(np.int32)[offer_codes]
        return cls(name, codes, indices[best][booking_codes], untimely[booking_codes], shifted)


def joined(keys: Sequence[Key], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A code for each combination of values among `rows`, and the other table's codes or -1."""
    offers, bookings = np.zeros(len(rows), np.int64), np.zeros(len(keys[0].bookings), np.int64)
    for key in keys:
        width = int(key.offers.max()) + 1
        offers, seen = pd.factorize(offers * width + key.offers[rows], size_hint=2**16)
        known = (bookings >= 0) & (key.bookings >= 0)
        bookings = np.where(known, pd.Index(seen).get_indexer(bookings * width + key.bookings), -1)
    return offers, bookings


def blamed(keys: Sequence[Key], rows: np.ndarray, lost: np.ndarray) -> str:
    """The column with the most values that no offer has, or else without which most would match."""

    def fault(key: Key) -> tuple[float, float]:
        rest = [other for other in keys if other is not key]
        return lost @ (key.bookings < 0), lost @ (joined(rest, rows)[1] >= 0) if rest else 0

    return max(keys, key=fault).name


def example(table: FrameRows, names: Sequence[str], row: int) -> str:
    values = (table.table[table.find(name, as_text=True)].iloc[row] for name in names)
    shown = ", ".join(label(value).removesuffix(" 00:00:00")[:40] for value in values)
    return f"{table.locate(row)}: {shown}"


def _readings(ours: pd.Series, theirs: pd.Series) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The earliest of equally good readings wins."""
    ours, theirs = ours.infer_objects(), theirs.infer_objects()
    numeric = [pd.api.types.is_numeric_dtype(side) for side in (ours, theirs)]
    if not all(numeric):
        for one, other in product(as_times(ours), as_times(theirs)):
            # A date on one side stands for any time of that day on the other.
            if any((side[~np.isnan(side)] % DAY == 0).all() for side in (one, other)):
                one, other = one // DAY * DAY, other // DAY * DAY
            yield "time", one, other
    for one, other in product(_numbers(ours), _numbers(theirs)):
        yield "number", one, other
    if not all(numeric):
        yield "text", (known := _keys(ours)), _as_spelled(known, _keys(theirs))


def _as_spelled(known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Codes such as "xy-0041" as the log has them, unless it has several that they could be."""
    unknown = ~pd.Index(keys).isin(known)
    if not unknown.any():
        return keys
    spellings = pd.Series(known, list(map(_bare, known))).drop_duplicates()
    spellings = spellings[~spellings.index.duplicated(keep=False)].to_dict()
    keys[unknown] = [spellings.get(_bare(key), key) for key in keys[unknown]]
    return keys


def _bare(code: str) -> str:
    """Without gaps and leading zeros. An airline's code can have a digit, as in U2 0041."""
    if not re.search(r"[^\W\d]", code):
        return code
    if flight := _FLIGHT.fullmatch(code := _GAP.sub(" ", code)):
        return "".join(flight.groups())
    return re.sub(r"(?<!\d) | (?!\d)", "", re.sub(r"(?<!\d)0+(?=\d)", "", code))


def _keys(values: pd.Series) -> np.ndarray:
    return np.array(["" if pd.isna(value) else level_key(value) for value in values], object)


def _numbers(values: pd.Series) -> list[np.ndarray]:
    """Fractions agree if they do in single precision, as one side may have been stored in it."""
    with np.errstate(over="ignore"):
        return [np.where(n == np.floor(n), n, n.astype(np.float32)) for n in as_numbers(values)]
