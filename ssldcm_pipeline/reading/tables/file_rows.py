"""The row groups of some Parquet files, as one table."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ssldcm_pipeline import parallel
from ssldcm_pipeline.reading.names import BOTH, FILE, POSITION, find_column, is_ours
from ssldcm_pipeline.reading.rows import FrameRows, Rows, joined_ids
from ssldcm_pipeline.reading.tables.columns import StoredFile

Group = tuple[StoredFile, int]
_TEXT = pa.dictionary(pa.int32(), pa.string())


@dataclass(eq=False)
class FileRows(Rows):
    """A column that a file lacks is empty there, and one whose type differs is text throughout."""

    groups: Sequence[Group]
    added: Sequence[str] = ()
    """Further columns: `FILE`, a request of several columns, or those of other files."""
    holds: bool = False
    """Whether what has been read stays in memory. If not, each thread keeps its last of it."""
    keep_alive: object = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.files = list(dict.fromkeys(file for file, _ in self.groups))
        self.bounds = np.cumsum([0, *(f.bounds[n + 1] - f.bounds[n] for f, n in self.groups)])
        self._types: dict[str, pa.DataType] = {}
        self._held: dict[Any, dict[int, pa.Array]] = {}
        self._lock = threading.RLock()
        self._gather()

    def __len__(self) -> int:
        return int(self.bounds[-1])

    @property
    def columns(self) -> list[str]:
        return self._columns

    @property
    def notes(self) -> list[str]:
        return [note for file in self.files for note in file.notes]

    def settle(self, column: str) -> None:
        if column in self._types:
            return
        with self._lock:
            own = [(file, name) for file in self.files if (name := _called(file, column))]
            if unknown := [(file, name) for file, name in own if file.types[name] is None]:
                for file, name in unknown:
                    file.settle(name)
                self._gather()
            kinds = {file.types[name] for file, name in own}
            kinds = {pa.float64()} if kinds == {pa.float64(), pa.bool_()} else kinds
            kind = kinds.pop() if len(kinds) == 1 else pa.string()
            self._types[column] = _TEXT if kind in (pa.string(), pa.large_string()) else kind

    def read(self, column: str, start: int, stop: int) -> pd.Series:
        return _series(self.arrow(column, start, stop), column, start)

    def index(self, start: int, stop: int) -> pd.Index:
        return pd.RangeIndex(start, stop)

    def keys(self, column: str, start: int, stop: int) -> pd.Series:
        if column not in self._whole_ids:
            self._whole_ids[column] = all(file.has_whole_ids(column) for file in self.files)
        if not self._whole_ids[column]:
            return self.read(column, start, stop)

        def ids(file: StoredFile, group: int) -> pa.Array:
            return file.whole_ids(column, group)

        return _series(self._cut((column,), ids, pa.int64(), start, stop, False), column, start)

    def arrow(self, column: str, start: int, stop: int) -> pa.ChunkedArray:
        self.settle(column)
        kind = self._types[column]

        def cells(file: StoredFile, group: int) -> pa.Array:
            found = self._cells(file, column, group)
            if kind == _TEXT and not pa.types.is_dictionary(found.type):
                found = found.cast(pa.string()).dictionary_encode()
            return found.cast(kind)

        return self._cut(column, cells, kind, start, stop, self.holds)

    def __reduce__(self) -> tuple[Any, ...]:  # a worker may have no access to our disk
        table = pd.DataFrame({name: self.read(name, 0, len(self)) for name in self.all_columns()})
        order = None
        if POSITION in table:
            order, table = table[POSITION].rank().to_numpy(int) - 1, table.sort_values(POSITION)
        table = table.reset_index(drop=True)
        return FrameRows, (self.source, self.problems, table, order, self.columns)

    def _cells(self, file: StoredFile, column: str, group: int) -> pa.Array:
        size = int(file.bounds[group + 1] - file.bounds[group])
        if column == FILE and FILE in self.added:
            return pa.DictionaryArray.from_arrays(np.zeros(size, np.int32), [file.name])
        if name := _called(file, column):
            return file.read(name, group)
        if BOTH in column:
            return joined_ids([file.read(name, group) for name in column.split(BOTH)])
        return pa.nulls(size, pa.string())

    def _cut(
        self,
        key: Any,
        read: Callable[[StoredFile, int], pa.Array],
        kind: pa.DataType,
        start: int,
        stop: int,
        hold: bool,
    ) -> pa.ChunkedArray:
        first = int(np.searchsorted(self.bounds, start, side="right")) - 1
        wanted = range(first, int(np.searchsorted(self.bounds, stop, side="left")))
        held = self._held.setdefault(key if hold else (key, threading.get_ident()), {})
        new = [n for n in wanted if n not in held]
        found = parallel.run_here(read, [self.groups[n] for n in new], stop - start)
        held.update(zip(new, found, strict=True))
        cells = pa.chunked_array([held[n] for n in wanted], kind)
        for n in [] if hold else list(held):
            if n not in wanted[-2:]:
                del held[n]
        return cells.slice(start - self.bounds[first], stop - start)

    def _gather(self) -> None:
        """Settling a column can add one beside it, and find a problem."""
        columns = list(self.files[0].types)
        others = (name for file in self.files[1:] for name in file.types)
        for name in dict.fromkeys([*others, *self.added]):
            columns += [name] * (not (name in columns or find_column(name, columns)))
        self._columns = columns
        for file in self.files:
            self.problems.update(
                {find_column(n, columns) or n: t for n, t in file.problems.items()}
            )

    @cached_property
    def _whole_ids(self) -> dict[str, bool]:
        return {}


class ParquetRows(FileRows):
    """A table that we wrote. If it was sorted, it has each row's `POSITION` among `input_rows`."""

    def __init__(
        self,
        source: str,
        problems: dict[str, str],
        path: Path,
        input_rows: int = 0,
        keep_alive: object = None,
    ) -> None:
        self.path, self.input_rows, file = path, input_rows, StoredFile(source, path)
        super().__init__(source, problems, groups_of([file]), keep_alive=keep_alive)

    def in_input_order(self, values: np.ndarray, fill: float) -> pd.Series:
        if POSITION not in self.columns:
            return pd.Series(values)
        restored = np.full(self.input_rows, fill)
        restored[self.read(POSITION, 0, len(values)).to_numpy()] = values
        return pd.Series(restored)


def groups_of(files: Sequence[StoredFile]) -> list[Group]:
    return [(file, group) for file in files for group in range(len(file.bounds) - 1)]


def _called(file: StoredFile, column: str) -> str | None:
    if column in file.types or is_ours(column):
        return column if column in file.types else None
    return find_column(column, file.types)


def _series(cells: pa.ChunkedArray, name: str, start: int) -> pd.Series:
    values = cells.to_pandas()
    values.index, values.name = pd.RangeIndex(start, start + len(values)), name
    return values
