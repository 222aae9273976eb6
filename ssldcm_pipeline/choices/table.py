"""Rows grouped into requests: what all the views of one data set share.

Requests stand in the order of their ids, so the order of the input's rows decides nothing.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.labels import LabelReader, Roles, flags, names_choice
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.options import Column, ReadOptions
from ssldcm_pipeline.reading.profile import Profile, settle
from ssldcm_pipeline.reading.rows import FrameRows, ParquetRows, Rows, as_arrow, is_plain

BOTH = " & "
"""Joins the names of a request's columns, into that of the column which joins their values."""
BLOCK_ROWS = 2**17
MAX_ALTERNATIVES = 50_000
Built = TypeVar("Built")


@dataclass(eq=False)
class Table:
    rows: Rows
    roles: Roles
    ids: pd.Index
    offsets: np.ndarray
    memory: int | str | None = None
    outside: bool = False
    """Whether a request can end in no purchase."""
    none_name: str | None = None
    """The alternative whose rows stood for that in the input."""
    rank: np.ndarray = field(init=False)
    none_rank: np.ndarray = field(init=False)
    """Per request: what `rank` would hold on a row for buying nothing."""
    weight_unit: float = field(init=False, default=1.0)
    """Survey weights are divided by their mean, which is this. Whole numbers are repeats, and
    stay."""
    repeats: float = field(init=False, default=1.0)
    """The mean of such whole numbers."""
    names_choice: bool = field(init=False, default=False)
    ranges: list[dict[str, tuple[float, float]]] = field(init=False, default_factory=list)
    """By block, of the numeric columns that a design was made from."""
    share: np.ndarray | None = field(init=False, default=None)
    """With counts: each row's share of its request's choosers, whose number is in `weight`."""
    market_size: str | float | None = field(init=False, default=None)
    """If `weight` is how many could have bought. For shares it is 1."""
    timing: Timing = field(init=False, default=Timing())
    depth: np.ndarray = field(init=False)
    weight: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._kept: dict[str, dict[Hashable, Any]] = {}
        self._lock = threading.RLock()
        if not len(self.ids):
            raise InputError(f"{self.rows.source} has no rows. Give one row per alternative.")
        if (sizes := np.diff(self.offsets)).max() > MAX_ALTERNATIVES:
            raise InputError(
                f"{self.rows.source}: request {self.ids[sizes.argmax()]} has {sizes.max():,} "
                f"alternatives, and the limit is {MAX_ALTERNATIVES:,}. Check that "
                f'"{self.roles.request}" is the column that identifies a request.'
            )
        self.rank = np.zeros(self.offsets[-1], np.int32)
        self.depth, self.weight = np.zeros(len(self.ids), np.int32), np.ones(len(self.ids))
        self.none_rank = np.zeros(len(self.ids), np.int32)
        if self.roles.counts:
            if self.roles.choice or self.roles.rank or self.roles.candidates:
                raise InputError(
                    "counts says what was chosen. Leave out choice, rank and candidates."
                )
            self.share = np.zeros(self.offsets[-1])
        given = np.concatenate([self._read_labels(first, last) for first, last in self.blocks])
        if (given != np.round(given)).any():
            self.weight_unit = float(given[given > 0].mean())
            self.weight /= self.weight_unit
        self.repeats = float(given.mean()) if self.weight_unit == 1 else 1.0

    def _read_labels(self, first: int, last: int) -> np.ndarray:
        """Returns the weights as given."""
        chunk, own = self.chunk(first, last), slice(first, last)
        reader = LabelReader(chunk, self.ids[own], self.roles, self.outside)
        reader.check_alternatives()
        span = slice(self.offsets[first], self.offsets[last])
        self.rank[span], self.depth[own] = reader.labels()
        self.weight[own] = given = reader.weights()
        if self.share is not None:
            total = np.add.reduceat(counts := reader.counts(), chunk.starts)
            self.share[span] = counts / chunk.repeat(np.where(total > 0, total, 1))
            self.depth[own] = total > 0
            self.weight[own] *= np.where(total > 0, total, 1)
            # The row that most chose stands for the request in measures of rank.
            most = np.lexsort((-counts, chunk.repeat(np.arange(last - first))))[chunk.starts]
            self.rank[span][most] = total > 0
        self.none_rank[own] = reader.bought_nothing(self.depth[own])
        self.depth[own] += self.none_rank[own]
        self.names_choice |= reader.names_choice
        return given

    def changed(self, **fields: Any) -> "Table":
        """A copy with other labels or rows, which keeps nothing that was built from these."""
        table = copy(self)
        vars(table).pop("blocks", None)
        vars(table).update(fields, ranges=[])
        return table

    @cached_property
    def blocks(self) -> list[tuple[int, int]]:
        """Ranges of requests with about `BLOCK_ROWS` rows each."""
        cuts = np.searchsorted(self.offsets, np.arange(0, self.offsets[-1], BLOCK_ROWS))
        return list(pairwise(np.unique([*cuts, len(self.ids)]).tolist()))

    def chunk(self, first: int, last: int, **reading: Any) -> Chunk:
        return Chunk(self.rows, self.offsets[first : last + 1], **reading)

    def chunks(self, **reading: Any) -> Iterator[Chunk]:
        return (self.chunk(first, last, **reading) for first, last in self.blocks)

    def keep(self, kind: str, key: Hashable, build: Callable[[], Built], most: int = 1) -> Built:
        """Build once what many fits need, keeping the latest `most` of each kind."""
        kept = self._kept.setdefault(kind, {})
        if (found := kept.get(key)) is not None:
            return found
        with self._lock:
            if key not in kept:
                while len(kept) >= most:
                    del kept[next(iter(kept))]
                kept[key] = build()
            return kept[key]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _kept={}, _lock=threading.RLock())


