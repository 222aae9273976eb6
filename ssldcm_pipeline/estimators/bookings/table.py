"""A table of bookings with no request ids, and which of a model's terms it can speak to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import Encoder, is_constant
from ssldcm_pipeline.choices.grammar import columns_of
from ssldcm_pipeline.choices.labels import LabelReader, Roles
from ssldcm_pipeline.choices.loading import Source, load_rows
from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.ledgers import renamed, repeats, without_cancellations
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.reading.rows import FrameRows


@dataclass(frozen=True)
class Statistics:
    """Totals that both the bookings and the model give."""

    informed: list[int]
    """The model's terms that the bookings have the columns for."""
    extra: Encoder | None
    """Statistics that are not terms of the model as they stand."""
    rows: np.ndarray
    """Each statistic's row in the design of the model's terms and `extra`."""
    totals: np.ndarray


@dataclass(frozen=True)
class Bookings:
    rows: FrameRows
    counts: np.ndarray
    count: str | None = None
    """The column of the counts."""
    booking_id: str | None = None
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, source: "Source | FrameRows | Bookings", settings: Mapping[str, Any]) -> "Bookings":
        """With an estimator's `settings`. The counts are by default in "count", unless the formula
        has that."""
        if isinstance(source, Bookings):
            return source
        rows = source if isinstance(source, FrameRows) else load_rows(source)[0]
        if isinstance(source, pd.DataFrame):
            rows.source = "The bookings"
        count, booking_id = settings.get("count"), settings.get("booking_id")
        column = rows.find(count) if count else None
        if column is None and not find_column("count", columns_of(settings["formula"])):
            column = find_column("count", rows.columns)
        rows, terms = renamed(rows, settings.get("match")), columns_of(settings["formula"])
        rows, notes = without_cancellations(rows, column, terms)
        each = Chunk(rows, np.arange(len(rows.table) + 1))
        counts = np.zeros(0)
        if len(rows.table):
            counts = LabelReader(each, rows.table.index, Roles("", weight=column)).weights()
        if not counts.any():
            raise InputError(f"{rows.source}: there are no bookings. Give one row per booking.")
        return cls(rows, counts, column, booking_id and rows.find(booking_id, True), notes)

    def once(self, cell: np.ndarray | None = None) -> "Bookings":
        """Rows that share a `booking_id`, and any cell, count as one booking."""
        if self.booking_id is None:
            return self
        again = repeats(self.rows, self.booking_id, 0 * self.counts if cell is None else cell)
        return replace(self, counts=np.minimum(self.counts, 1) * ~again, booking_id=None)

    def resampled(self, random: np.random.Generator) -> "Bookings":
        total = self.counts.sum()
        return replace(self, counts=random.multinomial(round(total), self.counts / total))

    def statistics(self, data: ChoiceData, encoder: Encoder, sampled: bool) -> Statistics:
        """A gap is matched through the plain value, which a reservation system knows.

        In a sample, the totals of request-level factors join in. They say which kinds of request
        the sample happened to draw, which takes that noise out of the other totals.
        """
        informed = [
            term
            for term, parts in enumerate(encoder.products)
            if all(self._knows(expression) for expression, _ in parts)
        ]
        if not informed:
            needed = sorted(set().union(*map(encoder.columns_of, range(len(encoder.names)))))
            raise InputError(
                f"{self.rows.source}: no term of the formula can be computed from these columns. "
                f"Give the bookings some of: {', '.join(needed)}."
            )
        gaps = [t for t in informed if any(factor(f).has_gap for f, _ in encoder.products[t])]
        direct = [term for term in informed if term not in gaps]
        products = [encoder.products[term] for term in gaps]
        if sampled:
            for part in dict.fromkeys(part for parts in encoder.products for part in parts):
                if self._knows(part[0]) and _describes_request(data, part[0]):
                    products.append((part,))
        extra = Encoder(tuple(map(str, products)), tuple(products), encoder.levels)
        each = Chunk(self.rows, np.arange(len(self.counts) + 1), plain_gaps=True)
        values = np.vstack([encoder.select(direct).matrix(each), extra.matrix(each)])
        rows = np.array([*direct, *(len(encoder.names) + np.arange(len(products)))])
        totals = (values * self.counts).sum(axis=1)
        return Statistics(informed, extra if products else None, rows, totals)

    def _knows(self, expression: str) -> bool:
        parsed = factor(expression)
        return parsed.linear_in_gap and all(
            find_column(c, self.rows.columns) for c in parsed.columns
        )


def _describes_request(data: ChoiceData, expression: str) -> bool:
    table = data.table
    return table.keep("constant", expression, lambda: is_constant(expression, table.chunks), 999)
