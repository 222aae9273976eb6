"""One Parquet file's columns, a row group at a time: ours as they are, and a user's by the
reader's rules."""

import os
import threading
from collections.abc import Sequence
from copy import copy
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.files import Opened, profiles_of
from ssldcm_pipeline.reading.names import LINE, number_column
from ssldcm_pipeline.reading.options import Column
from ssldcm_pipeline.reading.profile import TYPES, Profile, settle
from ssldcm_pipeline.reading.typed import native_kind
from ssldcm_pipeline.reading.unpacking import as_damage

Hold = Literal["bytes", "handle", "path"]
"""How a file is kept for later. Its bytes outlast any change, and a handle its removal."""


class StoredFile:
    """One that the reader wrote. Text comes as dictionaries."""

    def __init__(self, name: str, path: Path, hold: Hold = "path") -> None:
        self.name, self.path = name, path
        self.notes: list[str] = []
        self.problems: dict[str, str] = {}
        self._bytes = path.read_bytes() if hold == "bytes" else None
        self._handle = pa.OSFile(str(path)) if hold == "handle" else None
        self._seen = self._stamp()
        with as_damage(name, pa.ArrowInvalid, OSError):
            self.metadata = pq.read_metadata(self._source())
            self.schema = self.metadata.schema.to_arrow_schema()
        self.bounds = np.cumsum([0, *group_sizes(self.metadata)])
        self.types: dict[str, pa.DataType | None] = {f.name: f.type for f in self.schema}
        """None for a column that is not settled yet."""

    def settle(self, column: str) -> None:
        pass

    def read(self, column: str, group: int) -> pa.Array:
        return self.raw(column, group)

    def whole_ids(self, column: str, group: int) -> pa.Array:
        """Of a column that `has_whole_ids`: the numbers, which are quicker than their text."""
        return self.raw(column, group).cast(pa.int64())

    def has_whole_ids(self, column: str) -> bool:
        return False

    def raw(self, column: str, group: int) -> pa.Array:
        if self._stamp() != self._seen:
            raise InputError(
                f"{self.path} has changed or gone since it was opened, and its columns are read as "
                "they are needed. Read it again, or read a copy."
            )
        kind = self.schema.field(column).type
        coded = [column] * (pa.types.is_string(kind) or pa.types.is_large_string(kind))
        with (
            as_damage(self.name, pa.ArrowInvalid, OSError),
            pq.ParquetFile(
                self._source(), metadata=self.metadata, read_dictionary=coded, pre_buffer=False
            ) as file,
        ):
            cells = file.read_row_group(group, [column], use_threads=False)[column]
        return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()

    def _source(self) -> pa.NativeFile:
        if self._bytes is not None:
            return pa.BufferReader(self._bytes)
        return self._handle or pa.OSFile(str(self.path))

    def _stamp(self) -> tuple[int, int] | None:
        if self._bytes is not None:
            return None
        try:
            status = os.stat(self._handle.fileno() if self._handle else self.path)
        except FileNotFoundError:
            return None
        return status.st_size, status.st_mtime_ns


