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

from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.reading.names import FILE, LINE, POSITION, number_column, require_column
from ssldcm_pipeline.reading.options import Column, Kind, ReadOptions
from ssldcm_pipeline.reading.profile import Profile, settle

BATCH_ROWS = 2**20


@dataclass(eq=False)
class Rows:
    source: str
    problems: dict[str, str]
    """Errors about columns that are nearly numbers or dates, raised if they are used as such."""

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def columns(self) -> list[str]:
        raise NotImplementedError

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        raise NotImplementedError

    def numbers(self, column: str, start: int, stop: int) -> np.ndarray | None:
        """As floats, with NaN for an empty cell. None if the column holds categories or times."""
        cells = self.read(column, start, stop)
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float, na_value=np.nan)
        if cells.dtype.kind in "mM":
            return None
        if column not in self._profiles:
            self._profiles[column] = self._profile(column)
        if (profile := self._profiles[column]).reads_as not in ("number", "flag"):
            return None if profile.seen["filled"] else np.full(len(cells), np.nan)
        kind: Kind = profile.reads_as
        values = profile.convert(as_arrow(cells), kind).cast(pa.float64()).to_numpy(False)
        if (beside := self.codes(column, start, stop)) is not None:
            values = np.where(np.isnan(beside), values, beside)
        return np.where(cells.isna(), np.nan, values)

    def codes(self, column: str, start: int, stop: int) -> np.ndarray | None:
        """The numbers that the reader put beside a column of text, such as its labels' codes."""
        if (beside := self._beside(column, start, stop)) is None:
            return None
        codes = beside.to_numpy(float, na_value=np.nan)
        return None if np.isinf(codes).any() else codes

    @cached_property
    def _declared(self) -> dict[str, bool]:
        return {}

    @cached_property
    def _profiles(self) -> dict[str, Profile]:
        return {}

    def _profile(self, column: str) -> Profile:
        """Text such as "10 kg" is a category or a number, as a formula pleases. Whether it can be
        a number is settled once, by the reader's rules, on all of its rows."""
        profile, settled = Profile(Column(column), column, ReadOptions(decimal=".")), True
        for start in range(0, len(self), BATCH_ROWS):
            cells = self.read(column, start, stop := min(start + BATCH_ROWS, len(self)))
            if (beside := self._beside(column, start, stop)) is not None:  # marks are settled
                text = cells.astype(str)
                cells = text.where(beside.isna(), text.str.replace("[.,]", "", regex=True))
            settled &= beside is not None and bool((beside.notna() | cells.isna()).all())
            profile.add(as_arrow(cells), lambda row, first=start: self.locate(first + row))  # type: ignore[misc]
        profile.find_kind()
        if profile.reads_as == "number":
            for problem in settle([profile], self.source, ",")[1].values():
                require(settled, problem)  # else they are labels, such as "Direct" and "1 stop"
        return profile

    def _beside(self, column: str, start: int, stop: int) -> pd.Series | None:
        name = number_column(column)
        return self.read(name, start, stop) if name in self.columns else None

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        """One value per row, put back in the input's order; rows left out get `fill`."""
        raise NotImplementedError

    def is_categorical(self, column: str) -> bool:
        """Whether the user declared this column's values to be categories. A file does so by
        infinite numbers beside them."""
        if column not in self._declared:
            starts = range(0, len(self) * (number_column(column) in self.columns), BATCH_ROWS)
            parts = (self._beside(column, n, min(n + BATCH_ROWS, len(self))) for n in starts)
            self._declared[column] = any(np.isinf(np.asarray(p, float)).any() for p in parts)
        return self._declared[column]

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

    @cached_property
    def _series(self) -> dict[str, pd.Series]:
        """pandas takes longer to find a column than a chunk takes to use it. So `table` must not
        be changed: `replace` it."""
        return dict(self.table.items())

    @property
    def columns(self) -> list[str]:
        return list(self._series)

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        if self.order is None:
            return self._series[column].iloc[start:stop]
        return self._series[column].take(self.order[start:stop])

    def __len__(self) -> int:
        return len(self.table if self.order is None else self.order)

    def is_categorical(self, column: str) -> bool:
        own = isinstance(self._series[column].dtype, pd.CategoricalDtype)
        return (own and column not in self.coded) or super().is_categorical(column)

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

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        first = int(np.searchsorted(self._bounds, start, side="right")) - 1
        last = int(np.searchsorted(self._bounds, stop, side="left"))
        with (
            pa.OSFile(str(self.path)) as source,
            pq.ParquetFile(
                source, metadata=self._metadata, read_dictionary=[column], pre_buffer=False
            ) as file,
        ):
            shards = file.read_row_groups(range(first, last), [column], use_threads=False)
        values = shards[column].slice(start - self._bounds[first], stop - start).to_pandas()
        values.index, values.name = pd.RangeIndex(start, stop), column
        return values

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
    """The rows of another table at some ascending indices."""

    whole: Rows
    indices: np.ndarray
    size: int
    """Of the whole."""

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def columns(self) -> list[str]:
        return self.whole.columns

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        indices = self.indices[start:stop]
        covering = self.whole.read(column, int(indices[0]), int(indices[-1]) + 1)
        return covering.take(indices - indices[0])

    def is_categorical(self, column: str) -> bool:
        return self.whole.is_categorical(column)

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        restored = np.full(self.size, fill)
        restored[self.indices] = values
        return self.whole.in_input_order(restored, fill)


def as_arrow(cells: pd.Series) -> pa.Array:
    """Any kind of cells as a dictionary of text."""
    codes, distinct = pd.factorize(cells)
    text = pa.array(np.asarray(distinct, object).astype(str), pa.string())
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), text)


def is_plain(series: pd.Series) -> bool:
    return isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"
