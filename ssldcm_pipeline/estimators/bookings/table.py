"""A table of bookings with no request ids, and which of a model's terms it can speak to."""

from dataclasses import dataclass, replace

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

    @classmethod
    def of(
        cls, source: "Source | FrameRows | Bookings", formula: str, count: str | None
    ) -> "Bookings":
        """`count` names the counts; by default "count", unless the formula has that."""
        if isinstance(source, Bookings):
            return source
        rows = source if isinstance(source, FrameRows) else load_rows(source)[0]
        if isinstance(source, pd.DataFrame):
            rows.source = "The bookings"
        used = columns_of(formula)
        column = rows.find(count) if count else None
        if column is None and not find_column("count", used):
            column = find_column("count", rows.columns)
        each = Chunk(rows, np.arange(len(rows.table) + 1))
        counts = np.zeros(0)
        if len(rows.table):
            counts = LabelReader(each, rows.table.index, Roles("", weight=column)).weights()
        if not counts.any():
            raise InputError(f"{rows.source}: there are no bookings. Give one row per booking.")
        return cls(rows, counts, column)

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
