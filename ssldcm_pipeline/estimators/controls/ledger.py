"""Sales by product and day."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.controls.history import day_key
from ssldcm_pipeline.choices.data import ChoiceData, Data
from ssldcm_pipeline.choices.levels import Levels
from ssldcm_pipeline.choices.timing import days
from ssldcm_pipeline.estimators.bookings.clusters import per_cell
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.models.model import Model

Lines = Callable[[Chunk], np.ndarray]


class _Page(NamedTuple):
    """One part of the data, with the record of each of its view's rows."""

    data: ChoiceData
    record: np.ndarray
    records: int

    def total(self, per_row: np.ndarray | None) -> np.ndarray:
        return np.bincount(self.record, per_row, self.records)

    def sold(self) -> np.ndarray:
        return self.total(self.data.chosen() * np.repeat(self.data.weight, self.data.sizes))

    def on_rows(self) -> np.ndarray:
        found = np.zeros(self.data.table.offsets[-1], int)
        found[self.data.table_rows()] = self.record
        return found

    def expected(self, model: Model, log_share: float | None) -> np.ndarray:
        data = self.data
        searches = data.weight / log_share if log_share else data.weight * (data.depth > 0)
        return self.total(np.repeat(searches, data.sizes) * model.probabilities(data))

    def sums(self, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        values, rows = np.hstack([*map(lines, self.data.table.chunks())]), self.data.table_rows()
        return np.array([self.total(line[rows]) for line in values]), self.total(None)


class Ledger:
    """A record for each product and day that the data has, in that order."""

    def __init__(self, data: Data, demand: Demand | None = None) -> None:
        self.data, parts = data, demand.parts_of(data) if demand else data.parts
        self.products = Levels.across(parts, data.form.timing.expressions)
        own = parts.map(_records, self.products)
        self.keys = np.unique(np.concatenate(own.each(_keys)))
        """Each record's `day_key`."""
        self._pages = parts.map(_page, own, self.keys)
        self.sold, self._log_share = self._pages.sum(_Page.sold), demand and demand.log_share
        self.is_exact = True
        """Whether each booking is known to be of one product and day."""
        if demand is not None:
            record = per_cell(parts, demand, self._pages.map(_Page.on_rows))
            self.is_exact = record is not None
            if record is not None:
                self.sold += np.bincount(record + 1, demand.matches.counts, len(self.keys) + 1)[1:]

    def expected(self, model: Model) -> np.ndarray:
        expected = self._pages.sum(_Page.expected, model, self._log_share)
        return expected if self.data.outside else expected * self.sold.sum() / expected.sum()

    def means(self, lines: Lines) -> np.ndarray:
        """Of each line of values that a chunk gives."""
        return np.divide(*self._pages.sum(_Page.sums, lines))


def _records(data: ChoiceData, products: Levels) -> tuple[np.ndarray, np.ndarray]:
    rows = data.table.rows
    key = day_key(products.find(rows), days(rows, str(data.table.timing.time)))
    return pd.factorize(key[data.table_rows()])


def _keys(records: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return records[1]


def _page(data: ChoiceData, records: tuple[np.ndarray, np.ndarray], keys: np.ndarray) -> _Page:
    return _Page(data, np.searchsorted(keys, records[1])[records[0]], len(keys))
