"""The different offers in a log, as some columns tell them apart. Matching needs no more of it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.levels import combined, distinct
from ssldcm_pipeline.parallel import Parts
from ssldcm_pipeline.reading.rows import FrameRows


class _Listed(NamedTuple):
    entry: np.ndarray
    """By row of the view."""
    table: pd.DataFrame


class Catalogue:
    """`rows` has each part's entries in turn, so one that several parts have is there again."""

    def __init__(
        self, parts: Parts[ChoiceData], source: str, columns: Sequence[str], by_day: Collection[str]
    ) -> None:
        self.parts, self._listed = parts, parts.map(_listed, columns, by_day)
        tables = self._listed.each(_table)
        self.rows = FrameRows(source, {}, pd.concat(tables, ignore_index=True))
        self._cuts = np.cumsum([len(table) for table in tables[:-1]], dtype=int)

    def on_rows(self, values: np.ndarray) -> Parts[np.ndarray]:
        """From a code for each entry to one for each row of the tables; -1 outside the views."""
        return self._listed.map(_on_rows, self.parts, Parts(np.split(values, self._cuts)))

    def describes_requests(self, values: np.ndarray) -> bool:
        """Whether each request's rows have one of these codes, which are by entry."""
        return all(self._listed.each(_is_constant, self.parts, Parts(np.split(values, self._cuts))))


def _listed(data: ChoiceData, columns: Sequence[str], by_day: Collection[str]) -> _Listed:
    rows, coded = data.table_rows(), {}
    for name in columns:
        codes, values = distinct(data.table.rows, name)
        if name in by_day and values.dtype.kind == "M":
            day, days = pd.factorize(values.dt.normalize(), use_na_sentinel=False)
            codes, values = day.astype(np.int32)[codes], pd.Series(days)
        coded[name] = codes[rows], values
    entry, first = combined([codes for codes, _ in coded.values()])
    table = {name: values.array.take(codes[first]) for name, (codes, values) in coded.items()}
    return _Listed(entry, pd.DataFrame(table))


def _table(listed: _Listed) -> pd.DataFrame:
    return listed.table


def _on_rows(listed: _Listed, data: ChoiceData, values: np.ndarray) -> np.ndarray:
    found = np.full(data.table.offsets[-1], -1, np.int32)
    found[data.table_rows()] = values.astype(np.int32)[listed.entry]
    return found


def _is_constant(listed: _Listed, data: ChoiceData, values: np.ndarray) -> bool:
    codes = values[listed.entry]
    return bool((codes == np.repeat(codes[data.offsets[:-1]], data.sizes)).all())