class UsersFile(StoredFile):
    """Its schema settles the typed columns. Text is profiled, whole, when it is first asked for."""

    def __init__(self, file: Opened, columns: Sequence[Column], hold: Hold) -> None:
        assert file.cells
        super().__init__(file.name, file.cells, hold)
        self.notes, self._constants, self._lock = file.notes, file.constants, threading.Lock()
        self._profiles = {p.column.name: p for p in profiles_of(file, columns, others=True)}
        self.types = dict.fromkeys(self._profiles) | {LINE: pa.int64()}
        self._settled: list[Profile] = []
        self._known_ends: dict[Column, tuple[int, int] | None] = {}
        self._settle([p for p in self._profiles.values() if p.column in columns or self._typed(p)])

    def settle(self, column: str) -> None:
        with self._lock:
            if self.types[column] is None:
                self._settle([self._profiles[column]])

    def read(self, column: str, group: int) -> pa.Array:
        if column == LINE:  # in a Parquet file, a row's number from 1
            return pa.array(np.arange(self.bounds[group], self.bounds[group + 1]) + 1)
        profile = self._profiles[column]
        cells = self.raw(profile.source, group)
        if column != profile.column.name:
            return profile.convert(cells, "number")
        if profile.kind == "flag" and self._ends(profile):
            return profile.plain(cells).cast(pa.bool_())
        return profile.coded(cells) if self.types[column] == pa.string() else profile.convert(cells)

    def whole_ids(self, column: str, group: int) -> pa.Array:
        return super().whole_ids(self._profiles[column].source, group)

    def has_whole_ids(self, column: str) -> bool:
        profile = self._profiles.get(column)
        return bool(profile and profile.kind == "id" and self._ends(profile))

    def raw(self, column: str, group: int) -> pa.Array:
        if column not in self._constants:
            return super().raw(column, group)
        codes = np.zeros(self.bounds[group + 1] - self.bounds[group], np.int8)
        return pa.DictionaryArray.from_arrays(codes, [self._constants[column]])

    def _settle(self, profiles: list[Profile]) -> None:
        for profile in profiles:
            self._look_at(profile)
        if any(profile.seen["time", "open"] for profile in profiles):  # other dates may tell
            others = [self._profiles[name] for name, kind in self.types.items() if kind is None]
            for profile in others:
                if not any(profile is own for own in profiles):
                    self._look_at(profile)
            profiles = others
        notes, problems = settle([*profiles, *map(copy, self._settled)], self.name, None)
        self.notes[:] = dict.fromkeys([*self.notes, *notes])
        self.problems |= problems
        self._settled += profiles
        for profile in profiles:
            if profile.needs_numbers_beside:
                self._profiles[beside := number_column(profile.column.name)] = profile
                self.types = self.types | {beside: pa.float64()}
            self.types[profile.column.name] = TYPES[profile.kind]

    def _look_at(self, profile: Profile) -> None:
        if self._typed(profile):
            return profile.add(pa.nulls(0, self.schema.field(profile.source).type), str)
        if ends := self._ends(profile):
            return profile.add(pa.array(ends), str)
        for group, first in enumerate(self.bounds[:-1].tolist()):
            profile.add(self.raw(profile.source, group), lambda row: f"line {first + row + 1}")  # noqa: B023

    def _typed(self, profile: Profile) -> bool:
        """Whether its type says all that there is to know."""
        if profile.source in self._constants:
            return False
        kind = native_kind(copy(profile).plain(pa.nulls(0, self.schema.field(profile.source).type)))
        asked = profile.column.kind
        return bool(kind) if asked == "auto" else kind == "flag" and asked in ("flag", "choice")

    def _ends(self, profile: Profile) -> tuple[int, int] | None:
        """Of whole ids or flags, if the file's statistics show that all between them are sound."""
        if (column := profile.column) not in self._known_ends:
            self._known_ends[column] = self._find_ends(column.kind, profile.source)
        return self._known_ends[column]

    def _find_ends(self, kind: str, source: str) -> tuple[int, int] | None:
        most = {"id": 10**15 - 1, "flag": 1, "choice": 1}.get(kind)
        if not most or source in self._constants:
            return None
        if not pa.types.is_integer(self.schema.field(source).type):
            return None
        found = [id_range(self.metadata, group, source) for group in range(len(self.bounds) - 1)]
        if not (found and all(found)):
            return None
        ends = [end for pair in found for end in pair or ()]
        low, high = min(ends), max(ends)
        return (low, high) if low >= 0 and high <= most else None


def group_sizes(metadata: pq.FileMetaData) -> list[int]:
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def id_range(metadata: pq.FileMetaData, group: int, column: str) -> tuple[int, int] | None:
    """Of a column of whole numbers, if the file says, and none is missing."""
    leaf = [metadata.schema.column(n).path for n in range(metadata.num_columns)].index(column)
    found = metadata.row_group(group).column(leaf).statistics
    return (found.min, found.max) if found and found.has_min_max and found.null_count == 0 else None
