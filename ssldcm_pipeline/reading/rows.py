"""The rows of a table in a chosen order, read a chunk at a time from memory or from Parquet."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.names import LINE, require_column

FILE = "_file"
POSITION = "_position"
"""In a sorted Parquet table: each row's number in the input, from 0."""


@dataclass(eq=False)
class Rows:
    source: str
    problems: dict[str, str]
    """Errors about columns that are nearly numbers or dates, raised if they are used as such."""

    decimal: str | None = field(default=None, kw_only=True)
    """The mark in numbers that are still text."""
    units: dict[str, set[str]] = field(default_factory=dict, kw_only=True)
    """Those seen so far in each such column."""

    @property
    def columns(self) -> list[str]:
        raise NotImplementedError

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        raise NotImplementedError

    def numbers(self, column: str, start: int, stop: int) -> np.ndarray | None:
        """As floats, if the column is plain numbers that are at hand."""
        return None

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        """One value per row, put back in the input's order; rows left out get `fill`."""
        raise NotImplementedError

    def is_categorical(self, column: str) -> bool:
        """Whether the user declared this column's values to be categories."""
        return False

    def find(self, name: str, as_text: bool = False) -> str:
        column = require_column(name, self.columns, self.source)
        if column in self.problems and not as_text:
            raise InputError(self.problems[column])
        return column

    def locate(self, row: int) -> str:
        """Where a user finds this row."""
        if LINE not in self.columns:
            return f"row {self.read(self.columns[0], row, row + 1).index[0]}"
        line = f"line {self.read(LINE, row, row + 1).iloc[0]}"
        if FILE in self.columns:
            return f"{self.read(FILE, row, row + 1).iloc[0]}, {line}"
        return line

    def frame(self, start: int, stop: int) -> pd.DataFrame:
        return pd.concat([self.read(column, start, stop) for column in self.columns], axis=1)


@dataclass(eq=False)
class FrameRows(Rows):
    table: pd.DataFrame
    order: np.ndarray | None = None
    coded: Collection[str] = ()
    """Categoricals that only save time and room, and are not the user's choice."""

    @property
    def columns(self) -> list[str]:
        return self.table.columns.tolist()

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        if self.order is None:
            return self.table[column].iloc[start:stop]
        return self.table[column].take(self.order[start:stop])

    @cached_property
    def _arrays(self) -> dict[str, np.ndarray | None]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_arrays"}

    def numbers(self, column: str, start: int, stop: int) -> np.ndarray | None:
        if column not in self._arrays:
            series = self.table[column]
            self._arrays[column] = series.to_numpy() if is_plain(series) else None
        if (values := self._arrays[column]) is None:
            return None
        rows = slice(start, stop) if self.order is None else self.order[start:stop]
        return values[rows].astype(float, copy=False)

    def is_categorical(self, column: str) -> bool:
        return self.table[column].dtype == "category" and column not in self.coded

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        restored = np.full(len(self.table), fill)
        restored[slice(None) if self.order is None else self.order] = values
        return pd.Series(restored, self.table.index)


@dataclass(eq=False)
class ParquetRows(Rows):
    """A sorted Parquet table. Its row groups are the shards, and only those needed are read."""

    path: Path
    input_rows: int = 0
    keep_alive: object = field(default=None, repr=False)
    keeps: bool = False
    """Whether categories stay in memory once read. They are small, and slow to decode."""

    @cached_property
    def _metadata(self) -> pq.FileMetaData:
        return pq.read_metadata(self.path)

    @cached_property
    def _bounds(self) -> np.ndarray:
        groups = range(self._metadata.num_row_groups)
        return np.cumsum([0, *(self._metadata.row_group(group).num_rows for group in groups)])

    def __len__(self) -> int:
        return int(self._bounds[-1])

    @cached_property
    def columns(self) -> list[str]:
        return list(self._metadata.schema.names)

    @cached_property
    def _decoded(self) -> dict[tuple[str, int, int], pd.Series]:
        return {}

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        if (values := self._decoded.get((column, start, stop))) is None:
            values = self._decode(column, start, stop)
            if self.keeps and values.dtype == "category":
                self._decoded[column, start, stop] = values
        return values.copy(deep=False)

    def numbers(self, column: str, start: int, stop: int) -> np.ndarray | None:
        if self._metadata.schema.column(self.columns.index(column)).physical_type != "DOUBLE":
            return None
        return self._cells(column, start, stop).to_numpy()

    def _decode(self, column: str, start: int, stop: int) -> pd.Series:
        values = self._cells(column, start, stop).to_pandas()
        values.index, values.name = pd.RangeIndex(start, stop), column
        return values

    def _cells(self, column: str, start: int, stop: int) -> pa.ChunkedArray:
        first = int(np.searchsorted(self._bounds, start, side="right")) - 1
        last = int(np.searchsorted(self._bounds, stop, side="left"))
        with (
            pa.OSFile(str(self.path)) as source,
            pq.ParquetFile(
                source, metadata=self._metadata, read_dictionary=[column], pre_buffer=False
            ) as file,
        ):
            shards = file.read_row_groups(range(first, last), [column], use_threads=False)
        return shards.column(column).slice(start - self._bounds[first], stop - start)

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        if POSITION not in self.columns:
            return pd.Series(values)
        restored = np.full(self.input_rows, fill)
        restored[self.read(POSITION, 0, len(values)).to_numpy()] = values
        return pd.Series(restored)

    def __reduce__(self) -> tuple[Any, ...]:  # a worker has no access to our disk
        return FrameRows, (self.source, self.problems, self.frame(0, len(self)), None, self.columns)


@dataclass(eq=False)
class SomeRows(Rows):
    """The rows of another table at some ascending places."""

    whole: Rows
    places: np.ndarray
    size: int
    """Of the whole."""

    @property
    def columns(self) -> list[str]:
        return self.whole.columns

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        places = self.places[start:stop]
        return self.whole.read(column, int(places[0]), int(places[-1]) + 1).take(places - places[0])

    def is_categorical(self, column: str) -> bool:
        return self.whole.is_categorical(column)

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        restored = np.full(self.size, fill)
        restored[self.places] = values
        return self.whole.in_input_order(restored, fill)


def is_plain(series: pd.Series) -> bool:
    return isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"


def numbered(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """As `pd.factorize`, which need only see the first of each run of equal values."""
    if len(series) > 999 and (is_plain(series) or series.dtype == "category"):
        values = (series if is_plain(series) else series.cat.codes).to_numpy()
        if 4 * np.count_nonzero(changes := values[1:] != values[:-1]) < len(values):
            starts = np.r_[0, np.flatnonzero(changes) + 1]
            codes, distinct = pd.factorize(series.iloc[starts])
            return np.repeat(codes, np.diff(starts, append=len(values))), distinct
    return pd.factorize(series)
