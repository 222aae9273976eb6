"""Sales by product and day."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.controls.history import day_key
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.timing import days
from ssldcm_pipeline.estimators.bookings.outcomes import Demand
from ssldcm_pipeline.models.model import Model


class Ledger:
    """A record for each product and day that the data has, in that order."""

    def __init__(self, data: ChoiceData, demand: Demand | None = None) -> None:
        table, self.data, self._rows = data.table, data, data.table_rows()
        self.products, product = table.timing.products(table.rows)
        key = day_key(product, days(table.rows, str(table.timing.time)))[self._rows]
        self.record, self.keys = pd.factorize(key, sort=True)
        """Each row's record, and each record's `day_key`."""
        self.sold = self.total(data.chosen() * np.repeat(data.weight, data.sizes))
        searches = data.weight * (data.depth > 0)
        self.is_exact = True
        """Whether each booking is known to be of one product and day."""
        if demand is not None:
            cell, counts = demand.matches.cell[self._rows], demand.matches.counts
            record = np.zeros(len(counts), int)
            record[cell] = self.record
            self.is_exact = bool((record[cell] == self.record).all())
            shown = np.bincount(cell, minlength=len(counts)) > 0
            self.sold += np.bincount(record, counts * shown, len(self.keys))
            searches = data.weight / demand.log_share
        self._searches = np.repeat(searches, data.sizes)

    def total(self, per_row: np.ndarray) -> np.ndarray:
        return np.bincount(self.record, per_row, len(self.keys))

    def expected(self, model: Model) -> np.ndarray:
        expected = self.total(self._searches * model.probabilities(self.data))
        return expected if self.data.outside else expected * self.sold.sum() / expected.sum()

    def means(self, lines: Callable[[Chunk], np.ndarray]) -> np.ndarray:
        """Of each line of values that a chunk gives."""
        values = np.hstack([lines(chunk) for chunk in self.data.table.chunks()])
        return np.array([self.total(line[self._rows]) for line in values]) / np.bincount(
            self.record
        )