def group_frame(
    rows: FrameRows, roles: Roles, memory: int | str | None = None, outside: bool = False
) -> Table:
    found = {role: name and rows.find(name, as_text=True) for role, name in vars(roles).items()}
    roles, size = Roles(**found), len(rows.table)
    column = rows.table[roles.request]
    if is_plain(column) and column.dtype.kind in "iu" and size and not roles.available:
        values = column.to_numpy()
        offsets = np.r_[0, np.flatnonzero(values[1:] != values[:-1]) + 1, size]
        if (ids := pd.Index(values[offsets[:-1]])).is_monotonic_increasing:  # as logs often are
            return Table(replace(rows, order=None), roles, ids, offsets, memory, outside)
    codes, ids = pd.factorize(column)
    if codes.min(initial=0) < 0:
        raise InputError(
            f'{rows.source}: "{roles.request}" is empty in {(codes < 0).sum():,} rows (first: '
            f"{rows.locate(int(codes.argmin()))}). Give every row the id of its request."
        )
    if ids.dtype.kind in "fO" and BOTH not in roles.request:
        text = ids if ids.dtype.kind == "O" else ids[np.abs(ids) >= 2**53].map("{:.3e}".format)
        profile = Profile(Column(roles.request, "id"), roles.request, ReadOptions())
        profile.add(as_arrow(pd.Series(text)), lambda k: f"request {k + 1}")
        settle([profile], rows.source, None)  # it refuses ids that a spreadsheet has rounded
    by_id = _id_order(ids)
    if (np.diff(by_id) < 0).any():
        codes = np.argsort(by_id)[codes]
    order = None if (codes[1:] >= codes[:-1]).all() else np.argsort(codes, kind="stable")
    sizes = np.diff(np.searchsorted(codes, np.arange(len(ids) + 1), sorter=order))
    if roles.available:
        offered = flags(rows, roles.available, 0, size)
        refuse_unavailable_choice(rows, roles, ~offered)
        order = np.flatnonzero(offered) if order is None else order[offered[order]]
        sizes = np.bincount(codes[offered], minlength=len(ids))
    offsets = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
    return Table(replace(rows, order=order), roles, ids[by_id][sizes > 0], offsets, memory, outside)


def refuse_unavailable_choice(rows: FrameRows, roles: Roles, absent: np.ndarray) -> None:
    if names_choice(rows, roles, 0, len(absent)):
        return  # it is refused as naming no row
    if roles.choice and (bad := flags(rows, roles.choice, 0, len(absent)) & absent).any():
        raise InputError(
            f'{rows.source}: {bad.sum():,} rows are marked in "{roles.choice}" but not in '
            f'"{roles.available}" (first: {rows.locate(int(bad.argmax()))}). '
            "A chosen alternative must be available: correct one of the two."
        )


def _id_order(ids: pd.Index) -> np.ndarray:
    """Text sorts by length first, so "10" follows "9" as 10 follows 9."""
    if ids.dtype.kind in "iufM":
        return ids.argsort()
    text = ids if ids.dtype == "str" else pd.Index(ids.astype(object).map(str), dtype=str)
    by_text = text.argsort()
    return by_text[np.argsort(text.str.len().to_numpy()[by_text], kind="stable")]


def is_sorted(rows: ParquetRows, request: str) -> bool:
    """Whether a table is in the order of its request ids already."""
    for start in range(0, len(rows), BLOCK_ROWS):
        codes, ids = pd.factorize(
            rows.read(request, max(start - 1, 0), min(start + BLOCK_ROWS, len(rows)))
        )
        if (np.diff(codes) < 0).any() or (np.diff(_id_order(pd.Index(ids))) < 0).any():
            return False
    return True


def group_parquet(
    rows: ParquetRows, roles: Roles, memory: int | str | None = None, outside: bool = False
) -> Table:
    """Group a Parquet table that is sorted by request, without ever holding all of it."""
    starts, ids, last = [], [pd.Series([], dtype=str)], None
    for start in range(0, len(rows), BLOCK_ROWS):
        column = rows.read(roles.request, start, min(start + BLOCK_ROWS, len(rows)))
        first_rows = np.flatnonzero(np.diff(pd.factorize(column)[0], prepend=-1))
        first_rows = first_rows[int(column.iloc[0] == last) :]
        starts.append(start + first_rows)
        ids.append(column.iloc[first_rows].astype(str))
        last = column.iloc[-1]
    offsets = np.concatenate([*starts, [len(rows)]])
    return Table(rows, roles, pd.Index(pd.concat(ids)), offsets, memory, outside)
