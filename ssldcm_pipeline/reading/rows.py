"""The rows of a table in a chosen order, read a chunk at a time."""

import threading
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ssldcm_pipeline.errors import InputError, require
from ssldcm_pipeline.reading.names import FILE, LINE, number_column, require_column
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

    def index(self, start: int, stop: int) -> pd.Index:
        """That of what is `read`."""
        return self.read(self.columns[0], start, stop).index

    def keys(self, column: str, start: int, stop: int) -> pd.Series:
        """Ids, in whatever form is quickest to compare."""
        return self.read(column, start, stop)

    def settle(self, column: str) -> None:
        """Find a column's type, where that waits for its first use. It can add to `problems`, and
        put a column beside it."""

    def at(self, indices: np.ndarray) -> "Rows":
        return SomeRows(self.source, self.problems, self, indices)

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
        self.settle(column)
        name = number_column(column)
        return self.read(name, start, stop) if name in self.columns else None

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        """One value per row, put back in the input's order; rows left out get `fill`."""
        return pd.Series(values)

    def is_categorical(self, column: str) -> bool:
        """Whether the user declared this column's values to be categories. A file does so by
        infinite numbers beside them."""
        if column not in self._declared:
            self.settle(column)
            starts = range(0, len(self) * (number_column(column) in self.columns), BATCH_ROWS)
            parts = (self._beside(column, n, min(n + BATCH_ROWS, len(self))) for n in starts)
            self._declared[column] = any(np.isinf(np.asarray(p, float)).any() for p in parts)
        return self._declared[column]

    def find(self, name: str, as_text: bool = False) -> str:
        self.settle(column := require_column(name, self.columns, self.source))
        if column in self.problems and not as_text:
            raise InputError(self.problems[column])
        return column

    def locate(self, row: int) -> str:
        """Where a user finds this row."""
        if LINE not in self.columns:
            return f"row {self.index(row, row + 1)[0]}"
        line = f"line {self.read(LINE, row, row + 1).iloc[0]}"
        if FILE in self.columns:
            return f"{self.read(FILE, row, row + 1).iloc[0]}, {line}"
        return line

    def all_columns(self) -> list[str]:
        for column in self.columns:
            self.settle(column)
        return self.columns

    def frame(self, start: int, stop: int) -> pd.DataFrame:
        return pd.concat(
            [self.plain(self.read(c, start, stop)) for c in self.all_columns()], axis=1
        )

    def plain(self, cells: pd.Series) -> pd.Series:
        """Some of a column, as a categorical only if the user's is one."""
        coded = cells.dtype == "category" and not self.is_categorical(str(cells.name))
        return cells.astype(str) if coded else cells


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

    def at(self, indices: np.ndarray) -> Rows:
        return replace(self, order=indices if self.order is None else self.order[indices])

    def is_categorical(self, column: str) -> bool:
        own = isinstance(self._series[column].dtype, pd.CategoricalDtype)
        return (own and column not in self.coded) or super().is_categorical(column)

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        restored = np.full(len(self.table), fill)
        restored[slice(None) if self.order is None else self.order] = values
        return pd.Series(restored, self.table.index)


@dataclass(eq=False)
class View(Rows):
    """Of another table."""

    whole: Rows

    @property
    def columns(self) -> list[str]:
        return self.whole.columns

    def settle(self, column: str) -> None:
        self.whole.settle(column)

    def is_categorical(self, column: str) -> bool:
        return self.whole.is_categorical(column)


@dataclass(eq=False)
class SomeRows(View):
    """Those at some `indices`. If these do not ascend, each column in use is held in memory."""

    indices: np.ndarray

    def __post_init__(self) -> None:
        self.ascend = bool((self.indices[1:] > self.indices[:-1]).all())
        self._held: dict[str, pd.Series] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return SomeRows, (self.source, self.problems, self.whole, self.indices)

    def __len__(self) -> int:
        return len(self.indices)

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        if self.ascend:
            return _at(partial(self.whole.read, column), self.indices[start:stop])
        with self._lock:
            if column not in self._held:
                self._held[column] = self.whole.read(column, 0, len(self.whole))
        return self._held[column].take(self.indices[start:stop])

    def keys(self, column: str, start: int, stop: int) -> pd.Series:
        if self.ascend:
            return _at(partial(self.whole.keys, column), self.indices[start:stop])
        return self.read(column, start, stop)

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        restored = np.full(len(self.whole), fill)
        restored[self.indices] = values
        return self.whole.in_input_order(restored, fill)


def _at(read: Callable[[int, int], pd.Series], indices: np.ndarray) -> pd.Series:
    """Ascending ones, however far apart, a batch at a time."""
    cuts = np.searchsorted(indices, np.arange(indices[0], indices[-1] + 1, BATCH_ROWS))
    runs = [run for run in np.split(indices, cuts[1:]) if len(run)]
    return together([read(int(run[0]), int(run[-1]) + 1).take(run - run[0]) for run in runs])


def together(parts: Sequence[pd.Series]) -> pd.Series:
    """Text that is stored as dictionaries stays one."""
    if len(parts) > 1 and all(own.dtype == "category" for own in parts):
        with suppress(TypeError):  # a part of empty cells has categories of no type
            index = parts[0].index.append([own.index for own in parts[1:]])
            return pd.Series(pd.api.types.union_categoricals(parts), index, name=parts[0].name)
    return pd.concat(parts) if len(parts) > 1 else parts[0]


def joined_ids(parts: Sequence[pa.DictionaryArray]) -> pa.Array:
    """One id from several, as in "17/3"."""
    texts = [pc.replace_substring(p.dictionary.cast(pa.large_string()), "/", "//") for p in parts]
    cells = [text.take(part.indices) for text, part in zip(texts, parts, strict=True)]
    return pc.binary_join_element_wise(*cells, pa.scalar("/", pa.large_string()))


def as_arrow(cells: pd.Series) -> pa.Array:
    """Any kind of cells as a dictionary of text."""
    codes, distinct = pd.factorize(cells)
    text = pa.array(np.asarray(distinct, object).astype(str), pa.string())
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), text)


def is_plain(series: pd.Series) -> bool:
    return isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"
