"""Rows grouped into requests: what all the views of one data set share."""

import threading
from collections.abc import Callable, Hashable, Iterator
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices.chunk import Chunk
from ssldcm_pipeline.choices.labels import LabelReader, Roles
from ssldcm_pipeline.choices.timing import Timing
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.rows import Rows
from ssldcm_pipeline.storage.machine import thread_count

BLOCK_ROWS = 2**17
MAX_ALTERNATIVES = 50_000
Built = TypeVar("Built")


class NoRows(InputError):
    pass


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
            raise NoRows(f"{self.rows.source} has no rows. Give one row per alternative.")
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
        if self.roles.alternative and len(self.blocks) > 1:  # a block of only 0s cannot tell
            self.names_choice = any(self.each_block(lambda *own: self._reader(*own).names_choice))
        given = np.concatenate(self.each_block(self._read_labels))
        if (given != np.round(given)).any():
            self.weight_unit = float(given[given > 0].mean())
            self.weight /= self.weight_unit
        self.repeats = float(given.mean()) if self.weight_unit == 1 else 1.0

    def _reader(self, first: int, last: int) -> LabelReader:
        chunk, ids = self.chunk(first, last), self.ids[first:last]
        return LabelReader(chunk, ids, self.roles, self.outside, self.names_choice)

    def _read_labels(self, first: int, last: int) -> np.ndarray:
        """Returns the weights as given."""
        reader, own = self._reader(first, last), slice(first, last)
        chunk = reader.chunk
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
        if reader.names_choice:
            self.names_choice = True
        return given

    def changed(self, **fields: Any) -> "Table":
        """A copy with other labels or rows, which keeps nothing that was built from these."""
        table = copy(self)
        vars(table).pop("blocks", None)
        vars(table).update(fields, ranges=[])
        return table

    def in_units_of(self, unit: float) -> "Table":
        """With the weights as given, divided by this."""
        weight = self.weight * self.weight_unit / unit
        return self.changed(weight=weight, weight_unit=unit, repeats=1.0)

    @cached_property
    def blocks(self) -> list[tuple[int, int]]:
        """Ranges of requests with about `BLOCK_ROWS` rows each."""
        cuts = np.searchsorted(self.offsets, np.arange(0, self.offsets[-1], BLOCK_ROWS))
        return list(pairwise(np.unique([*cuts, len(self.ids)]).tolist()))

    def chunk(self, first: int, last: int, **reading: Any) -> Chunk:
        return Chunk(self.rows, self.offsets[first : last + 1], **reading)

    def chunks(self, **reading: Any) -> Iterator[Chunk]:
        return (self.chunk(first, last, **reading) for first, last in self.blocks)

    def each_block(self, work: Callable[[int, int], Built]) -> list[Built]:
        """A thread takes consecutive blocks, which share a file's row groups."""
        count, threads = len(self.blocks), min(thread_count(), len(self.blocks))
        cuts = [count * n // threads for n in range(threads + 1)]
        runs = parallel.run_here(
            lambda low, high: [work(*block) for block in self.blocks[low:high]], [*pairwise(cuts)]
        )
        return [result for run in runs for result in run]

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
